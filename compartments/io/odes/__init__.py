"""From differential equations to a model: reading them as text, and recovering their flows."""
