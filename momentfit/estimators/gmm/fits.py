"""`GmmFit`."""

from typing import Any

import attrs

from momentfit.covariance.specs import MomentCovariance
from momentfit.covariance.weights import (
    MomentWeights,
    RootWeights,
    factor_of,
    optimal_weights,
    root_of,
)
from momentfit.dispatch import cached
from momentfit.estimators.fit import Fit
from momentfit.generics.models import eval_weights, linear_form
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.linear import LinearModel
from momentfit.numerics.factors import CovarianceRoot
from momentfit.remodel.reduction import by_names, carried
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

TYPES = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iter": "iterated GMM",
    "cue": "continuously updated GMM",
    "tsls": "two-stage least squares",
    "3sls": "three-stage least squares",
    "eval": "GMM at given values",
}


@attrs.frozen(eq=False)
class FirstStep:
    """The estimate θ₁ at which later weights were formed, and the weights that gave it."""

    theta: FloatArray
    weights: MomentWeights | None


@attrs.frozen(kw_only=True, eq=False, repr=False)
class GmmFit(Fit):
    """A fit by GMM. It has the attributes of `Fit`, and these.

    Attributes
    ----------
    type
        `"onestep"`, `"twostep"`, `"iter"`, `"cue"`, `"tsls"`, `"3sls"` or `"eval"`.
    weights
        The W of the last minimisation. It is S(θ̂)⁻¹ for the CUE and wherever W does not matter,
        and the inverse of the `IID` S for one equation's 2SLS.
    efficient
        Whether W estimates S⁻¹, so that the covariance needs no sandwich.
    """

    type: str = "onestep"
    efficient: bool = False
    _weights: MomentWeights | None = attrs.field(default=None, repr=False)
    weights_vcov: MomentCovariance | None = attrs.field(default=None, repr=False)
    """The covariance whose inverse at θ̂ is W, if W was not given and it is not the model's."""
    first_step: FirstStep | None = attrs.field(default=None, repr=False)
    by_equation: bool = attrs.field(default=False, repr=False)
    """Whether each equation of a system was fitted alone."""

    @cached
    def factor(self) -> CovarianceRoot:
        """S at the estimate."""
        return factor_of(self.model, self.estimate)

    def optimal_weights(self) -> MomentWeights:
        """S⁻¹ at the estimate."""
        if self.reduction is not None:
            return weights_for(self.regular.optimal_weights(), self.regular.model, self.model)
        if not eval_weights.own(self.model):
            return optimal_weights(self.model, self.estimate, self.factor)
        return eval_weights(self.model, self.estimate)

    @cached
    def weights(self) -> MomentWeights:
        # Made on demand: a just-identified fit needs no S⁻¹, which may not even exist.
        if self._weights is not None:
            return self._weights
        if self.reduction is not None:
            return weights_for(self.regular.weights, self.regular.model, self.model)
        if self.weights_vcov is None:
            return self.optimal_weights()
        return eval_weights(reconfigure(self.model, vcov=self.weights_vcov), self.estimate)

    def fields_on(self, model: MomentModel) -> dict[str, Any]:
        def moved(weights: MomentWeights | None) -> MomentWeights | None:
            return None if weights is None else weights_for(weights, self.model, model)

        first = self.first_step
        if first is not None:
            first = FirstStep(carried(first.theta, self.model, model), moved(first.weights))
        return Fit.fields_on(self, model) | {"weights": moved(self._weights), "first_step": first}


@describe.register(GmmFit)
def _gmm_description(thing: GmmFit) -> str:
    model = thing.model
    if isinstance(model, LinearModel) and model.par_names == model.mom_names:
        estimated = thing.type != "eval" and linear_form.raw(model) is not None
        if estimated and not model.is_endo.any():
            return "least squares"
    return TYPES.get(thing.type, thing.type) + ", equation by equation" * thing.by_equation


def weights_for(weights: MomentWeights, source: MomentModel, target: MomentModel) -> MomentWeights:
    """One model's weights for another that has more of the same moments, or fewer."""
    root = by_names(root_of(weights, source), source.mom_names, target.mom_names)
    if isinstance(weights, RootWeights):
        return attrs.evolve(weights, root=root, names=target.mom_names)
    return RootWeights(root, target.mom_names)
