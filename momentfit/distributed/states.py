"""The levels and the transforms' states of a whole Dask frame, from summaries of its partitions.

Each factor learns by its own method from a small stand-in for the merged summary, so its checks
and its messages are those of data in memory.
"""

import contextlib
import functools
import graphlib
import itertools
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.cells import Cells, as_numbers, declared_levels, distinct
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.distributed.partitions import Census, Scan, added_each
from momentfit.errors import DataError, SpecificationError
from momentfit.formulas.counted import inputs_of
from momentfit.formulas.encoding import MAX_COLUMNS
from momentfit.formulas.factors import (
    Categories,
    Column,
    Computed,
    Factor,
    Match,
    Reader,
    States,
    Transformed,
)
from momentfit.formulas.spread import Spread
from momentfit.types import FloatArray

_STAND_IN_ROWS = 200_000


def kind_of(cells: Cells) -> str:
    """What one partition's column holds. Dask does not check it against the frame's `meta`."""
    if declared_levels(cells) is not None:
        return "categories"
    return "text" if as_numbers(cells) is None else "numbers"


def _one_order(orders: Sequence[Sequence[Hashable]], levels: Sequence[Hashable]) -> list[Hashable]:
    """The order of categories that the partitions' lists imply; sorted, if they leave it open."""
    everything = [*levels, *itertools.chain(*orders)]
    if set(longest := max(orders, key=len)).issuperset(everything):
        return list(longest)
    steps = {pair for order in orders for pair in itertools.pairwise(order)}
    graph = graphlib.TopologicalSorter[Hashable](dict.fromkeys(everything, ()))
    for before, after in steps:
        graph.add(after, before)
    with contextlib.suppress(graphlib.CycleError):
        if steps.issuperset(itertools.pairwise(chain := list(graph.static_order()))):
            return chain
    # Each partition found its own, and the base level must not depend on the cuts.
    return list(pd.Categorical(everything).categories)


@attrs.frozen(eq=False)
class Tally:
    """How often each value occurs. Past the most levels that a factor may have, it stops short."""

    counts: Counter[Hashable]
    orders: tuple[tuple[Hashable, ...], ...]
    """The distinct lists of categories that partitions declare."""
    kinds: frozenset[str]
    """What the partitions hold: numbers, categories or text."""
    wanted: str | None
    """A value that is never left out."""

    @classmethod
    def of(
        cls, name: str, cells: Cells, weights: FloatArray | None, wanted: str | None = None
    ) -> "Tally":
        codes, levels = distinct(name, cells)
        counts = Counter(
            dict(zip(levels, np.bincount(codes, weights).astype(np.int64).tolist(), strict=True))
        )
        declared = declared_levels(cells)
        kinds = frozenset([kind_of(cells)])
        return cls(counts, (tuple(declared),) if declared else (), kinds, wanted)._short()

    def _short(self) -> "Tally":
        kept = [*itertools.islice(self.counts, MAX_COLUMNS + 2), self.wanted]
        counts = Counter({level: self.counts[level] for level in kept if level in self.counts})
        return attrs.evolve(self, counts=counts)

    def __add__(self, other: "Tally") -> "Tally":
        orders = tuple(dict.fromkeys(self.orders + other.orders))
        kinds = self.kinds | other.kinds
        return Tally(self.counts + other.counts, orders, kinds, self.wanted)._short()

    def stand_in(self) -> "pd.Series[Any]":
        """Every value, about as often as in the data."""
        levels, counts = list(self.counts), np.array(list(self.counts.values()))
        if counts.sum() > _STAND_IN_ROWS:
            counts = np.ceil(counts * (_STAND_IN_ROWS / counts.sum())).astype(np.intp)
        if self.orders:
            order = _one_order(self.orders, levels)
            return pd.Series(pd.Categorical(levels, order)).repeat(counts.tolist())
        return pd.Series(levels).repeat(counts.tolist())


def _rounds(factors: Iterable[Factor], numeric: Collection[str]) -> list[list[Factor]]:
    """The factors with something to learn. Those of a round need only earlier rounds' states."""
    rounds: dict[int, dict[str, Factor]] = {}

    def ready_after(factor: Factor) -> int:
        depth = max(map(ready_after, inputs_of(factor)), default=0)
        if isinstance(factor, Computed) or (
            isinstance(factor, Column) and (factor.numeric or factor.variables[0] in numeric)
        ):
            return depth
        if isinstance(factor, Transformed):
            _check_exact(factor)
        rounds.setdefault(depth, {})[factor.key] = factor
        return depth + (not isinstance(factor, Match))

    for factor in factors:
        ready_after(factor)
    return [list(rounds[depth].values()) for depth in sorted(rounds)]


def _check_exact(factor: Transformed) -> None:
    options = dict(factor.options)
    if options.get("df") is not None and options.get("knots") is None:
        raise SpecificationError(
            f"{factor.label} puts its knots at exact quantiles, which a Dask frame does not give "
            "without being gathered. Write the knots out, as knots=[...]; "
            "data[...].quantile([...]).compute() suggests some."
        )
    if options.get("constraints") == "center":
        raise SpecificationError(
            f"{factor.label} cannot be centred on a Dask frame. Leave out `constraints`, and "
            "leave the constant out of the formula."
        )


def _summarise(
    factors: Sequence[Factor], states: States, given: FrequencyWeights | None, table: Table
) -> list[Any] | None:
    counts = None if given is None else given.read(Sample(table))
    if counts is not None:
        table, counts = table.take(counts > 0), counts[counts > 0]
    if not table.n:
        return None
    reader, found = Reader(table, states), list[Tally | Spread]()
    for factor in factors:
        if isinstance(factor, Transformed):
            found.append(Spread.of(factor, factor.inner.finite(reader), counts))
        elif isinstance(factor, Categories):
            found.append(Tally.of(factor.inner.label, factor.inner.cells(reader), counts))
        else:
            name = factor.variables[0]
            found.append(Tally.of(name, reader.cells(name), counts, getattr(factor, "text", None)))
    return found


def _learn(factor: Factor, summary: Any, states: States) -> None:
    values = summary.values if isinstance(summary, Spread) else summary.stand_in().array
    name, alone = factor.variables[0], factor
    if isinstance(factor, (Transformed, Categories)):
        alone = attrs.evolve(factor, inner=Column.named(name, True, factor.inner.label))
    elif isinstance(factor, Column) and summary.kinds == {"numbers"}:
        return
    elif isinstance(factor, Column) and summary.kinds >= {"numbers", "categories"}:
        raise DataError(
            f"{name} holds numbers in some partitions of the Dask frame, and categories in others. "
            f"Convert it with astype(float), or write C({name}) if it holds categories."
        )
    alone.learn(Reader(Table.of({name: values}), states))
    if isinstance(factor, Transformed):
        summary.correct(factor, states[factor.key].state)
    elif not isinstance(factor, Match) and len(summary.counts) > MAX_COLUMNS + 1:
        raise DataError(
            f"{factor.label} has more than {MAX_COLUMNS:,} levels, which is the limit of columns. "
            "If it is an identifier, leave it out; otherwise use fewer levels."
        )


def learn_states(
    factors: Iterable[Factor],
    scan: Scan,
    missing: str,
    given: FrequencyWeights | None,
    numeric: Collection[str],
) -> tuple[States, Census | None]:
    """Learn what `factors` need: in one pass, or in one more for each transform of a transform.

    The `numeric` columns are taken to have no levels.
    """
    states: States = {}
    census = None
    for pending in _rounds(factors, numeric):
        summarise = functools.partial(_summarise, pending, dict(states), given)
        census, summaries = scan.fold(summarise, added_each)
        census.check(missing)
        if given is not None and summaries is None:
            given.check_total(0)
        for factor, summary in zip(pending, summaries, strict=True):
            _learn(factor, summary, states)
    return states, census
