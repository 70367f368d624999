"""The solvers of ordinary differential equations."""
