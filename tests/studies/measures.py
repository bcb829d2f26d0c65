"""What is measured on one sample: p-values of true hypotheses, by estimator and statistic.

An interval is recorded as a p-value too, which is below 0.05 when it misses the truth.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

import momentfit as mf

LEVEL = 0.05


class NotConverged(Exception):
    """A fit that a row needs did not converge."""


def converged(fit):
    if not fit.converged:
        raise NotConverged
    return fit


@attrs.frozen
class Drawn:
    """A statistic and its bootstrap draws, to be judged against the draws of all the samples."""

    statistic: float
    draws: np.ndarray
    two_tailed: bool = False


@attrs.define(slots=False)
class Case:
    """A fit or a model, and true values. Intervals and restrictions concern the first of them."""

    make: Callable
    truth: dict[str, float]

    @property
    def parm(self):
        return next(iter(self.truth))

    @property
    def null(self):
        return {self.parm: self.truth[self.parm]}

    @functools.cached_property
    def made(self):
        return self.make()

    @property
    def fit(self):
        return converged(self.made)

    @functools.cached_property
    def _held(self):
        return self._refit(self.null)

    @property
    def held(self):
        return self._usable(self._held)

    @property
    def all_held(self):
        return self._usable(self._refit(self.truth))

    def _refit(self, values):
        return mf.update(self.fit, model=mf.rest_model(self.fit.model, values))

    @staticmethod
    def _usable(fit):
        # Outside the convex hull GEL has an answer: it rejects.
        return fit if np.isinf(getattr(fit, "objective", 0)) else converged(fit)


@attrs.define
class Sheet:
    """One sample's row of `monte_carlo`. What cannot be computed is NaN, and is counted."""

    only: str = ""
    values: dict = attrs.field(factory=dict)

    def add(self, estimator, make, truth, measures):
        if self.only not in estimator:
            return
        case = Case(make, truth)
        for name, measure in measures.items():
            try:
                value = measure(case)
            except (NotConverged, mf.MomentfitError):
                value = np.nan
            self.values[f"{estimator}|{name}"] = value


def _pvalue_of(interval, truth):
    """A p-value that is below the level just where the interval misses the truth."""
    lower, upper = interval.iloc[0]
    z = (lower + upper - 2 * truth) / (upper - lower) * special.ndtri(1 - LEVEL / 2)
    return 2 * special.ndtr(-abs(z))


def interval(**options):
    """The Wald interval under these options of `vcov`."""
    name = ", ".join(key if on else f"{key}=False" for key, on in options.items()) or "Wald"
    return {
        f"coverage|{name}": lambda c: _pvalue_of(
            mf.confint(c.fit, c.parm, **options), c.truth[c.parm]
        )
    }


def multiplier(moment):
    return {"coverage|λ": lambda c: _pvalue_of(mf.confint(c.fit, moment, of="lambda"), 0)}


def c_test(which, name="C"):
    return {f"size|{name}": lambda c: mf.spec_test(c.fit, which).pvalue}


def wild(type, reps, seed):
    options = {"type": type, "reps": reps, "seed": seed}
    return {f"size|wild {type}": lambda c: mf.wild_test(c.made, c.null, **options).pvalue}


def delta(expression):
    return {"size|delta method": lambda c: mf.delta_method(c.fit, expression).pvalue}


def serial(**options):
    return {"size|serial_test": lambda c: mf.serial_test(c.fit, 2, **options).pvalue}


def _region(case):
    return float(mf.conf_region(case.fit, list(case.truth), npoints=3).contains(case.truth))


def _nested(kind, case):
    return mf.hypothesis_test(case.fit, case.held, kind).pvalue


def _gel_spec(kind, case):
    return mf.spec_test(case.fit, kind).pvalue


def _rise(kind, fit, held):
    rise = mf.spec_test(held, kind).statistic - mf.spec_test(fit, kind).statistic
    return special.chdtrc(fit.model.k - held.model.k, max(rise, 0))


def _inverted(kind, case):
    return _rise(kind, case.fit, case.held)


J = {"size|J": lambda c: mf.spec_test(c.fit).pvalue}
WALD = interval()
REGION = {"coverage|Wald region": _region}
RESTRICTION = {"size|Wald": lambda c: mf.hypothesis_test(c.fit, c.null).pvalue} | {
    f"size|{kind}": functools.partial(_nested, kind) for kind in ("LR", "LM")
}
GEL_SPEC = {f"size|spec {kind}": functools.partial(_gel_spec, kind) for kind in ("LR", "LM", "J")}
INVERTED = {f"coverage|inv{k}": functools.partial(_inverted, k) for k in ("LR", "LM", "J")}
INVERTED_REGION = {"coverage|invLR region": lambda c: _rise("LR", c.fit, c.all_held)}
DWH = {"size|one fit": lambda c: mf.dwh(c.fit).pvalue}
MEAN = {"coverage|Wald": lambda c: _pvalue_of(c.made, c.truth[c.parm])}


def hausman(make_other):
    return {"size|two fits": lambda c: mf.dwh(c.fit, converged(make_other())).pvalue}


AR_CLR = {
    "size|AR": lambda c: mf.ar_test(c.made, c.null).pvalue,
    "size|CLR": lambda c: mf.clr_test(c.made, c.null).pvalue,
}
KLEIBERGEN = {f"size|{key}": lambda c, key=key: c.made[key].pvalue for key in ("K", "J", "S")}
RANK = {
    "size|cd_test": lambda c: mf.cd_test(c.made).pvalue,
    "size|kp_test": lambda c: mf.kp_test(c.made).pvalue,
    "size|underid_test": lambda c: mf.underid_test(c.made).pvalue,
    "size|sw_test": lambda c: mf.sw_test(c.made, 0).pvalue,
}
FIRST_STAGE = {"size|F": lambda c: mf.moment_strength(c.made).pvalue.iloc[0]}
EFFECTIVE_F = {"size|mop_test": lambda c: mf.mop_test(c.made).pvalue}


def _studentised(case):
    # The result publishes quantiles only, and pooling needs the draws themselves.
    boot = case.made
    at, sample, refits = boot._names.index(case.parm), boot._sample, boot._refits
    t = (sample.theta[at] - case.truth[case.parm]) / sample.errors[at]
    return t, (refits.theta[:, at] - sample.theta[at]) / refits.errors[:, at]


PERCENTILE_T = {
    "coverage|percentile-t": lambda c: Drawn(*_studentised(c), two_tailed=True),
    "coverage|symmetric": lambda c: Drawn(*map(np.abs, _studentised(c))),
}
BOOTSTRAP_J = {"size|J": lambda c: Drawn(c.made._sample.statistic, c.made._refits.statistic)}


def pvalues(column):
    """A column of the frame as p-values; NaN where the sample failed.

    Bootstrap statistics are ranked among the pooled draws: the warp-speed method of Giacomini,
    Politis and White (2013).
    """
    drawn = [value for value in column if isinstance(value, Drawn)]
    if not drawn:
        return column.to_numpy(dtype=float)
    pool = np.sort(np.concatenate([value.draws for value in drawn]))
    statistics = np.array([getattr(value, "statistic", np.nan) for value in column])
    upper = np.where(np.isnan(statistics), np.nan, 1 - pool.searchsorted(statistics) / len(pool))
    return 2 * np.minimum(upper, 1 - upper) if drawn[0].two_tailed else upper
