"""Dependence over time and space, against the n × n kernel and against equivalent covariances."""

import attrs
import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from momentfit.covariance import space
from momentfit.covariance.terms import terms_of
from tests.support.checks import close, errors, figures, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented
from tests.support.tools import ESTIMATES, MISSPECIFIED, TOOLS, WEAK

N, THETA = 240, np.array([1.0, 0.4, 0.3])
_rng = np.random.default_rng(1)
DATA = instrumented(N, flaw=0.03).assign(
    step=_rng.permutation(N),
    t=_rng.choice(300, N, replace=False) + 1700,
    year=_rng.choice(np.r_[:30, 33:50, 90:110], N),
    lat=_rng.uniform(55, 70, N).round(0),
    lon=(_rng.uniform(160, 200, N).round(0) + 180) % 360 - 180,
    town=lambda d: 2.0 * d.group + d.w / 100,
)
DATA["wave"] = DATA.groupby("group").t.rank().map({1: 0, 2: 1, 3: 2, 4: 4, 5: 5, 6: 9})


def lags(bw=4, kernel="bartlett", **where):
    return mf.HAC(kernel, bw, prewhite=0, adjust=False, **where)


def model(spec, data=DATA, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, vcov=spec, **settings)


def apart(column):
    return np.abs(np.subtract.outer(*[column.to_numpy(float)] * 2))


def bartlett(x):
    return np.maximum(1 - x, 0)


def spectral(x):
    y = 6 * np.pi / 5 * np.where(x == 0, 1, x)
    return np.where(x == 0, 1, 3 * (np.sin(y) / y - np.cos(y)) / y**2)


def kilometres(d):
    cosines = np.cos(np.radians(d.lat.to_numpy()))
    north, east = (np.sin(np.radians(apart(c)) / 2) ** 2 for c in (d.lat, d.lon))
    return 2 * 6371 * np.arcsin(np.sqrt(north + np.outer(cosines, cosines) * east))


KERNELS = {
    "gaps": (lags(time="t"), lambda d: bartlett(apart(d.t) / 4)),
    "entities": (
        lags(2, "qs", time="wave", entity="group"),
        lambda d: spectral(apart(d.wave) / 2) * (apart(d.group) == 0),
    ),
    "periods": (mf.DriscollKraay("year"), lambda d: bartlett(apart(d.year) / 4)),
    "spectral periods": (mf.DriscollKraay("year", "qs", 2), lambda d: spectral(apart(d.year) / 2)),
    "disc": (mf.Conley("lat", "lon", 120), lambda d: kilometres(d) <= 120),
    "cone": (mf.Conley("lat", "lon", 300, "bartlett"), lambda d: bartlett(kilometres(d) / 300)),
}


@attrs.frozen
class Dense(mf.MomentCovariance):
    kernel: np.ndarray = attrs.field(eq=False)


@mf.moment_vcov.register(Dense, mf.MomentModel)
def _dense_vcov(spec, model, theta):
    g = np.asarray(mf.eval_moment(model, theta)) * mf.model_weights(model).to_numpy()[:, None]
    u = g - g.mean(axis=0) * model.centered_vcov
    return u.T @ spec.kernel @ u / len(u)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("weights", [None, mf.SamplingWeights("share")])
def test_s_is_the_sum_over_pairs(name, centred, weights):
    (spec, kernel), settings = KERNELS[name], {"centered_vcov": centred, "obs_weights": weights}
    ours, want = model(spec, **settings), mf.vcov(model(Dense(kernel(DATA)), **settings), THETA)
    close(mf.vcov(ours, THETA), want, 1e-9)
    close(mf.vcov(mf.convert(ours, mf.FunctionModel), THETA), want, 1e-9)


@pytest.mark.parametrize("name", ["gaps", "entities", "periods", "cone"])
def test_the_tools_are_those_of_the_whole_kernel(name):
    spec, kernel = KERNELS[name]
    ours, theirs = model(spec), model(Dense(kernel(DATA)))
    for tool, run in (ESTIMATES | WEAK).items():
        if tool != "K" or not isinstance(spec, mf.HAC):  # Under HAC, K has a factor.
            close(run(ours), run(theirs), 2e-5, 1e-7)


@pytest.mark.parametrize("spec", [mf.HAC(), mf.HAC("parzen", "newey-west", 2), lags()], ids=str)
def test_times_without_gaps_only_put_the_rows_in_order(spec):
    timed, ordered = model(attrs.evolve(spec, time="step")), model(spec, DATA.sort_values("step"))
    slow = ("CLR set", "robust GMM", "restricted") if spec.bw == "newey-west" else ("CLR set",)
    for tool in TOOLS.keys() - slow:
        close(TOOLS[tool](timed), TOOLS[tool](ordered), 2e-5, 1e-7)
    fits = mf.gel_fit(timed), mf.gel_fit(ordered)
    close(*(np.r_[fit.params, errors(fit), errors(fit, rob_to_miss=True)] for fit in fits), 1e-5)
    close(*(mf.bootstrap(mf.tsls(each), 4, seed=1).draws for each in (timed, ordered)))


@pytest.mark.parametrize(
    ("spec", "cluster"),
    [
        (mf.DriscollKraay("year", bw=1), "year"),
        (lags(9, "truncated", time="wave", entity="group"), "group"),
        (mf.Conley("town", np.zeros(N), 50), "group"),
    ],
    ids=["periods", "entities", "places"],
)
def test_a_kernel_of_blocks_is_clustering(spec, cluster):
    data = DATA.assign(y=DATA.y.where(DATA.index % 7 > 0))  # Clusters of unequal size.
    ours, theirs = model(spec, data), model(mf.Cluster(cluster, cadjust=False), data)
    for run in (ESTIMATES | MISSPECIFIED).values():
        close(run(ours), run(theirs), 2e-5, 1e-7)


def test_driscoll_kraay_on_single_rows_is_hac():
    ours, theirs = model(mf.DriscollKraay("t", bw=4)), model(lags(time="t"))
    for run in MISSPECIFIED.values():
        close(run(ours), run(theirs))


def test_gaps_are_zeros_to_the_rule_and_the_var():
    ours = model(mf.HAC(time="t"))
    g = np.asarray(mf.eval_moment(ours, THETA))
    series = np.zeros((np.ptp(DATA.t) + 1, 5))
    series[DATA.t - DATA.t.min()] = g - g.mean(axis=0)
    padded = mf.moment_model(lambda t, x: x, series, theta0=[0], vcov=mf.HAC(adjust=False))
    padded = attrs.evolve(padded, mom_names=ours.mom_names)
    close(mf.vcov(ours, THETA), mf.vcov(padded, [0]) * len(series) / (N - 5), 1e-9)


@pytest.mark.parametrize(
    "spec", [*(spec for spec, _ in KERNELS.values()), mf.HAC(bw=3, prewhite=2, time="t")], ids=str
)
def test_the_terms_add_up_to_s_and_its_slope(spec):
    ours, along = model(spec), np.arange(5.0) - 1

    def pulled(theta):
        return mf.vcov(ours, theta).to_numpy() @ along

    terms = terms_of(spec, ours, THETA)
    slope = np.transpose([(pulled(THETA + h) - pulled(THETA - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    close(terms.times(along).mean(axis=0), pulled(THETA))
    close(terms.slope(along), slope, 1e-5)
    close(terms.gradient(along).mean(axis=0), along @ slope / 2, 1e-5)


@pytest.mark.parametrize("name", ["periods", "cone"])
def test_frequency_weights_are_repeated_rows(name):
    spec = KERNELS[name][0]
    counted = model(spec, obs_weights=mf.FrequencyWeights("count"))
    repeated = model(spec, DATA.loc[DATA.index.repeat(DATA["count"])])
    for tool in TOOLS.keys() - {"CLR set"}:
        close(TOOLS[tool](counted), TOOLS[tool](repeated), 2e-5, 1e-7)
    close(*(errors(mf.tsls(each), small=True) for each in (counted, repeated)))
    if name == "periods":
        fits = mf.gel_fit(counted), mf.gel_fit(repeated)
        close(*(np.r_[fit.params, errors(fit, rob_to_miss=True)] for fit in fits), 1e-5)
        close(*(mf.bootstrap(fit, 3, seed=2).draws for fit in fits), 1e-5)
        close(*(mf.bootstrap(mf.gmm_fit(each), 3, seed=2).draws for each in (counted, repeated)))


def test_gel_smooths_the_sums_of_periods():
    fit = mf.gel_fit(model(mf.DriscollKraay("year")))  # The default bandwidth of 4 is halved.
    windows = [np.abs(DATA.year - t) <= 2 for t in range(DATA.year.min() + 2, DATA.year.max() - 1)]
    kept = np.array([window for window in windows if window.any()]) / 5
    plain = mf.moment_model(
        lambda theta, x: kept @ np.asarray(mf.eval_moment(x, theta)), model("MDS"), theta0=THETA
    )
    want = mf.gel_fit(plain)
    close(np.r_[fit.params, errors(fit)], np.r_[want.params, errors(want) * np.sqrt(5)], 1e-5)
    assert list(mf.get_imp_prob(fit).pt.index) == [*range(2, 52), *range(88, 108)]
    same_fit(mf.gmm_fit(mf.update(fit, vcov="MDS").model), mf.gmm_fit(model("MDS")))


def test_a_draw_keeps_its_gaps_and_its_calendar():
    """Blocks of one period's length and of half the series, from a series that skips in pairs."""
    data = DATA.assign(t=np.arange(N) // 2 * 5 + np.arange(N) % 2)
    fit = mf.gmm_fit(mf.moment_model("y ~ 1", data=data, vcov=lags(time="t")))
    series = data.set_index("t").y.reindex(range(data.t.max() + 1))
    ours = mf.bootstrap(fit, 3, block_length=7, seed=5)
    whole = mf.moment_model("y ~ 1", data={"y": series.fillna(0).to_numpy()}, vcov=lags())
    count = mf.update(whole, data={"y": series.notna().to_numpy(float)})
    sums, sizes = (
        mf.bootstrap(mf.gmm_fit(each), 3, block_length=7, seed=5).draws for each in (whole, count)
    )
    close(ours.draws, np.asarray(sums) / np.asarray(sizes))


@pytest.mark.filterwarnings("ignore:.*steps are 2 periods long")
def test_the_calendar_is_read_before_rows_are_left_out():
    even = (DATA.step % 2 == 0).to_numpy()
    want = errors(mf.tsls(model(Dense(bartlett(apart(DATA.step[even]) / 4)), DATA[even])))
    dated = DATA.set_index(pd.period_range("2000", periods=N, freq="M")[DATA.step].to_timestamp())
    for data, time in [(DATA, "step"), (DATA, DATA.step.to_numpy()), (dated, "index")]:
        spec = lags(time=time)
        close(errors(mf.tsls(model(spec, data.assign(y=data.y.where(even))))), want)
        close(errors(mf.tsls(mf.subset(model(spec, data), even))), want)
        close(errors(mf.tsls(mf.update(mf.subset(model("iid", data), even), vcov=spec))), want)
        close(errors(mf.tsls(mf.subset(model("iid", data), even)), model_vcov=spec), want)


def test_values_may_be_given_for_the_rows_that_are_left():
    some = mf.subset(model("iid"), np.arange(N)[::-1][:200])
    rows = DATA.iloc[::-1][:200]
    for given in (rows.year, rows.year.to_numpy()):
        ours = mf.subset(mf.update(some, vcov=mf.DriscollKraay(given)), slice(150))
        same_fit(mf.gmm_fit(ours), mf.gmm_fit(model(mf.DriscollKraay("year"), rows[:150])))


def test_periods_are_the_units_of_driscoll_kraay():
    ours, theirs = (mf.tsls(model(s)) for s in (mf.DriscollKraay("year", bw=1), mf.Cluster("year")))
    close(mf.confint(ours, small=True), mf.confint(theirs, small=True))
    spatial = mf.tsls(model(KERNELS["cone"][0]))
    close(mf.vcov(spatial, small=True), mf.vcov(spatial) * N / (N - 3))


@pytest.mark.parametrize(
    "spec",
    [
        mf.DriscollKraay("group"),
        mf.Conley("town", np.zeros(N), 50),
        lags(9, "truncated", time="wave", entity="group"),
    ],
)
def test_too_few_units(spec):
    few = mf.subset(model(spec), (DATA.group < 5).to_numpy())
    with pytest.raises(
        mf.IdentificationError, match=r"5 (periods|entities|neighbourhoods) are too few"
    ):
        mf.gmm_fit(few)


def test_a_dummy_for_one_period_is_exact_as_one_for_a_cluster_is():
    data = DATA.assign(own=1.0 * (DATA.year == 7))
    with pytest.warns(mf.NumericalWarning, match="own"):
        ours, theirs = (
            figures(mf.gmm_fit(mf.moment_model("y ~ own + [x ~ z1 + z2]", data=data, vcov=spec)))
            for spec in (mf.DriscollKraay("year", bw=1), mf.Cluster("year", cadjust=False))
        )
    close(ours, theirs)


@pytest.mark.parametrize("name", ["gaps", "entities", "periods", "cone"])
def test_tools_for_independent_units_refuse(name):
    ours = model(KERNELS[name][0])
    actions = [lambda: mf.vcov(mf.tsls(ours), jackknife=True), lambda: mf.wild_test(ours, "x = 0")]
    if name in ("entities", "cone"):
        actions += [lambda: mf.gel_fit(ours), lambda: mf.bootstrap(mf.tsls(ours), 5)]
        actions += [lambda: mf.update(ours, smooth=True)]
    for action in actions:
        with pytest.raises(mf.SpecificationError, match="block" if name == "gaps" else "Cluster"):
            action()


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (lags(time="year"), r"year repeats.*entity=.*DriscollKraay"),
        (lags(time="year", entity="count"), "for count"),
        (mf.HAC(time=DATA.t + 10**9 * (DATA.t > 1800)), "too many to lay out"),
        (mf.DriscollKraay(DATA.t + 10**9 * (DATA.t > 1800), bw=1e12), "too many to lay out"),
        (mf.DriscollKraay(np.ones(N)), "two periods"),
        (mf.DriscollKraay("year", "truncated", 200), "every pair"),
        (mf.DriscollKraay("share"), "share is not a whole number"),
        (mf.Conley("lon", "lat", 100), "lon is no latitude"),
        (mf.Conley("lat", "t", 100), "t is no longitude"),
        (mf.Conley("lat", "lon", 50_000), "cutoff_km=50000"),
    ],
)
def test_data_that_are_refused(spec, words):
    with pytest.raises(mf.DataError, match=words):
        errors(mf.tsls(model(spec)))


def test_too_many_pairs_are_refused_before_they_are_found(monkeypatch):
    monkeypatch.setattr(space, "MOST_PAIRS", 1000)
    with pytest.raises(mf.DataError, match="pairs of places"):
        errors(mf.tsls(model(mf.Conley("lat", "lon", 600))))
    errors(mf.tsls(model(mf.Conley("lat", "lon", 100))))


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: mf.HAC(bw=3, time="t", entity="group"), "prewhite=0"),
        (lambda: lags(entity="group"), "needs time"),
        (lambda: mf.DriscollKraay(None), "needs time"),
        (lambda: mf.DriscollKraay("t", bw="andrews"), "bw"),
        (lambda: mf.Conley("lat", "lon", 0), "cutoff_km"),
        (lambda: mf.Conley("lat", "lon", 9, "qs"), "not zero beyond"),
        (lambda: mf.Conley(48.1, 11.6, 9), "name or by its values"),
        (lambda: model("Conley"), r"Conley\(lat=\.\.\., lon"),
    ],
)
def test_settings_that_are_refused(action, words):
    with pytest.raises(mf.SpecificationError, match=words):
        action()


def test_a_panel_takes_no_serial_covariance():
    firms = mf.datasets.load("empl_uk")
    panel = mf.panel_model("emp ~ lag(emp)", data=firms, entity="firm", time="year")
    for spec in (mf.DriscollKraay("year"), lags(time="year", entity="firm")):
        with pytest.raises(mf.SpecificationError, match="entities"):
            mf.update(mf.shift_moments(panel, np.ones(panel.q)), vcov=spec)


def test_summaries_say_where_the_rows_lie():
    def text(spec, estimator=mf.tsls):
        return " ".join(str(mf.summary(estimator(model(spec)))).split())

    assert "from 0 to 9 in steps of 1; 160 gaps inside 40 entities" in text(KERNELS["entities"][0])
    assert "4, from the number of periods" in text(mf.DriscollKraay("year"))
    assert "over 5 periods, which leaves 70" in text(mf.DriscollKraay("year"), mf.gel_fit)
    assert "With 40 periods" in text(mf.DriscollKraay("group"))
    assert "240, each with 5.0 others" in text(mf.Conley("town", np.zeros(N), 50))


@pytest.mark.parametrize("estimator", [mf.tsls, mf.gmm_fit, mf.kclass_fit, mf.gel_fit])
def test_every_fit_tells_of_a_doubtful_calendar(estimator):
    ours = model(lags(time=3 * DATA.step + (DATA.step == 5)))
    for _ in range(2):
        with pytest.warns(mf.NumericalWarning, match="count as gaps"):
            estimator(ours)


def test_every_fit_tells_of_doubtful_entities():
    names = ("firm " + DATA.group.astype(str)).mask((DATA.group == 3) & (DATA.wave > 2), "Firm 3")
    ours = model(lags(time="wave", entity=names))
    for _ in range(2):
        with pytest.warns(mf.MomentfitWarning, match="Firm 3"):
            mf.gmm_fit(ours)


@pytest.mark.parametrize("name", ["gaps", "entities", "periods", "cone"])
def test_absorbing_equals_dummies(name):
    spec, data = KERNELS[name][0], DATA.assign(y=DATA.y.where(DATA.index % 7 > 0))
    ours = model(spec, data, absorb="group")
    both = (f"{formula} + C(group)" for formula in (EQUATION, INSTRUMENTS))
    dummies = mf.moment_model(*both, data=data, vcov=spec)
    close(*(mf.confint(mf.tsls(m), ["x", "w"], small=True) for m in (ours, dummies)))
    close(*(mf.ar_test(m, {"x": 0.45}).pvalue for m in (ours, dummies)))


def test_the_sums_of_periods_lose_no_degrees_of_freedom_to_effects():
    fit = mf.gel_fit(model(mf.DriscollKraay(DATA.year % 30), absorb="group"))
    assert mf.summary(fit, small=True).df == fit.model.n - 2 < 40


@pytest.mark.parametrize("name", ["gaps", "periods"])
def test_the_tools_with_absorbed_effects(name):
    spec, kernel = KERNELS[name]
    ours, theirs = (model(each, absorb="group") for each in (spec, Dense(kernel(DATA))))
    for tool, run in (ESTIMATES | WEAK).items():
        if tool != "K" or not isinstance(spec, mf.HAC):
            close(run(ours), run(theirs), 2e-5, 1e-7)


@pytest.mark.parametrize("spec", [mf.HAC(time="step"), mf.DriscollKraay("step")])
def test_a_quarterly_series_in_a_monthly_frame_warns(spec):
    sparse = model(spec, DATA.assign(w=DATA.w.where(DATA.step % 3 == 0)))
    with pytest.warns(mf.NumericalWarning, match="model's steps are 3 periods long"):
        mf.vcov(sparse, THETA)


def test_entities_with_their_own_fiscal_years_warn():
    months = 12 * DATA.groupby("group").cumcount() + DATA.group % 12
    with pytest.warns(mf.NumericalWarning, match="within an entity are 12 periods long"):
        mf.vcov(model(lags(time=months, entity="group")), THETA)


def test_few_neighbourhoods_are_pointed_out():
    data = DATA.assign(lat=DATA.step % 6, lon=0.0)
    text = str(mf.summary(mf.tsls(model(mf.Conley("lat", "lon", 10), data))))
    assert "amount to 6 independent neighbourhoods" in text
    radians = mf.Conley(np.radians(DATA.lat), np.radians(DATA.lon % 360), 200, "bartlett")
    with pytest.warns(mf.NumericalWarning, match="average pair .* in degrees"):
        mf.vcov(model(radians), THETA)
