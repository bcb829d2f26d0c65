"""The strength of instruments, and the AR, CLR and K tests."""

import functools

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import momentfit as mf
from momentfit.inference.weak.linear_tests import conditional_pvalue

ONE = "y ~ w + [x ~ z1 + z2 + z3]"
TWO = "y ~ w + [x + s ~ z1 + z2 + z3]"
WINDOW = mf.HAC(kernel="bartlett", bw=4, prewhite=0)
GROUPED = ["iid", "MDS", mf.Cluster("g"), mf.Cluster(["g", "h"])]


@functools.cache
def sample(n=600, seed=3):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 7)), columns=["z1", "z2", "z3", "w", "u", "v", "t"])
    d["x"] = 0.2 * d.z1 + 0.1 * d.z2 + 0.5 * d.w + d.v
    d["s"] = 0.3 * d.z3 - 0.1 * d.z1 + d.t + 0.3 * d.v
    d["y"] = 1 + d.x - d.w + (0.6 * d.v + d.u) * np.exp(0.3 * d.z1)
    return d.assign(g=np.arange(n) % 100, h=np.arange(n) // 6, f=rng.integers(1, 4, n))


def everything(model, unit=1.0):
    tests = [mf.cd_test(model), mf.kp_test(model), mf.sw_test(model, 0)]
    tests += [mf.mop_test(model), mf.mop_test(model, simplified=False, estimator="LIML")]
    tests += [mf.ar_test(model, 0.7 * unit), mf.clr_test(model, 0.7 * unit)]
    return [(test.statistic, test.df, test.pvalue) for test in tests]


def figures(tests):
    return tests.to_frame().to_numpy()


def test_cards_data_match_ivreg2():
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
    model = mf.moment_model(formula, data=mf.datasets.load("card"), vcov="MDS")
    found = [mf.cd_test(model), mf.kp_test(model), mf.ar_test(mf.tsls(model), 0)]
    assert_allclose([t.statistic for t in found], [19.68298485, 20.42000777, 27.85141212], 1e-6)


def test_stock_and_yogos_tables():
    tables = mf.stock_yogo(mf.moment_model(ONE, data=sample()))
    assert tables["tsls_bias"].to_dict() == {0.05: 13.91, 0.1: 9.08, 0.2: 6.46, 0.3: 5.39}
    assert tables["tsls_size"].to_list() == [22.3, 12.83, 9.54, 7.8]
    assert "tsls_bias" not in mf.stock_yogo(mf.moment_model(TWO, data=sample()))


LEAST = sample()[["g", "h"]].nunique().min()


@pytest.mark.parametrize("weights", [None, mf.SamplingWeights("f")], ids=["plain", "sampled"])
@pytest.mark.parametrize(
    ("spec", "factor"),
    [
        ("iid", 600 / 595),
        ("MDS", 600 / 595),
        (mf.Cluster("g"), 599 / 595),
        (mf.Cluster(["g", "h"], cadjust=False), 599 / 595 * LEAST / (LEAST - 1)),
        (WINDOW, 1),
    ],
    ids=str,
)
def test_ar_and_kp_are_wald_tests_in_the_reduced_form(spec, factor, weights):
    d = sample().assign(e=lambda d: d.y - 0.7 * d.x)
    options = {"data": d, "vcov": spec, "obs_weights": weights}
    model = mf.moment_model(ONE, **options)
    for left, test in (("e", mf.ar_test(model, 0.7)), ("x", mf.kp_test(model))):
        fit = mf.gmm_fit(mf.moment_model(f"{left} ~ w + z1 + z2 + z3", **options))
        wald = mf.hypothesis_test(fit, ["z1", "z2", "z3"]).statistic
        assert_allclose(test.statistic, wald / 3 / factor)


@pytest.mark.parametrize("spec", GROUPED, ids=str)
def test_frequency_weights_are_repeated_rows(spec):
    d = sample()
    weighted = mf.moment_model(ONE, data=d, vcov=spec, obs_weights=mf.FrequencyWeights("f"))
    repeated = mf.moment_model(ONE, data=d.loc[d.index.repeat(d.f)], vcov=spec)
    assert_allclose(everything(weighted), everything(repeated), 1e-6)
    assert_allclose(*(figures(mf.k_test(m, {"x": 0.7})) for m in (weighted, repeated)), 1e-6)


@pytest.mark.parametrize("spec", [*GROUPED[:3], mf.HAC()], ids=str)
def test_units_and_origins_do_not_matter(spec):
    d = sample()
    wild = d.assign(x=1e-9 * (d.x + 1e4), w=1e12 * (d.w + 1e5), z2=d.z1 + 1e-5 * d.z2, y=1e3 * d.y)
    tame, model = (mf.moment_model(ONE, data=e, vcov=spec) for e in (d, wild))
    assert_allclose(everything(model, 1e12), everything(tame), 1e-6)


def test_matrix_instruments_and_no_exogenous_regressor():
    d = sample()
    model = mf.moment_model("y ~ x - 1", d[["z1", "z2"]].to_numpy(), data=d)
    z, x = d[["z1", "z2"]].to_numpy(), d.x.to_numpy()
    fit = z @ np.linalg.lstsq(z, x)[0]
    assert_allclose(mf.cd_test(model).statistic, fit @ fit / 2 / ((x - fit) @ (x - fit) / 598))
    assert_allclose(mf.clr_test(model, mf.kclass_fit(model).params["x"]).pvalue, 1, 1e-6)


@pytest.mark.parametrize("spec", ["iid", "MDS", mf.Cluster("g"), mf.HAC()], ids=str)
def test_a_partial_ar_test_is_the_minimum_over_the_rest(spec):
    model = mf.moment_model(TWO, data=sample(), vcov=spec)
    least = optimize.minimize_scalar(
        lambda s: mf.ar_test(model, [0.7, s]).statistic, bounds=(-2, 2), method="bounded"
    )
    assert_allclose(2 * mf.ar_test(model, {"x": 0.7}).statistic, 3 * least.fun, 1e-6)


def test_the_effective_f_under_homoskedasticity():
    model = mf.moment_model(ONE, data=sample())
    for estimator in ("TSLS", "LIML"):  # With three instruments both bounds are 1/3.
        test = mf.mop_test(model, simplified=False, estimator=estimator)
        assert_allclose([test.statistic, test.df], [mf.cd_test(model).statistic, 3])
        assert_allclose(test.critical_value, stats.ncx2.isf(0.05, 3, 10) / 3, 1e-6)
        assert_allclose(test.pvalue, stats.ncx2.sf(3 * test.statistic, 3, 10), 1e-6)
    unbiased = mf.mop_test(mf.drop_moments(model, "z3"), simplified=False)
    assert_allclose(unbiased.critical_value, stats.chi2.isf(0.05, 2) / 2, 1e-6)


@pytest.mark.parametrize("count", [2, 5, 180])
@pytest.mark.parametrize(("s", "r"), [(1e-4, 30), (3, 0), (4, 10), (5, 1e7), (90, 200)])
def test_the_conditional_law(count, s, r):
    def tail(a):
        return special.chdtrc(count, (r + s) / (1 + r * np.sin(a) ** 2 / s)) * np.cos(a) ** (
            count - 2
        )

    area = integrate.quad(tail, 0, np.pi / 2, points=[1e-3, 1e-2, 0.1], epsabs=0, limit=200)[0]
    assert_allclose(conditional_pvalue(s, r, count), 2 * area / special.beta(0.5, (count - 1) / 2))


def normal(theta, x):
    mu, sd = theta
    return np.column_stack([x - mu, (x - mu) ** 2 - sd**2, x**3 - mu * (mu**2 + 3 * sd**2)])


def models(spec):
    d = sample()
    linear = mf.moment_model(ONE, data=d, vcov=spec)
    start = {"a": 1, "b": 0, "c": -1}
    z = "~ w + z1 + z2 + z3"
    return {
        "linear": linear,
        "nonlinear": mf.moment_model(
            "y ~ a + exp(b) * x + c * w", z, data=d, theta0=start, vcov=spec
        ),
        "function": mf.moment_model(normal, d.u.to_numpy() + 2, theta0=[2, 1], vcov="MDS"),
        "system": mf.sys_moment_model(["y ~ x + w", "s ~ x + z3"], z, data=d, vcov=spec),
        "restricted": mf.rest_model(linear, "Intercept = 1"),
    }


@pytest.mark.parametrize("spec", ["iid", "MDS", mf.Cluster("g")], ids=str)
def test_k_is_zero_at_the_cue_and_s_is_the_objective(spec):
    for model in models(spec).values():
        fit = mf.gmm_fit(model, "cue")
        assert mf.k_test(fit, fit.params)["K"].statistic < 1e-9
        tests = mf.k_test(model, fit.params + 0.05)
        s = mf.eval_gmm_obj(model, fit.params + 0.05, mf.eval_weights(model, fit.params + 0.05))
        assert_allclose([tests["S"].statistic, tests["K"].statistic + tests["J"].statistic], s)
        assert [test.df for test in tests.values()] == [model.k, model.q - model.k, model.q]


@attrs.frozen
class ByRows(mf.MomentCovariance):
    pass


@mf.moment_vcov.register(ByRows, mf.MomentModel)
def _(spec, model, theta):
    return np.cov(mf.eval_moment(model, theta).T, bias=True)


@attrs.frozen
class ByResiduals(mf.MomentCovariance):
    pass


@mf.moment_vcov.register(ByResiduals, mf.LinearModel)
def _(spec, model, theta):
    z = mf.model_matrix(model, "instruments").to_numpy()
    return np.mean(mf.residuals(model, theta) ** 2) * z.T @ z / model.n


def test_the_fast_k_is_the_general_one():
    for model in [
        *models("MDS").values(),
        mf.convert(models("MDS")["linear"], mf.FunctionModel)[:4],
    ]:
        theta = mf.gmm_fit(model).params + 0.05
        general = mf.k_test(mf.update(model, vcov=ByRows()), theta)
        assert_allclose(figures(mf.k_test(model, theta)), figures(general), 1e-5)


def test_sampling_weights_make_the_k_test_robust():
    model = mf.moment_model(ONE, data=sample(), obs_weights=mf.SamplingWeights("f"))
    general = mf.convert(mf.update(model, vcov="MDS"), mf.FunctionModel)
    assert_allclose(*(figures(mf.k_test(m, [1, -1, 0.7])) for m in (model, general)), 1e-6)


def test_the_homoskedastic_k_of_a_nonlinear_system_is_the_linear_ones():
    z, d = "~ w + z1 + z2 + z3", sample()
    start = [{"a": 0, "b": 0}, {"c": 0, "e": 0}]
    curved = mf.sys_moment_model(["y ~ a + b * x", "s ~ c + e * x"], z, data=d, theta0=start)
    linear = mf.sys_moment_model(["y ~ x", "s ~ x"], z, data=d)
    assert_allclose(*(figures(mf.k_test(m, [1, -0.5, 0, 0.1])) for m in (curved, linear)))


def test_users_covariances():
    model = mf.moment_model(ONE, data=sample(), vcov="MDS")
    assert_allclose(everything(mf.update(model, vcov=ByRows())), everything(model), 1e-6)
    own, plain = mf.update(model, vcov=ByResiduals()), mf.update(model, vcov="iid")
    for test in (mf.kp_test, mf.mop_test, lambda m: mf.ar_test(m, 0.7)):
        assert_allclose(test(own).statistic, test(plain).statistic)
    for test in (lambda: mf.clr_test(own, 0), lambda: mf.k_test(own, [1, -1, 1])):
        with pytest.raises(mf.SpecificationError, match="further columns"):
            test()


def test_the_subset_k_test():
    wage = mf.datasets.load("wage")
    model = mf.moment_model("LW ~ S + EXPR + [IQ ~ MED + KWW + AGE]", data=wage, vcov="MDS")
    fixed = mf.rest_model(model, {"IQ": 0.01})
    found = figures(mf.k_test(mf.gmm_fit(fixed, init_w="tsls")))  # The figures are R gmm's.
    assert_allclose(found[:, :2], [[2.45349930678, 1], [70.8664790505, 2], [73.3199783573, 3]])
    assert_allclose(figures(mf.k_test(fixed)), figures(mf.k_test(model, {"IQ": 0.01})), 1e-5)


def test_sizes_hold_where_the_wald_test_fails():
    rng, rejections = np.random.default_rng(5), []
    for _ in range(200):
        z, (u, v) = rng.normal(size=(4, 250)), rng.normal(size=(2, 250))
        e = np.exp(0.2 * z[0]) * (0.95 * v + 0.3 * u)
        data = {"x": 0.03 * z[0] + v, "y": e} | {f"z{j}": z[j] for j in range(4)}
        model = mf.moment_model("y ~ x - 1", "~ z0 + z1 + z2 + z3 - 1", data=data, vcov="MDS")
        tests = [mf.ar_test(model, 0), mf.clr_test(model, 0), *mf.k_test(model, [0]).values()]
        rejections.append([t.pvalue < 0.1 for t in tests] + [mf.tsls(model).pvalues["x"] < 0.1])
    *robust, wald = np.mean(rejections, axis=0)
    assert_allclose(robust, 0.1, atol=0.064)  # Three standard errors of the simulation.
    assert wald > 0.5


def test_refusals():
    d = sample()
    one, two = (mf.moment_model(formula, data=d) for formula in (ONE, TWO))
    few = mf.moment_model(ONE, data=d, vcov=mf.Cluster(d.g % 3))
    for error, words, call in [
        (mf.SpecificationError, "one endogenous", lambda: mf.clr_test(two, [0, 0])),
        (mf.SpecificationError, "one endogenous", lambda: mf.mop_test(two)),
        (mf.SpecificationError, "w is an instrument", lambda: mf.ar_test(one, {"w": 0})),
        (mf.SpecificationError, "x, s", lambda: mf.ar_test(two, 0)),
        (mf.SpecificationError, "not finite", lambda: mf.ar_test(one, np.inf)),
        (mf.SpecificationError, "something to test", lambda: mf.k_test(mf.tsls(one))),
        (mf.SpecificationError, "only linear", lambda: mf.cd_test(mf.rest_model(one, "w*x = 1"))),
        (mf.SpecificationError, "endogenous", lambda: mf.kp_test(mf.moment_model("y ~ x", data=d))),
        (mf.DataError, "3 clusters are too few", lambda: mf.ar_test(few, 0)),
        (mf.DataError, "3 clusters are too few", lambda: mf.kp_test(few)),
        (mf.DataError, "exactly", lambda: mf.ar_test(mf.update(one, data=d.assign(y=d.x)), 0)),
    ]:
        with pytest.raises(error, match=words):
            call()
