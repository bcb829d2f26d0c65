"""A covariance matrix held as a square root, which has half its loss of digits."""

import attrs
import numpy as np

from momentfit.numerics import linalg
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class CovarianceRoot:
    """S = rows' diag(signs) rows. `signs` is None unless S has a negative eigenvalue."""

    rows: FloatArray
    signs: FloatArray | None = None
    triangular: bool = False
    """Whether `rows` is known to be upper triangular and far from singular."""

    def around(self, matrix: FloatArray, signed: bool = True) -> FloatArray:
        """Return M S M'; without `signed`, negative eigenvalues of S count as positive."""
        half = matrix @ self.rows.T
        return (half if self.signs is None or not signed else half * self.signs) @ half.T

    def transformed(self, matrix: FloatArray) -> "CovarianceRoot":
        """The factor of M'SM."""
        return CovarianceRoot(self.rows @ matrix, self.signs)


def safe_factor(matrix: FloatArray) -> CovarianceRoot | None:
    """The Cholesky factor, if the matrix is well conditioned."""
    triangle = linalg.cholesky(matrix)
    return None if triangle is None else CovarianceRoot(triangle, triangular=True)


def spectrum(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the diagonal's scale, and the eigenvalues and vectors of the rescaled matrix."""
    scale = linalg.nonzero(np.sqrt(np.abs(matrix.diagonal())))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale, values, vectors


def any_factor(matrix: FloatArray) -> CovarianceRoot:
    """Factor a symmetric matrix that may be singular or indefinite."""
    if (factor := safe_factor(matrix)) is not None:
        return factor
    scale, values, vectors = spectrum(matrix)
    values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
    rows = np.sqrt(np.abs(values))[:, None] * vectors.T * scale * (matrix.diagonal() != 0)
    return CovarianceRoot(rows, np.where(values < 0, -1.0, 1.0) if values[0] < 0 else None)


def is_semidefinite(matrix: FloatArray) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue, rounding apart."""
    return not matrix.size or bool(spectrum(matrix)[1][0] > -1e-9)
