"""Simulated moments, against models whose moments are known exactly."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import momentfit as mf

N = 600
RNG = np.random.default_rng(7)
X = RNG.normal(size=N)
Z = np.column_stack([np.ones(N), X, X**2])
NORMAL = RNG.normal(1, 2, N)
CHOICES = (0.3 + 0.8 * X + RNG.normal(size=N) > 0).astype(float)
LOCAL = {"optimizer": mf.LocalSearch()}


def draw_normal(theta, rng):
    return theta[0] + theta[1] * rng.standard_normal(N)


def powers(sample):
    return pd.DataFrame({"first": sample, "second": sample**2, "third": sample**3})


def normal(**options):
    return mf.simulated_model(draw_normal, powers, NORMAL, theta0={"mu": 0, "sd": 1}, **options)


def draw_choices(theta, rng):
    return theta[0] + theta[1] * X + rng.standard_normal(N) > 0


def times_instruments(sample):
    return sample[:, None] * Z


def probit(simulate=draw_choices, theta0=None, **options):
    theta0 = theta0 or {"a": 0, "b": 0}
    return mf.simulated_model(simulate, times_instruments, CHOICES, theta0=theta0, **options)


@functools.cache
def exact_probit():
    def g(theta, y):
        return times_instruments(y - special.ndtr(theta[0] + theta[1] * X))

    return mf.moment_model(g, CHOICES, theta0={"a": 0, "b": 0})


@functools.cache
def probit_fit():
    return mf.gmm_fit(probit())


def gap(fit, other):
    """The largest difference between two estimates, in the second's standard errors."""
    return (abs(fit.params - other.params) / other.bse).max()


def test_draws_are_the_same_at_every_theta():
    model = normal()
    one, other = (mf.eval_moment(model, [mu, 1]) for mu in (0, 3))
    assert_allclose(one[:, 0] - other[:, 0], 3)
    assert_allclose(mf.eval_moment(pickle.loads(pickle.dumps(model)), [0, 1]), one)
    assert not np.allclose(mf.eval_moment(mf.update(model, seed=1), [0, 1]), one)
    assert model.mom_names == ("first", "second", "third")
    assert not model.stepwise


def test_it_approaches_gmm_as_n_sim_grows():
    formulas = ["x ~ mu", "x^2 ~ mu^2 + sd^2", "x^3 ~ mu^3 + 3*mu*sd^2"]
    x = np.random.default_rng(0).normal(1, 2, 4000)
    exact = mf.gmm_fit(mf.moment_model(formulas, data={"x": x}, theta0={"mu": 1, "sd": 2}))
    model = mf.simulated_model(
        lambda theta, rng: theta[0] + theta[1] * rng.standard_normal(len(x)),
        lambda x: [x, x * x, x * x * x],
        x,
        theta0=exact.theta,
    )
    fits = {n_sim: mf.gmm_fit(mf.update(model, n_sim=n_sim), **LOCAL) for n_sim in (1, 6, 36)}
    assert gap(fits[36], exact) < gap(fits[1], exact)
    for n_sim, fit in fits.items():
        assert gap(fit, exact) < 3 / np.sqrt(n_sim)
        assert_allclose(fit.bse / exact.bse, np.sqrt(1 + 1 / n_sim), rtol=0.1 / np.sqrt(n_sim))


@pytest.mark.parametrize("n_sim", [1, 4])
@pytest.mark.parametrize("kind", ["covariates", "series", "clusters"])
def test_the_covariance_has_the_simulation_factor(kind, n_sim):
    n = 20_000
    covariate, clusters = np.random.default_rng(1).normal(size=n), np.arange(n) // 4

    def simulate(theta, rng):
        e = rng.standard_normal(n + 1)
        return {
            "covariates": theta[0] * 5 * covariate + e[1:],
            "series": theta[0] + e[1:] + e[:-1],
            "clusters": theta[0] + e[clusters],
        }[kind]

    spec, variance = {
        "covariates": ("MDS", 1),
        "series": (mf.HAC(kernel="truncated", bw=1, prewhite=0), 4),
        "clusters": (mf.Cluster(clusters), 4),
    }[kind]
    x = simulate([1], np.random.default_rng(2))
    model = mf.simulated_model(simulate, lambda y: y, x, theta0=[1], n_sim=n_sim, vcov=spec)
    assert_allclose(mf.vcov(model, [1]), variance * (1 + 1 / n_sim), rtol=0.05)


def test_smooth_moments_take_gel_and_misspecification_errors():
    model = mf.simulated_model(
        draw_normal, lambda x: [x, x * x, x * x * x], NORMAL, theta0=[1, 2], n_sim=2
    )
    fit, gel = mf.gmm_fit(model, **LOCAL), mf.gel_fit(model, **LOCAL)
    assert gap(gel, fit) < 0.3
    assert_allclose(gel.bse, fit.bse, rtol=0.05)
    assert_allclose(np.sqrt(np.diag(fit.vcov(rob_to_miss=True))), fit.bse, rtol=0.1)


def test_probit_is_near_the_exact_fit():
    exact, fit = mf.gmm_fit(exact_probit()), mf.update(probit_fit(), n_sim=40)
    assert fit.model.stepwise
    assert fit.converged
    assert gap(fit, exact) < 0.4
    assert_allclose(fit.bse, exact.bse, rtol=0.06)
    assert "step functions" in str(mf.summary(probit_fit()))


@pytest.mark.parametrize(
    "options",
    [{"theta0": [30, 0]}, {"type": "iter"}, {"optimizer": "Nelder-Mead"}],
    ids=["plateau", "iterated", "simplex"],
)
def test_probit_by_other_routes(options):
    assert gap(mf.update(probit_fit(), **options), probit_fit()) < 0.3


def test_probit_in_awkward_units():
    def simulate(theta, rng):
        return theta[0] + theta[1] * (1e6 + 1e4 * X) + rng.standard_normal(N) > 0

    fit, usual = mf.gmm_fit(probit(simulate)), probit_fit()
    assert abs(1e4 * fit.params.b - usual.params.b) < 0.3 * usual.bse.b
    assert_allclose(1e4 * fit.bse.b, usual.bse.b, rtol=0.1)


def test_probit_is_identified_only_under_a_restriction():
    def simulate(theta, rng):
        return theta[0] + theta[1] * X + theta[2] * rng.standard_normal(N) > 0

    model = probit(simulate, {"a": 0, "b": 0.5, "sd": 1})
    fit = mf.gmm_fit(mf.rest_model(model, "sd = 1"))
    assert gap(fit, probit_fit()) < 0.3
    assert_allclose(fit.bse, probit_fit().bse, rtol=0.1)
    with pytest.warns(mf.ConvergenceWarning, match="every parameter"):
        assert not mf.gmm_fit(mf.update(model, n_sim=1), "onestep").converged


@pytest.mark.parametrize(
    "remodel",
    [
        lambda model: mf.rest_model(model, "a = b^2 / 2"),
        lambda model: mf.drop_moments(mf.rest_model(model, "a = 0.3"), 2),
        lambda model: mf.subset(model, X < 1),
        lambda model: mf.shift_moments(model, [0.01, 0.03, 0.01]),
    ],
    ids=["restricted", "fewer moments", "subset", "shifted"],
)
def test_probit_under_remodelling(remodel):
    fit, exact = (mf.gmm_fit(remodel(model)) for model in (probit(n_sim=20), exact_probit()))
    assert gap(fit, exact) < 0.7
    assert_allclose(fit.bse, exact.bse, rtol=0.15)


def test_probit_within_limits():
    limit = optimize.LinearConstraint([[0, 1]], -np.inf, 0.72)
    for options in ({"bounds": {"b": (None, 0.72)}}, {"constraints": limit}):
        fit = mf.update(probit_fit(), theta0=[0.3, 0.7], **options)
        assert fit.convergence.binding
        assert_allclose(fit.params.b, 0.72)


def test_moments_that_cannot_be_matched_do_not_converge():
    def simulate(theta, rng):
        return rng.uniform(size=N) < 0.3 * special.ndtr(theta[0])

    model = mf.simulated_model(simulate, lambda y: y, CHOICES, theta0=[0], n_sim=2)
    with pytest.warns(mf.ConvergenceWarning):
        assert not mf.gmm_fit(model).converged


def test_jumps_are_found_among_smooth_changes():
    def simulate(theta, rng):
        return (theta[0] + rng.standard_normal(N) > 0) * np.exp(theta[1] + rng.standard_normal(N))

    def kinked(theta, rng):
        return np.maximum(draw_normal(theta, rng), 0)

    for simulator, stepwise in ((simulate, True), (kinked, False)):
        assert mf.simulated_model(simulator, powers, NORMAL, theta0=[0, 1]).stepwise is stepwise


def test_steps_refuse_what_needs_derivatives_of_rows():
    fit = probit_fit()
    for call in (
        lambda: mf.gel_fit(fit.model),
        lambda: mf.update(fit, type="cue"),
        lambda: fit.vcov(rob_to_miss=True),
    ):
        with pytest.raises(mf.SpecificationError, match="jump"):
            call()


def test_update_with_data_keeps_the_moments_chosen():
    model = mf.drop_moments(normal(), "third")
    moved = mf.update(model, data=NORMAL + 1)
    assert moved.mom_names == model.mom_names
    assert_allclose(mf.eval_moment(moved, [1, 1])[:, 0], mf.eval_moment(model, [0, 1])[:, 0])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"simulate": lambda theta, rng: RNG.normal(size=N)}, mf.SpecificationError, "rng"),
        ({"simulate": lambda theta, rng: rng.normal(size=9)}, mf.SpecificationError, "like x"),
        ({"simulate": lambda theta: theta}, mf.SpecificationError, "TypeError"),
        ({"statistics": lambda x: [x.mean(), x.var()]}, mf.SpecificationError, "means"),
        ({"x": np.r_[np.nan, NORMAL[1:]]}, mf.DataError, "row 0"),
        ({"n_sim": 0}, mf.SpecificationError, "n_sim"),
    ],
)
def test_bad_input(changes, error, words):
    given = {"simulate": draw_normal, "statistics": powers, "x": NORMAL, "theta0": [0, 1]}
    with pytest.raises(error, match=words):
        mf.simulated_model(**given | changes)
