"""Collinearity is judged at the precision in which the data are stored."""

import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from momentfit.numerics import linalg

IDENTITY = r"gap is a linear combination of a, b[.)]"
ENDOGENOUS = "y ~ [a + b + gap ~ z0 + z1 + z2 + z3]"


def sample(n=400):
    """Float32 columns, of which gap = a − b before rounding."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 4))
    d = pd.DataFrame(z, columns=["z0", "z1", "z2", "z3"])
    d["a"], d["b"] = 20 + z[:, 0] + rng.normal(size=n), 10 + z[:, 1] + rng.normal(size=n)
    d["gap"], d["product"], d["log_a"] = d.a - d.b, d.a * d.b, np.log(d.a)
    d["y"] = d.a + rng.normal(size=n)
    return d.astype("float32")


def held_as(kind, d):
    if kind == "polars":
        return pytest.importorskip("polars").DataFrame({c: d[c].to_numpy() for c in d})
    if kind == "arrow":
        return pytest.importorskip("pyarrow").Table.from_pandas(d)
    if kind == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(d, npartitions=3)
    if kind == "dict":
        return {c: d[c].to_numpy() for c in d}
    if kind == "records":
        return d.to_records(index=False)
    if kind == "mixed":
        return d.astype({"y": "float64", "gap": "float64"})
    if "pyarrow" in kind:
        pytest.importorskip("pyarrow")
    return d.astype(kind)


def test_the_rule_has_its_threshold_where_the_manual_says():
    rounding = np.full(3, 2.0**-24)
    floor = 4 * 2.0**-24 * (3 * 1 + 2 * 2 + 5)
    for remainder, rank in ((0.99 * floor, 2), (1.01 * floor, 3)):
        matrix = np.array([[1, 0, 3], [0, 2, -4], [0, 0, remainder]])
        errors = linalg.rounding_errors(matrix, rounding)
        assert len(linalg.independent(matrix, errors=errors)) == rank
        wide = [0, 0, 1, 2]
        assert len(linalg.independent(matrix[:, wide], errors=errors[:, wide])) == rank


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        "float32",
        "Float32",
        "float32[pyarrow]",
        "Sparse[float32]",
        "mixed",
        "dict",
        "records",
        "polars",
        "arrow",
        "dask",
    ],
)
def test_an_identity_is_caught_in_every_container(kind, gaps):
    d = sample()
    if gaps:
        d.loc[:99, "a"] = np.nan
    with pytest.warns(mf.MomentfitWarning, match=IDENTITY):
        model = mf.moment_model("y ~ a + b + gap", data=held_as(kind, d))
    with pytest.raises(mf.IdentificationError, match="regressors are collinear: " + IDENTITY):
        mf.tsls(model)


@pytest.mark.parametrize(
    ("terms", "last"),
    [("log(a) + log_a", "log_a"), ("gap + I(a - b)", "I(a - b)"), ("product + a:b", "a:b")],
)
def test_terms_inherit_the_rounding_of_their_variables(terms, last):
    with pytest.warns(mf.MomentfitWarning, match="Redundant") as caught:
        model = mf.moment_model("y ~ z0", f"~ z0 + {terms}", data=sample())
    assert model.q == 3
    assert f"set aside: {last} (" in str(caught[0].message)


def test_matrices_of_instruments_and_nonlinear_regressions():
    d = sample()
    z = d.assign(one=np.float32(1))[["one", "a", "b", "gap"]]
    for given in (z, z.to_numpy(), "~ a + b + gap"):
        with pytest.warns(mf.MomentfitWarning, match="set aside: (gap|z3) "):
            model = mf.moment_model("y ~ c * a^p", given, data=d, theta0={"c": 1, "p": 1})
        assert model.q == 3


@pytest.mark.parametrize(
    "step",
    [
        lambda m: m,
        lambda m: mf.subset(m, np.arange(200)),
        lambda m: mf.update(m, vcov="MDS"),
        lambda m: mf.update(m, data=sample(300)),
        lambda m: mf.select_moments(m, [0, 1, 2, 3]),
        lambda m: mf.shift_moments(m, np.full(5, 0.1)),
        lambda m: mf.rest_model(m, "Intercept = 0"),
        lambda m: mf.merge(m, mf.moment_model("z0 ~ z1", data=sample())),
    ],
)
def test_remodelling_keeps_the_precision(step):
    model = step(mf.moment_model(ENDOGENOUS, data=sample()))
    with pytest.raises(mf.IdentificationError, match=IDENTITY):
        mf.gmm_fit(model)


def test_a_restriction_can_resolve_the_identity():
    d = sample()
    fit = mf.tsls(mf.rest_model(mf.moment_model(ENDOGENOUS, data=d), "gap = 0"))
    without = mf.tsls(mf.moment_model(ENDOGENOUS.replace(" + gap", ""), data=d))
    np.testing.assert_allclose(fit.params[["a", "b"]], without.params[["a", "b"]])


def test_an_identity_that_holds_only_in_a_subset():
    d = sample()
    d.loc[200:, "gap"] = d.z3[200:]
    model = mf.moment_model("y ~ a", "~ a + b + gap", data=d)
    with pytest.warns(mf.MomentfitWarning, match=IDENTITY):
        assert mf.subset(model, np.arange(200)).q == model.q - 1


def test_systems():
    system = mf.sys_moment_model({"one": ENDOGENOUS, "two": "z0 ~ z1"}, data=sample())
    with pytest.raises(mf.IdentificationError, match="Equation one: .*" + IDENTITY):
        mf.gmm_fit(system)
    with pytest.raises(mf.IdentificationError, match=r"one\.gap is a linear combination"):
        mf.gmm_fit(mf.rest_model(system, "two.z1 = 0"))
    mf.gmm_fit(mf.rest_model(system, "one.gap = two.z1"))


def assert_as_in_double_precision(build, d):
    single, double = (mf.gmm_fit(build(each)) for each in (d, d.astype("float64")))
    assert single.model.mom_names == double.model.mom_names
    np.testing.assert_allclose(single.params, double.params, rtol=1e-9)


def test_longleys_data_are_sound():
    d = mf.datasets.load("longley").astype("float32") / np.float32(7)
    formula = f"{d.columns[0]} ~ {' + '.join(d.columns[1:])}"
    assert_as_in_double_precision(lambda each: mf.moment_model(formula, data=each), d)


def test_whole_numbers_are_exact():
    d = sample().assign(year=np.float32(1990 + np.arange(400) % 20))
    formula = "y ~ z0 + year + I(year^2) + I(year^3)"
    assert_as_in_double_precision(lambda each: mf.moment_model(formula, data=each), d)
    counts = np.round(2e5 * d[["a", "b"]])
    d = d.assign(a=counts.a, b=counts.b, gap=counts.a - counts.b + (d.z0 > 0))
    assert mf.moment_model("y ~ a + b + gap", data=d).q == 4
    with pytest.warns(mf.MomentfitWarning, match=IDENTITY):
        mf.moment_model("y ~ a + b + gap", data=d / np.float32(4))


def test_weak_instruments_are_not_mistaken_for_rounding():
    d = sample().astype("float64")
    z = np.column_stack([np.ones(len(d)), d.z0])
    d["x"] = 1e4 + d.z1 - z @ np.linalg.lstsq(z, d.z1)[0] + 1e-3 * d.z0
    d = d.astype("float32")
    assert_as_in_double_precision(lambda each: mf.moment_model("y ~ [x ~ z0]", data=each), d)


def firms():
    d = mf.datasets.load("empl_uk")
    logs = 30 + np.log(d[["emp", "wage", "capital"]]).set_axis(["y", "a", "b"], axis=1)
    logs["gap"] = logs.a - logs.b
    return logs.astype("float32").assign(firm=d.firm, year=d.year)


def panel(terms, d, **options):
    return mf.panel_model(f"y ~ lag(y) + {terms}", data=d, entity="firm", time="year", **options)


@pytest.mark.parametrize("transform", ["difference", "fod", "system"])
def test_panels(transform):
    d, options = firms(), {"transform": transform, "time_effects": True, "collapse": True}
    assert_as_in_double_precision(lambda each: panel("a + b", each, **options), d)
    with pytest.warns(mf.MomentfitWarning, match=r"set aside: (b|gap)\."):
        model = panel("a + b + gap", d, **options)
    for each in (model, mf.subset(model, np.arange(130)), mf.rest_model(model, "year_1980 = 0")):
        with pytest.raises(mf.IdentificationError, match=IDENTITY):
            mf.gmm_fit(each)
    with pytest.raises(mf.IdentificationError, match=r"lag\(gap, 1\) is a linear combination"):
        mf.gmm_fit(panel("lag(a) + lag(b) + lag(gap)", d, instruments="~ a + b", **options))


@pytest.mark.parametrize("transform", ["difference", "system"])
def test_a_panels_lagged_instruments(transform):
    def build(*names):
        limits = dict.fromkeys(names, (2, 3))
        return panel("a", firms(), gmm_instruments=limits, transform=transform)

    with pytest.warns(mf.MomentfitWarning, match="Redundant"):
        assert build("a", "b", "gap").q == build("a", "b").q
