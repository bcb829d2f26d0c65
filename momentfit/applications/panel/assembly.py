"""From a table and formulas to a panel's equations and instruments."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from momentfit.applications.panel.arguments import (
    LagLimits,
    read_sample,
)
from momentfit.applications.panel.equations import TRANSFORMS, Arrays, Equations
from momentfit.applications.panel.instruments import Block, Key, Lags, Source, magnified, screened
from momentfit.applications.panel.model import PanelModel, PanelOrigin
from momentfit.applications.panel.places import entity_frame, read_places, with_keys
from momentfit.applications.panel.sizes import MAX_INSTRUMENTS, check_size
from momentfit.applications.panel.variables import Levels, Variables
from momentfit.covariance.specs import MDS
from momentfit.data.tables import Table
from momentfit.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    warn,
)
from momentfit.formulas.encoding import Piece
from momentfit.formulas.factors import Factor
from momentfit.options import INTERCEPT, listing
from momentfit.types import FloatArray, IntArray


def assemble(table: Table, counts: FloatArray | None, given: Mapping[str, Any]) -> PanelModel:
    """The model of checked arguments. `counts` say how often each entity occurs."""
    keyed = with_keys(table, given["entity"], given["time"])
    order, places, calendar = read_places(keyed, given["entity"], given["time"])
    ordered, sampled = keyed.take(order), np.ones(table.n, dtype=bool)
    if given["sample"] is not None:
        mask = read_sample(keyed, given["sample"], given["entity"], given["time"])
        sampled = mask.to_numpy()[order]
        given = given if isinstance(given["sample"], str) else {**given, "sample": mask}
    variables = Variables(
        ordered, places, sampled, None if counts is None else counts[places.entity]
    )
    transform, standard = TRANSFORMS[given["transform"]], given["instruments"]
    response, regressors = variables.equation(given["formula"])
    keys = _keys(variables, response.factors[0], given)
    listed = standard if standard is None or isinstance(standard, dict) else {"both": standard}
    levels = variables.levels(response, regressors, listed, keys, transform)

    def equations_at(rows: IntArray) -> Equations:
        entity = pd.factorize(places.entity[rows])[0]
        return Equations(transform, given["h"], entity, places.period[rows], sampled[rows])

    def period_name(period: int) -> str:
        return f"{given['time']}_{calendar.name(period)}"

    used, periods = _in_use(equations_at(levels.rows), given["time_effects"])
    rows = levels.rows[used]
    equations, entities = equations_at(rows), pd.unique(places.entity[rows])
    names = [*[INTERCEPT] * levels.intercept, *levels.regressors.names, *map(period_name, periods)]
    if not names:
        raise SpecificationError("The panel has nothing to estimate. Add a regressor.")
    check_size(len(names) * len(equations.owner), "values of regressors", "Use fewer of them.")
    others = (
        levels.intercept + len(periods) + sum(len(p.names) for p in levels.instruments.values())
    )
    lagged = _lagged(
        variables, Lags(places, equations, places.entity[rows], period_name), keys, others
    )
    columns, blocks = _columns(equations, levels, used, periods, period_name)
    blocks += lagged
    moments = [name for block in blocks for name in block.names]
    z = sparse.csr_array(sparse.hstack([block.columns for block in blocks], format="csr"))
    x_rounding = np.pad(levels.regressors.rounding, (int(levels.intercept), len(periods)))
    z_rounding = np.concatenate([np.full(len(block.names), block.rounding) for block in blocks])
    arrays = Arrays(equations, columns, equations.stack(columns), z, x_rounding, z_rounding)
    _check_variation(arrays, names)
    sources = {name: block.source for block in blocks for name in block.names}
    everyone = entity_frame(ordered, places)
    return PanelModel(
        n=len(entities),
        par_names=names,
        vcov=MDS(),
        centered_vcov=False,
        n_dropped=levels.n_missing,
        data=everyone.iloc[entities],
        source=PanelOrigin(
            keyed, calendar, places, everyone, levels.response.names[0], tuple(keys), sources
        ),
        **screened(arrays, moments),
        **given,
    )


def _keys(variables: Variables, response: Factor, given: Mapping[str, Any]) -> list[Key]:
    """The variables whose lags are instruments. A derived key follows its own."""
    collapse, spellings = given["collapse"], set[str]()

    def key(text: str, factor: Factor, pair: tuple[int, int | None], in_levels: bool) -> Key:
        name = variables.shown(factor.label)
        spellings.update((text, name))
        short = collapse if isinstance(collapse, bool) else text in collapse or name in collapse
        return Key(factor, name, *pair, short, in_levels)

    def keys_of(limits: LagLimits, in_levels: bool) -> list[Key]:
        return [key(x, variables.factor(x), pair, in_levels) for x, pair in limits.items()]

    if given["gmm_instruments"] is None:
        keys = [key(variables.shown(response.label), response, (2, None), False)]
    else:
        keys = keys_of(given["gmm_instruments"], False)
    if given["gmm_level_instruments"] is not None:
        keys += keys_of(given["gmm_level_instruments"], True)
    elif TRANSFORMS[given["transform"]].is_system:
        keys = [each for x in keys for each in (x, x.for_levels())]
    if not isinstance(collapse, bool) and (strangers := set(collapse) - spellings):
        raise SpecificationError(
            f"collapse names {listing(sorted(strangers))}, but the keys of gmm_instruments and "
            f"gmm_level_instruments are {listing(dict.fromkeys(x.name for x in keys)) or 'none'}."
        )
    return keys


def _in_use(equations: Equations, time_effects: bool) -> tuple[IntArray, IntArray]:
    """The level equations that are needed, and the periods that get an effect.

    Those are all that an equation reaches, but the first of each set that the equations link.
    """
    at, partners = equations.transformed, equations.partners
    if not at.size:
        raise DataError(
            "No equation is left once the entity effects are removed: no entity has the response, "
            "the regressors and the standard instruments in two "
            f"{'' if equations.transform.deviates else 'successive '}periods. "
            "Use fewer lags, or check the columns given as entity and time, and any sample."
        )
    used = np.zeros(len(equations.entity), dtype=bool)
    used[at] = used[partners] = used[equations.in_levels] = True
    # Under deviations too, the test of serial correlation is on differences.
    later = equations.differenced[used[equations.differenced]]
    effects = at[:0]
    if time_effects:
        periods, codes = np.unique(equations.period, return_inverse=True)
        links = np.c_[codes[at], codes[partners]]
        if (level := np.unique(codes[equations.in_levels])).size:
            links = np.r_[links, np.c_[level[:-1], level[1:]]]
        graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(len(periods),) * 2)
        sets = csgraph.connected_components(graph, directed=False)[1]
        effects = np.delete(periods, np.unique(sets, return_index=True)[1])
        later = later[sets[codes[later]] == sets[codes[later - 1]]]  # Else no effect is known.
    used[later - 1] = True
    return np.flatnonzero(used), effects


def _lagged(variables: Variables, lags: Lags, keys: Sequence[Key], others: int) -> list[Block]:
    """The instruments that are lags, unless with the `others` they would be too many."""
    values = {x: variables.values(x) for x in dict.fromkeys(key.factor for key in keys)}
    counts: Counter[tuple[str, bool]] = Counter()
    for key in keys:
        counts[key.name, key.in_levels and not key.derived] += lags.count(key, values[key.factor])
    for name in dict.fromkeys(name for (name, _), count in counts.items() if not count):
        warn(f"{name} gives no instruments: it has no nonzero value at the lags asked for.")
    fewer, total = "Use fewer standard instruments or time effects.", others + counts.total()
    check_size(others, "instruments that are no lags", fewer, MAX_INSTRUMENTS)
    check_size(total, "instruments", limit=MAX_INSTRUMENTS)
    check_size(total * lags.equations.n, "moments of single entities")
    roundings = variables.rounding([(Piece(key.factor),) for key in keys])
    return [lags.block(x, values[x.factor], r) for x, r in zip(keys, roundings, strict=True)]


def _columns(
    equations: Equations,
    levels: Levels,
    used: IntArray,
    periods: IntArray,
    period_name: Callable[[int], str],
) -> tuple[FloatArray, list[Block]]:
    """The response and regressors, and the instruments that are no lags."""

    def dummies(periods: IntArray) -> FloatArray:
        return np.equal.outer(equations.period, periods).astype(np.float64)

    def block(
        names: Sequence[str], values: FloatArray, source: Source, rounding: Any = 0.0
    ) -> Block:
        stacked, cut = equations.stack(values), len(equations.transformed)
        if source.equations != "both":
            stacked[slice(cut) if source.equations == "level" else slice(cut, None)] = 0
        return Block(names, sparse.csr_array(stacked), source, magnified(rounding, values, stacked))

    ones = np.ones((len(used), int(levels.intercept)))
    blocks = [block([INTERCEPT] * levels.intercept, ones, Source("constant", "level"))]
    effects = {"transformed": periods}
    if equations.is_system and periods.size:
        level = np.unique(equations.period[equations.in_levels])
        reached = equations.period[equations.partners]
        effects = {"level": level[1:], "transformed": np.setdiff1d(reached, level)}
    for kind, some in effects.items():
        blocks.append(block([*map(period_name, some)], dummies(some), Source("time effects", kind)))
    for kind, part in levels.instruments.items():
        names = [name if kind == "both" else f"iv({name}, {kind})" for name in part.names]
        source = Source(f"standard: {listing(part.names, 20)}", kind, ("standard",))
        blocks.append(block(names, levels.values(part)[used], source, part.rounding))
    y, x = (levels.values(part)[used] for part in (levels.response, levels.regressors))
    return np.column_stack([y, ones, x, dummies(periods)]), blocks


def _check_variation(arrays: Arrays, names: Sequence[str]) -> None:
    if (flat := np.flatnonzero(~arrays.stacked[:, 1:].any(axis=0))).size:
        raise IdentificationError(
            f"{listing(names[int(j)] for j in flat)} does not vary within entities, so it is "
            "removed with their effects. Leave it out, or use transform='system'."
        )
