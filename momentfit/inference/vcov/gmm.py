"""The covariance of GMM estimates."""

from typing import Any

import numpy as np
import pandas as pd

from momentfit.covariance.base import is_standard
from momentfit.covariance.specs import MomentCovariance
from momentfit.covariance.weights import MomentWeights, factor_of, root_of
from momentfit.errors import SpecificationError
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.doors import by_row, frame
from momentfit.generics.inference import bread, estfun, meat_gmm, vcov
from momentfit.inference.vcov.conditions import robust_vcov
from momentfit.inference.vcov.misspecification import has_own_conditions
from momentfit.inference.vcov.sandwich import (
    finished,
    lift,
    lifted,
    lowered,
    no_theta,
    response,
    sandwich_of,
    solver_of,
    with_exact_moments,
)
from momentfit.inference.vcov.windmeijer import windmeijer_vcov
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments, whitened_jacobian
from momentfit.options import flag
from momentfit.remodel.settings import with_covariance
from momentfit.types import FloatArray


def _bread(fit: GmmFit, weights: MomentWeights) -> FloatArray:
    half = solver_of(whitened_jacobian(fit.model, fit.estimate, root_of(weights, fit.model)))
    return half @ half.T


def gmm_response(fit: GmmFit) -> FloatArray:
    """M: how an error in ḡ moves the estimate, an error in its exact combinations included."""
    model = fit.model
    if fit.reduction is not None:
        return with_exact_moments(fit, gmm_response(fit.regular))
    root = None if model.q == model.k else root_of(fit.weights, model)
    return response(model, fit.estimate, root)


def _sandwich(fit: GmmFit, model: MomentModel) -> FloatArray:
    factor = fit.factor if model is fit.model else factor_of(model, fit.estimate)
    return sandwich_of(model, factor, gmm_response(fit))


@vcov.register(GmmFit)
def _gmm_vcov(
    fit: GmmFit,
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
    model, n = with_covariance(fit.model, model_vcov), fit.model.row_weights.size
    asked = {
        "rob_to_miss": flag("rob_to_miss", rob_to_miss),
        "windmeijer": flag("windmeijer", windmeijer),
        "bread_only": flag("bread_only", bread_only),
        "sandwich": sandwich is not None and flag("sandwich", sandwich),
        "model_vcov": model is not fit.model,
    }
    chosen = [name for name, value in asked.items() if value]
    if len(chosen) > 1 and chosen != ["sandwich", "model_vcov"]:
        rivals = " and ".join(chosen)
        raise SpecificationError(f"{rivals} ask for different covariances. Choose one.")
    if model is not fit.model and model.k:
        return finished(fit, _sandwich(fit, model), full, df_adj, model)
    regular = fit.regular
    model = regular.model
    if not model.k:
        matrix: FloatArray = np.empty((0, 0))
    elif rob_to_miss and (model.q > model.k or is_standard(model) or has_own_conditions(fit)):
        matrix = robust_vcov(regular)
    elif windmeijer:
        matrix = windmeijer_vcov(regular)
    elif bread_only:
        matrix = _bread(regular, regular.weights) / n
    elif chosen or model.q == model.k or (sandwich is None and not fit.efficient):
        matrix = _sandwich(regular, model)
    else:
        matrix = _bread(regular, regular.optimal_weights()) / n
    return finished(fit, lifted(fit, matrix), full, df_adj)


@bread.register(GmmFit)
def _gmm_bread(fit: GmmFit) -> pd.DataFrame:
    return frame(lifted(fit, _bread(fit.regular, fit.regular.weights)), fit.par_names)


def _weighted_jacobian(fit: GmmFit) -> FloatArray:
    """WG."""
    root = root_of(fit.weights, fit.model)
    return root.T @ _whitened(fit, root)


def _whitened(fit: GmmFit, root: FloatArray) -> FloatArray:
    """`root @ G`, within the directions that exact moments leave free."""
    jacobian = whitened_jacobian(fit.model, fit.estimate, root)
    return jacobian if fit.regular is fit else lowered(fit, jacobian @ lift(fit))


@meat_gmm.register(GmmFit)
def _gmm_meat_gmm(fit: GmmFit, robust: bool = False) -> pd.DataFrame:
    if flag("robust", robust):
        return frame(fit.factor.around(_weighted_jacobian(fit).T), fit.par_names)
    half = _whitened(fit, root_of(fit.optimal_weights(), fit.model))
    return frame(half.T @ half, fit.par_names)


@estfun.register(GmmFit)
def _gmm_estfun(fit: GmmFit) -> Any:
    rows = moments(fit.model, fit.estimate) @ _weighted_jacobian(fit)
    weights = fit.model.row_weights
    scaled = rows if weights.values is None else rows * weights.values[:, None]
    return by_row(fit.model, scaled, fit.par_names)
