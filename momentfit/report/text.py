"""Reports as plain text."""

import textwrap
import unicodedata

from momentfit.report.document import Alert, Block, Facts, Heading, Notes, Row, TextTable, one_line

WIDTH = 88


def render(document: tuple[Block, ...]) -> str:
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


def _lines(block: Block) -> list[str]:
    match block:
        case Alert(text):
            return _wrapped(text)
        case Heading(text):
            lines = _wrapped(text)
            return [*lines, "=" * max(map(width, lines))]
        case Facts(facts):
            labels = aligned([(one_line(label) + ": ",) for label, _ in facts])
            pairs = zip(labels, facts, strict=True)
            return [line for (label,), (_, text) in pairs for line in _wrapped(text, label)]
        case TextTable():
            return _table(block)
        case Notes(title, items):
            return [*_wrapped(title), *(line for item in items for line in _wrapped(item, "- "))]
    raise TypeError(f"{block!r} is not part of a report.")


def _table(block: TextTable) -> list[str]:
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
