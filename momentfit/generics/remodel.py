"""Generics that make one model from another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, overload

import pandas as pd
from numpy.typing import ArrayLike

from momentfit.dispatch import Generic, also_named, generic, typed_as
from momentfit.types import Theta, Which

if TYPE_CHECKING:
    from momentfit.estimators.fit import Fit
    from momentfit.models.base import MomentModel
    from momentfit.models.system import SystemModel
    from momentfit.remodel.conditions import RestrictionValues
    from momentfit.remodel.restricted import RestrictedModel
    from momentfit.remodel.smoothing import SmoothedMoments

T = TypeVar("T")
FitT = TypeVar("FitT", bound="Fit")

Restrictions: TypeAlias = "str | Sequence[str] | Mapping[str, float] | ArrayLike | pd.DataFrame"


class _UpdateCalls(Generic[..., Any]):
    if TYPE_CHECKING:

        @overload
        def __call__(self, fit: FitT, **changes: Any) -> FitT: ...
        @overload
        def __call__(self, model: MomentModel, **changes: Any) -> MomentModel: ...
        def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


class _ConvertCalls(Generic[..., Any]):
    if TYPE_CHECKING:

        def __call__(self, model: MomentModel | Fit, cls: type[T], **fields: Any) -> T: ...


@generic
def rest_model(
    model: MomentModel, R: Restrictions, rhs: ArrayLike | None = None
) -> RestrictedModel:
    """Impose restrictions, and return a model θ = h(φ) over the parameters left free.

    Parameters
    ----------
    R
        Equations as strings (`"2*x1 + x2 = 3"`, `"b1*b2 = 1"`), a dict of values by name, or
        the matrix of Rθ = `rhs`. A string without `=` equals its `rhs`, or 0. Names are those of
        the unrestricted model, also when restricting again. Redundant ones count once.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + EXPR + TENURE", data=mf.datasets.load("wage"))
    >>> mf.rest_model(model, "EXPR = TENURE").par_names
    ('Intercept', 'S', 'TENURE')
    """


@generic
def get_restrict(
    model: MomentModel, theta: Theta, R: Restrictions | None = None, rhs: ArrayLike | None = None
) -> RestrictionValues:
    """Evaluate restrictions R(θ) = q at the full vector: `R`, its Jacobian `dR`, and `q`.

    They are a restricted model's own, unless `R` is given.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.get_restrict(model, [1, 4], "2*x = 3").R.to_list()
    [8.0]
    """


@typed_as(_UpdateCalls)
@also_named(("model",))
@generic
def update(fit: Fit | MomentModel, **changes: Any) -> Fit | MomentModel:
    """Return a model with some settings changed, or refit with some options changed.

    A model takes `vcov`, `vcov_options`, `centered_vcov`, `obs_weights`, `absorb`, `smooth`,
    `theta0` and its builder's other arguments; a user's model takes its own fields too. The result
    is what building afresh and re-modelling again would give, except that new `data` replace a
    subset. A fit takes its estimator's options, `model` to swap the model, and any change to that
    model.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S", data=mf.datasets.load("wage"))
    >>> mf.update(model, vcov="MDS").vcov
    MDS()
    """


@generic
def select_moments(model: MomentModel, which: Which) -> MomentModel:
    """Keep some moments, in the order given. `model[which]` does the same.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S", "~ MED + KWW", data=mf.datasets.load("wage"))
    >>> mf.select_moments(model, ["KWW", 0]).mom_names
    ('KWW', 'Intercept')
    """


@generic
def drop_moments(model: MomentModel, which: Which) -> MomentModel:
    """Leave some moments out.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S", "~ MED + KWW", data=mf.datasets.load("wage"))
    >>> mf.drop_moments(model, "MED").mom_names
    ('Intercept', 'KWW')
    """


@generic
def shift_moments(model: MomentModel, by: Theta) -> MomentModel:
    """Subtract a constant vector from every row of the moments.

    Examples
    --------
    >>> model = mf.moment_model(["x ~ mu"], data={"x": [1, 3]}, theta0={"mu": 0})
    >>> mf.mean_moment(mf.shift_moments(model, [2]), [0]).to_list()
    [0.0]
    """


@generic
def subset(model: MomentModel, rows: ArrayLike | slice) -> MomentModel:
    """Keep some of the model's rows, given by a mask or by positions, which may repeat.

    A pandas mask is matched by index, and any mask may cover the data as it was before
    incomplete rows were dropped. Positions count the model's own rows.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> mf.subset(mf.moment_model("LW ~ S", data=wage), wage.SMSA == 1).n
    534
    """


@generic
def absorb(model: MomentModel, effects: str | Sequence[str] | Mapping[str, Any]) -> MomentModel:
    """Project fixed effects out of the instruments and the residual, without forming dummies.

    The effects must add to the residual, and the instruments be strictly exogenous. Rows that lack
    an effect, have no weight or are alone in a level are left out. Standard errors and tests allow
    for the degrees of freedom, which `model.absorbed` counts. Absorbing again adds effects.

    Parameters
    ----------
    effects
        A column's name, an interaction `"sector:year"`, a list of those, or a dict from names to
        values.

    Examples
    --------
    >>> model = mf.moment_model("log(emp) ~ log(wage)", data=mf.datasets.load("empl_uk"))
    >>> mf.absorb(model, ["firm", "year"]).absorbed.levels
    {'firm': 140, 'year': 9}
    """


@generic
def merge(model: MomentModel, *others: MomentModel) -> SystemModel:
    """Stack models and systems on the same rows into one system, with the first's covariance.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> both = [mf.moment_model(g, data=wage) for g in ("LW ~ S", "LW80 ~ S80")]
    >>> mf.merge(*both).par_names
    ('Eqn1.Intercept', 'Eqn1.S', 'Eqn2.Intercept', 'Eqn2.S80')
    """


@generic
def equation(system: MomentModel, which: Which) -> MomentModel:
    """Take one equation out of a system as a plain model, or a list of them as a system.

    Examples
    --------
    >>> system = mf.moment_model("LW + LW80 ~ IQ", data=mf.datasets.load("wage"))
    >>> mf.equation(system, "LW80").par_names
    ('Intercept', 'IQ')
    """


@typed_as(_ConvertCalls)
@generic
def convert(model: MomentModel | Fit, cls: type, **fields: Any) -> MomentModel | Fit:
    """Rebuild a model as another class, keeping its names and its covariance.

    A linear model becomes a `NonlinearModel`, and any model a `FunctionModel`. A model or a fit
    also becomes a subclass of its own class; `fields` gives the subclass's new fields.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2], "x": [0, 1, 2]})
    >>> mf.convert(model, mf.FunctionModel).par_names
    ('Intercept', 'x')
    """


@generic
def kernapply(model: MomentModel, theta: Theta | None = None) -> SmoothedMoments:
    """Return the kernel-smoothed moments at `theta` as `smoothx`, with the window used.

    Examples
    --------
    >>> hac = mf.HAC(kernel="bartlett", bw=1)
    >>> model = mf.moment_model("y ~ 1", data={"y": [0, 3, 6, 0]}, vcov=hac)
    >>> mf.kernapply(model, [0]).smoothx.ravel()
    array([3., 3.])
    """
