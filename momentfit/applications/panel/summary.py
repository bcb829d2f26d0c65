"""What a summary says about a panel."""

import functools

from momentfit.applications.panel.fit import PanelFit
from momentfit.applications.panel.model import PanelModel
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.panel import serial_test
from momentfit.generics.report import summary_parts
from momentfit.models.base import MomentModel
from momentfit.report.parts import Options, Parts

_TRANSFORMS = {
    "difference": "first differences",
    "fod": "forward orthogonal deviations",
    "system": "first differences and levels",
}


@summary_parts.register(PanelModel)
def _panel_summary(thing: PanelModel, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(MomentModel)(thing, fit, vcov_options)
    equations, source = thing.arrays.equations, thing.source
    yield "Model", f"dynamic panel in {_TRANSFORMS[thing.transform]}: {thing.formula}"
    counts = f"{len(equations.transformed):,} transformed equations"
    if equations.is_system:
        counts = f"{len(equations.entity):,} level equations and {counts}"
    if thing.n_dropped:
        counts += f"; rows that lack one for a missing value: {thing.n_dropped:,}"
    yield "Observations", counts
    idle = 0 if thing.sample_rows.parent else source.n_entities - thing.n
    more = f" ({idle:,} more with no equation)" if idle > 0 else ""
    yield "Entities", f"{thing.n:,} by {thing.entity}{more}"
    yield "Moments", f"{thing.q:,} instruments" + ", collapsed" * thing.collapse
    first_lag = (thing.gmm_instruments or {}).get(source.response, (2,))[0]
    if first_lag < 2:
        invalid = (
            f"Lag {first_lag} of {source.response} is correlated with the transformed error, so it "
            "is no valid instrument. Lags count from the variable itself: Stata's gmm(L.y) is "
            "{'y': (2, None)}."
        )
        yield "Notes", [invalid]


@summary_parts.register(PanelFit)
def _panel_fit_summary(thing: PanelFit, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(GmmFit)(thing, fit, vcov_options)
    for order in (1, 2):
        test = functools.partial(serial_test, thing, order, **vcov_options)
        yield f"Serial correlation, AR({order})", test
    corrected = any(vcov_options.get(name) for name in ("windmeijer", "rob_to_miss"))
    if thing.type == "twostep" and thing.model.q > thing.model.k and not corrected:
        yield "Notes", ["Two-step errors tend to be far too small. Pass windmeijer=True."]
