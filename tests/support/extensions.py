"""What a user might write: a model, an estimator and a re-modelling, on public names alone."""

import attrs
import numpy as np
import pandas as pd

import momentfit as mf

frozen = attrs.frozen(kw_only=True, eq=False, repr=False)


def subclass(base=mf.LinearModel):
    """A new class, so that one test's methods reach no other."""
    return frozen(type("Own", (base,), {}))


def line_moments(theta, data):
    y, x, w, *z = (data[name].values for name in ("y", "x", "w", "z1", "z2", "z3"))
    errors = y - theta[0] - theta[1] * x - theta[2] * w
    return np.column_stack([errors, *(column * errors for column in (w, *z))])


@frozen
class Line(mf.MomentModel):
    data: pd.DataFrame


@mf.eval_moment.register(Line)
def _(model, theta):
    return line_moments(theta, model.data)


def own_line(data, cls=Line):
    names = {"par_names": tuple("abc"), "mom_names": ("one", "w", "z1", "z2", "z3")}
    return cls(data=data, n=len(data), theta0=[1, 0.5, 0.2], vcov="MDS", **names)


@frozen
class Ridge(mf.LinearModel):
    penalty: float


def ridge_solution(model, weights, theta0=None, **options):
    w, zero = mf.quadra(weights).to_numpy(), np.zeros(model.k)
    a, g = mf.mean_moment(model, zero).to_numpy(), mf.eval_d_moment(model, zero).to_numpy()
    penalty = mf.original(model).penalty * np.eye(model.k)
    return mf.Solution(-np.linalg.solve(g.T @ w @ g + penalty, g.T @ w @ a))


mf.solve_gmm.register(Ridge, mf.MomentWeights, remodelled=True)(ridge_solution)


@frozen
class Scaled(mf.Remodel):
    by: float


@mf.eval_moment.register(Scaled)
def _(model, theta):
    return mf.eval_moment(model.parent, theta) * model.by
