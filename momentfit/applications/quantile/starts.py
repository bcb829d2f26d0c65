"""Narrowing the bandwidth step by step, which chooses it and finds a start.

Far from the solution no residual is within h of zero, and the moments are flat.
"""

import attrs
import numpy as np
from scipy import special

from momentfit.applications.quantile.model import QuantileModel
from momentfit.covariance.weights import root_of
from momentfit.errors import DataError, quietly
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.gmm.solver import GmmCriterion
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.models import linear_form, model_response, residuals
from momentfit.generics.private import default_start, search_start
from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.numerics.optimize.region import Region
from momentfit.numerics.optimize.search import Checks, SearchPlan, search
from momentfit.remodel.base import Remodel
from momentfit.remodel.parts import parts_at
from momentfit.types import FloatArray

_WIDE = 4.0  # In standard deviations of the residuals. So smoothed, the moments are nearly linear.
_FACTOR, _RATE = 2.5, -1 / 7  # Of the rule for h, chosen for the coverage of intervals.
_SETTLED = 0.01  # The rule is applied until h moves by a smaller share than this,
_ROUNDS = 80  # or so many times, since its quantiles have steps and it may cycle.
_VANISHED = 1e-6  # Below this share of the response's spread, h is following ties to zero,
_ROUNDING = 1e-13  # and below this share of its size, rounding errors.


def _solved(model: MomentModel, root: FloatArray, start: FloatArray) -> FloatArray:
    """The nearest minimum, as well as it can be had. The fit itself is checked, not this."""
    criterion = GmmCriterion(Evaluations(model), root * np.sqrt(model.row_weights.size))
    criterion.restarts = 0
    with quietly():
        found = search(
            criterion, [start], Region.everywhere(model.k), SearchPlan(warm=True), Checks()
        )
    return found.best.theta


def _deviation(model: QuantileModel, theta: FloatArray) -> float:
    return float(np.sqrt(model.row_weights.mean(residuals.raw(model.line, theta) ** 2)))


def _rule(model: QuantileModel, theta: FloatArray) -> float:
    """h*, from the residuals' spread near their τ-quantile."""
    ends = model.tau + min(model.tau, 1 - model.tau) / 2 * np.array([-1, 1])
    errors, weights = residuals.raw(model.line, theta), model.row_weights
    low, high = np.quantile(errors, ends, weights=weights.values, method="inverted_cdf")
    return float(_FACTOR * weights.size**_RATE * (high - low) / np.diff(special.ndtri(ends))[0])


def _least_bandwidth(model: QuantileModel) -> float:
    values = np.unique(model_response(model.line))
    spread = np.median(np.abs(values - np.median(values)))
    return float(max(_VANISHED * spread, _ROUNDING * np.median(np.abs(values))))


def narrowed(model: QuantileModel, given: float | None) -> QuantileModel:
    """The model at the given bandwidth, or else the rule's, starting from its solution there."""
    form = linear_form.raw(model.line)
    root = linalg.orthonormalise(form.slope)[0].T @ linalg.pseudo_inverse(form.basis)
    theta = form.solve(root)
    h, least = max(_WIDE * _deviation(model, theta), given or 0), _least_bandwidth(model)
    path = []
    while given or h > least:
        theta = _solved(model := attrs.evolve(model, bandwidth=h), root, theta)
        path.append(h)
        h = max(given or _rule(model, theta), h / 2)
        if h == path[-1] if given else abs(h - path[-1]) < _SETTLED * path[-1]:
            return attrs.evolve(model, theta0=theta)
        if len(path) == _ROUNDS and not given:
            if h < path[-_ROUNDS // 4] / 2:
                break
            return attrs.evolve(model, theta0=theta)
    raise DataError(
        f"No bandwidth can be chosen at tau={model.tau:g}: near that quantile the residuals of "
        f"{model.formula} are tied, as when the response has many equal values, is fitted "
        "exactly, or has hardly any rows beyond it. Give a bandwidth, in the units of the "
        "response, or choose another tau."
    )


def _widened(model: MomentModel, factor: float) -> MomentModel:
    if isinstance(model, SystemModel):
        return attrs.evolve(model, equations=tuple(_widened(e, factor) for e in model.equations))
    if isinstance(model, Remodel):
        return attrs.evolve(model, parent=_widened(model.parent, factor))
    if isinstance(model, QuantileModel):
        return attrs.evolve(model, bandwidth=model.bandwidth * factor)
    return model


def _is_as_built(model: MomentModel) -> bool:
    if isinstance(model, SystemModel):
        return all(map(_is_as_built, model.equations))
    return not isinstance(model, Remodel) and not getattr(
        getattr(model, "lineage", None), "steps", ()
    )


@search_start.register(QuantileModel, remodelled=True)
def _quantile_start(model: MomentModel) -> FloatArray | None:
    # `theta0` solves the model as it was built. A restriction or a subset moves the solution.
    def look(theta: FloatArray) -> FloatArray:
        with quietly():
            root = root_of(first_step_weights.raw(model), model)
        for halvings in range(_reach(model, theta), 0, -1):
            theta = _solved(_widened(model, 2.0**halvings), root, theta)
        return theta

    start = default_start.raw(model)
    if start is None or not model.k or _is_as_built(model):
        return start
    return model.sample_rows.memo.get(model, lambda: look(start)).copy()


def _reach(model: MomentModel, theta: FloatArray) -> int:
    """How often the bandwidths must be doubled to cover the residuals at θ."""
    pairs = [(p, at) for p, at in parts_at(model, theta) if isinstance(p, QuantileModel)]
    widest = max((_WIDE * _deviation(part, own) / part.bandwidth for part, own in pairs), default=0)
    return int(np.ceil(np.log2(widest))) if 1 < widest < np.inf else 0
