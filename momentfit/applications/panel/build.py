"""`panel_model`: the builder, with any weights that `update` gives it."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

from momentfit.applications.panel.arguments import (
    LagLimits,
    read_collapse,
    read_instruments,
    read_limits,
)
from momentfit.applications.panel.assembly import assemble
from momentfit.applications.panel.equations import TRANSFORMS
from momentfit.applications.panel.model import PanelModel
from momentfit.data.obs_weights import FrequencyWeights, ObsWeights
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.errors import (
    DataError,
    SpecificationError,
    quietly,
    recording,
)
from momentfit.formulas.calls import learners_in
from momentfit.generics.remodel import subset
from momentfit.keywords import keywords
from momentfit.models.base import Lineage
from momentfit.options import flag, spelling, whole
from momentfit.remodel.base import Usable

_FORMULAS = "formula", "instruments", "gmm_instruments", "gmm_level_instruments"


@keywords
def panel_model(
    formula: str,
    *,
    data: object,
    entity: str,
    time: str,
    gmm_instruments: LagLimits | None = None,
    instruments: str | Mapping[str, str] | None = None,
    transform: str = "difference",
    time_effects: bool = False,
    collapse: bool | Sequence[str] = False,
    gmm_level_instruments: LagLimits | None = None,
    h: int = 3,
    sample: object = None,
) -> PanelModel:
    """Build the moments of the dynamic panel y_it = x_it′θ + η_i + ε_it, a row for each entity.

    `gmm_fit` on it is the estimator of Arellano and Bond (1991), Arellano and Bover (1995) or
    Blundell and Bond (1998). The panel may be unbalanced and have gaps. A missing value removes
    only the equations that need it.

    Parameters
    ----------
    formula
        The equation in levels. `lag(x, j)` is the column or expression x, j periods earlier.
    entity, time
        Two columns, or else levels of the index. Times are whole numbers, dates or Periods. For
        numbers, a period is their differences' greatest common divisor.
    gmm_instruments
        `{x: (first, last)}`: those lags of x are instruments, separately in each period; `last`
        is None for all. `(2, None)` suits the response and endogenous regressors, and
        `(1, None)` predetermined ones. A negative lag is a lead. The default is `(2, None)`
        for the response.
    instruments
        A formula of standard instruments, which are transformed like the regressors. By default,
        the regressors that share no column of the data with the response or `gmm_instruments`,
        and are no lag of the response that was made by hand. A dict has a formula for any of
        `"transformed"`, `"level"` and `"both"`, the equations that they serve.
    transform
        How η is removed: `"difference"`, or `"fod"` (forward orthogonal deviations, which lose
        fewer equations to gaps). `"system"` and `"system-fod"` add the equations in levels.
    time_effects
        Add a dummy for each period.
    collapse
        Give each lag one instrument, instead of one in each period (Roodman 2009). A list
        names the keys for which to do so.
    gmm_level_instruments
        `{x: (first, last)}`: those lags of Δx instrument a system's level equations, in place of
        all that would be derived from `gmm_instruments`.
    h
        The errors' covariance that the first step assumes: 3 is that of white errors in levels,
        2 leaves out the part between transformed and level equations, and 1 is the identity.
    sample
        A Boolean column's name, or a mask over the rows of `data`: the rows whose equations are
        kept. The others still supply lags, instruments and the earlier half of a difference.

    Examples
    --------
    >>> model = mf.panel_model(
    ...     "log(emp) ~ lag(log(emp), 1) + log(wage)",
    ...     data=mf.datasets.load("empl_uk"),
    ...     entity="firm",
    ...     time="year",
    ...     gmm_instruments={"log(emp)": (2, 4)},
    ... )
    >>> model.n, model.q, mf.gmm_fit(model).nobs
    (140, 19, 751)
    """
    return _weighted_panel(
        formula=formula,
        data=data,
        entity=entity,
        time=time,
        gmm_instruments=gmm_instruments,
        instruments=instruments,
        transform=transform,
        time_effects=time_effects,
        collapse=collapse,
        gmm_level_instruments=gmm_level_instruments,
        h=h,
        sample=sample,
    )


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    limits = "gmm_instruments", "gmm_level_instruments"
    found: dict[str, Any] = dict(given) | {name: read_limits(name, given[name]) for name in limits}
    found["instruments"] = standard = read_instruments(given["instruments"])
    found["transform"] = spelling("transform", given["transform"], TRANSFORMS)
    found["time_effects"] = flag("time_effects", given["time_effects"])
    found["collapse"] = read_collapse(given["collapse"])
    found["h"] = whole("h", given["h"], 1, 3)
    in_levels = found[limits[1]] or (isinstance(standard, dict) and "level" in standard)
    if in_levels and not TRANSFORMS[found["transform"]].is_system:
        raise SpecificationError(
            f"Instruments for the level equations need a system, and transform="
            f"{found['transform']!r} has no such equations. Use 'system' or 'system-fod'."
        )
    return found


def _weighted_panel(
    data: object, obs_weights: ObsWeights | None = None, missing: str = "drop", **given: Any
) -> PanelModel:
    """The builder that `update` calls. It sees the weights, since transforms learn from them."""
    table, given = Table.of(data), _checked(given)
    text = " ".join(str(given[name]) for name in _FORMULAS)
    with recording() as notes:
        if isinstance(obs_weights, FrequencyWeights) and learners_in(text):
            with quietly():  # Values are for the entities that have an equation, so find those.
                plain = assemble(table, None, given)
                counts = _entity_counts(_with_weights(plain, obs_weights, missing), plain)
            model = assemble(table, counts.to_numpy(), given)
            if model.n < plain.n:  # Entities of weight zero have gone, for want of columns.
                obs_weights = FrequencyWeights(counts.rename(obs_weights.label))
        else:
            model = assemble(table, None, given)
        model = attrs.evolve(model, lineage=_lineage(table, model, given))
        model = model if obs_weights is None else _with_weights(model, obs_weights, missing)
    return attrs.evolve(model, notes=tuple(notes))


def _lineage(table: Table, model: PanelModel, given: Mapping[str, Any]) -> Lineage:
    others = {"data": table, "sample": model.sample, "obs_weights": None, "missing": "drop"}
    return Lineage(_weighted_panel, {**given, **others})


def _with_weights(model: PanelModel, weights: ObsWeights, missing: str) -> PanelModel:
    if (rows := model.sample_rows.complete(model.vcov, weights, missing)) is not None:
        lost = model.n_dropped + model.n - len(rows)
        model = attrs.evolve(subset.raw(model, rows.view(Usable)), n_dropped=lost)
    return attrs.evolve(model, obs_weights=weights)


def _entity_counts(weighted: PanelModel, plain: PanelModel) -> "pd.Series[float]":
    """How often each entity of the data occurs: once, if the weights are not given for it."""
    everyone, weights = plain.source.entities, weighted.obs_weights
    assert weights is not None
    try:
        sample = Sample(Table.of(everyone))
        sample = sample.take(sample.complete(plain.vcov, weights, "drop"))
        known, asked = pd.Series(weights.read(sample), sample.index), everyone.index
    except DataError:
        known, asked = pd.Series(weighted.row_weights.counts, weighted.data.index), plain.data.index
    return known.reindex(asked, fill_value=0.0).reindex(everyone.index, fill_value=1.0)
