"""How a fit's estimates rest on each moment, and how well each moment is met."""

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.covariance.base import row_scale
from momentfit.covariance.weights import root_of
from momentfit.errors import quietly
from momentfit.estimators.gel.fits import GelFit, has_plain_rows
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.doors import frame
from momentfit.generics.stages import moment_fit
from momentfit.inference.vcov.gel import covariance_of_mean, gel_response
from momentfit.inference.vcov.gmm import gmm_response
from momentfit.inference.vcov.sandwich import solver_of, with_exact_moments
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, mean_of, moments
from momentfit.numerics import blocks, factors, linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.remodel.reduction import by_names
from momentfit.types import FloatArray

_FITTED = 1e-6  # An error below this share of the moment's own is rounding in the projection.
_EXACT = 1e-7  # The share of its size that stands for the spread of a moment that has none.
_PINNED = 1e-12  # A standard error below this share of its estimate is none.
_LOST = 1e-8  # A parameter with this share of its slope left has only numerical noise.


def _gel_factor(model: MomentModel, g: FloatArray) -> CovarianceRoot:
    """The uncentred S that GEL's covariance rests on."""
    weights = model.row_weights
    if not has_plain_rows(model):
        return factors.any_factor(covariance_of_mean(model, g) * weights.size)
    return CovarianceRoot(blocks.gram_root(g, weights.all_shares()) * np.sqrt(row_scale(model)))


@attrs.frozen(eq=False)
class Linearised:
    """A fit near its estimate: G, M = (G′WG)⁻¹G′W, and a root of V = S/n."""

    fit: GmmFit | GelFit
    jacobian: FloatArray
    response: FloatArray
    factor: CovarianceRoot

    @classmethod
    def of(cls, fit: GmmFit | GelFit) -> "Linearised":
        model, theta = fit.model, fit.estimate
        response: FloatArray = np.zeros((0, model.q))
        if isinstance(fit, GmmFit):
            factor, response = fit.factor, gmm_response(fit) if model.k else response
        else:
            factor = _gel_factor(model, moments(model, theta))
            if model.k:
                regular = fit.regular
                names = regular.active.mom_names, regular.model.mom_names
                response = with_exact_moments(fit, by_names(gel_response(regular)[0], *names))
        scaled = attrs.evolve(factor, rows=factor.rows / np.sqrt(model.row_weights.size))
        return cls(fit, jacobian_of(model, theta), response, scaled)

    def variances(self, outer: FloatArray) -> FloatArray:
        """The diagonal of `outer` V `outer`′."""
        found = self.factor.around(outer)
        signed = self.factor.signs is not None and np.isfinite(found).all()
        repair = signed and not factors.is_semidefinite(found)
        return (self.factor.around(outer, signed=False) if repair else found).diagonal()

    @property
    def spread(self) -> FloatArray:
        return np.sqrt(self.variances(np.eye(self.fit.model.q)))

    def standardized(self) -> FloatArray:
        """Λ in standard errors of the estimates, for one standard error of each moment."""
        return -self.response * self.spread / np.sqrt(self.variances(self.response))[:, None]

    def _weights_root(self, size: FloatArray) -> FloatArray:
        fit, model = self.fit, self.fit.model
        if isinstance(fit, GelFit):
            regular = fit.regular
            root = by_names(gel_response(regular)[1], regular.active.mom_names, model.mom_names)
        else:
            root = np.diag(1 / size) if model.q == model.k else root_of(fit.weights, model)
        if fit.reduction is None:
            return root
        exact = fit.reduction.imposed(model)[0]
        weight = np.abs(root * size).max(initial=1) / (_EXACT * np.abs(exact) @ size)
        return np.vstack([exact * weight[:, None], root])

    def losses(self) -> tuple[FloatArray, FloatArray]:
        """The relative rise in each variance without each moment: under W, and optimally."""
        (q, k), before = self.jacobian.shape, self.variances(self.response)
        if not (k and np.isfinite(before).all()):
            return np.full((k, q), np.nan), np.full((k, q), np.nan)
        size = linalg.nonzero(self.spread + np.abs(self.jacobian) @ np.sqrt(before))
        rows, singular = self.factor.rows, len(linalg.independent(self.factor.rows, size)) < q
        rows = np.vstack([rows, np.diag(_EXACT * size)]) if singular else rows

        def optimal(kept: np.typing.NDArray[np.bool_]) -> FloatArray:
            root = np.zeros((kept.sum(), q))
            root[:, kept] = linalg.invert_upper(linalg.upper(rows[:, kept])).T
            return root

        def under(root: FloatArray) -> FloatArray:
            with quietly():
                found = self.variances(solver_of(root @ self.jacobian) @ root)
            return np.where(np.isnan(found), np.inf, found)

        def gauge(kept: np.typing.NDArray[np.bool_]) -> FloatArray:
            """G in units in which no moment swamps the others."""
            return (np.diag(kept / size) if singular else optimal(kept)) @ self.jacobian

        every, given = np.ones(q, dtype=bool), self._weights_root(size)
        lengths, found = linalg.norms(gauge(every)), np.full((2, k, q), np.inf)
        best = under(optimal(every))
        for j, kept in enumerate(~np.eye(q, dtype=bool)):
            if q > k and len(linalg.independent(gauge(kept), lengths, _LOST)) == k:
                found[:, :, j] = under(given * kept) / before, under(optimal(kept)) / best
        # A variance that is only rounding, as under an exact moment, rises by no known share.
        found[:, np.sqrt(before) <= _PINNED * np.abs(self.fit.estimate)] = np.nan
        return found[0] - 1, found[1] - 1


@moment_fit.register((GmmFit, GelFit))
def _moment_fit(fit: GmmFit | GelFit) -> pd.DataFrame:
    model, parts = fit.model, Linearised.of(fit)
    left, mean = np.eye(model.q), mean_of(model, fit.estimate)
    if fit.convergence.status != "evaluated":
        left = left - parts.jacobian @ parts.response
    errors = np.sqrt(parts.variances(left))
    # A moment that has no variance of its own is judged by the terms that cancel in it.
    terms = np.abs(parts.jacobian) @ np.sqrt(parts.variances(parts.response))
    errors[errors < _FITTED * np.maximum(parts.spread, _FITTED * terms)] = 0
    z = left @ mean / np.where(errors > 0, errors, np.nan)
    table = np.column_stack([mean, errors, z, 2 * special.ndtr(-np.abs(z))])
    return frame(table, model.mom_names, ("mean", "std_error", "statistic", "pvalue"))
