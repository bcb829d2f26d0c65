"""`influence`, sup-t bands and the diagnostics of the moments."""

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special

import momentfit as mf
from momentfit.inference.intervals.bands import critical_value
from tests.support.catalogue import MODELS, sample
from tests.support.checks import close, errors
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(80, 2, flaw=0.1)


def line(data=DATA, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, **{"vcov": "MDS"} | settings)


def with_singleton(**settings):
    data = DATA.assign(one=(DATA.index == 3) * 1.0)
    return mf.moment_model(f"{EQUATION} + one", f"{INSTRUMENTS} + one", data=data, **settings)


@pytest.mark.parametrize("estimator", [mf.tsls, mf.gmm_fit, mf.gel_fit, mf.kclass_fit])
def test_robust_influence_is_the_slope_in_a_row_s_weight(estimator):
    def moved(by):
        counts = 1000 + by * (DATA.index == 7)
        return estimator(line(obs_weights=mf.FrequencyWeights(counts))).params

    found = mf.influence(estimator(line()), rob_to_miss=True).loc[7]
    close(found, (moved(1) - moved(-1)) * 500, 1e-4)


def test_smoothing_is_undone():
    fit = mf.gel_fit(line(vcov=mf.HAC("bartlett", bw=2)))
    g, jacobian = mf.eval_moment(fit.model, fit.theta), mf.eval_d_moment(fit.model, fit.theta)
    weighted = np.linalg.solve(g.T @ g, jacobian).T
    total = np.convolve(np.full(76, 1 / 76), np.full(5, 1 / 5))
    rows = mf.eval_moment(line(), fit.theta) * total[:, None]
    close(mf.influence(fit), -rows @ np.linalg.solve(weighted @ jacobian, weighted).T)
    with pytest.raises(mf.SpecificationError, match="smoothed fit"):
        mf.influence(fit, rob_to_miss=True)


def test_exact_moments_are_restrictions():
    with pytest.warns(mf.NumericalWarning):
        fits = [estimator(with_singleton(vcov="MDS")) for estimator in (mf.gmm_fit, mf.gel_fit)]
    for fit in fits:
        rows, found = mf.influence(fit), mf.sensitivity(fit)
        close(rows.T @ rows, mf.vcov(fit))
        close(found.matrix @ mf.eval_d_moment(fit.model, fit.theta), -np.eye(4), atol=1e-8)
        assert np.isfinite(found.drop).all(axis=None)
        assert mf.moment_fit(fit).loc["one", "std_error"] == 0
    without = mf.sensitivity(mf.gmm_fit(line(DATA.drop(3)), "iter")).drop_optimal
    close(mf.sensitivity(fits[0]).drop_optimal.loc["x", "z1"], without.loc["x", "z1"], 0.1)


def test_a_user_s_influence_gives_a_covariance():
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Mean(mf.Fit):
        pass

    spec, counts = mf.Cluster("group"), mf.FrequencyWeights("count")
    want = mf.gmm_fit(mf.moment_model("y ~ 1", data=DATA, vcov=spec, obs_weights=counts))
    fit = Mean(model=want.model, theta=want.theta)
    for generic in (mf.vcov, mf.influence):
        with pytest.raises(mf.MissingMethodError, match=r"influence.register\(Mean\)"):
            generic(fit)
    mf.influence.register(Mean)(lambda fit: DATA["count"] * (DATA.y - fit.estimate) / fit.nobs)
    for options in ({}, {"df_adj": True}, {"small": True}):
        close(errors(fit, **options), errors(want, **options))
    mf.influence.register(Mean)(lambda fit: np.ones((3, 1)))
    with pytest.raises(mf.SpecificationError, match="shape"):
        mf.influence(fit)


def test_a_fit_with_a_vcov_of_its_own_does_not_inherit_an_influence():
    @attrs.frozen(kw_only=True, eq=False, repr=False)
    class Doubled(mf.GmmFit):
        pass

    mf.vcov.register(Doubled)(lambda fit, **options: 2 * mf.vcov.dispatch(mf.GmmFit)(fit))
    with pytest.raises(mf.MissingMethodError, match="vcov of its own"):
        mf.influence(mf.convert(mf.gmm_fit(line()), Doubled))


@pytest.mark.parametrize("name", ["bread_only", "model_vcov", "of", "with_imp_prob", "jackknife"])
def test_other_covariances_have_no_influence(name):
    with pytest.raises(mf.SpecificationError, match=name):
        mf.influence(mf.tsls(line()), **{name: True})


@pytest.mark.parametrize("spec", ["MDS", mf.Cluster("group", cadjust=False)])
def test_an_estimated_target_counts(spec):
    fit = mf.ate_gel("y ~ treated", "~ w", data=sample(1), mom_type="balSample", vcov=spec)
    for robust in (True, False):
        close(errors(mf.joint({"a": fit}), rob_to_miss=robust), errors(fit, rob_to_miss=robust))
    close(mf.joint({"a": fit}).bse, fit.bse)
    with pytest.raises(mf.SpecificationError, match="estimated"):
        mf.moment_fit(fit)


def test_the_critical_value_is_that_of_the_largest_statistic():
    def inside(z, c):  # Given the common factor, equally correlated statistics are independent.
        each = np.diff(special.ndtr((np.array([-c, c]) - np.sqrt(0.6) * z) / np.sqrt(0.4)))[0]
        return each**6 * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    scale = np.array([1e-4, 1, 1, 5, 1e6, 2, 0])
    c = critical_value((0.6 + 0.4 * np.eye(7)) * np.outer(scale, scale), 0.9, None)
    close(integrate.quad(inside, -8, 8, (c,))[0], 0.9, 0, 5e-4)
    c = critical_value(np.eye(3), 0.95, 10)

    def studentised(square):  # Given their common χ²(10) denominator, so are three t statistics.
        return special.chdtr(1, c * c * square / 10) ** 3 * square**4 * np.exp(-square / 2) / 768

    close(integrate.quad(studentised, 0, 100)[0], 0.95, 0, 5e-4)


def test_bands_of_fits_and_functions():
    fit = mf.gmm_fit(mf.rest_model(line(), "w = 0.25"))
    close(fit.confint(["x", "w"], type="sup-t", small=True), fit.confint(["x", "w"], small=True))
    found = mf.delta_method(fit, ["x", "Intercept"], small=True)
    close(mf.confint(found, "x"), fit.confint("x", small=True))
    close(mf.confint(mf.delta_method(fit, "x"), type="sup-t"), fit.confint("x"))


def test_diagonal_weights_come_from_the_first_step():
    model = line()
    variances = np.diag(mf.vcov(model, mf.gmm_fit(model, "onestep").theta))
    fit, want = (mf.gmm_fit(model, weights=w) for w in ("diagonal", np.diag(1 / variances)))
    close(np.r_[fit.params, fit.bse], np.r_[want.params, want.bse])
    with pytest.raises(mf.SpecificationError, match="diagonal"):
        fit.vcov(rob_to_miss=True)
    constant = mf.moment_model(lambda t, y: [y - t[0], 0 * y], DATA.y, theta0=[0])
    with pytest.raises(mf.SpecificationError, match="not positive"):
        mf.gmm_fit(constant, weights="diagonal")


@pytest.mark.parametrize("kind", ["linear", "simulated", "panel"])
def test_diagnostics_follow_their_formulas(kind):
    model = MODELS[kind](sample(2, 90), vcov=mf.Cluster("group"))
    fit = mf.gmm_fit(model, weights="diagonal")
    g, v = mf.eval_d_moment(model, fit.theta).to_numpy(), mf.vcov(model, fit.theta).to_numpy() / 90
    w, every = mf.quadra(fit.weights).to_numpy(), np.ones(model.q, dtype=bool)

    def variances(kept, optimal=False):
        block, slopes = v[kept][:, kept], g[kept]
        weights = np.linalg.inv(block) if optimal else w[kept][:, kept]
        m = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
        return np.diag(m @ block @ m.T)

    found, m = mf.sensitivity(fit), np.linalg.solve(g.T @ w @ g, g.T @ w)
    close(found.standardized, -m * np.sqrt(v.diagonal() / variances(every)[:, None]))
    for table, optimal in ((found.drop, False), (found.drop_optimal, True)):
        want = [variances(kept, optimal) for kept in ~np.eye(model.q, dtype=bool)]
        close(table.T, want / variances(every, optimal) - 1)
    left = np.eye(model.q) - g @ m
    close(mf.moment_fit(fit)["std_error"], np.sqrt(np.diag(left @ v @ left.T)))
    close(mf.moment_fit(mf.eval_gmm(model, fit.theta))["std_error"], np.sqrt(v.diagonal()))


def test_plots_draw_the_tables():
    target = pd.Series([1, 2.2, 2.9], ["$a", "b", "c"])
    model = mf.distance_model(lambda t: t * [1, 2, 3], target, vcov=np.eye(3), theta0=[0.5])
    fit = mf.gmm_fit(model)
    close(fit.plot(ax=Figure().subplots()).lines[-1].get_ydata(), fit.estimate * [1, 2, 3])
    ax = fit.plot("moments", ax=Figure().subplots())
    close(ax.lines[0].get_ydata(), mf.moment_fit(fit)["statistic"])
    found = mf.sensitivity(fit)
    close(
        found.plot("drop", ax=Figure().subplots()).images[0].get_array(), found.drop.clip(upper=1)
    )


@pytest.mark.parametrize("robust", [False, True])
def test_a_loss_has_the_influence_of_its_scores(robust):
    settings = {"data": DATA, "obs_weights": mf.SamplingWeights("share")}
    model = mf.score_model("y ~ a + b*x + c*w", theta0=dict.fromkeys("abc", 0), **settings)
    fit = mf.gmm_fit(mf.rest_model(model, "c = 0.2"))
    want = mf.lse(mf.moment_model("I(y - 0.2*w) ~ x", **settings))
    close(mf.influence(fit, rob_to_miss=robust), mf.influence(want), 1e-5)
