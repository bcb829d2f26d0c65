"""What must not change the answer: units, the order of rows, and which code path computes it."""

import attrs
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import momentfit as mf
from tests.support.checks import close, errors, figures, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)
samples = st.builds(instrumented, n=st.integers(80, 200), seed=st.integers(0, 1000))
types = st.sampled_from(["onestep", "twostep", "iter", "cue"])
unordered = st.sampled_from([mf.IID(), mf.MDS(), mf.Cluster("group")])
covariances = unordered | st.just(mf.HAC(kernel="parzen", bw=4))
weightings = st.sampled_from([None, mf.SamplingWeights("share"), mf.FrequencyWeights("count")])


def line(data, **options):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, **options)


@seeded
@given(samples, covariances, types, st.lists(st.integers(-8, 8), min_size=4, max_size=4))
def test_units_do_not_matter(data, vcov, type, powers):
    units = dict(zip(["y", "x", "w", "z1"], 10.0 ** np.array(powers), strict=True))
    scaled = data.assign(**{name: data[name] * unit for name, unit in units.items()})
    fit, other = (mf.gmm_fit(line(d, vcov=vcov), type, init_w="tsls") for d in (data, scaled))
    factors = units["y"] / np.array([1, units["x"], units["w"]])
    close(figures(other) / np.r_[factors, factors, 1], figures(fit), 1e-5)


@seeded
@given(samples, unordered, types, weightings)
def test_the_order_of_rows_does_not_matter(data, vcov, type, weights):
    shuffled = data.sample(frac=1, random_state=1)
    fits = [mf.gmm_fit(line(d, vcov=vcov, obs_weights=weights), type) for d in (data, shuffled)]
    same_fit(*fits)


@attrs.frozen(kw_only=True, eq=False)
class Slow(mf.LinearModel):
    """Its method of `fitted` changes nothing, but turns off every linear shortcut."""


@mf.fitted.register(Slow)
def _(model, theta):
    return mf.fitted.dispatch(mf.LinearModel)(model, theta)


@seeded
@given(samples, unordered, types, weightings, st.booleans())
def test_the_fast_path_equals_the_general_one(data, vcov, type, weights, centred):
    fast = line(data, vcov=vcov, obs_weights=weights, centered_vcov=centred)
    slow = mf.convert(fast, Slow)
    assert mf.linear_form(slow) is None
    same_fit(mf.gmm_fit(fast, type), mf.gmm_fit(slow, type), 1e-5)


@seeded
@given(samples, covariances, st.integers(0, 1000), st.integers(1, 3))
def test_any_basis_of_linear_restrictions_gives_the_same_fit_and_test(data, vcov, seed, count):
    rng, model = np.random.default_rng(seed), line(data, vcov=vcov)
    matrix = rng.standard_normal((count, 3))
    rhs, mix = matrix @ [1, 0.5, 0.25], rng.standard_normal((count + 1, count))
    one, other = (matrix, rhs), (mix @ matrix, mix @ rhs)
    fit = mf.gmm_fit(mf.rest_model(model, *one))
    close(matrix @ mf.coef(fit, full=True), rhs)
    same_fit(mf.gmm_fit(mf.rest_model(model, *other)), fit)
    free = mf.gmm_fit(model)
    close(mf.hypothesis_test(free, *other).statistic, mf.hypothesis_test(free, *one).statistic)


@seeded
@given(samples, st.sampled_from(["twostep", "cue"]))
def test_a_new_parametrisation_is_the_delta_method(data, type):
    g, start = "y ~ a + exp(b)*x + c*w", {"a": 0, "b": 0, "c": 0}
    bent = mf.gmm_fit(mf.moment_model(g, INSTRUMENTS, data=data, theta0=start, vcov="MDS"), type)
    fit, back = (
        mf.gmm_fit(line(data, vcov="MDS"), type),
        mf.delta_method(bent, ["a", "exp(b)", "c"]),
    )
    close(back.estimate, fit.params, 1e-5)
    close(back.std_error, errors(fit), 1e-5)
