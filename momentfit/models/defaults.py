"""What every model gets from `eval_moment` alone."""

import functools
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from momentfit.errors import SpecificationError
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
    predict,
    residuals,
    set_coef,
)
from momentfit.generics.private import (
    default_start,
    describe,
    iid_factor,
    information,
    instrument_columns,
    instrument_root,
    linear_layout,
    moment_size,
    search_start,
    weighting_columns,
)
from momentfit.metering import counted
from momentfit.models.base import MomentModel, noise_of, require_model
from momentfit.numerics import blocks, derivatives
from momentfit.options import protected, vector
from momentfit.types import FloatArray

DEFINITION = (eval_moment, residuals, fitted, mean_moment, eval_d_moment, d_residuals)
"""The generics that define a model's moments. A fast path yields to a method of any of them."""


@counted
def moments(model: MomentModel, theta: FloatArray) -> FloatArray:
    """`eval_moment`, with the shape that a user's method returned checked."""
    # A function model's method has a twin that spares the copy, since the rows are only read.
    method = eval_moment.dispatch(type(model))
    rows = np.asarray(getattr(method, "uncopied", method)(model, theta.copy()), dtype=np.float64)
    if rows.ndim == 1 and model.q == 1:
        rows = rows[:, None]
    if rows.shape != (model.n, model.q):
        raise SpecificationError(
            f"eval_moment gave shape {rows.shape} for {describe.raw(model)}, which has "
            f"n = {model.n} rows and q = {model.q} moments. Return one row per observation."
        )
    return rows


@counted
def mean_of(model: MomentModel, theta: FloatArray) -> FloatArray:
    """`mean_moment` as an array."""
    return np.asarray(mean_moment.raw(model, theta), dtype=np.float64)


@counted
def jacobian_of(
    model: MomentModel, theta: FloatArray, imp_prob: FloatArray | None = None
) -> FloatArray:
    """`eval_d_moment` as a (q, k) array."""
    extra = () if imp_prob is None else (imp_prob,)
    found = np.asarray(eval_d_moment.raw(model, theta, *extra), dtype=np.float64)
    if found.shape != (model.q, model.k):
        raise SpecificationError(
            f"eval_d_moment gave shape {found.shape} for {describe.raw(model)}; it must be "
            f"({model.q}, {model.k}), a row for each moment and a column for each parameter."
        )
    return found


@counted
def jacobian_rows(
    model: MomentModel, theta: FloatArray, lambda_: FloatArray, imp_prob: FloatArray | None = None
) -> FloatArray:
    """The (n, k) rows p_i λ′G_i, with p_i = 1 by default."""
    shares = np.ones(model.n) if imp_prob is None else imp_prob
    return np.asarray(eval_d_moment.raw(model, theta, shares, lambda_), dtype=np.float64)


def whitened_jacobian(model: MomentModel, theta: FloatArray, root: FloatArray) -> FloatArray:
    """`root @ G`, multiplied in the order that keeps a linear model's digits."""
    form = linear_form.raw(model)
    if form is None:
        return root @ jacobian_of(model, theta)
    product: FloatArray = (root @ form.basis) @ form.slope
    return product


def require_theta(theta: FloatArray | None, model: MomentModel) -> FloatArray:
    """Refuse a call on a model that leaves `theta` out."""
    return vector(theta, model.par_names) if theta is None else theta  # type: ignore[arg-type]


@mean_moment.register(MomentModel)
def _general_mean(model: MomentModel, theta: FloatArray) -> FloatArray:
    return model.row_weights.mean(moments(model, theta))


@moment_size.register(MomentModel)
def _general_moment_size(model: MomentModel, theta: FloatArray) -> FloatArray:
    return root_mean_squares(moments(model, theta))


def root_mean_squares(rows: FloatArray) -> FloatArray:
    """The root mean square of each column, without a temporary of the same size."""
    squares = (
        np.einsum("ij,ij->j", rows, rows) if rows.shape[1] > 16 else (rows.T @ rows).diagonal()
    )
    return np.sqrt(squares / len(rows))


@eval_d_moment.register(MomentModel)
def numerical_jacobian(
    model: MomentModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
    size: FloatArray | None = None,
) -> FloatArray:
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    differences = functools.partial(derivatives.jacobian, noise=noise_of(model))
    with np.errstate(all="ignore"):
        size = moment_size.raw(model, theta) if size is None else size
        if lambda_ is not None:
            along, extent = lambda_, float(size @ np.abs(lambda_))
            rows = differences(lambda at: moments(model, at) @ along, theta, extent)
            return rows * shares[:, None]
        if imp_prob is None:
            return differences(lambda at: mean_of(model, at), theta, size)
        size = size * np.abs(shares).sum()
        return differences(lambda at: shares @ moments(model, at), theta, size)


@default_start.register(MomentModel)
def _general_start(model: MomentModel) -> FloatArray | None:
    if model.theta0 is not None:
        return vector(model.theta0, model.par_names, "theta0")
    form = linear_form.raw(model)
    return None if form is None else form.rough_solution()


@weighting_columns.register(MomentModel)
def _general_weighting_columns(model: MomentModel) -> Any:
    return instrument_columns.raw(model)


@search_start.register(MomentModel)
def _general_search_start(model: MomentModel) -> Any:
    return default_start.raw(model)


@instrument_root.register(MomentModel)
def _general_instrument_root(model: MomentModel) -> FloatArray | None:
    found = weighting_columns.raw(model)
    if found is None:
        return None
    columns, equations = found
    root = np.zeros((model.q, model.q))
    for j in np.unique(equations):
        at = np.flatnonzero(equations == j)
        root[np.ix_(at, at)] = blocks.gram_root(columns[:, at], model.row_weights.all_shares())
    return root


@linear_form.register(MomentModel)
@linear_layout.register(MomentModel)
@instrument_columns.register(MomentModel)
@iid_factor.register(MomentModel)
@information.register(MomentModel)
def _unknown(model: MomentModel, *args: Any) -> None:
    return None


@residuals.register(MomentModel)
@fitted.register(MomentModel)
@predict.register(MomentModel)
@model_matrix.register(MomentModel)
@model_response.register(MomentModel)
def _no_equation(model: MomentModel, *args: Any, **options: Any) -> NoReturn:
    raise SpecificationError(
        f"{describe.raw(model)} has no such thing: residuals, fitted values, predictions, a "
        "response and model matrices need a model written as an equation, or a method of yours. "
        "eval_moment gives the moments."
    )


@d_residuals.register(MomentModel)
def _general_d_residuals(model: MomentModel, theta: FloatArray) -> FloatArray:
    def errors(at: FloatArray) -> FloatArray:
        return np.asarray(residuals.raw(model, at), dtype=np.float64).ravel()

    centre = errors(theta)
    size = float(np.sqrt(np.mean(centre**2)))
    return derivatives.jacobian(errors, theta, size, centre)


@model_dims.register(MomentModel)
def _general_dims(model: MomentModel) -> dict[str, Any]:
    names = ("n", "k", "q", "par_names", "mom_names", "theta0")
    return {name: protected(getattr(model, name)) for name in names}


@set_coef.register(MomentModel)
def _general_coef(model: MomentModel, theta: FloatArray) -> FloatArray:
    return require_theta(theta, model)


def model_column(model: MomentModel, name: str) -> "pd.Series[Any]":
    """Return a column of the data on the model's rows, whatever was dropped or chosen since.

    It also takes what `Cluster` holds in `references`, which may be values in place of a name.

    Examples
    --------
    >>> model = mf.moment_model("y ~ 1", data={"y": [1, None, 3], "firm": ["a", "b", "c"]})
    >>> mf.model_column(model, "firm").to_dict()
    {0: 'a', 2: 'c'}
    """
    return require_model(model).sample_rows.lookup(name, "The column")


def model_weights(model: MomentModel) -> "pd.Series[float]":
    """Return the observation weights on the model's rows: counts, or of mean one, or ones.

    Examples
    --------
    >>> weights = mf.SamplingWeights([3, 1])
    >>> model = mf.moment_model("y ~ 1", data={"y": [0, 4]}, obs_weights=weights)
    >>> mf.model_weights(model).to_list()
    [1.5, 0.5]
    """
    index, values = require_model(model).sample_rows.index, model.row_weights.values
    return pd.Series(1.0 if values is None else values.copy(), index=index)
