"""Hard problems end at the optimum, or say that they did not."""

import numpy as np
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close

POISSON = [
    -0.873730518,
    0.854525316,
    -1.42185018,
    0.636267183,
    0.595343005,
    0.688953366,
    -1.52965294,
    0.222222089,
    -0.299506849,
]


def counts(patents, start):
    y, x = patents.p91.to_numpy(), patents.assign(p91=1).to_numpy(float)

    def g(theta, x):
        return x * (y - np.exp(x @ theta))[:, None]

    return mf.moment_model(g, x, theta0=start)


@pytest.mark.parametrize("start", [np.zeros(9), *np.random.default_rng(0).normal(size=(4, 9))])
def test_poisson_regression_from_anywhere(start):
    fit = mf.gmm_fit(counts(ex.load("patents91"), start))
    assert fit.converged
    close(fit.params, POISSON)


def test_dollars_in_an_exponent():
    g, start = "hours ~ exp(b0 + b1*fincome + b2*age)", {"b0": 0, "b1": 0, "b2": 0}
    fit = mf.gmm_fit(mf.moment_model(g, "~ fincome + age", data=ex.load("mroz"), theta0=start))
    close(fit.params, [6.56173637, 1.22416596e-05, -0.00587516404], 1e-5, 0)


def test_a_start_where_a_derivative_vanishes():
    def fit(power, start):
        x = np.random.default_rng(1).normal(4, 2, 100)
        model = mf.moment_model(lambda t, x: ex.normal_moments(t**power, x), x, theta0=start)
        return mf.gmm_fit(model).params ** power

    close(fit(np.array([1, 2]), [0, 0]), fit(1, [4, 4]))


def test_a_step_that_leaves_the_domain():
    wages = ex.working_women().wage.to_numpy()
    model = mf.moment_model(lambda t, x: np.log(x) - np.log(t[0]), wages, theta0=[100])
    close(mf.gmm_fit(model).params, np.exp(np.log(wages).mean()))


def test_moments_that_span_eight_orders_of_magnitude():
    def g(t, rate):
        r = rate[:-1]
        e = np.diff(rate) - t[0] - t[1] * r
        h = e**2 - t[2] * r ** (2 * t[3])
        return [e, e * r, h, h * r]

    rate = ex.load("finance").rf.to_numpy() / 100
    fit = mf.gmm_fit(mf.moment_model(g, rate, theta0=[0, 0, np.diff(rate).var(), 0]))
    close(fit.params, [2.14148385e-07, -0.00167184149, 1.10853808e-06, 0.621420354], 1e-5, 0)


def test_the_cue_leaves_a_local_minimum():
    def g(t, x):
        discount = t[0] * x[1:, [11]] ** -t[1]
        safe = x[1:, [10]]
        e = np.hstack([discount * (1 + safe) - 1, discount * (x[1:, :10] - safe)])
        return np.hstack([e, e * x[:-1, [11]]])

    fit = mf.gmm_fit(mf.moment_model(g, ex.load("pricing").to_numpy(), theta0=[1, -1]), "cue")
    close(fit.params, [0.710221988, 98.306729], 1e-4)


@pytest.mark.parametrize("vcov", ["iid", "MDS"])
def test_longley_keeps_the_digits_that_nist_certifies(vcov):
    g = "totemp ~ gnpdefl + gnp + unemp + armed + pop + year"
    fit = mf.gmm_fit(mf.moment_model(g, data=ex.load("longley"), vcov=vcov))
    close(fit.params[["Intercept", "year"]], [-3482258.63459582, 1829.15146461355], 1e-9)


def no_root():
    formulas = ["x ~ mu", "(x - mu)^2 ~ 10 + s^2"]
    return mf.moment_model(formulas, data={"x": ex.log_wages()[:50]}, theta0={"mu": 0, "s": 1})


def root_at_infinity():
    patents = ex.load("patents91")
    none = patents[["p91", "aerosp"]].assign(p91=patents.p91 * (1 - patents.aerosp))
    return counts(none, np.zeros(2))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: mf.gmm_fit(no_root()),
        lambda: mf.gmm_fit(root_at_infinity()),
        lambda: mf.gmm_fit(ex.ability(), "iter", itermaxit=2),
    ],
    ids=["no root", "a root at infinity", "too few iterations"],
)
def test_a_failure_is_announced(fit):
    with pytest.warns(mf.ConvergenceWarning, match="Do not report"):
        failed = fit()
    assert not failed.converged
    assert "NOT CONVERGED" in repr(failed)


def test_many_starts_list_the_minima_and_leave_the_global_generator_alone():
    model = mf.moment_model(["x ~ s^2"], data={"x": [3, 5]}, theta0={"s": 1})
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    optima = mf.gmm_fit(model, optimizer=mf.MultiStart(n=8)).convergence.optima
    close(sorted(optima.s), [-2, 2])
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("vcov", ["iid", "MDS"])
def test_many_rows_give_the_answer_of_a_plain_function(vcov):
    # On many rows a formula is first approached on some of them, and a function never is.
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 40_000))
    rare = np.arange(40_000) < 3
    y = rng.poisson(np.exp(1 + 0.5 * x + rare))
    data = {"y": y, "x": x, "z": z, "rare": rare}
    for instruments, columns in (("~ x + z", [x, z]), ("~ x + z + rare", [x, z, rare])):
        start = {"a": -2.0, "b": 2.0}
        formula = mf.moment_model(
            "y ~ exp(a + b*x)", instruments, data=data, theta0=start, vcov=vcov
        )
        function = mf.moment_model(
            lambda t, z: z * (y - np.exp(t[0] + t[1] * x))[:, None],
            np.column_stack([np.ones(len(x)), *columns]),
            theta0=start,
        )
        one, other = (mf.gmm_fit(model, "onestep") for model in (formula, function))
        np.testing.assert_allclose(one.params, other.params, rtol=1e-8)
