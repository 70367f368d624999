"""Every plot. Each is given arrays and labels, and computes nothing of a model."""
