"""Restrictions as the user writes them, read into equations r(θ) = 0."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import SpecificationError
from momentfit.formulas.expression import (
    Expression,
    differentiate,
    parse_expression,
    split_relation,
)
from momentfit.models.base import MomentModel
from momentfit.options import by_name, floats, listing, position, positions, real, vector
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False)
class Condition:
    """One function of θ: `row @ θ − target` if it is linear, and otherwise `expression`."""

    text: str
    written: tuple[int, ...]
    """The positions of its parameters, in the order written."""
    row: FloatArray | None = None
    target: float = 0.0
    expression: Expression | None = None
    symbols: tuple[str, ...] = ()
    """What `expression` calls each of `written`."""
    explicit: bool = False
    """Whether its first parameter stands alone on the left, and only there."""

    def value(self, theta: FloatArray) -> float:
        if self.expression is None:
            assert self.row is not None
            return float(self.row @ theta) - self.target
        return float(self.expression.evaluate(self._bind(theta)))

    def gradient(self, theta: FloatArray) -> FloatArray:
        if self.expression is None:
            assert self.row is not None
            return self.row
        slope = np.zeros(len(theta))
        partials = differentiate(self.expression, self.symbols)(self._bind(theta))
        np.add.at(slope, list(self.written), np.array(partials))
        return slope

    def solves_for(self, j: int, theta: FloatArray) -> bool:
        """Whether θ_j stands alone on the left, or enters a nonlinear condition linearly."""
        if self.explicit or self.expression is None:
            return self.explicit and j == self.written[0]
        moves = np.outer([-1.7, 0.6], np.eye(len(theta))[j]) * (1 + abs(theta[j]))
        slopes = [self.gradient(theta + move)[j] for move in moves]
        return bool(np.allclose(slopes, self.gradient(theta)[j], rtol=1e-12, atol=0))

    def renumbered(self, at: IntArray) -> "Condition":
        """The same condition on the vector θ[at], where −1 stands for a new parameter."""
        written = tuple(at.tolist().index(j) for j in self.written)
        row = None if self.row is None else np.append(self.row, 0)[at]
        return attrs.evolve(self, written=written, row=row)

    def _bind(self, theta: FloatArray) -> dict[str, float]:
        return {symbol: theta[j] for symbol, j in zip(self.symbols, self.written, strict=True)}


@attrs.frozen(eq=False)
class RestrictionValues:
    """Restrictions R(θ) = q at one θ, with the Jacobian `dR`; each row is named by its text."""

    R: "pd.Series[float]"
    dR: pd.DataFrame
    q: "pd.Series[float]"


def values_of(conditions: Sequence[Condition], theta: FloatArray) -> FloatArray:
    return np.array([condition.value(theta) for condition in conditions])


def gradients_of(conditions: Sequence[Condition], theta: FloatArray) -> FloatArray:
    rows = [condition.gradient(theta) for condition in conditions]
    return np.array(rows).reshape(len(conditions), len(theta))


def read_conditions(
    given: Any, rhs: Any, names: tuple[str, ...], free: tuple[str, ...] | None = None
) -> list[Condition]:
    """Read strings, a dict or a matrix. A matrix may have a column for each of `free` only."""
    if (named := by_name(given)) is not None:
        if rhs is not None:
            raise SpecificationError("A dict of restrictions holds its own values: leave rhs out.")
        at = positions([key for key, _ in given.items()], names)
        targets = [real(f"The value of {key}", value) for key, value in named.items()]
        return _from_rows(np.eye(len(names))[at], targets, names)
    texts = [given] if isinstance(given, str) else given
    listed = isinstance(texts, (list, tuple, pd.Series, pd.Index)) or np.ndim(texts) == 1
    if given is None or (listed and not len(texts)):
        raise SpecificationError("No restriction was given.")
    if listed and all(isinstance(text, str) for text in texts):
        if (by_text := by_name(rhs)) is not None:
            rhs = vector(by_text, list(texts), "rhs", "restriction")
        ends = [None] * len(texts) if rhs is None else _targets(rhs, len(texts))
        return [_from_text(text, end, names) for text, end in zip(texts, ends, strict=True)]
    if isinstance(given, MomentModel):
        raise SpecificationError("R is a model. Give restrictions, or to compare, the model's fit.")
    matrix = np.atleast_2d(floats("R (strings, a dict or a matrix)", given))
    columns: Sequence[str] = free if free is not None and matrix.shape[1] == len(free) else names
    if isinstance(given, pd.DataFrame) and all(isinstance(c, str) for c in given.columns):
        columns = list(given.columns)
    if matrix.ndim != 2 or matrix.shape[1] != len(columns) or not np.isfinite(matrix).all():
        raise SpecificationError(
            f"The matrix R has shape {matrix.shape}. It needs finite numbers, in one column for "
            f"each of the {len(names)} parameters."
        )
    full = np.zeros((len(matrix), len(names)))
    full[:, positions(list(columns), names)] = matrix
    if isinstance(given, pd.DataFrame):
        rhs = _by_rows(rhs, given.index)
    return _from_rows(full, _targets(0.0 if rhs is None else rhs, len(matrix)), names)


def _by_rows(rhs: Any, rows: "pd.Index[Any]") -> Any:
    """Put a labelled `rhs` in the order of the rows of R, if those have labels of their own."""
    values = pd.Series(rhs) if isinstance(rhs, Mapping) else rhs
    if not isinstance(values, pd.Series) or values.index.equals(rows):
        return values
    if values.index.is_unique and len(values) == len(rows) and {*values.index} == {*rows}:
        return values.loc[rows]
    if by_name(values) and any(isinstance(label, str) for label in rows):
        raise SpecificationError(
            f"rhs is labelled {listing(map(str, values.index))}, but the rows of R are "
            f"{listing(map(str, rows))}. Give both the same labels, or pass rhs.to_numpy()."
        )
    return values


def _targets(rhs: Any, count: int) -> list[Any]:
    values = floats("rhs", rhs).ravel()
    if values.size not in (1, count) or not np.isfinite(values).all():
        raise SpecificationError(f"rhs needs one finite number for each of {count} restrictions.")
    return list(np.broadcast_to(values, count).tolist())


def _from_rows(matrix: FloatArray, targets: list[float], names: tuple[str, ...]) -> list[Condition]:
    conditions = []
    for row, target in zip(matrix, targets, strict=True):
        used = tuple(np.flatnonzero(row).tolist())
        terms = (("" if row[j] == 1 else f"{row[j]:.10g}*") + names[j] for j in used)
        left = " + ".join(terms).replace("+ -", "- ").replace("- 1*", "- ") or "0"
        conditions.append(Condition(f"{left} = {target:.10g}", used, row.copy(), target))
    return conditions


def _from_text(text: str, target: float | None, names: tuple[str, ...]) -> Condition:
    lhs, rhs = split_relation(_quoted(text, names), "=")
    if lhs is None:
        lhs, rhs = rhs, parse_expression(repr(target or 0.0))
        text = f"{text} = {target or 0:.10g}"
    elif target:
        raise SpecificationError(f"{text!r} has its own right side, so it takes no rhs.")
    explicit = lhs.is_name and lhs.names[0] not in rhs.names
    return attrs.evolve(_condition(text, lhs.minus(rhs), names), explicit=explicit)


def read_function(text: str, names: tuple[str, ...]) -> Condition:
    """Read an expression in the parameters."""
    return _condition(text, parse_expression(_quoted(text, names)), names)


def _condition(text: str, expression: Expression, names: tuple[str, ...]) -> Condition:
    written = tuple(position(symbol, names) for symbol in expression.names)
    linear = expression.linear(expression.names)
    if linear is None:
        return Condition(text.strip(), written, expression=expression, symbols=expression.names)
    row = np.zeros(len(names))
    np.add.at(row, list(written), linear[0])
    return Condition(text.strip(), written, row, -linear[1])


def _quoted(text: str, names: tuple[str, ...]) -> str:
    """Put backticks round coefficients named like `log(x)`, `a:b` or `city[T.yes]`."""
    text = re.sub(r"`[^`]*`|\.\(Intercept\)", _plain_intercept, text)
    bare = _squeezed(text)
    odd = [n for n in names if re.search(r"[(\[:]", n) and "`" not in n and _squeezed(n) in bare]
    odd.sort(key=lambda name: -len(_squeezed(name)))
    if not odd:
        return text
    spellings = (
        r"\s*".join(r"(?:\^|\*\*)" if c == "^" else re.escape(c) for c in _squeezed(name))
        for name in odd
    )
    pattern = rf"`[^`]*`|(?<![\w.])(?:({')|('.join(spellings)}))(?![\w.])"

    def quote(match: re.Match[str]) -> str:
        name = match[0] if match[0] in odd or not match.lastindex else odd[match.lastindex - 1]
        return f"`{name}`" if match.lastindex else name

    return re.sub(pattern, quote, text)


def _squeezed(text: str) -> str:
    """Spaces, and the spelling of a power, do not tell two terms apart."""
    return "".join(text.split()).replace("**", "^")


def _plain_intercept(match: re.Match[str]) -> str:
    return match[0] if match[0].startswith("`") else ".Intercept"
