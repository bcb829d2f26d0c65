"""Small dense linear algebra that keeps its digits whatever the units of rows and columns."""

import numpy as np
from scipy.linalg import lapack

from momentfit.types import FloatArray, IntArray

COLLINEAR = 1e-10
"""A column is a combination of others when they leave less than this share of its length."""

WELL_CONDITIONED = 1e-7
"""The least reciprocal condition number at which a Cholesky factor keeps nine digits."""

INVERTIBLE = 1e-14  # The least at which it keeps about two, enough to steer a search.


def norms(matrix: FloatArray) -> FloatArray:
    """The length of each column."""
    return np.hypot.reduce(matrix, axis=0, initial=0.0)


def nonzero(scale: FloatArray) -> FloatArray:
    """Replace zeros by ones, for use as a divisor."""
    return np.where(scale > 0, scale, 1.0)


def upper(matrix: FloatArray) -> FloatArray:
    """The square R of a QR factorisation, so that R'R = matrix'matrix."""
    rows, columns = matrix.shape
    out = np.zeros((columns, columns))
    if rows and columns:
        packed = lapack.dgeqrf(matrix, lwork=64 * columns)[0]
        out[: min(rows, columns)] = np.triu(packed[:columns])
    return out


def invert_upper(triangle: FloatArray) -> FloatArray:
    """The inverse of an upper triangular matrix, or NaN if it has none."""
    if not triangle.size:
        return triangle
    inverse, info = lapack.dtrtri(triangle)
    return np.full_like(triangle, np.nan) if info else inverse


def cholesky(matrix: FloatArray, least_rcond: float = WELL_CONDITIONED) -> FloatArray | None:
    """The upper Cholesky factor, or None unless the matrix is safely positive definite."""
    if not matrix.size:
        return matrix
    scale = np.sqrt(abs(matrix.diagonal()))
    if not (scale.all() and scale @ scale < np.inf):
        return None
    unit = matrix / scale / scale[:, None]
    factor, info = lapack.dpotrf(unit)
    # With a unit diagonal the size bounds the norm, closely enough while it is small.
    norm = len(unit) if len(unit) <= 8 else abs(unit).sum(axis=0).max()
    if info or not lapack.dpocon(factor, norm)[0] > least_rcond:
        return None
    return factor * scale


def independent(
    matrix: FloatArray, lengths: FloatArray | None = None, tol: float = COLLINEAR
) -> IntArray:
    """The positions of the columns that are not combinations of earlier ones.

    A column's remainder is compared with its entry in `lengths`, by default its own length.
    """
    unit = matrix / nonzero(norms(matrix) if lengths is None else lengths)
    rows, columns = unit.shape
    if rows >= columns and (not columns or abs(lapack.dgeqrf(unit)[0].diagonal()).min() > tol):
        return np.arange(columns)
    kept: list[int] = []
    basis = np.empty((min(rows, columns), rows))
    for j, column in enumerate(unit.T):
        span = basis[: len(kept)]
        for _ in range(2):  # Once leaves rounding errors as large as a small remainder.
            column = column - (span @ column) @ span
        length = np.linalg.norm(column)
        if length > tol and len(kept) < rows:
            basis[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def first_dependence(matrix: FloatArray, kept: IntArray) -> tuple[int, IntArray]:
    """The first column left out of `kept`, and the kept columns that it is made of."""
    j = int(np.setdiff1d(np.arange(matrix.shape[1]), kept)[0])
    unit, earlier = matrix / nonzero(norms(matrix)), kept[kept < j]
    shares = np.linalg.lstsq(unit[:, earlier], unit[:, j])[0]
    return j, earlier[np.abs(shares) > 1e-7]


def orthonormalise(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return Q with orthonormal columns, and B with matrix @ B = Q. Needs full column rank.

    Sorting the rows and pivoting the columns keeps each row's own digits, however unequal the
    rows' sizes (Cox and Higham 1998), as they are under identity weights.
    """
    rows, columns = matrix.shape
    if not columns:
        return np.empty((rows, 0)), np.empty((0, 0))
    root = cholesky(matrix.T @ matrix, 1e-4) if 1e-100 < abs(matrix).max() < 1e100 else None
    if root is not None:
        basis = invert_upper(root)  # So well conditioned, the cross-products lose nothing.
        return matrix @ basis, basis
    scale = nonzero(norms(matrix))
    unit = matrix / scale
    order = (-abs(unit).max(axis=1)).argsort(kind="stable")
    packed, pivots, tau, _, _ = lapack.dgeqp3(unit[order])
    inverse = invert_upper(packed[:columns]) * np.tri(columns).T
    basis, q = np.empty((columns, columns)), np.empty((rows, columns))
    basis[pivots - 1] = inverse
    q[order] = lapack.dorgqr(packed, tau, lwork=64 * columns)[0]
    return q, basis / scale[:, None]


def pseudo_inverse(matrix: FloatArray) -> FloatArray:
    """(M'M)⁻¹M' for M of full column rank, without forming M'M."""
    q, basis = orthonormalise(matrix)
    return basis @ q.T


def weakest_direction(matrix: FloatArray) -> tuple[float, FloatArray]:
    """The least singular value with columns scaled to length one, and its right vector."""
    rows, columns = matrix.shape
    _, values, vectors = np.linalg.svd(matrix / nonzero(norms(matrix)), rows < columns)
    return (float(values[-1]) if rows >= columns else 0.0), vectors[-1]


def column_means(matrix: FloatArray) -> FloatArray:
    """The mean of each column, through BLAS: several times faster on tall row-major arrays."""
    return np.full(len(matrix), 1 / len(matrix)) @ matrix
