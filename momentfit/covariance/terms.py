"""S(θ) as the mean of one term Ξ_i for each row, and how it moves with θ.

Ξ_i is what a weight on row i adds to S. It is never formed, only multiplied by a vector λ.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np

from momentfit.covariance.clusters import groupings
from momentfit.covariance.series import Axis, earlier, filtered, window_of
from momentfit.covariance.space import neighbours_of
from momentfit.covariance.specs import (
    HAC,
    IID,
    SERIAL,
    Cluster,
    Conley,
    DriscollKraay,
    MomentCovariance,
    time_of,
)
from momentfit.generics.models import d_residuals, residuals
from momentfit.generics.private import iid_factor, instrument_columns
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import jacobian_of, jacobian_rows, moments
from momentfit.numerics import blocks, derivatives, linalg
from momentfit.numerics.hac import prewhiten, varying
from momentfit.remodel.independence import absorb_weights
from momentfit.types import FloatArray, IntArray

_Map = Callable[[FloatArray], FloatArray]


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
class _SpatialTerms(_ClusterTerms):
    def kernel(self, columns: FloatArray) -> FloatArray:
        assert isinstance(self.spec, Conley)
        near, counts = neighbours_of(self.spec, self.model), self.model.row_weights.counts
        places = [(near.codes, near.count)]
        (sums,) = blocks.group_sums(blocks.split(columns), places, columns.shape[1], counts)
        return near.times(sums)[near.codes]


@attrs.frozen(eq=False)
class _SerialTerms(Terms):
    """Under a fixed bandwidth. A product of two periods belongs to the later one."""

    @functools.cached_property
    def window(self) -> tuple[Axis, FloatArray]:
        assert isinstance(self.spec, SERIAL)
        return window_of(self.spec, self.model, self.model.q)

    def laid(self, columns: FloatArray) -> FloatArray:
        return self.window[0].laid(columns, self.model.row_weights.counts)

    @functools.cached_property
    def uneven(self) -> FloatArray | None:
        """How far each period moves with the mean, where that does not cancel; else None.

        Gaps and periods of unequal size count. The ends of one long series do not, but those of
        a panel's many short ones do.
        """
        if time_of(self.spec) is None or not self.model.centered_vcov:
            return None
        sizes = self.laid(np.ones((self.model.n, 1)))
        return sizes if getattr(self.spec, "entity", None) is not None else sizes - sizes.mean()

    def kernel(self, columns: FloatArray) -> FloatArray:
        axis, taps = self.window
        return self.scale * axis.read(filtered(self.laid(columns), taps))

    def partners(self, columns: FloatArray) -> FloatArray:
        (axis, taps), series = self.window, self.laid(columns)
        found = axis.read(series + 2 * earlier(series, taps))
        if self.uneven is not None:
            found = found - 2 * filtered(self.uneven, taps).T @ series / self.model.row_weights.size
        return self.scale * found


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
        return _Autoregression.of(self.laid(self.u), self.spec.prewhite)

    def times(self, lambda_: FloatArray) -> FloatArray:
        var, r, (axis, taps) = self.var, self.var.recoloured, self.window
        partners = r + 2 * earlier(r, taps) + 2 * var.lags @ (var.feedback.T @ filtered(r, taps))
        found = _symmetric(r, self.scale * partners, lambda_)
        found = np.pad(found, ((axis.length - len(r), 0), (0, 0)))
        if axis.slots is not None:  # What the VAR leaves in a gap belongs to the row before it.
            starts = np.sort(axis.slots)
            found = np.add.reduceat(found, starts)[np.searchsorted(starts, axis.slots)]
        if (uneven := self.uneven) is None:
            return found
        axes = np.eye(self.model.q)
        pull = self._change(lambda_, lambda w: w @ uneven * axes, lambda v: uneven * v)
        return np.asarray(found - self.u @ pull.T)

    def slope(self, lambda_: FloatArray) -> FloatArray:
        return self._change(
            lambda_,
            lambda weights: self.summed_slopes(self.window[0].read(weights)),
            lambda vector: self.laid(self.slopes_along(vector)),
        )

    def _change(self, lambda_: FloatArray, summed_slopes: _Map, slopes_along: _Map) -> FloatArray:
        """The derivative of Sλ, given those two views of the derivative of the series."""
        var, n, q = self.var, self.window[0].length, self.model.q
        order = n - len(var.lags)
        filters = np.vstack([np.eye(q), -var.coefficients]).reshape(order + 1, q, q)

        def summed(weights: FloatArray, first: int) -> FloatArray:
            padded = (np.pad(weights, (order - j, j)) for j in range(first, order + 1))
            return np.vstack([summed_slopes(each) for each in padded])

        def along(vectors: FloatArray, first: int) -> FloatArray:
            pairs = enumerate(vectors.reshape(-1, q), first)
            return np.sum([slopes_along(v)[order - j : n - j] for j, v in pairs], axis=0)

        pulled = self.scale * filtered(var.recoloured, self.window[1])
        gamma = lambda_ @ var.recolour
        back = pulled @ lambda_ @ var.feedback
        left = filters.reshape(-1, q).T @ summed(pulled @ lambda_ + var.lags @ back, 0)
        left += var.residuals.T @ along(back, 1)
        moved = along(filters @ gamma, 0)
        refitted = summed(var.residuals @ gamma, 1) + var.lags.T @ moved
        return (var.recolour @ left + pulled.T @ (moved + var.feedback @ refitted)) / self.model.n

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

    source: MomentModel = attrs.field(kw_only=True)
    """The model before any analytic weights were multiplied in. z and e each take their root."""

    def _rooted(self, values: FloatArray) -> FloatArray:
        scale = self.source.row_weights.scale
        return values if scale is None else (values.T * np.sqrt(scale)).T

    @functools.cached_property
    def instruments(self) -> tuple[FloatArray, IntArray]:
        z, equations = instrument_columns.raw(self.source)
        return self._rooted(z), equations

    @functools.cached_property
    def errors(self) -> FloatArray:
        found = np.asarray(residuals.raw(self.source, self.theta))
        return self._rooted(found.reshape(self.model.n, -1))

    @functools.cached_property
    def error_slopes(self) -> FloatArray:
        found = self._rooted(np.asarray(d_residuals.raw(self.source, self.theta)))
        return found.reshape(*self.errors.shape, self.model.k)

    @functools.cached_property
    def sigma_slopes(self) -> FloatArray:
        half = np.tensordot(self.errors.T * self.shares, self.error_slopes, 1)
        return half + half.transpose(1, 0, 2)

    def _indexes(self, lambda_: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The rows ζ_ij = z_ij′λ_j, and their mean products with the z and with themselves."""
        z, equations = self.instruments
        members = np.equal.outer(equations, np.arange(self.errors.shape[1]))
        indexes = z @ (members * lambda_[:, None])
        weighted = indexes * self.shares[:, None]
        return indexes, z.T @ weighted, indexes.T @ weighted

    def times(self, lambda_: FloatArray) -> FloatArray:
        (z, equations), e = self.instruments, self.errors
        (indexes, cross, _), sigma = self._indexes(lambda_), (e.T * self.shares) @ e
        own = e[:, equations] * (e @ cross.T) - (sigma[equations] * cross).sum(axis=1)
        return np.asarray(z * (indexes @ sigma)[:, equations] + own)

    def slope(self, lambda_: FloatArray) -> FloatArray:
        equations, cross = self.instruments[1], self._indexes(lambda_)[1]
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
    """The terms under a standard covariance, with any weights. `scale` is that of any smoothing."""
    cls = Terms
    if isinstance(spec, HAC):
        cls = _PrewhitenedTerms if spec.prewhite else _SerialTerms
        scale = model.n / (model.n - model.q) if spec.adjust else 1.0
    elif isinstance(spec, Cluster):
        cls = _ClusterTerms
    elif isinstance(spec, (DriscollKraay, Conley)):
        cls = _SpatialTerms if isinstance(spec, Conley) else _SerialTerms
    elif is_homoskedastic(spec, model, theta):
        return _HomoskedasticTerms(spec, absorb_weights(model), theta, scale, centre, source=model)
    return cls(spec, absorb_weights(model), theta, scale, centre)
