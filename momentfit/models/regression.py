"""Models whose moments are instruments times one residual: what linear and nonlinear share."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.obs_weights import RowWeights
from momentfit.data.store import Store
from momentfit.data.tables import Table
from momentfit.errors import recording, warn
from momentfit.formulas.encoding import Encoder
from momentfit.generics.doors import by_row
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    mean_moment,
    model_matrix,
    residuals,
)
from momentfit.generics.private import (
    effect_coefficients,
    iid_factor,
    instrument_columns,
    instrument_root,
    moment_size,
)
from momentfit.models.base import BuiltModel, MomentModel, effects_of
from momentfit.models.identification import dependence
from momentfit.numerics import blocks, linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import listing, spelling
from momentfit.types import FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RegressionModel(BuiltModel):
    """g_i(θ) = z_i e_i(θ)."""

    formula: str
    store: Store = attrs.field(repr=False)
    instrument_positions: IntArray = attrs.field(repr=False)
    encoder: Encoder | None = attrs.field(default=None, repr=False)
    """If the model is or was linear: what makes its regressors from new data."""

    def in_store(self, store: Store, moved: IntArray) -> dict[str, Any]:
        """The fields that change when column j goes to position `moved[j]` of another store."""
        return {"store": store, "instrument_positions": moved[self.instrument_positions]}

    def on_rows(self, rows: IntArray) -> dict[str, Any]:
        """The fields, other than the store, that change when only some rows are kept."""
        return {}

    def effects_in(self, table: Table, theta: FloatArray) -> FloatArray | float:
        """What any absorbed effects add to the predictions for new data."""
        if self._absorbed_effects is None:
            return 0.0
        return effects_of(self).predicted(effect_coefficients.raw(self, theta), table)


def screen_instruments(
    store: Store, weights: RowWeights, at: IntArray, names: tuple[str, ...]
) -> dict[str, Any]:
    """Set aside, with a warning, each instrument that is a combination of earlier ones."""
    root, errors = store.root(weights)[:, at], store.errors(weights, at)
    kept = linalg.independent(root, errors=errors)
    if 0 < len(kept) < len(at):
        aside = listing(name for j, name in enumerate(names) if j not in kept)
        fault = dependence(root, names, errors=errors)
        warn(f"Redundant instruments were set aside: {aside} ({fault}).")
        at, names = at[kept], tuple(names[j] for j in kept)
    return {"instrument_positions": at, "mom_names": names}


def _errors(model: RegressionModel, theta: FloatArray) -> FloatArray:
    return np.asarray(residuals.raw(model, theta), dtype=np.float64)


def _instruments(model: RegressionModel) -> FloatArray:
    return model.store.gather(model.instrument_positions)


@eval_moment.register(RegressionModel)
def _regression_moments(model: RegressionModel, theta: FloatArray) -> FloatArray:
    return _instruments(model) * _errors(model, theta)[:, None]


@mean_moment.register(RegressionModel, relies_on=[eval_moment])
def _regression_mean(model: RegressionModel, theta: FloatArray) -> FloatArray:
    errors, shares = _errors(model, theta), model.row_weights.shares
    if shares is None:
        return errors @ _instruments(model) / model.n
    return (errors * shares) @ _instruments(model)


@moment_size.register(RegressionModel, relies_on=[eval_moment])
def _regression_moment_size(model: RegressionModel, theta: FloatArray) -> FloatArray:
    squares, total = _errors(model, theta) ** 2, np.zeros(model.q)
    for rows, block in blocks.split(_instruments(model)):
        total += squares[rows] @ (block * block)
    return np.sqrt(total / model.n)


@eval_d_moment.register(RegressionModel, relies_on=[eval_moment])
def _regression_jacobian(
    model: RegressionModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    z, slopes = _instruments(model), np.asarray(d_residuals.raw(model, theta), dtype=np.float64)
    if imp_prob is None and lambda_ is None and model.row_weights.shares is None:
        return z.T @ slopes / model.n
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    if lambda_ is not None:
        return slopes * (shares * (z @ lambda_))[:, None]
    return z.T @ (slopes * shares[:, None])


@instrument_columns.register(RegressionModel)
def _regression_instrument_columns(model: RegressionModel) -> tuple[FloatArray, IntArray]:
    return _instruments(model), np.zeros(model.q, dtype=np.intp)


@instrument_root.register(RegressionModel)
def _regression_instrument_root(model: RegressionModel) -> FloatArray:
    return model.store.root(model.row_weights)[:, model.instrument_positions]


@iid_factor.register(RegressionModel, relies_on=[eval_moment])
def _regression_iid_factor(model: RegressionModel, theta: FloatArray) -> CovarianceRoot | None:
    if not model.row_weights.keeps_iid:
        return None
    deviation = np.sqrt(model.row_weights.mean(_errors(model, theta) ** 2))
    return CovarianceRoot(deviation * instrument_root.raw(model))


@model_matrix.register(RegressionModel)
def _regression_matrix(model: RegressionModel, type: str = "regressors") -> pd.DataFrame:
    if spelling("type", type, ("regressors", "instruments")) == "regressors":
        return model_matrix.dispatch(MomentModel)(model)
    return by_row(model, _instruments(model).copy(), model.mom_names)


def screened(model: RegressionModel) -> RegressionModel:
    """The model without the instruments that are redundant on its rows."""
    with recording() as notes:
        at, names = model.instrument_positions, model.mom_names
        kept = screen_instruments(model.store, model.row_weights, at, names)
    return attrs.evolve(model, notes=(*model.notes, *notes), **kept) if notes else model
