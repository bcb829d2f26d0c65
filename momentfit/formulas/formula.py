"""Linear formulas: from text to the terms of each side, in the order written."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.cells import as_numbers, cells_of, is_single, not_numbers
from momentfit.data.tables import Table
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, warn
from momentfit.formulas.calls import read_number
from momentfit.formulas.factors import Column, Factor
from momentfit.formulas.terms import Term, check_count, expand, identity
from momentfit.formulas.tokens import Token, Tokens, split, tokenize, written
from momentfit.options import INTERCEPT, duplicates, listing


@attrs.frozen(cache_hash=True)
class Side:
    """The terms of one side of a formula, in the order written and with the constant first.

    Attributes
    ----------
    products
        Each term as its factors; the constant has none.
    text
        The side as it was written, without the ``~``.
    """

    products: tuple[Term, ...] = attrs.field(repr=False)
    text: str = attrs.field(eq=False)

    @property
    def intercept(self) -> bool:
        """Whether the constant is among the terms."""
        return () in self.products

    @property
    def terms(self) -> tuple[str, ...]:
        """The label of each term."""
        return tuple(map(_label, self.products))

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The distinct factors of the terms."""
        return tuple({f.key: f for term in self.products for f in term}.values())

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that the terms use."""
        return tuple(dict.fromkeys(name for f in self.factors for name in f.variables))


@attrs.frozen
class LinearFormula:
    """A two-sided formula. It has `instruments` only if it has ``[endogenous ~ excluded]``."""

    responses: tuple[Side, ...]
    regressors: Side
    instruments: Side | None
    on_both_sides: tuple[str, ...] = ()
    """The terms that stand on both sides of the ``~`` in the brackets."""

    def warn_of_slips(self) -> None:
        if self.on_both_sides:
            warn(
                f"{listing(self.on_both_sides)} is among its own instruments, so it is taken to be "
                "exogenous. Leave it out of the right side of the brackets.",
                MomentfitWarning,
            )


def parse_side(text: str) -> Side:
    """Read a one-sided formula, whose ``~`` may be left out.

    Examples
    --------
    >>> parse_side("~ a*b + I(c^2)").terms
    ('Intercept', 'a', 'b', 'a:b', 'I(c^2)')
    """
    return _parse_side(_checked(text))


def parse_equation(text: str) -> LinearFormula:
    """Read a two-sided formula.

    Examples
    --------
    >>> equation = parse_equation("log(y) ~ [x ~ z1 + z2] + w")
    >>> equation.regressors.terms, equation.instruments.terms
    (('Intercept', 'x', 'w'), ('Intercept', 'w', 'z1', 'z2'))
    """
    return _parse_equation(_checked(text))


def side_of(names: Sequence[str], intercept: bool) -> Side:
    """Return the side whose terms are the columns `names`, however those are spelt."""
    return _side([(Column.named(name),) for name in names], intercept)


def without_intercept(side: Side) -> Side:
    """Return `side` without its constant."""
    if not side.intercept:
        return side
    return Side(tuple(term for term in side.products if term), f"{side.text} - 1")


def matrix_side(table: Table, matrix: object, prefix: str = "z") -> tuple[Table, Side]:
    """Attach the columns of a matrix to `table`, and return them as a side, just as they are.

    Examples
    --------
    >>> table, side = matrix_side(Table.empty(2), np.array([[1, 5], [1, 7]]))
    >>> side.terms
    ('Intercept', 'z1')
    """
    aligned = table.align(matrix, "The matrix of instruments")
    frame = aligned.to_frame() if isinstance(aligned, pd.Series) else aligned
    if frame.shape[1] == 0:
        raise DataError("The matrix of instruments has no columns. Give it at least one.")
    check_count(frame.shape[1])
    unnamed = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    labels = [f"{prefix}{j}" if unnamed else str(j) for j in frame.columns]
    if repeated := duplicates(labels):
        raise DataError(f"The instruments have several columns named {listing(repeated)}.")
    terms: list[Term] = []
    columns: dict[str, Any] = {}
    for j, (_, column) in enumerate(frame.items()):
        hidden = f"instrument {labels[j]}"
        while hidden in table or hidden in columns:
            hidden += "'"
        values = as_numbers(cells_of(column))
        if values is None:
            raise not_numbers(hidden, cells_of(column))
        ones = values == 1
        if unnamed and INTERCEPT not in labels and ones.any() and (ones | np.isnan(values)).all():
            labels[j] = INTERCEPT
        if labels[j] == INTERCEPT and ones.all():
            terms.append(())
        else:
            columns[hidden] = values.astype(np.float32) if is_single(cells_of(column)) else values
            terms.append((Column.named(hidden, numeric=True, label=labels[j]),))
    return table.with_columns(columns), Side(tuple(terms), " + ".join(labels))


def _checked(text: object) -> str:
    if not isinstance(text, str):
        raise SpecificationError(f"A formula must be a string, not a {type(text).__name__}.")
    return text


@functools.lru_cache(maxsize=512)
def _parse_side(text: str) -> Side:
    *left, right = split(tokenize(text), "~")
    if left not in ([], [[]]):
        raise SpecificationError(
            f"{text!r} must be one-sided, as in '~ z1 + z2': remove what is left of the ~."
        )
    terms, intercept = _Terms(), True
    for adds, tokens in _summands(right, text):
        if (constant := _constant(adds, tokens)) is not None:
            intercept = constant
        else:
            terms.change(adds, tokens)
    return _nonempty(_side(terms.values(), intercept, written(right)))


@functools.lru_cache(maxsize=512)
def _parse_equation(text: str) -> LinearFormula:
    parts = split(tokenize(text), "~")
    if len(parts) != 2 or not parts[0]:
        raise SpecificationError(
            f"{text!r} must have a response, one ~ and regressors, as in 'y ~ x1 + x2' or "
            "'y ~ x2 + [x1 ~ z1 + z2]'."
        )
    regressors, endogenous, excluded, intercept = _Terms(), _Terms(), _Terms(), True
    outside: set[frozenset[str]] = set()
    for adds, tokens in _summands(parts[1], text):
        if (constant := _constant(adds, tokens)) is not None:
            intercept = constant
        elif adds and len(tokens) == 1 and tokens[0].kind == "[":
            inner, instruments = _bracket(tokens[0])
            regressors.add(inner)
            endogenous.add(inner)
            excluded.add(instruments)
        else:
            changed = map(identity, regressors.change(adds, tokens))
            outside = outside.union(changed) if adds else outside.difference(changed)
    if both := [_label(term) for key, term in endogenous.items() if key in outside]:
        raise SpecificationError(
            f"{listing(both)} is both endogenous and exogenous in {text!r}. "
            "Keep it either inside the square brackets or outside them."
        )
    exogenous = _Terms({key: term for key, term in regressors.items() if key in outside})
    exogenous.add(excluded.values())
    return LinearFormula(
        _responses(parts[0], text, [*regressors.values(), *excluded.values()]),
        _nonempty(_side(regressors.values(), intercept, written(parts[1]))),
        _side(exogenous.values(), intercept) if excluded else None,
        tuple(_label(term) for key, term in endogenous.items() if key in excluded),
    )


class _Terms(dict[frozenset[str], Term]):
    """Distinct terms, in order of first appearance."""

    def add(self, terms: Iterable[Term]) -> None:
        for term in terms:
            self.setdefault(identity(term), term)
        check_count(len(self))

    def change(self, adds: bool, tokens: Tokens) -> list[Term]:
        """Add or remove the terms of a summand, and return them."""
        terms = expand(tokens)
        if adds:
            self.add(terms)
        elif not [term for term in terms if self.pop(identity(term), None)]:
            raise SpecificationError(
                f"- {written(tokens)} removes nothing, since no such term comes before it. "
                f"To subtract, write I(... - {written(tokens)})."
            )
        return terms


def _summands(tokens: Tokens, text: str) -> Iterator[tuple[bool, list[Token]]]:
    """Cut at the outermost + and -, and say of each piece whether it is added."""
    adds, piece = True, list[Token]()
    for token in tokens:
        if not token.is_sign("+", "-") or (piece and piece[-1].is_sign("^", "*", "/", ":")):
            piece.append(token)
            continue
        if piece:
            yield adds, piece
            adds, piece = True, []
        adds ^= token.value == "-"
    if not piece:
        raise SpecificationError(f"A term is missing in {text!r}. The constant alone is written 1.")
    yield adds, piece


def _constant(adds: bool, tokens: Tokens) -> bool | None:
    """Say whether a summand puts the constant in or takes it out; None if it does neither."""
    if len(tokens) == 1 and tokens[0].text in ("0", "1"):
        return adds == (tokens[0].text == "1")
    return None


def _bracket(bracket: Token) -> tuple[list[Term], list[Term]]:
    parts = split(bracket.inside, "~")
    if len(parts) != 2:
        raise SpecificationError(f"{bracket.text} must read [endogenous ~ instruments].")
    left, right = _Terms(), _Terms()
    for terms, part in zip((left, right), parts, strict=True):
        for adds, tokens in _summands(part, bracket.text):
            if _constant(adds, tokens) is not None:
                raise SpecificationError(
                    f"The constant is set outside {bracket.text}, for regressors and instruments "
                    "alike. To have it in only one, give the instruments as a second formula."
                )
            terms.change(adds, tokens)
        if not terms:
            raise SpecificationError(f"{bracket.text} needs a term on each side of its ~.")
    return list(left.values()), list(right.values())


def _responses(tokens: Tokens, text: str, others: Sequence[Term]) -> tuple[Side, ...]:
    taken = {factor.key for term in others for factor in term}
    responses = []
    for adds, piece in _summands(tokens, text):
        while len(piece) == 1 and piece[0].kind == "(":
            piece = list(piece[0].inside)
        if not adds or len(piece) != 1 or piece[0].kind not in ("name", "call"):
            raise SpecificationError(
                f"The response {written(tokens)} must be a column or a call, or several joined "
                f"by +. For arithmetic write I({written(tokens)}); put unusual names in backticks. "
                "If the equation has parameters, name them in a dict theta0."
            )
        factor = read_number(piece)
        if factor.key in taken:
            raise SpecificationError(
                f"The response {factor.label} appears again in {text!r}. Remove the second one."
            )
        taken.add(factor.key)
        responses.append(Side(((factor,),), written(piece)))
    return tuple(responses)


def _label(term: Term) -> str:
    return ":".join(factor.label for factor in term) if term else INTERCEPT


def _side(terms: Iterable[Term], intercept: bool, text: str | None = None) -> Side:
    products = list(terms)
    check_count(len(products))
    if text is None:
        text = " + ".join([str(int(intercept)), *(":".join(map(_spelt, t)) for t in products)])
        text = text.removeprefix("1 + ")
    side = Side(((), *products) if intercept else tuple(products), text)
    if repeated := duplicates(side.terms):
        raise SpecificationError(
            f"Two terms would be named {repeated[0]}"
            + (", which is the constant's name" if repeated[0] == INTERCEPT else "")
            + ". Rename that column of the data, or leave it out."
        )
    return side


def _spelt(factor: Factor) -> str:
    plain = not isinstance(factor, Column) or factor.label.replace(".", "_").isidentifier()
    return factor.label if plain else f"`{factor.label}`"


def _nonempty(side: Side) -> Side:
    if not side.products:
        raise SpecificationError(f"{side.text!r} leaves no terms. Keep the constant, or add one.")
    return side
