"""Later writes to the memory behind the user's data reach no model."""

import collections

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit.data.tables import Table

FRAMES = [
    dict,
    pl.DataFrame,
    pa.table,
    lambda columns: pd.DataFrame(columns, copy=False),
    lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    lambda columns: {name: pl.Series(values) for name, values in columns.items()},
    lambda columns: {name: pa.array(values) for name, values in columns.items()},
]
COLUMNS = [
    np.asarray,
    pl.Series,
    pa.array,
    lambda values: pa.chunked_array([values]),
    lambda values: pd.Index(values, copy=False),
    lambda values: pd.Series(values, copy=False),
    lambda values: pd.arrays.ArrowExtensionArray(pa.array(values)),
    lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
]


def arrays():
    y, x, w = np.random.default_rng(0).uniform(1, 2, (3, 40))
    return {"y": y, "x": x, "w": w, "g": np.arange(40) % 8}


def spoil(columns):
    for values in columns.values():
        values[:20] = 1


def figures(model):
    fit = mf.gmm_fit(model)
    return np.r_[fit.params, np.ravel(mf.vcov(fit))]


@pytest.mark.parametrize("form", FRAMES)
def test_update_reads_the_data_as_they_were(form):
    columns, changes = arrays(), {"g": "y ~ x + w", "vcov": mf.Cluster("g")}
    model = mf.moment_model("y ~ x", data=form(columns))
    spoil(columns)
    assert_allclose(
        figures(mf.update(model, **changes)), figures(mf.moment_model(data=arrays(), **changes))
    )


@pytest.mark.parametrize("form", [*FRAMES, collections.OrderedDict])
def test_a_function_gets_the_data_as_they_were(form):
    columns = arrays()
    model = mf.moment_model(lambda t, x: np.asarray(x["y"]) - t[0], form(columns), theta0=[0])
    spoil(columns)
    assert_allclose(mf.gmm_fit(model).params, arrays()["y"].mean())


def test_a_function_that_writes_to_a_polars_frame_changes_no_one_s():
    def g(theta, x):
        return x.replace_column(0, x["y"] + 1)["y"].to_numpy() - theta[0]

    frame = pl.DataFrame({"y": [1.0, 2.0, 6.0], "unused": [np.nan, None, 0.0]})
    assert_allclose(mf.gmm_fit(mf.moment_model(g, frame, theta0=[0])).params, 4)
    assert frame["y"].to_list() == [1, 2, 6]


def test_a_named_tuple_is_copied():
    x = collections.namedtuple("Data", "y")(np.arange(5.0))
    model = mf.moment_model(lambda t, x: x.y - t[0], x, theta0=[0])
    x.y[:] = 0
    assert_allclose(mf.gmm_fit(model).params, 2)


@pytest.mark.parametrize("form", COLUMNS)
def test_values_beside_the_data_are_copied(form):
    def build(g, w, z):
        options = {"vcov": mf.Cluster(g), "obs_weights": mf.SamplingWeights(w)}
        return mf.moment_model("y ~ x - 1", z, data=arrays(), **options)

    columns = arrays()
    model = build(*(form(columns[name]) for name in "gww"))
    spoil(columns)
    want = build(*(arrays()[name] for name in "gww"))
    assert_allclose(figures(model), figures(want))
    assert_allclose(*(figures(mf.update(each, g="x ~ y - 1")) for each in (model, want)))


def test_a_large_frame_is_shared_and_watched(monkeypatch):
    monkeypatch.setattr("momentfit.data.tables._COPIED_CELLS", 0)
    monkeypatch.setattr("momentfit.data.tables._ALWAYS_COPY_ON_WRITE", True)
    columns = arrays()
    table = Table.of(pd.DataFrame(columns, copy=False))
    assert np.shares_memory(table.numbers("y"), columns["y"])
    columns["y"] *= 2
    with pytest.raises(mf.DataError, match="y has changed since the model was built"):
        table.numbers("y")
