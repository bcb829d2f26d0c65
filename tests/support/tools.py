"""Every tool for one linear equation, as a function from a model to numbers."""

import numpy as np

import momentfit as mf
from tests.support.checks import errors, figures

NULL = {"x": 0.45}


def _fit(model, type="twostep"):
    return mf.gmm_fit(model, type, init_w="tsls", itertol=1e-10)


def _statistics(tests):
    return [test.statistic for test in tests.values()]


ESTIMATES = {
    "2SLS": lambda m: figures(mf.tsls(m)),
    "twostep": lambda m: figures(_fit(m)),
    "iter": lambda m: figures(_fit(m, "iter")),
    "cue": lambda m: figures(_fit(m, "cue")),
    "LIML": lambda m: figures(mf.kclass_fit(m)),
    "restricted": lambda m: figures(_fit(mf.rest_model(m, "x = w^2 + 0.4"))),
    "C": lambda m: mf.spec_test(_fit(m), "z3").statistic,
    "LR and LM": lambda m: [
        mf.hypothesis_test(_fit(m), _fit(mf.rest_model(m, NULL)), type=type).statistic
        for type in ("LR", "LM")
    ],
    "windmeijer": lambda m: [errors(_fit(m, t), windmeijer=True) for t in ("twostep", "iter")],
}

WEAK = {
    "AR": lambda m: mf.ar_test(m, NULL).statistic,
    "CLR": lambda m: mf.clr_test(m, NULL).pvalue,
    "CLR set": lambda m: mf.conf_set(m, "x", type="CLR").intervals,
    "K": lambda m: _statistics(mf.k_test(m, NULL)),
    "strength": lambda m: [
        test(m).statistic for test in (mf.kp_test, mf.mop_test, mf.underid_test)
    ],
    "Lewis-Mertens": lambda m: mf.lewis_mertens_test(m).critical_value,
    "DWH": lambda m: mf.dwh(mf.tsls(m)).statistic,
}

MISSPECIFIED = {
    "robust GMM": lambda m: np.r_[
        *(errors(_fit(m, type), rob_to_miss=True) for type in ("twostep", "iter", "cue"))
    ],
    "robust k-class": lambda m: [errors(f(m), rob_to_miss=True) for f in (mf.tsls, mf.kclass_fit)],
}

TOOLS = ESTIMATES | WEAK | MISSPECIFIED
