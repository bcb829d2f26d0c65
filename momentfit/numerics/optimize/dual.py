"""The inner problem of GEL: the ν that maximises Σ s_i ρ(ν′g_i)."""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.numerics import blocks, linalg
from momentfit.numerics.optimize.criterion import ARMIJO
from momentfit.types import FloatArray, IntArray

Terms = tuple[FloatArray, FloatArray, FloatArray]
"""ρ, ρ′ and ρ″ at each v_i."""

_MAX_STEPS = 150  # A search that is still climbing by then is taken to have no maximum.
_MAX_HALVINGS = 60  # By then a step is 1e-18 of its first length, and lost in rounding.
_MAX_PENALISED_HALVINGS = 50  # Likewise, at 1e-15.
_LEAST_WEIGHT = 1e-12  # Every row gets this share of the mean: some ρ are flat over most rows.
_CLOSE_GAIN = 1e-11  # A smaller relative gain is lost in the value's rounding,
_CLOSE_MOVE = 1e-4  # provided that no v_i moves by more than this share of 1 + |v_i|.
_VALUE_NOISE = 1e-14  # What the line search allows for rounding in the value,
_SLOPE_NOISE = 1e-24  # and in the slope.
_HULL_TOL = 1e-12  # The largest v_i must be negative by this share of the least, to be believed.
_TOL = 1e-9  # Stop at this relative error in ρ′ or, with a penalty, at this move in v.
_MAX_POLISHING = 60  # Close steps to allow at a kink, where that error need not fall.
_RHO_STEP = 1e-6  # The step in v for the third derivative of ρ, by a central difference.
_CONVEX = 1e-3  # A Hessian whose reciprocal condition is less gives way to Gauss-Newton's.
_SAFE_MOVE = 1e-6  # A shorter move in v need not lower the loss, where rounding may hide the gain.


@attrs.frozen(eq=False)
class Dual:
    """A solution of the inner problem."""

    nu: FloatArray
    v: FloatArray
    terms: Terms
    used: IntArray
    """The moments that are not combinations of earlier ones. The others have ν = 0."""
    whiten: FloatArray
    """Its square is the inverse of −Σ s_i ρ″ g_i g_i′, with zero columns for unused moments."""


def _objective(terms: Terms, shares: FloatArray) -> float:
    value = float(shares @ terms[0])
    return value if np.isfinite(value) else -np.inf


def _cholesky_root(g: FloatArray, weights: FloatArray, used: IntArray) -> FloatArray | None:
    matrix = blocks.gram(g, weights)
    if len(used) < len(matrix):
        matrix = matrix[np.ix_(used, used)]
    return linalg.cholesky(matrix, linalg.INVERTIBLE)


def maximise(
    g: FloatArray,
    shares: FloatArray,
    rho: Callable[[FloatArray], Terms],
    needs_hull: bool,
    start: FloatArray | None = None,
    ceiling: float = np.inf,
) -> Dual | None:
    """Damped Newton steps from `start`, or from zero. None if there is no maximum.

    With `needs_hull`, a ν with every v_i < 0 proves that zero is outside the convex hull of the
    g_i, and ends the search. From zero, so does a value above `ceiling`.
    """
    nu = np.zeros(g.shape[1]) if start is None else start
    v = g @ nu
    terms = rho(v)
    value = _objective(terms, shares)
    if start is not None and not value >= 0:
        return maximise(g, shares, rho, needs_hull)
    used, checked, polishing = np.arange(g.shape[1]), False, 0
    for _ in range(_MAX_STEPS):
        weights = -shares * terms[2]
        root = _cholesky_root(g, weights, used)
        if root is None and not checked:
            used, checked = linalg.independent(blocks.gram_root(g, shares)), True
            if np.delete(nu, used).any():
                return maximise(g, shares, rho, needs_hull)
            root = _cholesky_root(g, weights, used)
        if root is None:  # By QR, which keeps more digits.
            floor = _LEAST_WEIGHT * np.abs(weights).mean()
            root = blocks.gram_root(g[:, used], np.maximum(weights, 0) + floor)
        whiten = np.zeros((len(used), g.shape[1]))
        whiten[:, used] = linalg.invert_upper(root).T
        slope = whiten @ ((shares * terms[1]) @ g)
        step, gain = slope @ whiten, float(slope @ slope)
        if not np.isfinite(gain):
            break
        move, length = g @ step, 1.0
        close = gain <= _CLOSE_GAIN * weights.sum()
        close = close and np.max(np.abs(move) - _CLOSE_MOVE * np.abs(v)) < _CLOSE_MOVE
        for _ in range(_MAX_HALVINGS):
            trial = rho(v + length * move)
            reached = _objective(trial, shares)
            if close:  # The gain is lost in the value's rounding, but the slope shows an overshoot.
                least = -0.5 * gain - _SLOPE_NOISE
                good = np.isfinite(reached) and (shares * trial[1]) @ move >= least
            else:
                noise = _VALUE_NOISE * (abs(value) + gain**0.5)
                good = reached >= value + ARMIJO * length * gain - noise
            if good:
                break
            length /= 2
        else:
            break
        # If ρ′ moved as ρ″ foretold, the step has left no error. At a kink it does not.
        error = shares @ np.abs(trial[1] - terms[1] - terms[2] * move) if close else np.inf
        nu, v, terms, value = nu + length * step, v + length * move, trial, reached
        if value > ceiling or (needs_hull and v.max() <= -_HULL_TOL * v.min() > 0):
            return None
        polishing += bool(close)
        if error <= _TOL * abs(shares @ terms[1]) or polishing > _MAX_POLISHING:
            return Dual(nu, v, terms, used, whiten)
    return None if start is None else maximise(g, shares, rho, needs_hull)


def regularised(
    g: FloatArray, shares: FloatArray, rho: Callable[[FloatArray], Terms], penalty: float
) -> Dual | None:
    """The ν reached from zero that minimises ‖Σ s_i ρ′(v_i) g_i‖² + penalty ‖ν‖²."""
    q = g.shape[1]

    def at(nu: FloatArray) -> tuple[float, FloatArray, Terms, FloatArray]:
        v = g @ nu
        terms = rho(v)
        balance = (shares * terms[1]) @ g
        loss = float(balance @ balance + penalty * nu @ nu)
        return (loss if np.isfinite(loss + shares @ terms[0]) else np.inf), v, terms, balance

    nu = np.zeros(q)
    loss, v, terms, balance = at(nu)
    for _ in range(_MAX_STEPS):
        jacobian = np.vstack([blocks.gram(g, shares * terms[2]), np.sqrt(penalty) * np.eye(q)])
        span, basis = linalg.orthonormalise(jacobian)
        slope = np.r_[balance, np.sqrt(penalty) * nu] @ span
        third = np.nan_to_num((rho(v + _RHO_STEP)[2] - rho(v - _RHO_STEP)[2]) / (2 * _RHO_STEP))
        hessian = np.eye(q) + basis.T @ blocks.gram(g, shares * third * (g @ balance)) @ basis
        convex = linalg.cholesky(hessian, _CONVEX) is not None
        step = -basis @ (np.linalg.solve(hessian, slope) if convex else slope)
        size = float(np.abs(g @ step).max())
        for _ in range(_MAX_PENALISED_HALVINGS):
            trial = at(nu + step)
            if trial[0] < loss or (size < _SAFE_MOVE and np.isfinite(trial[0])):
                break
            step = step / 2
        else:
            return None
        nu, (loss, v, terms, balance) = nu + step, trial
        if size < _TOL:
            return Dual(nu, v, terms, np.arange(q), np.eye(q))
    return None


def continued_log(terms: Callable[..., Terms], edge: float) -> Callable[[FloatArray], Terms]:
    """EL's ρ, continued as a parabola where a probability would exceed one (Owen 2001).

    The maximum stays where it is, and no Newton step leaves the domain.
    """

    def continued(v: FloatArray) -> Terms:
        found = terms(v)
        if v.max() > 1 - edge:
            far = v > 1 - edge
            t = (v[far] - 1 + edge) / edge
            found[0][far], found[1][far] = np.log(edge) - t - t * t / 2, -(1 + t) / edge
            found[2][far] = -1 / edge**2
        return found

    return continued
