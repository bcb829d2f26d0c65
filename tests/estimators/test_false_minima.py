"""Points that are no solutions, minima that are hollow, and what a rejection costs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import momentfit as mf
from tests.support.checks import close
from tests.support.samples import instrumented


def of_function(g, start):
    return mf.moment_model(lambda theta, _: g(theta), theta0=start, vcov="MDS")


@pytest.mark.filterwarnings("ignore:Redundant moments")
@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit])
def test_a_dummy_that_predicts_ones_has_no_solution(estimator):
    data = instrumented(200).assign(rare=lambda d: (d.index < 3) * 1.0)
    data["hit"] = np.maximum(data.y > 1, data.rare)
    formula, start = "hit ~ plogis(a + b*w + c*rare)", {"a": 0, "b": 0, "c": 0}
    model = mf.moment_model(formula, "~ w + rare", data=data, theta0=start, vcov="MDS")
    with pytest.warns(mf.ConvergenceWarning, match="infinity|lacks full rank"):
        assert not estimator(model).converged


@pytest.mark.parametrize("seed", [0, 2])
def test_a_step_is_no_solution(seed):
    y = np.random.default_rng(seed).normal(size=100)
    with pytest.warns(mf.ConvergenceWarning):
        assert not mf.gmm_fit(of_function(lambda t: (y <= t[0]) - 0.5, [0.0])).converged


def test_a_step_with_a_smoothed_derivative_is_taken_on_trust():
    y = np.random.default_rng(0).normal(size=100)
    model = mf.moment_model(
        lambda t, x: (x <= t[0]) - 0.5, y, theta0=[0.0], grad=lambda t, x: [[0.4]], vcov="MDS"
    )
    fit = mf.gmm_fit(model)
    assert fit.converged and (y <= fit.params.iloc[0]).sum() == 50


def test_two_bounds_may_bind_at_once():
    data = instrumented(200)
    start, bounds = {"a": 3, "b": -3}, {"a": (2, None), "b": (None, -2)}
    model = mf.moment_model(["y ~ exp(a)", "x ~ b^3"], data=data, theta0=start, vcov="MDS")
    fit = mf.gmm_fit(model, "onestep", bounds=bounds)
    assert fit.converged
    close(fit.params, [2, -2])


def counts(seed, omitted, n=300):
    rng = np.random.default_rng(seed)
    x, w = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.normal(size=(n, 3))
    y, z = rng.poisson(np.exp(x @ [0.5, 0.3, -0.3] + omitted * w[:, 0])), np.c_[x, w]
    data = pd.DataFrame(np.c_[y, z[:, 1:]], columns=["y", "x1", "x2", "w1", "w2", "w3"])
    return lambda t: z * (y - np.exp(x @ t))[:, None], data


def cue_objective(rows):
    mean = rows.mean(axis=0)
    return len(rows) * mean @ np.linalg.solve(np.cov(rows.T, bias=True), mean)


def test_the_cue_passes_over_a_hollow_minimum():
    g = counts(2, 0.3)[0]
    model = of_function(g, np.zeros(3))
    want = optimize.minimize(lambda t: cue_objective(g(t)), mf.gmm_fit(model).params)
    fit = mf.gmm_fit(model, "cue", optimizer=mf.MultiStart(n=30))
    assert cue_objective(g([-14, 9.3, -2.1])) < 4 < want.fun
    close([*fit.params, mf.spec_test(fit).statistic], [*want.x, want.fun], 1e-4)
    assert len(fit.convergence.optima) == 1 and not fit.convergence.undercut


def test_with_only_hollow_minima_the_cue_is_two_step_gmm():
    model = of_function(counts(0, 0.3)[0], np.zeros(3))
    with pytest.warns(mf.ConvergenceWarning, match="few rows"):
        fit = mf.gmm_fit(model, "cue")
    assert not fit.converged
    close(fit.params, mf.gmm_fit(model).params)


@pytest.mark.parametrize("value", [0.35, 0.6, 1.0])
def test_k_and_s_of_a_formula_are_those_of_its_function(value):
    (g, data), start = counts(11, 0, 1000), {"a": 0, "b": 0, "c": 0}
    formula, instruments = "y ~ exp(a + b*x1 + c*x2)", "~ x1 + x2 + w1 + w2 + w3"
    models = (
        of_function(g, start),
        mf.moment_model(formula, instruments, data=data, theta0=start, vcov="MDS"),
    )
    one, other = (mf.k_test(model, {"b": value}) for model in models)
    close(*([test[kind].statistic for kind in "KS"] for test in (one, other)), 1e-5)
    assert value < 0.5 or one["S"].pvalue < 1e-6


def rare_control():
    data = instrumented(400).assign(rare=lambda d: (d.index < 4) * 1.0)
    return mf.moment_model("y ~ w + rare + [x ~ z1 + z2 + z3]", data=data, vcov="MDS")


@pytest.mark.parametrize("kind", ["K", "S"])
def test_a_rare_control_takes_no_power_from_k_and_s(kind):
    model = rare_control()
    assert mf.k_test(model, {"x": -0.5})[kind].pvalue < 1e-6
    pieces, fit = mf.conf_set(model, "x", type=kind).intervals, mf.gmm_fit(model)
    (near,) = [piece for piece in pieces if piece[0] < fit.params.x < piece[1]]
    assert near[1] - near[0] < 8 * fit.bse.x and (kind == "K" or len(pieces) == 1)


def test_a_rare_endogenous_regressor_takes_no_power_from_ar():
    data = instrumented(400).assign(spike=lambda d: (d.index < 4) * (2 + d.z3))
    model = mf.moment_model("y ~ w + [x + spike ~ z1 + z2 + z3]", data=data, vcov="MDS")
    bare = mf.moment_model("y ~ w + [x ~ z1 + z2 + z3]", data=data, vcov="MDS")
    assert mf.ar_test(model, {"x": -0.5}).statistic * 2 <= mf.ar_test(bare, -0.5).statistic * 3


def test_a_rejection_alone_costs_few_evaluations():
    data, calls = instrumented(500), []
    x = np.c_[np.ones(500), data.w, data.x]

    def g(theta):
        calls.append(1)
        return x * (data.y.to_numpy() - x @ theta)[:, None]

    model = mf.rest_model(of_function(g, {"a": 0, "b": 0, "c": 0}), "c = 0.6")
    mf.gel_fit(model, optimizer=mf.MultiStart(n=13))
    searching = len(calls)
    assert mf.spec_test(mf.gel_fit(model), "LR").pvalue < 0.01
    assert len(calls) - searching < searching / 3


SAMPLE = 1 + 2 * np.random.default_rng(3).normal(size=200)
HIDDEN_STEPS = {
    "share below the mean": lambda t: np.c_[SAMPLE - t[0], (t[0] > SAMPLE) - t[1]],
    "trimmed mean": lambda t: np.c_[(SAMPLE - t[0]) * (abs(SAMPLE - t[0]) < 2), SAMPLE - t[1]],
    "mean and median": lambda t: np.c_[SAMPLE - t[0], (t[0] > SAMPLE) - 0.5, SAMPLE**2 - t[1]],
}


@pytest.mark.parametrize("name", HIDDEN_STEPS)
def test_steps_beside_smooth_terms_fail_the_check(name):
    with pytest.warns(mf.ConvergenceWarning):
        assert not mf.gmm_fit(of_function(HIDDEN_STEPS[name], [0.9, 0.5]), "onestep").converged


@pytest.mark.parametrize(
    "g",
    [
        lambda t: np.clip(SAMPLE - t[0], -0.1, 0.1),
        lambda t: np.tanh((SAMPLE - t[0]) * 50),
        lambda t: SAMPLE - t[0] if t[0] < SAMPLE.mean() + 0.05 else np.full(200, 1e6),
        lambda t: SAMPLE - t[0] + (SAMPLE > 2) * (np.tanh(1e20 * (t[0] - SAMPLE.mean() + 0.1)) - 1),
    ],
    ids=["kinks", "steep", "penalty", "saturated"],
)
def test_what_only_resembles_steps_passes(g):
    assert mf.gmm_fit(of_function(g, [SAMPLE.mean() - 0.02])).converged


@pytest.mark.filterwarnings("ignore:Redundant moments")
@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit])
def test_a_moment_that_vanishes_at_infinity_is_not_set_aside(estimator):
    rng = np.random.default_rng(2)
    x, z = rng.normal(size=(2, 300))
    rest = (np.arange(300) >= 12) * 1.0
    data = {"x": x, "z": z, "rest": rest, "y": rng.poisson(np.exp(0.3 + 0.5 * x)) * rest}
    formula, start = "y ~ exp(a + b*x + c*rest)", {"a": 0, "b": 0, "c": 0}
    model = mf.moment_model(formula, "~ x + rest + z", data=data, theta0=start, vcov="MDS")
    with pytest.warns(mf.ConvergenceWarning):
        assert not estimator(model).converged
