"""Panel formulas: `lag` becomes a column of the data, and the rest is an ordinary formula."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.applications.panel.copies import lagged_copies
from momentfit.applications.panel.equations import Transform
from momentfit.applications.panel.instruments import Key
from momentfit.applications.panel.places import Places
from momentfit.applications.panel.sizes import MAX_LAG
from momentfit.data.cells import is_rounded
from momentfit.data.tables import Table, complete_rows, missing_rows
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, warn
from momentfit.formulas.calls import read_number
from momentfit.formulas.counted import learn_counted, unbounded
from momentfit.formulas.design import build_design, lay_out, rounding_of
from momentfit.formulas.encoding import Encoder, Recipe, learn, materialize
from momentfit.formulas.factors import Column, Factor, Reader
from momentfit.formulas.formula import Side, parse_equation, parse_side
from momentfit.formulas.tokens import Token, Tokens, split, tokenize, written
from momentfit.options import INTERCEPT, listing
from momentfit.types import BoolArray, FloatArray, IntArray

_DEEPEST_COPY = 12
"""The longest lag at which a column is recognised as a lag made by hand."""


@attrs.frozen(eq=False)
class Part:
    """Some columns of the level equations, and the share of each that float32 may have lost."""

    names: list[str]
    recipes: list[Recipe]
    rounding: FloatArray


@attrs.frozen(eq=False)
class Levels:
    """The level equations: the rows that have one, and their columns without the constant.

    No column is made until it is asked for, so that sizes can be checked first.
    """

    rows: IntArray
    reader: Reader
    response: Part
    regressors: Part
    instruments: Mapping[str, Part]
    """By the equations that they serve: `"both"`, `"transformed"` or `"level"`."""
    intercept: bool
    n_missing: int

    def values(self, part: Part) -> FloatArray:
        """The columns of one part, on `rows`."""
        return materialize(part.recipes, self.reader)


@attrs.define(eq=False)
class Variables:
    """A panel's table, which gains a column for each lag that is read.

    `sampled` says which rows may have an equation, and `counts` how often each occurs.
    """

    table: Table
    places: Places
    sampled: BoolArray
    counts: FloatArray | None = None
    _sources: dict[str, frozenset[str]] = attrs.field(factory=dict)
    _rounded: dict[str, bool] = attrs.field(factory=dict)

    def sources(self, names: Iterable[str]) -> frozenset[str]:
        """The columns of the user's data that lie behind these, whether lagged or not."""
        return frozenset().union(*(self._sources.get(name, {name}) for name in names))

    def rounding(self, recipes: Sequence[Recipe]) -> FloatArray:
        """The share of each column that float32 may have lost. A lag has that of its sources."""
        names = {name for recipe in recipes for piece in recipe for name in piece.factor.variables}
        for name in self.sources(names).difference(self._rounded):
            self._rounded[name] = is_rounded(self.table.cells(name))
        rounded = {name for name in names if any(map(self._rounded.get, self.sources([name])))}
        return rounding_of(recipes, rounded)

    def shown(self, label: str) -> str:
        """A label without the backticks that were put around lags."""
        for name in self._sources:
            label = label.replace(f"`{name}`", name)
        return label

    def rewrite(self, text: str) -> str:
        """Compute the lags in a formula, and return it with their columns' names in their place."""
        if not isinstance(text, str):
            raise SpecificationError(f"A formula must be a string, not a {type(text).__name__}.")
        return self._rewrite(tokenize(text))

    def _rewrite(self, tokens: Tokens) -> str:
        texts = []
        for token in tokens:
            if token.kind == "call" and token.value == "lag":
                texts.append(f"`{self._lag(token)}`")
            elif token.inside:
                opener = "[" if token.kind == "[" else f"{token.value}("
                texts.append(opener + self._rewrite(token.inside) + token.text[-1])
            else:
                texts.append(token.text)
        return written(tokens, texts)

    def _lag(self, call: Token) -> str:
        subject, *rest = split(call.inside, ",")
        count = written(rest[0]) if rest else "1"
        if not subject or len(rest) > 1 or not count.isdecimal() or float(count) > MAX_LAG:
            raise SpecificationError(
                f"{call.text} must read lag(x, j), with j one whole number of periods from 0 to "
                f"{MAX_LAG:,}. Write a term for each lag."
            )
        factor = read_number(tokenize(self._rewrite(subject)))
        name = f"lag({self.shown(factor.label)}, {int(count)})".replace("`", "'")
        if name in self._sources:
            return name
        if name in self.table:
            raise SpecificationError(
                f"The data already have a column named {name}. Rename it, or write it in backticks."
            )
        earlier = self.places.locate(self.places.entity, self.places.period - int(count))
        plain = Column.named(factor.variables[0])
        if isinstance(factor, Column) and not plain.is_fixed(Reader(self.table, {})):
            lagged: Any = self.table.series(plain.label).iloc[earlier].where(earlier >= 0).array
        else:
            lagged = np.where(earlier >= 0, self.values(factor)[earlier], np.nan)
        self.table = self.table.with_columns({name: lagged})
        self._sources[name] = self.sources(factor.variables)
        return name

    def factor(self, text: str) -> Factor:
        """Read a column's name, however it is spelt, or an expression that gives one column."""
        if text in self.table:
            return Column.named(text, numeric=True)
        return read_number(tokenize(self.rewrite(text)))

    def values(self, factor: Factor) -> FloatArray:
        """One column of numbers on all the rows, with NaN where it is missing."""
        counts, side = self.counts, Side(((factor,),), factor.label)
        of_rows = None if counts is None else lambda at: counts if at is None else counts[at]
        design = build_design(self.table, [side], counts=of_rows)
        values = np.full(self.table.n, np.nan)
        values[slice(None) if design.rows is None else design.rows] = design.columns[:, 0]
        return values

    def equation(self, formula: str) -> tuple[Side, Side]:
        """Read the response and the regressors."""
        equation = parse_equation(self.rewrite(formula))
        if len(equation.responses) > 1 or equation.instruments is not None:
            raise SpecificationError(
                f"{formula!r} must have one response and no square brackets. A panel's "
                "instruments are given by gmm_instruments and instruments."
            )
        return equation.responses[0], equation.regressors

    def levels(
        self,
        response: Side,
        regressors: Side,
        instruments: Mapping[str, str] | None,
        keys: Sequence[Key],
        transform: Transform,
    ) -> Levels:
        """Lay out the equation and the standard instruments, wherever all of them exist."""
        intercept = transform.is_system and regressors.intercept
        # Differencing removes a constant even if none is written, so categories need a base level.
        constant = intercept or not transform.is_system
        listed = {
            kind: _with_constant(parse_side(self.rewrite(text)), constant or kind == "transformed")
            for kind, text in (instruments or {}).items()
        }
        sides = [response, _with_constant(regressors, constant), *listed.values()]
        names = [name for side in sides for name in side.variables]
        rows, counts = self._rows(names), self.counts
        if transform.deviates and not self.sampled[rows].all():
            # The earlier halves serve only the test of serial correlation, and teach nothing.
            counts = self.sampled * (1.0 if counts is None else counts)
        rows, reader, encoders = self._learn(sides, rows, counts)

        def part(encoder: Encoder, without: Collection[str] = ()) -> Part:
            kept = {
                name: recipe
                for name, recipe in zip(encoder.names, encoder.recipes, strict=True)
                if name != INTERCEPT and not any(p.factor.key in without for p in recipe)
            }
            recipes = list(kept.values() if counts is None else unbounded([*kept.values()]))
            return Part([*map(self.shown, kept)], recipes, self.rounding(recipes))

        standard = dict(zip(listed, map(part, encoders[2:]), strict=True))
        if instruments is None:
            standard["both"] = part(encoders[1], self._not_exogenous(response, regressors, keys))
        factors = [factor for side in listed.values() for factor in side.factors]
        if factors and (found := self._copies(factors, response.factors, range(2))):
            warn(
                f"The standard instruments hold the response or its first lag: "
                f"{listing(found.values())}. That is correlated with the equations' errors, "
                "so leave it out of instruments.",
                MomentfitWarning,
            )
        lost = missing_rows(self.table, sorted(self.sources(names))) & self.sampled
        lost[rows] = False
        parts = part(encoders[0]), part(encoders[1]), standard
        return Levels(rows, reader, *parts, intercept, int(lost.sum()))

    def _rows(self, names: Sequence[str]) -> IntArray:
        """The complete rows that are sampled, or are the earlier half of one's difference."""
        complete, found = np.zeros(self.table.n, dtype=bool), complete_rows(self.table, names)
        complete[slice(None) if found is None else found] = True
        if not (inside := complete & self.sampled).any():
            raise DataError(
                "No row in sample has the response, the regressors and the standard instruments. "
                "Widen it, or use fewer lags."
            )
        halves = np.r_[inside[1:] & self.places.follows, False]
        return np.flatnonzero(inside | (halves & complete))

    def _learn(
        self, sides: Sequence[Side], rows: IntArray, counts: FloatArray | None
    ) -> tuple[IntArray, Reader, Sequence[Encoder]]:
        """Learn from `rows`, repeated. Those that count zero stay unless they have no columns."""
        if counts is None:
            reader = Reader(self.table.take(rows), {})
            return rows, reader, lay_out(sides, learn(sides, reader), len(rows)).encoders
        used, idle = rows[counts[rows] > 0], rows[counts[rows] == 0]
        reader = Reader(self.table.take(used), {})
        for factor in (factor for side in sides for factor in side.factors):
            learn_counted(factor, reader, counts[used])
        layout = lay_out(sides, reader.states, len(rows), int(counts[used].sum()))
        try:
            if idle.size:
                materialize(unbounded(layout.recipes), Reader(self.table.take(idle), reader.states))
        except DataError:
            rows = used
        return rows, Reader(self.table.take(rows), reader.states), layout.encoders

    def _not_exogenous(
        self,
        response: Side,
        regressors: Side,
        keys: Sequence[Key],
    ) -> set[str]:
        """The keys of the regressors' factors that must not instrument themselves."""
        suspect = self.sources(
            [*response.variables, *(v for x in keys for v in x.factor.variables)]
        )
        free = [x for x in regressors.factors if suspect.isdisjoint(self.sources(x.variables))]
        deep = _DEEPEST_COPY + 1
        own = self._copies(
            self._and_columns(free), self._and_columns(response.factors), range(1, deep)
        )
        if own:
            warn(
                f"A lag of the response was made by hand: {listing(own.values())}. It is not "
                "exogenous, so it was left out of the standard instruments. Write it with lag(), "
                "which also heeds gaps and entities.",
                MomentfitWarning,
            )
        free = [x for x in free if own.keys().isdisjoint(y.key for y in self._and_columns([x]))]
        lagged = [x.factor for x in keys if x.first > 0 and x.factor.key != response.factors[0].key]
        if others := self._copies(free, lagged, range(deep)):
            warn(
                f"A regressor repeats a key of gmm_instruments: {listing(others.values())}. Under "
                "its own name it is taken to be exogenous, and instruments itself. If it is not, "
                "write it as the key or its lag(); if it is, list it in instruments.",
                MomentfitWarning,
            )
        return {x.key for x in regressors.factors} - {x.key for x in free}

    def _and_columns(self, factors: Sequence[Factor]) -> list[Factor]:
        """The factors, and the columns of the data that they are made from."""
        names = sorted(self.sources(name for x in factors for name in x.variables))
        return [*factors, *map(Column.named, names)]

    def _copies(
        self, factors: Sequence[Factor], sources: Iterable[Factor], lags: range
    ) -> dict[str, str]:
        """The keys of those `factors` that repeat one of `sources`, each with that in words."""
        reader = Reader(self.table, {})
        found: dict[str, str] = {}

        def numeric(some: Iterable[Factor]) -> dict[Factor, FloatArray]:
            distinct = {x.key: x for x in some}.values()
            with np.errstate(all="ignore"):
                return {x: x.values(reader) for x in distinct if x.is_fixed(reader)}

        columns = numeric(factors)
        for source, values in numeric(sources).items():
            for x, lag in lagged_copies(self.places, columns, values, lags):
                name, meant = self.shown(x.label), self.shown(source.label)
                meant = f"lag({meant}, {lag})" if lag else meant
                found.setdefault(x.key, name if name == meant else f"{name} follows {meant}")
        return found


def _with_constant(side: Side, wanted: bool) -> Side:
    terms = tuple(term for term in side.products if term)
    return Side(((), *terms) if wanted else terms, side.text)
