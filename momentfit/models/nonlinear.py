"""`NonlinearModel`: one equation between expressions, with instruments."""

import functools
from collections.abc import Callable, Iterable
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

_TAPE_CELLS = 2**21  # The formula's results at the latest θ are kept if they fit in 16 MB.

_Block = tuple[slice, dict[str, Any], list[Any]]
"""Some rows, the names' values on them, and the residual's tape."""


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

    @functools.cached_property
    def _taped(self) -> dict[bytes, list[_Block]]:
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
    kept = model._taped.get(point.tobytes())
    if kept and fitted.dispatch(type(model)) is _nonlinear_fitted:
        return np.concatenate([_errors_of(rows, tape) for rows, _, tape in kept])
    values = np.asarray(fitted.raw(model, point), dtype=np.float64)
    difference: FloatArray = relation.lhs.evaluate(relation.bind(point, model.variables)) - values
    return difference


@d_residuals.register(NonlinearModel, relies_on=[residuals, fitted])
def _nonlinear_d_residuals(model: NonlinearModel, theta: FloatArray) -> FloatArray:
    return model.relation.slope_rows(theta, model.variables, model.n)


def _blocks(model: NonlinearModel, theta: FloatArray) -> Iterable[_Block]:
    """The formula at θ, on few enough rows at a time that temporaries stay in the cache.

    A search asks for the mean, the Jacobian and S at one point in turn, and one run serves all.
    """
    if (kept := model._taped.get(theta.tobytes())) is not None:
        return kept
    gradient = model.relation.gradient

    def block(rows: slice) -> _Block:
        values = model.relation.bind(theta, {n: v[rows] for n, v in model.variables.items()})
        return rows, values, gradient.tape(values)

    found = map(block, blocks.row_slices(model.n, 2))
    if model.n * gradient.width > _TAPE_CELLS:
        return found
    model._taped.clear()
    kept = model._taped[theta.tobytes()] = list(found)
    return kept


def _errors_of(rows: slice, tape: list[Any]) -> FloatArray:
    return tape[-1] if np.ndim(tape[-1]) else np.full(rows.stop - rows.start, tape[-1])


@mean_moment.register(NonlinearModel, relies_on=[eval_moment, residuals, fitted])
def _nonlinear_mean(model: NonlinearModel, theta: FloatArray) -> FloatArray:
    return model._recall(_mean, theta)


def _mean(model: NonlinearModel, theta: FloatArray, shares: FloatArray | None) -> FloatArray:
    z = model.store.gather(model.instrument_positions)
    total = np.zeros(model.q)
    for rows, _, tape in _blocks(model, theta):
        errors = _errors_of(rows, tape)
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
    for rows, values, tape in _blocks(model, theta):
        slopes = np.empty((model.k, rows.stop - rows.start))
        for out, slope in zip(slopes, model.relation.gradient(values, tape), strict=True):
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
