"""Reading one name or call of a linear formula into a factor."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import attrs

from momentfit.errors import SpecificationError
from momentfit.formulas.expression import parse_expression
from momentfit.formulas.factors import Categories, Column, Computed, Factor, Match, Transformed
from momentfit.formulas.tokens import Token, Tokens, canonical, function_of, split, written
from momentfit.options import duplicates, listing, suggestion, whole

MAX_BASIS = 100
"""The degree, the degrees of freedom and the number of knots of a polynomial or spline."""

_BOUNDS = ("lower_bound", "upper_bound")
_PARAMETERS = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "extrapolation"),
    "cc": ("df", "knots", *_BOUNDS, "constraints", "extrapolation"),
}
_ONE_COLUMN = ("center", "scale")
_CATEGORICAL = ("C", "factor")
_CONTRASTS = {
    "treatment": ("base",),
    "SAS": ("base",),
    "sum": (),
    "helmert": ("reverse", "scale"),
    "diff": ("backward",),
    "poly": ("scores",),
}
_CONTRAST_NAMES = {f"contr.{name}": name for name in _CONTRASTS} | {
    name.title(): name for name in _CONTRASTS if name != "SAS"
}
_SHIFT = "rows have no known order or grouping here. Add the shifted column to the data"
_REFUSED = {
    "lag": _SHIFT,
    "lead": _SHIFT,
    "diff": _SHIFT,
    "hashed": "hashing merges unrelated levels. Use C()",
    "offset": "a linear formula has no offsets. Subtract it from the response, as in I(y - x)",
    "Q": "an unusual name goes in backticks",
}
_NOT_REAL = (str, bytes, tuple, complex)
_CONSTANTS = {"TRUE": True, "FALSE": False}


def learners_in(text: str) -> list[str]:
    """The transforms that learn from the data which a formula, or a column's name, calls."""
    return re.findall(rf"(?<![\w.])({'|'.join(_PARAMETERS)})\s*\(", text)


def read_factor(token: Token) -> Factor:
    """Read a name or a call that stands as a factor of a term."""
    if token.kind == "name":
        return Column.named(token.value)
    if function_of(token) in _CATEGORICAL:
        return _categories(token)
    if function_of(token) in _PARAMETERS:
        return _transformed(token)
    return read_number([token])


def read_number(tokens: Tokens) -> Factor:
    """Read an expression that gives one column of numbers."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return Column.named(tokens[0].value, numeric=True)
    if len(tokens) == 1 and tokens[0].kind == "call" and function_of(tokens[0]) in _ONE_COLUMN:
        return _transformed(tokens[0])
    label, parts = written(tokens), dict[str, Factor]()
    expression = _rewrite(tokens, parts)
    inputs = tuple(
        (name, _among(parts[name], parts) if name in parts else Column.named(name, numeric=True))
        for name in parse_expression(expression).names
    )
    variables = tuple(dict.fromkeys(name for _, factor in inputs for name in factor.variables))
    if not variables:
        raise SpecificationError(f"{label} uses no column of the data. The constant is written 1.")
    return Computed(label, canonical(tokens), variables, expression, inputs)


def _among(factor: Factor, parts: dict[str, Factor]) -> Factor:
    """Tell a comparison what else its column is compared with in the same expression."""
    if not isinstance(factor, Match):
        return factor
    matches = (part for part in parts.values() if isinstance(part, Match))
    beside = frozenset(m.text for m in matches if m.variables == factor.variables) - {factor.text}
    key = f"{factor.key} beside {sorted(beside)}" if beside else factor.key
    return attrs.evolve(factor, key=key, beside=beside)


def _rewrite(tokens: Tokens, parts: dict[str, Factor]) -> str:
    """Write plain arithmetic, in which each piece that is more than that is a name in `parts`."""

    def name_for(factor: Factor) -> str:
        name = factor.label.replace("`", "'")
        parts[name] = factor
        return f"`{name}`"

    texts = []
    for token in tokens:
        function = function_of(token) if token.kind == "call" else ""
        if function in _REFUSED:
            raise SpecificationError(f"{token.text} is not supported: {_REFUSED[function]}.")
        if function in _ONE_COLUMN:
            texts.append(name_for(_transformed(token)))
        elif function in _PARAMETERS or function in _CATEGORICAL:
            raise SpecificationError(
                f"{token.text} stands for several columns, where one column of numbers is needed. "
                "Use it as a term on the right of ~, alone or in an interaction."
            )
        elif token.kind in ("call", "("):
            if function == "I" and (not token.inside or len(split(token.inside, ",")) > 1):
                raise SpecificationError(f"{token.text} must hold one expression.")
            texts.append(f"{'' if function == 'I' else function}({_rewrite(token.inside, parts)})")
        else:
            texts.append(token.text)
    for j in range(len(tokens) - 2):
        if tokens[j + 1].is_sign("==", "!=") and (match := _match(tokens, j)):
            texts[j : j + 3] = name_for(match), "", ""
    return written(tokens, texts)


def _match(tokens: Tokens, j: int) -> Match | None:
    """Read the comparison that starts at `j`, if it is of a column with a string."""
    three = tokens[j : j + 3]
    name, string = sorted(three[::2], key=lambda token: token.kind)
    neighbours = [*tokens[max(j - 1, 0) : j], *tokens[j + 3 : j + 4]]
    if (name.kind, string.kind) != ("name", "string") or not all(
        token.is_sign("&", "|", ",") or token.text in ("and", "or", "not") for token in neighbours
    ):
        return None
    text = _literal([string], three[1])
    return Match(written(three), canonical(three), (name.value,), text, three[1].value == "==")


def _arguments(call: Token, given: list[list[Token]], names: Sequence[str]) -> dict[str, Tokens]:
    """Match arguments to the parameters `names`, by position and by keyword."""
    bound: dict[str, Tokens] = {}
    for j, tokens in enumerate(part for part in given if part):
        if len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].is_sign("="):
            name = "base" if tokens[0].value in ("ref", "reference") else tokens[0].value
            tokens = tokens[2:]
        else:
            name = names[j] if j < len(names) else written(tokens)
        if name not in names or name in bound:
            raise SpecificationError(
                f"{call.text} has an unknown or repeated argument, {name}."
                f"{'' if name in names else suggestion(name, names)} "
                f"Its options are: {listing(names) or 'none'}."
            )
        bound[name] = tokens
    return bound


def _literal(tokens: Tokens, call: Token) -> Any:
    """Read a number, a string, a truth value or a flat list of these."""
    text = written(tokens)
    try:
        value = _CONSTANTS[text] if text in _CONSTANTS else ast.literal_eval(text)
        value = tuple(value) if isinstance(value, list) else value
        hash(value)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError) as error:
        raise SpecificationError(
            f"In {call.text}, {text} must be written out: a number, a quoted string, True, False "
            "or a list of these. A formula does not read Python variables."
        ) from error
    return value


def _subject(call: Token) -> tuple[Factor, list[list[Token]]]:
    """Split the arguments into the factor that a call works on, and the rest."""
    first, *rest = split(call.inside, ",")
    if not first:
        raise SpecificationError(f"{call.text} needs a variable as its first argument.")
    return read_number(first), rest


def _transformed(call: Token) -> Transformed:
    function = function_of(call)
    inner, rest = _subject(call)
    bound = _arguments(call, rest, _PARAMETERS[function])
    options = {name: _literal(tokens, call) for name, tokens in bound.items()}
    for name, value in options.items():
        if name in ("degree", "df") and value is not None:
            low = 0 if (function, name) == ("bs", "degree") else 1
            options[name] = whole(f"In {call.text}, {name}", value, low, MAX_BASIS)
        elif name == "knots" and isinstance(value, tuple):
            whole(f"In {call.text}, the number of knots", len(value), 0, MAX_BASIS)
        elif name not in ("constraints", "extrapolation") and isinstance(value, _NOT_REAL):
            raise SpecificationError(f"In {call.text}, {name} cannot be {value!r}.")
    key = canonical([call])
    return Transformed(call.text, key, inner.variables, inner, function, tuple(options.items()))


def _categories(call: Token) -> Categories:
    inner, rest = _subject(call)
    bound = _arguments(call, rest, ("contrasts", "levels", "base"))
    contrasts, options = "treatment", dict[str, Any]()
    if "contrasts" in bound:
        contrasts, options = _contrasts(bound["contrasts"], call)
    if "base" in bound:
        if "base" not in _CONTRASTS[contrasts] or "base" in options:
            raise SpecificationError(f"{call.text} can have one base, with treatment contrasts.")
        options["base"] = _literal(bound["base"], call)
    levels = _literal(bound["levels"], call) if "levels" in bound else None
    if levels is not None and (not isinstance(levels, tuple) or not levels or duplicates(levels)):
        raise SpecificationError(f"In {call.text}, levels must be a list of distinct values.")
    key, pairs = canonical([call]), tuple(options.items())
    return Categories(call.text, key, inner.variables, inner, levels, contrasts, pairs)


def _contrasts(tokens: Tokens, call: Token) -> tuple[str, dict[str, Any]]:
    if len(tokens) != 1 or tokens[0].value not in _CONTRAST_NAMES:
        raise SpecificationError(
            f"In {call.text}, {written(tokens)} is not one of the contrasts: "
            f"{listing(f'contr.{name}' for name in _CONTRASTS)}. For a base level, write base=."
        )
    name = _CONTRAST_NAMES[tokens[0].value]
    bound = _arguments(tokens[0], split(tokens[0].inside, ","), _CONTRASTS[name])
    return name, {option: _literal(value, call) for option, value in bound.items()}
