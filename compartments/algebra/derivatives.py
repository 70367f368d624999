"""Symbolic derivatives."""

import sympy


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """`expression.diff(symbol)` for real symbols, without visiting the terms that lack the symbol."""
    if symbol not in expression.free_symbols:
        return sympy.S.Zero
    if expression.is_Symbol:
        return sympy.S.One
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(derivative(part, symbol) for part in parts))
    if expression.is_Mul:
        slopes = [derivative(part, symbol) for part in parts]
        return sympy.Add(*(sympy.Mul(*parts[:i], s, *parts[i + 1 :]) for i, s in enumerate(slopes) if s != 0))
    if expression.is_Pow and symbol not in parts[1].free_symbols:
        return parts[1] * parts[0] ** (parts[1] - 1) * derivative(parts[0], symbol)
    if isinstance(expression, sympy.floor | sympy.ceiling | sympy.sign | sympy.Heaviside):
        return sympy.S.Zero
    if isinstance(expression, sympy.Mod):
        return derivative(parts[0] - parts[1] * sympy.floor(parts[0] / parts[1]), symbol)
    real = {s: sympy.Dummy(real=True) for s in expression.free_symbols}
    return expression.xreplace(real).diff(real[symbol]).xreplace({new: old for old, new in real.items()})
