"""The check that a loss is as smooth near its minimum as the standard errors suppose."""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.estimators.evaluations import Evaluations
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.models.base import MomentModel
from momentfit.numerics.derivatives import Function
from momentfit.numerics.optimize.region import Region
from momentfit.remodel.base import Remodel
from momentfit.types import FloatArray

Conditions = Callable[[FloatArray], tuple[Function, FloatArray] | None]
"""At a minimum: rows whose mean is the way back to it in standard errors, and the Jacobian of that
mean. None if the loss has a kink there, and so no such Jacobian."""

_BLURRED_HALVINGS = 7  # Scores that are differences spread a jump over the width of their step.


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _Conditions(Remodel):
    rows: Function
    slope: FloatArray


@eval_moment.register(_Conditions)
def _condition_rows(model: _Conditions, theta: FloatArray) -> FloatArray:
    return model.rows(theta)


@eval_d_moment.register(_Conditions)
def _condition_slope(model: _Conditions, theta: FloatArray) -> FloatArray:
    return model.slope


class _InStandardErrors(Evaluations):
    def units(self, theta: FloatArray) -> FloatArray:
        return np.ones(self.model.q)


class LossEvaluations(Evaluations):
    """The usual check, on decorrelated scores: the raw ones may be all but collinear."""

    def __init__(self, model: MomentModel, conditions: Conditions, exact: bool) -> None:
        super().__init__(model)
        self.conditions, self.exact = conditions, exact

    def follow_jacobian(self, theta: FloatArray, region: Region) -> bool:
        if (found := self.conditions(theta)) is None:
            return False
        (rows, slope), names = found, self.model.par_names
        at = _InStandardErrors(_Conditions.of(self.model, rows=rows, slope=slope, mom_names=names))
        at.halvings = None if self.exact else _BLURRED_HALVINGS
        follows = at.follow_jacobian(theta, region)
        self.surprised |= at.surprised
        return follows
