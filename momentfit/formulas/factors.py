"""The factors that terms are products of: columns, expressions, categories and bases.

A factor learns its state (levels, means, knots) from data once, and is then evaluated on any data
with that state. formulaic's transforms are called directly, with arrays and literal options, so
formulaic evaluates none of the user's text.
"""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np
from formulaic.transforms import TRANSFORMS

from momentfit.data.cells import (
    Cells,
    as_numbers,
    declared_levels,
    distinct,
    is_rounded,
    not_numbers,
)
from momentfit.data.labels import check_labels, check_match
from momentfit.data.tables import Table
from momentfit.data.text import check_text
from momentfit.errors import DataError, MomentfitError, SpecificationError
from momentfit.formulas.expression import parse_expression
from momentfit.options import listing
from momentfit.types import FloatArray, IntArray

Options: TypeAlias = tuple[tuple[str, Any], ...]
States: TypeAlias = dict[str, Any]
"""What was learnt, by factor key: the levels seen, or the `Fitted` state of a transform."""


class Reader:
    """Reads each column of a table once, and holds the states that factors are evaluated with."""

    def __init__(self, table: Table, states: States) -> None:
        self.table = table
        self.states = states
        self._cells: dict[str, Cells] = {}
        self._numbers: dict[str, FloatArray | None] = {}

    def cells(self, name: str) -> Cells:
        """Return a column as it is stored."""
        if name not in self._cells:
            self._cells[name] = self.table.cells(name)
        return self._cells[name]

    def numbers(self, name: str) -> FloatArray | None:
        """Return a column as floats, or None if it holds something else."""
        if name not in self._numbers:
            self._numbers[name] = as_numbers(self.cells(name))
        return self._numbers[name]

    def amounts(self, name: str) -> FloatArray | None:
        """Return a column as floats, or None if it holds something else or declares categories."""
        return self.numbers(name) if declared_levels(self.cells(name)) is None else None

    def rounded(self, names: Iterable[str]) -> frozenset[str]:
        """Return those of the columns that lost digits by being stored as float32."""
        return frozenset(name for name in names if is_rounded(self.cells(name)))


@attrs.frozen
class Factor:
    """A factor as the user spelt it (`label`), and in one spelling for all (`key`)."""

    label: str
    key: str
    variables: tuple[str, ...]

    def is_fixed(self, reader: Reader) -> bool:
        """Say whether this is one column of numbers, with nothing to learn."""
        return False

    def learn(self, reader: Reader) -> None:
        """Add what this factor needs to `reader.states`, from complete rows."""

    def values(self, reader: Reader) -> FloatArray:
        """Evaluate a numeric factor: shape (n,), or (n, m) for a basis."""
        raise NotImplementedError

    def cells(self, reader: Reader) -> Cells:
        """Return the values that serve as labels, if this factor is taken as categories."""
        return self.finite(reader)

    def finite(self, reader: Reader) -> FloatArray:
        """Evaluate, and refuse NaN and infinities."""
        values = self.values(reader)
        check_finite(values, self.label, self.variables, reader.table)
        return values


def check_finite(values: FloatArray, label: str, variables: tuple[str, ...], table: Table) -> None:
    """Refuse what was computed from `variables` unless it is finite in every row."""
    good = np.isfinite(values)
    if not good.all():
        bad = np.flatnonzero(~good.reshape(table.n, -1).all(axis=1))
        shown = [(name, table.cells(name)[bad[0]]) for name in variables]
        where = listing(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in shown)
        raise DataError(
            f"{label} is not finite in {bad.size} of {table.n} rows (first at index "
            f"{table.label(bad[0])!r}, where {where}). Leave those rows out of `data`, "
            f"or transform {listing(variables)} another way."
        )


@attrs.frozen
class Column(Factor):
    """A column of the data. Unless it must be `numeric`, text in it is taken as categories."""

    numeric: bool = False

    @classmethod
    def named(cls, name: str, numeric: bool = False, label: str | None = None) -> "Column":
        """Return the factor for the column `name`."""
        return cls(name if label is None else label, f"`{name}`", (name,), numeric)

    def is_fixed(self, reader: Reader) -> bool:
        if self.numeric:
            return True
        cells = reader.cells(name := self.variables[0])
        return cells.dtype.kind == "f" or (
            declared_levels(cells) is None and reader.numbers(name) is not None
        )

    def learn(self, reader: Reader) -> None:
        if self.key not in reader.states and not self.is_fixed(reader):
            check_text(self.label, self.cells(reader))
            self.as_categories().learn(reader)

    def values(self, reader: Reader) -> FloatArray:
        values = reader.numbers(self.variables[0])
        if values is None:
            raise not_numbers(self.label, self.cells(reader))
        return values

    def cells(self, reader: Reader) -> Cells:
        return reader.cells(self.variables[0])

    def as_categories(self) -> "Categories":
        """Return this column as categories, under its own name."""
        return Categories(self.label, self.key, self.variables, self)


@attrs.frozen
class Match(Factor):
    """`column == "text"`, or `!=`, as 0 and 1."""

    text: str
    equal: bool
    beside: frozenset[str] = frozenset()
    """What else the expression compares the column with. Its writer has seen those labels."""

    def learn(self, reader: Reader) -> None:
        if self.key in reader.states:
            return
        name = self.variables[0]
        cells = reader.cells(name)
        present = distinct(name, cells)[1]
        levels = declared_levels(cells) or present
        if self.text not in levels:
            raise DataError(
                f"{self.label} compares {name} with a value that it never takes in the rows used. "
                f"Its values are: {listing(map(repr, levels))}."
            )
        check_match(name, self.text, present, self.beside)
        reader.states[self.key] = self.beside.union(present)

    def values(self, reader: Reader) -> FloatArray:
        codes, levels = distinct(self.variables[0], reader.cells(self.variables[0]))
        # New data may spell the label in another way.
        check_match(self.variables[0], self.text, levels, reader.states.get(self.key, ()))
        return np.array([(v == self.text) == self.equal for v in levels], dtype=np.float64)[codes]


@attrs.frozen
class Computed(Factor):
    """An expression, whose names stand for the factors in `inputs`."""

    expression: str
    inputs: tuple[tuple[str, Factor], ...]

    def is_fixed(self, reader: Reader) -> bool:
        return all(factor.is_fixed(reader) for _, factor in self.inputs)

    def learn(self, reader: Reader) -> None:
        for _, factor in self.inputs:
            factor.learn(reader)

    def values(self, reader: Reader) -> FloatArray:
        # A comparison would hide the NaN of a transform, so each transform is checked first.
        inputs = {
            name: factor.values(reader) if isinstance(factor, Column) else factor.finite(reader)
            for name, factor in self.inputs
        }
        values = parse_expression(self.expression).evaluate(inputs)
        return np.broadcast_to(np.asarray(values, dtype=np.float64), (reader.table.n,))


@attrs.frozen
class Fitted:
    """The state of a transform, and the suffix of each column that it makes."""

    state: dict[str, Any]
    suffixes: tuple[str, ...]
    adds_to_one: bool = False


@attrs.frozen
class Transformed(Factor):
    """One of formulaic's stateful transforms, applied to a numeric factor."""

    inner: Factor
    function: str
    options: Options

    def learn(self, reader: Reader) -> None:
        if self.key in reader.states:
            return
        self.inner.learn(reader)
        x = self.inner.finite(reader)
        self._check_spread(x)
        state: dict[str, Any] = {}
        values = self._call(x, state, SpecificationError)
        if self.function == "bs" and (np.diff(state["knots"]) < 0).any():
            raise SpecificationError(
                f"The knots of {self.label} must increase, and lie between "
                f"{state['lower_bound']:g} and {state['upper_bound']:g}."
            )
        suffixes = [""] if values.ndim == 1 else [f"[{j + 1}]" for j in range(values.shape[1])]
        whole = self.function in ("cr", "cc") or bool(dict(self.options).get("include_intercept"))
        one = whole and len(suffixes) > 1 and np.allclose(values.sum(axis=1), 1, 0, 1e-9)
        reader.states[self.key] = Fitted(state, tuple(suffixes), one)

    def _check_spread(self, x: FloatArray) -> None:
        # Short of this, the transform divides rounding error by rounding error.
        needed = dict(self.options).get("degree", 1) + 1 if self.function == "poly" else 2
        if self.function != "center" and (found := len(np.unique(x))) < needed:
            raise DataError(
                f"{self.label} needs at least {needed} distinct values of {self.inner.label}, "
                f"and the rows used have {found}. Use a simpler term."
            )

    def values(self, reader: Reader) -> FloatArray:
        return self._call(self.inner.finite(reader), reader.states[self.key].state, DataError)

    def _call(
        self, x: FloatArray, state: dict[str, Any], failure: type[MomentfitError]
    ) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                result = TRANSFORMS[self.function](x, _state=state, **dict(self.options))
            result = getattr(result, "__wrapped__", result)
            if isinstance(result, dict):
                result = np.column_stack(list(result.values()))
            return np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError, IndexError) as error:
            raise failure(f"{self.label} cannot be computed: {error}") from error


@attrs.frozen
class Categories(Factor):
    """A factor taken as categories, with the name and options of formulaic's contrasts."""

    inner: Factor
    levels: tuple[Hashable, ...] | None = None
    contrasts: str = "treatment"
    options: Options = ()

    def learn(self, reader: Reader) -> None:
        if self.key in reader.states:
            return
        if not isinstance(self.inner, Column):
            self.inner.learn(reader)
        cells = self.inner.cells(reader)
        present = set(labels := distinct(self.inner.label, cells)[1])
        if self.levels is None:  # Whoever lists the levels has seen them.
            check_labels(self.inner.label, labels)
        order = self.levels or declared_levels(cells) or _sorted(present)
        if unlisted := present.difference(order):
            raise DataError(
                f"{self.inner.label} takes values that {self.label} does not list: "
                f"{listing(map(repr, _sorted(unlisted)))}. Add them, or leave their rows out."
            )
        reader.states[self.key] = tuple(level for level in order if level in present)

    def codes(self, reader: Reader) -> IntArray:
        """Return the position of each row's level among those learnt."""
        known = {level: j for j, level in enumerate(reader.states[self.key])}
        codes, levels = distinct(self.inner.label, self.inner.cells(reader))
        if unseen := [level for level in levels if level not in known]:
            raise DataError(
                f"{self.inner.label} has levels that the model has not seen: "
                f"{listing(map(repr, unseen))}. It knows {listing(map(repr, known))}. "
                "Recode those rows, or leave them out."
            )
        return np.array([known[level] for level in levels], dtype=np.intp)[codes]


def _sorted(levels: set[Any]) -> list[Hashable]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))
