"""Inference with absorbed effects, against dummies and against columns projected by hand."""

import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support.checks import close, errors, outcome
from tests.support.samples import EQUATION, INSTRUMENTS, careers

DATA, BOTH = careers(), ["worker", "year"]
SPECS = {
    "iid": mf.IID(),
    "MDS": mf.MDS(),
    "cluster": mf.Cluster("firm"),
    "HAC": mf.HAC("bartlett", 2, prewhite=0),
}
specs = pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)


def absorbed(spec, absorb=BOTH, data=DATA, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, absorb=absorb, vcov=spec, **settings)


def with_dummies(model):
    more, rows = " + C(worker) + C(year)", DATA.loc[model.sample_rows.index]
    return mf.moment_model(EQUATION + more, INSTRUMENTS + more, data=rows, vcov=model.vcov)


def by_hand(model):
    """The projected columns as plain data, whose S lacks only φ."""
    rows = DATA.loc[model.sample_rows.index]
    d, names = (
        np.hstack([pd.get_dummies(rows[c]) * 1.0 for c in BOTH]),
        ["y", "x", "w", "z1", "z2", "z3"],
    )
    rows[names] -= d @ np.linalg.lstsq(d, rows[names])[0]
    return mf.moment_model(f"{EQUATION} - 1", f"{INSTRUMENTS} - 1", data=rows, vcov=model.vcov)


def phi(model):
    return (model.n - isinstance(model.vcov, mf.Cluster)) / (model.n - model.absorbed.df)


@pytest.mark.parametrize("spec", ["iid", "MDS"])
def test_what_equals_the_fit_with_dummies(spec):
    def figures(model):
        fits = [
            mf.tsls(model),
            mf.lse(model),
            *(mf.kclass_fit(model, type=t) for t in ("LIML", "Fuller")),
        ]
        found = [
            mf.confint(fit, ["x", "w"], **{o: True}) for fit in fits for o in ("df_adj", "small")
        ]
        tests = [mf.cd_test, mf.kp_test, mf.sw_test, mf.mop_test, mf.lewis_mertens_test]
        found += [outcome(test(model)) for test in tests]
        found += [outcome(mf.ar_test(model, 0.4)), mf.clr_test(model, 0.4).pvalue]
        found += [outcome(mf.dwh(fits[0])), mf.moment_strength(model)]
        found += [mf.conf_set(model, "x", type=t).intervals for t in ("AR", "CLR")]
        return np.concatenate([np.ravel(each) for each in found])

    model = absorbed(spec)
    close(figures(model), figures(with_dummies(model)), 1e-5)


def test_small_under_hac_and_cragg_donald_under_clusters_count_every_effect():
    model = absorbed(SPECS["HAC"])
    plain = with_dummies(absorbed(mf.HAC("bartlett", 2, prewhite=0, adjust=False)))
    close(*(mf.confint(mf.tsls(m), ["x", "w"], small=True) for m in (model, plain)))
    close(*(mf.cd_test(absorbed(spec)).statistic for spec in ("iid", mf.Cluster("worker"))))


ESTIMATORS = {
    "2SLS": mf.tsls,
    "twostep": mf.gmm_fit,
    "iter": lambda model: mf.gmm_fit(model, "iter", itertol=1e-10),
    "cue": lambda model: mf.gmm_fit(model, "cue"),
    "LIML": mf.kclass_fit,
    "EL": mf.gel_fit,
}


@specs
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_covariance_and_statistic_has_phi_once(spec, name):
    model = absorbed(spec)

    def figures(model, factor):
        fit = ESTIMATORS[name](model)
        options = [{}, {"rob_to_miss": True}]
        options += [{"windmeijer": True}] * (name in ("twostep", "iter") and spec != mf.IID())
        options += [{"of": "lambda"}] * (name == "EL")
        found = [fit.params, *(mf.vcov(fit, **each) * factor for each in options)]
        tests = list(mf.spec_test(fit).values()) if name == "EL" else [mf.spec_test(fit)]
        tests.append(mf.spec_test(fit, which=["z3"]))
        if name not in ("2SLS", "LIML") or spec == mf.IID():
            fewer = mf.update(fit, model=mf.rest_model(model, "x = 0.52"))
            tests += [mf.hypothesis_test(fit, fewer, type=t) for t in ("LR", "LM")]
        found.append([test.statistic / factor for test in tests])
        return np.concatenate([np.ravel(each) for each in found])

    close(figures(model, 1), figures(by_hand(model), phi(model)), 2e-5)


@specs
@pytest.mark.parametrize("curve", [False, True])
def test_weak_instrument_tests_have_phi_once(spec, curve):
    model = absorbed(spec)
    plain, factor = by_hand(model), phi(model)
    close(mf.underid_test(model).statistic, mf.underid_test(plain).statistic / factor)
    model = mf.convert(model, mf.NonlinearModel) if curve else model
    for null in ([0.45, 0.2], {"x": 0.45}):
        ours, theirs = (mf.k_test(each, null) for each in (model, plain))
        close([ours[t].statistic * factor for t in "KS"], [theirs[t].statistic for t in "KS"], 1e-5)


@pytest.mark.parametrize("spec", list(SPECS.values())[:3])
def test_intervals_end_where_their_tests_reject(spec):
    model = absorbed(spec)
    for kind in "KS":
        ends = np.ravel(mf.conf_set(model, "x", type=kind).intervals)
        close([mf.k_test(model, {"x": end})[kind].pvalue for end in ends], [0.05] * len(ends), 1e-4)
    for name in ["twostep", "cue", "EL"] + ["LIML"] * (spec == mf.IID()):
        ours, theirs = (ESTIMATORS[name](each) for each in (model, by_hand(model)))
        for kind in ("invLR", "invLM"):
            want = mf.confint(theirs, "x", type=kind, corr=phi(model))
            close(mf.confint(ours, "x", type=kind), want, 1e-5)


@pytest.mark.parametrize(
    ("absorb", "estimator"),
    [("worker", mf.tsls), (BOTH, mf.tsls), (BOTH, mf.gel_fit), ("firm", mf.kclass_fit)],
)
def test_the_jackknife_absorbs_anew(absorb, estimator):
    data, spec = DATA.assign(team=DATA.worker % 14), mf.Cluster("team")
    fit = estimator(absorbed(spec, absorb, data))
    refits = [estimator(absorbed(spec, absorb, data[data.team != j])) for j in range(14)]
    moves = np.array([each.params - fit.params for each in refits])
    close(mf.vcov(fit, jackknife=True), moves.T @ moves * 13 / 14, 1e-5)


@pytest.mark.parametrize("estimator", [mf.tsls, mf.kclass_fit])
def test_rob_to_miss_of_the_k_class_allows_for_the_noise_in_the_effects(estimator):
    rng, n, many = np.random.default_rng(0), 24, 10**6
    z1, z2, u = rng.exponential(size=(3, n))
    data = {"z1": z1, "z2": z2, "x": z1 + z2 + u, "y": 2 * z1 + u, "firm": np.arange(n) % 3}

    def fit(counts):
        weights = mf.FrequencyWeights(counts)
        settings = {"absorb": "firm", "vcov": "MDS", "obs_weights": weights}
        return estimator(mf.moment_model("y ~ [x ~ z1 + z2]", data=data, **settings))

    whole = fit(np.ones(n))
    moves = many * np.array([fit(many + row).theta["x"] - whole.theta["x"] for row in np.eye(n)])
    found = mf.vcov(whole, rob_to_miss=True).iloc[0, 0]
    assert found == pytest.approx(whole.model.absorbed.factor * moves @ moves, rel=1e-5)


def test_the_jackknife_of_counted_rows_equals_that_of_repeated_rows():
    data = DATA[DATA.worker < 12]
    counted = absorbed("MDS", data=data, obs_weights=mf.FrequencyWeights("count"))
    repeated = absorbed("MDS", data=data.loc[data.index.repeat(data["count"])])
    close(*(errors(mf.tsls(model), jackknife=True) for model in (counted, repeated)))


def test_the_wild_test_under_nested_effects_equals_that_with_dummies():
    model = absorbed(mf.Cluster("worker"), "worker")
    rows, more = DATA.loc[model.sample_rows.index], " + C(worker)"
    plain = mf.moment_model(EQUATION + more, INSTRUMENTS + more, data=rows, vcov=model.vcov)
    close(*(outcome(mf.wild_test(each, "x = 0.45", reps=199)) for each in (model, plain)))


@pytest.mark.parametrize("estimator", [mf.tsls, mf.gmm_fit, mf.kclass_fit, mf.gel_fit])
@pytest.mark.parametrize("scheme", [None, "robust", "implied"])
def test_every_estimator_is_bootstrapped_by_cluster(estimator, scheme):
    fit = estimator(absorbed(mf.Cluster("worker")))
    boot = mf.bootstrap(fit, 12, scheme=scheme, seed=1, n_jobs=1)
    assert boot.n_failed == 0
    assert (np.abs(np.log(np.ravel(boot.std_errors) / errors(fit))) < 0.8).all()


def test_a_cluster_drawn_twice_is_two_clusters_with_effects_of_their_own():
    sums = mf.gel_fit(absorbed(mf.Cluster("worker"), data=DATA[DATA.year < 3])).model
    drawn, workers = np.r_[2 : sums.n, 4, 4, 9], sums.sample_rows.index
    parts = [
        DATA[(DATA.worker == workers[j]) & (DATA.year < 3)].assign(worker=i)
        for i, j in enumerate(drawn)
    ]
    want = mf.gel_fit(absorbed(mf.Cluster("worker"), data=pd.concat(parts)))
    got = mf.gel_fit(mf.subset(sums, drawn))
    assert got.model.absorbed == want.model.absorbed
    close([got.params, errors(got)], [want.params, errors(want)])


def test_resampling_warns_of_small_levels_that_cross_the_units():
    with pytest.warns(mf.NumericalWarning, match="std_errors"):
        mf.bootstrap(mf.tsls(absorbed(mf.Cluster("firm"))), 3, seed=1, n_jobs=1)
    with pytest.warns(mf.NumericalWarning, match="rejects too often"):
        mf.wild_test(absorbed("MDS"), "x = 0.5", reps=19)
