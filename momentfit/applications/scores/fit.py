"""`ScoreFit`, and the method of `gmm_fit` that minimises a loss."""

from typing import Any

import attrs
import numpy as np
from scipy.linalg import null_space

from momentfit.applications.scores.criteria import minimum
from momentfit.applications.scores.model import Loss, ScoreModel
from momentfit.covariance.base import is_standard
from momentfit.covariance.specs import IID
from momentfit.covariance.weights import MomentWeights, RootWeights, factor_of
from momentfit.dispatch import cached
from momentfit.errors import SpecificationError
from momentfit.estimators.budget import Best
from momentfit.estimators.feasible import on_chosen_branch
from momentfit.estimators.fit import Call, Convergence
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import is_optimal
from momentfit.estimators.gmm.steps import TYPES
from momentfit.estimators.optimizers import plan_of
from momentfit.estimators.solving import (
    ANY_WEIGHTS,
    SearchOptions,
    best_point,
    fit_and_report,
    needed_start,
)
from momentfit.generics.estimators import eval_gmm, gmm_fit, solve_gmm
from momentfit.generics.private import default_start, describe, information, moment_size
from momentfit.inference.vcov.sandwich import solver_of
from momentfit.models.base import MomentModel, own_fields
from momentfit.models.defaults import jacobian_of
from momentfit.numerics import linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import choose, protected
from momentfit.remodel.base import Step
from momentfit.types import FloatArray, Theta


def implied_vcov(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    """S, if the model's covariance takes it from the curvature of the loss."""
    usual = isinstance(model.vcov, IID) and is_standard(model)
    return information.raw(model, theta) if usual else None


def score_vcov(model: MomentModel, theta: FloatArray) -> CovarianceRoot:
    """S, factored without ever forming J′J."""
    return implied_vcov(model, theta) or factor_of(model, theta)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ScoreFit(GmmFit):
    """The minimum of a `ScoreModel`'s loss. It has the attributes of `GmmFit`, and this.

    Its `weights` are ones under which GMM has the same first-order conditions.

    Attributes
    ----------
    objective
        The weighted sum of what the function returns, such as the log-likelihood; for a
        formula, the sum of squared residuals.
    """

    objective: float

    @property
    def loss(self) -> Loss:
        found = Loss.of(self.model)
        assert found is not None
        return found

    @property
    def whole(self) -> FloatArray:
        return self.loss.h.expand(self.estimate)

    @cached
    def factor(self) -> CovarianceRoot:
        return score_vcov(self.model, self.estimate)

    @cached
    def curvature(self) -> CovarianceRoot:
        """A, for the whole vector."""
        return self.loss.scores.hessian_root(self.whole)

    @cached
    def inverse_curvature(self) -> FloatArray:
        """(H′AH)⁻¹; NaN, with a warning, if there is none."""
        root = self.curvature
        along = Step(restriction=self.loss.h).chain(root.rows, self.estimate)
        half = solver_of(along)
        if root.signs is None or not np.isfinite(half).all():
            return half @ half.T
        span, basis = linalg.orthonormalise(along)
        return basis @ solver_of((span.T * root.signs) @ span) @ basis.T

    @property
    def solver(self) -> FloatArray:
        """B = (H′AH)⁻¹H′, by which an error in ḡ moves the estimate."""
        return self.inverse_curvature @ self.loss.h.jacobian(self.estimate).T

    @cached
    def weights(self) -> MomentWeights:
        model = self.model
        free = linalg.cholesky(self.inverse_curvature, linalg.INVERTIBLE)
        if free is None:
            raise SpecificationError(
                "No weights make this fit one of GMM: the loss does not curve upward at it."
            )
        size = linalg.nonzero(moment_size.raw(model, self.estimate))
        jacobian = jacobian_of(model, self.estimate) / size[:, None]
        unmoved = null_space((jacobian / linalg.nonzero(linalg.norms(jacobian))).T).T / size
        root = np.vstack([free @ self.loss.h.jacobian(self.estimate).T, unmoved])
        return RootWeights(root, model.mom_names, "the loss's own")


@describe.register(ScoreFit)
def _score_fit_description(thing: ScoreFit) -> str:
    scores = thing.loss.scores
    if thing.type == "eval":
        return "the objective at given values"
    if scores.is_squares:
        return "nonlinear least squares"
    return "maximum likelihood" if scores.loglik else "minimum loss"


def _refuse_weights(model: MomentModel, options: dict[str, Any]) -> None:
    first = options.get("init_w", "ident")
    given = {
        "weights": not is_optimal(options.get("weights", "optimal")),
        "init_w": not (isinstance(first, str) and first == "ident"),
        "efficient_weights": options.get("efficient_weights"),
        "e_by_e": options.get("e_by_e"),
    }
    if name := next((name for name, is_set in given.items() if is_set), None):
        raise SpecificationError(
            f"{describe.raw(model)} is fitted by minimising its loss, so it takes no {name}. Rows "
            "are weighted by obs_weights. For GMM on its scores, fit "
            "convert(model, FunctionModel)."
        )


@gmm_fit.register(ScoreModel, remodelled=True)
def _score_gmm_fit(model: MomentModel, type: str = "twostep", **options: Any) -> GmmFit:
    if Loss.of(model) is None or solve_gmm.own(model, ANY_WEIGHTS):
        usual: GmmFit = gmm_fit.dispatch(MomentModel)(model, type, **options)
        return usual
    choose("type", type, TYPES)
    _refuse_weights(model, options)
    theta0, bounds, optimizer = (options.get(name) for name in ("theta0", "bounds", "optimizer"))
    model = on_chosen_branch(model, theta0, bounds)
    how = SearchOptions(protected(bounds), options.get("constraints"), optimizer)
    plan_of(how.optimizer)
    call = Call(gmm_fit, {"type": type, "theta0": protected(theta0)} | how.given(optimizer))

    def estimate(model: MomentModel, first_try: bool) -> ScoreFit:
        loss = Loss.of(model)
        assert loss is not None
        given: Theta | None = theta0 if first_try else None
        start = needed_start(model, default_start.raw(model) if given is None else given)
        theta, found = minimum(model, loss, start, how)
        with np.errstate(all="ignore"):
            value = loss.scores.sign * loss.total(loss.h.expand(theta))
        if not np.isfinite(value):
            found = found.failing("the objective is not finite at the fixed values")
        return ScoreFit(model=model, theta=theta, convergence=found, call=call, objective=value)

    def stopped(best: Best, why: Convergence) -> ScoreFit:
        theta = best_point(model, best, theta0)
        return ScoreFit(
            model=model, theta=theta, convergence=why, call=call, objective=best.objective
        )

    return fit_and_report(model, estimate, optimizer, stopped)


@eval_gmm.register(ScoreModel, remodelled=True)
def _score_eval_gmm(model: MomentModel, theta: FloatArray, weights: Any = None) -> GmmFit:
    fit: GmmFit = eval_gmm.dispatch(MomentModel)(model, theta, weights)
    if weights is not None or (loss := Loss.of(model)) is None:
        return fit
    value = loss.scores.sign * loss.total(loss.h.expand(fit.estimate))
    return ScoreFit(**own_fields(fit, object), objective=value)
