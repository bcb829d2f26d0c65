"""Designs for means, systems, panels, treatment effects and simulated moments."""

import functools

import numpy as np
import pandas as pd

import momentfit as mf
from tests.studies import measures as m

BASIC = m.J | m.WALD
WINDMEIJER = m.interval(windmeijer=True)


def means(sheet, rng, n):
    """The mean of an exponential variable."""
    y = rng.exponential(size=n)
    truth = {"Intercept": 1.0}
    sheet.add("EL", lambda: mf.confint(y), truth, m.MEAN)
    sheet.add("EL", lambda: mf.gel_fit(mf.moment_model("y ~ 1", data={"y": y})), truth, m.INVERTED)


def system(sheet, rng, n):
    """Two equations with three instruments each, and errors correlated 0.5 between them."""
    z, (common, *own) = rng.normal(size=(4, n)), rng.normal(size=(5, n))
    u1, u2, v1, v2 = (common + np.array(own)) / 2**0.5
    x1, x2 = 0.4 * z[:3].sum(axis=0) + v1, 0.4 * z[1:].sum(axis=0) + v2
    data = {"y1": 1 + x1 + u1, "y2": 1 + x2 + u2, "x1": x1, "x2": x2}
    data |= {f"z{j + 1}": column for j, column in enumerate(z)}
    model = mf.sys_moment_model(
        {"a": "y1 ~ x1", "b": "y2 ~ x2"}, ["~ z1 + z2 + z3", "~ z2 + z3 + z4"], data=data
    )
    truth, robust = {"a.x1": 1.0, "b.x2": 1.0}, mf.update(model, vcov="MDS")
    across = {"size|Wald across": lambda c: mf.hypothesis_test(c.fit, "a.x1 = b.x2").pvalue}
    sheet.add("3SLS", lambda: mf.three_sls(model), truth, BASIC | m.RESTRICTION | across)
    sheet.add("two-step, MDS", lambda: mf.gmm_fit(robust), truth, BASIC | across | m.REGION)


def _panel(rng, n, periods, persistence, transform):
    effect, scale = rng.normal(size=n), np.sqrt(rng.uniform(0.5, 1.5, size=n))
    shocks = scale * rng.normal(size=(periods, n))
    shocks[0] /= np.sqrt(1 - persistence**2)
    for t in range(1, periods):
        shocks[t] += persistence * shocks[t - 1]
    time, entity = np.indices(shocks.shape).reshape(2, -1)
    data = pd.DataFrame({"y": (effect + shocks).ravel(), "entity": entity, "time": time})
    model = mf.panel_model(
        "y ~ lag(y, 1)", data=data, entity="entity", time="time", transform=transform
    )
    return model, {"lag(y, 1)": persistence}


def _two_step(sheet, name, model, truth, more=None):
    measures = BASIC | WINDMEIJER | m.serial(windmeijer=True) | (more or {})
    sheet.add(f"{name}, two-step", lambda: mf.gmm_fit(model), truth, measures)


def panel(sheet, rng, n):
    """A stationary AR(1) of 0.5 around entity effects; 5 periods; variances differ by entity."""
    model, truth = _panel(rng, n, 5, 0.5, "difference")
    _two_step(sheet, "difference", model, truth)
    levels = m.c_test("levels", "difference-in-Hansen")
    _two_step(sheet, "system", mf.update(model, transform="system"), truth, levels)


def small_panel(sheet, rng, n):
    """The panel design with a coefficient of 0.8 and 8 periods, so 28 instruments."""
    model, truth = _panel(rng, n, 8, 0.8, "system")
    _two_step(sheet, "system", model, truth, m.c_test("levels", "difference-in-Hansen"))
    sheet.add("system", lambda: model, truth, m.wild("AR", 199, 0) | m.wild("score", 199, 0))


def _treated(rng, n, shift):
    treat = (rng.uniform(size=n) < 0.4).astype(float)
    x = shift * treat + rng.normal(size=n)
    return {"y": x + treat * (1 + x) + rng.normal(size=n), "treat": treat, "x": x}


def treatment(sheet, rng, n):
    """The effect is 1 + x. Among the treated, x has the mean 0 (randomised) or 0.5 (confounded)."""
    trial, observed = _treated(rng, n, 0), _treated(rng, n, 0.5)
    local = {"optimizer": mf.LocalSearch()}
    sheet.add(
        "randomised, bal, EL",
        lambda: mf.ate_gel("y ~ treat", "~ x", data=trial, **local),
        {"treat": 1.0},
        m.GEL_SPEC | m.interval(rob_to_miss=False),
    )
    sheet.add(
        "confounded, ATT, ET",
        lambda: mf.ate_gel(
            "y ~ treat", "~ x", data=observed, mom_type="ATT", gel_type="ET", **local
        ),
        {"treat": 1.5},
        m.WALD,
    )


def clustered_treatment(sheet, rng, n):
    """The confounded design with n clusters of five rows, treated whole, and unequal weights."""
    group = np.repeat(np.arange(n), 5)
    data = {name: column[group] for name, column in _treated(rng, n, 0.5).items()}
    own = rng.normal(size=5 * n)
    data["x"], data["y"] = data["x"] + own, data["y"] + own * (1 + data["treat"])
    options = {"mom_type": "ATT", "gel_type": "ET", "optimizer": mf.LocalSearch()}
    options |= {
        "vcov": mf.Cluster(group),
        "obs_weights": mf.SamplingWeights(rng.uniform(1, 3, 5 * n)),
    }
    fit = functools.partial(mf.ate_gel, "y ~ treat", "~ x", data=data, **options)
    sheet.add("confounded, ATT, ET", fit, {"treat": 1.5}, m.WALD)


def _simulated(sheet, rng, n, link):
    x, seed = rng.normal(size=n), int(rng.integers(2**32))
    instruments = np.column_stack([np.ones(n), x])

    def simulate(theta, rng):
        return link(theta[0] * x + rng.standard_normal(n))

    observed = simulate([0.5], rng)

    def fit():
        model = mf.simulated_model(
            simulate,
            lambda y: y[:, None] * instruments,
            observed,
            theta0={"slope": 0.3},
            n_sim=2,
            seed=seed,
        )
        return mf.gmm_fit(model)

    sheet.add("two-step", fit, {"slope": 0.5}, BASIC)


def simulated_smooth(sheet, rng, n):
    """y = tanh(0.5x + e), matched on y and xy with two simulations."""
    _simulated(sheet, rng, n, np.tanh)


def simulated_steps(sheet, rng, n):
    """The probit y = 1(0.5x + e > 0), matched in the same way; its moments are step-shaped."""
    _simulated(sheet, rng, n, lambda index: index > 0)
