"""The laws of composition for score and quantile models, which keep more than their moments."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentfit as mf
from tests.support.catalogue import START, STEPS, sample

DATA = sample(0).assign(
    times=lambda d: 1 + np.arange(len(d)) % 3, block=lambda d: np.arange(len(d)) % 20
)


def smooth_loss(theta, data):
    y, x, w = (data[name].to_numpy() for name in ("y", "x", "w"))
    return np.hypot(1, y - theta[0] - theta[1] * x - theta[2] * w)


def curve(data, **settings):
    return mf.score_model("y ~ a + b*x + c*w*b", data=data, theta0=START, **settings)


KINDS = {
    "loss": lambda d, **s: mf.score_model(smooth_loss, d, theta0=START, **s),
    "likelihood": lambda d, **s: mf.score_model(
        lambda t, x: -smooth_loss(t, x), d, theta0=START, loglik=True, **s
    ),
    "squares": curve,
    "quantile": lambda d, **s: mf.quantile_model(
        "y ~ x + w", "~ w + z1 + z2", data=d, bandwidth=1.5, **s
    ),
}
each_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)


def assert_same(one, other):
    one, other = mf.gmm_fit(one), mf.gmm_fit(other)
    assert type(one) is type(other)
    assert_allclose(one.params, other.params, atol=1e-7)
    assert_allclose(one.bse, other.bse, 1e-5)
    assert_allclose(mf.spec_test(one).statistic, mf.spec_test(other).statistic, 1e-5)
    assert_allclose(getattr(one, "objective", 0), getattr(other, "objective", 0), 1e-9)


@each_kind
def test_steps_commute(build):
    model = build(DATA)
    for f, g in itertools.combinations([STEPS[s] for s in ("restrict", "shift", "subset")], 2):
        assert_same(f(g(model)), g(f(model)))


@each_kind
def test_a_subset_or_an_update_is_the_model_built_so(build):
    restrict, kept, clusters = STEPS["restrict"], DATA[DATA.keep], mf.Cluster("block")
    held = restrict(build(DATA))
    assert_same(STEPS["subset"](held), restrict(build(kept)))
    assert_same(mf.update(held, data=kept, vcov=clusters), restrict(build(kept, vcov=clusters)))


@each_kind
def test_frequency_weights_repeat_rows(build):
    repeated = DATA.loc[DATA.index.repeat(DATA.times)].reset_index(drop=True)
    weighted = mf.update(build(DATA), obs_weights=mf.FrequencyWeights("times"))
    assert_same(STEPS["restrict"](weighted), STEPS["restrict"](build(repeated)))


@each_kind
def test_gel_sees_only_the_moments(build):
    model = build(DATA)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*loses its first_step_weights")
        bare = mf.convert(model, mf.FunctionModel)
    one, other = (mf.gel_fit(each, optimizer=mf.LocalSearch()) for each in (model, bare))
    assert_allclose(one.params, other.params, atol=1e-6)
    assert_allclose(one.bse, other.bse, 1e-3)


@each_kind
def test_a_restricted_fit_is_resampled_and_reported(build):
    fit = mf.gmm_fit(STEPS["restrict"](build(DATA)))
    assert not mf.bootstrap(fit, 3, seed=1).failures
    assert "Restrictions" in str(fit.summary())


def test_a_fit_survives_pickling():
    for kind in ("loss", "squares", "quantile"):
        fit = mf.gmm_fit(KINDS[kind](DATA))
        assert_allclose(mf.update(pickle.loads(pickle.dumps(fit)), vcov="iid").bse, fit.bse)


@each_kind
@pytest.mark.parametrize("weights", [None, mf.SamplingWeights("times")])
def test_the_influence_gives_the_robust_covariance(build, weights):
    fit = mf.gmm_fit(STEPS["restrict"](build(DATA, vcov="MDS", obs_weights=weights)))
    for options in ({}, {"rob_to_miss": True}):
        rows = mf.influence(fit, **options)
        assert_allclose(rows.T @ rows, mf.vcov(fit, **options), 1e-6)
