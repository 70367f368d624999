"""Equilibria, reproduction numbers and dynamics."""
