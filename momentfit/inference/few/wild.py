"""The wild test: Kline and Santos's (2012) score bootstrap, with the null refitted."""

from typing import Any

import attrs
import numpy as np
from scipy.linalg import null_space

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.specs import MDS
from momentfit.covariance.weights import root_of
from momentfit.errors import (
    ConvergenceWarning,
    IdentificationError,
    SpecificationError,
    recording,
    warn,
)
from momentfit.estimators.fit import Fit, is_feasible
from momentfit.estimators.gel.fits import balances_rows
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import gmm_fit, tsls
from momentfit.generics.private import check_identified, instrument_columns
from momentfit.generics.remodel import rest_model
from momentfit.generics.resampling import Seed, wild_test
from momentfit.inference.few.signs import Scores, Signs
from momentfit.inference.few.units import Units, rows_are_entities
from momentfit.inference.resampling.parallel import read_run
from momentfit.inference.results import TestResult
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_rows, moments, whitened_jacobian
from momentfit.numerics import linalg
from momentfit.options import listing, spelling
from momentfit.remodel.conditions import gradients_of
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.remodel.updating import as_given
from momentfit.types import FloatArray

TOO_FEW = 5
"""With this many units or fewer, the least p-value is above 5%."""
_MARKED_INFLATION = 1.2  # Signs cannot mimic φ. From here on a 5% test rejects over 7%.


@attrs.frozen(kw_only=True, repr=False)
class WildTest(TestResult):
    """What `wild_test` returns. `df` is the number of tested moments; the law is not χ².

    Attributes
    ----------
    reps, enumerated
        How many vectors of signs were used, and whether those are all that there are.
    """

    reps: int
    enumerated: bool


def has_fixed_weights(model: MomentModel) -> bool:
    """Whether the null is fitted in one step."""
    return rows_are_entities(model) or instrument_columns.raw(model) is not None


def null_fit(model: MomentModel, **start: Any) -> GmmFit:
    """Fit without the clusters' covariance, which few clusters estimate badly."""
    if rows_are_entities(model):
        return gmm_fit(reconfigure(model, vcov=MDS()), "onestep", **start)
    if instrument_columns.raw(model) is None:
        return gmm_fit(reconfigure(model, vcov=MDS()), **start)
    return gmm_fit(model, "onestep", init_w="tsls", **start) if start else tsls(model)


@attrs.frozen(eq=False)
class Projection:
    """L, whose columns are the tested combinations of the moments, and P."""

    tested: FloatArray
    solver: FloatArray

    @classmethod
    def of(cls, model: MomentModel, fit: GmmFit, type: str) -> "Projection":
        regular = fit.regular
        root = root_of(regular.weights, regular.model)
        jacobian = whitened_jacobian(regular.model, regular.estimate, root)
        span, basis = linalg.orthonormalise(jacobian)
        rest = np.linalg.qr(span, "complete")[0][:, regular.model.k :]
        if type == "score":
            larger = _larger_jacobian(model, fit, root)
            turn = np.linalg.svd(rest.T @ larger, full_matrices=False)[0]
            rest = rest @ turn[:, : larger.shape[1] - regular.model.k]
        if not rest.shape[1]:
            raise IdentificationError(
                "Under the null the moments are all used to estimate the free parameters, so none "
                "is left to test. Add instruments, or restrict more."
            )
        return cls(root.T @ rest, basis @ span.T @ root)

    def scores(self, units: Units, model: MomentModel, theta: FloatArray) -> Scores:
        g = moments(model, theta)
        slopes = [units.sums(jacobian_rows(model, theta, column)) for column in self.tested.T]
        moves = units.sums(g @ self.solver.T) / model.row_weights.size
        return Scores(units.sums(g @ self.tested), np.stack(slopes, axis=1), moves)


def _larger_jacobian(model: MomentModel, fit: GmmFit, root: FloatArray) -> FloatArray:
    """An orthonormal basis of the whitened Jacobian of `model`, at the null's estimate."""
    (parent, inner), outer = unrestricted(fit.regular.model), unrestricted(model)[1]
    theta, directions = inner.expand(fit.regular.estimate), outer.directions
    if directions is None:
        directions = null_space(gradients_of(outer.conditions, theta))
    if fit.reduction is not None:
        directions = fit.reduction.tangent(unrestricted(fit.model)[0], directions)
    jacobian = whitened_jacobian(parent, theta, root) @ directions
    if not np.isfinite(jacobian).all() or len(linalg.independent(jacobian)) < jacobian.shape[1]:
        raise IdentificationError(
            "There is no score test here: under the null the model's Jacobian lacks full rank. "
            "type='AR' does not need it."
        )
    return linalg.orthonormalise(jacobian)[0]


def require_enough(units: Units, tested: int, type: str) -> None:
    """Refuse a test whose statistic is the same under all signs."""
    if units.count <= tested:
        remedy = "Use type='score', which tests fewer" if type == "AR" else "Test fewer"
        raise IdentificationError(
            f"The wild test of {tested} moments needs more clusters, or independent rows, than "
            f"that, and there are {units.count} {units.word}. {remedy}."
        )


def prepared(model: MomentModel, reps: int, seed: Seed, purpose: str) -> tuple[Units, Signs]:
    """The model's units, and their signs."""
    reps, seed, _ = read_run(reps, 1, seed, None)
    units = Units.of(model, purpose)
    if balances_rows(model):
        raise SpecificationError(
            f"{purpose} takes the moments to be true, and balancing moments are false unless the "
            "groups were balanced already. Use jackknife=True."
        )
    if inflation(model) > _MARKED_INFLATION:
        warn(
            f"The absorbed effects have small levels that tie the {units.word} together, so the "
            "wild test rejects too often. Cluster so that those levels lie within the clusters."
        )
    return units, Signs(units.count, reps, seed)


def warn_if_powerless(units: Units) -> None:
    if units.count <= TOO_FEW:
        warn(
            f"With {units.count} {units.word} the wild test's p-value is at least "
            f"{2.0 ** (1 - units.count):g}. To reject at 5% takes {TOO_FEW + 1} clusters."
        )


@wild_test.register(MomentModel)
def _general_wild_test(
    model: MomentModel,
    R: Any,
    rhs: Any = None,
    *,
    type: str = "AR",
    reps: int = 9999,
    seed: Seed = 0,
) -> WildTest:
    type = spelling("type", type, ("AR", "score"))
    units, signs = prepared(model, reps, seed, "The wild test")
    restricted = rest_model(model, R, rhs)
    if restricted.k >= model.k:
        raise SpecificationError("The model imposes these restrictions already: none is new.")
    if type == "score":
        check_identified.raw(model)
    earlier = unrestricted(model)[1].texts
    null = listing(text for text in unrestricted(restricted)[1].texts if text not in earlier)
    if type == "AR" and (earlier or model.q > model.k):
        null += ", and the model holds"
    df = model.q - restricted.k if type == "AR" else model.k - restricted.k
    with recording():
        fit, statistic, pvalue = null_fit(restricted), np.nan, np.nan
        if not is_feasible(fit):
            statistic, pvalue = np.inf, 0.0
        elif fit.converged:
            projection = Projection.of(model, fit, type)
            require_enough(units, df := projection.tested.shape[1], type)
            scores = projection.scores(units, fit.regular.model, fit.regular.estimate)
            statistic, pvalue = scores.test(signs)
            warn_if_powerless(units)
        else:
            why = f"the fit under the null did not converge: {fit.convergence.reason}"
            warn(f"The wild test has no p-value, since {why}.", ConvergenceWarning)
    return WildTest(
        name=f"Wild {type} test",
        null=null,
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        reps=signs.reps,
        enumerated=signs.enumerated,
    )


@wild_test.register(Fit)
def _fit_wild_test(model: Fit, *args: Any, **options: Any) -> Any:
    return wild_test(as_given(model._tested), *args, **options)
