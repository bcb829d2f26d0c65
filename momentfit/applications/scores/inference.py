"""The covariance of a `ScoreFit`, its parts, and what reports say of it."""

from typing import Any

import numpy as np
import pandas as pd

from momentfit.applications.scores.criteria import free_hessian
from momentfit.applications.scores.fit import ScoreFit, implied_vcov, score_vcov
from momentfit.covariance.specs import MomentCovariance
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.estimators.solving import limits_of
from momentfit.generics.doors import by_row, frame
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.inference import bread, estfun, fit_eta, meat_gmm, mom_fct, vcov
from momentfit.generics.private import describe
from momentfit.generics.report import summary_parts
from momentfit.generics.stages import influence
from momentfit.inference.vcov.data_rows import even_shares
from momentfit.inference.vcov.influence import lifted_rows, through_moments
from momentfit.inference.vcov.misspecification import (
    has_own_conditions,
    influence_rows,
    long_run_vcov,
    read_eta,
)
from momentfit.inference.vcov.sandwich import finished, no_theta, sandwich_of, solver_of
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.numerics import linalg
from momentfit.options import flag
from momentfit.remodel.base import Step
from momentfit.remodel.settings import with_covariance
from momentfit.report.parts import Options, Parts
from momentfit.report.profile import Objective, objective_of
from momentfit.types import FloatArray, Theta


@vcov.register(ScoreFit)
def _score_fit_vcov(
    fit: ScoreFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    bread_only: bool = False,
    model_vcov: str | MomentCovariance | None = None,
    windmeijer: bool = False,
) -> pd.DataFrame:
    no_theta(theta)
    unwrapped = sandwich is not None and not flag("sandwich", sandwich)
    if flag("bread_only", bread_only) or flag("windmeijer", windmeijer) or unwrapped:
        raise SpecificationError(
            f"bread_only, sandwich=False and windmeijer are about GMM's weights, and "
            f"{describe.raw(fit)} has none. model_vcov='iid' gives a likelihood's inverse "
            "information, and model_vcov='MDS' the robust sandwich."
        )
    model = with_covariance(fit.model, model_vcov)
    if not model.k:
        matrix: FloatArray = np.empty((0, 0))
    elif flag("rob_to_miss", rob_to_miss):
        matrix = long_run_vcov(model, fit.estimate, influence_rows(fit, _whole_solver(fit)))
    else:
        factor = fit.factor if model is fit.model else score_vcov(model, fit.estimate)
        matrix = sandwich_of(model, factor, fit.solver)
    return finished(fit, matrix, full, df_adj)


@influence.register(ScoreFit, relies_on=[vcov])
def _score_influence(
    fit: ScoreFit, *, rob_to_miss: bool = False, sandwich: bool | None = None
) -> FloatArray:
    def rows(fit: ScoreFit) -> FloatArray:
        if flag("rob_to_miss", rob_to_miss):
            return influence_rows(fit, _whole_solver(fit)) * even_shares(fit.model)[:, None]
        # The scores fall as θ rises, so M is −B.
        return through_moments(fit, fit.estimate, -fit.solver)

    return lifted_rows(fit, rows)


def _whole_solver(fit: ScoreFit) -> FloatArray | None:
    """The inverse Jacobian of the first-order conditions, unless a user has redefined those."""
    if has_own_conditions(fit):
        return None
    hessian = free_hessian(fit.loss, fit.estimate)
    scale = linalg.nonzero(np.sqrt(np.abs(hessian.diagonal())))
    return -solver_of(hessian / scale[:, None]) / scale


def _free_scores(fit: ScoreFit, phi: FloatArray, weights: FloatArray | None) -> FloatArray:
    rows = Step(restriction=fit.loss.h).chain(moments(fit.model, phi), phi)
    return rows if weights is None else rows * weights[:, None]


@fit_eta.register(ScoreFit)
def _score_eta(fit: ScoreFit) -> "pd.Series[float]":
    return fit.theta


@mom_fct.register(object, ScoreFit)
def _score_conditions(eta: Any, fit: ScoreFit) -> FloatArray:
    return _free_scores(fit, read_eta(eta, fit.model.k, "θ"), fit.model.row_weights.scale)


@bread.register(ScoreFit)
def _score_bread(fit: ScoreFit) -> pd.DataFrame:
    return frame(fit.inverse_curvature, fit.par_names)


@meat_gmm.register(ScoreFit)
def _score_meat(fit: ScoreFit, robust: bool = False) -> pd.DataFrame:
    flag("robust", robust)
    return frame(fit.factor.around(fit.loss.h.jacobian(fit.estimate).T), fit.par_names)


@estfun.register(ScoreFit)
def _score_estfun(fit: ScoreFit) -> Any:
    # The derivatives of the loss, as GMM's are those of its objective.
    rows = -_free_scores(fit, fit.estimate, fit.model.row_weights.values)
    return by_row(fit.model, rows, fit.par_names)


@summary_parts.register(ScoreFit)
def _score_summary(thing: ScoreFit, fit: Fit, vcov_options: Options) -> Parts:
    scores = thing.loss.scores
    if implied_vcov(thing.model, thing.estimate) is not None:
        meaning = "homoskedastic" if scores.is_squares else "the inverse of the information"
        yield "Covariance", f"{describe.raw(thing.model.vcov)} ({meaning})"
    label = "Sum of squares" if scores.is_squares else "Log-likelihood" if scores.loglik else "Loss"
    yield label, f"{thing.objective:.8g}"


@objective_of.register(ScoreFit)
def _score_objective(fit: ScoreFit) -> Objective:
    scores = fit.loss.scores

    def refit(held: MomentModel, start: Theta) -> Fit:
        return gmm_fit(held, theta0=start, **limits_of(fit))

    def value(found: Any) -> float:
        return float(found.objective * (-2 if scores.loglik else 1))

    exact = scores.loglik and implied_vcov(fit.model, fit.estimate) is not None
    return Objective(fit.model, refit, value, exact)
