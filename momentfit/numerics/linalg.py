"""Small dense linear algebra that keeps its digits whatever the units of rows and columns."""

import numpy as np
from scipy.linalg import lapack

from momentfit.types import FloatArray, IntArray

COLLINEAR = 1e-10
"""A column is a combination of others when they leave less than this share of its length."""

ROUNDING_MARGIN = 4.0
"""So it is when they leave less than this many times the rounding error of the terms. Identities
in single precision leave about 0.2 times that error, and Longley's data over 1,000."""

WELL_CONDITIONED = 1e-7
"""The least reciprocal condition number at which a Cholesky factor keeps nine digits."""

INVERTIBLE = 1e-14  # The least at which it keeps about two, enough to steer a search.


def norms(matrix: FloatArray) -> FloatArray:
    """The length of each column."""
    if np.size(matrix) > 500 and np.ndim(matrix) == 2:
        # Squares are far quicker than `hypot`, where they neither overflow nor underflow.
        squares = np.einsum("ij,ij->j", matrix, matrix, dtype=np.float64)
        if squares.min() > 1e-280 and squares.max() < np.inf:
            return np.sqrt(squares)
    return np.hypot.reduce(matrix, axis=0, initial=0.0)


def nonzero(scale: FloatArray) -> FloatArray:
    """Replace zeros by ones, for use as a divisor."""
    return np.where(scale > 0, scale, 1.0)


def block_diagonal(*parts: FloatArray) -> FloatArray:
    """As SciPy's `block_diag`, whose overhead was a fifth of a system's fit."""
    found = np.zeros((sum(map(len, parts)), sum(part.shape[1] for part in parts)))
    row = column = 0
    for part in parts:
        found[row : (row := row + len(part)), column : (column := column + part.shape[1])] = part
    return found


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


def rounding_errors(matrix: FloatArray, rounding: FloatArray | None) -> FloatArray | None:
    """The `errors` of columns that were each rounded by some share; None if none was."""
    if rounding is None or not rounding.any():
        return None
    return np.diag(rounding * norms(matrix))[rounding > 0]


def noise_floor(errors: FloatArray) -> FloatArray:
    """For each column of `errors`, the length below which a remainder may be only rounding."""
    return np.asarray(ROUNDING_MARGIN * abs(errors).sum(axis=0))


def independent(
    matrix: FloatArray,
    lengths: FloatArray | None = None,
    tol: float = COLLINEAR,
    errors: FloatArray | None = None,
) -> IntArray:
    """The positions of the columns that are not combinations of earlier ones.

    A column's remainder is compared with its entry in `lengths`, by default its own length.
    `errors` has a row for each rounded term: rounding moved `matrix @ c` by at most Σ|errors @ c|.
    """
    scale = nonzero(norms(matrix) if lengths is None else lengths)
    unit, (rows, columns) = matrix / scale, matrix.shape
    errors = None if errors is None else errors / scale
    if rows >= columns and (not columns or _has_full_rank(unit, tol, errors)):
        return np.arange(columns)
    kept: list[int] = []
    basis = np.empty((min(rows, columns), rows))
    errors = np.empty((0, columns)) if errors is None else errors
    basis_errors = np.empty((len(basis), len(errors)))
    for j, column in enumerate(unit.T):
        span = basis[: len(kept)]
        error = errors[:, j]
        if error.size:
            error = error - (span @ column) @ basis_errors[: len(kept)]
        for _ in range(2):  # Once leaves rounding errors as large as a small remainder.
            column = column - (span @ column) @ span
        length = np.linalg.norm(column)
        if length > tol and len(kept) < rows and (not error.size or length > noise_floor(error)):
            basis[len(kept)], basis_errors[len(kept)] = column / length, error / length
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _has_full_rank(unit: FloatArray, tol: float, errors: FloatArray | None) -> bool:
    packed = lapack.dgeqrf(unit)[0]
    if not abs(packed.diagonal()).min() > tol:
        return False
    if errors is None:
        return True
    # Column j of R⁻¹ combines the columns into the remainder of column j, scaled to length one.
    return bool(noise_floor(errors @ invert_upper(np.triu(packed[: unit.shape[1]]))).max() < 1)


def first_dependence(matrix: FloatArray, kept: IntArray) -> tuple[int, IntArray]:
    """The first column left out of `kept`, and the kept columns that it is made of."""
    j = int(np.setdiff1d(np.arange(matrix.shape[1]), kept)[0])
    unit, earlier = matrix / nonzero(norms(matrix)), kept[kept < j]
    shares = np.linalg.lstsq(unit[:, earlier], unit[:, j])[0]
    # A share that does less for the fit than the remainder's length is only fitting rounding error.
    remainder = np.linalg.norm(unit[:, j] - unit[:, earlier] @ shares)
    needed = np.abs(shares) > remainder * norms(invert_upper(upper(unit[:, earlier])).T)
    return j, earlier[(np.abs(shares) > 1e-7) & (needed | ~needed.any())]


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
