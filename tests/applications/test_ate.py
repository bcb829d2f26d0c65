"""Treatment effects by balancing."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import momentfit as mf

NSW = mf.datasets.load("nsw")
NSW = NSW.assign(re78=NSW.re78 / 1000, re75=NSW.re75 / 1000, employed=(NSW.re78 > 0).astype(int))
X = "~ age + ed + black + hisp + married + nodeg + re75"


def nsw(outcome="re78", **options):
    return mf.ate_gel(f"{outcome} ~ treat", X, data=NSW, **options)


def se(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def confounded(n, seed=0):
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=(2, n))
    t = (0.5 * x + rng.normal(size=n) > 0).astype(int)
    y = 0.6 * t + 0.5 * x + 0.5 * t * x + 0.5 * v + rng.normal(size=n)
    columns = {"y": y, "hit": (y > 0.3).astype(int), "t": t, "x": x, "v": v}
    arm = np.where(t == 0, "a", np.where(rng.uniform(size=n) < 0.5, "b", "c"))
    return pd.DataFrame(columns | {"arm": arm, "flag": rng.integers(2, size=n)})


DATA = confounded(200)
WARM = {"optimizer": mf.LocalSearch()}


@pytest.mark.parametrize(
    ("options", "coef", "robust", "plain"),
    [
        (
            {"gel_type": "ET"},
            [5.113220503, 0.7929543911, 0.4102799762],
            [0.2742310706, 0.4817372527, 0.01851157408],
            [0.2718934564, 0.4802961589, 0.01830059167],
        ),
        (
            {"gel_type": "ET", "mom_type": "balSample"},
            [5.105530778, 0.8027589811, 0.4106205827],
            [0.2738835339, 0.4819400049, 0.01850840475],
            [0.2719444764, 0.4803343038, 0.01830264182],
        ),
        (
            {"mom_type": "ATT"},
            [5.128891061, 0.8474609719, 0.4113573407],
            [0.2901014811, 0.4914729349, 0.01831331195],
            [0.2819337242, 0.4873135012, 0.01819006773],
        ),
        (
            {"gel_type": "HD", "pop_mom": [25, 10.4, 0.78, 0.11, 0.18, 0.75, 3.3]},
            [5.205042081, 0.8367993532, 0.4126005798],
            [0.2723091817, 0.4906005724, 0.01838434826],
            [0.2645884003, 0.4758141017, 0.01820663149],
        ),
        (
            {"gel_type": "EEL", "w": "~ age + re75"},
            [4.320253625, 0.7929464825, 0.008757041442, 0.1870035879, 0.4088097849],
            [0.8097327571, 0.4816963059, 0.03175561652, 0.05411062096, 0.01876682398],
            [0.7997191408, 0.4794978838, 0.03140266885, 0.05487336095, 0.0183003809],
        ),
    ],
)
def test_reference_values(options, coef, robust, plain):
    fit = nsw(**options)
    assert_allclose(fit.params, coef, 1e-5)
    assert_allclose(fit.bse, robust, 1e-4)
    assert_allclose(se(fit, rob_to_miss=False), plain, 1e-5)
    assert mf.check_balance(fit).balanced


def test_probit_effects():
    fit = nsw("employed", family="probit", mom_type="balSample")
    table = mf.marginal(fit)
    assert table.index.to_list() == ["Control", "treat"]
    assert_allclose(table.estimate, [0.6969793381, 0.07546404421], 1e-5)
    assert_allclose(table.std_error, [0.02215218586, 0.0325305599], 1e-5)
    assert_allclose(mf.marginal(fit, robToMiss=False).std_error, [0.02208735, 0.03229918], 1e-5)


def test_a_fit_at_given_values_allows_for_the_target_too():
    fit = nsw(mom_type="ATT")
    again = mf.eval_gel(fit.model, fit.theta, fit.lambda_)
    assert_allclose(again.bse, fit.bse, 1e-6)
    assert mf.spec_test(again, "LR").df == 7


def test_an_estimated_target_adds_nothing_to_the_test():
    for mom_type in ("bal", "balSample", "ATT"):
        tests = mf.spec_test(nsw(gel_type="ET", mom_type=mom_type)).to_frame()
        assert_allclose(tests.statistic, [7.724768303, 8.039425997, 7.568281783], 1e-5)
        assert (tests.df == 7).all()


def figures(fit):
    """The estimates, then the average probabilities from their definition."""
    c, theta, pt = fit.design.columns, mf.coef(fit, full=True), mf.get_imp_prob(fit).pt
    if fit.design.family == "linear":
        return fit.params.to_numpy()
    cdf = special.expit if fit.design.family == "logit" else special.ndtr
    index = theta["Intercept"] + theta["v"] * c.z[:, 2]
    return np.r_[fit.params, pt @ cdf(index), pt @ (cdf(index + theta["t"]) - cdf(index))]


@pytest.mark.parametrize(
    ("g", "options", "restriction"),
    [
        ("y ~ t", {"mom_type": "ATT", "gel_type": "ETHD"}, None),
        ("y ~ t", {"mom_type": "balSample", "w": "~ v"}, "v = t"),
        ("hit ~ t", {"mom_type": "ATT", "gel_type": "ET", "w": "~ v", "family": "probit"}, None),
    ],
)
def test_robust_errors_are_the_infinitesimal_jackknife(g, options, restriction):
    n, copies = 14, 100
    fit = mf.ate_gel(g, "~ x", data=confounded(n, 2), **options, **WARM)
    if restriction:
        fit = mf.gel_fit(mf.rest_model(fit.model, restriction), **WARM)
    rows = np.tile(np.arange(n), copies)

    def refit(some):
        model = mf.subset(fit.model, some)
        return figures(mf.update(fit, model=model, theta0=fit.theta))

    moves = [(refit(np.r_[rows, i]) - refit(np.delete(rows, i))) * copies / 2 for i in range(n)]
    found = fit.bse if "family" not in options else np.r_[fit.bse, mf.marginal(fit).std_error]
    assert_allclose(found, np.linalg.norm(moves, axis=0), 1e-3)


def test_effects_with_covariates_equal_the_model_with_appended_moments():
    fit = mf.ate_gel("hit ~ t", "~ x", data=DATA, w="~ v", family="logit", gel_type="HD", **WARM)
    table, v = mf.marginal(fit), DATA.v.to_numpy()

    def moments(theta, model):
        index = theta[0] + theta[2] * v
        both = special.expit(np.c_[index, index + theta[1]]) - [theta[4], theta[4] + theta[5]]
        return np.c_[mf.eval_moment(model, theta[:4]), both]

    theta = np.r_[fit.params, table.estimate]
    longer = mf.eval_gel(mf.moment_model(moments, fit.model, theta0=theta), theta, gel_type="HD")
    assert_allclose(longer.lambda_[-2:], 0, atol=1e-6)
    robust = se(longer, rob_to_miss=True)[4:]
    assert_allclose(table.std_error, robust, 1e-5)
    assert_allclose(mf.marginal(fit, rob_to_miss=False).std_error, se(longer)[4:], 1e-5)
    assert_allclose(mf.marginal(fit, df_adj=True).std_error, robust * np.sqrt(200 / 194), 1e-5)


def test_a_saturated_logit_gives_the_linear_effect():
    # With a binary w the probabilities are collinear with the moments of the target.
    options = {"data": DATA, "mom_type": "balSample", "w": "~ flag"} | WARM
    logit = mf.ate_gel("hit ~ t", "~ x + flag", family="logit", **options)
    linear = mf.ate_gel("hit ~ t", "~ x + flag", **options)
    for robust in (True, False):
        one, other = (mf.marginal(fit, rob_to_miss=robust).loc["t"] for fit in (logit, linear))
        assert_allclose(one.estimate, other.estimate, 1e-6)
        assert_allclose(one.std_error, other.std_error, 1e-3)


@pytest.mark.parametrize("gel_type", ["EL", "ET", "EEL", "REEL", "HD", "ETEL", "ETHD"])
def test_every_type_balances_three_arms(gel_type):
    balm = "~ x + I(x^2) + C(flag) - 1"
    fit = mf.ate_gel("y ~ arm", balm, data=DATA, gel_type=gel_type, mom_type="balSample", **WARM)
    found, pt = mf.check_balance(fit, 1e-8), mf.get_imp_prob(fit).pt
    assert found.balanced
    assert_allclose(found.target, [DATA.x.mean(), (DATA.x**2).mean(), DATA.flag.mean()])
    assert_allclose(found.raw_means.loc["x"], DATA.groupby("arm").x.mean())
    means = (pt * DATA.y).groupby(DATA.arm).sum() / pt.groupby(DATA.arm).sum()
    assert_allclose(fit.params[:3], means - [0, means["a"], means["a"]], 1e-6)


def test_units_and_origins_of_covariates_do_not_matter():
    moved = DATA.assign(x=1e6 * DATA.x + 2e9, v=DATA.v + 2000)
    options = {"w": "~ v", "family": "logit", "mom_type": "ATT", "gel_type": "ETEL"} | WARM
    one, other = (mf.ate_gel("hit ~ t", "~ x + v", data=d, **options) for d in (DATA, moved))
    assert_allclose(one.bse["t"], other.bse["t"], 1e-5)
    for robust in (True, False):
        assert_allclose(*(mf.marginal(fit, rob_to_miss=robust) for fit in (one, other)), 1e-4, 1e-9)


def test_overlapping_treatments_are_fitted_and_flagged():
    fit = mf.ate_gel("y ~ t + flag", "~ x", data=DATA)
    found = mf.check_balance(fit)
    assert_allclose(found.means.loc["x", ["t", "flag"]], found.target["x"], atol=1e-8)
    assert not found.balanced
    assert "several treatments" in str(fit.summary())


def test_incomplete_rows_are_dropped_before_the_target_is_taken():
    holes = DATA.assign(v=DATA.v.mask(DATA.index < 5), y=DATA.y.mask(DATA.index == 9))
    fit = mf.ate_gel("y ~ t", "~ x", data=holes, w="~ v", mom_type="ATT", **WARM)
    tidy = mf.ate_gel("y ~ t", "~ x", data=holes.dropna(), w="~ v", mom_type="ATT", **WARM)
    assert_allclose(fit.params, tidy.params)
    assert fit.model.n_dropped == 6
    assert mf.residuals(fit).index.equals(holes.dropna().index)
    assert mf.update(fit, w=None).model.n_dropped == 1
    with pytest.raises(mf.DataError):
        mf.ate_gel("y ~ t", "~ x", data=holes, missing="raise")


def test_update_and_pickle():
    fit = mf.ate_gel("y ~ t", "~ x", data=DATA, **WARM)
    changed = mf.update(fit, momType="ATT", data=DATA[50:], gel_type="ET")
    direct = mf.ate_gel("y ~ t", "~ x", data=DATA[50:], mom_type="ATT", gel_type="ET", **WARM)
    for other in (changed, pickle.loads(pickle.dumps(direct))):
        assert_allclose(other.summary().coef, direct.summary().coef)
    known = mf.update(direct, pop_mom={"x": mf.check_balance(direct).target["x"]})
    assert_allclose(known.params, direct.params, 1e-7)
    assert known.bse["Intercept"] < 0.99 * direct.bse["Intercept"]


def test_inverted_interval_and_lr_test_agree():
    fit = nsw()
    ends = mf.confint(fit, "treat", type="invLR").iloc[0]
    assert_allclose(ends, [-0.1158093363, 1.82397977], 1e-5)
    held = mf.gel_fit(mf.rest_model(fit.model, {"treat": ends.upper}))
    assert mf.hypothesis_test(fit, held).pvalue == pytest.approx(0.05, 1e-4)


def test_statistics_that_take_the_target_as_known_say_so():
    fit = mf.ate_gel("y ~ t", "~ x", data=DATA, mom_type="ATT", **WARM)
    with pytest.warns(mf.NumericalWarning, match="as known"):
        upper = mf.confint(fit, "t", type="invLR").upper.item()
    held = mf.gel_fit(mf.rest_model(fit.model, {"t": upper}), **WARM)
    with pytest.warns(mf.NumericalWarning, match="as known"):
        assert mf.hypothesis_test(fit, held).pvalue == pytest.approx(0.05, 1e-4)
    with pytest.warns(mf.NumericalWarning, match="as known"):
        mf.hypothesis_test(held)
    wald = ((fit.params["t"] - upper) / fit.bse["t"]) ** 2
    assert mf.hypothesis_test(fit, held, "Wald").statistic == pytest.approx(wald)
    assert mf.spec_test(held, "LR").df == 2
    assert_allclose(se(held, rob_to_miss=False, full=True)[[0, 2]], se(held, rob_to_miss=False))


def test_multipliers_of_a_sample_mean_have_no_first_order_error():
    fit = mf.ate_gel("y ~ t", "~ x", data=DATA.assign(t=DATA.flag), mom_type="balSample")
    known = mf.update(fit, pop_mom=[DATA.x.mean()])
    estimated, given = (se(f, rob_to_miss=False, of="lambda")[-1] for f in (fit, known))
    assert estimated < 0.2 * given


def test_each_bootstrap_draw_has_its_own_target():
    # The outcome is almost the covariate, so nearly all of the error is the target's.
    data = DATA.assign(y=DATA.x + 0.01 * DATA.v)
    fit = mf.ate_gel("y ~ t", "~ x", data=data, mom_type="balSample", **WARM)
    boot = mf.bootstrap(fit, 15, seed=0)
    assert fit.bse["Intercept"] == pytest.approx(DATA.x.sem(), 0.02)
    assert boot.std_errors["Intercept"] == pytest.approx(DATA.x.sem(), 0.35)


def test_groups_that_do_not_overlap():
    data = DATA.assign(x=DATA.x + 100 * DATA.t)
    with pytest.warns(mf.ConvergenceWarning, match="convex hull"):
        fit = mf.ate_gel("y ~ t", "~ x", data=data)
    assert not mf.check_balance(fit).balanced
    assert fit.bse.isna().all()
    assert "NOT CONVERGED" in str(fit.summary())


@pytest.mark.parametrize(
    ("g", "balm", "options", "error", "words"),
    [
        ("y ~ v", "~ x", {}, mf.DataError, "treatment v"),
        ("y ~ t", "~ x", {"family": "logit"}, mf.DataError, "outcome y"),
        ("I(hit*t) ~ t", "~ x", {"family": "logit"}, mf.DataError, "infinite"),
        ("y ~ I(x < 99)", "~ v", {}, mf.DataError, "Control"),
        ("y ~ t", "~ I(0*x)", {}, mf.DataError, "does not vary"),
        ("y ~ arm", "~ x", {"mom_type": "ATT"}, mf.SpecificationError, "ATT"),
        ("y ~ t - 1", "~ x", {}, mf.SpecificationError, "constant"),
        ("y ~ t", "~ x", {"w": "~ t:v"}, mf.SpecificationError, "uses the treatment"),
        ("y ~ t", "~ x", {"pop_mom": {"v": 0}}, mf.SpecificationError, "covariate"),
        ("y ~ t", "~ x", {"w": "~ v + I(2*v)"}, mf.IdentificationError, "combination"),
        ("y ~ t", "~ x", {"famly": "logit"}, TypeError, "family"),
    ],
)
def test_bad_input(g, balm, options, error, words):
    with pytest.raises(error, match=words):
        mf.ate_gel(g, balm, data=DATA, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: mf.gmm_fit(fit.model),
        lambda fit: mf.gel_fit(mf.drop_moments(fit.model, "t:x")),
        lambda fit: mf.update(fit, vcov="HAC"),
        lambda fit: mf.update(fit, smooth=mf.Smoothing.window("truncated", 1)),
        lambda fit: mf.bootstrap(fit, 9, scheme="pairs"),
        lambda fit: mf.marginal(fit.model),
    ],
)
def test_what_would_be_wrong_is_refused(call):
    with pytest.raises(mf.SpecificationError):
        call(mf.ate_gel("y ~ t", "~ x", data=DATA, mom_type="balSample", **WARM))


def test_summary_and_plot():
    fit = mf.ate_gel("hit ~ t", "~ x + v", data=DATA, mom_type="ATT", family="logit", **WARM)
    text = str(fit.summary())
    for words in ("mean of the treated", "robust to misspecification", "Effects on the prob"):
        assert words in text
    assert "robust to misspecification" not in str(fit.summary(rob_to_miss=False))
    ax = mf.plot(mf.check_balance(fit), ax=Figure().subplots())
    lines = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(lines["Control, weighted"], 0, atol=1e-8)
    assert lines["Control, raw"][0] < -0.3
