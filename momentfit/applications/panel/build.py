"""`panel_model`, and the models made from a panel's: other settings, moments or entities."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from momentfit.applications.panel.equations import Arrays, Equations
from momentfit.applications.panel.instruments import (
    MAX_INSTRUMENTS,
    Block,
    Lags,
    check_size,
    magnified,
    usable,
)
from momentfit.applications.panel.model import LagLimits, PanelModel, PanelOrigin, ungrouped
from momentfit.applications.panel.places import entity_frame, read_places, with_keys
from momentfit.applications.panel.variables import MAX_LAG, Levels, Limits, Variables
from momentfit.covariance.specs import MDS
from momentfit.data.tables import Table
from momentfit.errors import DataError, IdentificationError, SpecificationError, recording, warn
from momentfit.formulas.encoding import Piece
from momentfit.generics.models import eval_moment
from momentfit.generics.remodel import drop_moments, select_moments, subset, update
from momentfit.keywords import keywords
from momentfit.models.base import Lineage, MomentModel
from momentfit.options import INTERCEPT, flag, listing, spelling, whole
from momentfit.remodel.selection import Select, all_but
from momentfit.remodel.subsetting import Subset
from momentfit.types import FloatArray, IntArray, Which


@keywords
def panel_model(
    formula: str,
    *,
    data: object,
    entity: str,
    time: str,
    gmm_instruments: LagLimits | None = None,
    instruments: str | None = None,
    transform: str = "difference",
    time_effects: bool = False,
    collapse: bool = False,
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
        `(1, None)` predetermined ones. The default is `(2, None)` for the response.
    instruments
        A formula of standard instruments, which are transformed like the regressors. By default,
        the regressors that share no column of the data with the response or `gmm_instruments`,
        and are no lag of the response that was made by hand.
    transform
        How η is removed: `"difference"`, `"fod"` (forward orthogonal deviations, which lose
        fewer equations to gaps), or `"system"` (differences, and the equations in levels too).
    time_effects
        Add a dummy for each period.
    collapse
        Give each lag one instrument, instead of one in each period (Roodman 2009).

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
    with recording() as notes:
        model = _build(
            Table.of(data),
            formula=formula,
            entity=entity,
            time=time,
            gmm_instruments=None if gmm_instruments is None else _lag_limits(gmm_instruments),
            instruments=instruments,
            transform=spelling("transform", transform, ("difference", "fod", "system")),
            time_effects=flag("time_effects", time_effects),
            collapse=flag("collapse", collapse),
        )
    return attrs.evolve(model, notes=tuple(notes))


def _lag_limits(given: Any) -> LagLimits:
    form = "gmm_instruments must be like {'y': (2, None), 'x': (1, 3)}: the first and last lags"
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{form} of each variable, not {given!r}.")
    limits = {}
    for name, pair in given.items():
        if not (isinstance(name, str) and name.strip() and np.shape(pair) == (2,)):
            raise SpecificationError(f"{form} of each variable, not {name!r}: {pair!r}.")
        first, last = pair
        first = whole(f"The first lag of {name}", first, 0, MAX_LAG)
        if last is not None:
            last = whole(f"The last lag of {name}", last, first, MAX_LAG)
        limits[name] = first, last
    return limits


def _build(table: Table, **given: Any) -> PanelModel:
    keyed = with_keys(table, given["entity"], given["time"])
    ordered, places, calendar = read_places(keyed, given["entity"], given["time"])
    variables, transform = Variables(ordered, places), given["transform"]
    response, regressors = variables.equation(given["formula"])
    limits: Limits = [(response.factors[0], (2, None))]
    if given["gmm_instruments"] is not None:
        limits = [(variables.factor(x), pair) for x, pair in given["gmm_instruments"].items()]
    system = transform == "system"
    levels = variables.levels(response, regressors, given["instruments"], limits, system)
    used = _in_use(Equations(transform, places.entity[levels.rows], places.period[levels.rows]))
    rows = levels.rows[used]
    entities, entity = np.unique(places.entity[rows], return_inverse=True)
    equations = Equations(transform, entity, places.period[rows])

    def period_name(period: int) -> str:
        return f"{given['time']}_{calendar.name(period)}"

    periods = _periods_with_effects(equations) if given["time_effects"] else rows[:0]
    effects = [*map(period_name, periods)]
    names = [*[INTERCEPT] * levels.intercept, *levels.regressors.names, *effects]
    if not names:
        raise SpecificationError("The panel has nothing to estimate. Add a regressor.")
    check_size(len(names) * len(equations.owner), "values of regressors", "Use fewer of them.")
    lags = Lags(places, equations, places.entity[rows], given["collapse"], period_name)
    others = levels.intercept + len(effects) + len(levels.instruments.names)
    lagged = _lagged(variables, lags, limits, others)
    columns, blocks = _columns(equations, levels, used, periods, effects)
    blocks += lagged
    moments = [name for block in blocks for name in block.names]
    z = sparse.csr_array(sparse.hstack([block.columns for block in blocks], format="csr"))
    x_rounding = np.pad(levels.regressors.rounding, (int(levels.intercept), len(effects)))
    z_rounding = np.concatenate([np.full(len(block.names), block.rounding) for block in blocks])
    arrays = Arrays(equations, columns, equations.stack(columns), z, x_rounding, z_rounding)
    _check_variation(arrays, names)
    memberships = {name: block.groups for block in blocks for name in block.names}
    return PanelModel(
        n=len(entities),
        par_names=names,
        vcov=MDS(),
        centered_vcov=False,
        n_dropped=levels.n_missing,
        data=entity_frame(ordered, places).iloc[entities],
        source=PanelOrigin(
            keyed, calendar, levels.response.names[0], len(places.labels), memberships
        ),
        lineage=Lineage(panel_model, given | {"data": table}),
        **_screened(arrays, moments),
        **given,
    )


def _in_use(equations: Equations) -> IntArray:
    """The level equations that enter some stacked equation."""
    at = equations.transformed
    if not at.size:
        raise DataError(
            "No equation is left once the entity effects are removed: no entity has the response, "
            "the regressors and the standard instruments in two "
            f"{'' if equations.transform == 'fod' else 'successive '}periods. "
            "Use fewer lags, or check the columns given as entity and time."
        )
    used = np.full(len(equations.entity), equations.is_system)
    used[at] = used[at + (1 if equations.transform == "fod" else -1)] = True
    return np.flatnonzero(used)


def _periods_with_effects(equations: Equations) -> IntArray:
    """Every period but the first of each set that the equations link, whose effect is the base."""
    periods, codes = np.unique(equations.period, return_inverse=True)
    if equations.is_system:
        return periods[1:]
    at = equations.transformed
    pairs = codes[at], codes[at + (1 if equations.transform == "fod" else -1)]
    links = sparse.csr_array((np.ones(len(at)), pairs), shape=(len(periods),) * 2)
    sets = csgraph.connected_components(links, directed=False)[1]
    return np.delete(periods, np.unique(sets, return_index=True)[1])


def _lagged(variables: Variables, lags: Lags, limits: Limits, others: int) -> list[Block]:
    """The instruments that are lags, unless with the `others` they would be too many."""
    keys, total = [], others
    for factor, (first, last) in limits:
        name, values = variables.shown(factor.label), variables.values(factor)
        (rounding,) = variables.rounding([(Piece(factor),)])
        in_levels = [lags.levels(name, values, rounding, first)] if lags.equations.is_system else []
        count = lags.count(name, values, first, last) + sum(len(b.names) for b in in_levels)
        if not count:
            warn(f"{name} gives no instruments: it has no nonzero value at the lags asked for.")
        keys.append(((name, values, rounding, first, last), in_levels))
        total += count
    fewer = "Use fewer standard instruments or time effects."
    check_size(others, "instruments that are no lags", fewer, MAX_INSTRUMENTS)
    check_size(total, "instruments", limit=MAX_INSTRUMENTS)
    check_size(total * lags.equations.n, "moments of single entities")
    return [block for key, in_levels in keys for block in (lags.transformed(*key), *in_levels)]


def _columns(
    equations: Equations, levels: Levels, used: IntArray, periods: IntArray, effects: list[str]
) -> tuple[FloatArray, list[Block]]:
    """The response and regressors, and the instruments that are no lags."""
    constant = [INTERCEPT] * levels.intercept
    ones = np.ones((len(used), len(constant)))
    dummies = np.equal.outer(equations.period, periods).astype(np.float64)
    y, x = (levels.values(part)[used] for part in (levels.response, levels.regressors))
    columns = np.column_stack([y, ones, x, dummies])

    def own(values: FloatArray) -> Any:
        if not equations.is_system:
            return sparse.csr_array(equations.stack(values))
        above = sparse.csr_array((len(equations.transformed), values.shape[1]))
        return sparse.vstack([above, sparse.csr_array(values)], format="csr")

    values = levels.values(levels.instruments)[used]
    stacked = equations.stack(values)
    rounding = magnified(levels.instruments.rounding, values, stacked)
    standard = Block(levels.instruments.names, sparse.csr_array(stacked), ("standard",), rounding)
    blocks = [Block(constant, own(ones)), Block(effects, own(dummies))]
    return columns, [*blocks, standard]


def _check_variation(arrays: Arrays, names: Sequence[str]) -> None:
    if (flat := np.flatnonzero(~arrays.stacked[:, 1:].any(axis=0))).size:
        raise IdentificationError(
            f"{listing(names[int(j)] for j in flat)} does not vary within entities, so it is "
            "removed with their effects. Leave it out, or use transform='system'."
        )


def _screened(arrays: Arrays, names: Sequence[str]) -> dict[str, Any]:
    """The fields `arrays` and `mom_names`, for the instruments that are of use."""
    kept, n = usable(arrays, names), arrays.equations.n
    if not kept.size:
        raise IdentificationError("The panel has no instruments. Give some in gmm_instruments.")
    if len(kept) > n:
        warn(
            f"The {len(kept)} instruments outnumber the {n} entities, which biases the estimates "
            "and weakens Hansen's J. Limit the lags in gmm_instruments, or pass collapse=True."
        )
    some = arrays if len(kept) == len(names) else arrays.select(kept)
    return {"arrays": some, "mom_names": [names[j] for j in kept]}


@select_moments.register(PanelModel, relies_on=[eval_moment])
def _panel_selection(model: PanelModel, which: Which) -> PanelModel:
    step = Select.of(model, ungrouped(model, which), which)
    if step.dropped is None:
        step = attrs.evolve(step, asked=_group_names(model, which))
    return step.absorb(model, arrays=model.arrays.select(step.which))


@drop_moments.register(PanelModel)
def _panel_dropping(model: PanelModel, which: Which) -> Any:
    others = all_but(model, ungrouped(model, which), _group_names(model, which))
    return select_moments.raw(model, others)


def _group_names(model: PanelModel, which: Any) -> tuple[str, ...] | None:
    """The names in `which`, if it is made of names and some are of groups."""
    items = [which] if isinstance(which, str) else list(which) if np.ndim(which) == 1 else []
    named = all(isinstance(item, str) for item in items)
    return tuple(items) if named and not model.groups.keys().isdisjoint(items) else None


@subset.register(PanelModel, relies_on=[eval_moment])
def _panel_subset(model: PanelModel, rows: Any) -> PanelModel:
    step = Subset.of(model, _of_entities(model, rows))
    with recording() as notes:
        screened = _screened(model.arrays.take(step.rows), model.mom_names)
    return step.absorb(model, data=model.data.iloc[step.rows], notes=tuple(notes), **screened)


def _of_entities(model: PanelModel, rows: Any) -> Any:
    """Turn a mask over the rows of the data into one over the entities."""
    table = model.source.table
    if np.shape(rows) != (table.n,) or not pd.api.types.is_bool_dtype(pd.Series(rows)):
        return rows
    mask = table.align(rows, "The mask of rows")
    groups = mask.groupby(table.series(model.entity).to_numpy())
    if np.any(groups.nunique(dropna=False) > 1):
        raise SpecificationError(
            f"subset keeps or leaves a panel's entities whole, but the mask varies within a "
            f"{model.entity}. To choose periods, use update(model, data=data[mask])."
        )
    return groups.first().reindex(model.data.index).array


@update.register(PanelModel, remodelled=True)
def _panel_update(model: MomentModel, **changes: Any) -> Any:
    if changes.get("smooth"):
        raise SpecificationError("A panel cannot be smoothed: its rows are entities, in no order.")
    return update.dispatch(MomentModel)(model, **changes)
