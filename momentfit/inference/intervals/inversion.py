"""Confidence intervals and regions: Wald's, or those that invert an LR, LM or J statistic."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.errors import ConvergenceWarning, SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import GelFit
from momentfit.generics.doors import frame
from momentfit.generics.inference import SMALL_SAMPLE, conf_region, confint
from momentfit.inference.few.small import degrees_of_freedom
from momentfit.inference.intervals.bands import band
from momentfit.inference.intervals.profiles import Profile, Trial, profile_of
from momentfit.inference.intervals.regions import (
    ConfidenceRegion,
    chosen,
    ellipse,
    wald_intervals,
    wald_region,
)
from momentfit.inference.vcov.sandwich import whole_vector
from momentfit.keywords import Keywords
from momentfit.metering import having, repeating
from momentfit.numerics.optimize.crossing import first_crossing
from momentfit.options import listing, plain, real, spelling
from momentfit.progress import progress
from momentfit.types import FloatArray, Which

_USUAL = {"rob_to_miss": False}  # The covariance only guides the search.


@attrs.frozen(eq=False)
class Inversion:
    """The search for the values of the parameters `names` at which a profile rejects."""

    profile: Profile
    names: list[str]
    at: list[int]
    whole: FloatArray
    covariance: FloatArray

    @classmethod
    def of(cls, profile: Profile, names: list[str]) -> "Inversion":
        estimates, covariance = whole_vector(profile.fit, _USUAL)
        at = [list(estimates.index).index(name) for name in names]
        return cls(profile, names, at, estimates.to_numpy(), covariance)

    def trial(self, offset: FloatArray, state: FloatArray) -> Trial:
        values = self.whole[self.at] + offset
        with having(repeating, True):
            return self.profile.at(dict(zip(self.names, values, strict=True)), state)

    @property
    def state(self) -> FloatArray:
        return np.r_[self.whole, self.profile.multipliers]

    def slide(self, offset: FloatArray) -> FloatArray:
        """Wald's guess at the state's move when the fixed parameters move by `offset`."""
        block = self.covariance[np.ix_(self.at, self.at)]
        move = self.covariance[:, self.at] @ np.linalg.solve(block, offset)
        return np.pad(move, (0, len(self.profile.multipliers)))

    def require_centre(self, critical: float) -> None:
        """Refuse an LM test that rejects the estimate itself, as its other weights let it."""
        if self.profile.kind != "LM" or isinstance(self.profile.fit, GelFit):
            return
        statistic = self.trial(np.zeros(len(self.at)), self.state).statistic
        if not statistic < critical:
            raise SpecificationError(
                f"The LM test rejects the estimate of {listing(self.names)} itself (LM = "
                f"{statistic:.3g}), so no set surrounds it. The moments may be false or weak: "
                "see spec_test, and use conf_set."
            )

    def reach(self, offset: FloatArray, critical: float) -> float:
        """How many times `offset` one can go from the estimate before the test rejects."""
        # Each refit starts on the line through the two nearest solutions; at first, on Wald's.
        slide, path, doubts = self.slide(offset), {0.0: self.state}, {}

        def statistic(t: float) -> float:
            a, b = (sorted(path, key=lambda s: abs(s - t)) * 2)[:2]
            slope = slide if a == b else (path[b] - path[a]) / (b - a)
            found = self.trial(t * offset, path[a] + (t - a) * slope)
            doubts[t] = found.doubtful
            if found.state is not None:
                path[t] = found.state
            return found.statistic

        end = first_crossing(statistic, critical, 1.0 if self.profile.kind == "LR" else 0.7)
        nearest = sorted(doubts, key=lambda t: abs(t - end))[:2]
        if np.isfinite(end) and any(doubts[t] for t in nearest if abs(t - end) < 1e-2 * end):
            warn(
                "A refit did not converge at the edge of the confidence set, which may therefore "
                "be too small.",
                ConvergenceWarning,
            )
        return end

    def excess(self, critical: float, values: FloatArray) -> float:
        """The statistic less the critical value."""
        offset = values - self.whole[self.at]
        return self.trial(offset, self.state + self.slide(offset)).statistic - critical


def _kind(type: str, options: dict[str, Any], *more: str) -> str:
    kind = spelling("type", type, ("Wald", "invLR", "invLM", "invJ", *more))
    if not kind.startswith("inv") and options.pop("corr", None) is not None:
        raise SpecificationError("corr scales the critical value of an inverted test, not Wald's.")
    return kind


def _critical(df: int, level: float, options: dict[str, Any]) -> float:
    known = ["corr", "of", "full", "df_adj", "rob_to_miss", "with_imp_prob", *SMALL_SAMPLE]
    known += ["sandwich", "bread_only", "model_vcov", "windmeijer"]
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


@confint.register(Fit)
def _fit_confint(
    fit: Fit, parm: Which | None = None, *, level: float = 0.95, type: str = "Wald", **options: Any
) -> pd.DataFrame:
    if (kind := _kind(type, options, "sup-t")) == "Wald":
        return wald_intervals(fit, parm, level, options)
    if kind == "sup-t":
        return band(*chosen(fit, parm, dict(options)), level, degrees_of_freedom(fit, options))
    profile, critical = profile_of(fit, kind.removeprefix("inv")), _critical(1, level, options)
    estimates, matrix = chosen(fit, parm, {"full": options.get("full"), **_USUAL})
    every = Inversion.of(profile, list(estimates.index))
    ends = np.repeat(estimates.to_numpy()[:, None], 2, axis=1)
    with progress(len(ends), kind, " intervals") as advance:
        for row, name, at, size in zip(ends, every.names, every.at, matrix.diagonal(), strict=True):
            if size != 0:  # A parameter that a restriction fixes stays a point.
                half, one = np.sqrt(critical * size), attrs.evolve(every, names=[name], at=[at])
                one.require_centre(critical)
                row += [side * one.reach(np.array([side]), critical) for side in (-half, half)]
            advance()
    return frame(ends, tuple(estimates.index), ("lower", "upper"))


@conf_region.register(Fit)
def _fit_conf_region(
    fit: Fit,
    parm: Which,
    *,
    level: float = 0.95,
    type: str = "Wald",
    npoints: int = 50,
    **options: Any,
) -> ConfidenceRegion:
    if (kind := _kind(type, options)) == "Wald":
        return wald_region(fit, parm, level, npoints, options)
    profile, critical = profile_of(fit, kind.removeprefix("inv")), _critical(2, level, options)
    usual = {"full": options.get("full"), **_USUAL}
    estimates, _, offsets = ellipse(fit, parm, level, npoints, usual)
    both = Inversion.of(profile, list(estimates.index))
    both.require_centre(critical)
    reaches = []
    with progress(len(offsets) - 1, kind, " points") as advance:
        for offset in offsets[:-1]:
            reaches.append(both.reach(offset, critical))
            advance()
    moves = offsets * np.array([*reaches, reaches[0]])[:, None]
    points = pd.DataFrame(estimates.to_numpy() + moves, columns=estimates.index)
    return ConfidenceRegion(
        points, estimates, level, kind, functools.partial(both.excess, critical)
    )
