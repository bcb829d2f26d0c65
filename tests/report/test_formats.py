"""Numbers stay readable, and names stay text, in every format."""

import math
import re
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentfit as mf
from momentfit.report import figures, html, latex, markdown, text
from momentfit.report.document import Alert, Facts, Group, Heading, Notes, TextTable, one_line

seeded = settings(derandomize=True, deadline=None, max_examples=60)
names = st.text("ab1 \n\x1b<>&\"'`$_*|\\{}[]()#%~^-.:!θ", min_size=1, max_size=12)
sizes = st.floats(1e-300, 1e300) | st.floats(1e-6, 1e8) | st.floats(-1e8, -1e-6)


def everywhere(name):
    table = TextTable(name, ("", name), (Group(((name, name),), name),), (name,))
    return Alert(name), Heading(name), Facts(((name, name),)), table, Notes(name, (name,))


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        if tag != "span":
            self.tags.append((tag, attrs))

    def handle_data(self, data):
        self.text += data


@seeded
@given(st.lists(sizes, min_size=1, max_size=5))
def test_every_number_keeps_four_digits_in_little_room(values):
    for value, shown in zip(values, figures.column(values), strict=True):
        assert float(shown) == pytest.approx(value, rel=5.01e-4, abs=0)
        assert len(shown) <= 11


def test_special_numbers():
    assert figures.column([1.5, -0.0, math.nan, -math.inf]) == ["1.500", "0.000", "NaN", "-inf"]
    assert figures.column([1e9, 0.5, 2e-12]) == ["1.000e+09", "0.5000", "2.000e-12"]
    assert figures.number(123456.789, error=0.012) == "123456.789"
    assert [figures.pvalue(p) for p in (0.0, 0.04996, math.nan)] == ["<0.0001", "0.0500", "NaN"]
    assert figures.statistic(-1e-9) == "0.000"
    assert latex.escape(figures.number(-1.5e-7)) == r"$-1.500\times10^{-7}$"


@seeded
@given(names)
def test_a_name_adds_no_html(name):
    page = Page(html.render(everywhere(name)))
    assert page.tags == Page(html.render(everywhere("x"))).tags
    assert page.text.count(one_line(name)) >= 12


@seeded
@given(names)
def test_a_name_adds_no_latex(name):
    known = r"\\text[a-z]+\{\}|\\texttt\{\\char34\}|\$\\(theta|sim)\$|\\[#$%&_{}]|\{[\[\]*]?\}"
    assert not set(re.sub(known, "", latex.escape(name))) & set('\\{}$&#%_^~<>|[]*"`\n')
    assert latex.render(everywhere(name)).count(latex.escape(name)) >= 12


@seeded
@given(names)
def test_a_name_adds_no_lines_to_text(name):
    shown = text.render(everywhere(name))
    assert "\x1b" not in shown
    assert shown.count("\n") == text.render(everywhere("x")).count("\n")


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("a|b", r"a\|b"),
        ("<b>&", "&lt;b&gt;&amp;"),
        ("*a* _b_ c_d", r"\*a\* \_b\_ c_d"),
        ("[a](b) `c` $d$", r"\[a\](b) \`c\` \$d\$"),
        ("a\nb", r"a\\nb"),
    ],
)
def test_markdown_escapes(name, escaped):
    assert markdown.render(everywhere(name)).count(escaped) == 12


def test_a_markdown_note_starts_no_list():
    assert markdown.render((Notes("N", ("1. a", "- b")),)).endswith("- 1\\. a\n- \\- b\n")


def test_wide_characters_line_up():
    table = TextTable("", ("", "v"), (Group((("賃金", "1"), ("wage", "2"))),))
    assert text.render((table,)).splitlines()[2:4] == ["賃金  1", "wage  2"]


def test_names_from_data_and_headings_are_escaped():
    data = {"y": [1, 3, 2, 5], "<i>a_b%": [0, 1, 2, 3]}
    fit = mf.gmm_fit(mf.moment_model("y ~ `<i>a_b%`", data=data))
    for report in (fit.summary(), mf.compare({"<i>": fit})):
        assert "<i>" not in report._repr_html_() + report.to_markdown() + report.to_latex()
        assert "<i>a_b%" in Page(report.to_html()).text
        assert r"\textless{}i\textgreater{}a\_b\% &" in report.to_latex()
        assert r"\toprule" in report.to_latex()
    # Without HTML of their own, a notebook shows these as plain text.
    assert not any(hasattr(x, "_repr_html_") for x in (fit, fit.model, mf.spec_test(fit)))
