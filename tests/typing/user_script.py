"""A user's script. It passes `mypy --strict`, which checks each `assert_type`."""

from typing import Any, assert_type

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import momentfit as mf

Array = NDArray[np.floating[Any]]


@attrs.frozen(kw_only=True)
class Mean(mf.MomentModel):
    x: Array


@mf.eval_moment.register(Mean)
def mean_moments(model: Mean, theta: Array) -> Array:
    e = model.x - theta[0]
    return np.column_stack([e, e**3])


@attrs.frozen
class Inflated(mf.MomentCovariance):
    factor: float


@mf.moment_vcov.register(Inflated, mf.MomentModel)
def _(spec: Inflated, model: mf.MomentModel, theta: Array) -> pd.DataFrame:
    return spec.factor * mf.moment_vcov(mf.MDS(), model, theta)


@attrs.frozen(kw_only=True)
class Tagged(mf.GmmFit):
    tag: str


@mf.generic
def size(model: mf.MomentModel, scale: int = 1) -> int:
    """Count the moments."""
    raise NotImplementedError


@size.register(mf.MomentModel)
def _(model: mf.MomentModel, scale: int = 1) -> int:
    return scale * model.q


def main() -> mf.GmmFit:
    x = np.random.default_rng(0).standard_normal(100)
    model = Mean(x=x, n=100, par_names=["mu"], mom_names=["e", "e3"], theta0=[0.0], vcov="MDS")
    assert_type(mean_moments(model, x[:1]), Array)
    assert_type(mf.eval_moment(model, {"mu": 0.0}), Array)
    assert_type(size(model, scale=2), int)

    inflated = assert_type(mf.update(model, vcov=Inflated(2.0)), mf.MomentModel)
    fit = assert_type(mf.gmm_fit(inflated, "iter"), mf.GmmFit)
    tagged = assert_type(mf.convert(fit, Tagged, tag="first"), Tagged)
    assert_type(mf.update(fit, type="cue"), mf.GmmFit)
    assert_type(mf.coef(tagged), "pd.Series[float]")
    assert_type(mf.vcov(fit, df_adj=True), pd.DataFrame)
    assert_type(fit.confint(), pd.DataFrame)
    assert_type(fit.converged, bool)
    assert_type(fit.summary(), mf.Summary)
    assert_type(mf.spec_test(fit).pvalue, float)

    restricted = assert_type(mf.rest_model(inflated, "mu = 0"), mf.RestrictedModel)
    assert_type(mf.hypothesis_test(fit, mf.gmm_fit(restricted), type="LM"), mf.TestResult)
    likelihood = assert_type(mf.gel_fit(model, "ET"), mf.GelFit)
    assert_type(mf.spec_test(likelihood), mf.TestSet)
    assert_type(mf.moment_model("x ~ 1", data={"x": x}), mf.MomentModel)
    assert_type(mf.model_dims(model), dict[str, Any])
    return fit


def slips(model: Mean) -> None:
    """Under `--strict`, an ignore that silences no error is itself one."""
    mf.gmm_fit(model, itertol="small")  # type: ignore[arg-type]
    mf.gmm_fit(model, iter_tl=1e-9)  # type: ignore[call-arg]
    mf.coef("y ~ x")  # type: ignore[arg-type]
