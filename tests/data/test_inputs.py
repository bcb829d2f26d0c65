"""Untidy input gives the numbers of its tidy form, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import momentfit as mf
from tests.support import examples as ex
from tests.support.checks import close, same_fit
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

DATA = instrumented()


def line(g=EQUATION, h=INSTRUMENTS, data=DATA, vcov="MDS", **options):
    return mf.moment_model(g, h, data=data, vcov=vcov, **options)


def function(g, theta0=(0, 1), **options):
    return mf.moment_model(g, DATA.y.to_numpy(), theta0=theta0, **options)


def changed(name, value):
    return DATA.assign(**{name: DATA[name].astype(type(value)).mask(DATA.index == 5, value)})


@pytest.mark.parametrize(
    "form",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.set_axis(np.arange(len(frame)) % 7),
    ],
)
def test_every_kind_of_frame_drops_the_same_rows(form):
    gaps = DATA.copy()
    for row, name in enumerate(["y", "z2", "group", "share", "level"]):
        gaps[name] = gaps[name].mask(gaps.index == row)
    options = {"vcov": mf.Cluster("group"), "obs_weights": mf.SamplingWeights("share")}
    model = line(data=form(gaps), **options)
    assert model.n_dropped == 4
    same_fit(mf.gmm_fit(model), mf.gmm_fit(line(data=DATA[4:], **options)))


def test_arrays_go_by_position_and_series_by_index():
    gaps = changed("y", np.nan)
    want = mf.gmm_fit(line(data=gaps, vcov=mf.Cluster("group")))
    for clusters in (DATA.group.to_numpy(), DATA.group[::-1], [f"g{g}" for g in DATA.group]):
        same_fit(mf.gmm_fit(line(data=gaps, vcov=mf.Cluster(clusters))), want)
    assert mf.residuals(want).index.equals(DATA.index.drop(5))


def test_a_caret_is_a_power_also_on_integers():
    terms = "I(experience^2) + I(age^2/100) + I(hage^-1)"
    g, h = f"log(wage) ~ education + {terms}", f"~ meducation + feducation + {terms}"
    close(
        mf.tsls(line(g, h, ex.working_women())).params,
        [0.390427759, 0.0636286443, 0.000374340216, -0.00243378576, -2.12585609],
    )


def test_odd_names_in_formulas_and_restrictions():
    odd = DATA.rename(columns={"y": "log.y", "x": "a = b", "w": "lambda"})
    model = line("log.y ~ `a = b` + lambda", "~ lambda + z1 + z2 + z3", odd)
    tied = mf.gmm_fit(mf.rest_model(model, "`a = b` = 2*lambda"))
    same_fit(tied, mf.gmm_fit(mf.rest_model(line(), "x = 2*w")))


def test_a_redundant_instrument_is_set_aside_and_reported():
    with pytest.warns(mf.NumericalWarning, match="both"):
        model = line(h=INSTRUMENTS + " + both", data=DATA.assign(both=DATA.z1 + DATA.z2))
    same_fit(mf.gmm_fit(model), mf.gmm_fit(line()))
    assert "both" in str(mf.gmm_fit(model).summary())


def test_an_instrument_that_a_subset_makes_redundant_is_reported():
    model = line(h=INSTRUMENTS + " + I(count == 0)")
    with pytest.warns(mf.NumericalWarning, match="count == 0"):
        some = mf.subset(model, DATA["count"] > 0)
    assert "count == 0" in str(mf.gmm_fit(some).summary())


def mean_and_variance(theta, x):
    return np.column_stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]])


def test_a_function_may_change_theta_and_reuse_its_result():
    buffer = np.empty((len(DATA), 2))

    def g(theta, x):
        buffer[:] = mean_and_variance(theta, x)
        theta *= 0
        return buffer

    close(mf.gmm_fit(function(g)).params, [DATA.y.mean(), DATA.y.var(ddof=0)])


def test_a_wrong_gradient_is_noticed_and_not_used():
    with pytest.warns(mf.NumericalWarning, match="grad is not the derivative"):
        model = function(mean_and_variance, grad=lambda theta, x: np.eye(2))
    same_fit(mf.gmm_fit(model), mf.gmm_fit(function(mean_and_variance)))


BAD_DATA = {
    "Did you mean 'share'": lambda: line("y ~ x + shares"),
    "z2": lambda: line(data=changed("z2", np.inf)),
    "z1": lambda: line(data=changed("z1", ".")),
    r"log\(w\)": lambda: line("y ~ x + log(w)"),
    "z3": lambda: line(data=changed("z3", np.nan), missing="raise"),
    "is negative": lambda: line(obs_weights=mf.SamplingWeights("x")),
    "whole number": lambda: line(obs_weights=mf.FrequencyWeights("share")),
    "one cluster": lambda: mf.gmm_fit(line(vcov=mf.Cluster(np.zeros(120)))),
    "subset is empty": lambda: mf.subset(line(), DATA.y > 99),
    "not finite at theta0": lambda: function(lambda theta, x: np.log(x * theta[0])),
}
BAD_SPECIFICATION = {
    r"I\(": lambda: line("y ~ x + w^2"),
    "transposed": lambda: function(lambda theta, x: mean_and_variance(theta, x).T),
    "not the moments' means": lambda: function(lambda t, x: mean_and_variance(t, x).mean(0)),
    "needs theta0": lambda: function(mean_and_variance, None),
    "Did you mean 'twostep'": lambda: mf.gmm_fit(line(), "twosteps"),
    "positive definite": lambda: mf.gmm_fit(line(), weights=-np.eye(5)),
    "has no value for w": lambda: mf.eval_moment(line(), {"Intercept": 0, "x": 0}),
    "low < high": lambda: mf.gmm_fit(line(), bounds={"x": (1, 0)}),
    "Say what the clusters are": lambda: line(vcov="CL"),
    "needs an instance": lambda: line(vcov=mf.HAC),
    "vcov_options must be a dict": lambda: line(vcov="HAC", vcov_options="bartlett"),
    "which kind": lambda: line(obs_weights="share"),
    "no order in time": lambda: line(vcov="HAC", obs_weights=mf.FrequencyWeights("count")),
    "zeros and ones": lambda: mf.subset(line(), (DATA.y > 1).astype(int)),
    "chosen by position": lambda: mf.subset(line(data=DATA[5:]), pd.Index([7, 8, 9])),
    "has 120 rows": lambda: mf.subset(line(), [0, 120]),
    "more than once": lambda: line()[["z1", 2]],
    "missing='skip'": lambda: mf.update(line(), missing="skip"),
    "below 1": lambda: mf.confint(mf.tsls(line()), level=95),
}
UNIDENTIFIED = {
    "only 2 usable": lambda: mf.gmm_fit(line(h="~ z1")),
    "collinear": lambda: mf.gmm_fit(line("y ~ x + w + I(x - w)")),
    "4 clusters": lambda: mf.gmm_fit(line(vcov=mf.Cluster("count"))),
}


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        pytest.param(error, words, call, id=words)
        for error, calls in (
            (mf.DataError, BAD_DATA),
            (mf.SpecificationError, BAD_SPECIFICATION),
            (mf.IdentificationError, UNIDENTIFIED),
        )
        for words, call in calls.items()
    ],
)
def test_the_error_names_the_cause(error, words, call):
    with pytest.raises(error, match=words):
        call()
