"""The models, re-modellings and estimators on which the laws are tested. New ones join here."""

import functools
import zlib

import numpy as np
import pandas as pd

import momentfit as mf
from tests.support.extensions import Ridge, Scaled, line_moments, own_line
from tests.support.samples import EQUATION, INSTRUMENTS, instrumented

START = {"a": 1, "b": 0.5, "c": 0.2}
EFFECTS = ["block", "treated"]


def sample(seed, n=160):
    """A row for each unit, with a panel's periods side by side."""
    data, rng = instrumented(n, seed), np.random.default_rng(seed)
    effect, level = rng.normal(size=n), rng.normal(size=n)
    for t in range(5):
        data[f"shock{t}"] = rng.normal(size=n)
        data[f"level{t}"] = level = 0.5 * level + effect + data[f"shock{t}"] + rng.normal(size=n)
    data["when"] = rng.choice(n + n // 4, n, replace=False)
    data["period"], data["lat"], data["lon"] = data.when // 3, *rng.uniform(0, 10, (2, n))
    data["block"] = data.group % 5
    return data.assign(treated=(data.z3 + rng.normal(size=n) * 4 > 0) * 1, keep=data.z2 < 1)


def long_form(data):
    wide = data.drop(columns="level").reset_index(drop=True).reset_index(names="unit")
    return pd.wide_to_long(wide, ["level", "shock"], "unit", "t").reset_index().eval("late = t > 1")


def _linear(data, **settings):
    return mf.moment_model(EQUATION, INSTRUMENTS, data=data, **settings)


def _nonlinear(data, **settings):
    curve = "level ~ exp((a + b*x + c*w)/2)"
    return mf.moment_model(curve, INSTRUMENTS, data=data, theta0=START, **settings)


def _formulas(data, **settings):
    formulas = [f"{z}*y ~ {z}*(a + b*x + c*w)" for z in ("1", "w", "z1", "z2", "z3")]
    return mf.moment_model(formulas, data=data, theta0=START, **settings)


def _system(data, **settings):
    return mf.sys_moment_model([EQUATION, "other ~ x"], INSTRUMENTS, data=data, **settings)


def _merged(data, **settings):
    other = mf.moment_model("other ~ x", "~ z1 + z2", data=data, **settings)
    return mf.merge(_linear(data, **settings), other)


def _absorbed_curve(data, **settings):
    curve, start = "level ~ exp((1 + b*x + c*w)/2)", {"b": 0.5, "c": 0.2}
    return mf.moment_model(curve, INSTRUMENTS, data=data, theta0=start, absorb=EFFECTS, **settings)


def _panel(data, **settings):
    formula, limits = "level ~ lag(level) + shock", {"level": (2, 3)}
    model = mf.panel_model(
        formula, data=long_form(data), entity="unit", time="t", gmm_instruments=limits
    )
    return mf.update(model, **settings)


def _panel_system(data, **settings):
    """With every option."""
    model = mf.panel_model(
        "level ~ lag(level) + shock",
        data=long_form(data),
        entity="unit",
        time="t",
        gmm_instruments={"level": (2, 2), "shock": (-1, 0)},
        gmm_level_instruments={"level": (1, 1)},
        instruments={"level": "~ shock"},
        transform="system-fod",
        collapse=["shock"],
        h=2,
        sample="late",
    )
    return mf.update(model, **settings)


def _simulated(data, **settings):
    z = data[["z1", "z2", "w"]].assign(one=1).to_numpy()

    def simulate(theta, rng):
        return {"y": theta[0] + theta[1] * z[:, 0] + 0.4 * rng.standard_normal(len(z))}

    def statistics(drawn):
        return z * np.asarray(drawn["y"])[:, None]

    model = mf.simulated_model(simulate, statistics, data, theta0={"a": 1, "b": 0.4}, n_sim=1)
    return mf.update(model, **settings)


MODELS = {
    "linear": _linear,
    "nonlinear": _nonlinear,
    "formulas": _formulas,
    "function": lambda data, **s: mf.moment_model(line_moments, data, theta0=START, **s),
    "system": _system,
    "merged": _merged,
    "absorbed": lambda data, **s: _linear(data, absorb=EFFECTS, **s),
    "absorbed curve": _absorbed_curve,
    "panel": _panel,
    "panel system": _panel_system,
    "simulated": _simulated,
    "treatment": lambda data, **s: mf.update(
        mf.ate_gel("y ~ treated", "~ w + z1", data=data).model, **s
    ),
    "user's": lambda data, **s: mf.update(own_line(data), **s),
    "user's solver": lambda data, **s: mf.convert(_linear(data, **s), Ridge, penalty=0.05),
    "user's wrapper": lambda data, **s: Scaled.of(_linear(data, **s), by=2.0),
}

LEARNING = {
    "transforms": lambda data, **s: mf.moment_model(
        "y ~ scale(x) + center(w)", "~ w + poly(z1, 2) + bs(z2, df=3, degree=1)", data=data, **s
    ),
    "panel transforms": lambda data, **s: mf.update(
        _panel(data), formula="level ~ lag(level) + scale(shock)", **s
    ),
}
"""Kinds apart: a subset keeps what they learnt, so it is not the model built on its rows."""

OWN_ESTIMATES = {
    "absorbed",
    "absorbed curve",
    "panel",
    "panel system",
    "treatment",
    "user's solver",
}
"""The kinds whose fits differ by design from those of a function with the same moments."""


def _shift(model):
    """By a little, and by name, so that the order of the moments does not matter."""
    names = [name.rpartition(".")[2].encode() for name in model.mom_names]
    return mf.shift_moments(model, [zlib.crc32(name) % 7 / 1000 for name in names])


def _restrict(model):
    return mf.rest_model(model, {model.par_names[1]: 0.5})


STEPS = {
    "restrict": _restrict,
    "drop": lambda model: mf.drop_moments(model, max(model.mom_names)),
    "reverse": lambda model: mf.select_moments(model, sorted(model.mom_names, reverse=True)),
    "shift": _shift,
    "subset": lambda model: mf.subset(model, model.sample_rows.table.series("keep")),
}
"""They commute with each other."""

NEUTRAL = {
    "all rows": lambda model: mf.subset(model, slice(None)),
    "rows there and back": lambda m: mf.subset(
        mf.subset(m, slice(None, None, -1)), slice(None, None, -1)
    ),
    "all moments": lambda model: model[:],
    "moments there and back": lambda model: model[::-1][::-1],
    "zero shift": lambda model: mf.shift_moments(model, np.zeros(model.q)),
    "shift and back": lambda m: mf.shift_moments(mf.shift_moments(m, [1] * m.q), [-1] * m.q),
    "unit counts": lambda m: mf.update(m, obs_weights=mf.FrequencyWeights(np.ones(m.n))),
    "unit weights": lambda m: mf.update(m, obs_weights=mf.SamplingWeights(np.ones(m.n))),
    "unit variances": lambda m: mf.update(m, obs_weights=mf.AnalyticWeights(np.ones(m.n))),
    "merge of one": mf.merge,
    "no update": mf.update,
}

COVARIANCES = {
    "IID": mf.IID(),
    "MDS": mf.MDS(),
    "Cluster": mf.Cluster("group"),
    "HAC": mf.HAC("bartlett", 2, prewhite=0),
    "PanelIID": mf.PanelIID(),
}

PLACED = {
    "HAC by time": mf.HAC("bartlett", 2, prewhite=0, time="when"),
    "HAC by entity": mf.HAC("bartlett", 3, prewhite=0, time="when", entity="treated"),
    "DriscollKraay": mf.DriscollKraay("period", bw=2),
    "Conley": mf.Conley("lat", "lon", 90, "bartlett"),
}
"""Those that are told where each row lies, so that the order of the rows does not matter."""
COVARIANCES |= PLACED

NO_SERIES = {"HAC by entity", "Conley"}
"""GEL and the bootstrap refuse them."""

ESTIMATORS = {
    "onestep": functools.partial(mf.gmm_fit, type="onestep"),
    "twostep": mf.gmm_fit,
    "iter": functools.partial(mf.gmm_fit, type="iter", itertol=1e-9),
    "cue": functools.partial(mf.gmm_fit, type="cue"),
    "2SLS": mf.tsls,
    "3SLS": mf.three_sls,
    "LIML": mf.kclass_fit,
    "EL": mf.gel_fit,
    "ET": functools.partial(mf.gel_fit, gel_type="ET"),
}


def applies(kind, covariance="MDS", estimator="twostep"):
    """Whether the combination has a meaning. The others' refusals have tests of their own."""
    if kind == "treatment":
        return covariance in ("MDS", "Cluster") and estimator in ("EL", "ET")
    if covariance == "PanelIID":
        return kind.startswith("panel") and estimator in ("onestep", "twostep", "iter", "cue")
    if kind.startswith("panel") and isinstance(COVARIANCES[covariance], (mf.HAC, mf.DriscollKraay)):
        return False
    if (kind, covariance) == ("user's wrapper", "IID"):
        return False
    if estimator in ("EL", "ET") and covariance in NO_SERIES:
        return False
    if estimator == "LIML":
        return kind in ("linear", "absorbed")
    if estimator in ("2SLS", "3SLS"):
        return (
            kind in ("linear", "nonlinear", "system", "merged", "user's solver")
            or "absorbed" in kind
        )
    return (kind, estimator) != ("user's solver", "cue")
