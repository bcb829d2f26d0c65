"""What transforms learn under frequency weights, and splines that span the constant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import momentfit as mf

COUNTS = mf.FrequencyWeights("count")


def simulate(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    data["g"], data["count"] = rng.choice(list("bcd"), n), rng.integers(5, size=n)
    data["x"] += data.z
    data["y"] = np.sin(data.x) + data.w + rng.normal(size=n)
    # Rows that occur no times lie beyond all the others, and have a level of their own.
    data.loc[:1, ["x", "z", "count"]] = [[-9, -9, 0], [9, 9, 0]]
    return data.assign(h=data.g.mask(data.index < 2, "a"), w=data.w.mask(data.index == 7))


DATA = simulate()
MANY = DATA.loc[DATA.index.repeat(DATA["count"])].reset_index(drop=True)
CLEAN = MANY.dropna()
ON_DASK = [
    "center(x) + scale(w)",
    "scale(x, center=False, ddof=0) + scale(I(center(w)^2))",
    "g*poly(x, 3) + C(center(w) > 0)",
    "bs(x, knots=[0, 1]) + h",
    "cr(x, knots=[0, 1]) + log(count)",
]
IN_MEMORY = [
    "bs(x, df=7)",
    "bs(scale(x), df=4, degree=1, include_intercept=True)",
    "bs(x, df=5, lower_bound=-1, extrapolation='clip')",
    "bs(x, df=5, lower_bound=-6, upper_bound=6)",
    "cr(x, df=4) + cc(w, df=4)",
    "cr(x, df=4, constraints='center')",
    "cc(x, df=4, constraints='center', upper_bound=2, extrapolation='zero')",
]


def assert_as_repeated(model, repeated):
    fits = [mf.gmm_fit(each) for each in (model, repeated)]
    assert fits[0].par_names == fits[1].par_names and fits[0].nobs == fits[1].nobs
    assert_allclose(*(fit.theta for fit in fits), rtol=1e-6, atol=1e-12)
    assert_allclose(*(fit.bse for fit in fits), rtol=1e-6, atol=1e-12)
    return fits


@pytest.mark.parametrize(
    ("terms", "lazy"),
    [*((terms, False) for terms in ON_DASK + IN_MEMORY), *((terms, True) for terms in ON_DASK)],
)
def test_frequency_weights_teach_what_repeated_rows_do(terms, lazy):
    data = dd.from_pandas(DATA, chunksize=59) if lazy else DATA
    formula = f"scale(y) ~ {terms}"
    model = mf.moment_model(formula, data=data, vcov="MDS", obs_weights=COUNTS)
    fits = assert_as_repeated(model, mf.moment_model(formula, data=MANY, vcov="MDS"))
    assert_allclose(*(fit.predict(CLEAN[:20]) for fit in fits), rtol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: mf.moment_model("y ~ [scale(x) ~ bs(z, df=5)]", data=data),
        lambda data: mf.moment_model(
            "y ~ a + b*x", "~ poly(z, 3)", data=data, theta0={"a": 0, "b": 0}
        ),
        lambda data: mf.sys_moment_model(["y ~ scale(x)", "w ~ poly(z, 2)"], data=data),
        lambda data: mf.merge(*(mf.moment_model(f"{y} ~ scale(x)", data=data) for y in "yz")),
        lambda data: mf.rest_model(mf.moment_model("y ~ scale(x)", data=data), "Intercept = 0"),
        lambda data: mf.subset(mf.moment_model("y ~ scale(x)", data=data), data.g != "b"),
    ],
)
def test_update_learns_again(build):
    weighted = mf.update(build(DATA), obs_weights=COUNTS)
    assert_as_repeated(weighted, build(MANY))
    assert_as_repeated(mf.update(weighted, obs_weights=None), build(DATA))


@pytest.mark.parametrize("form", [np.asarray, pd.Series])
def test_weights_for_the_complete_rows_alone(form):
    model, repeated = (mf.moment_model("y ~ scale(x) + w", data=data) for data in (DATA, MANY))
    weights = mf.FrequencyWeights(form(DATA.dropna()["count"]))
    assert_as_repeated(mf.update(model, obs_weights=weights), repeated)


def test_a_model_that_cannot_learn_again_says_so():
    system = mf.sys_moment_model(["y ~ scale(x)", "z ~ x"], "~ x", data=DATA)
    some = mf.subset(mf.moment_model("y ~ poly(x, 2)", data=DATA), range(50))
    own = mf.FrequencyWeights(DATA["count"][:50])
    for model, weights in [(mf.equation(system, 0), COUNTS), (some, own)]:
        with pytest.warns(mf.MomentfitWarning, match=r"keeps what (scale|poly)\(\) learnt"):
            mf.update(model, obs_weights=weights)
        mf.update(model, obs_weights=mf.FrequencyWeights(np.ones(model.n)))
    mf.update(mf.equation(system, 1), obs_weights=COUNTS)


def test_rows_of_weight_zero_stay_beyond_the_bounds_of_a_spline():
    model = mf.moment_model("y ~ bs(x, df=5)", data=DATA, obs_weights=COUNTS)
    assert len(mf.fitted(mf.tsls(model))) == len(DATA)


def test_counts_cost_no_memory_and_a_level_may_have_one_row():
    data = pd.DataFrame({"y": np.arange(30.0), "count": 10**10})
    fit = mf.tsls(mf.moment_model("y ~ scale(y, ddof=0)", data=data, obs_weights=COUNTS))
    assert_allclose(fit.theta, [14.5, data.y.std(ddof=0)])
    assert mf.moment_model("y ~ C(y)", data=data, obs_weights=COUNTS).k == 30


SPLINES = ["bs(x, df=5, include_intercept=True)", "cr(x, df=4)", "cc(x, df=4)", "cc(x, df=2)"]
SHAPES = ["S", "0 + S", "0 + g + S", "g*S", "g:S", "0 + g:S", "w + w:S", "S + cr(z, df=3)"]


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_spline_that_spans_the_constant_keeps_its_span(spline, shape):
    terms = shape.replace("S", spline)
    x = model_matrix(terms, CLEAN, ensure_full_rank=False).to_numpy()
    fit = mf.tsls(mf.moment_model(f"y ~ {terms}", data=CLEAN))
    assert fit.model.k == np.linalg.matrix_rank(x)
    expected = x @ np.linalg.lstsq(x, CLEAN.y)[0]
    assert_allclose([mf.fitted(fit), fit.predict(CLEAN)], [expected] * 2, atol=1e-8)


@pytest.mark.parametrize("spline", SPLINES[:3])
def test_such_a_spline_as_instruments(spline):
    z = model_matrix(f"0 + {spline}", CLEAN).to_numpy()
    x = np.column_stack([np.ones(len(z)), CLEAN.z])
    model = mf.moment_model(f"y ~ [z ~ {spline}]", data=CLEAN)
    assert model.q == z.shape[1]
    first = z @ np.linalg.lstsq(z, x)[0]
    assert_allclose(mf.tsls(model).theta, np.linalg.lstsq(first, CLEAN.y)[0])
