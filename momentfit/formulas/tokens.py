"""The text of a linear formula as a tree of tokens, which remember how they were written."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from momentfit.errors import SpecificationError

MAX_FORMULA_LENGTH = 100_000
"""Characters in one linear formula."""

MAX_NESTING = 30
"""Brackets inside one another in a linear formula."""

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    |(?P<name>\.?[^\W\d][\w.]*)
    |(?P<sign>\*\*|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]"}


class Token(NamedTuple):
    """A name, number, string or sign, or brackets with what is `inside` them.

    `value` is a name without its backticks, the function of a call, or the sign.
    """

    kind: Literal["name", "number", "string", "sign", "call", "(", "["]
    value: str
    text: str
    start: int
    inside: tuple["Token", ...] = ()

    def is_sign(self, *signs: str) -> bool:
        """Say whether this is one of `signs`, and not a name spelt the same."""
        return self.kind == "sign" and self.value in signs


Tokens = Sequence[Token]


def tokenize(text: str) -> tuple[Token, ...]:
    """Read `text` into its outermost tokens."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise SpecificationError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Compute long terms as columns of the data."
        )
    level: list[Token] = []
    outer: list[tuple[list[Token], str, int]] = []
    for match in _TOKEN.finditer(text):
        word, start = match.group(), match.start()
        if word in _CLOSERS:
            outer.append((level, word, start))
            level = []
            if len(outer) > MAX_NESTING:
                raise SpecificationError(
                    f"The formula nests brackets deeper than the limit of {MAX_NESTING}. "
                    "Compute the inner part as a column of the data."
                )
        elif word in (")", "]"):
            if not outer or _CLOSERS[outer[-1][1]] != word:
                raise SpecificationError(f"The {word!r} at position {start} closes nothing.")
            inside = tuple(level)
            level, opener, start = outer.pop()
            if opener == "(" and level and level[-1].kind == "name" and level[-1].text[0] != "`":
                name = level.pop()
                written = text[name.start : match.end()]
                level.append(Token("call", name.value, written, name.start, inside))
            else:
                written = text[start : match.end()]
                level.append(Token("(" if opener == "(" else "[", "", written, start, inside))
        else:
            level.append(_leaf(match))
    if outer:
        raise SpecificationError(f"The {outer[-1][1]!r} at position {outer[-1][2]} is not closed.")
    return tuple(level)


def _leaf(match: re.Match[str]) -> Token:
    word, start = match.group(), match.start()
    match match.lastgroup:
        case "quoted":
            return Token("name", word[1:-1], word, start)
        case "name" | "number" | "string" as kind:
            return Token(kind, word, word, start)
    if word in "`'\"":
        raise SpecificationError(f"The quote {word} at position {start} is empty or not closed.")
    return Token("sign", "^" if word == "**" else word, word, start)


def split(tokens: Tokens, sign: str) -> list[list[Token]]:
    """Cut at each outermost `sign`."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.is_sign(sign):
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def written(tokens: Tokens, texts: Sequence[str] | None = None) -> str:
    """Join neighbouring tokens, or `texts` in their places, with spaces where the user put some."""
    pieces, end = [], None
    for j, token in enumerate(tokens):
        space = " " if end is not None and token.start > end else ""
        pieces.append(space + (token.text if texts is None else texts[j]))
        end = token.start + len(token.text)
    return "".join(pieces)


def function_of(call: Token) -> str:
    """Name the function of a call, which may be written as NumPy's."""
    return call.value.removeprefix("np.").removeprefix("numpy.")


def canonical(tokens: Tokens) -> str:
    """Spell tokens in one way, whatever their spaces, backticks and sign for a power."""
    return " ".join(
        f"`{token.value}`"
        if token.kind == "name"
        else f"{function_of(token)}({canonical(token.inside)})"
        if token.kind in ("call", "(", "[")
        else token.value
        for token in tokens
    )
