"""The operations that an expression may use, each with its value and its slopes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import special

Rule = Callable[..., Any]


@attrs.frozen
class Operation:
    """An elementwise function.

    `slopes` has one rule for each argument, called as ``rule(result, *arguments)``; None
    stands for a step function of that argument.
    """

    apply: Rule
    slopes: tuple[Rule | None, ...]


def _indicator(test: Rule, arity: int = 2) -> Operation:
    def apply(*arguments: Any) -> Any:
        unknown = functools.reduce(np.logical_or, map(np.isnan, arguments))
        return np.where(unknown, np.nan, test(*arguments))

    return Operation(apply, (None,) * arity)


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _power(base: Any, exponent: Any) -> Any:
    return np.square(base) if np.ndim(exponent) == 0 and exponent == 2 else np.power(base, exponent)


def _power_by_base(y: Any, base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent == 2:
        return 2 * base
    # b·x^(b−1) rather than b·y/x, which is 0/0 at x = 0.
    return np.where(exponent == 0, 0.0, exponent * np.power(base, exponent - 1))


def _power_by_exponent(y: Any, base: Any, exponent: Any) -> Any:
    # 0^b is 0 for every positive b, although y·log(x) is 0·∞ there.
    return y * np.log(np.where(base == 0, 1.0, base))


def _share(a: Any, b: Any) -> Any:
    """Give 1 where a > b and 0 where a < b. A tie gets ½, as from a central difference."""
    return np.where(a == b, 0.5, np.heaviside(a - b, 0.5))


def _dnorm(a: Any) -> Any:
    return np.exp(-0.5 * a * a) / math.sqrt(2 * math.pi)


OPERATORS: dict[str, Operation] = {
    "+": Operation(np.add, (lambda y, a, b: 1.0, lambda y, a, b: 1.0)),
    "-": Operation(np.subtract, (lambda y, a, b: 1.0, lambda y, a, b: -1.0)),
    "*": Operation(np.multiply, (lambda y, a, b: b, lambda y, a, b: a)),
    "/": Operation(np.divide, (lambda y, a, b: 1 / b, lambda y, a, b: -y / b)),
    "^": Operation(_power, (_power_by_base, _power_by_exponent)),
    "negative": Operation(np.negative, (lambda y, a: -1.0,)),
}

CONDITIONS: dict[str, Operation] = {
    "<": _indicator(np.less),
    "<=": _indicator(np.less_equal),
    ">": _indicator(np.greater),
    ">=": _indicator(np.greater_equal),
    "==": _indicator(np.equal),
    "!=": _indicator(np.not_equal),
    "&": _indicator(np.logical_and),
    "|": _indicator(np.logical_or),
    "!": _indicator(np.logical_not, 1),
}

# Slopes avoid the textbook forms that lose digits: 1 − a² near ±1, a² + 1 where it overflows under
# a root, and 1 − y², y(1 − y) or y + 1 in the tails of tanh, plogis and expm1.
FUNCTIONS: dict[str, Operation] = {
    "I": Operation(np.positive, (lambda y, a: 1.0,)),
    "exp": Operation(np.exp, (lambda y, a: y,)),
    "log": Operation(np.log, (lambda y, a: 1 / a,)),
    "sqrt": Operation(np.sqrt, (lambda y, a: 0.5 / y,)),
    "log1p": Operation(np.log1p, (lambda y, a: 1 / (1 + a),)),
    "expm1": Operation(np.expm1, (lambda y, a: np.exp(a),)),
    "log2": Operation(np.log2, (lambda y, a: 1 / (a * math.log(2)),)),
    "log10": Operation(np.log10, (lambda y, a: 1 / (a * math.log(10)),)),
    "sin": Operation(np.sin, (lambda y, a: np.cos(a),)),
    "cos": Operation(np.cos, (lambda y, a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda y, a: 1 + y * y,)),
    "asin": Operation(np.arcsin, (lambda y, a: 1 / np.sqrt((1 - a) * (1 + a)),)),
    "acos": Operation(np.arccos, (lambda y, a: -1 / np.sqrt((1 - a) * (1 + a)),)),
    "atan": Operation(np.arctan, (lambda y, a: 1 / (1 + a * a),)),
    "sinh": Operation(np.sinh, (lambda y, a: np.cosh(a),)),
    "cosh": Operation(np.cosh, (lambda y, a: np.sinh(a),)),
    "tanh": Operation(np.tanh, (lambda y, a: np.cosh(a) ** -2.0,)),
    "asinh": Operation(np.arcsinh, (lambda y, a: 1 / np.hypot(1, a),)),
    "acosh": Operation(np.arccosh, (lambda y, a: 1 / (np.sqrt(a - 1) * np.sqrt(a + 1)),)),
    "atanh": Operation(np.arctanh, (lambda y, a: 1 / ((1 - a) * (1 + a)),)),
    "gamma": Operation(special.gamma, (lambda y, a: y * special.digamma(a),)),
    "lgamma": Operation(special.gammaln, (lambda y, a: special.digamma(a),)),
    "digamma": Operation(special.digamma, (lambda y, a: special.polygamma(1, a),)),
    "erf": Operation(special.erf, (lambda y, a: 2 / math.sqrt(math.pi) * np.exp(-a * a),)),
    "erfc": Operation(special.erfc, (lambda y, a: -2 / math.sqrt(math.pi) * np.exp(-a * a),)),
    "pnorm": Operation(special.ndtr, (lambda y, a: _dnorm(a),)),
    "dnorm": Operation(_dnorm, (lambda y, a: -a * y,)),
    "qnorm": Operation(special.ndtri, (lambda y, a: 1 / _dnorm(y),)),
    "plogis": Operation(special.expit, (lambda y, a: y * special.expit(-a),)),
    "qlogis": Operation(special.logit, (lambda y, a: 1 / (a * (1 - a)),)),
    "abs": Operation(np.abs, (lambda y, a: np.sign(a),)),
    "sign": Operation(np.sign, (None,)),
    "floor": Operation(np.floor, (None,)),
    "ceiling": Operation(np.ceil, (None,)),
    "min": Operation(np.minimum, (lambda y, a, b: _share(b, a), lambda y, a, b: _share(a, b))),
    "max": Operation(np.maximum, (lambda y, a, b: _share(a, b), lambda y, a, b: _share(b, a))),
    "ifelse": Operation(
        _ifelse,
        (None, lambda y, c, a, b: _ifelse(c, 1.0, 0.0), lambda y, c, a, b: _ifelse(c, 0.0, 1.0)),
    ),
}

OPERATIONS = OPERATORS | CONDITIONS | FUNCTIONS

SPELLINGS: dict[str, str] = {name: name for name in FUNCTIONS} | {
    "absolute": "abs",
    "arccos": "acos",
    "arccosh": "acosh",
    "arcsin": "asin",
    "arcsinh": "asinh",
    "arctan": "atan",
    "arctanh": "atanh",
    "ceil": "ceiling",
    "expit": "plogis",
    "gammaln": "lgamma",
    "logit": "qlogis",
    "maximum": "max",
    "minimum": "min",
    "pmax": "max",
    "pmin": "min",
    "power": "^",
    "where": "ifelse",
}
"""From each name under which a function may be called to its key in `OPERATIONS`."""
