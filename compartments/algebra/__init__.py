"""Symbolic work within a budget: polynomials, elimination and signs."""
