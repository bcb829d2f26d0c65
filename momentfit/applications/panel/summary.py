"""What a summary says about a panel: its periods, equations, instruments and tests."""

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from momentfit.applications.panel.fit import PanelFit
from momentfit.applications.panel.model import PanelModel
from momentfit.covariance.specs import PanelIID
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.panel import serial_test
from momentfit.generics.report import summary_parts
from momentfit.models.base import MomentModel
from momentfit.report.figures import counted
from momentfit.report.parts import WARNINGS, Options, Parts


def _periods(model: PanelModel) -> str:
    """The span of the data, or of a subset's entities, and the periods missing inside entities."""
    places, calendar = model.source.places, model.source.calendar
    sizes = np.bincount(places.entity)
    ends = np.cumsum(sizes)
    first, last = places.period[ends - sizes], places.period[ends - 1]
    at = places.labels.get_indexer(model.data.index) if model.sample_rows.parent else slice(None)
    gaps = sum((last - first + 1 - sizes)[at].tolist())
    span = f"{calendar.name(first[at].min())} to {calendar.name(last[at].max())}"
    inside = f"{counted(gaps, 'gap') if gaps else 'no gaps'} inside entities"
    return f"{model.time} {span}, in steps of {calendar.length}; {inside}"


def _instruments(model: PanelModel) -> Parts:
    """Each source of instruments, and how many of its columns are in use."""
    counts = Counter(model.source.moments[name] for name in model.mom_names)
    is_system = model.arrays.equations.is_system
    for kind in ("transformed", "level")[: 1 + is_system]:
        items = [
            f"{source.words} ({counted(count, 'column')}"
            + (", for both equations)" if is_system and source.equations == "both" else ")")
            for source, count in counts.items()
            if source.equations in (kind, "both")
        ]
        yield f"Instruments for the {kind} equations", items or ["none"]


def _invalid_lags(model: PanelModel) -> Iterator[str]:
    for key in model.source.keys:
        if key.name != model.source.response or key.derived:
            continue
        if key.in_levels and key.first < 1:
            yield (
                f"Lag {key.first} of the change in {key.name} is correlated with the error in "
                "levels, so it is no valid instrument. Start from lag 1."
            )
        elif not key.in_levels and key.first < 2:
            yield (
                f"Lag {key.first} of {key.name} is correlated with the transformed error, so it "
                "is no valid instrument. Lags count from the variable itself: Stata's gmm(L.y) is "
                "{'y': (2, None)}."
            )


@summary_parts.register(PanelModel)
def _panel_summary(thing: PanelModel, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(MomentModel)(thing, fit, vcov_options)
    equations = thing.arrays.equations
    kind = "forward orthogonal deviations" if equations.transform.deviates else "first differences"
    yield "Model", f"dynamic panel in {kind}{' and levels' * equations.is_system}: {thing.formula}"
    counts = f"{len(equations.transformed):,} transformed equations"
    if equations.is_system:
        counts = f"{len(equations.in_levels):,} level equations and {counts}"
    if thing.sample is not None:
        periods = equations.period[np.r_[equations.transformed, equations.in_levels]]
        first, last = map(thing.source.calendar.name, (periods.min(), periods.max()))
        counts += f", in a sample from {first} until {last}"
    if thing.n_dropped:
        counts += f"; rows that lack one for a missing value: {thing.n_dropped:,}"
    yield "Observations", counts
    idle = 0 if thing.sample_rows.parent else len(thing.source.entities) - thing.n
    more = f" ({idle:,} more with no equation)" if idle > 0 else ""
    yield "Entities", f"{thing.n:,} by {thing.entity}{more}"
    yield "Periods", _periods(thing)
    instruments = f"{thing.q:,} instruments" + ", collapsed" * (thing.collapse is True)
    yield "Moments", instruments + f"; h={thing.h}" * (thing.h != 3)
    yield from _instruments(thing)
    yield "Notes", list(_invalid_lags(thing)) or None


def _false_noise(panel: PanelModel) -> Iterator[str]:
    """Why H is not the errors' covariance even if ε is white."""
    equations = panel.arrays.equations
    if equations.is_system:
        yield (
            "In a system PanelIID ignores the entity effects in the level equations, so Sargan's "
            "test rejects too often and the standard errors do not hold. Use MDS, with Hansen's J."
        )
    elif equations.h == 1 and not equations.transform.deviates:
        yield (
            "With h=1 PanelIID ignores the correlation of successive differences, so Sargan's "
            "test and the standard errors hold only if the errors are a random walk."
        )


@summary_parts.register(PanelFit)
def _panel_fit_summary(thing: PanelFit, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GmmFit)(thing, fit, vcov_options)
    for order in (1, 2):
        test = functools.partial(serial_test, thing, order, **vcov_options)
        yield f"Serial correlation, AR({order})", test
    corrected = any(vcov_options.get(name) for name in ("windmeijer", "rob_to_miss", "jackknife"))
    if isinstance(thing.model.vcov, PanelIID):
        yield WARNINGS, list(_false_noise(thing.panel))
    elif thing.type == "twostep" and thing.model.q > thing.model.k and not corrected:
        yield "Notes", ["Two-step errors tend to be far too small. Pass windmeijer=True."]


@summary_parts.register(PanelIID)
def _white_summary(thing: PanelIID, fit: Fit, vcov_options: Options) -> Parts:
    yield "Covariance", "PanelIID (homoskedastic errors, uncorrelated in levels)"
