"""Scores as ordinary moments: where a search on them starts, and the tests that need them so."""

from typing import Any

import attrs
import numpy as np

from momentfit.applications.scores.criteria import minimum
from momentfit.applications.scores.fit import ScoreFit
from momentfit.applications.scores.model import Loss, ScoreModel
from momentfit.errors import MomentfitError
from momentfit.estimators.solving import SearchOptions
from momentfit.generics.private import default_start, search_start
from momentfit.generics.remodel import convert
from momentfit.generics.weak import conf_set, k_test
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of
from momentfit.models.function import MOST_NOISE, FunctionModel
from momentfit.models.system import SystemModel
from momentfit.numerics.derivatives import attempt
from momentfit.remodel.base import Changes, Mapped, Remodel, Step
from momentfit.remodel.parts import parts_at
from momentfit.remodel.restricted import is_restricted, under_restrictions
from momentfit.types import FloatArray

_EPS = float(np.finfo(float).eps)


def _from_parts(model: MomentModel, start: FloatArray) -> FloatArray:
    """The start, with each value that a part of the model improves on."""
    found = start.copy()
    if isinstance(model, SystemModel):
        for part, at in reversed(list(zip(model.equations, model.positions, strict=True))):
            better = search_start.raw(part)
            if not np.array_equal(better, default_start.raw(part)):
                found[at] = better
    elif is_restricted(model):
        found = search_start.raw(model.parent)[model.restriction.free]
    elif isinstance(model, Remodel) and model.par_names == model.parent.par_names:
        found = search_start.raw(model.parent)
    return found


@search_start.register(ScoreModel, remodelled=True)
def _minimum_of_loss(model: MomentModel) -> FloatArray | None:
    # The scores vanish at every saddle, and toward infinity. The loss tells those apart.
    def look(start: FloatArray) -> FloatArray:
        if (loss := Loss.of(model)) is None:
            better = _from_parts(model, start)
            return start if attempt(lambda at: mean_of(model, at), better) is None else better
        try:
            theta, found = minimum(model, loss, start, SearchOptions())
        except MomentfitError:
            return start
        return theta if found else start

    start = default_start.raw(model)
    return None if start is None else model.sample_rows.memo.get(model, lambda: look(start)).copy()


@convert.register(ScoreModel, remodelled=True)
def _score_conversion(model: MomentModel, cls: type, **fields: Any) -> Any:
    # A function's derivatives are differences of its rows, which may be differences already.
    parts = [part for part, _ in parts_at(model, default_start.raw(model))]
    differenced = [p.noise or _EPS for p in parts if isinstance(p, ScoreModel) and not p.is_exact]
    if differenced and isinstance(cls, type) and issubclass(cls, FunctionModel):
        fields = {"noise": min(max(differenced) ** (2 / 3), MOST_NOISE / 2)} | fields
    return convert.dispatch(MomentModel)(model, cls, **fields)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _ForgetLoss(Step):
    """The same moments, which `gmm_fit` weights as any others."""

    def words(self, model: Mapped) -> str:
        return "as moments"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        return self.wrap(parent)


def _as_moments(model: MomentModel) -> MomentModel:
    return model if Loss.of(model) is None else under_restrictions(model, _ForgetLoss().wrap)


# Kleibergen's tests take the CUE under the null, and the covariance of the rows.


@k_test.register(ScoreModel, remodelled=True)
def _score_k_test(fit: MomentModel, theta0: Any = None) -> Any:
    return k_test.dispatch(MomentModel)(_as_moments(fit), theta0)


@k_test.register(ScoreFit)
def _score_fit_k_test(fit: ScoreFit, theta0: Any = None) -> Any:
    return k_test(fit.model, theta0)


@conf_set.register(ScoreModel, remodelled=True)
def _score_conf_set(model: MomentModel, parm: str | int, **options: Any) -> Any:
    wild = "wild" in str(options.get("type")).lower()
    return conf_set.dispatch(MomentModel)(model if wild else _as_moments(model), parm, **options)
