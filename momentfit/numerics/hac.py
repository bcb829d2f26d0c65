"""Long-run covariances by kernel, with VAR prewhitening (Andrews and Monahan 1992)."""

import contextlib
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from momentfit.errors import DataError
from momentfit.numerics.kernels import Kernel
from momentfit.numerics.linalg import COLLINEAR
from momentfit.types import BoolArray, FloatArray

# Up to this many lags a direct filter is cheaper than a transform.
_SHORT_WINDOW = 10
# The normal equations lose as many digits as their condition number has.
_GRAM_CONDITION = 1e6
_UNIT_ROOT = 1e-9


@attrs.frozen(eq=False)
class Prewhitened:
    """A series with its VAR part taken out.

    Attributes
    ----------
    residuals : ndarray of shape (n - order, q)
    recolour : ndarray of shape (q, q)
        D = (I − ΣA_j)⁻¹, which carries the residuals' long-run covariance to the series'.
    n : int
        The length of the series.
    order : int
        The number of lags in the VAR.
    """

    residuals: FloatArray
    recolour: FloatArray
    n: int
    order: int


def varying(u: FloatArray) -> BoolArray:
    """Mark the columns that are not constant."""
    varies: BoolArray = (u[:8] != u[:1]).any(axis=0)
    for j in np.flatnonzero(~varies):
        varies[j] = (u[:, j] != u[:1, j]).any()
    return varies


def prewhiten(u: FloatArray, order: int) -> Prewhitened:
    """Fit u_t = Σ A_j u_{t−j} + v_t by least squares, without a constant.

    A constant column takes no part and has zero residuals. Collinear columns stay collinear.
    If `u` is not finite, the results are NaN. With `order` 0 the residuals are `u` itself.
    """
    u = np.asarray(u, dtype=np.float64)
    n, q = u.shape
    if order == 0:
        return Prewhitened(u, np.eye(q), n, 0)
    used = varying(u)
    if n - order <= order * used.sum():
        raise DataError(
            f"Prewhitening {used.sum()} moments with prewhite={order} needs more than "
            f"{order * (used.sum() + 1)} rows, but there are {n}. Use a smaller `prewhite`, or 0."
        )
    with np.errstate(all="ignore"):
        squares = np.vecdot(u.T, u.T)
    if not np.isfinite(squares).all():
        return Prewhitened(np.full((n - order, q), np.nan), np.full((q, q), np.nan), n, order)
    used &= squares > 0
    if used.all():
        return Prewhitened(*_autoregress(u, np.sqrt(squares), order), n, order)
    residuals, recolour = np.zeros((n - order, q), order="F"), np.eye(q)
    if used.any():
        fitted = _autoregress(u[:, used], np.sqrt(squares[used]), order)
        residuals[:, used], recolour[np.ix_(used, used)] = fitted
    return Prewhitened(residuals, recolour, n, order)


def lag_weights(kernel: Kernel, bw: float, m: int, tol: float) -> FloatArray:
    """Give w_j = K(j/bw) for j from 0 to the last lag below `m` at which |w_j| > `tol`."""
    if bw == 0:
        return np.ones(1)
    last = int(min(m - 1, bw * kernel.reach(tol) + 1))
    weights = kernel(np.arange(last + 1) / bw)
    return weights[: np.flatnonzero(np.abs(weights) > tol).max(initial=0) + 1]


def long_run_covariance(white: Prewhitened, kernel: Kernel, bw: float, tol: float) -> FloatArray:
    """Give D [C₀ + Σ w_j (C_j + C_j′)] D′/n, where C_j = Σ_t v_t v′_{t+j} and w_j = K(j/bw).

    It is NaN throughout if the series or `bw` is NaN, or the series is infinite.

    Examples
    --------
    >>> from momentfit.numerics.kernels import kernel_named
    >>> white = prewhiten(np.array([[1.0], [2.0], [-3.0], [0.0]]), 0)
    >>> long_run_covariance(white, kernel_named("bartlett"), 2.0, 1e-7)
    array([[2.5]])
    """
    m, q = white.residuals.shape
    if math.isnan(bw):
        return np.full((q, q), np.nan)
    return windowed_covariance(white, lag_weights(kernel, bw, m, tol))


def windowed_covariance(white: Prewhitened, weights: FloatArray) -> FloatArray:
    """Give `long_run_covariance` for the weights w_j of the lags from 0 on."""
    with np.errstate(all="ignore"):
        total = (_by_window if len(weights) <= _SHORT_WINDOW + 1 else _by_transform)(white, weights)
        covariance = (total + total.T) / (2 * white.n)
    return covariance if np.isfinite(covariance).all() else np.full(total.shape, np.nan)


def _autoregress(u: FloatArray, lengths: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Give the residuals and D, solving in units in which every column has length 1."""
    now, past = _now_and_past(u, order)
    scales = np.tile(lengths, order)[:, None]
    gram = past @ past.T / scales / scales.T
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] * _GRAM_CONDITION > spectrum[-1]:
        slopes = np.linalg.solve(gram, past @ now.T / scales / lengths)
        residuals: FloatArray = (slopes / scales * lengths).T @ past
        np.subtract(now, residuals, out=residuals)
        recolour = _recolouring(slopes)
    else:
        residuals, recolour = _autoregress_in_basis(u / lengths, order)
        residuals *= lengths[:, None]
    return residuals.T, recolour * lengths[:, None] / lengths


def _autoregress_in_basis(u: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Fit the VAR to an orthonormal basis of the columns; give residuals in rows, and D.

    In the columns' own terms, near collinearity makes A so large that I − A cannot be inverted.
    """
    basis, singular, rotation = np.linalg.svd(u, full_matrices=False)
    rank = int(np.sum(singular > COLLINEAR * singular[0]))
    now, past = _now_and_past(basis[:, :rank], order)
    slopes = np.linalg.lstsq(past.T, now.T, rcond=COLLINEAR)[0]
    out_of, into = rotation[:rank].T * singular[:rank], rotation[:rank] / singular[:rank, None]
    recolour = out_of @ _recolouring(slopes) @ into + rotation[rank:].T @ rotation[rank:]
    return out_of @ (now - slopes.T @ past), recolour


def _now_and_past(u: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Give the series and its stacked lags, in rows."""
    lags = [u.T[:, order - j : len(u) - j] for j in range(1, order + 1)]
    return u.T[:, order:], lags[0] if order == 1 else np.vstack(lags)


def _recolouring(slopes: NDArray[np.floating[Any]]) -> FloatArray:
    """Give (I − ΣA_j)⁻¹ from the stacked A_j′, unless the VAR has a unit root."""
    q = slopes.shape[1]
    polynomial = np.eye(q) - slopes.reshape(-1, q, q).sum(axis=0).T
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.asarray(np.linalg.inv(polynomial), dtype=np.float64)
        if np.abs(inverse).max() * _UNIT_ROOT < 1:
            return inverse
    raise DataError(
        "The VAR that prewhitens the moments has a unit root: a combination of them is a trend "
        "or a constant, and has no long-run covariance. Remove the trend, or set prewhite=0."
    )


def _write_recoloured(white: Prewhitened, out: FloatArray) -> None:
    """Write the series D v_t into the rows of `out`.

    Nearly collinear columns make D large. Applied to the series it magnifies rounding once;
    applied to both sides of the finished sum it would do so twice.
    """
    if white.order:
        np.matmul(white.recolour, white.residuals.T, out=out)
    else:
        out[:] = white.residuals.T


def _by_window(white: Prewhitened, weights: FloatArray) -> FloatArray:
    """Give D[C₀ + 2Σ w_j C_j]D′, filtering each column so that one product does every lag."""
    work = np.empty((2, *white.residuals.T.shape))
    series, filtered = work[0], work[1]
    _write_recoloured(white, series)
    taps = np.append(1.0, 2 * weights[1:])
    for row, out in zip(series, filtered, strict=True):
        out[:] = np.convolve(row, taps)[: len(row)]
    return filtered @ series.T


def _by_transform(white: Prewhitened, weights: FloatArray) -> FloatArray:
    """Give the weighted sum as Σ_f W_f Re(V_f V_f*)/N, by Parseval's identity."""
    m, q = white.residuals.shape
    # Padding by the longest lag keeps the circular sum from wrapping round.
    size = fft.next_fast_len(m + len(weights) - 1, real=True)
    gain = (2 * fft.rfft(weights, size).real - 1) / size
    gain[1 : (size + 1) // 2] *= 2  # these frequencies stand for their negatives too
    # Fresh memory costs as much as the transform, so all goes through one block. NumPy's
    # transform is used because it can write into it.
    work = np.empty((2, q, 2 * len(gain)))
    series, parts = work[0], work[1]
    _write_recoloured(white, series[:, :m])
    series[:, m:] = 0
    np.fft.rfft(series[:, :size], out=parts.view(np.complex128))
    return np.multiply(parts, np.repeat(gain, 2), out=series) @ parts.T
