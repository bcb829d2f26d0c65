"""Identities that GEL must satisfy, its edges, and its refusals."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import momentfit as mf

TYPES = ["EL", "ET", "EEL", "REEL", "HD", "ETEL", "ETHD"]
NEED_HULL = [name for name in TYPES if name != "EEL"]
INSTRUMENTS = "~ z0 + z1 + z2"
PARZEN = mf.HAC(kernel="parzen", bw=3)


def sample(n=120, seed=0, strength=1.0):
    """An instrumented regression in which z2 is slightly invalid."""
    rng = np.random.default_rng(seed)
    z, u = rng.normal(size=(n, 4)), rng.normal(size=n)
    x = strength * (z[:, 0] + 0.5 * z[:, 1]) + 0.6 * u + rng.normal(size=n)
    y = 1 + 0.5 * x + u * (1 + 0.3 * abs(z[:, 0])) + 0.25 * z[:, 2]
    labels = {"firm": rng.integers(40, size=n), "times": rng.integers(4, size=n)}
    columns = {"y": y, "x": x, "s": rng.uniform(0.3, 2, n)} | labels
    return pd.DataFrame(z, columns=["z0", "z1", "z2", "z3"]).assign(**columns)


DATA = sample()
Z = np.column_stack([np.ones(len(DATA)), DATA[["z0", "z1", "z2"]]])
Y, X = DATA.y.to_numpy(), DATA.x.to_numpy()


def iv(data=DATA, instruments=INSTRUMENTS, **options):
    return mf.moment_model("y ~ x", instruments, data=data, **options)


def iv_rows(theta, _=None):
    return Z * (Y - theta[0] - theta[1] * X)[:, None]


def se(fit, **options):
    return np.sqrt(np.diag(mf.vcov(fit, **options)))


def report(fit, robust=True):
    tests = mf.spec_test(fit).to_frame()
    errors = [fit.bse, se(fit, with_imp_prob=True), se(fit, rob_to_miss=robust)]
    return np.concatenate([fit.params, *errors, tests.statistic, tests.df])


def interval(fit):
    return mf.confint(fit, "x", type="invLR")


def test_eel_is_the_cue():
    eel, cue = mf.gel_fit(iv(), "EEL"), mf.gmm_fit(iv(vcov="MDS", centered_vcov=False), "cue")
    assert_allclose([eel.params, eel.bse], [cue.params, cue.bse], 1e-7)
    assert_allclose(mf.spec_test(eel).to_frame().statistic, mf.spec_test(cue).statistic, 1e-7)


@pytest.mark.parametrize("gel_type", TYPES)
def test_just_identified_is_iv(gel_type):
    model = iv(instruments="~ z0", vcov="MDS")
    fit, tsls = mf.gel_fit(model, gel_type), mf.tsls(model)
    assert_allclose(fit.params, tsls.params, 1e-9)
    assert_allclose([fit.bse, se(fit, rob_to_miss=True)], [tsls.bse, tsls.bse], 1e-6)
    assert not se(fit, of="lambda", rob_to_miss=True).any()
    assert np.isnan(mf.spec_test(fit, "LR").pvalue)


@pytest.mark.parametrize("gel_type", [*TYPES, mf.CressieRead(-2)])
def test_robust_errors_are_the_infinitesimal_jackknife(gel_type):
    model, copies = iv(sample(20, 4), "~ z0 + z2"), 1000
    fit = mf.gel_fit(model, gel_type)

    def refit(change):
        weights = mf.FrequencyWeights(copies + change)
        found = mf.update(fit, obs_weights=weights, theta0=fit.theta, optimizer=mf.LocalSearch())
        return np.r_[found.params, found.lambda_]

    moves = [(refit(row) - refit(-row)) * copies / 2 for row in np.eye(model.n)]
    found = np.r_[se(fit, rob_to_miss=True), se(fit, rob_to_miss=True, of="lambda")]
    assert_allclose(found, np.linalg.norm(moves, axis=0), 1e-4)


@pytest.mark.parametrize("gel_type", ["EL", "ETHD"])
def test_robust_errors_are_those_of_mom_fct(gel_type):
    fit = mf.gel_fit(mf.rest_model(iv(), "Intercept = 4*x^2"), gel_type)
    eta = mf.fit_eta(fit)
    conditions = mf.eval_gmm(mf.moment_model(mf.mom_fct, fit, theta0=eta, vcov="MDS"), eta)
    found = np.r_[se(fit, rob_to_miss=True), se(fit, rob_to_miss=True, of="lambda")]
    assert_allclose(found, conditions.bse, 1e-5)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.sampled_from(TYPES), st.tuples(*[st.integers(-40, 40)] * 3), st.integers(0, 99))
def test_units_and_the_order_of_rows_do_not_matter(gel_type, powers, seed):
    data, (a, b, c) = sample(seed=seed), 10.0 ** np.array(powers)
    other = data.assign(y=a * data.y, x=b * data.x, z1=c * data.z1).sample(frac=1, random_state=1)
    one, two = (mf.gel_fit(iv(d), gel_type) for d in (data, other))
    assert_allclose(report(two), report(one) * np.r_[[a, a / b] * 4, np.ones(6)], 1e-5)
    pt = mf.get_imp_prob(two).pt.sort_index()
    assert_allclose(pt, mf.get_imp_prob(one).pt, 1e-5, 1e-9)


@pytest.mark.parametrize("gel_type", ["EL", "EEL", "ETEL"])
def test_large_means_cost_no_digits(gel_type):
    moved = DATA.assign(y=DATA.y + 1e6, x=DATA.x + 1e5, z0=DATA.z0 + 2000, z1=DATA.z1 + 1e6)
    one, other = (report(mf.gel_fit(iv(d), gel_type))[1::2] for d in (DATA, moved))
    assert_allclose(other, one, 5e-5)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-3, 3), st.integers(0, 999))
@example(5e-324, 0)
@example(2.625, 847)  # A row sits at the kink of ρ′.
def test_multipliers_balance_any_moments_around_zero(gamma, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_t(3, size=(25, 3))
    rows -= rng.dirichlet(np.ones(25)) @ rows
    found = mf.get_lambda(rows, gel_type=mf.CressieRead(gamma))
    weights = -mf.eval_rho(mf.CressieRead(gamma), rows @ found.lambda_.to_numpy(), 1)
    assert (weights >= 0).all()
    assert_allclose(weights @ rows / weights.sum(), 0, atol=1e-7)


@pytest.mark.parametrize(("gel_type", "vcov"), [("ETEL", "iid"), ("EL", mf.Cluster("firm"))])
def test_frequency_weights_are_repeated_rows(gel_type, vcov):
    weighted = mf.gel_fit(iv(vcov=vcov, obs_weights=mf.FrequencyWeights("times")), gel_type)
    repeated = mf.gel_fit(iv(DATA.loc[DATA.index.repeat(DATA.times)], vcov=vcov), gel_type)
    assert_allclose(report(weighted), report(repeated), 1e-6)
    assert_allclose(interval(weighted), interval(repeated), 1e-5)


def test_sampling_weights_multiply_the_moments():
    weighted = iv(obs_weights=mf.SamplingWeights("s"))
    direct = mf.moment_model("y ~ x", Z * DATA[["s"]].to_numpy(), data=DATA)
    assert_allclose(report(mf.gel_fit(weighted)), report(mf.gel_fit(direct)), 1e-6)


def test_a_clustered_system_is_gel_on_the_sums():
    members = (DATA.firm.to_numpy() == DATA.firm.unique()[:, None]).astype(float)
    second = DATA.z3.to_numpy()

    def sums(theta, _):
        return members @ np.hstack([iv_rows(theta), Z[:, :2] * (second - theta[2])[:, None]])

    equations, clusters = ["y ~ x", "z3 ~ 1"], mf.Cluster("firm")
    system = mf.sys_moment_model(equations, [INSTRUMENTS, "~ z0"], data=DATA, vcov=clusters)
    direct = mf.moment_model(sums, None, data=DATA, theta0=[1, 0.5, 0])
    assert_allclose(report(mf.gel_fit(system, "ET")), report(mf.gel_fit(direct, "ET")), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "HAC"},
        {"vcov": PARZEN, "obs_weights": mf.SamplingWeights("s")},
        {"vcov": mf.Cluster("firm")},
        {"obs_weights": mf.FrequencyWeights("times")},
    ],
)
def test_restricted_lam_leaves_a_moment_out(options):
    longer = mf.gel_fit(iv(instruments="~ z0 + z3 + z1 + z2", **options), restricted_lam="z3")
    shorter = mf.gel_fit(iv(**options))
    assert_allclose(report(longer), report(shorter), 1e-6)
    assert_allclose(se(longer, of="lambda"), np.insert(se(shorter, of="lambda"), 2, 0), 1e-6)
    scores = [
        mf.hypothesis_test(mf.update(fit, model=mf.rest_model(fit.model, "x = 0.2"))).statistic
        for fit in (longer, shorter)
    ]
    assert scores[0] == pytest.approx(scores[1], 1e-6)


def test_a_restricted_model_is_smoothed_as_its_parent():
    model = iv(vcov="HAC")
    held = mf.gel_fit(mf.rest_model(model, "Intercept = 1"), "HD")
    window = mf.gel_fit(model).model.smoothing
    direct = mf.moment_model("I(y - 1) ~ x - 1", INSTRUMENTS, data=DATA, smooth=window)
    assert held.model.smoothing.bw == window.bw
    assert_allclose(report(held), report(mf.gel_fit(direct, "HD")), 1e-6)


def test_redundant_moments_count_once_however_lambda_is_found():
    def repeated(theta, _):
        rows = iv_rows(theta)
        return np.column_stack([rows[:, :2], rows[:, 0] + 2 * rows[:, 1], rows[:, 2:]])

    model, plain = mf.moment_model(repeated, DATA, theta0=[1, 0.5]), mf.gel_fit(iv())
    with pytest.warns(mf.NumericalWarning, match="moment_2"):
        fit = mf.gel_fit(model)
    assert_allclose(report(fit), report(plain), 1e-5)
    warm = {"theta0": fit.theta, "optimizer": mf.LocalSearch()}
    for other in (
        mf.eval_gel(model, fit.theta, fit.lambda_),
        mf.gel_fit(model, lam_slv=mf.get_lambda, **warm),
        mf.gel_fit(model, alpha=1e-9, **warm),
    ):
        assert_allclose(report(other, False), report(plain, False), 1e-5)


def test_lam_slv_and_alpha_under_smoothing():
    model = iv(vcov=PARZEN)
    want = mf.gel_fit(model, "ET")
    for options in ({"lam_slv": mf.get_lambda}, {"alpha": 1e-10}):
        fit = mf.gel_fit(model, "ET", **options)
        assert_allclose(report(fit, False), report(want, False), 1e-5)
        assert_allclose(fit.lambda_, want.lambda_, 1e-4)
        with pytest.raises(mf.SpecificationError, match="first-order"):
            mf.vcov(fit, rob_to_miss=True)


def test_alpha_with_eel_has_a_closed_form():
    rows = iv_rows([1, 0.5])
    s = rows.T @ rows / len(rows)
    want = -np.linalg.solve(s @ s + 0.3 * np.eye(4), s @ rows.mean(axis=0))
    assert_allclose(mf.eval_gel(iv(), [1, 0.5], gel_type="EEL", alpha=0.3).lambda_, want, 1e-8)


@attrs.frozen
class Logarithm(mf.Rho):
    pass


@mf.eval_rho.register(Logarithm)
def _(rho, v, derive=0):
    return (np.log(1 - v), -1 / (1 - v), -1 / (1 - v) ** 2)[derive]


@attrs.frozen(kw_only=True)
class Instrumented(mf.MomentModel):
    pass


@mf.eval_moment.register(Instrumented)
def _(model, theta):
    return iv_rows(theta)


def test_a_rho_and_a_model_of_ones_own():
    names = {"par_names": ("Intercept", "x"), "mom_names": tuple("abcd")}
    own = mf.gel_fit(Instrumented(n=len(Y), theta0=[30, -9], vcov=PARZEN, **names), Logarithm())
    built_in = pickle.loads(pickle.dumps(mf.gel_fit(iv(vcov=PARZEN))))
    assert_allclose(report(own), report(built_in), 1e-5)
    assert_allclose(interval(own), interval(built_in), 1e-5)


def test_rho_fct_does_not_override_gel_type_silently():
    fit = mf.gel_fit(iv(), "ET", rho_fct=mf.rho_et)
    with pytest.warns(mf.NumericalWarning, match="rho_fct takes its place"):
        assert mf.update(fit, gel_type="HD").gel_type == "ET"


@pytest.mark.parametrize("gel_type", NEED_HULL)
def test_the_boundary_of_the_hull_is_outside(gel_type):
    on_a_face = np.array([[0, 1], [0, -1], [1, 0], [2, 3]]) @ [[1, 0.3], [0.7, -2]]
    with pytest.warns(mf.ConvergenceWarning, match="convex hull"):
        assert mf.get_lambda(on_a_face, gel_type=gel_type).obj == np.inf
    mean = mf.moment_model("y ~ 1", data={"y": [0, 0, 1, 2, 5]})
    with pytest.warns(mf.ConvergenceWarning, match="convex hull"):
        edge = mf.eval_gel(mean, [0], gel_type=gel_type)
    assert_allclose(mf.spec_test(edge).to_frame().statistic, [np.inf, np.inf, 64 / 30])
    inside = mf.get_imp_prob(mf.eval_gel(mean, [1e-9], gel_type=gel_type)).pt
    assert inside @ [0, 0, 1, 2, 5] == pytest.approx(1e-9, 1e-4)


def test_no_feasible_theta():
    apart = {"a": [0, 1, 2, 1], "b": [7, 9, 8, 9]}
    model = mf.moment_model(["a ~ mu", "b ~ mu"], data=apart, theta0={"mu": 1})
    with pytest.warns(mf.ConvergenceWarning, match="convex hull"):
        fit = mf.gel_fit(model)
    assert not fit.converged
    assert fit.lambda_.isna().all()


def test_el_interval_for_a_proportion_is_the_binomial_one():
    for p in mf.confint([0, 0, 0, 1], type="invLR", corr=1.2).iloc[0]:
        ratio = 2 * (np.log(0.25 / p) + 3 * np.log(0.75 / (1 - p)))
        assert ratio == pytest.approx(1.2 * special.chdtri(1, 0.05), 1e-6)


def test_weak_instruments_give_an_unbounded_interval():
    model = iv(sample(60, 1, strength=0.05))
    fit = mf.gel_fit(model)
    ends = interval(fit).iloc[0]
    assert ends.lower == -np.inf
    far = mf.gel_fit(mf.rest_model(model, {"x": -1e4}))
    assert mf.hypothesis_test(fit, far).pvalue > 0.05


def test_an_inverted_interval_stops_at_a_bound():
    free = interval(mf.gel_fit(iv())).iloc[0]
    bounded = interval(mf.gel_fit(iv(), bounds={"x": (0.2, None)})).iloc[0]
    assert free.lower < 0.2
    assert_allclose(bounded, [0.2, free.upper], 1e-6)


def test_a_region_inverts_its_test():
    columns = DATA[["y", "x"]]
    region = mf.conf_region(columns, ["y", "x"], type="invLR", level=0.9, npoints=5)
    for point in region.points.to_numpy():
        statistic = 2 * len(columns) * mf.get_lambda(columns - point).obj
        assert statistic == pytest.approx(special.chdtri(2, 0.1), 1e-5)
    assert region.contains(columns.mean())
    assert not region.contains([99, 0])


def test_means_report_the_rows_that_they_leave_out():
    with pytest.warns(mf.NumericalWarning, match="1 of 4"):
        assert_allclose(mf.confint([1, 2, np.nan, 4]), mf.confint([1, 2, 4]))


def solver_of_text(gmat, lambda0, **options):
    return {"lambda_": lambda0, "obj": "small", "converged": True}


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mf.gel_fit(iv(), "ETEL", alpha=0.1), mf.SpecificationError, "alpha"),
        (lambda: mf.gel_fit(iv(), "LE"), mf.SpecificationError, "gel_type"),
        (lambda: mf.gel_fit(iv(DATA[:4])), mf.IdentificationError, "more independent rows"),
        (lambda: mf.gel_fit(iv(), restricted_lam=[1, 2, 3]), mf.IdentificationError, "moment"),
        (lambda: mf.gel_fit(iv(), lam_slv=solver_of_text), mf.SpecificationError, "obj"),
        (lambda: mf.gel_fit(iv(vcov=mf.Cluster(["firm", "times"]))), mf.SpecificationError, "one"),
        (lambda: mf.gel_fit(iv(), rho_fct=lambda g, *_: g[:, 0]), mf.SpecificationError, "ρ"),
        (lambda: mf.confint([2, 2, 2]), mf.DataError, "does not vary"),
        (lambda: mf.confint([[1, 2], [3]]), mf.DataError, "lengths"),
        (lambda: mf.confint(DATA, []), mf.SpecificationError, "no column"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_lr_needs_one_criterion():
    held = mf.gel_fit(mf.rest_model(iv(), "x = 0"), "ET")
    with pytest.raises(mf.SpecificationError, match="one criterion"):
        mf.hypothesis_test(mf.gel_fit(iv()), held)
