"""Learning from rows with frequency weights what the repeated rows would teach, at no such cost."""

from collections.abc import Sequence

import attrs
import numpy as np

from momentfit.formulas.encoding import Recipe
from momentfit.formulas.factors import Categories, Column, Computed, Factor, Reader, Transformed
from momentfit.formulas.spread import Spread
from momentfit.types import FloatArray


def inputs_of(factor: Factor) -> list[Factor]:
    """The factors that must have learnt before this one can."""
    if isinstance(factor, Computed):
        return [inner for _, inner in factor.inputs]
    if isinstance(factor, (Transformed, Categories)) and not isinstance(factor.inner, Column):
        return [factor.inner]
    return []


def learn_counted(factor: Factor, reader: Reader, counts: FloatArray) -> None:
    """`factor.learn`, for rows that occur `counts` times, and each at least once."""
    for inner in inputs_of(factor):
        learn_counted(inner, reader, counts)
    if not isinstance(factor, Transformed) or factor.key in reader.states:
        factor.learn(reader)
        return
    x = factor.inner.finite(reader)
    # The knots of cr and cc are quantiles of the distinct values, which no repetition moves.
    (_with_knots(factor, x, counts) if factor.function == "bs" else factor).learn(reader)
    state = reader.states[factor.key].state
    if factor.function in ("center", "scale", "poly"):
        Spread.of(factor, x, counts).correct(factor, state)
    elif (options := dict(factor.options)).get("constraints") == "center":
        # formulaic centres the basis before it sets the rows beyond the bounds to zero.
        free = _with(factor, extrapolation="extend") if "zero" in options.values() else factor
        state["constraints"] = None
        state["constraints"] = (counts @ free.values(reader) / counts.sum())[None]


def _with(factor: Transformed, **options: object) -> Transformed:
    return attrs.evolve(factor, options=tuple((dict(factor.options) | options).items()))


def _with_knots(factor: Transformed, x: FloatArray, counts: FloatArray) -> Transformed:
    """The B-spline with its `df` written out as knots."""
    options = dict(factor.options)
    taken = (options.get("degree") or 0) if "degree" in options else 3
    inner = (options.get("df") or 0) - taken - bool(options.get("include_intercept"))
    if options.get("extrapolation") in ("clip", "na", "zero"):
        low, high = options.get("lower_bound"), options.get("upper_bound")
        inside = (x >= (-np.inf if low is None else low)) & (
            x <= (np.inf if high is None else high)
        )
        x, counts = x[inside], counts[inside]
    if inner < 1 or options.get("knots") is not None or not x.size:
        return factor
    knots = _quantiles(x, counts, np.linspace(0, 1, inner + 2)[1:-1])
    return _with(factor, df=None, knots=tuple(knots.tolist()))


def _quantiles(x: FloatArray, counts: FloatArray, shares: FloatArray) -> FloatArray:
    """`np.quantile(np.repeat(x, counts), shares)`."""
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    ranks = shares * (ends[-1] - 1)
    below, above = x[order[np.searchsorted(ends, [np.floor(ranks), np.ceil(ranks)], "right")]]
    return np.asarray(below + (ranks % 1) * (above - below))


def unbounded(recipes: Sequence[Recipe]) -> tuple[Recipe, ...]:
    """The recipes for a model's own rows, with splines that go on beyond their bounds.

    Learning has checked the rows that count. One of weight zero may still lie outside, and so may
    one that is computed again with other rounding.
    """

    def extended(factor: Factor) -> Factor:
        if not isinstance(factor, Transformed) or factor.function not in ("bs", "cr", "cc"):
            return factor
        options = dict(factor.options)
        given = any(options.get(bound) is not None for bound in ("lower_bound", "upper_bound"))
        cuts = given and options.get("extrapolation", "raise") != "raise"
        return factor if cuts else _with(factor, extrapolation="extend")

    return tuple(tuple(p._replace(factor=extended(p.factor)) for p in each) for each in recipes)
