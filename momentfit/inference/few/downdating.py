"""Least squares and 2SLS without each unit in turn, and without refitting.

For residuals V of the first stages, leaving unit j out takes V_j′(I − H_jj)⁺V_j from V′V, H being
the instruments' projection. So X′(I − κM)X changes by a matrix of low rank, and Woodbury's
identity gives the estimate.
"""

from typing import Any

import numpy as np

from momentfit.covariance.absorbed import is_nested
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.kclass import KClassFit, RotatedEquation
from momentfit.estimators.solving import ANY_WEIGHTS, limits_of
from momentfit.generics.estimators import finish_fit, gmm_fit, solve_gmm, three_sls, tsls
from momentfit.generics.private import linear_layout
from momentfit.generics.remodel import subset, update
from momentfit.generics.weak import kclass_fit, lse
from momentfit.inference.few.units import Units
from momentfit.models.linear import LinearModel
from momentfit.numerics import blocks, linalg
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

_ESTIMATORS = (gmm_fit, tsls, three_sls, kclass_fit, lse)
_VANISHES = 1e-11  # A unit that leaves this share of an instrument takes it away.
_DOUBTFUL = 1e-7  # Up to this share, or with a worse condition, a refit is more accurate.


def _kappa(fit: Fit) -> float | None:
    """κ, if the fit is the package's own k-class estimator with one that needs no data."""
    model, call = fit.model, fit.call
    linear = isinstance(unrestricted(model)[0], LinearModel) and linear_layout.raw(model)
    if not (linear and model.k and call and call.estimator in _ESTIMATORS) or fit.reduction:
        return None
    if not is_nested(model):  # Without a unit, the others' columns would be projected otherwise.
        return None
    own = [generic.own(model) for generic in (*_ESTIMATORS, subset)]
    own += [solve_gmm.own(model, ANY_WEIGHTS), finish_fit.own(model, fit), update.own(fit)]
    if any(own) or any(limit is not None for limit in limits_of(fit).values()):
        return None
    if isinstance(fit, KClassFit):
        exact = fit.type == "LIML" and model.q == model.k
        return fit.kappa if fit.type == "given" or exact else None
    return 1.0 if isinstance(fit, GmmFit) and (fit.type == "tsls" or model.q == model.k) else None


def _moves(rows: FloatArray, q: int, kappa: float, diagonal: FloatArray) -> FloatArray:
    """The move for each stack of rows [Z, X, e, MX, Me]; NaN where it is in doubt."""
    z, both, rest = np.split(rows, [q, q + len(diagonal) + 1], axis=2)
    size, signs = rows.shape[1], np.ones(rows.shape[1])
    doubtful: Any = np.zeros(len(rows), dtype=bool)
    if kappa and q:
        left, turn = np.linalg.eigh(np.eye(size) - z @ z.mT)
        doubtful = ((left > _VANISHES) & (left < _DOUBTFUL)).any(axis=1)
        growth = np.sqrt(abs(kappa) / np.where(left > _VANISHES, left, np.inf))
        both = np.concatenate([both, growth[:, :, None] * (turn.mT @ rest)], axis=1)
        signs = np.repeat([1.0, -np.sign(kappa)], size)
    x, errors = both[:, :, :-1], both[:, :, -1:]
    core = np.diag(signs) - (x / diagonal) @ x.mT
    values, turn = np.linalg.eigh(core)
    doubtful |= np.abs(values).min(axis=1) < _DOUBTFUL * np.abs(values).max(axis=1, initial=1)
    moves = -(x.mT @ (turn @ (turn.mT @ errors / values[:, :, None])))[:, :, 0] / diagonal
    moves[doubtful] = np.nan
    return np.asarray(moves, dtype=np.float64)


def downdated(fit: Fit, units: Units) -> FloatArray | None:
    """θ_j − θ̂ for each cluster or row, NaN where a refit must decide; None for other fits."""
    if (kappa := _kappa(fit)) is None:
        return None
    equation, weights = RotatedEquation.of(fit.model, "The jackknife"), fit.model.row_weights
    store, at = equation.parent.store, equation.parent.instrument_positions
    (basis, diagonal), root = equation.diagonalised(kappa), store.root(weights)
    errors = equation.response - equation.regressors @ fit.estimate
    both = np.column_stack([equation.regressors @ basis, errors])
    z = np.eye(store.width)[:, at] @ linalg.orthonormalise(root[:, at])[1]
    rest = both - z @ ((root @ z).T @ (root @ both))
    # Where every regressor is an instrument, each κ gives least squares.
    z = z if kappa and linalg.norms(root @ rest[:, :-1]).max() > 1e-12 else z[:, :0]
    scale = weights.scale if units.codes is None else weights.values
    rows = store.columns @ (np.hstack([z, both, rest]) / np.sqrt(weights.size))
    rows = rows if scale is None else rows * np.sqrt(scale)[:, None]
    codes = np.arange(len(rows)) if units.codes is None else units.codes
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts, moves = np.cumsum(sizes) - sizes, np.empty((len(sizes), len(diagonal)))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        each = max(blocks.BLOCK_CELLS // (size * rows.shape[1]), 1)
        for some in np.split(alike, range(each, len(alike), each)):
            stacks: Any = rows[order[starts[some, None] + np.arange(size)]]
            # A triangle has the same cross-products as a tall stack.
            stacks = np.linalg.qr(stacks, mode="r") if size > rows.shape[1] else stacks
            moves[some] = _moves(stacks, z.shape[1], kappa, diagonal)
    return moves @ basis.T
