"""`Report`: a document in each of its formats."""

import attrs
import pandas as pd

from momentfit.report import html, latex, markdown, text
from momentfit.report.document import Block


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Rendered:
    """A document that prints as text, shows as HTML in a notebook, and can be exported."""

    _document: tuple[Block, ...]

    def to_html(self) -> str:
        """An HTML fragment."""
        return html.render(self._document)

    def to_latex(self) -> str:
        """A LaTeX fragment, which needs the package booktabs."""
        return latex.render(self._document)

    def to_markdown(self) -> str:
        """Markdown, with GitHub's tables."""
        return markdown.render(self._document)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        return text.render(self._document)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Report(Rendered):
    """A document about estimates."""

    coef: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A copy of `coef`."""
        return self.coef.copy()
