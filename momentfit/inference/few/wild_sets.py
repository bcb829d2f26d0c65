"""Confidence sets that invert the wild test. Its p-value is a step function, so they scan."""

import functools
import itertools
import math
from collections.abc import Callable

import attrs
import numpy as np

from momentfit.errors import ConvergenceWarning, DataError, MomentfitError, on_trial, quietly, warn
from momentfit.estimators.fit import is_feasible
from momentfit.estimators.optimizers import LocalSearch
from momentfit.generics.inference import vcov
from momentfit.generics.models import linear_form
from momentfit.generics.private import check_identified
from momentfit.generics.remodel import rest_model
from momentfit.generics.resampling import Seed
from momentfit.inference.few.signs import Scores, Signs
from momentfit.inference.few.units import Units
from momentfit.inference.few.wild import (
    Projection,
    has_fixed_weights,
    null_fit,
    prepared,
    require_enough,
    warn_if_powerless,
)
from momentfit.inference.weak.results import ConfidenceSet
from momentfit.models.base import MomentModel
from momentfit.options import listing
from momentfit.progress import progress
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

# All in standard errors.
_FINEST = 0.05  # The narrowest piece or gap that is sure to be seen,
_NEAR = 8  # within this distance of the estimate. Further out, it grows with the distance.
_PRECISION = 1e-7
_FARTHEST = {True: 1e12, False: 1e6}  # It stands for infinity; less where each value is a refit.
_STRIDE = 8  # Where each value is a refit, so many steps are taken at once,
_CLEAR = 3  # unless a p-value comes within this factor of the level.


@attrs.frozen(eq=False)
class _Linear:
    """The test of linear moments under fixed weights, whose sums are linear in the value."""

    centre: float
    scale: float
    here: Scores
    there: Scores
    signs: Signs

    def __call__(self, beta: float) -> float:
        a, b, t = self.here, self.there, (beta - self.centre) / self.scale
        sums, moves = a.sums + t * (b.sums - a.sums), a.moves + t * (b.moves - a.moves)
        size = max(abs(t), 1)
        return Scores(sums / size, a.slopes, moves / size).test(self.signs)[1]


@attrs.frozen(eq=False)
class _Refitted:
    """The test of any model. Each fit starts from that at the nearest value."""

    model: MomentModel
    name: str
    type: str
    units: Units
    signs: Signs
    solved: dict[float, FloatArray]

    def __call__(self, beta: float) -> float:
        near = self.solved[min(self.solved, key=lambda value: abs(value - beta))]
        try:
            with quietly(), np.errstate(all="ignore"):
                fixed = rest_model(self.model, {self.name: beta})
                start = near[unrestricted(fixed)[1].free]
                fit = null_fit(fixed, theta0=start, optimizer=LocalSearch())
                if not (fit.converged and is_feasible(fit)):
                    return math.nan if is_feasible(fit) else 0.0
                regular = fit.regular
                projection = Projection.of(self.model, fit, self.type)
                scores = projection.scores(self.units, regular.model, regular.estimate)
                pvalue = scores.test(self.signs)[1]
        except (MomentfitError, ArithmeticError, np.linalg.LinAlgError):
            return math.nan
        self.solved[beta] = unrestricted(fit.model)[1].expand(fit.estimate)
        return pvalue


def _distances(farthest: float) -> FloatArray:
    """From the estimate outward, in standard errors. The steps grow as a tangent's do."""
    near = np.arange(0, _NEAR, _FINEST)
    middle = _NEAR / np.linspace(1, 0, round(_NEAR / _FINEST), endpoint=False)
    return np.r_[near, middle, np.geomspace(middle[-1], farthest, 4 * _STRIDE)[1:]]


def _scan(
    pvalue: Callable[[float], float], points: FloatArray, alpha: float, stride: int
) -> dict[float, float]:
    """The p-values along a ray, with points skipped where both neighbours are clear."""
    at = points.tolist()
    found = {beta: pvalue(beta) for beta in [*at[::stride], at[-1]]}
    for start in range(0, len(at) - 1, stride):
        stretch = at[start : start + stride + 1]
        ends = np.array([found[stretch[0]], found[stretch[-1]]])
        if not (np.isnan(ends).all() or all(ends < alpha / _CLEAR) or all(ends > alpha * _CLEAR)):
            found |= {beta: pvalue(beta) for beta in stretch[1:-1]}
    return found


def _intervals(
    pvalue: Callable[[float], float], seen: dict[float, float], alpha: float, precision: float
) -> tuple[list[tuple[float, float]], list[float]]:
    """The accepted intervals, and those of their ends beyond which the test is undefined."""
    at = sorted(seen)
    ends, walls = [-math.inf] * (seen[at[0]] > alpha), []
    for low, high in itertools.pairwise(at):
        if (seen[low] > alpha) == (seen[high] > alpha):
            continue
        inside, outside = (low, high) if seen[low] > alpha else (high, low)
        beyond = seen[outside]
        while abs(outside - inside) > max(precision, 1e-13 * abs(inside)):
            if (found := pvalue(middle := (inside + outside) / 2)) > alpha:
                inside = middle
            else:
                outside, beyond = middle, found
        ends.append(inside)
        walls += [inside] * math.isnan(beyond)
    ends += [math.inf] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True)), walls


def wild_set(
    model: MomentModel, j: int, label: str, level: float, reps: int, seed: Seed
) -> ConfidenceSet:
    """The values of parameter j whose p-value exceeds 1 − `level`, under one set of signs."""
    type, name = "AR" if label == "wild" else "score", model.par_names[j]
    units, signs = prepared(model, reps, seed, f"The {label} set")
    check_identified.raw(model)
    with on_trial():
        fit = null_fit(model)
        centre, scale = float(fit.estimate[j]), math.sqrt(vcov(fit).to_numpy()[j, j])
        scale = scale if 0 < scale < math.inf else abs(centre) or 1.0
        first = null_fit(rest_model(model, {name: centre}))
    projection = Projection.of(model, first, type)
    require_enough(units, projection.tested.shape[1], type)
    warn_if_powerless(units)
    linear = has_fixed_weights(model) and linear_form.raw(model) is not None
    pvalue: Callable[[float], float]
    here = projection.scores(units, first.regular.model, first.regular.estimate)
    if linear:
        with quietly():
            second = null_fit(rest_model(model, {name: centre + scale}))
        there = projection.scores(units, second.model, second.estimate)
        pvalue = _Linear(centre, scale, here, there, signs)
    else:
        whole = unrestricted(first.model)[1].expand(first.estimate)
        pvalue = _Refitted(model, name, type, units, signs, {centre: whole})
    alpha = round(1 - level, 12)  # A p-value that equals it rejects, which keeps the size exact.
    steps = scale * _distances(_FARTHEST[linear])
    with progress(None, f"{label} set", " values") as advance:

        def counted(beta: float) -> float:
            advance()
            return pvalue(beta)

        ray = functools.partial(_scan, counted, alpha=alpha, stride=1 if linear else _STRIDE)
        seen = ray(centre + steps) | ray(centre - steps)
        intervals, walls = _intervals(counted, seen, alpha, _PRECISION * scale)
    if not intervals and np.isnan(list(seen.values())).all():
        raise DataError(f"There is no {label} set for {name}: the null could be fitted nowhere.")
    if walls or not fit.converged:
        where = f"beyond {listing(f'{end:.6g}' for end in walls)}" if walls else "with it free"
        warn(
            f"The {label} set for {name} may be too small: {where}, the model is undefined or "
            "could not be fitted.",
            ConvergenceWarning,
        )
    return ConfidenceSet(intervals, name, level, label, pvalue)
