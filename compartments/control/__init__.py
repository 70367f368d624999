"""Optimal control: Pontryagin's conditions, the optimum, and the strategies that use some of the controls."""
