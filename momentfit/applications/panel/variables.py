"""Panel formulas: `lag` becomes a column of the data, and the rest is an ordinary formula."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.applications.panel.places import Places
from momentfit.data.cells import is_rounded
from momentfit.data.tables import Table, missing_rows
from momentfit.errors import SpecificationError
from momentfit.formulas.calls import read_number
from momentfit.formulas.design import build_design, rounding_of
from momentfit.formulas.encoding import Recipe
from momentfit.formulas.factors import Column, Factor, Reader
from momentfit.formulas.formula import Side, parse_equation, parse_side
from momentfit.formulas.tokens import Token, Tokens, split, tokenize, written
from momentfit.options import INTERCEPT
from momentfit.types import FloatArray, IntArray

MAX_LAG = 10**9


@attrs.frozen(eq=False)
class Levels:
    """The level equations: the rows that have one, and their columns without the constant."""

    rows: IntArray
    response_name: str
    response: FloatArray
    regressor_names: list[str]
    regressors: FloatArray
    regressor_rounding: FloatArray
    instrument_names: list[str]
    instruments: FloatArray
    instrument_rounding: FloatArray
    intercept: bool
    n_missing: int


@attrs.define(eq=False)
class Variables:
    """A panel's table, which gains a column for each lag that is read."""

    table: Table
    places: Places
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
        design = build_design(self.table, [Side(((factor,),), factor.label)])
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
        instruments: str | None,
        instrumented: Iterable[Factor],
        in_levels: bool,
    ) -> Levels:
        """Evaluate the equation and the standard instruments, wherever all of them exist."""
        intercept = in_levels and regressors.intercept
        sides = [regressors]
        if instruments is not None:
            sides.append(parse_side(self.rewrite(instruments)))
        # Differencing removes a constant even if none is written, so categories need a base level.
        sides = [response, *(_with_constant(side, intercept or not in_levels) for side in sides)]
        design = build_design(self.table, sides)
        rows = np.arange(self.table.n) if design.rows is None else design.rows
        lagged = [name for factor in instrumented for name in factor.variables]
        suspect = self.sources([*response.variables, *lagged])

        def is_suspect(recipe: Recipe) -> bool:
            return bool(suspect & self.sources(v for p in recipe for v in p.factor.variables))

        def columns(side: int, exogenous: bool = False) -> tuple[list[str], FloatArray, FloatArray]:
            recipes = design.encoders[side].recipes
            kept = [
                j
                for j, recipe in enumerate(recipes)
                if design.names[side][j] != INTERCEPT and not (exogenous and is_suspect(recipe))
            ]
            names = [self.shown(design.names[side][j]) for j in kept]
            return names, design.columns[:, design.sides[side][kept]], self.rounding(recipes)[kept]

        used = sorted(self.sources(name for side in sides for name in side.variables))
        lost = missing_rows(self.table, used)
        lost[rows] = False
        return Levels(
            rows,
            self.shown(design.names[0][0]),
            design.columns[:, design.sides[0][0]],
            *columns(1),
            *(columns(1, exogenous=True) if instruments is None else columns(2)),
            intercept,
            int(lost.sum()),
        )


def _with_constant(side: Side, wanted: bool) -> Side:
    terms = tuple(term for term in side.products if term)
    return Side(((), *terms) if wanted else terms, side.text)
