"""The wild test and its sets, against refits of flipped data."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import momentfit as mf
from momentfit.inference.few.signs import Scores
from tests.support.checks import close, outcome
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented(80).assign(group=lambda d: np.minimum(d.group % 10, 7))
CURVE = "y ~ a + b*x + (c + sin(c)/2)*w"


def model(data=DATA, g=EQUATION, h=INSTRUMENTS, vcov=None, **options):
    return mf.moment_model(g, h, data=data, vcov=vcov or mf.Cluster("group"), **options)


def card(excluded="nearc2 + nearc4"):
    d = mf.datasets.load("card")
    regions = mf.Cluster(sum(j * d[f"reg66{j}"] for j in range(1, 10)))
    return mf.moment_model(f"lwage ~ exper + black + [educ ~ {excluded}]", data=d, vcov=regions)


@pytest.mark.parametrize("type", ["AR", "score"])
def test_each_vector_of_signs_refits_the_null(type):
    z = linalg.orth(np.column_stack([np.ones(80), DATA[["w", "z1", "z2", "z3"]]]))
    free, x = z.T @ np.column_stack([np.ones(80), DATA.w]), DATA.x.to_numpy()
    tested = linalg.null_space(free.T)
    tested = tested if type == "AR" else tested @ tested.T @ z.T @ x[:, None]

    def residuals(y):
        return y - z @ free @ np.linalg.lstsq(free, z.T @ y)[0]

    def statistic(e):
        sums = np.equal.outer(range(8), DATA.group.to_numpy()) @ (z @ tested * e[:, None])
        return sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))

    e = residuals(DATA.y.to_numpy() - 0.42 * x)
    signs = np.array(list(itertools.product([1, -1], repeat=8)))[:, DATA.group]
    every = np.array([statistic(residuals(v * e)) for v in signs])
    test = mf.wild_test(model(), "x = 0.42", type=type)
    close(outcome(test), [every[0], tested.shape[1], np.mean(every >= every[0] - 1e-9)])
    assert (test.reps, test.enumerated) == (128, True)


def test_values_from_r():
    close(outcome(mf.wild_test(card(), "educ = 0.1")), [7.07323056025, 2, 0.00390625])
    test = mf.wild_test(mf.gel_fit(card(), "EEL"), "black = 0", type="score")
    close(outcome(test), [0.0231016559296, 1, 0.90234375])


def test_both_ways_of_summing_agree(monkeypatch):
    rng = np.random.default_rng(0)
    scores = Scores(
        rng.normal(size=(30, 4)), rng.normal(size=(30, 4, 3)), rng.normal(size=(30, 3)) / 30
    )
    signs, found = rng.choice([-1.0, 1.0], (30, 50)), []
    for narrow in (True, False):
        monkeypatch.setattr(Scores, "_is_narrow", narrow)
        found.append(scores.statistics(signs))
    close(*found)


def test_draws_repeat_from_a_seed():
    rows = model(vcov="iid")
    first, again, other = (mf.wild_test(rows, "x = 0.45", reps=199, seed=s) for s in (1, 1, 2))
    assert first.pvalue == again.pvalue != other.pvalue and not first.enumerated
    assert mf.wild_test(rows, "x = 5", reps=199).pvalue == 1 / 200


@pytest.mark.parametrize(("label", "type"), [("wild", "AR"), ("wild score", "score")])
@pytest.mark.parametrize("curved", [False, True])
def test_a_set_ends_where_its_test_rejects(curved, label, type):
    options = {"g": CURVE, "theta0": {"a": 1, "b": 0.5, "c": 0.2}} if curved else {}
    built = model(vcov=mf.Cluster(np.arange(80) // 4), **options)
    name, draws = built.par_names[1], {"reps": 99, "seed": 3}
    found = mf.conf_set(built, name, type=label, level=0.9, **draws)
    low, high = next(pair for pair in found.intervals if pair[0] < 0.5 < pair[1])
    values = [low - 1e-5, low + 1e-5, high - 1e-5, high + 1e-5]
    pvalues = [mf.wild_test(built, {name: value}, type=type, **draws).pvalue for value in values]
    assert [p > 0.1 for p in pvalues] == [False, True, True, False]
    close(found.pvalue(values), pvalues)


def test_a_weak_instrument_gives_an_unbounded_set():
    found = mf.conf_set(card("nearc2"), "educ", type="wild").intervals
    close(found[0], [-np.inf, -0.321004921179], 1e-5)
    assert found[-1][1] == np.inf


def test_too_few_clusters():
    with pytest.raises(mf.IdentificationError, match=r"3 clusters.*'score'"):
        mf.wild_test(model(vcov=mf.Cluster(DATA.group % 3)), "x = 0")
    with pytest.warns(mf.NumericalWarning, match="5 clusters"):
        assert mf.wild_test(model(vcov=mf.Cluster(DATA.group % 5)), "x = 0").pvalue >= 1 / 16


def test_a_null_that_cannot_be_fitted_has_no_pvalue():
    built = model(
        g="y ~ exp(a) + b*x", h=None, theta0={"a": 0, "b": 0}, data=DATA.assign(y=DATA.y - 9)
    )
    with pytest.warns(mf.ConvergenceWarning):
        assert np.isnan(mf.wild_test(built, "b = 0.5").pvalue)


def test_refusals():
    for call, words in [
        (lambda: mf.wild_test(model(vcov="HAC"), "x = 0"), "serially"),
        (lambda: mf.wild_test(mf.rest_model(model(), "x = 0"), "x = 0"), "none is new"),
        (lambda: mf.wild_test(model(), "x = 0", reps=0), "reps"),
        (lambda: mf.wild_test(model(instrumented(300), vcov="MDS"), "x = 0", reps=10**7), "limit"),
        (lambda: mf.conf_set(model(), "x", type="AR", seed=1), "no reps or seed"),
    ]:
        with pytest.raises(mf.SpecificationError, match=words):
            call()


def test_the_order_of_clustered_rows_does_not_matter():
    data = DATA.assign(group=[j % 20 if j % 20 < 9 else f"firm {j % 20}" for j in range(80)])
    first, second = (mf.wild_test(model(d), "x = 0.45", reps=99) for d in (data, data[::-1]))
    assert first.pvalue == second.pvalue


def test_a_fit_stands_for_the_moments_that_it_uses():
    fit, fewer = mf.gel_fit(model(), "EEL", restricted_lam=["z3"]), mf.drop_moments(model(), "z3")
    assert mf.wild_test(fit, "x = 0.5") == mf.wild_test(fewer, "x = 0.5")
    assert (
        mf.conf_set(fit, "x", type="wild").intervals
        == mf.conf_set(fewer, "x", type="wild").intervals
    )


@pytest.mark.parametrize("type", ["wild", "wild score", "S"])
def test_a_test_that_is_refused_has_no_set(type):
    x = np.column_stack([np.ones(80), DATA.x])

    def simulate(theta, rng):
        return 1.0 * (x @ theta + rng.standard_normal(80) > 0)

    observed = simulate([0, 0.5], np.random.default_rng(1))
    probit = mf.simulated_model(
        simulate, lambda y: x * y[:, None], observed, theta0=[0, 0.5], n_sim=2
    )
    with pytest.raises(mf.SpecificationError, match="no derivatives"):
        mf.conf_set(probit, 1, type=type)
