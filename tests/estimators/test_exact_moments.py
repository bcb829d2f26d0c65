"""Moments without variance, against the models that do not have them."""

import pickle

import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close, errors
from tests.support.samples import instrumented

pytestmark = pytest.mark.filterwarnings("ignore:The moments' covariance is singular")

DATA = instrumented(300).assign(own=lambda d: np.minimum(d.index, 4), firm=lambda d: d.index // 5)
PLAIN, DUMMIES = "y ~ w + [x ~ z1 + z2 + z3]", "y ~ w + C(own) + [x ~ z1 + z2 + z3]"
UNCENTRED = {"vcov": "MDS", "centered_vcov": False}


def pair(**settings):
    """A model with four single rows, one of them the base level, and the model without them."""
    cases = ((DUMMIES, DATA), (PLAIN, DATA[4:]))
    return [mf.moment_model(formula, data=d, **UNCENTRED | settings) for formula, d in cases]


def figures(test):
    return [test.statistic, test.df]


def iterated(model):
    return mf.gmm_fit(model, "iter", itertol=1e-10)


@pytest.mark.parametrize("estimator", [iterated, mf.gel_fit])
def test_tests_and_intervals_are_those_without_the_single_rows(estimator):
    found = []
    for model in pair():
        free, held = estimator(model), estimator(mf.rest_model(model, "x = 0.4"))
        tests = [mf.hypothesis_test(free, held, kind) for kind in ("Wald", "LR", "LM")]
        found.append([*map(figures, tests), figures(mf.hypothesis_test(held))])
        found[-1].append([mf.vcov(free, rob_to_miss=True).loc[name, name] for name in ("x", "w")])
        if estimator is iterated:
            found[-1].append(figures(mf.spec_test(free, ["z3"])))
        else:
            found[-1].append(mf.confint(free, "x", type="invLR").iloc[0])
    close(*found, 1e-5)


def test_k_and_s_are_nearly_those_without_the_single_rows():
    """They differ only in that S is centred, over 300 rows or 296."""
    tests = [mf.k_test(model, {"x": 0.4}) for model in pair()]
    close(*([figures(test[kind]) for kind in "KJS"] for test in tests), 2e-3)
    close(*(mf.conf_set(model, "x", type="S").intervals for model in pair()), 1e-3)


def test_j_after_2sls_and_the_parts_of_the_sandwich():
    close(*(figures(mf.spec_test(mf.tsls(model))) for model in pair()))
    fit = mf.gmm_fit(pair()[0])
    bread, scores = mf.bread(fit).to_numpy(), mf.estfun(fit).to_numpy()
    close(bread @ scores.T @ scores @ bread / 300**2, mf.vcov(fit, sandwich=True), 1e-6, 1e-12)
    close(errors(pickle.loads(pickle.dumps(fit))), errors(fit))


def test_another_covariance_counts_the_noise_of_a_single_row():
    robust, plain = (mf.moment_model("y ~ x + C(own)", data=DATA, vcov=v) for v in ("MDS", "iid"))
    close(errors(mf.gmm_fit(robust), model_vcov="iid"), errors(mf.gmm_fit(plain)))


def test_a_single_cluster_is_partialled_out():
    data = DATA.assign(own=(DATA.firm == 2) * 1.0)
    within = data.copy()
    columns = ["y", "x", "w", "z1", "z2", "z3"]
    within["one"] = 1 - data.own
    within.loc[data.own == 1, columns] -= data.loc[data.own == 1, columns].mean()
    settings = {"vcov": mf.Cluster("firm"), "centered_vcov": False}
    one, other = (
        iterated(mf.moment_model(f"y ~ {left} + w + [x ~ z1 + z2 + z3]", data=d, **settings))
        for left, d in (("own", data), ("0 + one", within))
    )
    close([one.params.x, one.bse.x], [other.params.x, other.bse.x], 1e-6)
    close(figures(mf.spec_test(one)), figures(mf.spec_test(other)), 1e-6)


def test_an_instrument_for_a_single_row_is_dropped_and_not_imposed():
    data = DATA.assign(lone=(DATA.index == 7) * 1.0)
    with pytest.warns(mf.NumericalWarning, match="lone. They were set aside.$"):
        fit = mf.gmm_fit(mf.moment_model(PLAIN[:-1] + " + lone]", data=data, vcov="MDS"))
    close(fit.params, mf.gmm_fit(mf.moment_model(PLAIN, data=data, vcov="MDS")).params)


def test_an_outlier_is_no_single_row():
    data = DATA.assign(z3=DATA.z3.mask(DATA.index == 7, 1e6))
    assert mf.gmm_fit(mf.moment_model(PLAIN, data=data, vcov="MDS")).notes == ()


def shares(seed, count, curved):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(150), rng.normal(size=(150, 2))]
    s = x @ [[0.3, 0.4], [0.05, -0.02], [-0.02, 0.04]] + 0.02 * rng.normal(size=(150, 2))
    s = np.c_[s, 1 - s.sum(axis=1)]

    def g(t, _):
        t = np.r_[np.exp(t[0]) if curved else t[0], t[1:], 0, 0, 0]
        e = s - x @ np.array([t[:3], t[[3, 2, 4]], t[5:8]]).T
        return np.hstack([x * e[:, [j]] for j in range(count)])

    return mf.moment_model(g, theta0=np.zeros(8 if count == 3 else 5), vcov="MDS")


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", [0, 2, 4, 9])
def test_shares_that_add_up_only_where_their_coefficients_do(seed, curved):
    for estimator in (mf.gmm_fit, mf.gel_fit):
        three, two = (estimator(shares(seed, count, curved)) for count in (3, 2))
        close([*three.params[:5], *errors(three)[:5]], [*two.params, *errors(two)], 1e-5)


def differences():
    start = {"a": 0, "b": 0, "d": 0}
    return mf.moment_model(["y ~ a", "x ~ b", "b - a ~ d"], data=DATA, theta0=start, vcov="MDS")


def test_a_defined_parameter_is_tested_like_what_defines_it():
    gaps = DATA.x - DATA.y
    want = [300 * (gaps.mean() + 1) ** 2 / gaps.var(ddof=0), 1]
    free, held = mf.gmm_fit(differences()), mf.gmm_fit(mf.rest_model(differences(), "d = -1"))
    tests = [mf.hypothesis_test(free, held, kind) for kind in ("Wald", "LR", "LM")]
    tests += [mf.spec_test(held), *(mf.k_test(differences(), {"d": -1})[kind] for kind in "KS")]
    close(list(map(figures, tests)), [want] * 6, 1e-6)
    close(mf.conf_set(differences(), "d", type="K").intervals, mf.confint(free, "d"), 1e-6)
    with pytest.raises(mf.SpecificationError, match="cannot be tested"):
        mf.hypothesis_test(free, "d = b - a")


@pytest.mark.parametrize("estimator", [mf.gmm_fit, mf.gel_fit])
def test_restrictions_that_no_theta_meets(estimator):
    with pytest.warns(mf.ConvergenceWarning, match="no θ meets"):
        fit = estimator(mf.rest_model(differences(), ["d = 1", "a = b"]))
    test = mf.spec_test(fit, "LR") if estimator is mf.gel_fit else mf.spec_test(fit)
    assert (fit.converged, test.statistic, test.pvalue) == (False, np.inf, 0)


def test_bounds_keep_their_parameters():
    model = mf.rest_model(pair()[0], "w = 0.3")
    bounds = [(None, 0.2 if name == "x" else None) for name in model.par_names]
    fit = mf.gmm_fit(model, bounds=bounds)
    assert fit.converged and fit.convergence.binding
    close(fit.params.x, 0.2)


def test_a_standard_error_of_nothing_is_told_of():
    fit = mf.gmm_fit(mf.moment_model("y ~ x + w", data=DATA[:3], vcov="MDS"))
    with pytest.warns(mf.NumericalWarning, match="standard error of .* is zero"):
        mf.vcov(fit)


def test_j_under_weights_that_are_not_efficient_is_told_of():
    model = mf.moment_model(PLAIN, data=DATA.assign(y=3 * DATA.y), vcov="MDS")
    first, second = mf.gmm_fit(model, "onestep", init_w="tsls"), mf.gmm_fit(model)
    for weights in (first.weights, "ident", mf.tsls(mf.update(model, vcov="iid")).weights):
        with pytest.warns(mf.NumericalWarning, match="p-value of this J test is not valid"):
            mf.spec_test(first, weights=weights)
    as_matrix = mf.spec_test(second, weights=mf.quadra(second.weights))
    close(as_matrix.statistic, mf.spec_test(second, weights=second.weights).statistic)


def test_j_after_identity_weights_is_that_without_the_single_rows():
    close(*(mf.spec_test(mf.gmm_fit(model, "onestep")).statistic for model in pair()), 0.02)


def test_a_defined_parameter_leaves_the_others_free():
    sample = DATA.y.to_numpy()

    def g(theta, y):
        e = y - theta[0]
        ratio = [np.full(len(y), theta[2] - theta[0] / np.sqrt(theta[1]))] if theta[2:].size else []
        return np.column_stack([e, e**2 - theta[1], e**3, *ratio])

    fits = [mf.gmm_fit(mf.moment_model(g, sample, theta0=[1, 2, 0][:k])) for k in (3, 2)]
    close(*(errors(fit, rob_to_miss=True)[:2] for fit in fits), 1e-4)


def test_gel_at_given_values_sets_single_rows_aside():
    tests = [mf.spec_test(mf.eval_gel(model, iterated(model).params), "LR") for model in pair()]
    close(*map(figures, tests), 1e-6)


def test_gel_takes_a_dummy_for_every_cluster():
    data, columns = DATA[:150], ["y", "x", "z1", "z2", "z3"]
    within = data.assign(**(data[columns] - data.groupby("firm")[columns].transform("mean")))
    fits = [
        mf.gel_fit(
            mf.moment_model(f"y ~ {term} + [x ~ z1 + z2 + z3]", data=d, vcov=mf.Cluster("firm"))
        )
        for term, d in (("C(firm)", data), ("0", within))
    ]
    close(*([fit.params.x, fit.bse.x, *figures(mf.spec_test(fit, "LR"))] for fit in fits), 1e-6)


def test_shares_that_add_up_but_for_rounding_are_told_of():
    data = DATA.assign(a=0.3 + 0.02 * DATA.y, b=0.2 + 0.05 * DATA.x + 0.03 * DATA.z1**2)
    data = data.assign(c=1 - data.a - data.b).round(5)
    equations = {name: f"{name} ~ x + w" for name in "abc"}
    system = mf.sys_moment_model(equations, "~ w + z2 + z3", data=data, vcov="MDS")
    model = mf.rest_model(system, "b.x = 0.05")
    with pytest.warns(mf.NumericalWarning, match="far from efficient"):
        assert mf.spec_test(mf.gmm_fit(model)).pvalue < 0.01
    assert mf.spec_test(mf.gmm_fit(model, "iter")).pvalue > 0.05


@pytest.mark.filterwarnings("ignore")
def test_moments_whose_squares_overflow_are_refused():
    data = DATA.assign(y=DATA.y * 1e20, w=DATA.w * 1e150, z2=(DATA.index == 3) * 1.0)
    with pytest.raises(mf.MomentfitError):
        mf.gmm_fit(mf.moment_model(PLAIN, data=data, vcov="MDS"))


def test_simultaneous_equations_are_not_turned_into_each_other():
    # Updating the weights would make the two residuals proportional, as it can on any data.
    wage, h = mf.datasets.load("wage"), "~ EXPR + MED + KWW"
    system = mf.sys_moment_model(["LW ~ S + EXPR", "S ~ LW + MED"], h, data=wage)
    z = np.column_stack([np.ones(len(wage)), wage[["EXPR", "MED", "KWW"]]])
    x = [np.column_stack([z[:, 0], wage[names]]) for names in (["S", "EXPR"], ["LW", "MED"])]
    slope = np.zeros((8, 6))
    slope[:4, :3], slope[4:, 3:] = z.T @ x[0], z.T @ x[1]
    sigma = np.cov(mf.residuals(mf.tsls(system)).T)
    pull = np.linalg.solve(np.kron(sigma, z.T @ z), slope).T
    close(
        mf.three_sls(system).params,
        np.linalg.solve(pull @ slope, pull @ np.r_[z.T @ wage.LW, z.T @ wage.S]),
    )
    robust = mf.update(system, vcov="MDS")
    fit, first = mf.gmm_fit(robust, init_w="tsls"), mf.eval_weights(robust, w="tsls")
    close(mf.gmm_fit(mf.convert(robust, mf.FunctionModel), init_w=first).params, fit.params, 1e-5)
    assert fit.reduction is None
