"""`FormulaModel`: one moment for each formula."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.tables import Table
from momentfit.generics.doors import by_row
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    predict,
    residuals,
)
from momentfit.generics.private import describe
from momentfit.models.base import BuiltModel
from momentfit.models.defaults import require_theta
from momentfit.models.relation import Relation, Variables
from momentfit.options import listing, vector
from momentfit.types import FloatArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class FormulaModel(BuiltModel):
    """The moments lhs − rhs of a list of formulas. `moment_model` builds it.

    Examples
    --------
    >>> formulas = ["x ~ mu", "(x - mu)^2 ~ v"]
    >>> model = mf.moment_model(formulas, data={"x": [1, 2, 6]}, theta0={"mu": 0, "v": 1})
    >>> mf.gmm_fit(model).params.round(4).to_list()
    [3.0, 4.6667]
    """

    formulas: tuple[str, ...]
    relations: tuple[Relation, ...] = attrs.field(repr=False)
    variables: Variables = attrs.field(repr=False)


@describe.register(FormulaModel)
def _formula_description(thing: FormulaModel) -> str:
    return f"{type(thing).__name__}: {listing(thing.formulas, 6)}"


def _columns(model: FormulaModel, theta: FloatArray, side: str) -> FloatArray:
    values = [r.value(getattr(r, side), theta, model.variables, model.n) for r in model.relations]
    return np.array(values).T


@eval_moment.register(FormulaModel)
def _formula_moments(model: FormulaModel, theta: FloatArray) -> FloatArray:
    return _columns(model, theta, "residual")


@eval_d_moment.register(FormulaModel, relies_on=[eval_moment])
def _formula_jacobian(
    model: FormulaModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    slopes = (relation.slopes(theta, model.variables) for relation in model.relations)
    if lambda_ is None:
        total = shares.sum()
        means = [[shares @ s if np.ndim(s) else total * s for s in row] for row in slopes]
        return np.array(means).reshape(model.q, model.k)
    rows = np.zeros((model.n, model.k), order="F")
    for weight, row in zip(lambda_, slopes, strict=True):
        for column, slope in zip(rows.T, row, strict=True):
            column += weight * slope
    return rows * shares[:, None]


@residuals.register(FormulaModel)
def _formula_residuals(model: FormulaModel, theta: FloatArray | None = None) -> Any:
    return by_row(model, _columns(model, require_theta(theta, model), "residual"), model.mom_names)


@fitted.register(FormulaModel)
def _formula_fitted(model: FormulaModel, theta: FloatArray | None = None) -> Any:
    return by_row(model, _columns(model, require_theta(theta, model), "rhs"), model.mom_names)


@d_residuals.register(FormulaModel)
def _formula_d_residuals(model: FormulaModel, theta: FloatArray) -> pd.DataFrame:
    parts = [r.slope_rows(theta, model.variables, model.n) for r in model.relations]
    frames = [by_row(model, part, model.par_names) for part in parts]
    return pd.concat(frames, axis=1, keys=list(model.mom_names))


@predict.register(FormulaModel)
def _formula_prediction(model: FormulaModel, data: object = None, theta: Any = None) -> Any:
    point = vector(theta, model.par_names)
    if data is None:
        return fitted(model, point)
    table = Table.of(data, copy=False)
    values = np.array([relation.predict(point, table) for relation in model.relations]).T
    return pd.DataFrame(values, index=table.index.copy(), columns=list(model.mom_names))
