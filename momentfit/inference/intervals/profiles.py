"""A test statistic as a function of some parameters, the others being refitted."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from momentfit.dispatch import generic
from momentfit.errors import DataError, IdentificationError, SpecificationError, on_trial, quietly
from momentfit.estimators.fit import Fit, is_feasible
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gel.solver import GelProblem, search_gel
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import objective, step
from momentfit.estimators.kclass import KClassFit
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import FellBack, SearchOptions, limits_of
from momentfit.generics.gel import gel_fit, solve_gel
from momentfit.generics.inference import hypothesis_test, spec_test
from momentfit.generics.private import describe
from momentfit.generics.remodel import rest_model, update
from momentfit.inference.hypothesis.restrictions import need_efficient
from momentfit.inference.resampling.refitting import refit, starts
from momentfit.inference.vcov.conditions import weights_spec
from momentfit.models.base import MomentModel
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


class Trial(NamedTuple):
    """The statistic at one value of the fixed parameters."""

    statistic: float
    state: FloatArray | None = None
    """The whole vector and any multipliers, from which a neighbour may start."""
    doubtful: bool = False


RULED_OUT = Trial(np.inf)


def _trial(found: Fit, statistic: float, *more: FloatArray) -> Trial:
    state = np.r_[unrestricted(found.model)[1].expand(found.estimate), *more]
    settled = found.converged or isinstance(found.convergence, FellBack)
    return Trial(statistic, state if found.converged else None, not settled)


@attrs.frozen(eq=False)
class Profile:
    """The test of a fit against its restricted refit, as `hypothesis_test` makes it."""

    fit: Any
    kind: str

    @property
    def multipliers(self) -> FloatArray:
        return np.empty(0)

    @property
    def model(self) -> MomentModel:
        """The model in which parameters are fixed."""
        return self.fit.model

    def at(self, fixed: dict[str, float], state: FloatArray) -> Trial:
        """The statistic; infinite where restrictions, bounds or the domain rule values out."""
        try:
            model = rest_model.raw(self.model, fixed)
            size = len(model.restriction.names)
            return self.trial(model, state[:size][model.restriction.free], state[size:])
        except SpecificationError:
            return RULED_OUT

    def refitted(self, model: MomentModel, start: FloatArray) -> Any:
        with on_trial():
            return refit(self.fit, model, next(starts(self.fit, start)))

    def trial(self, model: MomentModel, start: FloatArray, nu: FloatArray) -> Trial:
        try:
            found = self.refitted(model, start)
            with quietly():
                return _trial(found, hypothesis_test(self.fit, found, self.kind).statistic)
        except (DataError, IdentificationError):
            return Trial(np.inf, doubtful=True)


@attrs.frozen(eq=False)
class _HeldWeights(Profile):
    """The rise in Q under the fit's own weights (Newey and West 1987)."""

    @property
    def model(self) -> MomentModel:
        return self.fit.regular.model

    def trial(self, model: MomentModel, start: FloatArray, nu: FloatArray) -> Trial:
        fit = self.fit.regular
        with on_trial():
            how = SearchOptions(**limits_of(fit), optimizer=LocalSearch())
            theta, convergence = step(model, fit.weights, start, how)
        rise = objective(model, theta, fit.weights) - objective(
            fit.model, fit.estimate, fit.weights
        )
        if not np.isfinite(rise):
            return RULED_OUT
        return _trial(Fit(model=model, theta=theta, convergence=convergence), rise)


@attrs.frozen(eq=False)
class _ContinuouslyUpdated(Profile):
    """The rise in the CUE's objective, under the fit's bandwidth."""

    def trial(self, model: MomentModel, start: FloatArray, nu: FloatArray) -> Trial:
        fit, spec = self.fit, weights_spec(self.fit)
        try:
            found = self.refitted(reconfigure(model, vcov=spec), start)
            with quietly():
                low, high = (objective(f.model, f.estimate, f.weights) for f in (fit, found))
        except (DataError, IdentificationError):
            return Trial(np.inf, doubtful=True)
        return _trial(found, high - low) if is_feasible(found) else RULED_OUT


@attrs.frozen(eq=False)
class _Gel(Profile):
    """The rise in a specification statistic."""

    base: float

    @property
    def multipliers(self) -> FloatArray:
        return self.fit.nu

    @property
    def model(self) -> MomentModel:
        return self.fit.regular.model

    def trial(self, model: MomentModel, start: FloatArray, nu: FloatArray) -> Trial:
        fit = self.fit.regular
        if fit.call and (solve_gel.own(model) or gel_fit.own(model)):
            with on_trial():
                found = update(fit, model=model, theta0=start)
        else:
            how = SearchOptions(**limits_of(fit), optimizer=LocalSearch())
            with quietly():
                solution = search_gel(GelProblem(model, fit.used, fit.inner), start, nu, how)
            found = attrs.evolve(
                fit,
                model=model,
                theta=solution.theta.to_numpy(),
                lambda_=solution.lambda_.to_numpy(),
                objective=np.inf if solution.objective is None else solution.objective,
                convergence=solution.convergence,
                reduction=None,
            )
        trial = _trial(found, spec_test(found, self.kind).statistic - self.base, found.nu)
        return trial._replace(doubtful=trial.doubtful and bool(np.isfinite(found.objective)))


def require_minimum(fit: Fit) -> None:
    """Refuse a fit from which no test can be inverted."""
    if not fit.converged or fit.convergence.status == "evaluated":
        raise SpecificationError(
            "An inverted test is measured from the minimum, and this fit is not at one: "
            f"{fit.convergence.reason}."
        )


@generic
def profile_of(fit: Fit, kind: str) -> Profile:
    """The profile of `"LR"`, `"LM"` or `"J"`, or the reason why this fit has none."""


@profile_of.register(Fit)
def _fit_profile(fit: Fit, kind: str) -> Profile:
    if not isinstance(fit, (GelFit, GmmFit, KClassFit)):
        raise SpecificationError(
            f"type='inv{kind}' inverts a test of GEL, efficient GMM or LIML, and this fit is "
            f"{describe.raw(fit)}. conf_set inverts tests of the model itself."
        )
    require_minimum(fit)
    if isinstance(fit, GelFit):
        return _Gel(fit, kind, spec_test(fit, kind).statistic)
    if kind == "J":
        raise SpecificationError(
            f"type='invJ' inverts a GEL test, and this fit is {describe.raw(fit)}. Use 'invLR', "
            "or conf_set with type='S'."
        )
    need_efficient(kind, fit)
    if kind == "LM" or isinstance(fit, KClassFit):
        return Profile(fit, kind)
    return (_ContinuouslyUpdated if fit.type == "cue" else _HeldWeights)(fit, kind)
