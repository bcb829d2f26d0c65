"""Labels in two spellings, numbers that pass for labels, and values beside unlabelled rows."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import momentfit as mf

pytestmark = pytest.mark.filterwarnings("error::momentfit.MomentfitWarning")

N = 120
Y, X = np.random.default_rng(0).normal(size=(2, N))
FRAMES = [pd.DataFrame, dict, pl.DataFrame, pa.table]
DECLARING = [pd.DataFrame, pa.table, lambda frame: dd.from_pandas(frame, npartitions=2)]


def data(labels, form=pd.DataFrame):
    return form({"y": Y, "x": X, "v": [labels[j % len(labels)] for j in range(N)]})


def clean_match(labels):
    return mf.gmm_fit(mf.moment_model('y ~ I(v == "yes")', data=data(labels)))


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("term", ["v", "C(v)", "x:v", "[x ~ v]", 'I(v == "yes")', 'I("yes" != v)'])
@pytest.mark.parametrize("odd", ["Yes", "yes ", "\ufeffyes", ".", "NA", ".a"])
def test_another_spelling_or_a_mark_is_named(form, term, odd):
    with pytest.warns(mf.MomentfitWarning, match="v has") as caught:
        model = mf.moment_model(f"y ~ {term}", data=data(["yes", "no", odd], form))
    assert [repr(odd) in str(each.message) for each in caught] == [True]
    assert model.notes == (str(caught[0].message),)


@pytest.mark.parametrize("twins", [[7, "7"], [2.5, "2.5"], [True, "True"]])
def test_a_value_and_its_text_are_named(twins):
    with pytest.warns(mf.MomentfitWarning, match="v has labels that differ"):
        mf.moment_model("y ~ C(v)", data=data([*twins, "other"]))


ALIKE = [
    *((f.format("New York"), "New York") for f in ("{}.", "{},", '"{}"', "'{}", "**{}**", "_{}_")),
    *((f.format("York"), "York") for f in ("<b>{}</b>&nbsp;", "\x1b[32m{}\x1b[0m", "{}\tmore")),
    ("York\nsecond line", "York"),
    ("U.S.", "US"),
    ("Acme, Inc.", "acme inc"),
    ("part-time", "part time"),
    ("O\u2019Hara", "O'Hara"),
    ("Cafe", "Café"),
    ("Café".encode().decode("cp1252"), "Café"),
]


@pytest.mark.parametrize(("odd", "usual"), ALIKE)
def test_labels_that_differ_in_punctuation_accents_or_markup_are_named(odd, usual):
    frame = data([usual, "other", odd, "more"])
    for formula, vcov in [("v", "iid"), (f'I(v == "{usual}")', "iid"), ("x", mf.Cluster("v"))]:
        with pytest.warns(mf.MomentfitWarning, match="v has .* punctuation") as caught:
            mf.gmm_fit(mf.moment_model(f"y ~ {formula}", data=frame, vcov=vcov))
        assert [repr(odd) in str(each.message) for each in caught] == [True]


def test_a_comparison_minds_only_its_own_label():
    yes = np.arange(N) % 3 == 0
    assert_allclose(clean_match(["yes", "no", "No"]).params.iloc[1], Y[yes].mean() - Y[~yes].mean())


def test_an_expression_that_names_both_spellings_is_not_doubted():
    both = 'y ~ I(v == "yes" | (v == "Yes"))'
    fit = mf.gmm_fit(mf.moment_model(both, data=data(["yes", "no", "Yes", "no"])))
    assert_allclose(fit.params, clean_match(["yes", "no"]).params)
    mf.predict(fit, {"v": ["Yes"]})
    with pytest.warns(mf.MomentfitWarning, match="'YES'"):
        mf.moment_model(both, data=data(["yes", "no", "Yes", "YES"]))
    with pytest.warns(mf.MomentfitWarning, match="'yes' and 'Yes'"):
        mf.moment_model(both + ' + I(v == "yes")', data=data(["yes", "no", "Yes"]))


def test_a_comparison_checks_new_data():
    fit = clean_match(["yes", "no"])
    mf.predict(fit, {"v": ["no", "maybe"]})
    with pytest.warns(mf.MomentfitWarning, match="'yes' and 'YES'"):
        mf.predict(fit, {"v": ["no", "YES"]})


def test_listed_levels_are_taken_as_meant():
    assert mf.moment_model('y ~ C(v, levels=["a", "A", "."])', data=data("aA.")).k == 3


NUMBERS = [
    ["12 500", "13 500", "1 214 000"],
    ["12\u202f500,5", "13\u00a0500", "900"],
    ["2.200.000,0", "1.100.000,5"],
    ["1'200.50", "1\u2019300"],
    ["(500)", "($1,200.00)", "30"],
    ["\u22121.5", "\u20132", "3"],
    ['="500"', '="20"'],
    ["500-", "20-", "3"],
    ["¥500", "₹ 20", "-$3"],
    ["R$ 5,00", "12 kr", "EUR 3"],
    ["\u22121,5\u00a0%", "(2%)"],
    ["unknown", "unknown", "unknown", "1", "2"],
    [f"{j}.5 kg" for j in range(12)],
    [f"${j}k" for j in range(12)],
]


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("labels", NUMBERS)
def test_formatted_numbers_are_named_in_every_role(form, labels):
    frame = data(labels, form)
    for term in ("v", "[x ~ v]"):
        with pytest.warns(mf.MomentfitWarning, match="v is text.*seems to hold numbers"):
            mf.moment_model(f"y ~ {term}", data=frame)
    with pytest.raises(mf.DataError, match="v must hold real numbers"):
        mf.moment_model("v ~ x", data=frame)
    assert mf.moment_model("y ~ C(v)", data=frame).k == len(set(labels))


def test_a_mark_in_most_rows_does_not_hide_numbers():
    with pytest.warns(mf.MomentfitWarning) as caught:
        mf.moment_model("y ~ v", data=data([".", ".", ".", "12"]))
    assert "seems to hold numbers" in str(caught[0].message)


def test_numbers_that_hardly_repeat_are_refused():
    with pytest.raises(mf.DataError, match=r"v is text.*'1 000'"):
        mf.moment_model("y ~ v", data=data([f"{j} 000" for j in range(1, 100)]))


def test_a_number_with_some_value_labels_is_named():
    file = io.BytesIO()
    data([0, 1, 2, 3]).to_stata(file, value_labels={"v": {0: "none"}})
    frame = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(mf.MomentfitWarning, match="v is categorical.*convert_categoricals"):
        mf.moment_model("y ~ [x ~ v]", data=frame)
    assert mf.moment_model("y ~ C(v)", data=frame).k == 4


@pytest.mark.parametrize(
    "labels",
    [
        ["18-24", "25-34", "65+"],
        ["$0-$10", "$10-$20", "<5%"],
        ["(0, 100]", "(100, 200]"],
        ["(0,100]", "[100,200)"],
        ["2020-01", "2020Q1", "01.02.2020"],
        ["1st", "2nd", "none"],
        ["A4", "R8", "Golf", "911"],
        ["NA", "ZA", "US"],
        ["+", "-"],
        ["A", "A+", "A-", "A*", "A'", "C#", "C"],
        ["a 1.5", "a 15", "a .5", "a 5", "a-1", "a 1"],
        ["Na", "K", "Nan"],
        ["Arm\none", "Arm\ntwo", "List<int>", "List<str>"],
        ["Ipirá", "Ipira", "Iporá", "Iporã", *(f"São {letter}" for letter in "abcdefghijk")],
        ["1. low", "2. high"],
        ["1.1.1", "1.1.2"],
        ["2 years", "3 years", "4 years"],
        [f"{j}th" for j in range(4, 20)],
        [f"firm {j}" for j in range(30)],
    ],
)
def test_real_categories_raise_no_warning(labels):
    assert mf.moment_model("y ~ v", data=data(labels)).k == len(labels)


@pytest.mark.parametrize(
    "labels", [[1, 2, 3], ["1", "2", "3+"], ["0.5", "1", "2"], [*map(str, range(1980, 2020))]]
)
@pytest.mark.parametrize("form", DECLARING)
def test_declared_categories_raise_no_warning(form, labels):
    frame = form(data(labels).astype({"v": "category"}))
    assert mf.moment_model("y ~ v", data=frame).k == len(labels)


@pytest.mark.parametrize("labels", [[f"{j}.5" for j in range(12)], [*map(str, range(70))]])
@pytest.mark.parametrize("form", [*DECLARING, pl.from_pandas])
def test_amounts_declared_as_categories_are_named(form, labels):
    frame = form(data(labels).astype({"v": "category"}))
    with pytest.warns(mf.MomentfitWarning, match="v is categorical.*numbers written as text"):
        mf.moment_model("y ~ v", data=frame)
    assert mf.moment_model("y ~ C(v)", data=frame).k == len(labels)


def errors(model):
    return np.diag(mf.vcov(mf.gmm_fit(model)))


SORTED = data(range(1, 11)).sort_values("x")
BESIDE = [
    lambda v: {"vcov": mf.Cluster(v)},
    lambda v: {"obs_weights": mf.SamplingWeights(v)},
    lambda v: {"x": v},
]


@pytest.mark.parametrize("form", FRAMES[1:])
@pytest.mark.parametrize("beside", BESIDE)
def test_an_index_beside_unlabelled_rows_is_doubted(form, beside):
    def build(values, rows=N):
        columns = {name: SORTED[name].to_numpy()[:rows] for name in "yx"}
        return mf.moment_model("y ~ x - 1", data=form(columns), **beside(values))

    with pytest.warns(mf.MomentfitWarning, match="read as the numbers of rows"):
        build(SORTED.v)
    with pytest.warns(mf.MomentfitWarning, match="120 labels.*100 rows have no index"):
        build(SORTED.v.reset_index(drop=True), 100)
    want = errors(mf.moment_model("y ~ x - 1", data=SORTED, **beside(SORTED.v.sort_index())))
    assert_allclose(errors(build(SORTED.v.reset_index(drop=True))), want)


def test_an_index_beside_the_array_of_a_function_is_doubted():
    model = mf.moment_model(lambda t, y: y - t[0], SORTED.y.to_numpy(), theta0=[0])
    with pytest.warns(mf.MomentfitWarning, match="v has an index"):
        mf.update(model, vcov=mf.Cluster(SORTED.v))
    with pytest.warns(mf.MomentfitWarning, match="The mask of rows has an index"):
        mf.subset(model, SORTED.v > 3)


def test_the_numbers_that_the_package_gave_are_not_doubted():
    model = mf.subset(mf.moment_model("y ~ x", data={"y": Y, "x": X}), np.argsort(X))
    chosen = mf.subset(model, mf.model_matrix(model)["x"] > 0)
    assert_allclose(mf.gmm_fit(chosen).params, np.polyfit(X[X > 0], Y[X > 0], 1)[::-1])


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.tsls, mf.gel_fit, mf.kclass_fit])
def test_every_fit_tells_of_clusters_in_two_spellings(estimator):
    frame = data([*"abcdefghij", "a "]).assign(z=X + np.cos(Y), w=X**3)
    model = mf.moment_model("y ~ [x ~ z + w]", data=frame, vcov=mf.Cluster("v"))
    for _ in range(2):
        with pytest.warns(mf.MomentfitWarning, match="'a' and 'a '"):
            fit = estimator(model)
        assert "v has labels that differ" in fit.notes[0]


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.lse])
def test_an_array_of_clusters_for_the_errors_of_a_reordered_subset_is_doubted(estimator):
    frame = data(range(10))
    fit = estimator(mf.subset(mf.moment_model("y ~ x", data=frame), np.argsort(X)))
    with pytest.warns(mf.MomentfitWarning, match="read in the order of the data"):
        found = mf.vcov(fit, model_vcov=mf.Cluster(frame.v.to_numpy()))
    assert_allclose(found, mf.vcov(fit, model_vcov=mf.Cluster("v")))
