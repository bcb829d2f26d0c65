"""Reports as LaTeX. The only package needed is booktabs."""

import re
import unicodedata

from momentfit.report.document import (
    Alert,
    Block,
    Facts,
    Figure,
    Heading,
    Notes,
    Row,
    TextTable,
    one_line,
)

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MATHS = (
    {chr(0x3B1 + j): "o" if n == "-" else "\\" + n for j, n in enumerate(_GREEK.split())}
    | {c: "\\" + name for c, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split(), strict=True)}
    | {chr(0x2080 + j): f"_{j}" for j in range(10)}
    | {c: f"^{j}" for j, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {"⁻": "^-", "\N{MINUS SIGN}": "-", "\N{PRIME}": "'", "~": r"\sim", "∞": r"\infty"}
    | {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∂": r"\partial"}
)
_ESCAPES = str.maketrans(
    {c: "\\" + c for c in "#$%&_{}"}
    # After the end of a row, LaTeX reads a bracket or a star as an option of that command.
    | {c: "{" + c + "}" for c in "[]*"}
    | {c: f"${code}$" for c, code in _MATHS.items()}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)
_LIGATURE = re.compile(r"([-',])(?=\1)")


def render(document: tuple[Block, ...]) -> str:
    """The document as a fragment, to be put in a float or straight into the text."""
    return "\n\n\\medskip\n".join(map(_markup, document)) + "\n"


def escape(text: str) -> str:
    """LaTeX that prints `text`."""
    if isinstance(text, Figure) and re.search(r"\d|inf", text):
        maths = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text)
        return "$" + maths.replace("inf", r"\infty").replace(",", "{,}").replace("<", "{<}") + "$"
    composed = unicodedata.normalize("NFC", one_line(text))
    return _LIGATURE.sub(r"\1{}", composed.translate(_ESCAPES))


def _bold(text: str) -> str:
    return rf"\noindent\textbf{{{escape(text)}}}\par\nopagebreak"


def _row(row: Row, indent: bool = False) -> str:
    return r"\quad " * indent + " & ".join(map(escape, row)) + r" \\"


def _small(text: str) -> str:
    return rf"\par\noindent{{\footnotesize\raggedright {escape(text)}\par}}"


def _markup(block: Block) -> str:
    match block:
        case Alert(text) | Heading(text):
            return _bold(text)
        case Facts(facts):
            columns = r"@{}p{0.23\linewidth}@{\hspace{0.02\linewidth}}p{0.75\linewidth}@{}"
            opening = rf"\noindent\begin{{tabular}}{{{columns}}}"
            rows = (
                rf"\raggedright {escape(label)} & \raggedright {escape(text)} \tabularnewline"
                for label, text in facts
            )
            return "\n".join([opening, *rows, r"\end{tabular}"])
        case TextTable():
            return _table(block)
        case Notes(title, items):
            return "\n".join([_bold(title), *map(_small, items)])
    raise TypeError(f"{block!r} is not part of a report.")


def _table(block: TextTable) -> str:
    columns = len(block.header)
    lines = [_bold(block.title) + r"\smallskip"] if block.title else []
    lines += [rf"\noindent\begin{{tabular}}{{l{'r' * (columns - 1)}}}", r"\toprule"]
    lines.append(_row(block.header))
    for group in block.groups:
        lines.append(r"\midrule")
        if group.title:
            lines.append(rf"\multicolumn{{{columns}}}{{l}}{{\textit{{{escape(group.title)}}}}} \\")
        lines += [_row(row, bool(group.title)) for row in group.rows]
    lines += [r"\bottomrule", r"\end{tabular}\par\nopagebreak\smallskip"]
    return "\n".join([*lines, *map(_small, block.notes)])
