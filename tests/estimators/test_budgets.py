"""`Search`: limits, the callback and Ctrl-C; progress; and noisy functions."""

import io
import sys
import warnings

import numpy as np
import pytest

import momentfit as mf
from momentfit.estimators.noise import measured_noise
from tests.support.checks import close
from tests.support.samples import INSTRUMENTS, instrumented

DATA = instrumented(300)
X = {"y": DATA.level.to_numpy(), "x": DATA.x.to_numpy()}
X["z"] = np.column_stack([np.ones(300), DATA[["z1", "z2", "z3"]]])
START = {"a": 1.5, "b": 1}


def exact(theta, x):
    return x["z"] * (x["y"] - np.exp(theta[0] + theta[1] * x["x"]))[:, None]


class Counting:
    def __init__(self, breaks_at=None):
        self.calls, self.breaks_at = 0, breaks_at

    def __call__(self, theta, x):
        self.calls += 1
        if self.calls == self.breaks_at:
            raise KeyboardInterrupt
        return exact(theta, x)


ESTIMATORS = {
    "twostep": mf.gmm_fit,
    "cue": lambda model, **how: mf.gmm_fit(model, "cue", **how),
    "restricted": lambda model, **how: mf.gmm_fit(mf.rest_model(model, "a = 2*b"), "iter", **how),
    "root": lambda model, **how: mf.gmm_fit(model[:2], **how),
    "GEL": mf.gel_fit,
    "solve_gmm": lambda model, **how: mf.solve_gmm(model, "ident", **how),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_call_goes_beyond_the_limit(name):
    def fit(**limits):
        model = mf.moment_model(g := Counting(), X, theta0=START)
        found = ESTIMATORS[name](model, optimizer=mf.Search(**limits))
        assert found.convergence.evaluations == g.calls - 1
        return found

    whole, plain = fit(), ESTIMATORS[name](mf.moment_model(exact, X, theta0=START))
    close(whole.theta, plain.theta, 0, 0)
    needed = whole.convergence.evaluations
    assert fit(max_evaluations=needed).converged
    for most in (1, needed // 3, needed - 1):
        with pytest.warns(mf.ConvergenceWarning, match=f"max_evaluations={most} in"):
            cut = fit(max_evaluations=most)
        assert not cut.converged and cut.convergence.evaluations == most
    close(cut.theta, whole.theta, 1e-4)


def test_the_callback_sees_each_new_best_point_within_the_bounds():
    model, seen = mf.moment_model(exact, X, theta0=START), []
    search = mf.Search(callback=lambda theta, value: seen.append((theta, value)))
    mf.gmm_fit(model, "onestep", bounds={"b": (0.4, None)}, optimizer=search)
    points, values = zip(*seen, strict=True)
    assert (np.diff(values) < 0).all() and min(point["b"] for point in points) >= 0.4 - 1e-9
    close(values, [mf.eval_gmm_obj(model, point, "ident") for point in points])


def test_ways_of_stopping():
    def stop(theta, value):
        raise StopIteration

    model = mf.moment_model(exact, X, theta0=START)
    for search, words in [
        (mf.Search(callback=stop), "callback stopped it in the first step"),
        (mf.Search("BFGS", max_seconds=1e-9), "max_seconds"),
    ]:
        with pytest.warns(mf.ConvergenceWarning, match=words):
            fit = mf.gel_fit(model, optimizer=search)
        close(fit.params, list(START.values()))
        assert "NOT CONVERGED" in str(fit.summary())


def test_ctrl_c_returns_the_best_point_only_under_a_search():
    with pytest.warns(mf.ConvergenceWarning, match="interrupted"):
        fit = mf.gmm_fit(mf.moment_model(Counting(20), X, theta0=START), optimizer=mf.Search())
    assert mf.eval_gmm_obj(fit.model, fit.params, "ident") < mf.eval_gmm_obj(
        fit.model, START, "ident"
    )
    with pytest.raises(KeyboardInterrupt):
        mf.gmm_fit(mf.moment_model(Counting(20), X, theta0=START))


def test_draws_have_no_callback_and_pass_ctrl_c_on():
    seen, g = [], Counting()
    search = mf.Search(callback=lambda theta, value: seen.append(value), max_evaluations=1000)
    fit = mf.gmm_fit(mf.moment_model(g, X, theta0=START), optimizer=search)
    seen.clear()
    plain = mf.bootstrap(mf.gmm_fit(fit.model), 20, seed=0)
    close(mf.bootstrap(fit, 20, seed=0).draws, plain.draws, 0, 0)
    assert not seen
    g.breaks_at = g.calls + 300
    with pytest.raises(KeyboardInterrupt):
        mf.bootstrap(fit, 20, seed=0)


def test_formulas_and_simulations_have_budgets_too():
    curve = mf.moment_model("level ~ exp(a + b*x)", INSTRUMENTS, data=DATA, theta0=START)

    def simulate(theta, rng):
        return 1.0 * (theta[0] + rng.standard_normal(300) > 0)

    shares = mf.simulated_model(simulate, lambda y: y, 1.0 * (DATA.y > 1), theta0=[1], n_sim=1)
    for model, start in ((curve, START), (shares, [1])):
        most = mf.gmm_fit(model).convergence.evaluations - 1
        with pytest.warns(mf.ConvergenceWarning, match="max_evaluations"):
            fit = mf.gmm_fit(model, optimizer=mf.Search(max_evaluations=most * 2 // 3))
        assert mf.eval_gmm_obj(model, fit.params, "ident") < mf.eval_gmm_obj(model, start, "ident")


@pytest.mark.parametrize(
    "given",
    [
        {"max_evaluations": 0},
        {"max_seconds": -1},
        {"callback": 3},
        {"method": "Newtn"},
        {"method": mf.Search()},
    ],
)
def test_bad_limits(given):
    with pytest.raises(mf.SpecificationError):
        mf.Search(**given)


def test_only_the_outermost_work_shows_progress(monkeypatch):
    screen, model = io.StringIO(), mf.moment_model(exact, X, theta0=START)
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("momentfit.progress.PATIENCE", 0)
    mf.conf_set(mf.moment_model("y ~ [x ~ z1]", data=DATA), "x")
    assert "AR set" in screen.getvalue() and "evaluations" not in screen.getvalue()
    fit = mf.gmm_fit(model)
    assert "evaluations" in screen.getvalue()
    screen.truncate(0)
    mf.confint(fit, "b", type="invLM")
    assert "invLM" in screen.getvalue() and "evaluations" not in screen.getvalue()


def rough(theta, x):
    return exact(theta, x) + 1e-6 * np.random.default_rng(theta.view(np.uint64)).normal(size=4)


@pytest.mark.parametrize("name", ["twostep", "cue", "restricted", "root", "GEL"])
def test_noise_is_declared_or_found(name):
    want = ESTIMATORS[name](mf.moment_model(exact, X, theta0=START))
    declared = ESTIMATORS[name](mf.moment_model(rough, X, theta0=START, noise=2e-6))
    with pytest.warns(mf.NumericalWarning, match="noisy"):
        found = ESTIMATORS[name](mf.moment_model(rough, X, theta0=START))
    assert (
        want.model.noise is None
        and declared.model.noise == 2e-6
        and 5e-7 < found.model.noise < 1e-5
    )
    for fit in (declared, found):
        close((fit.params - want.params) / want.bse, 0 * want.bse, atol=2e-3)
        close(fit.bse, want.bse, 1e-3)


def test_single_precision_is_noise_and_a_system_takes_the_largest():
    single = mf.moment_model(lambda t, x: exact(t, x).astype(np.float32), X, theta0=START)
    assert single.noise == 2.0**-23 and mf.gmm_fit(single).converged
    assert mf.merge(single, mf.update(single, noise=1e-5)).noise == 1e-5
    for options in (
        {"g": exact, "x": X, "noise": 0.5},
        {"g": "y ~ a + b*x", "data": DATA, "noise": 1e-6},
    ):
        with pytest.raises(mf.SpecificationError, match="noise"):
            mf.moment_model(theta0=START, **options)
    with pytest.warns(mf.NumericalWarning, match="too noisy"):
        mf.gmm_fit(mf.update(single, noise=1e-3)).vcov(rob_to_miss=True)


def test_steps_and_kinks_are_no_noise():
    y = np.random.default_rng(0).normal(size=20_000)
    for g in (lambda t, y: (y < t[0]) - 0.3, lambda t, y: np.abs(y - t[0]) + 1):
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always")
            fit = mf.gmm_fit(mf.moment_model(g, y, theta0=[0.2]))
        assert not fit.converged and fit.model.noise is None


def test_noise_far_from_the_answer_does_not_count():
    def g(theta, x):
        return rough(theta, x) if theta[0] > 1.2 else exact(theta, x)

    fit = mf.gmm_fit(mf.moment_model(g, X, theta0=START), optimizer=mf.LocalSearch())
    assert fit.converged and fit.model.noise is None


def test_curvature_is_no_noise():
    year = np.linspace(1990, 2020, 50)
    model = mf.moment_model(lambda t, x: np.exp(t[0] + t[1] * x) - 1, year, theta0=[-1000, 0.5])
    assert measured_noise(model, model.theta0.to_numpy()) is None
