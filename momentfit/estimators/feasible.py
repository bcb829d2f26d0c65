"""Reading `bounds` and `constraints` into the region in which a model's parameters are sought."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy

from momentfit.errors import SpecificationError
from momentfit.models.base import MomentModel
from momentfit.numerics import derivatives
from momentfit.numerics.optimize.region import Constraint, Region
from momentfit.options import floats, position
from momentfit.remodel.restricted import on_branch, unrestricted
from momentfit.remodel.restriction import Restriction
from momentfit.types import FloatArray


def region_of(model: MomentModel, bounds: Any, constraints: Any) -> Region:
    """The feasible set of the free parameters. Both arguments speak of the whole vector."""
    if bounds is None and constraints is None:
        return Region.everywhere(model.k)
    h = unrestricted(model)[1]
    lower, upper = _bounds(bounds, h)
    found = [_constraint(each, h) for each in _listed(constraints)]
    for j in h.dependent:
        if np.isfinite([lower[j], upper[j]]).any():
            fixed = not h.jacobian(h.anchor[h.free] + 0.1)[j].any()
            if not fixed:
                found.append(_linear(np.eye(len(h.names))[[j]], lower[j], upper[j], h))
            elif not lower[j] <= h.anchor[j] <= upper[j]:
                raise SpecificationError(
                    f"The restrictions fix {h.names[j]} at {h.anchor[j]:g}, outside its bounds "
                    f"({lower[j]:g}, {upper[j]:g})."
                )
    return Region(lower[h.free], upper[h.free], tuple(found))


def on_chosen_branch(model: MomentModel, theta0: Any, bounds: Any) -> MomentModel:
    """Let a whole-vector start, or else the bounds, pick the branch of a nonlinear restriction."""
    if theta0 is not None:
        model = on_branch(model, theta0)
    if bounds is None or (h := unrestricted(model)[1]).directions is not None:
        return model
    lower, upper = _bounds(bounds, h)
    inside = np.clip(h.anchor, lower, upper)
    if np.array_equal(inside, h.anchor):
        return model
    return on_branch(model, np.clip(2 * inside - h.anchor, lower, upper))


def on_whole_vector(model: MomentModel, bounds: Any, constraints: Any) -> tuple[Any, Any]:
    """The same limits, in a form that keeps its meaning under further restrictions."""
    h = unrestricted(model)[1]

    def widened(given: Any) -> Any:
        if not isinstance(given, scipy.optimize.LinearConstraint):
            return given
        return scipy.optimize.LinearConstraint(_matrix(given, h), given.lb, given.ub)

    pairs = None if bounds is None else np.column_stack(_bounds(bounds, h))
    return pairs, None if constraints is None else list(map(widened, _listed(constraints)))


def _listed(constraints: Any) -> Any:
    single = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    return () if constraints is None else [constraints] if single else constraints


def _dense(entries: Any) -> FloatArray:
    """SciPy's constraints may hold sparse matrices."""
    dense = entries.toarray() if hasattr(entries, "toarray") else entries
    return np.atleast_2d(np.asarray(dense, dtype=np.float64))


def _matrix(given: "scipy.optimize.LinearConstraint", h: Restriction) -> FloatArray:
    matrix = _dense(given.A)
    if matrix.shape[1] == len(h.free):
        matrix = matrix @ np.eye(len(h.names))[h.free]
    if matrix.shape[1] != len(h.names):
        raise SpecificationError(
            f"A LinearConstraint has {matrix.shape[1]} columns for {len(h.names)} parameters."
        )
    return matrix


def _bounds(bounds: Any, h: Restriction) -> tuple[FloatArray, FloatArray]:
    k = len(h.names)
    lower, upper = np.full(k, -np.inf), np.full(k, np.inf)
    if isinstance(bounds, scipy.optimize.Bounds):
        size = max(np.size(bounds.lb), np.size(bounds.ub))
        ends = [np.broadcast_to(end, k if size == 1 else size) for end in (bounds.lb, bounds.ub)]
        bounds = np.column_stack(ends)
    if bounds is None or isinstance(bounds, Mapping):
        pairs = {position(name, h.names): pair for name, pair in (bounds or {}).items()}
    elif hasattr(bounds, "__len__") and len(bounds) in (k, len(h.free)):
        pairs = dict(zip(range(k) if len(bounds) == k else h.free, bounds, strict=True))
    else:
        raise SpecificationError(
            f"bounds must be a dict {{name: (low, high)}}, or one pair for each of {k} parameters."
        )
    for j, pair in pairs.items():
        if np.ndim(pair) != 1 or len(pair) != 2:
            raise SpecificationError(f"The bounds of {h.names[j]} must be a pair, not {pair!r}.")
        open_ends = (-np.inf, np.inf)
        filled = [wide if end is None else end for end, wide in zip(pair, open_ends, strict=True)]
        lower[j], upper[j] = floats("bounds", filled)
        if not lower[j] < upper[j]:
            raise SpecificationError(
                f"The bounds of {h.names[j]} must have low < high, not {pair!r}. "
                "To fix a parameter, use rest_model."
            )
    return lower, upper


def _linear(matrix: FloatArray, low: Any, high: Any, h: Restriction) -> Constraint:
    return _through(lambda theta: matrix @ theta, lambda theta: matrix, low, high, h)


def _constraint(given: Any, h: Restriction) -> Constraint:
    if isinstance(given, scipy.optimize.LinearConstraint):
        return _linear(_matrix(given, h), given.lb, given.ub, h)
    args: tuple[Any, ...] = ()
    function: Any
    jacobian: Any
    low: Any
    high: Any
    if isinstance(given, scipy.optimize.NonlinearConstraint):
        function, jacobian, low, high = given.fun, given.jac, given.lb, given.ub
    elif isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and "fun" in given:
        function, jacobian, args = given["fun"], given.get("jac"), given.get("args", ())
        low, high = 0.0, 0.0 if given["type"] == "eq" else np.inf
    else:
        raise SpecificationError(
            "constraints takes SciPy's LinearConstraint and NonlinearConstraint, or its dicts, "
            f"not {given!r}. For equations written as text, use rest_model."
        )

    def value(theta: FloatArray) -> FloatArray:
        return np.atleast_1d(np.asarray(function(theta.copy(), *args), dtype=np.float64))

    def slope(theta: FloatArray) -> FloatArray:
        if callable(jacobian):
            return _dense(jacobian(theta.copy(), *args))
        # The value is near zero where it binds, so it says nothing of the size of its terms.
        return derivatives.jacobian(value, theta, np.maximum(np.abs(value(theta)), 1))

    return _through(value, slope, low, high, h)


def _through(
    value: Callable[[FloatArray], FloatArray],
    slope: Callable[[FloatArray], FloatArray],
    low: Any,
    high: Any,
    h: Restriction,
) -> Constraint:
    """A constraint on the whole vector, as one on the free parameters."""
    return Constraint(
        lambda phi: value(h.expand(phi)),
        lambda phi: slope(h.expand(phi)) @ h.jacobian(phi),
        np.asarray(low, dtype=np.float64),
        np.asarray(high, dtype=np.float64),
    )
