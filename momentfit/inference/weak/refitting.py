"""The CUE of all parameters but one, cheaply enough to be had at a hundred values of that one."""

import functools

import attrs
import numpy as np

from momentfit.covariance.weights import RootWeights, optimal_weights
from momentfit.estimators.gmm.cue import CueCriterion
from momentfit.estimators.gmm.solver import step
from momentfit.estimators.hollow import HollowRule, is_homoskedastic
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import SearchOptions
from momentfit.generics.estimators import first_step_weights, gmm_fit
from momentfit.generics.models import freeze_vcov, linear_form
from momentfit.generics.remodel import rest_model
from momentfit.inference.vcov.sandwich import solver_of
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, whitened_jacobian
from momentfit.numerics.optimize.newton import descend
from momentfit.numerics.optimize.region import Region
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


@attrs.frozen(eq=False)
class CueProfile:
    """Follows the valley of the two-step estimate as parameter j moves.

    `gmm_fit` answers every rejected or failed fit with many other starts, and most values on the
    line are rejected, so here there are at most two descents.
    """

    model: MomentModel
    j: int
    estimate: FloatArray
    root: FloatArray
    """A root of S⁻¹ at the estimate."""
    covariance: FloatArray
    """Of the estimate with its entry j; NaN if there is none."""

    @classmethod
    def of(cls, model: MomentModel, j: int, estimate: FloatArray) -> "CueProfile":
        root = optimal_weights(model, estimate).root
        half = solver_of(whitened_jacobian(model, estimate, root))
        return cls(model, j, estimate, root, half @ half[j] / model.row_weights.size)

    def require_slopes(self) -> None:
        """Raise what the CUE of the other parameters would, if single rows have no derivatives."""
        if self.model.k > 1:
            jacobian_of(self.model, self.estimate, self.model.row_weights.all_shares())

    def at(self, beta: float, hopeless: float = np.inf) -> tuple[FloatArray, bool]:
        """The parameters, and whether they are a verified minimum, or stand in for hollow ones.

        A slow descent is given up while the objective is above `hopeless`.
        """
        model, j = self.model, self.j
        if model.k == 1:
            return np.array([beta]), True
        fixed = rest_model(model, {model.par_names[j]: beta})
        outer, inner = unrestricted(model)[1], unrestricted(fixed)[1]
        tangent = self.covariance / self.covariance[j]
        guesses = [self.estimate + (beta - self.estimate[j]) * tangent, self.estimate]
        guesses += [] if model.theta0 is None else [model.theta0.to_numpy()]
        starts = [outer.expand(guess)[inner.free] for guess in guesses if np.isfinite(guess).all()]
        local = SearchOptions(optimizer=LocalSearch())
        if freeze_vcov.raw(model.vcov, model, self.estimate) is not model.vcov:
            # As in `gmm_fit`, whatever the covariance chooses is fixed at the first step.
            start = None if linear_form.raw(fixed) else starts[0]
            first = step(fixed, first_step_weights.raw(fixed), start, local)[0]
            fixed = reconfigure(fixed, vcov=freeze_vcov.raw(model.vcov, fixed, first))
        criterion = CueCriterion(fixed, self.root)
        start = min(starts, key=criterion.value)
        if np.isfinite(criterion.value(start)):
            # Far from the estimate, its S says little about how the moments are scaled.
            criterion = CueCriterion(fixed, optimal_weights(fixed, start).root)
        region = Region.everywhere(fixed.k)
        found = descend(criterion, start, region, True, hopeless / 2)
        if found.verified and model.q - model.k < 2 * found.value < hopeless:
            # A guess along the tangent may lie in another valley than fixed weights lead to.
            other = step(fixed, RootWeights(self.root, fixed.mom_names), found.theta, local)[0]
            if found.metric is None or np.linalg.norm(found.metric @ (other - found.theta)) > 0.5:
                again = descend(criterion, other, region, True, found.value)
                found = again if again.verified and again.value < found.value else found
        two_step = functools.cache(lambda: gmm_fit(fixed, theta0=start).estimate)
        rule, theta, verified = HollowRule(fixed, two_step), found.theta, found.verified
        if not is_homoskedastic(model, self.estimate) and rule.holds(theta):
            found = descend(criterion, two_step(), region, True, hopeless / 2)
            hollow = rule.holds(found.theta)
            theta, verified = (two_step(), True) if hollow else (found.theta, found.verified)
        return inner.expand(theta)[outer.free], verified
