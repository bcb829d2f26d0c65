"""The bundled data sets agree with what is said of them."""

import tomllib
from importlib import resources

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from momentfit import datasets
from momentfit.errors import SpecificationError

FOLDER = resources.files(datasets)
CATALOGUE = tomllib.loads((FOLDER / "catalogue.toml").read_text("utf-8"))
ROWS = {
    "card": 3010,
    "cigarettes": 96,
    "empl_uk": 1031,
    "finance": 4012,
    "growth": 3125,
    "irates": 531,
    "klein": 22,
    "longley": 16,
    "manufacturing": 25,
    "mroz": 753,
    "nsw": 722,
    "patents91": 181,
    "patents_rd": 1629,
    "pricing": 418,
    "us_macro": 204,
    "wage": 758,
}


def test_every_file_is_listed():
    files = [path.name for path in FOLDER.iterdir() if ".csv" in path.name]
    assert datasets.names() == list(ROWS) == sorted(f.removesuffix(".csv.gz") for f in files)


@pytest.mark.parametrize("name", ROWS)
def test_described_columns_are_the_actual_columns(name):
    frame, text = datasets.load(name), datasets.describe(name)
    assert len(frame) == ROWS[name]
    assert list(CATALOGUE[name]["columns"]) == list(frame.columns)
    assert all(f"\n  {column} " in text for column in frame.columns)
    assert "\nSource: " in text
    assert max(map(len, text.splitlines())) <= 88


def test_a_description_shows_as_text_at_a_prompt():
    text = datasets.describe("klein")
    assert isinstance(text, str)
    assert repr(text) == str(text)


def test_each_load_is_a_fresh_copy():
    frame = datasets.load("klein")
    frame.loc[0, "year"] = 0
    assert datasets.load("klein").loc[0, "year"] == 1920


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_an_unknown_name_gets_a_suggestion(function):
    with pytest.raises(SpecificationError, match="Did you mean 'wage'"):
        function("wages")


def test_identities_stated_in_the_descriptions():
    klein, macro, card, nsw = map(datasets.load, ["klein", "US macro", "card", "nsw"])
    assert_allclose(klein.consumption + klein.invest + klein.gexpenditure, klein.gnp)
    assert_allclose(np.diff(klein.capital), klein.invest[:-1])
    assert_allclose(400 * np.log(macro.cpi).diff(), macro.inflation, atol=1e-4)
    assert_array_equal(card.age - card.educ - 6, card.exper)
    assert_array_equal(card.reg665 + card.reg666 + card.reg667, card.south66)
    assert_array_equal(nsw.ed < 12, nsw.nodeg)


def test_patents91_is_the_last_year_of_the_panel():
    last, section = datasets.load("patents_rd").query("year == 1991"), datasets.load("patents91")
    assert_array_equal(last[["patent", "rdexp"]], section[["p91", "lr91"]])
    assert_array_equal(last.sector.isin([3, 14]), section.computer)
    assert_array_equal(last.sector.isin([9, 10]), section.machines)
    assert_array_equal(last.geo == 3, section.us)
