"""Tables: snapshots, conversion to numbers, alignment and missing rows."""

import datetime
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from momentfit.data.tables import Table, complete_rows
from momentfit.errors import DataError, SpecificationError

COLUMNS = {
    "x": [1.5, np.nan, 3.0, None, 5.0, 6.0],
    "k": [1, 2, None, 4, 5, 6],
    "b": [True, False, True, True, True, None],
    "g": ["a", "b", "a", "b", "a", None],
}
KINDS = [pd.DataFrame, pl.DataFrame, pa.table, dict, lambda c: {k: np.array(c[k]) for k in c}]


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_gives_the_same_table(kind):
    table = pickle.loads(pickle.dumps(Table.of(kind(COLUMNS))))
    assert (table.n, table.names) == (6, ("x", "k", "b", "g"))
    assert "x" in table and "y" not in table and Table.of(table) is table
    for name in "xkb":
        assert_array_equal(table.numbers(name), np.array(COLUMNS[name], dtype=float))
    assert_array_equal(complete_rows(table, table.names), [0, 4])
    taken = table.take([4, 1, 1]).take([0, 2])
    assert taken.series("g").to_dict() == {4: "a", 1: "b"}


def test_structured_and_masked_arrays():
    table = Table.of(np.array([(1, "a"), (2, "b")], dtype=[("k", "i1"), ("g", "U1")]))
    assert table.numbers("k").tolist() == [1, 2] and table.series("g").tolist() == ["a", "b"]
    masked = Table.of({"x": np.ma.array([1.0, -99.0], mask=[False, True])})
    assert_array_equal(masked.numbers("x"), [1, np.nan])


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from momentfit.data.tables import Table, complete_rows
d = pl.DataFrame({"k": [1, None, 3], "g": ["a", "b", None]})
table = Table.of(d.with_columns(e=pl.col("g").cast(pl.Enum(["b", "a"]))))
print(complete_rows(table, table.names), list(table.series("e").cat.categories))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[0] ['b', 'a']"


def test_large_identifiers_stay_distinct_beside_a_null():
    table = Table.of(pl.DataFrame({"id": [2**60, 2**60 + 1, None]}))
    assert table.series("id").nunique() == 2


def test_later_edits_reach_neither_way():
    frame = pd.DataFrame({"x": [1.0, 2.0], "k": pd.array([1, 2], dtype="Int64")})
    array, polars = np.array([1.0, 2.0]), pl.DataFrame({"x": [1.0, 2.0]})
    floats = frame[["x"]].copy()
    tables = [Table.of(data) for data in (frame, floats, {"x": array}, {"x": frame.x}, polars)]
    column = tables[0].series("k")
    column.iloc[0] = 9
    frame.loc[0, "x"] = floats.loc[0, "x"] = array[0] = polars[0, "x"] = 9.0
    assert frame.k[0] == tables[0].numbers("k")[0] == 1
    for table in tables:
        assert table.numbers("x").tolist() == [1, 2]
        assert not table.numbers("x").flags.writeable


@pytest.mark.parametrize(
    "values",
    [
        *(pd.array([1, None], dtype=d) for d in ("Int8", "Float32", "boolean", "int64[pyarrow]")),
        pd.array([Decimal(1), None], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.arrays.SparseArray([1, np.nan]),
        pd.Categorical([1, None]),
        np.array([Decimal(1), pd.NA], dtype=object),
        np.array([True, None], dtype=object),
    ],
)
def test_numbers_in_any_storage(values):
    table = Table.of(pd.DataFrame({"x": values}))
    assert_array_equal(table.numbers("x"), [1, np.nan])
    assert_array_equal(complete_rows(table, ["x"]), [0])


@pytest.mark.parametrize(
    ("values", "says"),
    [
        (["1", "."], r"text such as '\.'"),
        ([1, "2"], "text"),
        (pd.to_datetime(["2020", "2021"]), "dates"),
        ([datetime.date(2020, 1, 1)] * 2, "date"),
        ([1j, 2], "complex"),
    ],
)
def test_what_is_not_a_number_is_refused(values, says):
    with pytest.raises(DataError, match=f"wage must hold real numbers.*{says}"):
        Table.of({"wage": values}).numbers("wage")


@pytest.mark.parametrize(
    "data",
    [None, np.ones((3, 2)), [1], {"a": 1}, {"a": [1], "b": [1, 2]}, {"a": np.ones((2, 2))}],
)
def test_bad_data_is_refused(data):
    with pytest.raises(DataError):
        Table.of(data)


def test_absent_and_repeated_names():
    table = Table.of(pd.DataFrame([[1.0, 2.0, 3.0]], columns=["wage", "z", "z"]))
    assert table.numbers("wage") == 1
    with pytest.raises(DataError, match="Did you mean 'wage'"):
        table.series("wages")
    with pytest.raises(DataError, match="2 columns named 'z'"):
        table.numbers("z")


def test_arrays_align_by_position_and_pandas_by_index():
    table = Table.of(pd.DataFrame({"x": [1, 2, 3]}, index=[7, 5, 6]))
    assert table.align([1, 2, 3], "w").to_dict() == {7: 1, 5: 2, 6: 3}
    labelled = pd.Series([50, 60, 70, 80], index=[5, 6, 7, 8])
    assert table.with_columns({"w": labelled}).numbers("w").tolist() == [70, 50, 60]
    assert table.with_columns({"x": [0, 0, 1]}).take([2]).numbers("x") == 1
    assert table.align(np.ones((3, 2)), "z").shape == (3, 2)
    with pytest.raises(DataError, match="w has 2 rows, but the data have 3"):
        table.align([1, 2], "w")
    with pytest.raises(DataError, match=r"lacks 1 of .*first 5"):
        table.align(labelled.iloc[1:], "w")


def test_duplicate_labels_align_only_when_identical():
    frame = pd.DataFrame({"x": [1, 2, 3]}, index=[0, 1, 0])
    assert Table.of(frame).align(frame.x, "w").tolist() == [1, 2, 3]
    for other in (frame.x.sort_index(), frame.x.reset_index(drop=True)):
        with pytest.raises(DataError, match="duplicate labels"):
            Table.of(frame).align(other, "w")


def test_series_in_a_dict_are_matched_by_index():
    x = pd.Series([1, 2], index=["a", "b"])
    table = Table.of({"x": x, "y": x[::-1]})
    assert table.numbers("y").tolist() == [1, 2] and table.index.tolist() == ["a", "b"]


def test_complete_rows():
    table = Table.of({"x": [1, np.inf, 3], "y": [1, None, 3], "w": [1, 1, 1], "no": [None] * 3})
    assert complete_rows(table, ["w"]) is None
    assert_array_equal(complete_rows(table, ["x", "y"]), [0, 2])
    firm = {"firm": pd.Series([None, "a", "b"])}
    assert_array_equal(complete_rows(table, ["y"], extra=firm), [2])
    with pytest.raises(DataError, match=r"x is infinite in 1 of 3 rows \(first at index 1\)"):
        complete_rows(table, ["x"])
    with pytest.raises(DataError, match=r"missing in y \(1 of 3 rows\), firm"):
        complete_rows(table, ["w", "y"], "raise", firm)
    with pytest.raises(DataError, match=r"No rows are left.* no \(3 of 3"):
        complete_rows(table, ["y", "no"])
    with pytest.raises(DataError, match="no rows"):
        complete_rows(Table.empty(0), [])
    with pytest.raises(SpecificationError, match="missing='keep'"):
        complete_rows(table, [], "keep")


def arrow_forms(column):
    table = pa.table({"v": column})
    frame = pd.DataFrame({"v": pd.arrays.ArrowExtensionArray(table["v"])})
    return [table, frame, {"v": column}, {"v": table["v"]}, {"v": frame.v}, {"v": frame.v.array}]


@pytest.mark.parametrize("levels", [["low", "mid", "high"], [30, 10, 20]])
@pytest.mark.parametrize("ordered", [True, False])
def test_an_arrow_dictionary_is_categories_in_its_own_order(levels, ordered):
    column = pa.DictionaryArray.from_arrays([2, None, 0, 1], levels, ordered=ordered)
    for data in arrow_forms(column):
        cells = Table.of(data).cells("v")
        assert (list(cells.categories), cells.ordered) == (levels, ordered)
        assert cells.codes.tolist() == [2, -1, 0, 1]


def test_dictionaries_may_differ_by_chunk_and_hold_a_null():
    chunks = [pa.array(v).dictionary_encode("encode") for v in (["b", None, "a"], ["c", "b"])]
    for data in arrow_forms(pa.chunked_array(chunks)):
        cells = Table.of(data).cells("v")
        assert list(cells.categories) == ["b", "a", "c"]
        assert cells.codes.tolist() == [0, -1, 1, 2, 0]


@pytest.mark.parametrize("unit", ["M8[ns]", "m8[ns]"])
def test_nanoseconds_are_kept(unit):
    times = np.array([1, 2, "NaT"], dtype=unit)
    for data in (pl.DataFrame({"v": times}), {"v": pl.Series(times)}, {"v": pa.array(times)}):
        assert_array_equal(Table.of(data).cells("v"), times)


def test_a_polars_time_keeps_its_zone():
    times = pl.Series(np.array([1, 2], dtype="M8[ns]")).dt.replace_time_zone("Asia/Tokyo")
    assert Table.of({"v": times}).cells("v")[1] == pd.Timestamp(2).tz_localize("Asia/Tokyo")


@pytest.mark.parametrize("n", [0, 1])
def test_the_shortest_frames_keep_their_columns(n):
    for data in (pl.DataFrame({"a": [1.0], "b": ["u"]}), pa.table({"a": [1.0], "b": ["u"]})):
        table = Table.of(data[:n])
        assert (table.names, len(table.cells("a"))) == (("a", "b"), n)
