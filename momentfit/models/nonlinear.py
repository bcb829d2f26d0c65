"""`NonlinearModel`: one equation between expressions, with instruments."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.tables import Table
from momentfit.errors import SpecificationError
from momentfit.generics.doors import by_row
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    mean_moment,
    model_response,
    predict,
    residuals,
)
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import require_theta
from momentfit.models.linear import LinearModel
from momentfit.models.regression import RegressionModel
from momentfit.models.relation import Relation, Variables
from momentfit.numerics import blocks
from momentfit.options import INTERCEPT, vector
from momentfit.types import FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class NonlinearModel(RegressionModel):
    """The moments z_i (lhs − rhs). `moment_model` builds it from a formula and a named `theta0`.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> mf.moment_model("exp(LW) ~ exp(a + b*S)", "~ MED", data=wage, theta0={"a": 5, "b": 0})
    <NonlinearModel: exp(LW) ~ exp(a + b*S); n=758, k=2, q=2; IID>
    """

    relation: Relation = attrs.field(repr=False)
    variables: Variables = attrs.field(repr=False)

    @functools.cached_property
    def _latest(self) -> dict[tuple[object, bytes], FloatArray]:
        return {}

    def _recall(self, reduce: Callable[..., FloatArray], theta: FloatArray) -> FloatArray:
        """A mean or a Jacobian. The last few are kept: each step starts where another ended."""
        key = reduce, theta.tobytes()
        if (found := self._latest.get(key)) is None:
            found = self._latest[key] = reduce(self, theta, self.row_weights.shares)
            for old in list(self._latest)[:-8]:
                self._latest.pop(old, None)
        return found.copy()

    def on_rows(self, rows: IntArray) -> dict[str, Any]:
        return {"variables": {name: values[rows] for name, values in self.variables.items()}}


@describe.register(NonlinearModel)
def _nonlinear_description(thing: NonlinearModel) -> str:
    return f"{type(thing).__name__}: {thing.formula}"


@fitted.register(NonlinearModel)
def _nonlinear_fitted(model: NonlinearModel, theta: FloatArray | None = None) -> FloatArray:
    return model.relation.value(
        model.relation.rhs, require_theta(theta, model), model.variables, model.n
    )


@residuals.register(NonlinearModel)
def _nonlinear_residuals(model: NonlinearModel, theta: FloatArray | None = None) -> FloatArray:
    point, relation = require_theta(theta, model), model.relation
    values = np.asarray(fitted.raw(model, point), dtype=np.float64)
    difference: FloatArray = relation.lhs.evaluate(relation.bind(point, model.variables)) - values
    return difference


@d_residuals.register(NonlinearModel, relies_on=[residuals, fitted])
def _nonlinear_d_residuals(model: NonlinearModel, theta: FloatArray) -> FloatArray:
    return model.relation.slope_rows(theta, model.variables, model.n)


def _blocks(model: NonlinearModel, theta: FloatArray) -> Iterator[tuple[slice, dict[str, Any]]]:
    """The values of the names, on few enough rows at a time that temporaries stay in the cache."""
    for rows in blocks.row_slices(model.n, 2):
        yield rows, model.relation.bind(theta, {n: v[rows] for n, v in model.variables.items()})


@mean_moment.register(NonlinearModel, relies_on=[eval_moment, residuals, fitted])
def _nonlinear_mean(model: NonlinearModel, theta: FloatArray) -> FloatArray:
    return model._recall(_mean, theta)


def _mean(model: NonlinearModel, theta: FloatArray, shares: FloatArray | None) -> FloatArray:
    z = model.store.gather(model.instrument_positions)
    total = np.zeros(model.q)
    for rows, values in _blocks(model, theta):
        errors = model.relation.residual.evaluate(values)
        if not np.ndim(errors):
            errors = np.full(rows.stop - rows.start, errors)
        total += (errors if shares is None else errors * shares[rows]) @ z[rows]
    return total / (model.n if shares is None else 1)


@eval_d_moment.register(NonlinearModel, relies_on=[eval_moment, residuals, fitted, d_residuals])
def _nonlinear_jacobian(
    model: NonlinearModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    if lambda_ is not None:
        return eval_d_moment.dispatch(RegressionModel)(model, theta, imp_prob, lambda_)
    return (
        model._recall(_jacobian, theta) if imp_prob is None else _jacobian(model, theta, imp_prob)
    )


def _jacobian(model: NonlinearModel, theta: FloatArray, shares: FloatArray | None) -> FloatArray:
    z, total = model.store.gather(model.instrument_positions), np.zeros((model.k, model.q))
    for rows, values in _blocks(model, theta):
        slopes = np.empty((model.k, rows.stop - rows.start))
        for out, slope in zip(slopes, model.relation.gradient(values), strict=True):
            out[:] = slope
        total += (slopes if shares is None else slopes * shares[rows]) @ z[rows]
    return total.T / (model.n if shares is None else 1)


@model_response.register(NonlinearModel)
def _nonlinear_response(model: NonlinearModel) -> Any:
    lhs = model.relation.lhs
    if model.relation.variables(lhs) != lhs.names:
        raise SpecificationError(f"The left side, {lhs.text}, depends on the parameters.")
    values = model.relation.value(lhs, np.zeros(model.k), model.variables, model.n)
    return by_row(model, values).rename(lhs.text)


@predict.register((LinearModel, NonlinearModel), relies_on=[fitted])
def _equation_prediction(model: RegressionModel, data: object = None, theta: Any = None) -> Any:
    point = vector(theta, model.par_names)
    if data is None:
        return fitted(model, point)
    table = Table.of(data, copy=False)
    if model.encoder is not None:
        x, names = model.encoder.transform(table), model.encoder.names
        if len(names) > model.k:  # The constant went with the absorbed effects.
            x = np.delete(x, names.index(INTERCEPT), axis=1)
        return pd.Series(x @ point + model.effects_in(table, point), index=table.index.copy())
    if isinstance(model, NonlinearModel):
        return pd.Series(model.relation.predict(point, table), index=table.index.copy())
    return predict.dispatch(MomentModel)(model)
