"""The laws for fits that compose, on random chains of re-modellings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentfit as mf
from tests.laws.test_laws import EXAMPLES, draw, kinds, seeded
from tests.support.catalogue import ESTIMATORS, STEPS, sample
from tests.support.checks import close, figures

few = settings(seeded, max_examples=max(EXAMPLES // 3, 1))
ROBUST = ("MDS", "Cluster")


@kinds
@few
@given(st.data())
def test_a_joint_of_one_fit_has_its_covariance(kind, data):
    case = draw(data, kind, without=("3SLS",), covariances=ROBUST)
    gel = case.estimator in ("EL", "ET")  # Its cluster sums have no factor.
    spec = mf.Cluster("group", cadjust=not gel) if case.covariance == "Cluster" else "MDS"
    fit = ESTIMATORS[case.estimator](case.apply(case.base(vcov=spec)))
    close(mf.vcov(mf.joint({"only": fit})), mf.vcov(fit, full=True), 1e-5)


@pytest.mark.parametrize("kind", ["linear", "function", "system", "simulated"])
@few
@given(st.data())
def test_steps_commute_with_plugging_in(kind, data):
    case = draw(data, kind, without=("subset", "restrict", "LIML", "3SLS"), covariances=ROBUST)
    base = case.base()
    first = mf.lse(mf.moment_model("y ~ w", data=case.data[20:], vcov=base.vcov))
    fix = {base.par_names[0]: "Intercept"}
    restriction = {base.par_names[-1]: 0.3} if base.k > 2 else None

    def steps(model):
        return case.apply(mf.rest_model(model, restriction) if restriction else model)

    case.same(mf.plug_in(steps(base), first, fix), steps(mf.plug_in(base, first, fix)))


def test_frequency_weights_equal_repeated_rows():
    def numbers(data, **settings):
        first = mf.gmm_fit(mf.moment_model("y ~ w + z1", data=data[data.z2 < 1], **settings))
        model = mf.moment_model("y ~ x + w", "~ w + z1 + z2", data=data[data.z3 < 1], **settings)
        fit = mf.gmm_fit(mf.plug_in(model, first, {"w": "w"}))
        both = mf.joint({"first": first, "second": fit})
        return np.r_[figures(fit), np.ravel(both.vcov()), both.nobs, mf.moment_fit(fit).pvalue]

    data = sample(0)
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    for spec in ("MDS", mf.Cluster("group")):
        counted = numbers(data, vcov=spec, obs_weights=mf.FrequencyWeights("count"))
        close(counted, numbers(repeated, vcov=spec))


@pytest.mark.parametrize("step", ["restrict", "drop", "reverse", "shift"])
def test_a_distance_model_is_the_model_of_its_means(step):
    means = mf.moment_model(
        ["y ~ a", "other ~ a*b - 0.7", "level ~ exp(b)", "x ~ a - 1"],
        data=sample(0),
        theta0={"a": 1, "b": 0.4},
    )
    distance = mf.distance_model(
        lambda theta: -mf.mean_moment(means, theta),
        dict.fromkeys(means.mom_names, 0),
        vcov=mf.vcov(means, means.theta0) / means.n,
        theta0=means.theta0,
    )
    close(*(figures(mf.gmm_fit(STEPS[step](model))) for model in (distance, means)), 1e-5)
