"""Slips in writing a model, and what the package assumes of Python and SciPy."""

import abc
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import momentfit as mf
from momentfit.errors import hushed
from tests.support.checks import close
from tests.support.samples import instrumented

DATA = instrumented(200)
Y, X, Z = DATA.y.to_numpy(), DATA.x.to_numpy(), DATA[["z1", "z2", "z3"]].to_numpy()


def test_an_endogenous_regressor_among_its_own_instruments():
    with pytest.warns(mf.MomentfitWarning, match="x is among its own instruments"):
        mf.moment_model("y ~ w + [x ~ x + z1]", data=DATA)


@pytest.mark.parametrize("pack", [tuple, list, lambda parts: dict(enumerate(parts))])
def test_means_are_refused_whatever_holds_the_data(pack):
    with pytest.raises(mf.SpecificationError, match="not the moments' means"):
        mf.moment_model(lambda t, v: v[2].T @ (v[0] - t[0] * v[1]), pack([Y, X, Z]), theta0=[1])


def test_a_few_numbers_from_many_rows_are_told_of():
    with pytest.warns(mf.MomentfitWarning, match="If they are means"):
        mf.moment_model(lambda t, y: [np.mean(y**p) - t[0] ** p for p in (1, 2, 3)], Y, theta0=[1])


@pytest.mark.parametrize(
    "g",
    [
        lambda t, v: v[0][:, None] - t[0] * v[1],
        lambda t, v: np.column_stack([np.exp(v[0][:, None] - t[0] * v[1]) - 1, v[1]]),
    ],
)
def test_an_accidental_broadcast_is_refused(g):
    with pytest.raises(mf.SpecificationError, match="broadcasting"):
        mf.moment_model(g, (Y, X), theta0=[1])


def test_as_many_moments_as_rows_can_be_meant():
    z = np.random.default_rng(0).normal(size=(50, 50))
    assert mf.moment_model(lambda t, y: z * (y - t[0])[:, None], Y[:50], theta0=[1]).q == 50


@pytest.mark.parametrize("x", [DATA, {"y": Y}, {"frame": DATA}], ids=["frame", "dict", "nested"])
def test_a_function_that_writes_to_its_data_always_finds_them_as_given(x):
    def g(theta, x):
        x = x.get("frame", x)
        x["y"] = 2 * x["y"]
        return x["y"] - theta[0]

    model = mf.moment_model(g, x, theta0=[1], vcov="MDS")
    for each in (model, mf.update(model, theta0=[0]), mf.update(model, x=x)):
        close(mf.gmm_fit(each).params, [2 * Y.mean()])


@pytest.mark.parametrize("x", [DATA, {"y": DATA.y}, {"frame": DATA}])
def test_a_write_that_changes_nothing_at_the_start_does_not_accumulate(x):
    def g(theta, x):
        x = x.get("frame", x)
        x["y"] -= theta[0]
        return x["y"]

    close(mf.gmm_fit(mf.moment_model(g, x, theta0=[0])).params, [Y.mean()])


def test_clusters_follow_the_rows_of_a_function_that_sorts_them():
    frame = DATA.assign(town=np.argsort(np.argsort(Y)) // 20)
    want = mf.gmm_fit(mf.moment_model("y ~ 1", data=frame, vcov=mf.Cluster("town"))).bse
    for g, x in [
        (lambda theta, x: x.sort_values("x").y - theta[0], frame),
        (lambda theta, x: pd.Series(x.y.to_numpy() - theta[0]), frame.sort_values("x")),
    ]:
        for town in ("town", frame.town):
            close(mf.gmm_fit(mf.moment_model(g, x, theta0=[0], vcov=mf.Cluster(town))).bse, want)


@pytest.mark.parametrize("labels", [["slope", "control"], [7, 3]])
def test_a_labelled_rhs_is_matched_to_the_rows_of_r(labels):
    model = mf.moment_model("y ~ x + w", data=DATA)
    rows = pd.DataFrame(np.eye(3)[1:], index=labels, columns=list(model.par_names))
    values = {labels[1]: -1.0, labels[0]: 0.5}
    for rhs in (values, pd.Series(values)):
        close(mf.coef(mf.gmm_fit(mf.rest_model(model, rows, rhs)), full=True)[1:], [0.5, -1])
    with pytest.raises(mf.SpecificationError, match="same labels"):
        mf.rest_model(model, rows.set_axis(["a", "b"]), pd.Series({"a": 1, "c": 2}))


def test_one_thread_is_hushed_and_no_other():
    def other():
        warnings.warn("other", stacklevel=1)

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with hushed():
            warnings.warn("own", stacklevel=1)
            (thread := threading.Thread(target=other)).start()
            thread.join()
        assert warnings.filters == before
    assert [str(each.message) for each in heard] == ["other"]


def test_a_constraint_may_have_a_sparse_jacobian():
    limit = optimize.NonlinearConstraint(
        lambda t: t[0], -np.inf, -1, jac=lambda t: sparse.csr_array([[1.0]])
    )
    close(mf.gmm_fit(mf.moment_model("y ~ 1", data=DATA), constraints=limit).params, [-1])


def test_a_class_may_join_an_abstract_base_after_a_call():
    class Marked(abc.ABC):  # noqa: B024
        pass

    class Plain:
        pass

    @mf.generic
    def kind(thing):
        """Name it."""

    kind.register(object)(lambda thing: "any")
    kind.register(Marked)(lambda thing: "marked")
    before = kind(Plain())
    Marked.register(Plain)
    assert [before, kind(Plain())] == ["any", "marked"]
