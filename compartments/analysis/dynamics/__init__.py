"""Bifurcations, invariant regions, Lyapunov functions, final size and outbreak probability."""
