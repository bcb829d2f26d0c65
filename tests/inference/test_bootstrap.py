"""The bootstrap: draws equal to refits on explicit samples, its populations, and its refusals."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from momentfit.estimators.fit import Call
from momentfit.inference.resampling.schemes import resampler_for

IV = "y ~ [x ~ z1 + z2 + z3]"


def sample(n=120, seed=0, invalid=0.0):
    rng = np.random.default_rng(seed)
    z, (e, v) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    x = z.sum(axis=1) + 0.5 * e + v
    data = pd.DataFrame(z, columns=["z1", "z2", "z3"], index=np.arange(n)[::-1] * 2)
    return data.assign(
        x=x,
        y=1 + x + e + invalid * z[:, 0],
        y2=x + e + rng.normal(size=n),
        firm=rng.integers(30, size=n),
        equal=np.arange(n) // 3,
        count=rng.integers(4, size=n),
        weight=rng.uniform(0.5, 2, n),
    )


DATA = sample()


def model(formula=IV, vcov="MDS", data=DATA, **options):
    return mf.moment_model(formula, data=data, vcov=vcov, **options)


def stream(seed, j):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(j,)))


def matrices(data):
    ones = np.ones(len(data))
    return data.y.to_numpy(), np.c_[ones, data.x], np.c_[ones, data.z1, data.z2, data.z3]


ARRAYS = matrices(DATA)


def two_step(rows, shift, groups):
    """Two-step GMM on g − shift under clusters: the estimate, its standard errors and J."""
    (y, x, z), n, count = (part[rows] for part in ARRAYS), len(rows), groups.max() + 1
    a, slope = z.T @ y / n - shift, z.T @ x / n

    def weights(theta):
        g = z * (y - x @ theta)[:, None]
        sums = np.eye(count)[groups].T @ (g - g.mean(axis=0))
        return np.linalg.inv(sums.T @ sums / n * count / (count - 1))

    def solve(w):
        return np.linalg.solve(slope.T @ w @ slope, slope.T @ w @ a)

    theta = solve(weights(solve(np.eye(4))))
    w, mean = weights(theta), a - slope @ theta
    return theta, np.sqrt(np.linalg.inv(slope.T @ w @ slope).diagonal() / n), n * mean @ w @ mean


@pytest.mark.parametrize("column", ["firm", "equal"])
def test_cluster_bootstrap_matches_its_formulas(column):
    codes = pd.factorize(DATA[column])[0]
    (y, x, z), count = ARRAYS, codes.max() + 1
    theta, errors, statistic = two_step(np.arange(len(y)), 0, codes)
    refits = []
    for j in range(39):
        drawn = [np.flatnonzero(codes == c) for c in np.sort(stream(5, j).choice(count, count))]
        groups = np.repeat(np.arange(count), list(map(len, drawn)))
        refits.append(two_step(np.concatenate(drawn), z.T @ (y - x @ theta) / len(y), groups))
    draws, scales, statistics = map(np.array, zip(*refits, strict=True))
    t = (draws - theta) / scales

    boot = mf.bootstrap(mf.gmm_fit(model(vcov=mf.Cluster(column))), 39, seed=5)
    assert (boot.scheme, boot.n_failed) == ("clusters", 0)
    np.testing.assert_allclose(boot.draws, draws)
    np.testing.assert_allclose(boot.std_errors, draws.std(axis=0, ddof=1))
    assert boot.spec_pvalue == (1 + (statistics >= statistic).sum()) / 40
    high, low = np.sort(t, axis=0)[[37, 1]]
    expected = np.c_[theta - errors * high, theta - errors * low]
    np.testing.assert_allclose(boot.confint(level=0.9), expected)
    reach = errors * np.sort(np.abs(t), axis=0)[37]
    np.testing.assert_allclose(
        mf.confint(boot, symmetric=True), np.c_[theta - reach, theta + reach]
    )


@attrs.frozen(kw_only=True)
class Mine(mf.MomentModel):
    data: pd.DataFrame


@mf.eval_moment.register(Mine)
def _(model, theta):
    y, x, z = ARRAYS
    return z * (y - x @ theta)[:, None]


def mine(cls=Mine, **options):
    names = {"par_names": ("Intercept", "x"), "mom_names": ("Intercept", "z1", "z2", "z3")}
    return cls(data=DATA, n=len(DATA), theta0=[0, 0], **names, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "MDS"},
        {"vcov": mf.HAC()},
        {"vcov": mf.Cluster("firm"), "obs_weights": mf.SamplingWeights("weight")},
        {"vcov": mf.Cluster("equal"), "obs_weights": mf.FrequencyWeights("count")},
        {"vcov": "MDS", "obs_weights": mf.FrequencyWeights("count")},
    ],
)
@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit])
def test_a_users_model_gets_the_draws_of_the_linear_one(estimator, options):
    ours, theirs = (
        mf.bootstrap(estimator(m), 2, seed=1) for m in (model(**options), mine(**options))
    )
    np.testing.assert_allclose(ours.draws, theirs.draws, atol=1e-5)
    assert ours.spec_pvalue == theirs.spec_pvalue


def system(vcov):
    return mf.sys_moment_model(["y ~ x", "y2 ~ x"], "~ z1 + z2", data=DATA, vcov=vcov)


def panel():
    data = sample(400).assign(firm=np.arange(400) // 4, year=np.arange(400) % 4)
    return mf.panel_model(
        "y ~ lag(y, 1)", data=data, entity="firm", time="year", gmm_instruments={"y": (2, None)}
    )


def simulated():
    return mf.simulated_model(
        lambda theta, rng: theta[0] + rng.normal(size=len(DATA)),
        lambda x: np.c_[x, x**2],
        DATA.z1.to_numpy(),
        theta0={"mu": 0},
        n_sim=1,
    )


FITS = {
    "onestep": lambda: mf.gmm_fit(model(), "onestep"),
    "iter": lambda: mf.gmm_fit(model(vcov=mf.HAC()), "iter"),
    "cue": lambda: mf.gmm_fit(model(), "cue"),
    "cue, iid": lambda: mf.gmm_fit(model(vcov="iid"), "cue"),
    "tsls": lambda: mf.tsls(model(vcov="iid")),
    "nonlinear tsls": lambda: mf.tsls(
        mf.moment_model("y ~ a + exp(b)*x", "~ z1 + z2", data=DATA, theta0={"a": 0, "b": 1})
    ),
    "3sls": lambda: mf.three_sls(system("iid")),
    "clustered system": lambda: mf.gmm_fit(system(mf.Cluster("equal"))),
    "restricted": lambda: mf.gmm_fit(mf.rest_model(model(), "Intercept = x^2")),
    "sampling": lambda: mf.gmm_fit(model(obs_weights=mf.SamplingWeights("weight"))),
    "LIML": lambda: mf.kclass_fit(model(vcov="iid")),
    "Fuller": lambda: mf.kclass_fit(
        mf.rest_model(model(obs_weights=mf.SamplingWeights("weight")), "Intercept = 1"),
        type="Fuller",
    ),
    "panel": lambda: mf.gmm_fit(panel()),
    "simulated": lambda: mf.gmm_fit(simulated()),
    "ET": lambda: mf.gel_fit(model(), "ET"),
    "clustered EL": lambda: mf.gel_fit(mf.rest_model(model(vcov=mf.Cluster("equal")), "x = 1")),
}


@pytest.mark.parametrize("name", FITS)
def test_the_estimate_is_the_truth_in_the_population_drawn_from(name):
    fit = FITS[name]()
    plan = resampler_for(fit, None, None)
    population = plan.finish(plan.population)
    np.testing.assert_allclose(mf.mean_moment(population, fit.theta), 0, atol=1e-12)
    boot = mf.bootstrap(fit, 12, seed=2)
    assert boot.n_failed == 0
    assert 0 < boot.spec_pvalue <= 1
    np.testing.assert_allclose(np.log(boot.std_errors / fit.bse), 0, atol=0.6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vcov": mf.Cluster("firm")},
        {"obs_weights": mf.FrequencyWeights("count")},
        {"obs_weights": mf.SamplingWeights("weight")},
    ],
)
def test_implied_probabilities_balance_the_moments(options):
    fit = mf.gmm_fit(model(**options))
    rows = mf.eval_moment(fit.model, fit.theta)
    if "vcov" in options:
        rows = pd.DataFrame(rows).groupby(DATA.firm.to_numpy(), sort=False).sum().to_numpy()
    if isinstance(options.get("obs_weights"), mf.SamplingWeights):
        rows = rows * DATA[["weight"]].to_numpy()
    np.testing.assert_allclose(
        resampler_for(fit, "implied", None).units.probabilities @ rows, 0, atol=1e-8
    )
    assert mf.bootstrap(fit, 5, scheme="implied", seed=0).draws.shape == (5, 2)


def test_least_squares_is_not_recentred_at_moments_that_it_ignores():
    boot = mf.bootstrap(mf.lse(model()), 2, seed=0)
    y, x, _ = matrices(DATA.iloc[stream(0, 1).choice(len(DATA), len(DATA))])
    np.testing.assert_allclose(boot.draws.loc[1], np.linalg.lstsq(x, y)[0])
    assert np.isnan(boot.spec_pvalue)


def test_frequency_weights_are_drawn_as_repeated_rows():
    weighted = model("y ~ 1", obs_weights=mf.FrequencyWeights(DATA["count"] * 10))
    boot = mf.bootstrap(fit := mf.gmm_fit(weighted), 100, seed=0)
    assert boot.std_errors.iloc[0] == pytest.approx(fit.bse.iloc[0], rel=0.2)


@pytest.mark.parametrize("scheme", [None, "implied"])
def test_false_moments_are_rejected(scheme):
    fit = mf.gmm_fit(model(data=sample(300, invalid=0.5)))
    assert mf.bootstrap(fit, 19, scheme=scheme, seed=0).spec_pvalue == 1 / 20


def test_robust_scheme_refits_plain_draws_and_studentises_robustly():
    data = sample(invalid=0.5)
    fit = mf.gmm_fit(model(data=data))
    drawn = [data.iloc[stream(3, j).choice(len(data), len(data))] for j in range(3)]
    refits = [mf.gmm_fit(model(data=rows)) for rows in drawn]
    errors = [np.sqrt(np.diag(mf.vcov(f, rob_to_miss=True))) for f in (fit, *refits)]
    t = (np.array([f.theta for f in refits]) - fit.theta.to_numpy()) / errors[1:]
    boot = mf.bootstrap(fit, 3, scheme="robust", seed=3)
    expected = fit.theta + errors[0] * np.median(np.abs(t), axis=0)
    np.testing.assert_allclose(boot.confint(level=0.5, symmetric=True).upper, expected, rtol=1e-6)
    assert np.isnan(boot.spec_pvalue)


@pytest.mark.parametrize("type", ["onestep", "tsls", "twostep", "iter", "cue"])
def test_robust_scheme_on_clusters_of_one_row_is_that_on_rows(type):
    data = sample(invalid=0.2)
    found = []
    for vcov in ("MDS", mf.Cluster(np.arange(len(data)), cadjust=False)):
        built = model(data=data, vcov=vcov)
        fit = mf.tsls(built) if type == "tsls" else mf.gmm_fit(built, type)
        found.append(mf.bootstrap(fit, 3, scheme="robust", seed=0).confint(level=0.5))
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize("type", ["twostep", "iter"])
def test_robust_scheme_on_unequal_clusters_does_not_call_itself_invalid(type):
    fit = mf.gmm_fit(model(data=sample(invalid=0.5), vcov=mf.Cluster("firm")), type)
    assert not mf.bootstrap(fit, 3, scheme="robust", seed=0).notes


def test_blocks_are_circular_runs_whose_length_follows_the_dependence():
    y = np.convolve(np.random.default_rng(0).normal(size=209), np.ones(10), "valid")
    fit = mf.gmm_fit(model("y ~ 1", mf.HAC(), {"y": y}))
    assert mf.bootstrap(fit, 2, seed=0).block_length > 10
    boot = mf.bootstrap(fit, 2, seed=0, block_length=7)
    runs = [np.roll(y, -start)[:7] for start in stream(0, 1).integers(200, size=29)]
    assert boot.draws.iloc[1, 0] == pytest.approx(np.concatenate(runs)[:200].mean())


def test_smoothed_draws_are_cut_from_the_raw_series():
    fit = mf.gel_fit(mf.rest_model(model(vcov=mf.HAC(bw=2)), "Intercept = 1"))
    drawn = resampler_for(fit, None, None).draw(stream(0, 0))
    assert (drawn.n, drawn.smoothing) == (fit.model.n, fit.model.smoothing)
    assert mf.bootstrap(fit, 3, seed=0).block_length == 5


def test_restricted_fits_give_intervals_for_the_whole_vector():
    fit = mf.gmm_fit(mf.rest_model(model(), "Intercept = 2*x - 1"))
    ends = mf.bootstrap(fit, 9, seed=0).confint(["Intercept", "x"], level=0.8)
    np.testing.assert_allclose(ends.loc["Intercept"], 2 * ends.loc["x"] - 1)
    fixed = mf.bootstrap(mf.gmm_fit(mf.rest_model(model(), {"Intercept": 1, "x": 2})), 9, seed=0)
    assert fixed.draws.shape == (9, 0)
    assert fixed.spec_pvalue == 1 / 10
    assert fixed.confint("x", level=0.8).to_numpy().tolist() == [[2, 2]]


def test_failed_draws_are_counted_and_reported_once():
    data = DATA.assign(rare=np.arange(len(DATA)) < 2)
    with pytest.warns(mf.ConvergenceWarning, match="rare.* is zero") as caught:
        boot = mf.bootstrap(mf.gmm_fit(model("y ~ x + rare", "iid", data)), 40, seed=0)
    missed = [j for j in range(40) if stream(0, j).choice(len(data), len(data)).min() >= 2]
    assert len(caught) == 1
    assert boot.n_failed == sum(boot.failures.values()) == len(missed) > 0
    assert sorted([*boot.draws.index, *missed]) == list(range(40))
    assert f"{len(missed)} FAILED" in repr(boot)
    with pytest.warns(mf.NumericalWarning, match="too few for level=0.95"):
        boot.confint()


def test_the_seed_repeats_a_run_and_the_result_pickles():
    fit = mf.tsls(model())
    boot = mf.bootstrap(fit, 3)
    again = pickle.loads(pickle.dumps(mf.bootstrap(fit, 3, seed=boot.seed)))
    assert again.draws.equals(boot.draws)
    assert not mf.bootstrap(fit, 3).draws.equals(boot.draws)


@attrs.frozen(kw_only=True)
class Inflated(mf.GmmFit):
    by: float


@mf.vcov.register(Inflated)
def _(fit, theta=None, **options):
    return fit.by * mf.vcov.dispatch(mf.GmmFit)(fit, **options)


def test_percentile_t_ignores_the_scale_of_a_fit_classs_errors():
    fit = mf.gmm_fit(model())
    both = [mf.bootstrap(f, 9, seed=0) for f in (fit, mf.convert(fit, Inflated, by=4.0))]
    np.testing.assert_allclose(*(boot.confint(level=0.8) for boot in both))


@attrs.frozen(kw_only=True)
class Projection(mf.Fit):
    """2SLS from the model's matrices, so that a shift of the moments does not reach it."""

    @property
    def usual(self):
        return mf.tsls(getattr(self.model, "parent", self.model))


def project(model):
    theta = mf.tsls(getattr(model, "parent", model)).theta
    return Projection(model=model, theta=theta, call=Call(project))


mf.vcov.register(Projection)(lambda fit: mf.vcov(fit.usual))
mf.spec_test.register(Projection)(lambda fit: mf.spec_test(fit.usual))


def test_an_estimator_that_ignores_recentring_gets_no_pvalue():
    with pytest.warns(mf.NumericalWarning, match="does not follow recentred moments"):
        boot = mf.bootstrap(project(model()), 3, seed=0)
    plain = mf.bootstrap(mf.tsls(model()), 3, scheme="robust", seed=0)
    np.testing.assert_allclose(boot.draws, plain.draws)
    assert np.isnan(boot.spec_pvalue)


@attrs.frozen(kw_only=True)
class OwnCovariance(Mine):
    pass


@mf.moment_vcov.register(mf.MDS, OwnCovariance)
def _(spec, model, theta):
    return np.diag([1.0, 2, 30, 4])


@attrs.frozen
class Unknown(mf.MomentCovariance):
    pass


@mf.moment_vcov.register(Unknown, mf.MomentModel)
def _(spec, model, theta):
    return mf.moment_vcov(mf.MDS(), model, theta)


def test_a_users_covariance_needs_the_scheme_named():
    fit = mf.gmm_fit(model(vcov=Unknown()))
    with pytest.raises(mf.SpecificationError, match="scheme='pairs' if they are independent"):
        mf.bootstrap(fit)
    usual = mf.bootstrap(mf.gmm_fit(model()), 3, seed=0)
    np.testing.assert_allclose(mf.bootstrap(fit, 3, scheme="pairs", seed=0).draws, usual.draws)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (
            lambda: mf.gmm_fit(mine(OwnCovariance, vcov="MDS")),
            {},
            "moment_vcov for OwnCovariance.*remodelled=True",
        ),
        (lambda: mf.tsls(model(vcov=mf.Cluster(["firm", "equal"]))), {}, "independent groups"),
        (lambda: mf.tsls(model(vcov=mf.Cluster("firm"))), {"scheme": "pairs"}, "would break"),
        (lambda: mf.tsls(model(vcov=mf.Cluster("firm"))), {"block_length": 3}, "draws clusters"),
        (lambda: mf.tsls(model(vcov="HAC")), {"scheme": "implied"}, "serial dependence"),
        (lambda: mf.tsls(model(vcov="HAC")), {"scheme": "robust"}, "joints"),
        (lambda: mf.tsls(model(vcov="HAC")), {"block_length": 61}, "from 1 to 60"),
        (lambda: mf.tsls(model()), {"scheme": "clusters"}, "needs the clusters"),
        (lambda: mf.tsls(model()), {"scheme": "pears"}, "Did you mean 'pairs'"),
        (lambda: mf.tsls(model()), {"reps": 1}, "reps must be"),
        (lambda: mf.eval_gmm(model(), [1, 1]), {}, "given values"),
        (lambda: mf.gmm_fit(model(), bounds={"x": (2, None)}), {}, "binds"),
    ],
)
def test_refusals(make, options, message):
    fit = make()
    with pytest.raises(mf.SpecificationError, match=message):
        mf.bootstrap(fit, **options)
