"""`AbsorbedModel`: any residual and its instruments, with fixed effects projected out of both."""

import contextlib
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.store import Store
from momentfit.data.tables import Table
from momentfit.dispatch import Composite, cached
from momentfit.errors import SpecificationError
from momentfit.generics.doors import by_row
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    linear_form,
    mean_moment,
    model_matrix,
    model_response,
    predict,
    residuals,
)
from momentfit.generics.private import (
    default_start,
    describe,
    effect_coefficients,
    iid_factor,
    instrument_columns,
    moment_size,
)
from momentfit.models.base import MomentModel, effects_of, inherited
from momentfit.models.defaults import jacobian_of, mean_of, moments, require_theta
from momentfit.models.linear_form import LinearForm
from momentfit.models.regression import RegressionModel
from momentfit.options import spelling, vector
from momentfit.types import FloatArray, IntArray

_SAME = 1e-9  # Of a moment's size: two ways of multiplying the same columns agree far better.
_DIFFERENCED = 1e-8  # Numerical derivatives are good to about this share of their size.


@attrs.frozen(kw_only=True, eq=False, repr=False)
class AbsorbedModel(Composite, RegressionModel):
    """z̃ ẽ(θ), where e(θ) is the residual of `parent` at its positions `rows`."""

    parent: MomentModel
    rows: IntArray = attrs.field(repr=False)
    _cached: dict[object, Any] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, parent: MomentModel) -> "AbsorbedModel":
        """The parent in this form, with nothing projected out yet."""
        z = instruments_of(parent)
        return cls(
            parent=parent,
            rows=np.arange(parent.n),
            formula=getattr(parent, "formula", "") if isinstance(parent, RegressionModel) else "",
            store=Store(z, rounding=_rounding(parent)),
            instrument_positions=np.arange(parent.q),
            **inherited(parent),
        )

    @property
    def made_from(self) -> tuple[MomentModel]:
        return (self.parent,)

    def on_rows(self, rows: IntArray) -> dict[str, Any]:
        return {"rows": self.rows[rows]}

    def own_rows(self, values: Any) -> FloatArray:
        return np.asarray(values, dtype=np.float64)[self.rows]

    def errors(self, theta: FloatArray) -> FloatArray:
        """e(θ), with the effects in it."""
        return self.own_rows(residuals.raw(self.parent, theta.copy())).ravel()

    def slopes(self, theta: FloatArray) -> FloatArray:
        return self.own_rows(d_residuals.raw(self.parent, theta.copy()))

    @cached
    def _latest(self) -> dict[str, tuple[bytes, FloatArray]]:
        return {}

    def without_effects(self, of: Callable[..., Any], theta: FloatArray, noise: float = 0) -> Any:
        """`errors` or `slopes`, projected. The last is kept, since each takes a solve."""
        key, values = self._latest.get(of.__name__, (None, None))
        if values is None or key != theta.tobytes():
            values = effects_of(self).project(of(theta), noise)[0]
            self._latest[of.__name__] = theta.tobytes(), values
        return values.copy()

    @cached
    def form(self) -> LinearForm:
        origin = np.zeros(self.k)
        jacobian = jacobian_of(self, origin, self.row_weights.all_shares())
        return LinearForm.of(mean_of(self, origin), jacobian)


def _rounding(parent: MomentModel) -> FloatArray | None:
    if not isinstance(parent, RegressionModel) or parent.store.rounding is None:
        return None
    return parent.store.rounding[parent.instrument_positions]


def no_residual(model: MomentModel) -> SpecificationError:
    return SpecificationError(
        "Effects can be absorbed only where the moments are instruments times a residual, to "
        f"which the effects add, and those of {describe.raw(model)} are not known to be. Write it "
        "as an equation with instruments, or give its class methods of residuals and "
        "model_matrix. Absorb before shifting or smoothing; panel_model removes its own effects."
    )


def instruments_of(model: MomentModel) -> FloatArray:
    """The instruments, if the moments are seen to be those times the residual."""
    start = default_start.raw(model)
    start = np.ones(model.k) if start is None else start
    with contextlib.suppress(SpecificationError), np.errstate(all="ignore"):
        z = np.asfortranarray(model_matrix(model, "instruments"), dtype=np.float64)

        def agrees(theta: FloatArray) -> bool:
            errors = np.asarray(residuals.raw(model, theta.copy()), dtype=np.float64)
            if z.shape != (model.n, model.q) or errors.size != model.n:
                return False
            g = moments(model, theta)
            return not (abs(g - z * errors.reshape(-1, 1)) > _SAME * abs(g).max(axis=0)).any()

        plain = eval_moment.dispatch(type(model)) is eval_moment.dispatch(RegressionModel)
        if plain or (agrees(start) and agrees(1.01 * start + 0.01)):
            return z
    raise no_residual(model)


@describe.register(AbsorbedModel)
def _absorbed_description(thing: AbsorbedModel) -> str:
    return describe.raw(thing.parent)


# Said of this class, so that dispatch knows them to answer for a user's methods beneath.
for _function in (eval_moment, moment_size):
    _function.register(AbsorbedModel)(_function.dispatch(RegressionModel))


@residuals.register(AbsorbedModel)
def _absorbed_residuals(model: AbsorbedModel, theta: FloatArray | None = None) -> Any:
    return model.without_effects(model.errors, require_theta(theta, model))


@d_residuals.register(AbsorbedModel)
def _absorbed_d_residuals(model: AbsorbedModel, theta: FloatArray) -> Any:
    parent = model.parent
    exact = d_residuals.own(parent) or (
        instrument_columns.raw(parent) and not (residuals.own(parent) or fitted.own(parent))
    )
    return model.without_effects(model.slopes, theta, 0.0 if exact else _DIFFERENCED)


def _shared(model: AbsorbedModel, columns: FloatArray) -> FloatArray:
    """The mean of z̃ times columns. They need no projection, since z̃ is orthogonal to D."""
    shares = model.row_weights.all_shares()
    centred = (columns - shares @ columns).T * shares
    return (centred @ model.store.gather(model.instrument_positions)).T


@mean_moment.register(AbsorbedModel, relies_on=[eval_moment, residuals])
def _absorbed_mean(model: AbsorbedModel, theta: FloatArray) -> FloatArray:
    return _shared(model, model.errors(theta))


@eval_d_moment.register(AbsorbedModel, relies_on=[eval_moment])
def _absorbed_jacobian(
    model: AbsorbedModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    if imp_prob is None and lambda_ is None:
        return _shared(model, model.slopes(theta))
    return eval_d_moment.dispatch(RegressionModel)(model, theta, imp_prob, lambda_)


@linear_form.register(AbsorbedModel, relies_on=[eval_moment, residuals])
def _absorbed_form(model: AbsorbedModel) -> LinearForm | None:
    return linear_form.raw(model.parent) and model.form


@iid_factor.register(AbsorbedModel, relies_on=[eval_moment])
def _absorbed_iid_factor(model: AbsorbedModel, theta: FloatArray) -> Any:
    # Where IID means MDS for the parent, it goes on meaning that.
    if eval_moment.own(model.parent):
        return None
    return iid_factor.dispatch(RegressionModel)(model, theta)


@default_start.register(AbsorbedModel)
def _absorbed_start(model: AbsorbedModel) -> Any:
    start = default_start.dispatch(MomentModel)(model)
    return default_start.raw(model.parent) if start is None else start


@effect_coefficients.register(AbsorbedModel)
def _absorbed_coefficients(model: AbsorbedModel, theta: FloatArray) -> FloatArray:
    return effects_of(model).project(model.errors(theta))[1][:, 0]


@fitted.register(AbsorbedModel)
def _absorbed_fitted(model: AbsorbedModel, theta: FloatArray | None = None) -> Any:
    point = require_theta(theta, model)
    try:
        left: Any = model.own_rows(fitted.raw(model.parent, point)) + model.errors(point)
    except SpecificationError:
        left = model.own_rows(model_response(model.parent))
    return left - residuals.raw(model, point)


@predict.register(AbsorbedModel)
def _absorbed_prediction(model: AbsorbedModel, data: object = None, theta: Any = None) -> Any:
    point = vector(theta, model.par_names)
    if data is None:
        return fitted(model, point)
    return predict.raw(model.parent, data, point) + model.effects_in(Table.of(data, False), point)


@model_matrix.register(AbsorbedModel)
def _absorbed_matrix(model: AbsorbedModel, type: str = "regressors") -> Any:
    if spelling("type", type, ("regressors", "instruments")) == "instruments":
        return model_matrix.dispatch(RegressionModel)(model, type)
    x = pd.DataFrame(model_matrix(model.parent, type))
    return by_row(model, effects_of(model).project(model.own_rows(x))[0]).set_axis(
        x.columns, axis=1
    )


@model_response.register(AbsorbedModel)
def _absorbed_response(model: AbsorbedModel) -> Any:
    y = model_response(model.parent)
    values = effects_of(model).project(model.own_rows(y))[0]
    return by_row(model, values).rename(getattr(y, "name", None))
