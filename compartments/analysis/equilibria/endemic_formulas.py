"""Formulas for an endemic equilibrium."""

from compartments.algebra.elimination import closed_form

endemic_formulas = closed_form
