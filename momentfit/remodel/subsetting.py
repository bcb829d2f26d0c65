"""Models on some of their rows."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.sample import Sample
from momentfit.dispatch import Generic
from momentfit.errors import DataError, SpecificationError, recording, warn
from momentfit.generics.models import d_residuals, eval_moment, fitted, residuals
from momentfit.generics.private import (
    describe,
    iid_factor,
    instrument_columns,
    instrument_root,
    reconfigure,
)
from momentfit.generics.remodel import subset
from momentfit.models.base import MomentModel, Remodel, inherited
from momentfit.models.defaults import DEFINITION, require_theta
from momentfit.models.formula import FormulaModel
from momentfit.models.linear import LinearModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.regression import RegressionModel, screen_instruments
from momentfit.models.system import SystemModel, factor_from_rows
from momentfit.remodel.lineage import Recipe
from momentfit.remodel.merging import share_store, stack
from momentfit.remodel.restricted import RestrictedModel, has_own_covariance
from momentfit.remodel.row_maps import RowMap
from momentfit.remodel.selection import SelectedMoments, ShiftedMoments
from momentfit.types import FloatArray, IntArray


def row_positions(model: MomentModel, rows: Any) -> IntArray:
    """Read a mask, a slice or positions."""
    if isinstance(rows, slice):
        rows = np.arange(model.n)[rows]
    values = np.asarray(rows)
    if values.dtype == bool or (isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows)):
        mask = model.sample_rows.lookup(rows, "The mask of rows")
        if mask.isna().any():
            raise DataError("The mask of rows has missing values. Fill them with True or False.")
        values = np.flatnonzero(mask.to_numpy(dtype=bool))
    if not values.size:
        raise DataError("No rows are left: the subset is empty.")
    if values.ndim != 1 or values.dtype.kind not in "iu":
        raise SpecificationError("rows must be a mask, a slice, or whole-number positions.")
    if len(values) >= max(model.n, 20) and np.isin(values, (0, 1)).all():
        raise SpecificationError(
            "rows holds only zeros and ones, which would be read as the first two rows. "
            "For a mask, pass rows == 1."
        )
    if isinstance(rows, pd.Index) and not model.sample_rows.index.equals(pd.RangeIndex(model.n)):
        raise SpecificationError(
            "rows is an index, but rows are chosen by position, and the model's labels are not "
            "its positions. For labels, pass the mask data.index.isin(rows)."
        )
    if values.min() < -model.n or values.max() >= model.n:
        raise SpecificationError(f"Positions of rows start at 0, and the model has {model.n} rows.")
    return values.astype(np.intp) % model.n


def _on(sample: Sample) -> dict[str, Any]:
    return {"n": sample.n, "origin": sample}


def _marked(recipe: Recipe | None) -> Recipe | None:
    return recipe and attrs.evolve(recipe, some_rows=True)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SomeRows(RowMap):
    """The parent's moments at the positions `rows`."""

    rows: IntArray

    def apply(self, rows: FloatArray) -> FloatArray:
        return rows[self.rows]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return np.bincount(self.rows, shares, self.parent.n).astype(np.float64)

    def on(self, parent: MomentModel) -> MomentModel:
        return parent  # Positions mean nothing in other data, which replace the subset.


@subset.register(MomentModel)
def _general_subset(model: MomentModel, rows: Any) -> MomentModel:
    at = row_positions(model, rows)
    if has_own_covariance(model.vcov, model):
        warn(
            f"{describe.raw(model)} has its own method for the moments' covariance, which cannot "
            "be applied to some of its rows, so the general one is used. To keep it, register a "
            "method of subset."
        )
    return SomeRows(parent=model, rows=at, **inherited(model, **_on(model.sample_rows.take(at))))


@describe.register(SomeRows)
def _some_rows_description(thing: SomeRows) -> str:
    return f"{describe.raw(thing.parent)}, on a subset of its rows"


def _some_of_parent(function: Generic[..., Any]) -> None:
    @function.register(SomeRows)
    def _some_rows_function(model: SomeRows, theta: FloatArray | None = None) -> Any:
        return function(model.parent, require_theta(theta, model)).iloc[model.rows]


for _function in (residuals, fitted, d_residuals):
    _some_of_parent(_function)

instrument_root.register(SomeRows)(instrument_root.dispatch(MomentModel))


@instrument_columns.register(SomeRows)
def _some_rows_instrument_columns(model: SomeRows) -> Any:
    found = instrument_columns.raw(model.parent)
    return found and (found[0][model.rows], found[1])


@iid_factor.register(SomeRows)
def _some_rows_iid_factor(model: SomeRows, theta: FloatArray) -> Any:
    parent = model.parent
    if parent.obs_weights is not None:  # The subset's own weights are those that count.
        parent = reconfigure.raw(parent, obs_weights=None)
    structured = model.row_weights.scale is None and iid_factor.raw(parent, theta)
    return factor_from_rows(model, theta) if structured else None


@subset.register((LinearModel, NonlinearModel), relies_on=DEFINITION)
def _linear_nonlinear_subset(model: RegressionModel, rows: Any) -> MomentModel:
    at = row_positions(model, rows)
    sample = model.sample_rows.take(at)
    fields: dict[str, Any] = _on(sample) | model.on_rows(at) | {"recipe": _marked(model.recipe)}
    some = attrs.evolve(model, store=model.store.take(at), **fields)
    with recording() as notes:
        kept = screen_instruments(
            some.store, some.row_weights, some.instrument_positions, some.mom_names
        )
    if kept["mom_names"] == some.mom_names:
        return some
    return attrs.evolve(some, notes=(*some.notes, *notes), **kept)


@subset.register(FormulaModel, relies_on=[eval_moment])
def _formula_subset(model: FormulaModel, rows: Any) -> MomentModel:
    at = row_positions(model, rows)
    variables = {name: values[at] for name, values in model.variables.items()}
    fields = _on(model.sample_rows.take(at))
    return attrs.evolve(model, variables=variables, recipe=_marked(model.recipe), **fields)


@subset.register(SystemModel, relies_on=[eval_moment])
def _system_subset(model: SystemModel, rows: Any) -> MomentModel:
    at = row_positions(model, rows)
    parts = share_store([subset.raw(part, at) for part in model.equations])
    rebuilt = stack(model.equation_names, parts)
    notes = tuple(dict.fromkeys((*model.notes, *rebuilt.notes)))
    fields = inherited(model, mom_names=rebuilt.mom_names, notes=notes, **_on(rebuilt.sample_rows))
    return attrs.evolve(model, equations=rebuilt.equations, recipe=_marked(model.recipe), **fields)


@subset.register((RestrictedModel, SelectedMoments, ShiftedMoments), relies_on=[eval_moment])
def _restricted_selected_moments_subset(model: Remodel, rows: Any) -> MomentModel:
    return model.on(subset.raw(model.parent, rows))
