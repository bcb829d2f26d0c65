"""Designs with moments that have no variance, and with minima that are hollow."""

import functools

import numpy as np
import pandas as pd

import momentfit as mf
from tests.studies import measures as m

TRUTH = {"x": 1.0}
EQUATION = "y ~ C(own) + [x ~ z1 + z2 + z3]"


def _sample(rng, n, shock=0.0):
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["z1", "z2", "z3"])
    u = (rng.normal(size=n) + shock) * np.sqrt((1 + data.z1**2) / 2)
    data["x"] = 0.4 * data.sum(axis=1) + 0.5 * u + rng.normal(size=n)
    return data.assign(y=1 + data.x + u)


def single_rows(sheet, rng, n):
    """Heteroskedastic errors under `MDS`; six rows have a dummy each."""
    data = _sample(rng, n).assign(own=np.minimum(np.arange(n)[::-1], 6))
    model = mf.moment_model(EQUATION, data=data, vcov="MDS")
    sheet.add("two-step", lambda: mf.gmm_fit(model), TRUTH, m.J | m.WALD | m.RESTRICTION)
    sheet.add("CUE", lambda: mf.gmm_fit(model, "cue"), TRUTH, m.J | m.WALD)
    sheet.add("EL", lambda: mf.gel_fit(model), TRUTH, m.GEL_SPEC | m.WALD)
    sheet.add("k_test", lambda: mf.k_test(model, TRUTH), TRUTH, m.KLEIBERGEN)


def single_clusters(sheet, rng, n):
    """Clusters of five rows with a common shock; four clusters have a dummy each."""
    firm = np.arange(n) // 5
    data = _sample(rng, n, rng.normal(size=n // 5)[firm])
    data = data.assign(firm=firm, own=np.minimum(firm, 4))
    model = mf.moment_model(EQUATION, data=data, vcov=mf.Cluster("firm"))
    sheet.add("two-step", lambda: mf.gmm_fit(model), TRUTH, m.J | m.WALD | m.RESTRICTION)


def _counts(theta, x):
    y, z = x
    return z * (y - np.exp(z[:, :3] @ theta))[:, None]


def _rejection(kind, case):
    # A fit that fell back on two-step GMM is tested as it stands, as its user would test it.
    return mf.spec_test(case.made, *kind).pvalue


def _poisson(sheet, rng, n, omitted, measure):
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 5))])
    y = rng.poisson(np.exp(z[:, :4] @ [0.5, 0.3, -0.3, omitted]))
    model = mf.moment_model(_counts, (y, z), theta0=np.zeros(3), vcov="MDS")
    j, lr = (functools.partial(_rejection, kind) for kind in ((), ("LR",)))
    sheet.add("two-step", lambda: mf.gmm_fit(model), {}, {f"{measure}|J": j})
    sheet.add("CUE", lambda: mf.gmm_fit(model, "cue"), {}, {f"{measure}|J": j})
    for name in ("EL", "ET"):
        sheet.add(name, functools.partial(mf.gel_fit, model, name), {}, {f"{measure}|spec LR": lr})


def counts(sheet, rng, n):
    """A Poisson mean exp(0.5 + 0.3x₁ − 0.3x₂), with three further instruments."""
    _poisson(sheet, rng, n, 0.0, "size")


def counts_power(sheet, rng, n):
    """The Poisson design, where one instrument belongs in the mean with a slope of 0.15."""
    _poisson(sheet, rng, n, 0.15, "power")
