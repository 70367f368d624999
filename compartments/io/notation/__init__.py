"""Differential equations as people write them: in LaTeX, in plain text and in programs."""
