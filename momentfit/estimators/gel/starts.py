"""Where a GEL search starts, and how a start outside the convex hull is repaired."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from momentfit.covariance.weights import factor_of, instrument_weights, optimal_weights
from momentfit.errors import DataError, IdentificationError, quietly
from momentfit.estimators.evaluations import Evaluations
from momentfit.estimators.exact import collapsed, exact_moments
from momentfit.estimators.fit import Convergence
from momentfit.estimators.gel.criteria import GelCriterion, independent_rows
from momentfit.estimators.gel.multipliers import Inner
from momentfit.estimators.gel.rho import EL
from momentfit.estimators.gmm.cue import solve_cue
from momentfit.estimators.gmm.solver import local_step, step
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import SearchOptions
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.models import linear_form
from momentfit.generics.private import instrument_root
from momentfit.models.base import MomentModel
from momentfit.numerics.derivatives import attempt
from momentfit.remodel.base import Step
from momentfit.remodel.reduction import Reduction
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class TwoStep:
    """Two-step GMM with independent rows, or the exact moments that were met on the way to it."""

    theta: FloatArray
    convergence: Convergence
    reduction: Reduction | None = None


def two_step(
    model: MomentModel, start: FloatArray | None, how: SearchOptions, search: bool = False
) -> TwoStep:
    """Get as near to it as can be. With `search`, look for exact moments too."""
    how = attrs.evolve(how, optimizer=how.optimizer if how.optimizer == LocalSearch() else None)
    scaled = linear_form.raw(model) is not None and instrument_root.raw(model) is not None
    with quietly():
        weights = instrument_weights(model) if scaled else first_step_weights.raw(model)
        theta, first = step(model, weights, start, how)
        rows, search = independent_rows(model), search and first.converged
        reduction = exact_moments(rows, theta) if search else None
        if reduction or not model.k or (model.q == model.k and not first.binding):
            return TwoStep(theta, first, reduction)
        try:
            weights = optimal_weights(rows, theta)
            theta, second = step(model, weights, theta, how)
        except (DataError, IdentificationError):
            return TwoStep(theta, first)
        if not search:
            return TwoStep(theta, second)
        factor = functools.partial(factor_of, rows, theta)
        update = functools.partial(local_step, model, how)
        detour = collapsed(rows, theta, weights.root, factor, update)
        second = second.failing(detour.failure) if detour.failure else second
        return TwoStep(theta, second, detour.reduction)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _AddPseudoRow(Step):
    """One more row, −aḡ, which puts zero inside every hull (Chen, Variyath and Abraham 2008)."""

    a: float
    shares: FloatArray

    moves_rows: ClassVar[bool] = True
    mixes_rows: ClassVar[bool] = True

    def apply(self, rows: FloatArray) -> FloatArray:
        return np.vstack([rows, -self.a * self.shares @ rows])

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return shares[:-1] - self.a * shares[-1] * self.shares

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        return {"n": parent.n + 1, "obs_weights": None}


def repairs(model: MomentModel, theta: FloatArray, how: SearchOptions) -> Iterator[FloatArray]:
    """Points that may be inside the hull when θ is not.

    First the CUE, which needs no hull. Then EL with a pseudo-row ever nearer zero, which makes
    it ever costlier to rely on that row.
    """
    how = attrs.evolve(how, optimizer=LocalSearch())
    plain = independent_rows(model)
    try:
        root = attempt(lambda at: optimal_weights(plain, at).root, theta)
    except (DataError, IdentificationError):
        root = None
    if root is not None:
        yield solve_cue(plain, theta, root, [], how)[0]
    for a in (1.0, 0.1, 0.01):
        adding = _AddPseudoRow(a=a, shares=model.row_weights.all_shares())
        criterion = GelCriterion(adding.wrap(plain), Inner(EL))
        criterion.restarts = 0
        theta = how.run(Evaluations(model), criterion, [theta])[0]
        yield theta
