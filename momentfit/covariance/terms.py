"""S(θ) as the mean of one term Ξ_i for each row, and how it moves with θ.

Ξ_i is what a weight on row i adds to S. It is never formed, only multiplied by a vector λ.
"""

import functools

import attrs
import numpy as np
from scipy import fft

from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import HAC, IID, Cluster, MomentCovariance
from momentfit.generics.models import d_residuals, residuals
from momentfit.generics.private import iid_factor, instrument_columns
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import jacobian_of, jacobian_rows, moments
from momentfit.numerics import blocks, derivatives, linalg
from momentfit.numerics.hac import lag_weights, prewhiten, varying
from momentfit.numerics.kernels import kernel_named
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class Terms:
    """The terms of a model without sampling weights. These are `MDS`'s: `scale` × u_i u_i′."""

    spec: MomentCovariance
    model: MomentModel
    theta: FloatArray
    scale: float = 1.0
    centre: FloatArray | None = None
    """What is taken from the moments, if not their own mean or nothing."""

    @property
    def shares(self) -> FloatArray:
        return self.model.row_weights.all_shares()

    @functools.cached_property
    def g(self) -> FloatArray:
        return np.array(moments(self.model, self.theta))

    @functools.cached_property
    def u(self) -> FloatArray:
        if self.centre is not None:
            return self.g - self.centre
        return self.g - self.shares @ self.g if self.model.centered_vcov else self.g

    def summed_slopes(self, weights: FloatArray) -> FloatArray:
        """Σ weights_i ∂u_i/∂θ′."""
        net = weights - weights.sum() * self.shares * self.model.centered_vcov
        return jacobian_of(self.model, self.theta, net)

    def slopes_along(self, lambda_: FloatArray) -> FloatArray:
        """The rows λ′∂u_i/∂θ′."""
        rows = jacobian_rows(self.model, self.theta, lambda_)
        return rows - self.shares @ rows if self.model.centered_vcov else rows

    def kernel(self, columns: FloatArray) -> FloatArray:
        """K `columns`, for the symmetric K with which S is the mean of u_i (Ku)_i′."""
        return columns * self.scale

    def partners(self, columns: FloatArray) -> FloatArray:
        """The t_i with which Ξ_i = (u_i t_i′ + t_i u_i′)/2, as a linear map of u's columns."""
        return self.kernel(columns)

    def times(self, lambda_: FloatArray) -> FloatArray:
        """The rows Ξ_i λ."""
        return _symmetric(self.u, self.partners(self.u), lambda_)

    def slope(self, lambda_: FloatArray) -> FloatArray:
        """∂(Sλ)/∂θ′."""
        pulled = self.kernel(self.u) * self.shares[:, None]
        return self.summed_slopes(pulled @ lambda_) + pulled.T @ self.slopes_along(lambda_)

    def gradient(self, lambda_: FloatArray) -> FloatArray:
        """The rows ½ ∂(λ′Ξ_iλ)/∂θ′."""
        along, slopes = (self.u @ lambda_)[:, None], self.slopes_along(lambda_)
        return (slopes * self.partners(along) + along * self.partners(slopes)) / 2

    def curvature(self, lambda_: FloatArray) -> FloatArray | None:
        """½ ∂²(λ′Sλ)/∂θ∂θ′ if the moments are linear; None if S is no quadratic even then."""
        slopes = self.slopes_along(lambda_)
        return (slopes.T * self.shares) @ self.kernel(slopes)


def _symmetric(a: FloatArray, b: FloatArray, lambda_: FloatArray) -> FloatArray:
    """The rows (a_i b_i′ + b_i a_i′)λ/2."""
    return a * (b @ lambda_ / 2)[:, None] + b * (a @ lambda_ / 2)[:, None]


@attrs.frozen(eq=False)
class _ClusterTerms(Terms):
    def kernel(self, columns: FloatArray) -> FloatArray:
        assert isinstance(self.spec, Cluster)
        found, counts = groupings(self.spec, self.model), self.model.row_weights.counts
        codes = [(grouping.codes, len(grouping.sizes)) for grouping in found]
        sums = blocks.group_sums(blocks.split(columns), codes, columns.shape[1], counts)
        parts = [(g.factor(self.spec) * s)[g.codes] for g, s in zip(found, sums, strict=True)]
        return functools.reduce(np.add, parts)

    def partners(self, columns: FloatArray) -> FloatArray:
        # A row also moves the mean, which counts when the clusters differ in size.
        sums = self.kernel(columns)
        return sums - 2 * (self.shares @ sums) if self.model.centered_vcov else sums


@attrs.frozen(eq=False)
class _SerialTerms(Terms):
    """Under a fixed bandwidth. A product of two rows belongs to the later one."""

    def earlier(self, columns: FloatArray) -> FloatArray:
        """Σ_{j ≥ 1} w_j v_{t−j}."""
        spec, n = self.spec, len(columns)
        assert isinstance(spec, HAC) and isinstance(spec.bw, float)
        taps = np.r_[0.0, lag_weights(kernel_named(spec.kernel), spec.bw, n, spec.tol)[1:]]
        size = fft.next_fast_len(n + len(taps), real=True)
        series = fft.rfft(np.ascontiguousarray(columns.T), size) * fft.rfft(taps, size)
        return np.asarray(fft.irfft(series, size)[:, :n].T, dtype=np.float64)

    def kernel(self, columns: FloatArray) -> FloatArray:
        return self.scale * (columns + self.earlier(columns) + self.earlier(columns[::-1])[::-1])

    def partners(self, columns: FloatArray) -> FloatArray:
        return self.scale * (columns + 2 * self.earlier(columns))


@attrs.frozen(eq=False)
class _Autoregression:
    """u_t = A′x_t + v_t, x_t being u's lags; r_t = Dv_t; and F = (r* − X)(X′X)⁻¹."""

    lags: FloatArray
    coefficients: FloatArray
    residuals: FloatArray
    recolour: FloatArray
    recoloured: FloatArray
    feedback: FloatArray

    @classmethod
    def of(cls, u: FloatArray, order: int) -> "_Autoregression":
        white = prewhiten(u, order)
        lags = np.hstack([u[order - j : len(u) - j] for j in range(1, order + 1)])
        kept = linalg.independent(blocks.gram_root(lags * np.tile(varying(u), order), None))
        span, inverse = linalg.orthonormalise(lags[:, kept])
        basis = np.zeros((lags.shape[1], len(kept)))
        basis[kept] = inverse
        r = white.residuals @ white.recolour.T
        feedback = (np.tile(r, order) - lags) @ basis @ basis.T
        slopes = basis @ (span.T @ u[order:])
        return cls(lags, slopes, white.residuals, white.recolour, r, feedback)


@attrs.frozen(eq=False)
class _PrewhitenedTerms(_SerialTerms):
    """S = r′Kr/n. A change du moves r by (dy + F dX′v + FX′dy)D′, where dy = du − dX A."""

    @functools.cached_property
    def var(self) -> _Autoregression:
        assert isinstance(self.spec, HAC)
        return _Autoregression.of(self.u, self.spec.prewhite)

    def times(self, lambda_: FloatArray) -> FloatArray:
        var, r = self.var, self.var.recoloured
        partners = self.partners(r) + 2 * var.lags @ (var.feedback.T @ self.kernel(r))
        return np.pad(_symmetric(r, partners, lambda_), ((self.model.n - len(r), 0), (0, 0)))

    def slope(self, lambda_: FloatArray) -> FloatArray:
        var, (n, q) = self.var, self.u.shape
        order = n - len(var.lags)
        filters = np.vstack([np.eye(q), -var.coefficients]).reshape(order + 1, q, q)

        def summed(weights: FloatArray, first: int) -> FloatArray:
            padded = (np.pad(weights, (order - j, j)) for j in range(first, order + 1))
            return np.vstack([self.summed_slopes(each) for each in padded])

        def along(vectors: FloatArray, first: int) -> FloatArray:
            pairs = enumerate(vectors.reshape(-1, q), first)
            return np.sum([self.slopes_along(v)[order - j : n - j] for j, v in pairs], axis=0)

        pulled, gamma = self.kernel(var.recoloured), lambda_ @ var.recolour
        back = pulled @ lambda_ @ var.feedback
        left = filters.reshape(-1, q).T @ summed(pulled @ lambda_ + var.lags @ back, 0)
        left += var.residuals.T @ along(back, 1)
        moved = along(filters @ gamma, 0)
        refitted = summed(var.residuals @ gamma, 1) + var.lags.T @ moved
        return (var.recolour @ left + pulled.T @ (moved + var.feedback @ refitted)) / n

    def gradient(self, lambda_: FloatArray) -> FloatArray:
        def halves(theta: FloatArray) -> FloatArray:
            return attrs.evolve(self, theta=theta).times(lambda_) @ lambda_ / 2

        centre = halves(self.theta)
        size = float(np.abs(centre).mean())
        return derivatives.jacobian(halves, self.theta, size, centre, noise_of(self.model))

    def curvature(self, lambda_: FloatArray) -> None:
        return None


@attrs.frozen(eq=False)
class _HomoskedasticTerms(Terms):
    """Block (j, l) of Ξ_i is σ_jl z_ij z_il′ + (e_ij e_il − σ_jl) Z_j′Z_l/n."""

    @functools.cached_property
    def errors(self) -> FloatArray:
        return np.asarray(residuals.raw(self.model, self.theta)).reshape(self.model.n, -1)

    @functools.cached_property
    def error_slopes(self) -> FloatArray:
        found = np.asarray(d_residuals.raw(self.model, self.theta))
        return found.reshape(*self.errors.shape, self.model.k)

    @functools.cached_property
    def sigma_slopes(self) -> FloatArray:
        half = np.tensordot(self.errors.T * self.shares, self.error_slopes, 1)
        return half + half.transpose(1, 0, 2)

    def _indexes(self, lambda_: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The rows ζ_ij = z_ij′λ_j, and their mean products with the z and with themselves."""
        z, equations = instrument_columns.raw(self.model)
        members = np.equal.outer(equations, np.arange(self.errors.shape[1]))
        indexes = z @ (members * lambda_[:, None])
        weighted = indexes * self.shares[:, None]
        return indexes, z.T @ weighted, indexes.T @ weighted

    def times(self, lambda_: FloatArray) -> FloatArray:
        (z, equations), e = instrument_columns.raw(self.model), self.errors
        (indexes, cross, _), sigma = self._indexes(lambda_), (e.T * self.shares) @ e
        own = e[:, equations] * (e @ cross.T) - (sigma[equations] * cross).sum(axis=1)
        return np.asarray(z * (indexes @ sigma)[:, equations] + own)

    def slope(self, lambda_: FloatArray) -> FloatArray:
        equations, cross = instrument_columns.raw(self.model)[1], self._indexes(lambda_)[1]
        return np.einsum("alk,al->ak", self.sigma_slopes[equations], cross)

    def gradient(self, lambda_: FloatArray) -> FloatArray:
        indexes, _, square = self._indexes(lambda_)
        products = indexes[:, :, None] * indexes[:, None] - square
        own = np.einsum("ij,ijk->ik", self.errors @ square, self.error_slopes)
        return np.asarray(own + np.tensordot(products, self.sigma_slopes, 2) / 2)

    def curvature(self, lambda_: FloatArray) -> FloatArray:
        slopes = self.error_slopes
        weighted = self._indexes(lambda_)[2] @ slopes * self.shares[:, None, None]
        return np.tensordot(slopes, weighted, ([0, 1], [0, 1]))


def is_homoskedastic(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> bool:
    """Whether `spec` is `IID`, and does not mean `MDS` for this model."""
    return isinstance(spec, IID) and iid_factor.raw(model, theta) is not None


def terms_of(
    spec: MomentCovariance,
    model: MomentModel,
    theta: FloatArray,
    scale: float = 1.0,
    centre: FloatArray | None = None,
) -> Terms:
    """The terms under one of the four standard covariances. `scale` is that of any smoothing."""
    cls = Terms
    if isinstance(spec, HAC):
        cls = _PrewhitenedTerms if spec.prewhite else _SerialTerms
        scale = model.n / (model.n - model.q) if spec.adjust else 1.0
    elif isinstance(spec, Cluster):
        cls = _ClusterTerms
    elif is_homoskedastic(spec, model, theta):
        cls = _HomoskedasticTerms
    return cls(spec, model, theta, scale, centre)
