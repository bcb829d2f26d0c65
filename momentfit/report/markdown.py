"""Reports as Markdown: CommonMark with GitHub's tables."""

import html
import re

from momentfit.report.document import Alert, Block, Facts, Heading, Notes, TextTable, one_line
from momentfit.report.text import aligned, width

_MARKUP = re.compile(
    r"[\\`*\[\]|~$#{}@^]"
    r"|(?<![^\W_])_|_(?![^\W_])"  # An underscore inside a word is no emphasis.
    r"|:(?=//)|(?<=www)\."  # Bare addresses become links.
)
_LIST_MARKER = re.compile(r"^(\d+(?=[.)](?:\s|$))|(?=[-+=]))")


def render(document: tuple[Block, ...]) -> str:
    """The document as Markdown."""
    return "\n\n".join(map(_markup, document)) + "\n"


def _text(text: str) -> str:
    return html.escape(_MARKUP.sub(r"\\\g<0>", one_line(text).strip()), quote=False)


def _paragraph(text: str) -> str:
    """Text that starts a line, where a dash or a number would start a list."""
    return _LIST_MARKER.sub(r"\1\\", _text(text))


def _bold(text: str) -> str:
    return f"**{_text(text)}**" if _text(text) else ""


def _markup(block: Block) -> str:
    match block:
        case Alert(text):
            return f"> {_bold(text)}"
        case Heading(text):
            return f"### {_text(text)}"
        case Facts(facts):
            return "\n".join(f"- {_bold(label + ':')} {_text(text)}" for label, text in facts)
        case TextTable():
            return _table(block)
        case Notes(title, items):
            return _bold(title) + "\n\n" + "\n".join(f"- {_paragraph(item)}" for item in items)
    raise TypeError(f"{block!r} is not part of a report.")


def _table(block: TextTable) -> str:
    rows = [tuple(map(_text, block.header))]
    for group in block.groups:
        if group.title:
            rows.append((_bold(group.title), *[""] * (len(block.header) - 1)))
        rows += [tuple(map(_text, row)) for row in group.rows]
    header, *body = aligned(rows)
    dashes = ["-" * max(width(cell) - 1, 2) for cell in header]
    rule = (":" + dashes[0], *(dash + ":" for dash in dashes[1:]))
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *body))
    return "\n\n".join(filter(None, [_bold(block.title), table, *map(_paragraph, block.notes)]))
