"""Confidence intervals and regions that invert GEL's LR, LM or J statistic."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.errors import ConvergenceWarning, SpecificationError, on_trial, quietly, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.estimators.gel.solver import GelProblem, search_gel
from momentfit.estimators.optimizers import LocalSearch
from momentfit.estimators.solving import FellBack, SearchOptions, limits_of
from momentfit.generics.doors import frame
from momentfit.generics.gel import gel_fit, solve_gel
from momentfit.generics.inference import conf_region, confint, spec_test
from momentfit.generics.remodel import rest_model, update
from momentfit.inference.intervals.regions import INTERVAL_TYPES, ConfidenceRegion, chosen, ellipse
from momentfit.inference.vcov.sandwich import whole_vector
from momentfit.keywords import Keywords
from momentfit.numerics.optimize.crossing import first_crossing
from momentfit.options import listing, plain, real, spelling
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray, Which


@attrs.frozen(eq=False)
class GelProfile:
    """T(c): a specification statistic with some parameters fixed at c, less its value at θ̂."""

    fit: GelFit
    kind: str
    at: list[int]
    whole: FloatArray
    covariance: FloatArray
    base: float

    @classmethod
    def of(cls, fit: GelFit, kind: str, names: list[str]) -> "GelProfile":
        if not fit.converged or fit.convergence.status == "evaluated":
            raise SpecificationError(
                "An inverted test is measured from the minimum, and this fit is not at one: "
                f"{fit.convergence.reason}."
            )
        estimates, covariance = whole_vector(fit, {"rob_to_miss": False})
        at = [list(estimates.index).index(name) for name in names]
        return cls(fit, kind, at, estimates.to_numpy(), covariance, spec_test(fit, kind).statistic)

    def refit(self, values: FloatArray, start: FloatArray, nu: FloatArray) -> GelFit | None:
        """The fit with the parameters fixed; None if restrictions or bounds rule that out."""
        fit, names = self.fit.regular, unrestricted(self.fit.model)[1].names
        how = SearchOptions(**limits_of(fit), optimizer=LocalSearch())
        try:
            fixed = {names[j]: value for j, value in zip(self.at, values, strict=True)}
            model = rest_model.raw(fit.model, fixed)
            if fit.call and (solve_gel.own(model) or gel_fit.own(model)):
                with on_trial():
                    return update(fit, model=model, theta0=start[model.restriction.free])
            with quietly():
                setup = GelProblem(model, fit.used, fit.inner)
                found = search_gel(setup, start[model.restriction.free], nu, how)
        except SpecificationError:
            return None
        return attrs.evolve(
            fit,
            model=model,
            theta=found.theta.to_numpy(),
            lambda_=found.lambda_.to_numpy(),
            objective=np.inf if found.objective is None else found.objective,
            convergence=found.convergence,
            reduction=None,
        )

    def slide(self, offset: FloatArray) -> FloatArray:
        """Wald's guess at the whole vector's move when the fixed parameters move by `offset`."""
        block = self.covariance[np.ix_(self.at, self.at)]
        return self.covariance[:, self.at] @ np.linalg.solve(block, offset)

    def reach(self, offset: FloatArray, critical: float) -> float:
        """How many times `offset` one can go from the estimate before the test rejects."""
        # Each refit starts on the line through the two nearest solutions; at first, on Wald's.
        slide = np.pad(self.slide(offset), (0, len(self.fit.nu)))
        path, doubts = {0.0: np.r_[self.whole, self.fit.nu]}, {}
        k = len(self.whole)

        def statistic(t: float) -> float:
            a, b = (sorted(path, key=lambda s: abs(s - t)) * 2)[:2]
            slope = slide if a == b else (path[b] - path[a]) / (b - a)
            guess = path[a] + (t - a) * slope
            refit = self.refit(self.whole[self.at] + t * offset, guess[:k], guess[k:])
            if refit is None:
                return np.inf
            settled = refit.converged or isinstance(refit.convergence, FellBack)
            doubts[t] = not settled and np.isfinite(refit.objective)
            if refit.converged:
                path[t] = np.r_[unrestricted(refit.model)[1].expand(refit.estimate), refit.nu]
            return spec_test(refit, self.kind).statistic - self.base

        end = first_crossing(statistic, critical, 1.0 if self.kind == "LR" else 0.7)
        if np.isfinite(end) and doubts and doubts[min(doubts, key=lambda t: abs(t - end))]:
            warn(
                "A refit did not converge at the edge of the confidence set, which may therefore "
                "be too small.",
                ConvergenceWarning,
            )
        return end

    def excess(self, critical: float, values: FloatArray) -> float:
        """T(c) less the critical value."""
        start = self.whole + self.slide(values - self.whole[self.at])
        if (refit := self.refit(values, start, self.fit.nu)) is None:
            return np.inf
        return spec_test(refit, self.kind).statistic - self.base - critical


def _critical(df: int, level: float, options: dict[str, Any]) -> float:
    known = ("corr", "of", "full", "df_adj", "rob_to_miss", "with_imp_prob")
    options = Keywords("confint", known).respell(options)
    corr = options.pop("corr", None)
    if plain(str(options.pop("of", "theta"))) != "theta":
        raise SpecificationError("Only Wald intervals are available for the multipliers.")
    if extra := [name for name, value in options.items() if name != "full" and value]:
        raise SpecificationError(
            f"An inverted test uses no covariance, so it takes no {listing(extra)}."
        )
    quantile = float(special.chdtri(df, 1 - real("level", level, 0, 1)))
    return quantile if corr is None else quantile * real("corr", corr, 0)


@confint.register(GelFit)
def _gel_confint(
    fit: GelFit,
    parm: Which | None = None,
    *,
    level: float = 0.95,
    type: str = "Wald",
    **options: Any,
) -> pd.DataFrame:
    kind = spelling("type", type, INTERVAL_TYPES)
    if kind == "Wald":
        return confint.dispatch(Fit)(fit, parm, level=level, **options)
    critical = _critical(1, level, options)
    estimates, matrix = chosen(fit, parm, {"full": options.get("full"), "rob_to_miss": False})
    profile = GelProfile.of(fit, kind.removeprefix("inv"), list(estimates.index))
    ends = np.repeat(estimates.to_numpy()[:, None], 2, axis=1)
    for row, at, variance in zip(ends, profile.at, matrix.diagonal(), strict=True):
        if variance != 0:  # A parameter that a restriction fixes stays a point.
            half = np.sqrt(critical * variance)
            one = attrs.evolve(profile, at=[at])
            row += [side * one.reach(np.array([side]), critical) for side in (-half, half)]
    return frame(ends, tuple(estimates.index), ("lower", "upper"))


@conf_region.register(GelFit)
def _gel_conf_region(
    fit: GelFit,
    parm: Which,
    *,
    level: float = 0.95,
    type: str = "Wald",
    npoints: int = 50,
    **options: Any,
) -> ConfidenceRegion:
    kind = spelling("type", type, INTERVAL_TYPES)
    if kind == "Wald":
        return conf_region.dispatch(Fit)(fit, parm, level=level, npoints=npoints, **options)
    critical = _critical(2, level, options)
    usual = {"full": options.get("full"), "rob_to_miss": False}
    estimates, _, offsets = ellipse(fit, parm, level, npoints, usual)
    profile = GelProfile.of(fit, kind.removeprefix("inv"), list(estimates.index))
    reaches = [profile.reach(offset, critical) for offset in offsets[:-1]]
    moves = offsets * np.array([*reaches, reaches[0]])[:, None]
    points = pd.DataFrame(estimates.to_numpy() + moves, columns=estimates.index)
    excess = functools.partial(profile.excess, critical)
    return ConfidenceRegion(points, estimates, level, kind, excess)
