"""Score models, against analytic derivatives in NumPy and NIST's certified values."""

import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import momentfit as mf
from momentfit.numerics.chi_squares import upper_tail

NIST = json.loads(pathlib.Path(__file__).with_name("nist.json").read_text())["problems"]
N = 300
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 3))])
COUNTS = RNG.poisson(np.exp(0.5 + 0.4 * X[:, 1]) * RNG.gamma(2, 0.5, N)).astype(float)
Y = 1 + X[:, 1] + RNG.standard_t(4, N)
START = dict.fromkeys("abcd", 0)


def poisson(theta, x):
    return COUNTS * (x @ theta) - np.exp(x @ theta)


def poisson_grad(theta, x):
    return x * (COUNTS - np.exp(x @ theta))[:, None]


def newton(x):
    """The Poisson estimate, by way of an orthonormal design."""
    q, r = np.linalg.qr(x)
    b = np.zeros(x.shape[1])
    for _ in range(20):
        mean = np.exp(q @ b)
        b += np.linalg.solve(hessian := (q.T * mean) @ q, q.T @ (COUNTS - mean))
    back = np.linalg.inv(r)
    return back @ b, back @ np.linalg.inv(hessian) @ back.T


def parts(theta):
    """A, the centred S, and the mean score."""
    g = poisson_grad(theta, X)
    return (X.T * np.exp(X @ theta)) @ X / N, np.cov(g.T, bias=True), g.mean(axis=0)


def errors(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def likelihood(x=X, **options):
    return mf.score_model(poisson, x, theta0=START, loglik=True, **options)


@pytest.mark.parametrize("name", NIST)
def test_nist_from_both_starts(name):
    problem = NIST[name]
    # Lanczos1's residuals, of 1e-13, have only three digits in double precision.
    digits = 1e-2 if name == "Lanczos1" else 1e-7
    for start in problem["starts"]:
        theta0 = {f"b{j}": value for j, value in enumerate(start, 1)}
        fit = mf.gmm_fit(mf.score_model(problem["formula"], data=problem["data"], theta0=theta0))
        assert_allclose(fit.params, problem["estimates"], 1e-7)
        assert_allclose(errors(fit, df_adj=True), problem["errors"], digits)
        assert_allclose(fit.objective, problem["rss"], digits)


YEAR = 2000 + 8 * X[:, 2]


@pytest.mark.parametrize("grad", [None, poisson_grad])
@pytest.mark.parametrize("x", [X, X * [1, 1e6, 1e-6, 1], np.c_[X[:, :2], YEAR, YEAR**2]])
def test_likelihood_whatever_the_units(x, grad):
    fit, (theta, covariance) = mf.gmm_fit(likelihood(x, grad=grad)), newton(x)
    spread = np.sqrt(covariance.diagonal())
    assert_allclose((fit.params - theta) / spread, 0, atol=1e-6)
    assert_allclose(fit.bse, spread, 1e-4)
    assert_allclose(fit.objective, poisson(theta, x).sum(), 1e-10)


def test_a_constant_in_the_loss_changes_nothing():
    fit = mf.gmm_fit(mf.score_model(lambda t, x: 1e4 - poisson(t, x), X, theta0=START))
    assert_allclose(fit.params, newton(X)[0], atol=1e-8)


def test_derivatives_by_row_and_under_other_shares():
    theta, along, shares = np.array([0.3, 0.2, 0, -0.1]), np.arange(4.0), RNG.random(N)
    weighted = shares * np.exp(X @ theta)
    found = mf.eval_d_moment(likelihood(), theta, shares)
    assert_allclose(found, -(X.T * weighted) @ X, atol=1e-4)
    found = mf.eval_d_moment(likelihood(), theta, shares, along)
    assert_allclose(found, -X * (weighted * (X @ along))[:, None], atol=1e-4)


def test_robust_tests_follow_their_formulas():
    model = likelihood(vcov="MDS")
    free, held = mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(model, ["c = 0", "d = 0"]))
    theta, null, r = newton(X)[0], np.r_[newton(X[:, :2])[0], 0, 0], np.eye(4)[2:]
    a, s, mean = parts(null)
    b = np.linalg.inv(a[:2, :2]) @ np.eye(4)[:2]
    assert_allclose(mf.vcov(held), b @ s @ b.T / N, 1e-6)
    purge = r @ np.linalg.inv(a)
    lm = N * purge @ mean @ np.linalg.solve(purge @ s @ purge.T, purge @ mean)
    assert_allclose([mf.hypothesis_test(held).statistic, mf.spec_test(held).statistic], lm, 1e-6)
    a, s, _ = parts(theta)
    purge = r @ np.linalg.inv(a)
    values = np.linalg.eigvals(np.linalg.solve(purge @ r.T, purge @ s @ purge.T))
    rise, lr = 2 * (poisson(theta, X) - poisson(null, X)).sum(), mf.hypothesis_test(free, held)
    assert_allclose([lr.scale, lr.statistic], [values.mean(), rise / values.mean()], 1e-6)
    assert_allclose(lr.pvalue, upper_tail(values, rise), 1e-6)


@pytest.mark.parametrize("kind", ["LR", "LM"])
def test_a_restricted_first_fit_is_the_smaller_model(kind):
    def test(model):
        fits = mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(model, "c = b^2"))
        return mf.hypothesis_test(*fits, kind).statistic

    small = mf.score_model(
        poisson, X[:, :3], theta0=dict.fromkeys("abc", 0), loglik=True, vcov="MDS"
    )
    assert_allclose(test(mf.rest_model(likelihood(vcov="MDS"), "d = 0")), test(small), 1e-6)


@pytest.mark.parametrize("kind", ["LR", "LM"])
def test_inverted_intervals_end_where_the_test_rejects(kind):
    fit = mf.gmm_fit(likelihood(vcov="MDS"))
    for end in mf.confint(fit, "b", type=f"inv{kind}").to_numpy()[0]:
        held = mf.gmm_fit(mf.rest_model(fit.model, {"b": end}))
        assert_allclose(mf.hypothesis_test(fit, held, kind).pvalue, 0.05, 1e-3)


def test_weighted_chi_squares():
    for df in (1, 2, 7, 100):
        for x in (1e-8, 0.5, df, 10 * df, 1000):
            assert_allclose(upper_tail(np.full(df, 3.0), 3 * x), special.chdtrc(df, x), 1e-10)
    for small in (1e-6, 0.3):

        def given(z, small=small):
            return 2 * stats.norm.pdf(z) * special.chdtrc(1, max(40 - small * z**2, 0))

        exact = integrate.quad(given, 0, 11, epsabs=0, epsrel=1e-11)[0]
        assert_allclose(upper_tail(np.array([1, small]), 40), exact, 1e-9)


def line(theta):
    return Y - theta[0] - theta[1] * X[:, 1]


@pytest.mark.parametrize(
    "loss",
    [
        lambda t, x: np.abs(line(t)),
        lambda t, x: np.minimum(line(t) ** 2, 1),
        lambda t, x: (Y - t[0] * t[1]) ** 2,
        lambda t, x: -poisson(t, np.c_[X[:, 0], (COUNTS == 0) & (X[:, 2] > 1)]),
    ],
    ids=["kinks", "jumping scores", "a ridge", "separation"],
)
def test_what_has_no_standard_errors_does_not_converge(loss, monkeypatch):
    monkeypatch.setattr("momentfit.numerics.optimize.criterion.Criterion.restarts", 1)
    with pytest.warns(mf.ConvergenceWarning):
        assert not mf.gmm_fit(mf.score_model(loss, X, theta0=[1, 1])).converged


@pytest.mark.parametrize("optimizer", [None, mf.LocalSearch()])
def test_a_peak_is_left(optimizer):
    model = mf.score_model(lambda t, y: (y - t[0] ** 2) ** 2, Y, theta0=[0])
    assert_allclose(mf.gmm_fit(model, optimizer=optimizer).params ** 2, Y.mean())


def test_multistart_ranks_by_the_objective():
    y = np.r_[Y[:30], Y[:20] + 20]
    model = mf.score_model(lambda t, y: -np.log1p((y - t[0]) ** 2), y, theta0=[21], loglik=True)
    fit = mf.gmm_fit(model, optimizer=mf.MultiStart(10))
    assert mf.gmm_fit(model).objective < fit.objective
    assert_allclose(fit.convergence.optima.objective[0], fit.objective)


def test_bounds_and_shifts():
    bounded = mf.gmm_fit(likelihood(), bounds={"b": (None, 0.1)})
    held = mf.gmm_fit(mf.rest_model(likelihood(), "b = 0.1"))
    assert bounded.convergence.binding
    assert_allclose(bounded.params, mf.coef(held, full=True), atol=1e-8)
    by = np.array([0.1, 0, -0.05, 0])
    theta = (fit := mf.gmm_fit(mf.shift_moments(likelihood(), by))).params.to_numpy()
    assert_allclose(parts(theta)[2], by, atol=1e-8)
    assert_allclose(fit.objective, poisson(theta, X).sum() - N * by @ theta)


def test_scores_as_moments_start_from_the_minimum():
    model = mf.score_model(lambda t, y: (y - t[0] ** 2) ** 2, Y, theta0=[0])  # The score is 0 here.
    other = mf.moment_model("y ~ 1", data={"y": COUNTS}, vcov="MDS")
    function = mf.convert(model, mf.FunctionModel)
    for fit in (mf.gel_fit(model), mf.gmm_fit(mf.merge(model, other)), mf.gmm_fit(function)):
        assert_allclose(fit.params.iloc[0] ** 2, Y.mean())


def test_noise_is_allowed_for():
    def rough(theta, x):
        return poisson(theta, x) + 1e-7 * np.random.default_rng(theta.view(np.uint64)).normal()

    with pytest.warns(mf.NumericalWarning, match="noisy"):
        fit = mf.gmm_fit(mf.score_model(rough, X, theta0=START, loglik=True))
    assert 1e-9 < fit.model.noise < 1e-6
    assert_allclose(fit.params, newton(X)[0], atol=1e-4)
    assert_allclose(fit.bse**2, newton(X)[1].diagonal(), 1e-2)


def test_least_squares_is_the_linear_model():
    data = pd.DataFrame({"y": Y, "x": X[:, 1], "g": np.arange(N) % 10}).drop(index=3)
    model = mf.score_model("y ~ a + b*x", data=data, theta0={"a": 0, "b": 0})
    fit, linear = mf.gmm_fit(model), mf.gmm_fit(mf.moment_model("y ~ x", data=data))
    assert_allclose(mf.vcov(fit, small=True), mf.vcov(linear, small=True))
    assert_allclose(mf.vcov(fit, rob_to_miss=True), mf.vcov(linear, model_vcov="MDS"), 1e-6)
    assert_allclose(mf.eval_gmm(model, fit.theta).objective, fit.objective)
    pd.testing.assert_series_equal(mf.residuals(fit), mf.residuals(linear))
    pd.testing.assert_series_equal(fit.predict(data[5:9]), linear.predict(data[5:9]))
    fit, linear = (mf.update(each, vcov=mf.Cluster("g")) for each in (fit, linear))
    assert_allclose(mf.vcov(fit, jackknife=True), mf.vcov(linear, jackknife=True), 1e-6)
    wild = mf.wild_test(fit, "b = 0.9"), mf.wild_test(linear, "x = 0.9", type="score")
    assert_allclose(wild[0].statistic, wild[1].statistic, 1e-6)


CURVE = {"data": {"y": Y}, "theta0": {"a": 0}}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mf.score_model(lambda t, x: x.sum(), X, theta0=[0]), "row"),
        (lambda: mf.score_model(poisson_grad, X, theta0=START), "4 columns"),
        (lambda: likelihood(grad=lambda t, x: poisson_grad(t, x).mean(axis=0)), "grad returned"),
        (lambda: mf.score_model("y ~ a", loglik=True, **CURVE), "loglik is for functions"),
        (lambda: mf.score_model("y ~ a", "~ z", **CURVE), "x is for functions"),
        (lambda: mf.score_model("y ~ a", data={"y": Y}, theta0=[0]), "names its parameters"),
        (lambda: mf.gmm_fit(likelihood(), weights="ident"), "takes no weights"),
        (lambda: mf.vcov(mf.gmm_fit(likelihood()), windmeijer=True), "has none"),
        (lambda: mf.residuals(likelihood(), START), "need a formula"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mf.SpecificationError, match=words):
        call()


def test_no_lm_test_where_the_information_is_negative():
    cauchy = mf.score_model(lambda t, y: -np.log1p((y - t[0]) ** 2), Y, theta0=[0], loglik=True)
    with pytest.raises(mf.SpecificationError, match="not positive definite"):
        mf.hypothesis_test(mf.gmm_fit(mf.rest_model(cauchy, {"theta_0": 10})))


def test_a_null_on_the_edge_of_the_domain():
    def test(edge):
        def normal(theta, x):
            variance = theta[2] + theta[3] * x**2 + edge(theta[3])
            return -(line(theta) ** 2 / variance + np.log(variance)) / 2

        model = mf.score_model(normal, X[:, 1], theta0=[0, 0, 1, 0.1], loglik=True, vcov="MDS")
        return mf.hypothesis_test(mf.gmm_fit(mf.rest_model(model, "theta_3 = 0"))).statistic

    assert_allclose(test(lambda t: 0 * np.sqrt(t)), test(lambda t: 0), 1e-4)


@pytest.mark.parametrize("name", ["Lanczos3", "MGH10"])
def test_the_whole_hessian_of_an_ill_conditioned_curve(name):
    problem = NIST[name]
    theta0 = {f"b{j}": value for j, value in enumerate(problem["estimates"], 1)}
    fit = mf.gmm_fit(mf.score_model(problem["formula"], data=problem["data"], theta0=theta0))
    # The residuals are so small that the term which Gauss and Newton leave out is too.
    assert_allclose(errors(fit, rob_to_miss=True), errors(fit, model_vcov="MDS"), 0.05)


def test_the_influence_has_the_sign_of_the_move():
    rows = mf.influence(mf.gmm_fit(mf.score_model("y ~ a", **CURVE)))
    assert_allclose(rows["a"], (Y - Y.mean()) / N)


def test_analytic_weights_are_least_squares_on_scaled_rows():
    w = np.random.default_rng(1).uniform(0.2, 5, N)
    data, start = {"y": Y, "x": X[:, 1], "w": w, "r": np.sqrt(w)}, {"a": 1, "b": 0}
    weights = mf.AnalyticWeights("w")
    weighted = mf.score_model("y ~ a*exp(b*x)", data=data, theta0=start, obs_weights=weights)
    scaled = mf.score_model("r*y ~ r*a*exp(b*x)", data=data, theta0=start)

    def results(model):
        free, held = mf.gmm_fit(model), mf.gmm_fit(mf.rest_model(model, "b = 0.5"))
        tests = mf.hypothesis_test(free, held), mf.hypothesis_test(held)
        return [*free.params, *free.bse, *held.bse, *(test.statistic for test in tests)]

    assert_allclose(results(weighted), results(scaled), rtol=1e-6)


def test_a_grad_that_is_right_only_near_the_start_does_not_converge():
    def loss(theta, y):
        return (y - theta[0]) ** 2 + 0.2 * max(theta[0] - 0.5, 0) ** 3

    def partial(theta, y):
        return 2 * (theta[0] - y)

    model = mf.score_model(loss, Y, theta0=[0], grad=partial)
    with pytest.warns(mf.ConvergenceWarning, match="grad is not its derivative"):
        assert not mf.gmm_fit(model).converged


@pytest.mark.parametrize(("loglik", "advice"), [(False, "pass loglik=True"), (True, "drop loglik")])
def test_the_wrong_sign_is_named(loglik, advice):
    def upside_down(theta, y):
        return (y - theta[0]) ** 2 * (1 if loglik else -1)

    with pytest.warns(mf.ConvergenceWarning, match=advice):
        mf.gmm_fit(mf.score_model(upside_down, Y, theta0=[0], loglik=loglik))


def test_perfect_prediction_is_named():
    model = mf.score_model(lambda b, x: special.log_ndtr(b * x), Y**2, theta0=[0], loglik=True)
    with pytest.warns(mf.ConvergenceWarning, match="perfect prediction"):
        mf.gmm_fit(model)


def test_unlabelled_clusters_on_reordered_rows_are_warned_of():
    data = pd.DataFrame({"y": Y, "x": X[:, 1]})
    model = mf.score_model("y ~ a + b*x", data=data, theta0={"a": 0, "b": 0})
    fit = mf.gmm_fit(mf.subset(model, np.arange(N)[::-1]))
    with pytest.warns(mf.MomentfitWarning, match="has no labels"):
        fit.vcov(model_vcov=mf.Cluster(np.arange(N) // 7))
