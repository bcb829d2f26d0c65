"""Generics that evaluate a model at given parameter values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from momentfit.dispatch import also_named, defining, door, generic
from momentfit.errors import SpecificationError
from momentfit.generics.doors import at_theta, by_row, frame, series
from momentfit.options import floats, vector
from momentfit.types import FloatArray, Theta

if TYPE_CHECKING:
    from momentfit.covariance.specs import MomentCovariance
    from momentfit.covariance.weights import MomentWeights
    from momentfit.estimators.fit import Fit
    from momentfit.models.base import MomentModel
    from momentfit.models.linear_form import LinearForm


@door(at_theta(lambda model, rows: rows if rows.flags.writeable else rows.copy()))
@defining
@generic
def eval_moment(model: MomentModel, theta: Theta) -> FloatArray:
    """Evaluate the moments at `theta`, one row per observation.

    A model asserts E[g_i(θ₀)] = 0 (Hansen 1982). This is the one method that a new model
    needs; every other generic has a default built on it. A method receives `theta` as a float
    array, and leaves observation weights out.

    Returns
    -------
    ndarray of shape (n, q)
        Columns in the order of `model.mom_names`.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [1, 3]}, theta0={"mu": 0})
    >>> mf.eval_moment(model, {"mu": 2}).ravel()
    array([-1.,  1.])
    """


@door(at_theta(lambda model, values: series(values, model.mom_names)))
@defining
@generic
def mean_moment(model: MomentModel, theta: Theta) -> pd.Series[float]:
    """Evaluate ḡ(θ), the mean of the moments under the model's observation weights.

    The default averages `eval_moment`. A method helps where the mean is cheaper than the rows.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [1, 3]}, theta0={"mu": 0})
    >>> mf.mean_moment(model, [0.5]).to_list()
    [1.5]
    """


def _jacobian_door(
    method: Callable[..., Any], model: Any, theta: Theta, imp_prob: Any = None, lambda_: Any = None
) -> Any:
    point = vector(theta, model.par_names)
    if imp_prob is not None:
        imp_prob = floats("imp_prob", imp_prob)
        if imp_prob.shape != (model.n,):
            raise SpecificationError(
                f"imp_prob needs one value for each of {model.n} rows, not shape {imp_prob.shape}."
            )
    if lambda_ is not None:
        rows = method(model, point, imp_prob, vector(lambda_, model.mom_names, "lambda_", "moment"))
        return by_row(model, rows, model.par_names)
    mean = method(model, point) if imp_prob is None else method(model, point, imp_prob)
    return frame(mean, model.mom_names, model.par_names)


@door(_jacobian_door)
@generic
def eval_d_moment(
    model: MomentModel,
    theta: Theta,
    imp_prob: ArrayLike | None = None,
    lambda_: Theta | None = None,
) -> pd.DataFrame:
    """Differentiate the moments: Σ p_i G_i, where G_i = ∂g_i/∂θ′.

    The default takes central differences of `eval_moment`; formulas are differentiated exactly.

    Parameters
    ----------
    imp_prob
        The p_i, which may be any numbers. By default 1/n, or the observation weights' shares.
    lambda_
        If given, return the rows p_i λ′G_i instead of the sum.

    Returns
    -------
    DataFrame of shape (q, k), or (n, k) with `lambda_`

    Examples
    --------
    >>> model = mf.moment_model(["x ~ s^2"], data={"x": [1, 3]}, theta0={"s": 1})
    >>> mf.eval_d_moment(model, [3])
                s
    moment_0 -6.0
    """


@defining
@generic
def linear_form(model: MomentModel) -> LinearForm | None:
    """Return ḡ(θ) = a + Gθ if every row of the moments is linear in θ, and otherwise None.

    A model that has a linear form is fitted in closed form, and needs no `theta0`.
    The default is None.

    Examples
    --------
    >>> model = mf.moment_model("y ~ 1", data={"y": [1, 3]})
    >>> mf.linear_form(model).jacobian
    array([[-1.]])
    """


@door(at_theta(lambda model, values: frame(values, model.mom_names), owner=1))
@generic
def moment_vcov(spec: MomentCovariance, model: MomentModel, theta: Theta) -> pd.DataFrame:
    """Estimate S(θ), the covariance of √n ḡ(θ), in the way that `spec` says.

    This is the one method that a new `MomentCovariance` needs. It returns a symmetric
    (q, q) matrix. The weights, standard errors and tests all take S from here.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [1, 3]}, theta0={"mu": 0})
    >>> mf.moment_vcov(mf.MDS(), model, [2])
              moment_0
    moment_0       1.0
    """


@door(at_theta(owner=1))
@generic
def freeze_vcov(spec: MomentCovariance, model: MomentModel, theta: Theta) -> MomentCovariance:
    """Fix at θ whatever `spec` chooses from the data, such as a bandwidth.

    Iterated GMM and the CUE call this once, at the first step. The default changes nothing.

    Examples
    --------
    >>> model = mf.moment_model("inflation ~ 1", data=mf.datasets.load("us_macro"))
    >>> round(mf.freeze_vcov(mf.HAC(prewhite=0), model, [4]).bw, 2)
    10.09
    """


@door(at_theta())
@generic
def eval_weights(
    model: MomentModel, theta: Theta | None = None, w: str | ArrayLike | MomentWeights = "optimal"
) -> MomentWeights:
    """Build a weighting matrix W.

    Parameters
    ----------
    w
        `"optimal"` for S(θ)⁻¹, `"ident"`, `"tsls"` for (Z′Z/n)⁻¹, `"diagonal"` for 1/diag S(θ),
        or a positive definite matrix. A frame is matched to the moments by name.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [0, 4]}, theta0={"mu": 0})
    >>> mf.quadra(mf.eval_weights(model, [2]))
              moment_0
    moment_0      0.25
    """


@generic
def quadra(
    w: MomentWeights, x: Theta | None = None, y: Theta | None = None
) -> float | FloatArray | pd.DataFrame:
    """Return x′Wy; x′Wx without `y`; W itself without either.

    This is the one method that a new `MomentWeights` needs. Estimators call it without `x`.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.quadra(mf.eval_weights(model, w="ident"), [3, 4])
    25.0
    """


@also_named(("fit",))
@door(at_theta(by_row))
@defining
@generic
def residuals(
    model: MomentModel | Fit, theta: Theta | None = None
) -> pd.Series[float] | pd.DataFrame:
    """Return left side minus right side, for a model at `theta` or for a fit.

    A system or a list of formulas has a column for each. A function model has no residuals.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.residuals(model, [1, 1]).to_list()
    [0.0, 1.0, -1.0]
    """


@also_named(("fit",))
@door(at_theta(by_row))
@defining
@generic
def fitted(model: MomentModel | Fit, theta: Theta | None = None) -> pd.Series[float] | pd.DataFrame:
    """Return the right side, for a model at `theta` or for a fit.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.fitted(model, [1, 1]).to_list()
    [1.0, 2.0, 3.0]
    """


@door(at_theta(lambda model, values: by_row(model, values, model.par_names)))
@defining
@generic
def d_residuals(model: MomentModel, theta: Theta) -> pd.DataFrame:
    """Return ∂e/∂θ′, a row per observation; with several equations, a block of columns for each.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.d_residuals(model, [1, 1]).iloc[2].to_list()
    [-1.0, -2.0]
    """


@also_named(("model",))
@defining
@generic
def predict(
    fit: Fit | MomentModel, data: object = None, theta: Theta | None = None
) -> pd.Series[float] | pd.DataFrame:
    """Evaluate the right side on new data, which needs neither response nor instruments.

    Categories and transforms such as `scale` keep what they learnt in the fit. A row with a
    missing value gives NaN. A model needs `theta`; without `data` this is `fitted`.

    Examples
    --------
    >>> fit = mf.gmm_fit(mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]}))
    >>> mf.predict(fit, {"x": [4]}).round(6).to_list()
    [3.5]
    """


@also_named(("model",))
@door(at_theta())
@generic
def fixed_effects(fit: Fit | MomentModel, theta: Theta | None = None) -> dict[str, Any]:
    """Recover the absorbed effects, for a fit or for a model at `theta`.

    Each later effect is zero at its lowest level, in each group of levels that the rows connect
    with the first effect. With three effects or more, only their sums may be determined.

    Returns
    -------
    dict
        For each effect a Series by sorted level; for a system, a frame with a column per equation.

    Examples
    --------
    >>> data = {"y": [1, 3, 7, 9], "x": [0, 1, 1, 2], "firm": ["a", "a", "b", "b"]}
    >>> model = mf.moment_model("y ~ x", data=data, absorb="firm")
    >>> mf.fixed_effects(model, [2])["firm"].to_dict()
    {'a': 1.0, 'b': 5.0}
    """


@defining
@generic
def model_matrix(model: MomentModel, type: str = "regressors") -> pd.DataFrame:
    """Return the `"regressors"` or the `"instruments"`; in a system, equation by equation.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.model_matrix(model, "instruments").columns.to_list()
    ['Intercept', 'x']
    """


@defining
@generic
def model_response(model: MomentModel) -> pd.Series[float] | pd.DataFrame:
    """Return the left side, if it holds no parameter.

    Examples
    --------
    >>> mf.model_response(mf.moment_model("y ~ 1", data={"y": [1, 3]})).to_list()
    [1.0, 3.0]
    """


@generic
def model_dims(model: MomentModel) -> dict[str, Any]:
    """Return `n`, `k`, `q`, `par_names`, `mom_names` and `theta0`; if linear, `is_endo` too.

    Examples
    --------
    >>> mf.model_dims(mf.moment_model("y ~ 1", data={"y": [1, 3]}))["n"]
    2
    """


@door(at_theta(lambda model, values: series(values, model.par_names)))
@generic
def set_coef(model: MomentModel, theta: Theta) -> pd.Series[float]:
    """Check parameter values against the model, and return them named and in its order.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.set_coef(model, {"x": 2, "Intercept": 1}).to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """
