"""One matrix for all the sides of a model, on the rows that are complete for all of them."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from momentfit.data.cells import SINGLE_ROUNDING, Cells, cells_of, gaps
from momentfit.data.tables import NO_EXTRA, Extra, Table, complete_rows
from momentfit.data.totals import check_totals
from momentfit.errors import DataError
from momentfit.formulas.counted import learn_counted, unbounded
from momentfit.formulas.encoding import Encoder, Recipe, fill, learn, materialize
from momentfit.formulas.factors import Categories, Column, Factor, Reader, States
from momentfit.formulas.formula import Side
from momentfit.options import spelling
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False)
class Design:
    """The columns of several sides, each distinct column held once.

    Attributes
    ----------
    columns
        Shape (n, p), read-only, in Fortran order, in order of first appearance.
    sides, names, encoders
        For each side: where its columns are, their names, and what makes them from new data.
    rows
        The positions in the table of the rows kept, or None for all.
    rounding
        The share of each column that storage as float32 may have lost, or None if nothing was.
    """

    columns: FloatArray
    sides: tuple[IntArray, ...]
    names: tuple[tuple[str, ...], ...]
    rows: IntArray | None
    encoders: tuple[Encoder, ...]
    rounding: FloatArray | None


class ColumnMap(NamedTuple):
    """The distinct columns of several encoders, and where the columns of each encoder are."""

    encoders: tuple[Encoder, ...]
    recipes: tuple[Recipe, ...]
    positions: tuple[IntArray, ...]


def lay_out(sides: Sequence[Side], states: States, n: int = 0, nobs: int = 0) -> ColumnMap:
    """Decide the columns of `sides` from what was learnt, without looking at any data."""
    encoders = tuple(Encoder.of(side, states, n, nobs) for side in sides)
    places: dict[frozenset[object], tuple[int, Recipe]] = {}
    positions = []
    for encoder in encoders:
        found = []
        for recipe in encoder.recipes:
            key = frozenset((piece.factor.key, piece.at, piece.contrast) for piece in recipe)
            found.append(places.setdefault(key, (len(places), recipe))[0])
        positions.append(np.array(found, dtype=np.intp))
        positions[-1].flags.writeable = False
    return ColumnMap(encoders, tuple(recipe for _, recipe in places.values()), tuple(positions))


def build_design(
    table: Table,
    sides: Sequence[Side],
    *,
    variables: Sequence[str] = (),
    extra: Extra = NO_EXTRA,
    missing: str = "drop",
    counts: Callable[[IntArray | None], FloatArray] | None = None,
) -> Design:
    """Build the columns of `sides` on the rows complete in them, in `variables` and in `extra`.

    `counts` gives the frequency weights of the rows at some positions, or of all for None.

    Examples
    --------
    >>> from momentfit.formulas.formula import parse_side
    >>> table = Table.of({"x": [1, 2, None], "g": ["a", "b", "c"]})
    >>> design = build_design(table, [parse_side("x"), parse_side("g + x")])
    >>> design.columns
    array([[1., 1., 0.],
           [1., 2., 1.]])
    >>> design.names[1], design.sides[1]
    (('Intercept', 'g[T.b]', 'x'), array([0, 2, 1]))
    """
    missing = spelling("missing", missing, ("drop", "raise"))
    sides = tuple(sides)
    needs = _needs(sides)
    reader = Reader(table, {})
    # Complete numeric data take one pass: the copy itself shows whether anything is missing.
    if (
        table.n
        and all(factor.is_fixed(reader) for factor in needs.factors)
        and not any(_has_gaps(reader.cells(name)) for name in (*needs.hidden, *variables))
        and not any(_has_gaps(cells_of(values)) for values in extra.values())
    ):
        layout = _fixed_layout(sides)
        if (columns := fill(layout.recipes, reader)) is not None:
            check_totals(table, (*needs.variables, *variables), reader.amounts)
            return design_of(columns, layout, None, reader.rounded(needs.variables))
    rows = complete_rows(table, (*needs.variables, *variables), missing, extra)
    if rows is not None:
        reader = Reader(table.take(rows), {})
    check_totals(reader.table, (*needs.variables, *variables), reader.amounts)
    if counts is None:
        layout = lay_out(sides, learn(sides, reader), reader.table.n)
        columns = materialize(layout.recipes, reader)
        return design_of(columns, layout, rows, reader.rounded(needs.variables))
    return _counted_design(sides, reader, rows, counts(rows))


def _counted_design(
    sides: tuple[Side, ...], reader: Reader, rows: IntArray | None, counts: FloatArray
) -> Design:
    """The design of the repeated rows, on each row once. A row of weight zero teaches nothing."""
    needs, used = _needs(sides), np.flatnonzero(counts)
    present = reader if len(used) == len(counts) else Reader(reader.table.take(used), reader.states)
    for factor in needs.factors:
        learn_counted(factor, present, counts[used])
    layout = lay_out(sides, reader.states, len(counts), int(counts.sum()))
    try:
        columns = materialize(unbounded(layout.recipes), reader)
    except DataError:
        # Rows of weight zero stay, unless they have no columns, as with a level of their own.
        columns = materialize(layout.recipes, present)
        rows = used if rows is None else rows[used]
    return design_of(columns, layout, rows, present.rounded(needs.variables))


class _Needs(NamedTuple):
    factors: tuple[Factor, ...]
    variables: tuple[str, ...]
    # The variables that occur only inside calls, where a gap can vanish, as in I(x > 0).
    hidden: tuple[str, ...]


@functools.lru_cache(maxsize=256)
def _needs(sides: tuple[Side, ...]) -> _Needs:
    factors = tuple(dict.fromkeys(factor for side in sides for factor in side.factors))
    variables = tuple(dict.fromkeys(name for side in sides for name in side.variables))
    plain = {factor.variables[0] for factor in factors if isinstance(factor, Column)}
    return _Needs(factors, variables, tuple(name for name in variables if name not in plain))


@functools.lru_cache(maxsize=256)
def _fixed_layout(sides: tuple[Side, ...]) -> ColumnMap:
    return lay_out(sides, {})


def _has_gaps(cells: Cells) -> bool:
    return any(mask is not None for mask in gaps(cells))


def design_of(
    columns: FloatArray, layout: ColumnMap, rows: IntArray | None, rounded: Collection[str]
) -> Design:
    """Name the columns that the recipes of `layout` made, from variables that may be `rounded`."""
    columns.flags.writeable = False
    names = tuple(encoder.names for encoder in layout.encoders)
    rounding = rounding_of(layout.recipes, rounded) if rounded else None
    return Design(columns, layout.positions, names, rows, layout.encoders, rounding)


def rounding_of(recipes: Sequence[Recipe], rounded: Collection[str]) -> FloatArray:
    """The rounding of each column: that of float32 if it takes numbers from `rounded` variables."""

    def is_affected(recipe: Recipe) -> bool:
        numeric = (piece.factor for piece in recipe if not isinstance(piece.factor, Categories))
        return any(name in rounded for factor in numeric for name in factor.variables)

    return SINGLE_ROUNDING * np.array([*map(is_affected, recipes)], dtype=np.float64)
