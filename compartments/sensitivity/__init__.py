"""Sensitivity analysis, and scenarios compared with a baseline."""
