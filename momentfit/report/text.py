"""Reports as plain text."""

import functools
import textwrap
import unicodedata

from momentfit.report.document import (
    Alert,
    Document,
    Facts,
    Heading,
    Notes,
    Row,
    TextTable,
    one_line,
)

WIDTH = 88


def render(document: Document) -> str:
    """The document for a terminal. Prose is wrapped; tables are as wide as they need."""
    return "\n\n".join("\n".join(line.rstrip() for line in _lines(block)) for block in document)


def width(text: str) -> int:
    """The columns that `text` takes on a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _wrapped(text: str, first: str = "") -> list[str]:
    lines = textwrap.wrap(
        one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * width(first),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines or [first]


def aligned(rows: list[Row]) -> list[Row]:
    """Pad the cells: labels to the left, the rest to the right."""
    widths = [max(map(width, cells)) for cells in zip(*rows, strict=True)]

    def padded(j: int, cell: str) -> str:
        room = " " * (widths[j] - width(cell))
        return room + cell if j else cell + room

    return [tuple(padded(j, cell) for j, cell in enumerate(row)) for row in rows]


@functools.singledispatch
def _lines(block: object) -> list[str]:
    raise TypeError(f"{block!r} is not part of a report.")


@_lines.register
def _alert_lines(block: Alert) -> list[str]:
    return _wrapped(block.text)


@_lines.register
def _heading_lines(block: Heading) -> list[str]:
    lines = _wrapped(block.text)
    return [*lines, "=" * max(map(width, lines))]


@_lines.register
def _facts_lines(block: Facts) -> list[str]:
    labels = aligned([(one_line(label) + ": ",) for label, _ in block.lines])
    pairs = zip(labels, block.lines, strict=True)
    return [line for (label,), (_, text) in pairs for line in _wrapped(text, label)]


@_lines.register
def _table_lines(block: TextTable) -> list[str]:
    rows = [block.header]
    for group in block.groups:
        rows += [("  " * bool(group.title) + label, *cells) for label, *cells in group.rows]
    padded = iter(aligned([tuple(map(one_line, row)) for row in rows]))
    header = "  ".join(next(padded))
    rule = "-" * width(header)
    lines = [*(_wrapped(block.title) if block.title else []), header]
    for group in block.groups:
        lines += [rule, one_line(group.title)] if group.title else [rule]
        lines += ["  ".join(next(padded)) for _ in group.rows]
    return [*lines, rule, *(line for note in block.notes for line in _wrapped(note))]


@_lines.register
def _notes_lines(block: Notes) -> list[str]:
    return [*_wrapped(block.title), *(ln for item in block.items for ln in _wrapped(item, "- "))]
