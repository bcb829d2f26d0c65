"""What `bootstrap` returns."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import warn
from momentfit.generics.doors import frame, series
from momentfit.generics.inference import confint
from momentfit.inference.resampling.parallel import in_words
from momentfit.options import flag, positions, real
from momentfit.types import FloatArray, IntArray, Which


@attrs.frozen(eq=False)
class Figures:
    """A fit's whole vector, its standard errors and the specification statistic; or stacks."""

    theta: FloatArray
    errors: FloatArray
    statistic: Any


@attrs.frozen(kw_only=True, eq=False, repr=False)
class BootstrapResult:
    """The draws of a bootstrap, and the inference that rests on them.

    Attributes
    ----------
    draws
        θ*, a row for each draw that succeeded, indexed by the draw's number.
    std_errors
        The standard deviations of the draws.
    spec_pvalue
        (1 + #{J* ≥ J})/(1 + B) over those B draws, where J is GMM's J or GEL's LR. NaN if there is
        nothing to test, or if the scheme does not impose the moments.
    reps, n_failed, failures
        The number of draws asked for; of those that failed; and of these by reason.
    notes
        The warnings of the refits that succeeded, with their counts.
    scheme, block_length, seed
        With `reps`, the arguments that repeat the run.
    """

    scheme: str
    block_length: int | None
    seed: int
    reps: int
    failures: Mapping[str, int]
    notes: Mapping[str, int]
    _description: str
    _names: tuple[str, ...]
    _free: tuple[str, ...]
    _sample: Figures
    _refits: Figures
    _numbers: IntArray

    @property
    def n_failed(self) -> int:
        return self.reps - len(self._numbers)

    @property
    def draws(self) -> pd.DataFrame:
        values = self._refits.theta[:, positions(self._free, self._names)]
        return pd.DataFrame(values, pd.Index(self._numbers, name="draw"), list(self._free))

    @property
    def std_errors(self) -> "pd.Series[float]":
        return series(self.draws.to_numpy().std(axis=0, ddof=1), self._free)

    @property
    def spec_pvalue(self) -> float:
        if np.isnan(self._sample.statistic):
            return float("nan")
        beyond = np.count_nonzero(self._refits.statistic >= self._sample.statistic)
        return (1 + int(beyond)) / (1 + len(self._numbers))

    def confint(
        self, parm: Which | None = None, *, level: float = 0.95, symmetric: bool = False
    ) -> pd.DataFrame:
        """Return percentile-t intervals, as a frame with the columns `lower` and `upper`.

        With α = 1 − `level`, they run from θ̂ − s t*(1 − α/2) to θ̂ − s t*(α/2), or if `symmetric`
        are θ̂ ± s |t*|(1 − α). The quantile p of B draws is the (B + 1)p-th smallest. Names may
        be any of a restricted model's whole vector.
        """
        return confint.raw(self, parm, level=level, symmetric=symmetric)

    def _ends(self, at: IntArray, level: float, symmetric: bool) -> FloatArray:
        theta, errors = self._sample.theta[at], self._sample.errors[at]
        moves = self._refits.theta[:, at] - theta
        t = np.divide(moves, self._refits.errors[:, at], np.zeros_like(moves), where=errors > 0)
        if symmetric:
            quantiles = np.outer([1, -1], np.quantile(np.abs(t), level, axis=0, method="weibull"))
        else:
            quantiles = np.quantile(t, [(1 + level) / 2, (1 - level) / 2], axis=0, method="weibull")
        return np.asarray(theta - errors * quantiles).T

    def __repr__(self) -> str:
        failed = f"{self.n_failed} FAILED" if self.n_failed else "none failed"
        lines = [f"Bootstrap of {self._description}: {self.reps} draws, {failed}"]
        if self._free:
            at = positions(self._free, self._names)
            table = frame(self._sample.theta[at], self._free, ("estimate",))
            table["std_error"] = self.std_errors
            if len(self._numbers) >= _draws_needed(0.95, False):
                table[["lower 95%", "upper 95%"]] = self._ends(at, 0.95, False)
            lines.append(table.to_string(float_format="{:.5g}".format))
            if "lower 95%" not in table:
                lines.append(f"95% intervals need at least {_draws_needed(0.95, False)} draws.")
        if not np.isnan(self.spec_pvalue):
            statistic = self._sample.statistic
            lines.append(f"Specification: statistic={statistic:.5g}, pvalue={self.spec_pvalue:.4g}")
        for title, counts in (("Failures:", self.failures), ("Warnings of refits:", self.notes)):
            if counts:
                lines.append(title + in_words(dict(counts)))
        return "\n".join(lines)


def _draws_needed(level: float, symmetric: bool) -> int:
    return int(np.ceil((1 if symmetric else 2) / (1 - level) - 1e-6)) - 1


@confint.register(BootstrapResult)
def _bootstrap_result_confint(
    fit: BootstrapResult,
    parm: Which | None = None,
    *,
    level: float = 0.95,
    symmetric: bool = False,
) -> pd.DataFrame:
    level, symmetric = real("level", level, 0, 1), flag("symmetric", symmetric)
    # Positions count the free parameters, as they do for the fit.
    asked = [name for name in np.ravel(np.array(parm, dtype=object)) if isinstance(name, str)]
    among = fit._free if set(asked) <= set(fit._free) else fit._names
    names = among if parm is None else tuple(among[j] for j in positions(parm, among))
    if len(fit._numbers) < (needed := _draws_needed(level, symmetric)):
        warn(
            f"{len(fit._numbers)} draws are too few for level={level:g}, which needs {needed}: "
            "the intervals end at the most extreme draws, and are too short. Raise reps."
        )
    ends = fit._ends(positions(names, fit._names), level, symmetric)
    return frame(ends, names, ("lower", "upper"))
