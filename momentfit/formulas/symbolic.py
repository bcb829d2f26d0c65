"""Derivatives of elementary functions, by SymPy.

SymPy sees one function of one generated symbol at a time: never the user's text, names or
numbers. So no name clashes with its own, and no literal is rounded or expanded exactly.
"""

import functools
from collections.abc import Callable
from typing import Any


@functools.cache
def derivative(function: str) -> Callable[[Any], Any]:
    """Compile the derivative of SymPy's `function` for arrays."""
    import sympy
    from sympy.codegen import cfunctions

    u = sympy.Symbol("u", real=True)
    symbolic = getattr(sympy, function, None) or getattr(cfunctions, function)
    compiled: Callable[[Any], Any] = sympy.lambdify(u, symbolic(u).diff(u), ["scipy", "numpy"])
    return compiled
