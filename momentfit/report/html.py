"""Reports as HTML."""

import html

from momentfit.report.document import Alert, Block, Facts, Heading, Notes, Row, TextTable, one_line

# Styles are inline and colours inherited, so that a report suits light and dark pages alike.
_LEFT = "text-align:left;vertical-align:top;padding:.15em .7em"
_RIGHT = "text-align:right;white-space:nowrap;padding:.15em .7em"
_TABLE = "border-collapse:collapse;table-layout:auto;margin:.3em 0;width:auto"
_RULE = "border-bottom:1px solid"


def render(document: tuple[Block, ...]) -> str:
    """The document as a fragment of a page."""
    # Notebooks would otherwise typeset whatever stands between two dollar signs.
    opening = (
        '<div class="momentfit tex2jax_ignore mathjax_ignore" style="max-width:60em;'
        'overflow-x:auto;overflow-wrap:break-word;font-variant-numeric:tabular-nums">'
    )
    return "\n".join([opening, *map(_markup, document), "</div>"])


def _text(text: str) -> str:
    # An element of its own keeps a dollar sign from pairing up in renderers that skip no class.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def _title(text: str) -> str:
    return f'<p style="margin:1em 0 0"><b>{_text(text)}</b></p>' if text else ""


def _row(row: Row, indent: bool) -> str:
    style = f"{_LEFT};font-weight:normal" + ";padding-left:1.7em" * indent
    cells = "".join(f'<td style="{_RIGHT}">{_text(cell)}</td>' for cell in row[1:])
    return f'<tr><th scope="row" style="{style}">{_text(row[0])}</th>{cells}</tr>'


def _markup(block: Block) -> str:
    match block:
        case Alert(text):
            style = "border-left:4px solid #d55e00;background:#d55e0022;padding:.5em .7em"
            return f'<p role="alert" style="{style}"><b>{_text(text)}</b></p>'
        case Heading(text):
            return f'<p style="font-size:1.2em;margin:.5em 0"><b>{_text(text)}</b></p>'
        case Facts(facts):
            rows = (
                f'<tr><th scope="row" style="{_LEFT};white-space:nowrap">{_text(label)}</th>'
                f'<td style="{_LEFT}">{_text(text)}</td></tr>'
                for label, text in facts
            )
            return "\n".join([f'<table style="{_TABLE}">', *rows, "</table>"])
        case TextTable():
            return _table(block)
        case Notes(title, items):
            listed = "".join(f"<li>{_text(item)}</li>" for item in items)
            return f'{_title(title)}<ul style="margin:.3em 0">{listed}</ul>'
    raise TypeError(f"{block!r} is not part of a report.")


def _table(block: TextTable) -> str:
    header = "".join(
        f'<th scope="col" style="{_RIGHT if j else _LEFT}">{_text(cell)}</th>'
        for j, cell in enumerate(block.header)
    )
    lines = [
        f'{_title(block.title)}<table style="{_TABLE};border-top:1px solid">',
        f'<thead style="{_RULE}"><tr>{header}</tr></thead>',
    ]
    for group in block.groups:
        lines.append(f'<tbody style="{_RULE}">')
        if group.title:
            span = f'scope="rowgroup" colspan="{len(block.header)}"'
            lines.append(f'<tr><th {span} style="{_LEFT}">{_text(group.title)}</th></tr>')
        lines += [*(_row(row, bool(group.title)) for row in group.rows), "</tbody>"]
    notes = (f'<p style="font-size:.9em;margin:.2em 0">{_text(n)}</p>' for n in block.notes)
    return "\n".join([*lines, "</table>", *notes])
