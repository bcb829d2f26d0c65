"""Minimum distance, against generalised least squares."""

import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support.checks import close
from tests.support.samples import instrumented

NAMES = ["a", "b", "c", "d"]
TARGET = pd.Series([1.0, 2.3, 2.8, 4.4], NAMES)
X = np.column_stack([np.ones(4), np.arange(4)])
V = np.outer(*[[0.1, 0.2, 0.1, 0.3]] * 2) * 0.4 ** abs(np.subtract.outer(range(4), range(4)))


def line(predict=lambda t: X @ t, target=TARGET, vcov=V):
    return mf.distance_model(predict, target, vcov=vcov, theta0={"level": 0, "slope": 0})


@pytest.mark.parametrize(
    ("options", "w"),
    [
        ({}, np.linalg.inv(V)),
        ({"type": "cue"}, np.linalg.inv(V)),
        ({"weights": "diagonal"}, np.diag(1 / V.diagonal())),
    ],
)
def test_it_is_generalised_least_squares(options, w):
    fit, m = mf.gmm_fit(line(), **options), np.linalg.solve(X.T @ w @ X, X.T @ w)
    close(fit.params, m @ TARGET)
    close(mf.vcov(fit), m @ V @ m.T)
    close(mf.sensitivity(fit).matrix, m)
    left = TARGET - X @ np.linalg.solve(
        X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, TARGET)
    )
    close(mf.spec_test(fit).statistic, left @ np.linalg.solve(V, left))


def test_labels_choose_the_targets():
    frame = pd.DataFrame(V, NAMES, NAMES).iloc[::-1, [2, 0, 1, 3]]
    want = mf.gmm_fit(mf.select_moments(line(), ["d", "a", "b"]))
    for vcov in (V, frame, pd.DataFrame(V)):
        chosen = line(lambda t: {"d": t[0] + 3 * t[1], "a": t[0], "b": t.sum()}, dict(TARGET), vcov)
        assert chosen.mom_names == ("d", "a", "b")
        close(mf.vcov(mf.gmm_fit(chosen)), mf.vcov(want))
    lags = line(
        target=TARGET.set_axis([1, 2, 3, 4]), vcov=pd.DataFrame(V, *[[1, 2, 3, 4]] * 2)[::-1]
    )
    close(lags.target_vcov, V)
    for target in (TARGET.to_numpy(), TARGET.reset_index(drop=True)):
        for vcov in (pd.DataFrame(V).iloc[::-1, ::-1], pd.DataFrame(V)[::-1]):
            close(line(target=target, vcov=vcov).target_vcov, V)


def test_update_changes_any_argument():
    fit = mf.gmm_fit(mf.rest_model(line(), "level = 1"))
    close(mf.update(fit, vcov=4 * V).bse, 2 * fit.bse)
    close(mf.update(fit, target=1 + X[:, 1]).params, [1])


def test_a_target_without_variance_is_met_exactly():
    singular = V * np.outer(*[[0, 1, 1, 1]] * 2)
    with pytest.warns(mf.NumericalWarning):
        fit = mf.gmm_fit(line(vcov=singular))
    want = mf.gmm_fit(mf.rest_model(line()[1:], "level = 1"))
    close(fit.params, mf.coef(want, full=True))
    close(mf.spec_test(fit).statistic, mf.spec_test(want).statistic)
    close(mf.moment_fit(fit)[1:], mf.moment_fit(want))


def test_a_fit_as_the_target_passes_its_influence_on():
    data = instrumented()
    fits = {
        y: mf.lse(mf.moment_model(f"{y} ~ z1", data=data, vcov=mf.Cluster("group"))) for y in "yx"
    }
    model = mf.distance_model(
        lambda t: {"x.z1": t[1], "y.z1": t[0] * t[1]}, mf.joint(fits), theta0={"b": 1, "p": 1}
    )
    iv = mf.tsls(mf.moment_model("y ~ [x ~ z1]", data=data, vcov=mf.Cluster("group")))
    fit = mf.gmm_fit(model)
    close(mf.influence(fit)["b"], mf.influence(iv)["x"], atol=1e-8)
    close(mf.vcov(mf.joint({"md": fit})), mf.vcov(fit))


def test_reports_show_no_observations():
    fit = mf.gmm_fit(line(target=TARGET.rename({"a": "<b>$a"})))
    assert "Observations" not in str(fit.summary()) and "Predicted" in str(fit.summary())
    assert "<b>$a" not in fit.summary().to_html() + mf.sensitivity(fit).to_html()
    assert "slope" in str(mf.compare({"one": fit, "other": fit}))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"vcov": None}, mf.SpecificationError, "vcov"),
        ({"vcov": V[1:, 1:]}, mf.SpecificationError, "vcov has shape"),
        ({"vcov": np.tril(V)}, mf.SpecificationError, "vcov must be symmetric"),
        ({"vcov": V - 0.02 * np.eye(4)}, mf.SpecificationError, "vcov is no covariance"),
        (
            {"vcov": pd.DataFrame(V, list("abcx"), list("abcx"))},
            mf.SpecificationError,
            "labelled d",
        ),
        ({"vcov": V * np.nan}, mf.DataError, "vcov"),
        ({"target": TARGET.replace(2.3, np.inf)}, mf.DataError, "target b"),
        ({"predict": lambda t: t}, mf.SpecificationError, "gave 2 values"),
        ({"predict": lambda t: {"e": t[0]}}, mf.SpecificationError, "not among the targets"),
        ({"predict": lambda t: np.log(X @ t)}, mf.DataError, "not finite"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        line(**arguments)


def test_what_needs_rows_is_refused():
    model = mf.rest_model(line(), "level = 1")
    fit = mf.gmm_fit(model)
    calls = [
        lambda n=n: fit.vcov(**{n: True}) for n in ("df_adj", "rob_to_miss", "small", "jackknife")
    ]
    calls += [lambda f=f: f(fit) for f in (mf.bootstrap, mf.influence, mf.estfun)]
    calls += [
        lambda: mf.gel_fit(model),
        lambda: mf.subset(model, [0]),
        lambda: mf.joint({"a": fit}),
    ]
    calls += [lambda: mf.update(fit, vcov=mf.Cluster("g")), lambda: fit.vcov(model_vcov="MDS")]
    calls += [lambda: mf.wild_test(fit, "slope = 1"), lambda: mf.gmm_fit(mf.merge(line(), line()))]
    for call in calls:
        with pytest.raises(mf.SpecificationError, match="rows"):
            call()


def test_a_given_covariance_is_not_dropped_in_silence():
    target = mf.lse(mf.moment_model("LW ~ S", data=mf.datasets.load("wage")))
    model = mf.distance_model(lambda t: t, target, theta0=[1, 1], vcov=4 * target.vcov())
    with pytest.warns(mf.MomentfitWarning, match="only the weights"):
        mf.influence(mf.gmm_fit(model))


@pytest.mark.filterwarnings("ignore::momentfit.NumericalWarning")
def test_an_estimate_without_variance_has_no_share_to_lose():
    target, spread = [1.02, 0.61, 0.33, 0.27], np.diag([0, 0.05, 0.04, 0.04])
    model = mf.distance_model(
        lambda t: t[0] * t[1] ** np.arange(4), target, vcov=spread**2, theta0=[1, 0.5]
    )
    found = mf.sensitivity(mf.gmm_fit(model)).drop_optimal
    assert found.iloc[0].isna().all() and (found.iloc[1] > 0).all()
