"""`QuantileModel`: instruments times a smoothed indicator of the residual's sign."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np

from momentfit.covariance.specs import IID, MDS
from momentfit.covariance.weights import RootWeights, instrument_weights
from momentfit.dispatch import Generic
from momentfit.errors import recording, warn
from momentfit.estimators.fit import Fit
from momentfit.generics.estimators import finish_fit, first_step_weights
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    mean_moment,
    model_matrix,
    model_response,
    predict,
    residuals,
)
from momentfit.generics.private import (
    check_identified,
    describe,
    instrument_columns,
    instrument_root,
)
from momentfit.generics.remodel import subset
from momentfit.generics.report import summary_parts
from momentfit.models.base import BuiltModel, MomentModel
from momentfit.models.linear import LinearModel
from momentfit.remodel.parts import parts_at
from momentfit.remodel.subsetting import Subset
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray

_SPARE_ROWS = 10  # With fewer beyond those that the parameters can fit, 95% intervals cover 60-85%.


@attrs.frozen(kw_only=True, eq=False, repr=False)
class QuantileModel(BuiltModel):
    """The moments z_i [τ − I(−e_i/h)], with I a smooth step. `quantile_model` builds it.

    Attributes
    ----------
    tau, bandwidth
        τ, and h in the units of the response.
    """

    tau: float
    bandwidth: float
    _equation: LinearModel = attrs.field(repr=False)

    names_from_data: ClassVar[bool] = True
    shared_attributes: ClassVar = ("tau", "bandwidth")

    def __attrs_post_init__(self) -> None:
        if type(self.vcov) is IID:  # Other models with instruments would mean more by it.
            object.__setattr__(self, "vcov", MDS())
        MomentModel.__attrs_post_init__(self)

    @property
    def formula(self) -> str:
        return self._equation.formula

    @functools.cached_property
    def line(self) -> LinearModel:
        """The linear equation, on this model's rows and under its weights."""
        weights, rows = self.obs_weights, self.sample_rows
        return attrs.evolve(self._equation, obs_weights=weights, origin=rows, vcov=MDS())

    @functools.cached_property
    def _instruments(self) -> FloatArray:
        return self.line.store.gather(self.line.instrument_positions)

    def _scaled(self, theta: FloatArray) -> FloatArray:
        """u = −e/h, clipped to [−1, 1]."""
        return np.clip(np.asarray(residuals.raw(self, theta)) / -self.bandwidth, -1, 1)

    def _signs(self, theta: FloatArray) -> FloatArray:
        """τ − I(u), for the fourth-order kernel of Kaplan and Sun (2017)."""
        u = self._scaled(theta)
        v = u * u
        return self.tau - 0.5 - u * (105 - v * (175 - v * (147 - v * 45))) / 64


@describe.register(QuantileModel)
def _quantile_description(thing: QuantileModel) -> str:
    return f"{type(thing).__name__}: {thing.formula} at tau={thing.tau:g}"


@eval_moment.register(QuantileModel)
def _quantile_moments(model: QuantileModel, theta: FloatArray) -> FloatArray:
    return model._instruments * model._signs(theta)[:, None]


@mean_moment.register(QuantileModel, relies_on=[eval_moment])
def _quantile_mean(model: QuantileModel, theta: FloatArray) -> FloatArray:
    return (model._signs(theta) * model.row_weights.all_shares()) @ model._instruments


@eval_d_moment.register(QuantileModel, relies_on=[eval_moment, residuals, fitted])
def _quantile_jacobian(
    model: QuantileModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    v = model._scaled(theta) ** 2
    density = 105 / 64 * (1 - v) ** 2 * (1 - 3 * v) / model.bandwidth
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    return eval_d_moment.raw(model.line, theta, shares * density, lambda_)


def _of_line(generic: Generic[..., Any]) -> None:
    @generic.register(QuantileModel)
    def _as_for_the_line(model: QuantileModel, *args: Any, **options: Any) -> Any:
        return generic.raw(model.line, *args, **options)


for _generic in (residuals, fitted, d_residuals, predict, model_matrix, model_response):
    _of_line(_generic)
for _private in (instrument_columns, instrument_root, check_identified):
    _of_line(_private)


@first_step_weights.register(QuantileModel)
def _quantile_first_weights(model: QuantileModel) -> RootWeights:
    return instrument_weights(model)


@subset.register(QuantileModel, relies_on=[eval_moment])
def _quantile_subset(model: QuantileModel, rows: Any) -> MomentModel:
    step = Subset.of(model, rows)
    line = subset.raw(model.line, step.rows)
    return step.absorb(model, equation=line, mom_names=line.mom_names, notes=line.notes)


@summary_parts.register(QuantileModel)
def _quantile_summary(thing: QuantileModel, fit: Any, vcov_options: Options) -> Parts:
    yield f"Bandwidth at tau={thing.tau:g}", thing.bandwidth


@finish_fit.register(QuantileModel)
def _quantile_stamp(model: QuantileModel, fit: Fit) -> Fit:
    """Warn if the errors rest on a handful of rows."""
    if fit.convergence.status != "converged" or not fit.model.k:
        return fit
    needed = min(model.k, fit.model.k) + _SPARE_ROWS
    with recording() as notes:
        for part, theta in parts_at(fit.model, fit.estimate):
            if part is model and (scarce := _scarcity(model, theta, needed)):
                warn(f"The standard errors at tau={model.tau:g} may be far too small: {scarce}.")
    return attrs.evolve(fit, notes=(*fit.notes, *notes)) if notes else fit


def _scarcity(model: QuantileModel, theta: FloatArray, needed: int) -> str | None:
    weights = model.row_weights
    counts = weights.all_shares() > 0 if weights.counts is None else weights.counts
    if (beyond := counts.sum() * min(model.tau, 1 - model.tau)) < needed:
        return f"only about {beyond:.2g} rows lie beyond that quantile"
    if (near := counts[np.abs(model._scaled(theta)) < 1].sum()) < needed:
        return f"only {near:g} residuals are within the bandwidth of zero. Give a larger bandwidth"
    return None
