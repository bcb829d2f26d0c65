"""`small`, `jackknife` and the summary's advice."""

import attrs
import numpy as np
import pytest
from scipy import stats

import momentfit as mf
from tests.support.checks import close, errors
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(60).assign(group=lambda d: np.minimum(d.group % 16, 11))
CLUSTERS = mf.Cluster("group")


def model(data=DATA, g=EQUATION, h=INSTRUMENTS, vcov=CLUSTERS, **options):
    return mf.moment_model(g, h, data=data, vcov=vcov, **options)


def test_statas_clustered_table():
    # From R's sandwich and clubSandwich.
    firms = mf.datasets.load("empl_uk")
    formula = "log(emp) ~ log(wage) + log(capital) + log(output)"
    fit = mf.tsls(mf.moment_model(formula, data=firms, vcov=mf.Cluster("sector")))
    report = mf.summary(fit, small=True)
    close(report.coef.std_error, [2.46775563529, 0.424928843122, 0.0246043113314, 0.302221216808])
    close(report.coef.pvalue.iloc[1], 0.41297194212)
    assert report.df == 8 and "t(8)" in str(report) and mf.summary(fit).df is None
    test = mf.hypothesis_test(fit, ["log(wage) = 0", "log(output) = 0"], jackknife=True)
    close([test.statistic, test.df, test.df2, test.pvalue], [2.54340477824, 2, 8, 0.139644815995])


@pytest.mark.parametrize(
    ("vcov", "factor", "df"),
    [
        ("iid", 60 / 57, 57),
        (CLUSTERS, 59 / 57, 11),
        (mf.Cluster("group", cadjust=False), 59 / 57 * 12 / 11, 11),
        (mf.HAC("bartlett", 2, prewhite=0), 55 / 57, 57),
    ],
)
def test_every_tool_uses_the_factor_and_the_law(vcov, factor, df):
    fit = mf.tsls(model(vcov=vcov))
    error, t = fit.bse["x"] * factor**0.5, stats.t(df)
    close(errors(fit, small=True), fit.bse * factor**0.5)
    close(mf.confint(fit, "x", small=True), fit.params["x"] + error * t.ppf([0.025, 0.975]))
    pvalue = 2 * t.sf(abs(fit.params["x"] - 0.4) / error)
    close(mf.delta_method(fit, "x - 0.4", small=True).pvalue, pvalue)
    close(mf.hypothesis_test(fit, "x = 0.4", small=True).pvalue, pvalue)
    edge = mf.conf_region(fit, ["x", "w"], small=True).points.iloc[5]
    close(mf.hypothesis_test(fit, edge.to_dict(), small=True).pvalue, 0.05)
    assert mf.compare([fit], small=True).df == {"(1)": df}


def test_a_k_class_fit_ends_with_the_same_factor_under_hac():
    adjusted, plain = (
        mf.kclass_fit(model(vcov=mf.HAC("bartlett", 2, prewhite=0, adjust=on)))
        for on in (True, False)
    )
    close(errors(adjusted, small=True), errors(plain, small=True))


def by_refitting(estimator, build, data, units):
    whole = estimator(build(data)).params
    moves = np.array([estimator(build(data[units != j])).params - whole for j in np.unique(units)])
    return moves.T @ moves * (1 - 1 / len(moves))


ESTIMATORS = {
    "2SLS": mf.tsls,
    "least squares": mf.lse,
    "kappa": lambda m: mf.kclass_fit(m, 0.5),
    "negative kappa": lambda m: mf.kclass_fit(m, -1),
    "restricted": lambda m: mf.tsls(mf.rest_model(m, "x + w = 0.7")),
    "LIML": mf.kclass_fit,
    "two-step": mf.gmm_fit,
    "ET": lambda m: mf.gel_fit(mf.drop_moments(m, "z3"), "ET"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("weights", [None, mf.SamplingWeights("share")], ids=["plain", "weighted"])
def test_the_jackknife_leaves_out_each_cluster(weights, name):
    def build(data):
        return model(data, obs_weights=weights)

    want = by_refitting(ESTIMATORS[name], build, DATA, DATA.group)
    close(mf.vcov(ESTIMATORS[name](build(DATA)), jackknife=True), want, 1e-5)


@pytest.mark.parametrize("estimator", [mf.tsls, mf.kclass_fit])
def test_each_repeat_of_a_row_is_left_out(estimator):
    few = DATA[:25]
    repeated = few.loc[few.index.repeat(few["count"])].reset_index(drop=True)
    want = by_refitting(estimator, lambda d: model(d, vcov="MDS"), repeated, repeated.index)
    fit = estimator(model(few, vcov="MDS", obs_weights=mf.FrequencyWeights("count")))
    close(mf.vcov(fit, jackknife=True), want)


@pytest.mark.parametrize("options", [{"init_w": "tsls"}, {"weights": np.diag([1, 2, 3, 4, 5, 6])}])
def test_an_instrument_may_vanish_with_a_cluster(options):
    built = model(DATA.assign(local=DATA.z1 * (DATA.group == 11)), h=f"{INSTRUMENTS} + local")
    z, x, y = map(
        np.asarray, (mf.model_matrix(built, "instruments"), mf.model_matrix(built), DATA.y)
    )

    def estimate(rows):
        slope = z[rows].T @ x[rows]
        pull = slope.T @ options.get("weights", np.linalg.pinv(z[rows].T @ z[rows]))
        return np.linalg.solve(pull @ slope, pull @ z[rows].T @ y[rows])

    moves = np.array([estimate(DATA.group != j) - estimate(DATA.group >= 0) for j in range(12)])
    close(
        mf.vcov(mf.gmm_fit(built, "onestep", **options), jackknife=True), moves.T @ moves * 11 / 12
    )


def test_no_unit_is_skipped():
    with pytest.raises(mf.IdentificationError, match=r"jackknife has no estimate without group \d"):
        mf.vcov(mf.tsls(model(g="y ~ x + C(group)", h=None)), jackknife=True)
    signs = {"y": np.r_[np.full(9, -1.0), 20]}
    fit = mf.gmm_fit(mf.moment_model(["y ~ exp(a)"], data=signs, theta0={"a": 0}, vcov="MDS"))
    with pytest.warns(mf.ConvergenceWarning, match="without row 9"):
        assert mf.vcov(fit, jackknife=True).isna().all(axis=None)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Average(mf.Fit):
    pass


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Knowing(Average):
    pass


mf.vcov.register(Average)(lambda fit: np.array([[2.0]]))
mf.vcov.register(Knowing)(lambda fit, small=False: np.array([[9.0 if small else 1.0]]))


def average(model):
    return Average(model=model, theta=mf.mean_moment(model, [0.0]), call=mf.Call(average))


def test_a_users_fit_need_not_know_the_options_but_may():
    fit = average(mf.moment_model("y ~ 1", data=DATA))
    test = mf.hypothesis_test(fit, "Intercept = 1", jackknife=True)
    close(test.pvalue, stats.ttest_1samp(DATA.y, 1).pvalue)
    close(mf.vcov(fit, small=True), 2 * 60 / 59)
    report = mf.summary(mf.convert(fit, Knowing), small=True)
    assert (report.coef.std_error.iloc[0], report.df) == (3, None)


def test_refusals():
    fit = mf.gmm_fit(model())
    for options, words in [
        ({"small": True, "df_adj": True}, "df_adj"),
        ({"jackknife": True, "windmeijer": True}, "no windmeijer"),
        ({"small": "yes"}, "small"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            mf.vcov(fit, **options)
    for other, words in [
        (mf.tsls(model(vcov="HAC")), "serially"),
        (mf.tsls(model(vcov=mf.Cluster(["group", "count"]))), "one variable"),
        (mf.eval_gmm(model(), [1, 1, 1]), "given values"),
        (mf.gmm_fit(model(), bounds={"x": (None, 0)}), "binds"),
        (mf.kclass_fit(model(instrumented(20_001), vcov="MDS")), "20,000"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            mf.vcov(other, jackknife=True)
    with pytest.raises(TypeError, match="covariance of a fit"):
        mf.vcov(fit.model, fit.params, small=True)


def test_the_summary_says_when_to_use_them():
    def advised(fit, **options):
        return "wild_test" in str(mf.summary(fit, **options))

    many = instrumented(200)
    giant = mf.Cluster(np.maximum(np.arange(200), 50))
    assert advised(mf.tsls(model())) and advised(mf.gel_fit(model(), "ET"), small=True)
    assert advised(mf.tsls(model(many, vcov=giant))) and advised(
        mf.tsls(model(DATA[:40], vcov="MDS"))
    )
    assert not advised(mf.tsls(model()), jackknife=True)
    assert not advised(mf.tsls(model(many, vcov="MDS")))
    assert not advised(mf.tsls(model(DATA[:40], vcov="iid")))
    assert 'type="wild"' in str(mf.tsls(model(h="~ w + share")).summary())


def test_no_joint_test_of_as_many_restrictions_as_clusters():
    fit = mf.tsls(model(vcov=mf.Cluster(DATA.group % 3)))
    with pytest.raises(mf.SpecificationError, match="3 clusters"):
        mf.hypothesis_test(fit, {"Intercept": 1, "x": 0.5, "w": 0.25}, jackknife=True)


def test_clusters_without_weight_do_not_count():
    weights = mf.SamplingWeights(DATA.share * (DATA.group < 7))
    kept, dropped = (mf.tsls(model(d, obs_weights=weights)) for d in (DATA, DATA[DATA.group < 7]))
    close(mf.confint(kept, jackknife=True), mf.confint(dropped, jackknife=True))
    assert mf.wild_test(kept, "x = 0").reps == 64


def test_advice_follows_the_covariance_in_use():
    plain = mf.tsls(model(vcov="iid"))
    assert "12 clusters" in str(plain.summary(model_vcov=CLUSTERS))
    assert "wild_test" not in str(mf.tsls(model()).summary(model_vcov="MDS"))
    assert "wild_test" in str(mf.gel_fit(model(DATA[:40], vcov="iid")).summary())


def test_a_classic_fit_has_a_jackknife():
    fit = mf.classic.tsls(EQUATION, INSTRUMENTS, data=DATA)
    close(errors(fit, jackknife=True), errors(mf.tsls(model(vcov="iid")), jackknife=True))
