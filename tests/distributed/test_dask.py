"""Linear models on a Dask frame give the numbers of the same frame in memory."""

import pickle
import subprocess
import sys
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from momentfit.distributed import covariance, passes
from momentfit.distributed.source import PartitionedStore

G, H = "y ~ x + w", "~ w + z1 + z2 + z3"
SPECS = [mf.IID(), mf.MDS(), mf.Cluster("firm"), mf.Cluster(["firm", "town"], cadjust=False)]


@pytest.fixture(autouse=True)
def _synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def simulate(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["z1", "z2", "z3", "w", "v"])
    data["firm"] = rng.integers(40, size=n)
    data["town"] = rng.choice([f"t{j}" for j in range(25)], size=n)
    data["kind"] = np.repeat(["c", "a", "b"], n // 3)  # No partition has every level.
    data["x"] = data.z1 + 0.5 * data.z2 + 0.3 * data.z3 + data.v
    noise = rng.normal(size=n) * (1 + data.w.abs()) + rng.normal(size=40)[data.firm]
    data["y"] = 1 + data.x - data.w + 0.5 * data.v + noise
    data["y2"] = data.x + rng.normal(size=n)
    data["count"] = rng.integers(4, size=n) * (np.arange(n) >= n // 3)
    data["share"] = rng.uniform(0.5, 3, size=n)
    return data


DATA = simulate()


def both(g=G, h=H, data=DATA, lazy=None, **options):
    lazy = dd.from_pandas(data, npartitions=3) if lazy is None else lazy
    return [mf.moment_model(g, h, data=each, **options) for each in (data, lazy)]


def of_parts(parts):
    return dd.from_map(
        lambda j: parts[j], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
    )


def assert_same(fits, rtol=1e-9):
    eager, lazy = fits
    assert lazy.converged and lazy.par_names == eager.par_names
    assert (lazy.nobs, lazy.model.n_dropped) == (eager.nobs, eager.model.n_dropped)
    assert_allclose(lazy.theta, eager.theta, rtol=rtol)
    assert_allclose(lazy.vcov(), eager.vcov(), rtol=rtol, atol=rtol * 1e-3 * eager.bse.min() ** 2)


def assert_same_tests(results):
    eager, lazy = results
    assert lazy.df == eager.df
    assert lazy.statistic == pytest.approx(eager.statistic, rel=1e-7)


@pytest.mark.parametrize("spec", SPECS, ids=repr)
@pytest.mark.parametrize("centred", [True, False])
def test_estimators(spec, centred):
    models = both(vcov=spec, centered_vcov=centred)
    assert_same([mf.tsls(model) for model in models])
    for kind in ("onestep", "twostep", "iter", "cue"):
        fits = [mf.gmm_fit(model, kind) for model in models]
        assert_same(fits, 1e-6 if kind == "cue" else 1e-9)
        assert_same_tests(map(mf.spec_test, fits))


@pytest.mark.parametrize("spec", SPECS[:3], ids=repr)
def test_restrictions_and_tests(spec):
    models = both(vcov=spec)
    fits = [mf.gmm_fit(model) for model in models]
    tied = [mf.gmm_fit(mf.rest_model(model, "x + w = 0.1")) for model in models]
    assert_same(tied)
    for kind in ("Wald", "LR", "LM"):
        assert_same_tests(mf.hypothesis_test(u, r, kind) for u, r in zip(fits, tied, strict=True))
    assert_same([mf.gmm_fit(fit.model, "cue") for fit in tied], 1e-6)
    assert_same([mf.gmm_fit(model[["Intercept", "w", "z3", "z1"]]) for model in models])
    assert_same([mf.gmm_fit(model, bounds={"x": (None, 0.8)}) for model in models], 1e-6)
    assert_same_tests(mf.spec_test(fit, "z3") for fit in fits)
    assert_same_tests(map(mf.dwh, fits))
    assert_allclose(*(mf.moment_strength(model, "MDS") for model in models), rtol=1e-8)
    assert_allclose(*map(mf.moment_strength, models), rtol=1e-8)
    assert_allclose(*(fit.vcov(model_vcov=mf.Cluster("town")) for fit in fits), rtol=1e-9)
    pd.testing.assert_series_equal(*(fit.predict(DATA[:5]) for fit in fits))


@pytest.mark.parametrize("spec", SPECS[:3], ids=repr)
def test_kclass_and_weak_instruments(spec):
    models = both(vcov=spec)
    for estimator in (mf.kclass_fit, mf.lse, lambda m: mf.kclass_fit(m, type="Fuller")):
        assert_same(list(map(estimator, models)))
    assert_same([mf.kclass_fit(mf.rest_model(model, "w = -1")) for model in models])
    for test in (
        mf.cd_test,
        mf.kp_test,
        mf.mop_test,
        lambda model: mf.sw_test(model, "x"),
        lambda model: mf.ar_test(model, [1.0]),
        lambda model: mf.clr_test(model, [1.0]),
    ):
        eager, lazy = (test(model).statistic for model in models)
        assert lazy == pytest.approx(eager, rel=1e-7)
    assert_allclose(*(mf.conf_set(model, "x").intervals for model in models), rtol=1e-7)


@pytest.mark.parametrize("spec", SPECS[:3], ids=repr)
def test_k_test(spec):
    assert_same_tests(mf.k_test(mf.gmm_fit(model), [1, 1, -1])["K"] for model in both(vcov=spec))


@pytest.mark.parametrize("spec", SPECS, ids=repr)
def test_summary(spec):
    models = both(data=DATA.assign(x=DATA.x.mask(DATA.index == 5)), vcov=spec)
    for estimator in (mf.gmm_fit, mf.kclass_fit):
        eager, lazy = (str(mf.summary(estimator(model))) for model in models)
        # The remedies for few clusters need the rows, so only one summary names them.
        assert lazy == eager.partition("\n\nWarnings\n- With ")[0]


def test_windmeijer():
    fits = [mf.gmm_fit(model) for model in both(vcov=mf.Cluster("firm"))]
    assert_allclose(*(fit.vcov(windmeijer=True) for fit in fits), rtol=1e-8)


def test_hausman_test_needs_the_same_rows():
    least_squares = [mf.gmm_fit(model) for model in both(h=None)]
    fits = [mf.gmm_fit(model) for model in both()]
    assert_same_tests(mf.dwh(a, b) for a, b in zip(least_squares, fits, strict=True))
    first, last = (mf.gmm_fit(both(data=rows)[1]) for rows in (DATA[1:], DATA[:-1]))
    with pytest.raises(mf.DataError, match="same rows"):
        mf.dwh(first, last)


@pytest.mark.parametrize("spec", SPECS[1:3], ids=repr)
def test_cue_too_wide_for_one_pass(spec, monkeypatch):
    monkeypatch.setattr(PartitionedStore, "widest_joint", 15)
    assert_same([mf.gmm_fit(model, "cue") for model in both(vcov=spec)], 1e-6)


@pytest.mark.parametrize("spec", SPECS[:3], ids=repr)
@pytest.mark.parametrize("weights", [mf.FrequencyWeights("count"), mf.SamplingWeights("share")])
def test_observation_weights(spec, weights):
    assert_same([mf.gmm_fit(model) for model in both(vcov=spec, obs_weights=weights)])
    assert_same([mf.tsls(mf.update(model, obs_weights=weights)) for model in both(vcov=spec)])


@pytest.mark.parametrize("spec", SPECS[:3], ids=repr)
def test_systems(spec):
    data = DATA.assign(town=DATA.town.mask(DATA.index % 7 == 0))
    systems = [
        mf.sys_moment_model({"a": G, "b": "y2 ~ x"}, [H, "~ z1 + z2"], data=each, vcov=spec)
        for each in (data, dd.from_pandas(data, npartitions=3))
    ]
    assert_same([mf.three_sls(system) for system in systems])
    assert_same([mf.gmm_fit(mf.rest_model(system, "a.x = b.x"), "iter") for system in systems])
    assert_same([mf.gmm_fit(mf.update(system, vcov=mf.Cluster("town"))) for system in systems])
    assert_same([mf.gmm_fit(model) for model in both("y + y2 ~ x + w", vcov=spec)])


@pytest.mark.parametrize("spec", ["iid", "MDS"])
def test_longley_keeps_its_digits(spec):
    longley = mf.datasets.load("longley")
    response, *regressors = ["totemp", *longley.columns.drop("totemp")]
    models = both(f"{response} ~ {' + '.join(regressors)}", None, longley, vcov=spec)
    eager, lazy = map(mf.tsls, models)
    certified = {"Intercept": -3482258.63459582, "gnpdefl": 15.0618722713733}  # By NIST.
    assert_allclose(lazy.theta[list(certified)], list(certified.values()), rtol=1e-10)
    assert_allclose(lazy.theta, eager.theta, rtol=1e-10)
    assert_allclose(lazy.bse, eager.bse, rtol=1e-9)


def test_clusters_meet_across_buckets_and_dtypes(monkeypatch):
    monkeypatch.setattr(passes, "BUCKET_CELLS", 10_000)
    parts = [DATA[j::10] for j in range(10)]
    parts[1] = parts[1].astype({"firm": float, "town": object})
    parts[2] = parts[2].astype({"firm": "Int64", "town": "category"})
    parts[3] = parts[3].astype({"firm": object})
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same([mf.tsls(model) for model in both(lazy=of_parts(parts), vcov=SPECS[3])])


def test_repairs_are_those_made_in_memory():
    data = DATA.assign(twice=2 * DATA.z1, single=(DATA.index == 4) * 1.0)
    with pytest.warns(mf.NumericalWarning, match="set aside: twice"):
        models = both(h=H + " + twice", data=data, vcov="MDS")
    assert_same([mf.gmm_fit(model) for model in models])
    for instruments in (None, H + " + single"):
        models = both("y ~ x + single", instruments, data, vcov="MDS")
        with pytest.warns(mf.NumericalWarning, match="no variance.*: single"):
            fits = [mf.gmm_fit(model) for model in models]
        assert_same(fits)


def test_too_few_clusters():
    data = DATA.assign(firm=DATA.firm % 3, one=1)
    with pytest.raises(mf.IdentificationError, match="3 clusters are too few"):
        mf.gmm_fit(both(data=data, vcov=mf.Cluster("firm"))[1])
    with pytest.raises(mf.DataError, match="one cluster"):
        mf.gmm_fit(both(data=data, vcov=mf.Cluster("one"))[1])


@pytest.mark.parametrize(
    "terms",
    [
        "kind*w + C(firm)",
        "C(kind, base='b') + C(count, contr.sum) + C(w > 0)",
        "I(kind == 'a') + center(w) + scale(z1) + scale(z2, center=False, ddof=0)",
        "poly(w, 5) + poly(count, 3) + poly(z1, 2, raw=True)",
        "scale(I(center(w)^2)) + poly(I(z1 + 1e6), 2) + C(center(z2) > 0)",
        "bs(w, knots=[-1, 0, 1])",
        "cr(z1, knots=[-0.5, 0.5]) - 1",
    ],
)
def test_levels_and_transforms_agree(terms):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 11 == 0))
    fits = [mf.gmm_fit(model) for model in both(f"y ~ {terms}", None, data)]
    assert_same(fits, 1e-7)
    assert_allclose(*(fit.predict(DATA[1:9]) for fit in fits), rtol=1e-8)


def test_categories_known_or_not():
    declared = DATA.assign(kind=pd.Categorical(DATA.kind, ["b", "unused", "c", "a"]))
    assert_same([mf.gmm_fit(model) for model in both("y ~ kind", None, declared)])
    unknown = dd.from_pandas(DATA, npartitions=4).astype({"kind": "category"})
    assert not unknown.kind.cat.known
    assert_same([mf.gmm_fit(model) for model in both("y ~ kind", None, lazy=unknown)])


def test_missing_values_and_empty_partitions():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 205), town=DATA.town.mask(DATA.index % 9 == 0))
    lazy = of_parts([data[:0], data[:200], data[200:206], data[:0], data[206:]])
    models = both("y ~ x + kind", "~ z1 + z2 + kind", data, lazy, vcov="MDS")
    assert models[1].n_dropped == 205
    assert_same([mf.gmm_fit(model) for model in models])
    fewer = [mf.update(model, vcov=mf.Cluster("town")) for model in models]
    assert fewer[1].n_dropped > 205
    assert_same([mf.gmm_fit(model) for model in fewer])
    assert_same([mf.gmm_fit(mf.update(model, vcov="iid")) for model in fewer])
    with pytest.raises(mf.DataError, match="town is missing"):
        mf.gmm_fit(models[1]).vcov(model_vcov=mf.Cluster("town"))


def test_update_moves_between_memory_and_dask():
    eager, lazy = both(vcov="MDS")
    moved = mf.update(eager, data=dd.from_pandas(DATA, npartitions=2))
    assert_same([mf.gmm_fit(mf.update(lazy, data=DATA)), mf.gmm_fit(moved)])


def test_pickle_and_later_edits_of_the_frame():
    frame = dd.from_pandas(DATA, npartitions=2)
    eager, lazy = both(lazy=frame, vcov="MDS", obs_weights=mf.SamplingWeights("share"))
    frame["y"] = 0.0
    assert_same([mf.gmm_fit(eager), mf.gmm_fit(pickle.loads(pickle.dumps(lazy)))])


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (
            "y ~ x",
            DATA.assign(x=DATA.x.mask(DATA.index == 7, np.inf)),
            {},
            "x is infinite.*index 7",
        ),
        ("y ~ log(count)", DATA, {}, r"log\(count\) is not finite"),
        ("town ~ x", DATA, {}, "town must hold real numbers"),
        ("y ~ x", DATA.astype({"x": str}), {}, "x is text"),
        ("y ~ x", DATA.assign(x=pd.Timestamp("2020-01-01")), {}, "holds dates"),
        ("y ~ xx", DATA, {}, "no column named 'xx'"),
        ("y ~ x", DATA, {"vcov": mf.Cluster("frim")}, "no column named 'frim'"),
        ("y ~ x", DATA[:0], {}, "no rows"),
        ("y ~ kind", DATA.assign(y=np.nan), {}, r"No rows are left.*y \(600 of 600"),
        ("y ~ x", DATA.assign(x=DATA.x.shift()), {"missing": "raise"}, r"x \(1 of 600 rows"),
        ("y ~ I(kind == 'd')", DATA, {}, "never takes"),
        ("y ~ poly(count, 4)", DATA, {}, "5 distinct values of count, and the rows used have 4"),
        ("y ~ C(x)", DATA, {}, "600 levels in 600 rows"),
        ("y ~ C(x)", simulate(6000), {}, "identifier"),
        ("y ~ x", DATA, {"obs_weights": mf.SamplingWeights("w")}, "w is negative"),
        ("y ~ x", DATA, {"obs_weights": mf.FrequencyWeights("share")}, "whole number"),
    ],
)
def test_bad_data_get_the_errors_of_data_in_memory(formula, data, options, message):
    for each in (data, dd.from_pandas(data, npartitions=3)):
        with pytest.raises(mf.DataError, match=message):
            mf.moment_model(formula, data=each, **options)


@pytest.mark.parametrize(
    "action",
    [
        lambda fit, data: mf.residuals(fit),
        lambda fit, data: mf.estfun(fit),
        lambda fit, data: mf.eval_moment(fit.model, fit.theta),
        lambda fit, data: mf.model_matrix(fit.model),
        lambda fit, data: mf.subset(fit.model, [0, 1]),
        lambda fit, data: mf.merge(fit.model, fit.model),
        lambda fit, data: mf.gel_fit(fit.model),
        lambda fit, data: mf.bootstrap(fit, 99),
        lambda fit, data: fit.predict(data),
        lambda fit, data: mf.update(fit.model, vcov="HAC"),
        lambda fit, data: mf.update(fit.model, smooth=True),
        lambda fit, data: fit.vcov(model_vcov="HAC"),
        lambda fit, data: fit.vcov(rob_to_miss=True),
        lambda fit, data: mf.moment_model(G, H, data=data, vcov="HAC"),
        lambda fit, data: mf.moment_model(G, H, data=data, vcov=mf.Cluster(DATA.firm)),
        lambda fit, data: mf.moment_model(G, DATA[["z1"]], data=data),
        lambda fit, data: mf.moment_model("y ~ exp(b*x)", H, data=data, theta0={"b": 0}),
        lambda fit, data: mf.moment_model(["y ~ mu"], data=data, theta0={"mu": 0}),
        lambda fit, data: mf.moment_model(lambda t, x: x.y - t, data, theta0=[0]),
        lambda fit, data: mf.moment_model("y ~ bs(x, df=5)", data=data),
    ],
)
def test_what_needs_the_rows_is_refused(action):
    data = dd.from_pandas(DATA, npartitions=2)
    fit = mf.gmm_fit(mf.moment_model(G, H, data=data, vcov="MDS"))
    with pytest.raises(mf.MomentfitError, match="Dask frame"):
        action(fit, data)


class Files:
    """Two partitions that count how often, and with which columns, they are read."""

    def __init__(self):
        self.data, self.reads = DATA, []
        self.frame = dd.from_map(self.read, range(2), meta=DATA[:0], enforce_metadata=False)

    def read(self, j, columns=None):
        self.reads.append(columns)
        return self.data[j::2][list(DATA) if columns is None else columns]

    def __dask_tokenize__(self):
        return id(self)

    @property
    def passes(self):
        return len(self.reads) / 2


FITS = {
    "tsls": mf.tsls,
    **{kind: lambda m, kind=kind: mf.gmm_fit(m, kind) for kind in ("twostep", "iter", "cue")},
    "onestep": lambda model: mf.gmm_fit(model, "onestep"),
}


def passes_of(name, spec, g=G, h=H):
    files = Files()
    fit = FITS[name](mf.moment_model(g, h, data=files.frame, vcov=spec))
    fit.vcov(), mf.spec_test(fit), mf.hypothesis_test(fit, "x = 1")
    return files.passes, fit


@pytest.mark.parametrize("name", FITS)
def test_number_of_passes(name):
    assert [passes_of(name, spec)[0] for spec in SPECS] == [1, 2, 2, 2]


@pytest.mark.parametrize("name", FITS)
def test_number_of_passes_of_wide_models(name, monkeypatch):
    monkeypatch.setattr(covariance, "WIDEST_UNASKED", 0)
    count, fit = passes_of(name, mf.MDS())
    expected = {"twostep": 4, "cue": 4, "iter": 3 + fit.convergence.iterations}
    assert count == expected.get(name, 2)


@pytest.mark.parametrize("name", FITS)
def test_clusters_are_counted_before_a_wide_pass_over_many_rows(name, monkeypatch):
    monkeypatch.setattr(covariance, "MOST_UNASKED_SUMS", 1000)
    assert passes_of(name, mf.Cluster("firm"))[0] == (2 if name in ("tsls", "onestep") else 3)


@pytest.mark.parametrize(("spec", "passes"), [("iid", 1), ("MDS", 2)])
def test_passes_of_a_kclass_fit(spec, passes):
    files = Files()
    fit = mf.kclass_fit(mf.moment_model(G, H, data=files.frame, vcov=spec))
    fit.vcov(), mf.hypothesis_test(fit, "x = 1")
    assert files.passes == passes


def test_further_fits_and_tests_take_no_pass():
    files = Files()
    model = mf.moment_model(G, H, data=files.frame, vcov=mf.Cluster("firm"))
    fit, tied = mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(model, "x = 1"), "cue")
    mf.hypothesis_test(fit, tied), mf.hypothesis_test(tied), mf.spec_test(fit, "z3")
    mf.gmm_fit(mf.drop_moments(model, "z3")).vcov()
    mf.gmm_fit(mf.update(model, vcov="iid")).vcov()
    assert files.passes == 2


def test_a_first_step_that_is_far_off_costs_a_pass_and_no_digits():
    files = Files()
    files.data = DATA.assign(y=DATA.y + 1e6 * DATA.x)
    models = both(data=files.data, lazy=files.frame, vcov="MDS")
    for model in models:
        mf.vcov(model, [0, 0, 0])
    assert_same([mf.gmm_fit(model) for model in models], 1e-8)
    assert files.passes == 3


def test_passes_for_levels_and_transforms():
    assert passes_of("tsls", "iid", "y ~ x + kind + poly(w, 3) + scale(v)", None)[0] == 2
    assert passes_of("tsls", "iid", "y ~ x + scale(I(center(w)^2))", None)[0] == 3


def test_only_the_columns_in_use_are_read():
    files = Files()
    mf.tsls(mf.moment_model("y ~ x", "~ z1", data=files.frame, vcov=mf.Cluster("firm"))).vcov()
    assert {frozenset(columns) for columns in files.reads} == {frozenset({"y", "x", "z1", "firm"})}


@pytest.mark.parametrize(
    "changed",
    [
        DATA[:-1],
        DATA.assign(y=DATA.y.mask(DATA.index == 3, DATA.y[3] + 1e-6)),
        DATA.assign(x=DATA.x.astype("float32")),
        DATA.assign(x=DATA.x.mask(DATA.index == 3)),
        DATA.assign(x=DATA.x[np.r_[1, 0, 2:600]].to_numpy()),
        DATA.assign(town=DATA.town[np.r_[1, 0, 2:600]].to_numpy()),
        DATA.assign(x=DATA.x.to_numpy()[::-1]),
        DATA.assign(x=-DATA.x, y=-DATA.y),
        DATA.assign(town=DATA.town.mask(DATA.index == 3, "new")),
    ],
)
def test_data_that_change_between_passes(changed):
    files = Files()
    model = mf.moment_model(G, H, data=files.frame, vcov=mf.Cluster("town"))
    files.data = changed
    with pytest.raises(mf.DataError, match="changed between two passes"):
        mf.gmm_fit(model)


def test_the_order_of_rows_may_change():
    files = Files()
    models = both(lazy=files.frame, vcov="MDS")
    files.data = DATA.sample(frac=1, random_state=0)
    assert_same([mf.gmm_fit(model) for model in models])


@pytest.mark.parametrize(("dtype", "level"), [("float64", 0), ("float64", 1e4), ("float32", 0)])
def test_rounding_is_not_a_change(dtype, level):
    files, columns = Files(), ["y", "x", "w", "share"]
    files.data = data = DATA.assign(y=DATA.y + level).astype(dict.fromkeys(columns, dtype))
    data.loc[5, "x"] = data.loc[6, "share"] = np.nan
    options = {"vcov": mf.Cluster("town"), "obs_weights": mf.SamplingWeights("share")}
    # The least and the greatest w move beyond the bounds that the spline has learnt.
    models = both("y ~ x + bs(w, knots=[0])", None, data, files.frame, **options)
    moved = np.nextafter(data[columns], 2 * data[columns])
    files.data = data.assign(**moved).sample(frac=1, random_state=0)
    assert_same([mf.gmm_fit(model) for model in models], 1e-5 if dtype == "float32" else 1e-7)


def test_large_identifiers_are_compared_exactly():
    files = Files()
    files.data = DATA.assign(firm=DATA.firm + 4e15)
    model = mf.moment_model(G, H, data=files.frame, vcov=mf.Cluster("firm"))
    files.data = files.data.assign(firm=files.data.firm + (DATA.index == 3))
    with pytest.raises(mf.DataError, match="changed between two passes"):
        mf.gmm_fit(model)


def with_meta(data, meta):
    parts = [data[:250], data[250:]]
    return dd.from_map(lambda j: parts[j], range(2), meta=meta[:0], enforce_metadata=False)


@pytest.mark.parametrize("dtype", [pd.CategoricalDtype([3, 1, 2, 0]), "float32", "Int8"])
def test_the_partitions_decide_what_a_column_holds(dtype):
    data, text = DATA.astype({"count": dtype}), DATA.assign(count=DATA.kind)
    for real, meta in [(data, DATA), (DATA, data), (text, DATA), (DATA, text)]:
        models = both("y ~ x*count", None, real, with_meta(real, meta))
        assert_same([mf.gmm_fit(model) for model in models])


def test_labels_of_categories_are_checked_across_partitions():
    """It holds whatever the checks are that data in memory get."""
    data = DATA.assign(kind=DATA.kind.mask(DATA.index > 590, "C "))
    heard = []
    for each in (data, dd.from_pandas(data, npartitions=3)):
        with warnings.catch_warnings(record=True) as record:
            warnings.simplefilter("always")
            mf.moment_model("y ~ kind", data=each)
        heard.append([str(warning.message) for warning in record])
    assert heard[0] == heard[1]


def test_numbers_in_one_partition_and_categories_in_another():
    lazy = of_parts([DATA[:300], DATA[300:].astype({"count": "category"})])
    with pytest.raises(mf.DataError, match="count holds numbers in some partitions"):
        mf.moment_model("y ~ count", data=lazy)
    assert_same([mf.gmm_fit(model) for model in both("y ~ C(count)", None, lazy=lazy)])


def test_partitions_that_each_declare_a_part_of_the_order():
    parts = [DATA[:300], DATA[300:]]
    orders = [["c", "a"], ["a", "b"]]
    parts = [p.assign(kind=pd.Categorical(p.kind, o)) for p, o in zip(parts, orders, strict=True)]
    model = mf.moment_model("y ~ kind", data=of_parts(parts))
    assert model.par_names == ("Intercept", "kind[T.a]", "kind[T.b]")


@pytest.mark.parametrize("cells", [passes.BUCKET_CELLS, 100])
@pytest.mark.parametrize(
    ("column", "odd", "message"),
    [
        ("town", "T7 ", "town has labels that differ"),
        ("town", "T7.", "town has labels that differ only in punctuation"),
        ("firm", "7", "firm has labels that differ"),
        ("town", ".", r"town has the label '\.'"),
    ],
)
def test_labels_of_clusters_are_checked_across_partitions(column, odd, message, cells, monkeypatch):
    monkeypatch.setattr(passes, "BUCKET_CELLS", cells)
    parts = [DATA[:590], DATA[590:].assign(**{column: odd})]
    with dask.config.set({"dataframe.convert-string": False}):
        model = mf.moment_model(G, H, data=of_parts(parts), vcov=mf.Cluster(column))
    with pytest.warns(mf.MomentfitWarning, match=message) as heard:
        fit = mf.gmm_fit(model)
    assert len(heard) == len(fit.notes) == 1


def test_import_and_fits_in_memory_leave_dask_alone():
    script = (
        "import sys, momentfit as mf;"
        "mf.gmm_fit(mf.moment_model('y ~ 1', data={'y': [1, 2]}));"
        "sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
