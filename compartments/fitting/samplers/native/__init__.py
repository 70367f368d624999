"""The log posterior as machine code: the transformation, the solve, the likelihood and the gradient in one call."""
