"""From R's `g`, `x` and `t0` to a model."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.tables import Table
from momentfit.errors import SpecificationError
from momentfit.formulas.formula import parse_equation
from momentfit.generics.remodel import convert, select_moments, update
from momentfit.models.base import MomentModel
from momentfit.models.build import moment_model
from momentfit.models.system import SystemModel
from momentfit.options import INTERCEPT, floats
from momentfit.types import FloatArray

MomentFunction = Callable[[FloatArray, Any], Any]


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Responses(SystemModel):
    """One equation for each response, with the response varying fastest in θ."""


def _interleaved(system: SystemModel) -> Responses:
    names, count = system.equation_names, len(system.equations)
    regressors = system.equations[0].par_names
    return convert(
        system,
        Responses,
        par_names=[f"{name}_{regressor}" for regressor in regressors for name in names],
        positions=tuple(np.arange(j, system.k, count) for j in range(count)),
        theta0=None,
    )


@update.register(Responses)
def _responses_update(model: Responses, **changes: Any) -> MomentModel:
    # On new data the system is built again, equation by equation.
    moved: MomentModel = update.dispatch(SystemModel)(model, **changes)
    if isinstance(moved, Responses) and moved.par_names != model.par_names:
        return _interleaved(moved)
    return moved


def instruments(formula: str, x: Any, data: object) -> Any:
    """Put a matrix's constant first, and give it one if the equation has one."""
    if x is None or isinstance(x, str):
        return x
    z = pd.DataFrame(Table.of(data).align(x, "The matrix of instruments"))
    named = not z.columns.equals(pd.RangeIndex(z.shape[1]))
    z.columns = pd.Index([str(name) if named else f"z{name}" for name in z.columns])
    flat = np.flatnonzero((z.nunique().to_numpy() == 1) & z.fillna(0).ne(0).any().to_numpy())
    if flat.size:
        order = [flat[0], *np.delete(np.arange(z.shape[1]), flat[0])]
        z = z.iloc[:, order]
        return z.set_axis([INTERCEPT, *z.columns[1:]], axis=1)
    if parse_equation(formula).regressors.intercept:
        z.insert(0, INTERCEPT, 1.0, allow_duplicates=True)
    return z


@attrs.frozen(repr=False)
class _Unlabelled:
    """A moment function without its columns' names, by which a bandwidth would skip a constant."""

    g: MomentFunction

    @property
    def __name__(self) -> str:
        return str(getattr(self.g, "__name__", "g"))

    def __call__(self, theta: FloatArray, x: Any) -> Any:
        return np.asarray(self.g(theta, x))


def model_of(g: Any, x: Any, t0: Any, gradv: Any, data: object, **settings: Any) -> MomentModel:
    """The model of a linear formula or of a function."""
    if callable(g):
        if t0 is None:
            raise SpecificationError(
                "A moment function needs starting values, one for each parameter: give t0 (tet0 "
                "for GEL)."
            )
        model = moment_model(g, x, data=data, theta0=t0, grad=gradv, **settings)
        if INTERCEPT not in model.mom_names:
            return model
        return moment_model(_Unlabelled(g), x, data=data, theta0=t0, grad=gradv, **settings)
    if not isinstance(g, str):
        raise SpecificationError(
            f"g must be a formula or a function g(theta, x), not a {type(g).__name__}. For a "
            "system of equations use sys_gmm."
        )
    if gradv is not None:
        raise SpecificationError("gradv is for functions: a formula is differentiated exactly.")
    model = moment_model(g, instruments(g, x, data), data=data, **settings)
    if not isinstance(model, SystemModel):
        return model
    order = np.arange(model.q).reshape(len(model.equations), -1).T.ravel()
    return select_moments(_interleaved(model), order)


def model_and_interval(
    g: Any, x: Any, t0: Any, gradv: Any, data: object, optfct: str, **settings: Any
) -> tuple[MomentModel, Any, FloatArray | None]:
    """The model, its start, and the interval that `t0` is if `optimize` seeks one parameter."""
    if optfct == "optimize" and t0 is not None and not isinstance(t0, Mapping) and np.size(t0) == 2:
        ends = np.sort(floats("t0", t0).ravel())
        middle = [float(ends.mean())]
        try:
            model = model_of(g, x, middle, gradv, data, **settings)
        except SpecificationError:
            model = None  # The function needs both values, so they are a start after all.
        if model is not None and model.k == 1:
            return model, middle, ends
    return model_of(g, x, t0, gradv, data, **settings), t0, None
