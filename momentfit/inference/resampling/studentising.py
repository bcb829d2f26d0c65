"""The covariance that studentises the bootstrap's draws where they are not recentred."""

import attrs
import numpy as np

from momentfit.covariance.specs import Cluster
from momentfit.covariance.weights import RootWeights
from momentfit.errors import on_trial
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import FirstStep, GmmFit
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_weights
from momentfit.inference.vcov.sandwich import lifted
from momentfit.remodel.independence import sum_clusters
from momentfit.types import FloatArray


def miss_robust_vcov(fit: Fit) -> FloatArray:
    """The covariance under `rob_to_miss`, or one as good for the purpose."""
    model = fit.model
    weighted = isinstance(fit, GmmFit) and fit.type in ("twostep", "iter", "cue")
    if model.q > model.k and weighted and isinstance(model.vcov, Cluster):
        return lifted(fit, _of_sums(fit.regular))  # type: ignore[arg-type]
    # Without overidentification the moments cannot be false, and `vcov` need not know the option.
    options = {} if model.q == model.k else {"rob_to_miss": True}
    return np.asarray(vcov(fit, **options), dtype=np.float64)


def _of_sums(fit: GmmFit) -> FloatArray:
    # On the clusters' sums this is the same estimator, but for the centring of unequal clusters
    # and the noise in 2SLS first-step weights. Percentile-t needs only that the sample and the
    # draws are scaled by one rule.
    sums, first = sum_clusters(fit.model), fit.first_step
    assert first is not None
    if isinstance(first.weights, RootWeights):
        first = FirstStep(first.theta, attrs.evolve(first.weights, kind="given"))
    weights = eval_weights(sums, first.theta if fit.type == "twostep" else fit.estimate)
    summed = attrs.evolve(fit, model=sums, weights=weights, first_step=first, weights_vcov=None)
    with on_trial():  # For that reason the estimate need not solve the sums' conditions.
        return vcov(summed, rob_to_miss=True).to_numpy()
