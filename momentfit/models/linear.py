"""`LinearModel`: one linear equation with instruments."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.data.store import Layout, Store
from momentfit.errors import IdentificationError, SpecificationError
from momentfit.generics.doors import by_row
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    linear_form,
    mean_moment,
    model_dims,
    model_matrix,
    model_response,
    residuals,
)
from momentfit.generics.private import (
    check_identified,
    default_start,
    describe,
    effect_coefficients,
    iid_factor,
    instrument_root,
    linear_layout,
    moment_size,
)
from momentfit.models.base import MomentModel, effects_of
from momentfit.models.defaults import DEFINITION, require_theta
from momentfit.models.identification import check_absorbed, dependence
from momentfit.models.linear_form import LinearForm, RoundedRegressors
from momentfit.models.regression import RegressionModel
from momentfit.numerics import linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import read_only, spelling, vector
from momentfit.types import BoolArray, FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class LinearModel(RegressionModel):
    """The moments z_i (y_i − x_i′θ). `moment_model` builds it from a formula.

    Examples
    --------
    >>> mf.moment_model("LW ~ EXPR + [S ~ MED]", data=mf.datasets.load("wage"))
    <LinearModel: LW ~ EXPR + [S ~ MED]; n=758, k=3, q=3; IID>
    """

    response_name: str = attrs.field(repr=False)
    response_position: int = attrs.field(repr=False)
    regressor_positions: IntArray = attrs.field(repr=False)

    names_from_data: ClassVar[bool] = True

    def in_store(self, store: Store, moved: IntArray) -> dict[str, Any]:
        return RegressionModel.in_store(self, store, moved) | {
            "response_position": int(moved[self.response_position]),
            "regressor_positions": moved[self.regressor_positions],
        }

    @functools.cached_property
    def _form(self) -> LinearForm:
        root, at = self.store.root(self.row_weights), self.instrument_positions
        x, y = root[:, self.regressor_positions], root[:, self.response_position]
        errors = self.store.errors(self.row_weights, self.regressor_positions)
        lengths, rounded = linalg.norms(x), None if errors is None else RoundedRegressors(x, errors)
        if at.tolist() == list(range(self.q)):  # The root's own corner is triangular already.
            return LinearForm(root[: self.q, at].T, y[: self.q], -x[: self.q], lengths, rounded)
        span, triangle = np.linalg.qr(root[:, at])
        return LinearForm(triangle.T, y @ span, -span.T @ x, lengths, rounded)

    @functools.cached_property
    def _layout(self) -> Layout:
        offset, slopes = np.zeros((self.store.width, 1)), np.zeros((self.k, self.store.width, 1))
        offset[self.response_position] = 1
        slopes[np.arange(self.k), self.regressor_positions] = -1
        return Layout(self.store, offset, slopes, (self.instrument_positions,))

    @functools.cached_property
    def is_endo(self) -> BoolArray:
        """For each regressor, whether it is endogenous: not among the instruments, or their sum."""
        root = self.store.root(self.row_weights)
        x, span = root[:, self.regressor_positions], np.linalg.qr(instrument_root.raw(self))[0]
        return read_only(linalg.norms(x - span @ (span.T @ x)) > 1e-9 * linalg.norms(x))


@describe.register(LinearModel)
def _linear_description(thing: LinearModel) -> str:
    return f"{type(thing).__name__}: {thing.formula}"


def _explained(model: LinearModel, theta: FloatArray) -> FloatArray:
    coefficients = np.zeros(model.store.width)
    np.add.at(coefficients, model.regressor_positions, theta)
    return model.store.columns @ coefficients


@fitted.register(LinearModel)
def _linear_fitted(model: LinearModel, theta: FloatArray | None = None) -> FloatArray:
    values, removed = _explained(model, require_theta(theta, model)), model.store.removed
    if removed is None or model._absorbed_effects is None:  # An auxiliary model may shed them.
        return values
    return values + effects_of(model).dummies.times(removed[:, model.response_position])


@effect_coefficients.register(LinearModel)
def _linear_effects(model: LinearModel, theta: FloatArray) -> FloatArray:
    assert model.store.removed is not None
    return model.store.removed @ model._layout.coefficients(theta)[:, 0]


@residuals.register(LinearModel)
def _linear_residuals(model: LinearModel, theta: FloatArray | None = None) -> FloatArray:
    right = fitted.raw if model._absorbed_effects is None else _explained
    values = np.asarray(right(model, require_theta(theta, model)), dtype=np.float64)
    return model.store.columns[:, model.response_position] - values


@d_residuals.register(LinearModel, relies_on=[residuals, fitted])
def _linear_d_residuals(model: LinearModel, theta: FloatArray) -> FloatArray:
    return -model.store.gather(model.regressor_positions)


@linear_form.register(LinearModel, relies_on=DEFINITION)
def _linear_form(model: LinearModel) -> LinearForm:
    return model._form


@linear_layout.register(LinearModel, relies_on=DEFINITION)
def _linear_layout(model: LinearModel) -> Layout:
    return model._layout


@mean_moment.register(LinearModel, relies_on=[eval_moment, residuals, fitted])
def _linear_mean(model: LinearModel, theta: FloatArray) -> FloatArray:
    return model._form.mean(theta)


@eval_d_moment.register(LinearModel, relies_on=[eval_moment, residuals, fitted, d_residuals])
def _linear_jacobian(
    model: LinearModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    if imp_prob is None and lambda_ is None:
        return model._form.jacobian
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    z = model.store.gather(model.instrument_positions)
    factor = -shares if lambda_ is None else -shares * (z @ lambda_)
    rows = np.empty((model.n, model.k), order="F")
    for out, j in zip(rows.T, model.regressor_positions, strict=True):
        np.multiply(model.store.columns[:, j], factor, out=out)
    return z.T @ rows if lambda_ is None else rows


@iid_factor.register(LinearModel, relies_on=DEFINITION)
def _linear_iid_factor(model: LinearModel, theta: FloatArray) -> CovarianceRoot | None:
    if not model.row_weights.keeps_iid:
        return None
    errors = model.store.root(model.row_weights) @ model._layout.coefficients(theta)
    return CovarianceRoot(linalg.norms(errors) * model._form.basis.T)


@moment_size.register(LinearModel, relies_on=DEFINITION)
def _linear_moment_size(model: LinearModel, theta: FloatArray) -> Any:
    if model.store.holds_rows:
        return moment_size.dispatch(RegressionModel)(model, theta)
    # It serves only as a unit, so its value under homoskedasticity will do, and takes no pass.
    root = model.store.root(model.row_weights)
    errors = linalg.norms(root @ model._layout.coefficients(theta))
    return errors * linalg.norms(root)[model.instrument_positions]


@default_start.register(LinearModel)
def _linear_start(model: LinearModel) -> FloatArray:
    # Also the start for a subclass whose moments are no longer linear.
    if model.theta0 is None:
        return model._form.rough_solution()
    return vector(model.theta0, model.par_names, "theta0")


@check_identified.register(LinearModel, relies_on=DEFINITION)
def _linear_identification(model: LinearModel) -> None:
    try:
        check_identified.dispatch(MomentModel)(model)
    except IdentificationError:
        check_absorbed(model)
        x = model.store.root(model.row_weights)[:, model.regressor_positions]
        errors = model.store.errors(model.row_weights, model.regressor_positions)
        if model.n < model.k:
            cause = f"There are {model.k} regressors but only {model.n} rows. Use fewer regressors"
        elif fault := dependence(x, model.par_names, errors=errors):
            cause = f"The regressors are collinear: {fault}. Drop it"
        else:
            raise
        raise IdentificationError(f"{cause}, or restrict the coefficients.") from None


@model_matrix.register(LinearModel)
def _linear_matrix(model: LinearModel, type: str = "regressors") -> Any:
    if spelling("type", type, ("regressors", "instruments")) == "instruments":
        return model_matrix.dispatch(RegressionModel)(model, type)
    return by_row(model, model.store.columns[:, model.regressor_positions], model.par_names)


@model_response.register(LinearModel)
def _linear_response(model: LinearModel) -> Any:
    values = model.store.columns[:, model.response_position].copy()
    return by_row(model, values).rename(model.response_name)


@model_dims.register(LinearModel)
def _linear_dims(model: LinearModel) -> dict[str, Any]:
    is_endo = pd.Series(model.is_endo.copy(), index=list(model.par_names))
    return {**model_dims.dispatch(MomentModel)(model), "is_endo": is_endo}


def linear_equation(model: Any, purpose: str) -> LinearModel:
    """The one linear equation that a model or a fit is, or an error saying `purpose` needs one."""
    model = model if isinstance(model, MomentModel) else getattr(model, "model", model)
    if isinstance(model, LinearModel) and linear_layout.raw(model) is not None:
        return model
    raise SpecificationError(
        f"{purpose} needs one linear equation, unsmoothed, and this is "
        f"{describe.raw(model)}. `equation` takes one out of a system, and `model.parent` is a "
        "smoothed model's original. For any model, k_test and conf_set with "
        "type='K' or 'S' are valid under weak identification."
    )
