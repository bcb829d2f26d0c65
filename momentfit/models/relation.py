"""An equation between two expressions of data and parameters."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from momentfit.data.sample import Sample
from momentfit.data.tables import Table, missing_rows
from momentfit.errors import DataError, SpecificationError
from momentfit.formulas.expression import Expression, differentiate, split_relation
from momentfit.formulas.gradient import Gradient
from momentfit.options import listing, suggestion
from momentfit.types import FloatArray, IntArray

Variables = Mapping[str, FloatArray]


@attrs.frozen(eq=False)
class Relation:
    """lhs ~ rhs, whose residual is lhs − rhs. `symbols` stand for the entries of θ."""

    lhs: Expression
    rhs: Expression
    symbols: tuple[str, ...]
    residual: Expression = attrs.field(init=False)

    @residual.default
    def _difference(self) -> Expression:
        return self.lhs.minus(self.rhs)

    @classmethod
    def parse(cls, text: str, symbols: tuple[str, ...]) -> "Relation":
        lhs, rhs = split_relation(text, "~")
        return cls(lhs or split_relation("0", "~")[1], rhs, symbols)

    @property
    def gradient(self) -> Gradient:
        return differentiate(self.residual, self.symbols)

    def variables(self, side: Expression | None = None) -> tuple[str, ...]:
        """The columns that it, or one side of it, reads."""
        return tuple(name for name in (side or self.residual).names if name not in self.symbols)

    def bind(self, theta: FloatArray, variables: Variables) -> dict[str, Any]:
        return {**variables, **dict(zip(self.symbols, theta, strict=True))}

    def value(
        self, side: Expression, theta: FloatArray, variables: Variables, n: int
    ) -> FloatArray:
        found = side.evaluate(self.bind(theta, variables))
        return found if isinstance(found, np.ndarray) and found.ndim else np.full(n, found)

    def slopes(self, theta: FloatArray, variables: Variables) -> list[Any]:
        """The residual's derivative in each parameter: a column, or one number for all rows."""
        return self.gradient(self.bind(theta, variables))

    def slope_rows(self, theta: FloatArray, variables: Variables, n: int) -> FloatArray:
        rows = np.empty((n, len(theta)), order="F")
        for column, slope in zip(rows.T, self.slopes(theta, variables), strict=True):
            column[:] = slope
        return rows

    def predict(self, theta: FloatArray, table: Table) -> FloatArray:
        names = self.variables(self.rhs)
        values = self.value(self.rhs, theta, read(table, names, None), table.n)
        return np.where(missing_rows(table, names), np.nan, values)

    def check_start(self, theta: FloatArray, variables: Variables, sample: Sample) -> None:
        """Refuse data or a start at which a side is not finite."""
        for side in (self.lhs, self.rhs):
            values = self.value(side, theta, variables, sample.n)
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                there = listing(f"{v} = {variables[v][bad[0]]:g}" for v in self.variables(side))
                moves = any(name in self.symbols for name in side.names)
                raise DataError(
                    f"{side.text} is not finite{' at theta0' * moves} in {bad.size} of {sample.n} "
                    f"rows (first at index {sample.index[bad[:1]].tolist()[0]!r}"
                    f"{f', where {there}' * bool(there)}). Leave those rows out of `data`, or "
                    f"{'start elsewhere' if moves else 'transform the variable another way'}."
                )


def check_names(relations: list[Relation], table: Table) -> None:
    """Make sure that each name is a parameter or a column, and each parameter is used."""
    symbols = relations[0].symbols
    used = dict.fromkeys(name for relation in relations for name in relation.residual.names)
    for name in used:
        if name in symbols and name in table:
            raise SpecificationError(
                f"{name} is both a parameter in theta0 and a column of the data. Rename one."
            )
        if name not in symbols and name not in table:
            raise DataError(
                f"{name} is neither a column of the data nor a parameter in theta0."
                + suggestion(name, (*symbols, *table.names))
            )
    if unused := [name for name in symbols if name not in used]:
        raise SpecificationError(
            f"theta0 has {listing(unused)}, which the formula does not use. Remove it from theta0."
        )


def read(table: Table, names: tuple[str, ...], rows: IntArray | None) -> dict[str, FloatArray]:
    """Columns as floats, in memory that the user cannot reach."""
    return {
        name: table.lasting(name) if rows is None else table.numbers(name)[rows] for name in names
    }
