"""The laws again, for the further covariances and for the wild test."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentfit as mf
from tests.laws.test_laws import ANY_MODEL, EXAMPLES, PLAIN, as_function, draw, seeded
from tests.support.catalogue import ESTIMATORS, MODELS
from tests.support.checks import close, errors

few = settings(seeded, max_examples=max(EXAMPLES // 2, 1))


def figures(case, model):
    fit = ESTIMATORS[case.estimator](model)
    found = [errors(fit, rob_to_miss=True), errors(fit, small=True)]
    if getattr(fit, "type", "") in ("twostep", "iter"):
        found.append(errors(fit, windmeijer=True))
    if case.covariance == "Cluster" and case.estimator in ("onestep", "2SLS", "LIML"):
        found.append(errors(fit, jackknife=True))
    return np.concatenate(found)


@PLAIN
@few
@given(st.data())
def test_a_formula_equals_its_function(kind, data):
    case = draw(data, kind, **ANY_MODEL)
    plain = as_function(case.base(), case.data)
    close(figures(case, case.apply(case.base())), figures(case, case.apply(plain)), 1e-4)


@pytest.mark.parametrize(
    "kind", [kind for kind in MODELS if kind not in ("simulated", "user's solver")]
)
@few
@given(st.data())
def test_frequency_weights_equal_repeated_rows(kind, data):
    case = draw(data, kind, covariances=("IID", "MDS", "Cluster", "PanelIID"))
    frame = case.data
    repeated = case.base(frame.loc[frame.index.repeat(frame["count"])].reset_index(drop=True))
    one, other = map(case.apply, (case.base(obs_weights=mf.FrequencyWeights("count")), repeated))
    close(figures(case, one), figures(case, other), 1e-4)
    if kind != "treatment":
        tests = [mf.wild_test(m, {m.par_names[0]: 1}, reps=49) for m in (one, other)]
        close(*([test.statistic, test.pvalue] for test in tests), 1e-4)
