"""What a re-modelled model says of each observation: residuals, fitted values and matrices."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from momentfit.errors import SpecificationError
from momentfit.generics.models import (
    d_residuals,
    fitted,
    linear_form,
    model_matrix,
    model_response,
    predict,
    residuals,
)
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import require_theta
from momentfit.models.system import SystemModel
from momentfit.options import plain, vector
from momentfit.remodel.base import Mapped, observed, original
from momentfit.remodel.subsetting import Subset
from momentfit.types import FloatArray


def _on_rows(model: Mapped, values: Any) -> Any:
    """The parent's values by observation, on the rows of a subset."""
    step, source = model.step, observed(model.parent)
    if not isinstance(step, Subset):
        return values
    by_period = model.smoothing and model.sample_rows.table is not source.sample_rows.table
    if by_period:
        raise SpecificationError(
            "These rows are windows of periods, which have no such values. Take the subset before "
            "smoothing."
        )
    if len(values) != source.n:
        raise SpecificationError(
            f"{describe.raw(source)} has {len(values)} such values for {source.n} rows, so those "
            "of a subset are not known. Register a method of subset for its class."
        )
    same = source.n == model.parent.n
    return values.iloc[step.rows if same else source.sample_rows.positions_of(model.sample_rows)]


@residuals.register(Mapped)
def _mapped_residuals(model: Mapped, theta: FloatArray | None = None) -> Any:
    return _on_rows(model, residuals(model.parent, model.step.expand(require_theta(theta, model))))


@fitted.register(Mapped)
def _mapped_fitted(model: Mapped, theta: FloatArray | None = None) -> Any:
    return _on_rows(model, fitted(model.parent, model.step.expand(require_theta(theta, model))))


@predict.register(Mapped)
def _mapped_prediction(model: Mapped, data: object = None, theta: Any = None) -> Any:
    values = predict.raw(model.parent, data, model.step.expand(vector(theta, model.par_names)))
    return _on_rows(model, values) if data is None else values


@d_residuals.register(Mapped)
def _mapped_d_residuals(model: Mapped, theta: FloatArray) -> Any:
    outer = _on_rows(model, d_residuals(model.parent, model.step.expand(theta)))
    if model.step.restriction is None:
        return outer

    def chained(part: Any) -> pd.DataFrame:
        values = model.step.chain(part.to_numpy(), theta)
        return pd.DataFrame(values, outer.index, list(model.par_names))

    if outer.columns.nlevels == 1:
        return chained(outer)
    return pd.concat({name: chained(outer[name]) for name in outer.columns.unique(0)}, axis=1)


def _designs(model: MomentModel, at: FloatArray) -> dict[str, pd.DataFrame] | None:
    """Each equation's X, a column for each parameter, if its right side is Xθ; else None."""
    if isinstance(original(model), SystemModel) or model_response(model).ndim > 1:
        if linear_form.raw(model) is None:
            return None
        slopes: Any = d_residuals(model, at)
        return {name: -slopes[name] for name in slopes.columns.unique(0)}
    x = None
    with contextlib.suppress(SpecificationError):  # What a model lacks cannot speak against it.
        x = model_matrix(model)
        right = (
            model_response(model) - residuals(model, at)
            if model._absorbed_effects
            else fitted(model, at)
        )
        linear = x.shape[1] == model.k and np.allclose(right, x @ at)
        return {"": x} if linear else None
    return {"": x} if x is not None and x.shape[1] == model.k else None


@model_response.register(Mapped)
def _mapped_response(model: Mapped) -> Any:
    y, h = _on_rows(model, model_response(model.parent)), model.step.restriction
    if h is None or h.directions is None or not (designs := _designs(model.parent, h.anchor)):
        return y
    return y - np.column_stack([x @ h.anchor for x in designs.values()]).reshape(y.shape)


@model_matrix.register(Mapped)
def _mapped_matrix(model: Mapped, type: str = "regressors") -> Any:
    step, values = model.step, _on_rows(model, model_matrix(model.parent, type))
    if plain(type) == "instruments":
        selected = step.which is not None and values.shape[1] == model.parent.q
        return values.iloc[:, step.which] if selected else values
    if (h := step.restriction) is None:
        return values
    system = isinstance(original(model), SystemModel)
    if h.directions is not None and values.shape[1] == model.parent.k and not system:
        return pd.DataFrame(values.to_numpy() @ h.directions, values.index, list(model.par_names))
    if h.directions is None or not (designs := _designs(model.parent, h.anchor)):
        raise SpecificationError(
            f"{describe.raw(model)} has no matrix of regressors, which needs linear restrictions "
            "and a regressor for each parameter. d_residuals gives its counterpart at a point."
        )
    columns = {
        f"{equation}.{name.removeprefix(f'{equation}.')}": x.to_numpy() @ direction
        for equation, x in designs.items()
        for name, direction in zip(model.par_names, h.directions.T, strict=True)
        if direction[x.to_numpy().any(axis=0)].any()
    }
    return pd.DataFrame(columns, values.index)
