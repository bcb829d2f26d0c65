"""Analytic weights give the results of the data times the weights' roots."""

import numpy as np
import pytest

import momentfit as mf
from tests.support.checks import close, errors, figures
from tests.support.samples import instrumented
from tests.support.tools import TOOLS

DATA = instrumented(120, flaw=0.05).assign(one=1.0)
COLUMNS = ["one", "y", "other", "x", "w", "z1", "z2", "z3"]
SCALED = DATA[COLUMNS].mul(np.sqrt(DATA.share), axis=0).assign(group=DATA.group)
G, H = "y ~ 0 + one + x + w", "~ 0 + one + w + z1 + z2 + z3"
WEIGHTS = mf.AnalyticWeights("share")


def pair(build, g=G, **settings):
    return build(g, H, data=DATA, obs_weights=WEIGHTS, **settings), build(
        g, H, data=SCALED, **settings
    )


@pytest.mark.parametrize("spec", ["iid", mf.Cluster("group")], ids=str)
def test_one_equation(spec):
    ours, theirs = pair(mf.moment_model, vcov=spec)
    more = [
        lambda m: errors(mf.tsls(m), jackknife=True),
        lambda m: errors(mf.kclass_fit(m), small=True),
        lambda m: mf.wild_test(m, "x = 0.45", reps=99).pvalue,
        lambda m: mf.gel_fit(m).bse,
        lambda m: mf.bootstrap(mf.kclass_fit(m), 3, seed=1).draws,
        lambda m: mf.cd_test(m).statistic,
    ]
    tools = [run for name, run in TOOLS.items() if (name, spec) != ("windmeijer", "iid")]
    for run in tools + more:
        close(run(ours), run(theirs), 2e-5, 1e-7)


@pytest.mark.parametrize("second", ["other ~ 0 + one + x", "other ~ a*one + exp(b)*x"])
def test_a_system_stays_homoskedastic(second):
    starts = [None, {"a": 0, "b": 0} if "exp" in second else None]
    found = []
    for system in pair(mf.sys_moment_model, [G, second], theta0=starts):
        fit, cue = mf.three_sls(system), mf.gmm_fit(system, "cue")
        some = mf.subset(mf.drop_moments(system, "Eqn1.z3"), slice(100))
        robust = [errors(each, rob_to_miss=True) for each in (fit, cue)]
        found.append(
            np.r_[figures(fit), errors(fit, windmeijer=True), *robust, figures(mf.three_sls(some))]
        )
    close(*found, 2e-5)


def test_a_model_without_instruments_takes_them_as_sampling_weights():
    ours, theirs = (
        mf.moment_model(["y ~ mu"], data=DATA, theta0={"mu": 0}, obs_weights=kind("share"))
        for kind in (mf.AnalyticWeights, mf.SamplingWeights)
    )
    close(mf.gmm_fit(ours).bse, mf.gmm_fit(theirs).bse)


def test_on_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    ours = mf.moment_model(G, H, data=frame, obs_weights=WEIGHTS)
    close(figures(mf.kclass_fit(ours)), figures(mf.kclass_fit(pair(mf.moment_model)[1])))
    for spec in (mf.DriscollKraay("group"), mf.Conley("x", "w", 5), mf.HAC(time="group")):
        with pytest.raises(mf.SpecificationError, match="Dask"):
            mf.update(ours, vcov=spec)
        with pytest.raises(mf.SpecificationError, match="Dask"):
            mf.vcov(mf.tsls(ours), model_vcov=spec)


def test_they_are_named_and_must_not_be_zero():
    assert "analytic weights from share" in str(mf.summary(mf.tsls(pair(mf.moment_model)[0])))
    with pytest.raises(mf.DataError, match="count is zero"):
        mf.moment_model(G, data=DATA, obs_weights=mf.AnalyticWeights("count"))


def test_absorbing_equals_dummies():
    ours = mf.moment_model("y ~ [x ~ z1 + z2]", data=DATA, obs_weights=WEIGHTS, absorb="group")
    dummies = mf.moment_model("y ~ C(group) + [x ~ z1 + z2]", data=DATA, obs_weights=WEIGHTS)
    for estimator in (mf.tsls, mf.kclass_fit):
        close(*(mf.confint(estimator(m), "x", small=True) for m in (ours, dummies)))
