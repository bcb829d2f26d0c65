"""What a report holds, whatever its format. All its text is plain: each renderer escapes it."""

import unicodedata
from typing import TypeAlias

import attrs


class Figure(str):
    """A number that has been formatted, which LaTeX sets as mathematics."""

    __slots__ = ()


Row: TypeAlias = tuple[str, ...]


@attrs.frozen
class Alert:
    """What the reader must see before any number."""

    text: str


@attrs.frozen
class Heading:
    """The title of a report."""

    text: str


@attrs.frozen
class Facts:
    """Labelled lines."""

    lines: tuple[tuple[str, str], ...]


@attrs.frozen
class Group:
    """Rows that belong together, such as an equation's. Each row starts with its label."""

    rows: tuple[Row, ...]
    title: str = ""


@attrs.frozen
class TextTable:
    """Groups of rows under one header, with notes below."""

    title: str
    header: Row
    groups: tuple[Group, ...]
    notes: tuple[str, ...] = ()


@attrs.frozen
class Notes:
    """A list of remarks."""

    title: str
    items: tuple[str, ...]


Block: TypeAlias = Alert | Heading | Facts | TextTable | Notes


_DIRECTION_MARKS = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A))))


def one_line(text: str) -> str:
    """Spell out the characters that would break a line, steer a terminal or reorder the text."""
    if text.isprintable():
        return text
    return "".join(
        repr(c)[1:-1]
        if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _DIRECTION_MARKS
        else c
        for c in text
    )
