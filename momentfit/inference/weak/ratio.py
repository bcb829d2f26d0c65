"""The ratio g′Ω⁻¹g, where g is linear in a vector b and Ω is the covariance of g.

It depends on the direction of b alone. Working with directions makes infinite coefficients
ordinary points, through which a search can pass.
"""

import contextlib
import functools
from collections.abc import Callable

import attrs
import numpy as np
import scipy

from momentfit.data.obs_weights import RowWeights
from momentfit.data.store import Store
from momentfit.errors import warn
from momentfit.estimators.hollow import can_be_hollow, is_alike, is_hollow
from momentfit.estimators.kclass import ratio_directions
from momentfit.numerics import linalg
from momentfit.types import FloatArray, IntArray

_ANGLES = np.pi * np.arange(12)[:, None] / 12  # Half a circle, since b and −b give the same ratio.
_MAX_DESCENTS = 4  # How many other valleys a minimisation may descend into.
_MAX_STEPS = 50  # Newton steps in one descent.
_PATIENCE = 2  # Steps in which a descent may leave a hollow start.
_LOPSIDED = (
    100  # Ω's condition number is near 1 until a few rows dominate; only then are they read.
)
_LOOK_AGAIN = 10  # How much further it must grow before the rows are read again.
_MAX_HALVINGS = 25  # The shortest trial is below 1e-7 of the step.
_SINGULAR = 1e-13  # An eigenvalue below this share of the largest is rounding.
_TIE = 1e-9  # Values that differ by a smaller share are equally low.
_GAIN_TOL = 1e-20  # Stop when a step promises a smaller relative fall.
_UNSEEN_GAIN = 1e-11  # Too small a gain to see in the value, yet the score needs the step.
_LEAST_CURVATURE = 1e-12  # Keeps the step finite along a flat direction.
_GRADIENT_TOL = 1e-4  # With curvature near one, the value is then right to about its square.
_Judge = Callable[[FloatArray], bool]


def whitener(matrix: FloatArray) -> FloatArray | None:
    """F with F′F the inverse of a covariance of like-sized columns; None if it is singular."""
    if (factor := linalg.cholesky(matrix)) is not None:
        return linalg.invert_upper(factor).T
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    if sizes.min() <= _SINGULAR * sizes.max():
        return None
    if values[0] < 0:
        warn(
            "The covariance of the reduced form is not positive definite. "
            "Its negative eigenvalues were made positive."
        )
    return (vectors / np.sqrt(sizes)).T


@attrs.frozen(eq=False)
class LinearRows:
    """The moments behind a ratio: combinations of stored columns, times residuals linear in b."""

    store: Store
    weights: RowWeights
    instruments: FloatArray
    equations: IntArray
    terms: FloatArray
    """For each entry of b, the coefficients of each equation's residual on the columns."""

    def on(self, basis: FloatArray) -> "LinearRows":
        return attrs.evolve(self, terms=np.tensordot(basis.T, self.terms, 1))

    def at(self, b: FloatArray) -> FloatArray:
        residuals = self.store.columns @ np.tensordot(b, self.terms, 1)
        return self.store.columns @ self.instruments * residuals[:, self.equations]


@attrs.frozen(eq=False)
class Ratio:
    """g = `means` @ b, and Ω is a function of the residual's coordinates u = `loadings` @ b.

    Ω is Σ u_a u_b `joint`[a, :, b] if that is given, else `covariance`(u), else u′u times I.
    The last is also taken for a fair guess at the other two.
    """

    means: FloatArray
    loadings: FloatArray
    joint: FloatArray | None = None
    covariance: Callable[[FloatArray], FloatArray] | None = None
    rows: LinearRows | None = None
    """Given these, hollow minima do not count. The last entry of b is then the response's."""

    def on(self, basis: FloatArray) -> "Ratio":
        """The ratio in c, where b = basis @ c."""
        rows = None if self.rows is None else self.rows.on(basis)
        return Ratio(self.means @ basis, self.loadings @ basis, self.joint, self.covariance, rows)

    def cross(self, u: FloatArray) -> FloatArray:
        """For each coordinate of the residual, the covariance of its g with that of u."""
        if self.joint is None:
            return u[:, None, None] * np.eye(len(self.means))
        return u @ self.joint

    def omega(self, u: FloatArray) -> FloatArray:
        if self.covariance is not None:
            return self.covariance(u)
        return u @ self.cross(u).transpose(1, 0, 2)

    def value(self, b: FloatArray) -> float:
        """The ratio; infinite where Ω is singular."""
        whiten = whitener(self.omega(self.loadings @ b))
        return np.inf if whiten is None else float(np.sum((whiten @ (self.means @ b)) ** 2))

    def purged(self, b: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """g, and its derivative less the part that is correlated with g, both whitened."""
        u = self.loadings @ b
        cross = self.cross(u)
        if (whiten := whitener(u @ cross.transpose(1, 0, 2))) is None:
            return None
        g = whiten @ (self.means @ b)
        return g, whiten @ (self.means - (cross @ (g @ whiten)).T @ self.loadings)

    def least(self) -> tuple[float, FloatArray]:
        """The least minimum that is not hollow, and its b; failing any, two-step GMM."""
        if self.means.shape[1] == 1:
            return self.value(np.ones(1)), np.ones(1)
        spread = self._homoskedastic_root()
        basis = ratio_directions(self.means, spread)
        if self.joint is None and self.covariance is None:
            return self.value(basis[:, 0]), basis[:, 0]
        # The guess at Ω has its minimum on the first axis, which is usually the right valley.
        turned, axes, lengths = self.on(basis), np.eye(len(basis)), linalg.norms(spread @ basis)
        descend = turned._newton if self.covariance is None else turned._quasi_newton

        def is_hollow(point: FloatArray) -> bool:
            return self._is_hollow(basis @ point)

        value, best = descend(axes[0], is_hollow)
        if np.isnan(value) or is_hollow(best):
            start = np.linalg.solve(basis, self._two_step)
            start /= np.linalg.norm(start)
            value, best = descend(start, is_hollow)
            if np.isnan(value) or is_hollow(best):
                value, best = turned.value(start), start
        # Ω is at most its trace times I. So a lower valley can lie only toward the axes on which
        # the guess is within q times this value; it is looked for on the circle through each.
        near = linalg.norms(turned.means) ** 2 < 2 * len(self.means) * value * lengths**2
        if not near[1:].any():
            return value, basis @ best
        axes /= linalg.nonzero(lengths)[:, None]
        circles = np.cos(_ANGLES) * axes[0] + np.sin(_ANGLES) * axes[1:][near[1:], None]
        circles /= np.linalg.norm(circles, axis=2, keepdims=True)
        values = turned._values(circles.reshape(-1, len(axes))).reshape(len(circles), -1)
        dips = (values < np.roll(values, 1, 1)) & (values < np.roll(values, -1, 1))
        dips[:, 0] = False
        for start in circles[dips][np.argsort(values[dips])[:_MAX_DESCENTS]]:
            lower, point = descend(start, is_hollow)
            if lower < value - _TIE * (1 + lower) and not is_hollow(point):
                value, best = lower, point
        return value, basis @ best

    @functools.cached_property
    def _two_step(self) -> FloatArray:
        def solved(means: FloatArray) -> FloatArray:
            return np.append(np.linalg.lstsq(means[:, :-1], -means[:, -1])[0], 1)

        first = solved(self.means)
        whiten = whitener(self.omega(self.loadings @ first))
        return first if whiten is None else solved(whiten @ self.means)

    def _is_hollow(self, b: FloatArray) -> bool:
        rows, (q, size) = self.rows, self.means.shape
        if rows is None or not rows.store.holds_rows:
            return False
        if not can_be_hollow(rows.weights.size, q, size - 1):
            return False
        b = b / (b[-1] or np.finfo(float).eps)
        if (whiten := whitener(self.omega(self.loadings @ b))) is not None:
            g, omega = whiten @ (self.means @ b), self.omega(self.loadings @ self._two_step)
            if is_alike(float(g @ g), float(g @ whiten @ omega @ (g @ whiten))):
                return False
        return is_hollow(rows.at(b), lambda: rows.at(self._two_step), rows.weights)

    def _homoskedastic_root(self) -> FloatArray:
        """A matrix B for which ‖Bb‖² I is a fair guess at Ω: with `joint`, it has Ω's trace."""
        if self.joint is None:
            return self.loadings
        factor = linalg.cholesky(np.einsum("aibi->ab", self.joint) / len(self.means))
        return self.loadings if factor is None else factor @ self.loadings

    def _values(self, samples: FloatArray) -> FloatArray:
        """The ratio at each row, roughly: an indefinite Ω is not repaired."""
        if self.joint is not None:
            u, g, q = samples @ self.loadings.T, samples @ self.means.T, len(self.means)
            halves = (u @ self.joint.reshape(u.shape[1], -1)).reshape(len(u), q, -1, q)
            with contextlib.suppress(np.linalg.LinAlgError):
                pulls = np.linalg.solve(np.einsum("sibj,sb->sij", halves, u), g[:, :, None])
                return np.abs(np.einsum("si,si->s", g, pulls[:, :, 0]))
        return np.array([self.value(b) for b in samples])

    def _newton(self, b: FloatArray, is_hollow: _Judge) -> tuple[float, FloatArray]:
        """A minimum and its b. The value is NaN if the descent was given up as hollow.

        A descent toward a hollow minimum crawls, while Ω grows ever more lopsided.
        """
        value, limit = self.value(b), _LOPSIDED
        for count in range(_MAX_STEPS):
            if not np.isfinite(value):
                break
            u = self.loadings @ b
            cross = self.cross(u)
            omega = u @ cross.transpose(1, 0, 2)
            step, promised = self._newton_step(b, cross, omega)
            if not promised > _GAIN_TOL * (1 + value):
                break
            if promised < _UNSEEN_GAIN * (1 + value):
                last = self.value(b + step)
                return (last, b + step) if last < value + _TIE * (1 + value) else (value, b)
            if count >= _PATIENCE and self.rows is not None:
                sizes = np.abs(np.linalg.eigvalsh(omega))
                if sizes.max() > limit * sizes.min():
                    if is_hollow(b):
                        return np.nan, b
                    limit = _LOOK_AGAIN * sizes.max() / sizes.min()
            for length in 0.5 ** np.arange(_MAX_HALVINGS) / max(1.0, float(np.linalg.norm(step))):
                trial = b + length * step
                if (lower := self.value(trial)) < value:
                    value, b = lower, trial / np.linalg.norm(trial)
                    break
            else:
                break
        return value, b

    def _newton_step(
        self, b: FloatArray, cross: FloatArray, omega: FloatArray
    ) -> tuple[FloatArray, float]:
        """Newton's step at right angles to b, and the fall that it promises."""
        across = complement(b)
        means, loadings = self.means @ across, self.loadings @ across
        whiten = whitener(omega)
        if whiten is None or self.joint is None:
            return b, 0.0
        pull = whiten.T @ (whiten @ (self.means @ b))
        purged = means - (cross @ pull).T @ loadings
        moved = whiten @ (purged - (pull @ cross).T @ loadings)
        hessian = moved.T @ moved - loadings.T @ (pull @ (self.joint @ pull)) @ loadings
        values, vectors = np.linalg.eigh(hessian)
        slope = pull @ purged @ vectors
        step = slope / np.maximum(np.abs(values), _LEAST_CURVATURE)
        return -across @ (vectors @ step), float(slope @ step)

    def _quasi_newton(self, b: FloatArray, is_hollow: _Judge) -> tuple[float, FloatArray]:
        if not np.isfinite(self.value(b)):
            return np.inf, b
        # In these units the curvature is near one, however strong the instruments.
        across = complement(b) * np.linalg.norm(self.loadings @ b)

        def moved(t: FloatArray) -> float:
            return self.value(b + across @ t)

        with np.errstate(all="ignore"):
            found = scipy.optimize.minimize(moved, np.zeros(len(b) - 1), tol=_GRADIENT_TOL)
        return float(found.fun), b + across @ found.x


def complement(columns: FloatArray) -> FloatArray:
    """An orthonormal basis of the vectors at right angles to a vector, or to some columns."""
    matrix = columns.reshape(len(columns), columns.size // len(columns))
    return np.asarray(np.linalg.qr(matrix, "complete")[0][:, matrix.shape[1] :], dtype=np.float64)


def along_columns(g: FloatArray, columns: FloatArray) -> FloatArray:
    """The coordinates of g along the columns, once each is made orthogonal to those before it."""
    basis, triangle = np.linalg.qr(columns)
    return g @ basis * np.where(triangle.diagonal() < 0, -1, 1)
