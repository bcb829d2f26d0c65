"""`SystemModel`: a stack of equations with one flat θ."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.store import Layout
from momentfit.dispatch import Composite
from momentfit.errors import IdentificationError
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    linear_form,
    mean_moment,
    model_matrix,
    model_response,
    predict,
    residuals,
)
from momentfit.generics.private import (
    check_identified,
    default_start,
    describe,
    iid_factor,
    instrument_columns,
    instrument_root,
    linear_layout,
    moment_size,
)
from momentfit.models.base import BuiltModel, MomentModel
from momentfit.models.defaults import jacobian_of, jacobian_rows, mean_of, moments, require_theta
from momentfit.models.linear_form import LinearForm
from momentfit.numerics import blocks, factors, linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import listing, vector
from momentfit.types import FloatArray, IntArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SystemModel(Composite, BuiltModel):
    """Several models on the same rows. `sys_moment_model` and `merge` build it.

    Attributes
    ----------
    equation_names, equations
        The equations' names, and each as a model of its own.
    """

    equation_names: tuple[str, ...]
    equations: tuple[MomentModel, ...] = attrs.field(repr=False)
    positions: tuple[IntArray, ...] = attrs.field(repr=False)
    """Where each equation's parameters stand in θ."""

    @property
    def made_from(self) -> tuple[MomentModel, ...]:
        return self.equations

    def _parts(self, theta: FloatArray) -> Iterator[tuple[MomentModel, FloatArray]]:
        return zip(self.equations, (theta[at] for at in self.positions), strict=True)

    @functools.cached_property
    def _moment_slices(self) -> list[slice]:
        ends = np.cumsum([0, *(part.q for part in self.equations)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))


@describe.register(SystemModel)
def _system_description(thing: SystemModel) -> str:
    return f"{type(thing).__name__}: {listing(thing.equation_names, 8)}"


@eval_moment.register(SystemModel)
def _system_moments(model: SystemModel, theta: FloatArray) -> FloatArray:
    rows = np.empty((model.n, model.q), order="F")
    for at, (part, own) in zip(model._moment_slices, model._parts(theta), strict=True):
        rows[:, at] = moments(part, own)
    return rows


@mean_moment.register(SystemModel, relies_on=[eval_moment])
def _system_mean(model: SystemModel, theta: FloatArray) -> FloatArray:
    return np.concatenate([mean_of(part, own) for part, own in model._parts(theta)])


@moment_size.register(SystemModel, relies_on=[eval_moment])
def _system_moment_size(model: SystemModel, theta: FloatArray) -> FloatArray:
    return np.concatenate([moment_size.raw(*part) for part in model._parts(theta)])


@eval_d_moment.register(SystemModel, relies_on=[eval_moment])
def _system_jacobian(
    model: SystemModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    out = np.zeros((model.q if lambda_ is None else model.n, model.k), order="F")
    for part, at, rows in zip(model.equations, model.positions, model._moment_slices, strict=True):
        if lambda_ is None:
            out[rows, at] = jacobian_of(part, theta[at], imp_prob)
        else:
            shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
            out[:, at] += jacobian_rows(part, theta[at], lambda_[rows], shares)
    return out


@linear_form.register(SystemModel, relies_on=[eval_moment])
def _system_form(model: SystemModel) -> LinearForm | None:
    forms = [linear_form.raw(part) for part in model.equations]
    return LinearForm.stack(forms, model.positions, model.k) if all(forms) else None


@linear_layout.register(SystemModel, relies_on=[eval_moment])
def _system_layout(model: SystemModel) -> Layout | None:
    parts = [linear_layout.raw(part) for part in model.equations]
    if not all(part and part.store is parts[0].store for part in parts):
        return None
    slopes = [np.zeros((model.k, *part.offset.shape)) for part in parts]
    for slope, part, at in zip(slopes, parts, model.positions, strict=True):
        slope[at] = part.slopes
    offset, instruments = (
        np.hstack([p.offset for p in parts]),
        sum((p.instruments for p in parts), ()),
    )
    return Layout(parts[0].store, offset, np.concatenate(slopes, axis=2), instruments)


@instrument_columns.register(SystemModel)
def _system_instrument_columns(model: SystemModel) -> tuple[FloatArray, IntArray] | None:
    parts = [instrument_columns.raw(part) for part in model.equations]
    if not all(parts):
        return None
    firsts = np.cumsum([0, *(equations.max() + 1 for _, equations in parts[:-1])])
    equations = np.concatenate([part[1] + first for part, first in zip(parts, firsts, strict=True)])
    return np.hstack([columns for columns, _ in parts]), equations


@instrument_root.register(SystemModel)
def _system_instrument_root(model: SystemModel) -> FloatArray | None:
    roots = [instrument_root.raw(part) for part in model.equations]
    return (
        None
        if any(root is None for root in roots)
        else linalg.block_diagonal(*map(linalg.upper, roots))
    )


def homoskedastic_factor(
    errors: FloatArray, instruments: FloatArray, equations: IntArray
) -> CovarianceRoot:
    """The factor of the blocks σ_jl Z_j′Z_l/n, from roots of Σ and of Z′Z/n."""
    spread = linalg.upper(errors)[:, equations]
    safe = factors.safe_factor((spread.T @ spread) * (instruments.T @ instruments))
    return safe or CovarianceRoot((spread[:, None] * instruments).reshape(-1, len(equations)))


def factor_from_rows(model: MomentModel, theta: FloatArray) -> CovarianceRoot:
    """`homoskedastic_factor` for any model that has residuals and instruments."""
    columns, equations = instrument_columns.raw(model)
    errors, shares = np.asarray(residuals.raw(model, theta)).reshape(model.n, -1), model.row_weights
    root = model.sample_rows.memo.get(model, lambda: blocks.gram_root(columns, shares.all_shares()))
    return homoskedastic_factor(blocks.gram_root(errors, shares.all_shares()), root, equations)


@iid_factor.register(SystemModel, relies_on=[eval_moment])
def _system_iid_factor(model: SystemModel, theta: FloatArray) -> CovarianceRoot | None:
    if not model.row_weights.keeps_iid:
        return None
    layout = linear_layout.raw(model)
    if layout is None:
        structured = all(iid_factor.raw(part, own) for part, own in model._parts(theta))
        return factor_from_rows(model, theta) if structured else None
    root, sizes = layout.store.root(model.row_weights), list(map(len, layout.instruments))
    equations = np.repeat(np.arange(len(sizes)), sizes)
    instruments = root[:, np.concatenate(layout.instruments)]
    return homoskedastic_factor(root @ layout.coefficients(theta), instruments, equations)


@default_start.register(SystemModel)
def _system_start(model: SystemModel) -> FloatArray | None:
    if model.theta0 is not None or linear_form.raw(model) is not None:
        return default_start.dispatch(MomentModel)(model)
    start = np.empty(model.k)
    for part, at in reversed(list(zip(model.equations, model.positions, strict=True))):
        if (own := default_start.raw(part)) is None:
            return None
        start[at] = own
    return start


@check_identified.register(SystemModel)
def _system_identification(model: SystemModel) -> None:
    users = np.bincount(np.concatenate(model.positions), minlength=model.k)
    faults = []
    for name, part, at in zip(model.equation_names, model.equations, model.positions, strict=True):
        try:
            if (users[at] == 1).all():  # A shared parameter may be identified elsewhere.
                check_identified.raw(part)
        except IdentificationError as error:
            faults.append(f"Equation {name}: {error}")
    if faults:
        raise IdentificationError(" ".join(faults))
    check_identified.dispatch(MomentModel)(model)


def _side_by_side(model: SystemModel, parts: list[Any]) -> pd.DataFrame:
    """One column for each equation; an equation with several columns prefixes their names."""
    columns = [
        part.rename(name) if part.ndim == 1 else part.add_prefix(f"{name}.")
        for name, part in zip(model.equation_names, parts, strict=True)
    ]
    table: pd.DataFrame = pd.concat([c.reset_index(drop=True) for c in columns], axis=1)
    return table.set_axis(parts[0].index)


@residuals.register(SystemModel)
def _system_residuals(model: SystemModel, theta: FloatArray | None = None) -> pd.DataFrame:
    return _side_by_side(
        model, [residuals(*part) for part in model._parts(require_theta(theta, model))]
    )


@fitted.register(SystemModel)
def _system_fitted(model: SystemModel, theta: FloatArray | None = None) -> pd.DataFrame:
    return _side_by_side(
        model, [fitted(*part) for part in model._parts(require_theta(theta, model))]
    )


@predict.register(SystemModel)
def _system_prediction(model: SystemModel, data: object = None, theta: Any = None) -> pd.DataFrame:
    point = vector(theta, model.par_names)
    return _side_by_side(model, [predict(part, data, own) for part, own in model._parts(point)])


@model_response.register(SystemModel)
def _system_response(model: SystemModel) -> pd.DataFrame:
    return _side_by_side(model, [model_response(part) for part in model.equations])


@model_matrix.register(SystemModel)
def _system_matrix(model: SystemModel, type: str = "regressors") -> pd.DataFrame:
    return _side_by_side(model, [model_matrix(part, type) for part in model.equations])


@d_residuals.register(SystemModel)
def _system_d_residuals(model: SystemModel, theta: FloatArray) -> pd.DataFrame:
    frames = []
    for part, at in zip(model.equations, model.positions, strict=True):
        own = d_residuals(part, theta[at])
        slopes = np.zeros((len(own), model.k))
        slopes[:, at] = own
        frames.append(pd.DataFrame(slopes, own.index, list(model.par_names)))
    return pd.concat(frames, axis=1, keys=list(model.equation_names))
