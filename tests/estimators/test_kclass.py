"""k-class estimators, against the textbook formulas and published figures."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentfit as mf

CARD = "lwage ~ educ + exper + expersq + black + south"
CARD_Z = "~ exper + expersq + black + south + nearc2 + nearc4"
FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
SPECS = ["iid", "MDS", mf.Cluster("g"), mf.Cluster(["g", "h"]), mf.HAC()]


def sample(n=240, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "z3", "w", "u", "v"])
    d["x"] = 0.4 * d.z1 + 0.3 * d.z2 + 0.5 * d.w + d.v
    d["y"] = 1 + d.x - d.w + (0.6 * d.v + d.u) * np.exp(0.3 * d.z1)
    return d.assign(g=np.arange(n) % 40, h=np.arange(n) // 8, f=rng.integers(1, 4, n))


def by_hand(d, kappa, weights=1.0):
    root = np.sqrt(weights * np.ones(len(d)))[:, None]
    x, z = (
        root * d.assign(c=1)[c].to_numpy() for c in (["c", "w", "x"], ["c", "w", "z1", "z2", "z3"])
    )
    y = root[:, 0] * d.y.to_numpy()
    shrunk = x - kappa * (x - z @ np.linalg.lstsq(z, x)[0])
    bread = np.linalg.inv(shrunk.T @ x)
    theta = bread @ shrunk.T @ y
    return theta, bread, shrunk, y - x @ theta


def test_liml_and_fuller_match_ivreg2_on_cards_data():
    model = mf.moment_model(CARD, CARD_Z, data=mf.datasets.load("card"))
    fit, fuller = mf.kclass_fit(model), mf.kclass_fit(model, type="Fuller")
    assert_allclose([fit.params["educ"], fit.bse["educ"]], [0.248270272, 0.04234759294], 1e-6)
    assert_allclose(mf.get_k(fit), [1.00060570887, 1.00027270853], 1e-9)
    assert_allclose(fuller.params["educ"], 0.24380398791, 1e-6)
    assert_allclose(mf.spec_test(fuller).statistic, 1.82263175499, 1e-6)


@pytest.mark.parametrize("kappa", [0, 0.5, 1, 1.02])
def test_the_textbook_formulas(kappa):
    d = sample()
    theta, bread, shrunk, e = by_hand(d, kappa)
    fit, scores = mf.kclass_fit(mf.moment_model(FORMULA, data=d), kappa), shrunk * e[:, None]
    variance = e @ e / len(d)
    assert_allclose(fit.params, theta)
    assert_allclose(fit.vcov(), variance * bread)
    assert_allclose(fit.vcov(sandwich=True), variance * bread @ shrunk.T @ shrunk @ bread)
    assert_allclose(fit.vcov(model_vcov="MDS"), bread @ scores.T @ scores @ bread)
    assert_allclose(fit.vcov(df_adj=True), variance * bread * 240 / 237)
    assert_allclose(mf.estfun(fit), scores, atol=1e-12)
    assert_allclose(mf.bread(fit), 240 * bread)


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_least_squares_is_gmm_with_the_regressors_as_instruments(spec):
    fit = mf.lse(mf.moment_model(FORMULA, data=sample(), vcov=spec))
    plain = mf.gmm_fit(mf.moment_model("y ~ w + x", data=sample(), vcov=spec))
    assert_allclose(fit.params, plain.params)
    assert_allclose(fit.vcov(), plain.vcov())


@pytest.mark.parametrize("spec", [*SPECS[:4], mf.HAC(bw=3, prewhite=0, adjust=False)], ids=str)
def test_kappa_one_is_two_stage_least_squares(spec):
    model = mf.moment_model(FORMULA, data=sample(), vcov=spec)
    assert_allclose(mf.kclass_fit(model, 1).vcov(), mf.tsls(model).vcov())


@pytest.mark.parametrize("spec", SPECS[:4], ids=str)
@pytest.mark.parametrize("type", ["LIML", "Fuller", "BTSLS"])
def test_frequency_weights_are_repeated_rows(spec, type):
    d = sample()
    weighted = mf.moment_model(FORMULA, data=d, vcov=spec, obs_weights=mf.FrequencyWeights("f"))
    repeated = mf.moment_model(FORMULA, data=d.loc[d.index.repeat(d.f)], vcov=spec)
    one, two = (mf.kclass_fit(model, type=type) for model in (weighted, repeated))
    assert_allclose(one.params, two.params)
    assert_allclose(one.vcov(), two.vcov())
    assert_allclose(mf.spec_test(one).statistic, mf.spec_test(two).statistic)


def test_sampling_weights_get_the_sandwich():
    d = sample()
    fit = mf.kclass_fit(mf.moment_model(FORMULA, data=d, obs_weights=mf.SamplingWeights("f")))
    theta, bread, shrunk, e = by_hand(d, fit.kappa, d.f.to_numpy())
    assert_allclose(fit.params, theta)
    assert_allclose(fit.vcov(), bread @ (shrunk.T * e**2) @ shrunk @ bread)


@pytest.mark.parametrize("spec", ["iid", "MDS"])
@pytest.mark.parametrize("type", ["LIML", "Fuller", "BTSLS"])
def test_linear_restrictions_are_substitution(spec, type):
    d = sample().assign(y2=lambda d: d.y - 2 * d.w, s=lambda d: d.x - d.w)
    model = mf.rest_model(mf.moment_model(FORMULA, data=d, vcov=spec), "x + w = 2")
    fit = mf.kclass_fit(model, type=type)
    same = mf.kclass_fit(
        mf.moment_model("y2 ~ [s ~ w + z1 + z2 + z3]", data=d, vcov=spec), type=type
    )
    assert_allclose(mf.coef(fit, full=True)["x"], same.params["s"])
    assert_allclose(fit.vcov(full=True).loc["x", "x"], same.vcov().loc["s", "s"])
    assert_allclose(mf.spec_test(fit).statistic, mf.spec_test(same).statistic)


def test_liml_is_the_homoskedastic_cue():
    model = mf.moment_model(FORMULA, data=sample())
    assert_allclose(mf.kclass_fit(model).params, mf.gmm_fit(model, "cue").params, 1e-7)


@pytest.mark.parametrize("spec", SPECS[:3], ids=str)
def test_units_and_near_collinearity_cost_no_digits(spec):
    d = sample()
    wild = d.assign(x=1e-9 * (d.x + 1e5), w=1e12 * (d.w + 1e5), z2=d.z1 + 1e-5 * d.z2)
    tame, fit = (mf.kclass_fit(mf.moment_model(FORMULA, data=e, vcov=spec)) for e in (d, wild))
    assert_allclose(fit.params["x"] * 1e-9, tame.params["x"], 1e-7)
    assert_allclose(fit.bse["x"] * 1e-9, tame.bse["x"], 1e-7)


def test_a_users_covariance_may_read_residuals_and_instruments():
    @attrs.frozen
    class Doubled(mf.MomentCovariance):
        pass

    @mf.moment_vcov.register(Doubled, mf.LinearModel)
    def _(spec, model, theta):
        z = mf.model_matrix(model, "instruments").to_numpy()
        return 2 * np.mean(mf.residuals(model, theta) ** 2) * z.T @ z / model.n

    model = mf.moment_model(FORMULA, data=sample())
    own = mf.kclass_fit(mf.update(model, vcov=Doubled()))
    assert_allclose(own.vcov(), 2 * mf.kclass_fit(model).vcov(sandwich=True))


def test_update_pickle_and_description():
    fit = mf.kclass_fit(mf.moment_model(FORMULA, data=sample()), type="fuller", alpha=4)
    assert mf.update(fit, vcov="MDS").kappa == fit.kappa
    assert mf.update(fit, alpha=0).kappa == mf.kclass_fit(fit).kappa
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)
    assert "Fuller" in repr(fit)
    assert "least squares" in repr(mf.update(mf.lse(fit), vcov="MDS"))


def test_edges():
    d = sample()
    exact = mf.kclass_fit(mf.moment_model(FORMULA, data=d.assign(y=1 + 2 * d.x)))
    assert_allclose(exact.params, [1, 0, 2], atol=1e-12)
    model = mf.moment_model(FORMULA, data=d)
    fixed = mf.kclass_fit(mf.rest_model(model, {"Intercept": 1, "w": -1, "x": 1}))
    assert fixed.vcov().shape == (0, 0)
    assert mf.spec_test(fixed).df == 5
    with pytest.warns(mf.NumericalWarning, match="not positive definite"):
        assert (mf.kclass_fit(model, 3).bse > 0).all()


def test_refusals():
    d = sample()
    model = mf.moment_model(FORMULA, data=d)
    with pytest.raises(mf.SpecificationError, match="only linear restrictions"):
        mf.kclass_fit(mf.rest_model(model, "x * w = -1"))
    with pytest.raises(mf.SpecificationError, match="one linear equation"):
        mf.lse(mf.moment_model("y ~ exp(a * x)", "~ z1", data=d, theta0={"a": 0}))
    with pytest.raises(mf.SpecificationError, match="type='Fuller'"):
        mf.kclass_fit(model, "Fuller")
    with pytest.raises(mf.SpecificationError, match="alpha"):
        mf.get_k(model, -1)
    with pytest.raises(mf.IdentificationError, match="collinear"):
        mf.lse(mf.moment_model("y ~ x + I(2 * x)", "~ z1 + z2", data=d))
    with pytest.raises(mf.SpecificationError, match="rob_to_miss and sandwich"):
        mf.kclass_fit(model).vcov(rob_to_miss=True, sandwich=True)
