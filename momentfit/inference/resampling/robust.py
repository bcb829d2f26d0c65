"""The standard errors that studentise the misspecification-robust bootstrap."""

import attrs
import numpy as np

from momentfit.covariance.specs import MDS, Cluster
from momentfit.covariance.weights import RootWeights
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import FirstStep, GmmFit
from momentfit.generics.estimators import eval_gmm
from momentfit.generics.inference import fit_eta, mom_fct, vcov
from momentfit.generics.models import eval_weights
from momentfit.models.base import inherited
from momentfit.models.function import FunctionModel
from momentfit.remodel.independence import absorb_weights, sum_clusters
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


def miss_robust_vcov(fit: Fit) -> FloatArray:
    """The covariance that studentises draws which are not recentred."""
    if (
        isinstance(fit, GmmFit)
        and isinstance(fit.model.vcov, Cluster)
        and fit.model.q > fit.model.k
    ):
        return _clustered(fit)
    # Without overidentification the moments cannot be false, and `vcov` need not know the option.
    options = {} if fit.model.q == fit.model.k else {"rob_to_miss": True}
    return np.asarray(vcov(fit, **options), dtype=np.float64)


def _clustered(fit: GmmFit) -> FloatArray:
    model = fit.model
    if fit.type not in ("twostep", "iter", "cue"):
        # The weights ignore the clusters, so the conditions are those of independent rows.
        by_row = attrs.evolve(fit, model=reconfigure(model, vcov=MDS()), weights=fit.weights)
        eta = fit_eta(by_row)
        fields = inherited(
            absorb_weights(model), par_names=eta.index, mom_names=eta.index, theta0=None
        )
        conditions = FunctionModel(g=mom_fct.raw, x=by_row, **fields)
        return vcov(eval_gmm(conditions, eta)).to_numpy()[: model.k, : model.k]
    # On the clusters' sums this is the same estimator, but for the centring of unequal clusters
    # and the noise in 2SLS first-step weights. Percentile-t needs only that the sample and the
    # draws are scaled by one rule.
    sums, first = sum_clusters(model), fit.first_step
    assert first is not None
    if isinstance(first.weights, RootWeights):
        first = FirstStep(first.theta, attrs.evolve(first.weights, kind="given"))
    weights = eval_weights(sums, first.theta if fit.type == "twostep" else fit.estimate)
    summed = attrs.evolve(fit, model=sums, weights=weights, first_step=first)
    return vcov(summed, rob_to_miss=True).to_numpy()
