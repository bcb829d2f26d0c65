"""The jackknife over a fit's independent units (MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import OnRows
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    Note,
    PassedOverWarning,
    SpecificationError,
    quietly,
    warn,
)
from momentfit.estimators.fit import Fit
from momentfit.generics.private import describe
from momentfit.generics.remodel import subset
from momentfit.inference.few.downdating import downdated
from momentfit.inference.few.units import Units
from momentfit.inference.resampling.refitting import AGREEMENT, as_subset, refit, starts
from momentfit.models.base import MomentModel
from momentfit.options import listing
from momentfit.progress import progress
from momentfit.remodel.projecting import AllMoments
from momentfit.remodel.restricted import under_restrictions, unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.remodel.subsetting import Subset
from momentfit.types import FloatArray

MAX_REFITS = 20_000
"""Each refit reads every row, and with so many units the usual errors are accurate."""

Statistic = Callable[[Fit], FloatArray]


def _check(fit: Fit) -> None:
    found = fit.convergence
    if found.status != "converged" or found.binding:
        why = "a bound or a constraint binds" if found.converged and found.binding else found.reason
        raise SpecificationError(
            f"The jackknife needs a converged estimate off its bounds, and this is none: {why}."
        )


def _without(units: Units, j: int, keep_moments: bool) -> MomentModel:
    """The model without unit j. An instrument that vanishes is set aside, or else left as zeros."""
    model = units.model
    if units.codes is None and units.sizes[j] > 1:
        counts = pd.Series(units.sizes - (np.arange(model.n) == j))
        fewer = reconfigure(model, obs_weights=FrequencyWeights(OnRows(counts, model.sample_rows)))
        if model._absorbed_effects is None:
            return fewer
        model, rows = fewer, np.arange(model.n)  # A subset absorbs the effects anew.
    else:
        rows = np.flatnonzero((np.arange(model.n) if units.codes is None else units.codes) != j)
    absorbed = keep_moments and model._absorbed_effects is not None
    found: MomentModel = subset.raw(model, rows.view(AllMoments) if absorbed else rows)
    if keep_moments and found.mom_names != model.mom_names:
        return under_restrictions(model, Subset.of(model, rows).wrap)
    return found


def _speaks_of_moments(options: Mapping[str, Any]) -> bool:
    """Whether some option has an entry for each moment, or names some."""
    given = (options.get(name) for name in ("weights", "init_w", "restricted_lam", "lambda0"))
    return any(not isinstance(value, str | None) and np.size(value) for value in given)


def _refitted(fit: Fit, units: Units, j: int, start: Mapping[str, Any]) -> Fit:
    try:
        keep = fit.call is not None and _speaks_of_moments(fit.call.options)
        return refit(fit, _without(units, j, keep), start)
    except (IdentificationError, DataError) as error:
        raise IdentificationError(
            f"The jackknife has no estimate without {units.name(j)}. {error} A dummy for one of "
            f"the {units.word} does that; wild_test allows for such dummies."
        ) from None


def _faithful(fit: Fit, statistic: Statistic, spread: FloatArray, start: Mapping[str, Any]) -> bool:
    """Whether a refit on all rows repeats the fit. If not, the refits are another estimator's."""
    here, again = statistic(fit), statistic(refit(fit, as_subset(fit.model), start))
    return bool((np.abs(again - here) <= AGREEMENT * spread + 1e-9 * np.abs(here)).all())


def _covariance(units: Units, moves: FloatArray) -> FloatArray:
    return (moves.T * units.repeats) @ moves * (1 - 1 / units.count)


def _jackknife(fit: Fit, statistic: Statistic | None) -> tuple[FloatArray, list[Note]]:
    units, free = Units.of(fit.model, "The jackknife"), unrestricted(fit.model)[1].free
    _check(fit)

    def estimate(other: Fit) -> FloatArray:
        # By the whole vector, since a refit may leave other parameters free than the fit did.
        return unrestricted(other.model)[1].expand(other.estimate)[free]

    moves = None if statistic else downdated(fit, units)
    statistic = statistic or estimate
    here = statistic(fit)
    moves = np.full((len(units.sizes), len(here)), np.nan) if moves is None else moves
    moves[units.sizes == 0] = 0
    if not (left := np.flatnonzero(np.isnan(moves).any(axis=1))).size:
        return _covariance(units, moves), []
    if len(left) > MAX_REFITS:
        raise SpecificationError(
            f"The jackknife would refit {describe.raw(fit)} {len(left):,} times, and its limit is "
            f"{MAX_REFITS:,}. With so many {units.word} the usual errors serve."
        )
    for start in starts(fit, fit.estimate):
        failed = []
        with quietly() as said, progress(len(left), "jackknife") as advance:
            for j in left.tolist():
                found = _refitted(fit, units, j, start)
                moves[j] = statistic(found) - here
                failed += [] if found.converged else [units.name(j)]
                advance()
        if failed:
            message = f"The jackknife gives NaN: no refit converged without {listing(failed)}."
            with quietly() as said:
                warn(message, ConvergenceWarning)
            return np.full((len(here),) * 2, np.nan), said
        matrix = _covariance(units, moves)
        with quietly():
            if _faithful(fit, statistic, np.sqrt(matrix.diagonal()), start):
                return matrix, [note for note in said if note.category is PassedOverWarning]
    raise SpecificationError(
        f"This fit ({describe.raw(fit)}) has no jackknife, since a refit on all its rows gives "
        "other estimates. An estimator of yours must reach its model through generics, and be "
        "registered with remodelled=True."
    )


def jackknife_vcov(fit: Fit, statistic: Statistic | None = None) -> FloatArray:
    """((c − 1)/c) Σ (s_j − s)(s_j − s)′ for a statistic of the fit, by default its estimate."""
    with np.errstate(all="ignore"):
        matrix, notes = fit.memo.get(statistic or _jackknife, lambda: _jackknife(fit, statistic))
    for note in notes:
        warn(note)
    return matrix.copy()
