"""Splitting a model by age, patch or risk group."""
