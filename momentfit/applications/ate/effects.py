"""Treatment effects as differences of probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from momentfit.applications.ate.fit import AteFit, Influence
from momentfit.applications.ate.model import CONTROL
from momentfit.errors import SpecificationError
from momentfit.generics.ate import marginal
from momentfit.generics.estimators import eval_gmm
from momentfit.generics.gel import eval_rho, get_imp_prob
from momentfit.generics.inference import bread, estfun, fit_eta, mom_fct, vcov
from momentfit.generics.models import eval_moment
from momentfit.generics.report import summary
from momentfit.inference.few.jackknife import jackknife_vcov
from momentfit.inference.few.small import check_options, correction, degrees_of_freedom
from momentfit.inference.results import z_table
from momentfit.models.base import inherited
from momentfit.models.function import FunctionModel
from momentfit.numerics import linalg
from momentfit.options import flag
from momentfit.remodel.merging import numbered
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray


def _indexes(fit: AteFit, theta: FloatArray) -> FloatArray:
    """β₀ + β_j + w_i′γ, with a column for the control and one for each treatment."""
    c, whole = fit.design.columns, unrestricted(fit.model)[1].expand(theta)
    effects = whole[1 : 1 + len(c.treatments)]
    untreated = fit.design.index_at(whole) - c.treated @ effects
    return np.asarray(untreated[:, None] + np.r_[0.0, effects])


def _slopes(fit: AteFit, shares: FloatArray) -> FloatArray:
    """The derivative in θ of each group's mean probability under `shares`."""
    c = fit.design.columns
    density = fit.design.link.slope(_indexes(fit, fit.estimate)) * shares[:, None]
    arms = len(c.treatments)
    slopes = np.hstack([density.T @ c.z, np.zeros((1 + arms, arms))])
    slopes[:, 1 : 1 + arms] = np.diag(density.sum(axis=0))[:, 1:]
    return slopes @ unrestricted(fit.model)[1].jacobian(fit.estimate)


def _robust(fit: AteFit, means: FloatArray) -> FloatArray:
    """Stack Σπ_i(F_ij − P_j) = 0 under the fit's own conditions.

    This equals appending F_ij − P_j to the moments, and also works where that would make them
    collinear, as a single binary w does.
    """
    eta, k = fit_eta(fit).to_numpy(), fit.model.k

    # Differences are taken along uncorrelated directions, so that collinear data lose no digits.
    g = eval_moment(fit.model, fit.estimate)[:, fit.used]
    spread = np.linalg.qr((estfun(fit) @ bread(fit)).to_numpy()).R.T if k else np.eye(0)
    root = np.sqrt(len(g))
    own = linalg.block_diagonal(spread / root, np.linalg.inv(np.linalg.qr(g).R) * root)
    centre = np.r_[eta, means]
    basis = linalg.block_diagonal(own, np.eye(len(centre) - len(own)))

    def conditions(move: FloatArray, _: object) -> FloatArray:
        point = centre + basis @ move
        theta, lambda_ = point[:k], point[k : k + len(fit.used)]
        ratios = -eval_rho(fit.rho, eval_moment(fit.model, theta)[:, fit.used] @ lambda_, 1)
        gaps = fit.design.link.value(_indexes(fit, theta)) - point[len(eta) :]
        return np.hstack([mom_fct(point[: len(eta)], fit), ratios[:, None] * gaps]) @ basis

    origin = np.zeros(len(centre))
    fields = inherited(fit.model, par_names=numbered(len(origin)), theta0=None)
    fields |= {"mom_names": fields["par_names"], "centered_vcov": True}
    stacked = FunctionModel(g=conditions, x=fit, **fields)
    return vcov(eval_gmm(stacked, origin)).to_numpy()[len(eta) :, len(eta) :]


def _if_moments_hold(fit: AteFit, gaps: FloatArray, with_imp_prob: bool) -> FloatArray:
    """A mean's efficient error: its own, that from θ, less what the moments explain of it."""
    found = Influence.of(fit, with_imp_prob)
    root = np.sqrt(found.shares)[:, None]
    explained = np.linalg.lstsq(found.moments * root, gaps * root)[0]
    through_theta = found.theta @ _slopes(fit, found.shares).T
    return found.covariance(gaps + through_theta - found.balanced @ explained)


def _means(fit: Any) -> FloatArray:
    """The P_j."""
    return np.asarray(get_imp_prob(fit).pt) @ fit.design.link.value(_indexes(fit, fit.estimate))


def _covariance(fit: AteFit, rob_to_miss: bool, with_imp_prob: bool, df_adj: bool) -> FloatArray:
    """That of the P_j."""
    design, means, k = fit.design, _means(fit), fit.model.k
    values = design.link.value(_indexes(fit, fit.estimate))
    of_theta = vcov(fit, rob_to_miss=rob_to_miss, with_imp_prob=with_imp_prob).to_numpy()
    if design.columns.z.shape[1] == len(means) or not np.isfinite(of_theta).all():
        slopes = _slopes(fit, np.asarray(get_imp_prob(fit).pt))
        matrix = slopes @ of_theta @ slopes.T
    elif rob_to_miss:
        matrix, k = _robust(fit, means), k + len(means)
    else:
        matrix, k = _if_moments_hold(fit, values - means, with_imp_prob), k + len(means)
    return matrix * (fit.nobs / (fit.nobs - k) if flag("df_adj", df_adj) else 1)


@marginal.register(AteFit)
def _ate_marginal(
    fit: AteFit,
    *,
    rob_to_miss: bool | None = None,
    with_imp_prob: bool = False,
    df_adj: bool = False,
    full: bool = False,
    small: bool = False,
    jackknife: bool = False,
) -> pd.DataFrame:
    robust = not flag("jackknife", jackknife) if rob_to_miss is None else rob_to_miss
    options: dict[str, Any] = {
        "rob_to_miss": robust,
        "with_imp_prob": with_imp_prob,
        "df_adj": df_adj,
    }
    options |= {"small": small, "jackknife": jackknife}
    if fit.design.family == "linear":
        return summary(fit, full=full, **options).coef
    means, df = _means(fit), degrees_of_freedom(fit, options)
    if df is not None:
        check_options(options)
    if jackknife:
        matrix = jackknife_vcov(fit, _means)
    else:
        matrix = _covariance(fit, robust, with_imp_prob, df_adj)
        matrix = matrix * correction(fit, options)[0] if flag("small", small) else matrix
    contrasts = np.eye(len(means))
    contrasts[1:, 0] = -1
    estimates, variances = contrasts @ means, (contrasts @ matrix @ contrasts.T).diagonal()
    # An effect that a restriction sets to zero has a variance of rounding errors, and no test.
    variances = np.where(variances < 1e-12 * matrix.diagonal(), 0, variances)
    names = [CONTROL, *fit.design.columns.treatments]
    return z_table(pd.Series(estimates, names), np.diag(variances), df)


@marginal.register(object)
def _general_marginal(fit: object, **vcov_options: Any) -> pd.DataFrame:
    raise SpecificationError("marginal needs the result of ate_gel. Otherwise use delta_method.")
