"""The reduced form of one linear equation, and its covariance Ω."""

import functools
from typing import NoReturn

import attrs
import numpy as np

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.base import covariance_of, is_bilinear, one_variance
from momentfit.covariance.clusters import independent_units
from momentfit.covariance.specs import HAC, IID, MDS, Cluster, MomentCovariance
from momentfit.errors import DataError, IdentificationError, SpecificationError
from momentfit.generics.models import linear_form
from momentfit.generics.private import describe, linear_layout, products_vcov
from momentfit.inference.hypothesis.instruments import single_units_as_controls, split_instruments
from momentfit.inference.weak.covariances import reinstrumented, require_rows_suffice
from momentfit.inference.weak.ratio import LinearRows, Ratio, whitener
from momentfit.models.base import MomentModel
from momentfit.models.identification import check_absorbed, dependence, rounded_dependence
from momentfit.models.linear import LinearModel
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import linalg
from momentfit.numerics.blocks import Products
from momentfit.options import listing
from momentfit.remodel.substitution import substituted
from momentfit.types import FloatArray

_GAP = 0.25  # Of the homoskedastic Ω. A single unit leaves about its share of the rows.


@attrs.frozen(eq=False)
class ReducedForm:
    """[Y y] regressed on the instruments: the m endogenous regressors, then the response.

    With the exogenous regressors partialled out and Q an orthonormal basis of the l excluded
    instruments, `means` is Q′[Y y]. The residuals are V = V̊ @ `loadings`, where V̊′V̊ = d I:
    d is `spare_rows`, n less q and the degrees of freedom of any absorbed effects.
    """

    model: LinearModel
    purpose: str
    names: tuple[str, ...]
    means: FloatArray
    loadings: FloatArray
    columns: FloatArray
    """The coefficients of √n Q and of V̊ on the stored columns."""
    spare_rows: int

    @classmethod
    def of(cls, given: MomentModel, purpose: str, robust: bool = True) -> "ReducedForm":
        model = substituted(given, purpose)
        model = single_units_as_controls(model, purpose) if robust else model
        n, root = model.row_weights.size, model.store.root(model.row_weights)
        included, excluded = split_instruments(model)
        names = tuple(model.par_names[j] for j in np.flatnonzero(model.is_endo))
        _check(model, purpose, names, len(excluded))
        z = np.r_[model.regressor_positions[included], model.instrument_positions[excluded]]
        left = np.r_[model.regressor_positions[model.is_endo], model.response_position]
        p, q = len(included), len(z)
        spare, triangle = rows_left(model) - q, linalg.upper(root[:, np.r_[z, left]])
        # A sum of endogenous regressors may be an instrument, and then V lacks a dimension.
        residuals = triangle[q:, q:]
        kept = linalg.independent(residuals, linalg.norms(root[:, left]), 1e-12)
        span, factor = np.linalg.qr(residuals[:, kept])
        inverse, columns = linalg.invert_upper(triangle[:q, :q]), np.eye(model.store.width)
        errors = columns[:, left] - columns[:, z] @ inverse @ triangle[:q, q:]
        unit = errors[:, kept] @ linalg.invert_upper(factor) * np.sqrt(spare / n)
        means, loadings = np.sqrt(n) * triangle[p:q, q:], span.T @ residuals * np.sqrt(n / spare)
        basis = np.hstack([columns[:, z] @ inverse[:, p:], unit])
        form = cls(model, purpose, names, means, loadings, basis, spare)
        return form._searched() if robust and not model.store.holds_rows else form

    def _searched(self) -> "ReducedForm":
        """Where a search for single units costs a pass, it is made only if Ω shows a gap."""
        u = self.loadings[:, -1]
        if np.linalg.eigvalsh(self.omega(u))[0] >= _GAP * (u @ u):
            return self
        model = single_units_as_controls(self.model, self.purpose, further_pass=True)
        return self if model is self.model else self.of(model, self.purpose, robust=False)

    @property
    def m(self) -> int:
        return len(self.names)

    @property
    def excluded(self) -> int:
        return len(self.means)

    @property
    def df2(self) -> int:
        count = independent_units(self.model)[0]
        return int(count - 1 if isinstance(self.model.vcov, Cluster) else self.spare_rows)

    @property
    def homoskedastic(self) -> bool:
        return bool(one_variance(self.model))

    def require_one(self, otherwise: str) -> None:
        if self.m != 1:
            raise SpecificationError(
                f"{self.purpose} is for one endogenous regressor, and there are {self.m}: "
                f"{listing(self.names)}. {otherwise}"
            )

    def require_errors(self) -> None:
        """Refuse an equation that holds exactly, for which the statistics are 0/0."""
        both = np.vstack([self.means, self.loadings * np.sqrt(self.spare_rows)])
        root = self.model.store.root(self.model.row_weights)
        size = np.linalg.norm(root[:, self.model.response_position])
        if abs(linalg.upper(both)[-1, -1]) <= 1e-13 * size * np.sqrt(self.model.row_weights.size):
            raise DataError(
                f"The regressors fit {self.model.response_name} exactly, so there is no error "
                f"for {self.purpose} to work with."
            )

    @functools.cached_property
    def _products(self) -> LinearModel:
        """A model with the moments √n Q_i × V̊_i u at θ = −u."""
        model, count = self.model, len(self.loadings)
        first = model.store.width + self.excluded
        return reinstrumented(
            model,
            np.hstack([self.columns, np.zeros((model.store.width, 1))]),
            [f"instrument_{j}" for j in range(self.excluded)],
            par_names=[f"residual_{j}" for j in range(count)],
            regressor_positions=first + np.arange(count),
            response_position=first + count,
            theta0=None,
            encoder=None,
            vcov=_small_sample(model),
            absorbed_effects=None,  # `_factor` counts the effects.
        )

    @property
    def _factor(self) -> float:
        n = self.model.row_weights.size
        factor = (n - isinstance(self.model.vcov, Cluster)) / self.spare_rows
        if _is_multiway(self.model.vcov):  # One factor for all the terms, from the least count.
            count = independent_units(self.model)[0]
            factor *= count / (count - 1)
        return factor

    def omega(self, u: FloatArray) -> FloatArray:
        """Ω(V̊u)."""
        if self.homoskedastic or not u.any():
            return float(u @ u) * np.eye(self.excluded)
        length = float(np.linalg.norm(u))
        return self._factor * length**2 * covariance_of(self._products, -u / length)

    def plain_covariance(self, instruments: FloatArray, error: FloatArray) -> FloatArray:
        """S, uncentred and without factors, for √n Q `instruments` times [√n Q, V̊] `error`."""
        model, count = self.model, instruments.shape[1]
        spec = _small_sample(model)
        z = self.columns[:, : self.excluded] @ instruments
        products = reinstrumented(
            model,
            np.column_stack([z, self.columns @ error]),
            [f"instrument_{j}" for j in range(count)],
            par_names=["none"],
            regressor_positions=np.array([model.store.width]),
            response_position=model.store.width + count,
            theta0=None,
            encoder=None,
            vcov=attrs.evolve(spec, cadjust=False) if isinstance(spec, Cluster) else spec,
            centered_vcov=False,
        )
        return covariance_of(products, np.zeros(1))

    @functools.cached_property
    def joint(self) -> FloatArray:
        """Ω(V̊), with an axis for the residual and one for the instrument on each side."""
        count, size = len(self.loadings), self.excluded
        if self.homoskedastic:
            return np.eye(count * size).reshape(count, size, count, size)
        model = self._products
        layout, spec = linear_layout.raw(model), model.vcov
        products = Products(-layout.slopes[:, :, 0].T, layout.instruments * count)
        if is_bilinear(model) and not isinstance(spec, HAC):
            found = products_vcov.raw(spec, model.store, model, products)
        else:
            require_rows_suffice(model, np.ones(count))
            found = covariance_of(with_rows(model, products.matrix(model.store.columns)), NO_THETA)
        return self._factor * np.reshape(found, (count, size, count, size))

    def ratio(self) -> Ratio:
        """g′Ω⁻¹g for the residual [Y y] b."""
        if self.homoskedastic:
            return Ratio(self.means, self.loadings)
        weights, size = self.model.row_weights, self.excluded
        # With the exogenous regressors partialled out, [Y y] is Q `means` + V̊ `loadings`.
        terms = self.columns @ np.vstack([self.means / np.sqrt(weights.size), self.loadings])
        instruments, equations = self.columns[:, :size], np.zeros(size, dtype=np.intp)
        rows = LinearRows(self.model.store, weights, instruments, equations, terms.T[:, :, None])
        if is_bilinear(self.model):
            return Ratio(self.means, self.loadings, joint=self.joint, rows=rows)
        return Ratio(self.means, self.loadings, covariance=self.omega, rows=rows)

    def whiten(self, matrix: FloatArray) -> FloatArray:
        """A root of the inverse of a covariance, or an error that says why there is none."""
        found = whitener(matrix)
        return self.singular(len(matrix)) if found is None else found

    def singular(self, size: int) -> NoReturn:
        count, units = independent_units(self.model)
        cause = (
            f"{count} {units} are too few for the covariance of {size} coefficients"
            if count <= size
            else "some combination of the reduced form's coefficients has no variance, as when "
            "the instruments fit a variable exactly or one is a dummy for a single row or cluster"
        )
        raise DataError(
            f"{self.purpose} cannot be computed under {describe.raw(self.model.vcov)}: {cause}. "
            "Use fewer instruments."
        )


def _check(model: LinearModel, purpose: str, names: tuple[str, ...], excluded: int) -> None:
    check_absorbed(model)
    if (n := rows_left(model, whole_rank=True)) <= model.q:
        raise DataError(f"{purpose} needs more rows than instruments, not {n} for {model.q}.")
    if not names:
        raise SpecificationError(
            f"{purpose} needs an endogenous regressor, and every regressor is an instrument."
        )
    x = model.store.root(model.row_weights)[:, model.regressor_positions]
    form = linear_form.raw(model)
    if fault := dependence(x, model.par_names) or rounded_dependence(form, model.par_names):
        raise IdentificationError(f"The regressors are collinear: {fault}. Drop it.")
    if not excluded:
        raise IdentificationError(
            f"There is no excluded instrument for {listing(names)}. Add instruments."
        )


def _is_multiway(spec: MomentCovariance) -> bool:
    return isinstance(spec, Cluster) and len(spec.cluster) > 1


def _small_sample(model: LinearModel) -> MomentCovariance:
    """The model's covariance, with the adjustments that the reduced form's factors presume."""
    spec = model.vcov
    if isinstance(spec, HAC):
        # Wilhelm's rule is tuned to overidentified estimates; without any it is Andrews'.
        return attrs.evolve(spec, adjust=False, bw="andrews" if spec.bw == "wilhelm" else spec.bw)
    if isinstance(spec, Cluster) and spec.cadjust == _is_multiway(spec):
        return attrs.evolve(spec, cadjust=not spec.cadjust)
    return MDS() if isinstance(spec, IID) and is_bilinear(model) else spec
