"""The classes of model, and the re-modellings that keep their parameters."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, has_figures, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

START = {"a": 1, "b": 0.5, "c": 0.25}


def line_moments(theta, data):
    x, w, z1, z2, z3, y = data.to_numpy()[:, :6].T
    errors = y - theta[0] - theta[1] * x - theta[2] * w
    return np.column_stack([errors, w * errors, z1 * errors, z2 * errors, z3 * errors])


@attrs.frozen(kw_only=True)
class Line(mf.MomentModel):
    data: pd.DataFrame
    offset: float = 0.0


@mf.eval_moment.register(Line)
def _(model, theta):
    return line_moments(theta + np.array([model.offset, 0, 0]), model.data)


FORMULAS = [f"{z}*(y - a - b*x - c*w)" for z in ("1", "w", "z1", "z2", "z3")]
BUILDERS = {
    "linear": lambda d: mf.moment_model(EQUATION, INSTRUMENTS, data=d, vcov="MDS"),
    "nonlinear": lambda d: mf.moment_model(
        "y ~ a + b*x + c*w", INSTRUMENTS, data=d, theta0=START, vcov="MDS"
    ),
    "formula": lambda d: mf.moment_model([f + " ~ 0" for f in FORMULAS], data=d, theta0=START),
    "function": lambda d: mf.moment_model(line_moments, d, theta0=START),
    "user": lambda d: Line(
        data=d, n=len(d), par_names=tuple(START), mom_names=tuple("pqrst"), theta0=START
    ),
    "system": lambda d: mf.sys_moment_model([EQUATION], INSTRUMENTS, data=d, vcov="MDS"),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


def test_moments_and_their_derivatives(build):
    data, theta = instrumented(), np.array([0.9, 0.4, 0.3])
    model, g = build(data), line_moments(theta, data)
    slopes = np.stack([line_moments(theta + step, data) - g for step in np.eye(3)], axis=2)
    p, lambda_ = data.share.to_numpy(), np.arange(5.0)
    close(mf.eval_moment(model, dict(zip(model.par_names[::-1], theta[::-1], strict=True))), g)
    close(mf.eval_d_moment(model, theta), slopes.mean(axis=0))
    close(mf.eval_d_moment(model, theta, p), np.tensordot(p, slopes, 1))
    close(mf.eval_d_moment(model, theta, p, lambda_), p[:, None] * (lambda_ @ slopes), atol=1e-8)


def test_exact_derivatives_of_an_expression():
    slopes = mf.eval_d_moment(ex.wage_level(), [0.1, 0.09, 0.01])
    close(
        slopes.iloc[:2],
        [-4.03094257, -52.9357288, -55.0843644, -55.0843644, -721.592604, -1024.03658],
        1e-8,
    )


def remodelled(model):
    return mf.rest_model(model[[4, 0, 1, 2]], [0, 1, -2])


def by_hand(data, **options):
    model = mf.moment_model("y ~ x + w", "~ z3 + w + z1", data=data, **{"vcov": "MDS"} | options)
    return mf.gmm_fit(mf.rest_model(model, "x = 2*w"))


def test_remodellings_commute(build):
    data = instrumented()
    model, mask = build(data), data.share > 0.8
    want = by_hand(data[mask])
    same_fit(mf.gmm_fit(mf.subset(remodelled(model), mask)), want)
    same_fit(mf.gmm_fit(remodelled(mf.subset(model, mask[::-1]))), want)


def test_updates_reach_through_remodellings(build):
    data, new = instrumented(), instrumented(90, seed=3)
    model = mf.subset(remodelled(build(data)), slice(100))
    settings = {"vcov": mf.Cluster("group"), "obs_weights": mf.SamplingWeights("share")}
    changed = mf.update(model, **settings)
    same_fit(mf.gmm_fit(changed), by_hand(data[:100], **settings))
    with pytest.warns(mf.MomentfitWarning, match="new data are used whole"):
        same_fit(mf.gmm_fit(mf.update(changed, data=new)), by_hand(new, **settings))
    same_fit(mf.gmm_fit(mf.update(changed, vcov="MDS", obs_weights=None)), by_hand(data[:100]))


def test_new_clusters_drop_the_rows_that_lack_one(build):
    data = instrumented()
    data["group"] = data.group.mask(data.index % 10 == 0)
    model = mf.update(remodelled(build(data)), vcov=mf.Cluster("group"))
    assert (model.n, model.n_dropped) == (108, 12)
    same_fit(mf.gmm_fit(model), by_hand(data, vcov=mf.Cluster("group")))
    with pytest.raises(mf.DataError, match="group"):
        mf.update(build(data), vcov=mf.Cluster("group"), missing="raise")


def test_a_start_by_position_keeps_the_names_on_new_data(build):
    model = build(instrumented())
    moved = mf.update(model, data=instrumented(50), theta0=[3, 2, 1])
    assert moved.theta0.to_dict() == dict(zip(model.par_names, [3, 2, 1], strict=True))


def test_models_and_fits_survive_pickle(build):
    model = mf.update(build(instrumented()), vcov=mf.Cluster("group"))
    bent = mf.rest_model(mf.subset(model, slice(100)), "`{2}` = `{1}`^2".format(*model.par_names))
    fit = mf.gmm_fit(bent)
    again = pickle.loads(pickle.dumps(fit))
    same_fit(again, fit)
    same_fit(mf.update(again, type="onestep"), mf.update(fit, type="onestep"))


def test_rebuilding_never_undoes_a_subset_or_a_selection():
    data = instrumented()
    line = BUILDERS["linear"](data)
    moved = mf.update(mf.subset(line, slice(60)), x="~ w + z1")
    same_fit(mf.gmm_fit(moved), mf.gmm_fit(mf.update(line, data=data[:60], x="~ w + z1")))
    wider = INSTRUMENTS + " + share"
    assert mf.update(line[:4], x=wider).mom_names == line.mom_names[:4]
    assert mf.update(mf.drop_moments(line, 3), x=wider).mom_names[-1] == "share"
    moved = mf.update(mf.subset(BUILDERS["user"](data), slice(60)), offset=1.0)
    close(mf.gmm_fit(moved).params + np.eye(3)[0], mf.gmm_fit(BUILDERS["linear"](data[:60])).params)


def test_a_window_of_ones_own_stays_on_new_data():
    window = mf.Smoothing.window("bartlett", 7)
    assert mf.update(ex.consumption(smooth=window), data=ex.quarters()[50:]).smoothing.bw == 7
    chosen = mf.update(ex.consumption(smooth=True), data=ex.quarters()[50:])
    later = mf.update(ex.consumption(), data=ex.quarters()[50:], smooth=True)
    assert chosen.smoothing.bw == later.smoothing.bw


def test_fewer_moments():
    fit = mf.gmm_fit(mf.drop_moments(ex.schooling(), "feducation"))
    has_figures(
        fit,
        [-0.192563136, 0.0807269773, 0.0439984182, -0.0892066061],
        [0.297891371, 0.0212598463, 0.0152145171, 0.0418934846],
        1.0314194,
    )


@pytest.mark.parametrize("cls", [mf.NonlinearModel, mf.FunctionModel])
def test_convert_keeps_the_names_and_the_covariance(cls):
    model = ex.smoking(mf.Cluster("state"))
    other = mf.convert(model, cls)
    assert isinstance(other, cls)
    assert (other.par_names, other.mom_names) == (model.par_names, model.mom_names)
    same_fit(mf.gmm_fit(other), mf.gmm_fit(model))


def test_a_model_is_frozen_and_has_its_own_copy():
    data = instrumented()
    models = [BUILDERS[kind](data) for kind in ("linear", "nonlinear", "formula", "function")]
    want = mf.gmm_fit(BUILDERS["linear"](data.copy()))
    pd.testing.assert_frame_equal(data, instrumented())
    data.iloc[:60] = 0
    for model in models:
        same_fit(mf.gmm_fit(model), want)
        with pytest.raises(attrs.exceptions.FrozenInstanceError):
            model.n = 1
