"""Disease-free and endemic equilibria, and their stability."""
