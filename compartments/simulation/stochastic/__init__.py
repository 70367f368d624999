"""Runs in whole individuals: Gillespie's direct method, thinning and tau-leaping."""
