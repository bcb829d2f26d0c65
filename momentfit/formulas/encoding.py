"""From terms to columns: which columns a side has, given what was learnt, and their values."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import ContrastsRegistry

from momentfit.data.tables import Table, missing_rows
from momentfit.errors import DataError, SpecificationError
from momentfit.formulas.factors import Categories, Column, Factor, Reader, States, check_finite
from momentfit.formulas.formula import Side
from momentfit.formulas.terms import Term
from momentfit.numerics.blocks import BLOCK_CELLS, row_slices
from momentfit.options import INTERCEPT, duplicates, listing
from momentfit.types import FloatArray

MAX_COLUMNS = 5_000
"""Columns that one side of a formula expands to."""

MAX_CELLS = 500_000_000
"""Rows times the columns that categories and bases expand to (4 GB). Other columns are no larger
than the data that they come from, and do not count."""


class Piece(NamedTuple):
    """One column of a factor: all of it, column `at` of a basis or of contrasts, or a level."""

    factor: Factor
    at: int | None = None
    contrast: bool = False


Recipe: TypeAlias = tuple[Piece, ...]
"""A column of a design, as the pieces whose product it is."""


@attrs.frozen(eq=False)
class Encoder:
    """Makes the columns of one side from any data, with the levels and state that were learnt."""

    side: Side
    names: tuple[str, ...]
    recipes: tuple[Recipe, ...] = attrs.field(repr=False)
    states: States = attrs.field(repr=False)

    @classmethod
    def of(cls, side: Side, states: States, n: int = 0, nobs: int = 0) -> "Encoder":
        """Lay out the columns of `side`, unless too many for `n` rows that count as `nobs`."""
        terms = [tuple(_resolved(f, states) for f in term) for term in side.products]
        blocks = _blocks(terms, states)
        _check_size(blocks, states, n, nobs or n)
        coded = functools.cache(lambda factor, reduced: _coded(factor, reduced, states))
        names, recipes = [], []
        for block in blocks:
            # The first factor varies fastest, as in R and formulaic.
            for choice in itertools.product(*(coded(*pair) for pair in reversed(block))):
                names.append(":".join(name for name, _ in reversed(choice)) or INTERCEPT)
                recipes.append(tuple(piece for _, piece in reversed(choice)))
        if repeated := duplicates(names):
            raise DataError(
                f"Two columns of the model would be named {repeated[0]}. "
                "Rename the column or the level that has this name."
            )
        return cls(side, tuple(names), tuple(recipes), states)

    def transform(self, table: Table) -> FloatArray:
        """Return the columns for new data, with a row of NaN wherever a value is missing."""
        table = Table.of(table, copy=False)
        incomplete = missing_rows(table, self.side.variables)
        if not incomplete.any():
            return materialize(self.recipes, Reader(table, self.states))
        rows = np.flatnonzero(~incomplete)
        out = np.full((table.n, len(self.names)), np.nan, order="F")
        out[rows] = materialize(self.recipes, Reader(table.take(rows), self.states))
        return out


def learn(sides: Iterable[Side], reader: Reader) -> States:
    """Learn the levels and the state of every factor from a table of complete rows."""
    for side in sides:
        for factor in side.factors:
            factor.learn(reader)
    return reader.states


def _resolved(factor: Factor, states: States) -> Factor:
    if isinstance(factor, Column) and not factor.numeric and factor.key in states:
        return factor.as_categories()
    return factor


_Block: TypeAlias = tuple[tuple[Factor, bool], ...]


def _spans_constant(factor: Factor, states: States) -> bool:
    """Whether the factor's columns add up to one, as those of categories and some splines do."""
    return isinstance(factor, Categories) or getattr(states.get(factor.key), "adds_to_one", False)


def _blocks(terms: Sequence[Term], states: States) -> list[_Block]:
    """Split terms into products of factors, each marked if it must leave out one column."""
    if not any(_spans_constant(factor, states) for term in terms for factor in term):
        return [tuple((factor, False) for factor in term) for term in terms]
    # Terms can overlap only if their numeric factors are the same, so each such family is coded
    # by itself.
    families: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        numeric = frozenset(f.key for f in term if not _spans_constant(f, states))
        families.setdefault(numeric, []).append(term)
    blocks: dict[Term, list[_Block]] = {}
    for numeric, family in families.items():
        keys = dict.fromkeys(f.key for term in family for f in term if f.key not in numeric)
        alias = {key: f"c{j}" for j, key in enumerate(keys)}
        shapes = tuple(tuple(alias[f.key] for f in term if f.key in alias) for term in family)
        for term, codings in zip(family, _full_rank(shapes), strict=True):
            blocks[term] = [
                tuple(
                    (f, f.key in alias and coding[alias[f.key]])
                    for f in term
                    if f.key in numeric or alias[f.key] in coding
                )
                for coding in codings
            ]
    return [block for term in terms for block in blocks[term]]


@functools.lru_cache(maxsize=256)
def _full_rank(shapes: tuple[tuple[str, ...], ...]) -> list[list[dict[str, bool]]]:
    """Ask formulaic, on two rows of stand-in data, where categories must leave out a level."""
    # Each term with m categories has 2^m parts, which formulaic compares in pairs.
    if sum(2 ** len(shape) for shape in shapes) > 4 * MAX_COLUMNS:
        raise SpecificationError(
            f"The formula's interactions of categories pass the limit of {MAX_COLUMNS:,} columns. "
            "Use fewer of them."
        )
    names = dict.fromkeys(itertools.chain(*shapes))
    stand_in = pd.DataFrame({name: pd.Categorical(["a", "b"]) for name in names}, index=range(2))
    # Lower orders are coded first wherever they stand: in g:x + x, the x would else get no column.
    order = sorted(shapes, key=len)
    formula: Any = Formula([":".join(shape) or "1" for shape in order], _ordering="none")
    structure = formula.get_model_matrix(stand_in, context={}, output="numpy").model_spec.structure
    codings = {
        shape: [{f.factor.expr: f.reduced for f in part.factors} for part in entry.scoped_terms]
        for shape, entry in zip(order, structure, strict=True)
    }
    return [codings[shape] for shape in shapes]


def _width(factor: Factor, reduced: bool, states: States) -> int:
    if isinstance(factor, Categories):
        return len(states[factor.key]) - reduced
    return len(_suffixes(factor, states)) - reduced


def _suffixes(factor: Factor, states: States) -> tuple[str, ...]:
    return getattr(states.get(factor.key), "suffixes", ("",))


def _check_size(blocks: Sequence[_Block], states: States, n: int, nobs: int) -> None:
    widths = [math.prod(_width(*pair, states) for pair in block) for block in blocks]
    cells = n * sum(width for width in widths if width > 1)
    if sum(widths) > MAX_COLUMNS or cells > MAX_CELLS:
        widest = ":".join(factor.label for factor, _ in blocks[widths.index(max(widths))])
        raise DataError(
            f"{widest} expands to {max(widths):,} columns, which makes {sum(widths):,} in all on "
            f"{n:,} rows; the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. If it is "
            "an identifier, leave it out, and pass it as absorb= to have its fixed effects; "
            "otherwise use fewer levels."
        )
    for factor, reduced in itertools.chain(*blocks):
        if isinstance(factor, Categories):
            levels = states[factor.key]
            if reduced and len(levels) < 2:
                raise DataError(
                    f"{factor.label} has only one level, {levels[0]!r}, in the rows used, so it "
                    "has no effect to estimate. Leave it out of the formula."
                )
            if nobs > 20 and len(levels) > 0.9 * nobs:
                raise DataError(
                    f"{factor.label} has {len(levels):,} levels in {nobs:,} rows, so nearly every "
                    "row would get a column of its own. If it is an identifier, leave it out; "
                    "absorb= takes fixed effects with many levels."
                )


def _contrasts(factor: Categories) -> Any:
    return getattr(ContrastsRegistry, factor.contrasts)(**dict(factor.options))


def _coded(factor: Factor, reduced: bool, states: States) -> list[tuple[str, Piece]]:
    """Name the columns of one factor, and say how to make each."""
    if not isinstance(factor, Categories):
        suffixes = _suffixes(factor, states)
        return [
            (factor.label + suffix, Piece(factor, j if suffix else None))
            for j, suffix in enumerate(suffixes[: len(suffixes) - reduced])
        ]
    levels: list[Hashable] = list(states[factor.key])
    options = dict(factor.options)
    if "base" in options and options["base"] not in levels:
        raise DataError(
            f"The base of {factor.label} is not among its levels in the rows used. "
            f"Choose one of {listing(map(repr, levels))}."
        )
    contrasts = _contrasts(factor)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    form = contrasts.get_factor_format(levels, reduced_rank=reduced)
    names = [form.format(name=factor.label, field=field) for field in fields]
    if reduced and factor.contrasts not in ("treatment", "SAS"):
        return [(name, Piece(factor, j, contrast=True)) for j, name in enumerate(names)]
    place = {level: j for j, level in enumerate(levels)}
    return [(name, Piece(factor, place[field])) for name, field in zip(names, fields, strict=True)]


class _Pieces:
    """Evaluates each factor once, and hands out its columns."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._done: dict[tuple[str, str], Any] = {}

    def __call__(self, piece: Piece) -> FloatArray:
        factor, at, contrast = piece
        if not isinstance(factor, Categories):
            if ("values", factor.key) not in self._done:
                self._done["values", factor.key] = factor.values(self.reader)
            values: FloatArray = self._done["values", factor.key]
            return values if at is None else values[:, at]
        if ("codes", factor.key) not in self._done:
            self._done["codes", factor.key] = factor.codes(self.reader)
        codes = self._done["codes", factor.key]
        if not contrast:
            return np.asarray(codes == at, dtype=np.float64)
        if ("contrasts", factor.key) not in self._done:
            self._done["contrasts", factor.key] = self._coding(factor)
        return np.asarray(self._done["contrasts", factor.key][codes, at])

    def _coding(self, factor: Categories) -> FloatArray:
        try:
            matrix = _contrasts(factor).get_coding_matrix(list(self.reader.states[factor.key]))
        except (TypeError, ValueError) as error:
            raise SpecificationError(f"{factor.label} cannot be coded: {error}") from error
        return np.asarray(matrix, dtype=np.float64)


def fill(recipes: Sequence[Recipe], reader: Reader) -> FloatArray | None:
    """Return the columns in Fortran order, or None as soon as one is not finite."""
    n = reader.table.n
    out = np.empty((n, len(recipes)), order="F")
    if n == 0:
        return out
    pieces = _Pieces(reader)
    sources: list[tuple[FloatArray, FloatArray]] = []
    with np.errstate(all="ignore"):
        for column, recipe in zip(out.T, recipes, strict=True):
            if not recipe:
                column.fill(1.0)
            elif len(recipe) == 1 and type(recipe[0].factor) is Column:
                sources.append((column, recipe[0].factor.values(reader)))
            else:
                column[:] = pieces(recipe[0])
                for piece in recipe[1:]:
                    column *= pieces(piece)
                if not np.isfinite(column).all():
                    return None
    return out if _copy_finite(sources, out) else None


def _copy_finite(pairs: Sequence[tuple[FloatArray, FloatArray]], out: FloatArray) -> bool:
    """Copy each source into its column of `out`, stopping at a value that is not finite."""
    if out.size <= BLOCK_CELLS:
        for column, source in pairs:
            column[:] = source
        return bool(np.isfinite(out).all())
    strided = not all(source.flags.contiguous for _, source in pairs)
    # A block stays in the cache while it is copied and tested. It holds all the columns of a
    # row-major source, which is then read from memory once, or one contiguous column and its copy.
    for rows in row_slices(len(out), len(pairs) if strided else 2):
        for column, source in pairs:
            column[rows] = source[rows]
            if not strided and not np.isfinite(column[rows]).all():
                return False
        if strided and not np.isfinite(out[rows]).all():
            return False
    return True


def materialize(recipes: Sequence[Recipe], reader: Reader) -> FloatArray:
    """Return the columns for complete rows; one that is not finite is a DataError."""
    out = fill(recipes, reader)
    if out is not None:
        return out
    pieces = _Pieces(reader)
    # A factor that is at fault by itself is named before any product that it is in.
    singles = dict.fromkeys((piece,) for recipe in recipes for piece in recipe)
    for recipe in (*singles, *filter(None, recipes)):
        with np.errstate(all="ignore"):
            values = functools.reduce(np.multiply, map(pieces, recipe))
        label = ":".join(piece.factor.label for piece in recipe)
        variables = dict.fromkeys(name for piece in recipe for name in piece.factor.variables)
        check_finite(values, label, tuple(variables), reader.table)
    raise AssertionError("A column that is not finite has a piece or a product that is not.")
