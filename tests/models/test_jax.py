"""`grad="jax"`, against formulas, whose derivatives are exact too."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import momentfit as mf
from tests.support.checks import close, errors, same_fit
from tests.support.samples import instrumented

DATA, START, TRACES, SCALE = instrumented(), {"a": 0.5, "b": 0.2}, [], [1.0]


def g(theta, d):
    TRACES.extend([1] * isinstance(theta, jax.core.Tracer))
    e = d["level"] - jnp.exp(theta[0] + SCALE[0] * theta[1] * d["x"])
    return [e, e * d["z1"], e * d["z2"]]


def traced(data=DATA, **options):
    return mf.moment_model(g, data, theta0=START, grad="jax", vcov="MDS", **options)


def formula(**options):
    return mf.moment_model(
        "level ~ exp(a + b*x)", "~ z1 + z2", data=DATA, theta0=START, vcov="MDS", **options
    )


@pytest.mark.parametrize("options", [{}, {"obs_weights": mf.SamplingWeights("share")}])
@pytest.mark.parametrize("estimator", [mf.gmm_fit, lambda m: mf.gmm_fit(m, "cue"), mf.gel_fit])
def test_a_traced_function_equals_its_formula(estimator, options):
    one, other = (estimator(mf.subset(build(**options), slice(90))) for build in (traced, formula))
    close(
        np.r_[one.params, errors(one, rob_to_miss=True)],
        np.r_[other.params, errors(other, rob_to_miss=True)],
    )
    close(*(mf.eval_d_moment(fit.model, START) for fit in (one, other)), 1e-13)
    assert not jax.config.jax_enable_x64


def test_nothing_is_traced_twice():
    fit = mf.gmm_fit(traced())
    mf.bootstrap(fit, 2, seed=0)
    before = len(TRACES)
    mf.bootstrap(mf.update(fit, vcov=mf.Cluster("group")), 3, seed=0)
    mf.gmm_fit(traced(DATA.assign(level=DATA.level + 1, label="text")))
    same_fit(mf.gmm_fit(pickle.loads(pickle.dumps(fit.model))), fit, 0)
    assert len(TRACES) == before > 0


def test_a_new_model_sees_a_changed_global(monkeypatch):
    slope = mf.gmm_fit(traced()).params["b"]
    monkeypatch.setattr(sys.modules[__name__], "SCALE", [2.0])
    close(mf.gmm_fit(traced()).params["b"], slope / 2)


def test_derivatives_freeze_the_same_globals_as_the_values():
    scale = [1.0]

    def scaled(theta, y):
        return y - scale[0] * theta[0]

    model = mf.moment_model(scaled, DATA.y, theta0=[0.0], grad="jax")
    scale[0] = 2.0
    close(mf.eval_d_moment(model, [0.0], np.ones(model.n), [1.0]), -np.ones(model.n))


def test_short_integers_are_taken_in_double_precision():
    counts = np.arange(1, 30, dtype=np.int16)
    model = mf.moment_model(lambda t, y: jnp.log(y) - t[0], counts, theta0=[0.0], grad="jax")
    close(mf.gmm_fit(model).params, np.log(counts.astype(float)).mean(), 1e-12)


def test_other_containers_and_systems():
    same_fit(mf.gmm_fit(traced(pl.from_pandas(DATA))), mf.gmm_fit(traced()))

    def mean(theta, x):
        return x["y"][: x["rows"]] - theta[0] * len(x["word"])

    x = {"y": DATA.y.astype(np.float32), "rows": 50, "word": "ab"}
    system = mf.sys_moment_model([mean], x, theta0=[{"half": 0}], grad="jax")
    close(mf.gmm_fit(system).params, np.mean(x["y"][:50].to_numpy(float)) / 2, 1e-12)


def test_slips(monkeypatch):
    with pytest.raises(mf.SpecificationError, match=r"traced.*jax\.numpy"):
        mf.moment_model(lambda t, y: y - np.exp(t[0]), DATA.y, theta0=[0], grad="jax")
    outside = jnp.asarray(DATA.x.to_numpy())
    with pytest.warns(mf.NumericalWarning, match="float32"):
        mf.moment_model(lambda t, y: y - t[0] * outside, DATA.y, theta0=[0], grad="jax")
    with pytest.raises(mf.SpecificationError, match="grad"):
        mf.moment_model(g, DATA, theta0=START, grad="torch")
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"momentfit\[jax\]"):
        traced()
