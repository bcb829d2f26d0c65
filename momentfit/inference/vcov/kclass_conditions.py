"""A k-class fit's estimating equations, with those of its first stages and of κ."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.estimators.kclass import KClassFit, RotatedEquation
from momentfit.generics.doors import series
from momentfit.generics.inference import fit_eta, mom_fct
from momentfit.inference.vcov.misspecification import check_root, read_eta
from momentfit.numerics import linalg
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False)
class _Columns:
    """The instruments, [X y], and the first stages of those columns that are not instruments."""

    fit: KClassFit
    equation: RotatedEquation
    z: FloatArray
    both: FloatArray
    outside: IntArray
    first_stages: FloatArray

    @classmethod
    def of(cls, fit: KClassFit) -> "_Columns":
        equation = RotatedEquation.of(fit.model, "rob_to_miss")
        store, at = equation.parent.store, equation.parent.instrument_positions
        coefficients = np.column_stack([equation.regressors, equation.response])
        root, rotated = store.root(fit.model.row_weights), np.column_stack([equation.x, equation.y])
        outside = np.flatnonzero(linalg.norms(rotated[len(at) :]) > 1e-9 * linalg.norms(rotated))
        stages = linalg.pseudo_inverse(root[:, at]) @ root @ coefficients[:, outside]
        return cls(fit, equation, store.gather(at), store.columns @ coefficients, outside, stages)

    def unexplained(self, first_stages: FloatArray) -> FloatArray:
        """M[X y]."""
        found = np.zeros_like(self.both)
        found[:, self.outside] = self.both[:, self.outside] - self.z @ first_stages
        return found

    def liml(self) -> tuple[FloatArray, float]:
        """LIML's θ and κ."""
        kappa = self.equation.kappa("LIML", 0)
        return self.equation.solve(kappa), kappa

    def weighted(self, rows: FloatArray) -> FloatArray:
        scale = self.fit.model.row_weights.scale
        return rows if scale is None else rows * scale[:, None]


def _scores(both: FloatArray, rest: FloatArray, theta: FloatArray, kappa: float) -> FloatArray:
    """The rows [x e − κ(Mx)(Me), e² − κ(Me)²]."""
    errors, left = (columns @ np.r_[-theta, 1] for columns in (both, rest))
    slopes = both[:, :-1] * errors[:, None] - rest[:, :-1] * (kappa * left)[:, None]
    return np.column_stack([slopes, errors**2 - kappa * left**2])


def _estimates_kappa(fit: KClassFit) -> bool:
    return fit.type in ("LIML", "Fuller")


@fit_eta.register(KClassFit)
def _kclass_eta(fit: KClassFit) -> "pd.Series[float]":
    columns, model = _Columns.of(fit), fit.model
    fitted = np.array([*model.par_names, "response"])[columns.outside]
    names = [*model.par_names, *(f"first.{x}.{z}" for x in fitted for z in model.mom_names)]
    values = [fit.estimate, columns.first_stages.T.ravel()]
    if fit.type == "Fuller":
        names += [f"liml.{name}" for name in model.par_names]
        values.append(columns.liml()[0])
    if _estimates_kappa(fit):
        names.append("kappa.")
        values.append(np.array([fit.kappa]))
    return series(np.concatenate(values), tuple(names))


@mom_fct.register(object, KClassFit)
def _kclass_conditions(eta: Any, fit: KClassFit) -> FloatArray:
    columns, (k, q) = fit.memo.get(_Columns, lambda: _Columns.of(fit)), (fit.model.k, fit.model.q)
    size = k + columns.first_stages.size
    more = k * (fit.type == "Fuller") + _estimates_kappa(fit)
    theta, stages, last = np.split(read_eta(eta, size + more, "θ, first stages and κ"), [k, size])
    both, rest = columns.both, columns.unexplained(stages.reshape(-1, q).T)
    kappa = float(last[-1]) if more else fit.kappa
    own = _scores(both, rest, theta, kappa)
    blocks = [own[:, :k], *(columns.z * rest[:, [j]] for j in columns.outside)]
    if fit.type == "Fuller":
        blocks.append(_scores(both, rest, last[:k], kappa + columns.liml()[1] - fit.kappa))
    elif more:
        blocks.append(own[:, k:])
    return columns.weighted(np.hstack(blocks))


def kclass_influence(fit: KClassFit) -> FloatArray:
    """The φ_i in closed form. An error in the first stages has no effect of the first order."""
    columns, (k, q) = _Columns.of(fit), (fit.model.k, fit.model.q)
    equation, rest = columns.equation, columns.unexplained(columns.first_stages)
    rows = _scores(columns.both, rest, fit.estimate, fit.kappa)[:, :k]
    check_root(fit, columns.weighted(rows))
    if _estimates_kappa(fit) and q > k:
        theta, kappa = columns.liml()
        x, y = equation.x[q:], equation.y[q:]
        slope = (y - x @ fit.estimate) @ x / (np.sum((y - x @ theta) ** 2) or 1.0)
        rows = rows - np.outer(_scores(columns.both, rest, theta, kappa)[:, k], slope)
    basis, diagonal = equation.diagonalised(fit.kappa)
    return columns.weighted(rows @ (basis / diagonal) @ basis.T)
