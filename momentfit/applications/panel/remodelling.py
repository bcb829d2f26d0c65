"""The models made from a panel's: other settings, moments or entities."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.panel.instruments import screened
from momentfit.applications.panel.model import PanelModel, ungrouped
from momentfit.errors import DataError, SpecificationError, recording
from momentfit.generics.models import eval_moment
from momentfit.generics.remodel import drop_moments, select_moments, subset, update
from momentfit.models.base import MomentModel
from momentfit.remodel.base import original
from momentfit.remodel.selection import Select, all_but
from momentfit.remodel.subsetting import Subset
from momentfit.types import Which


@select_moments.register(PanelModel, relies_on=[eval_moment])
def _panel_selection(model: PanelModel, which: Which) -> PanelModel:
    step = Select.of(model, ungrouped(model, which), which)
    if step.dropped is None:
        step = attrs.evolve(step, asked=_group_names(model, which))
    return step.absorb(model, arrays=model.arrays.select(step.which))


@drop_moments.register(PanelModel)
def _panel_dropping(model: PanelModel, which: Which) -> Any:
    others = all_but(model, ungrouped(model, which), _group_names(model, which))
    return select_moments.raw(model, others)


def _group_names(model: PanelModel, which: Any) -> tuple[str, ...] | None:
    """The names in `which`, if it is made of names and some are of groups."""
    items = [which] if isinstance(which, str) else list(which) if np.ndim(which) == 1 else []
    named = all(isinstance(item, str) for item in items)
    return tuple(items) if named and not model.groups.keys().isdisjoint(items) else None


@subset.register(PanelModel, relies_on=[eval_moment])
def _panel_subset(model: PanelModel, rows: Any) -> PanelModel:
    step = Subset.of(model, _of_entities(model, rows))
    with recording() as notes:
        fields = screened(model.arrays.take(step.rows), model.mom_names)
    return step.absorb(model, data=model.data.iloc[step.rows], notes=tuple(notes), **fields)


def _of_entities(model: PanelModel, rows: Any) -> Any:
    """Turn a mask over the rows of the data into one over the entities."""
    table = model.source.table
    if np.shape(rows) != (table.n,) or not pd.api.types.is_bool_dtype(pd.Series(rows)):
        return rows
    mask = table.align(rows, "The mask of rows")
    groups = mask.groupby(table.series(model.entity).to_numpy())
    if np.any(groups.nunique(dropna=False) > 1):
        raise SpecificationError(
            f"subset keeps or leaves a panel's entities whole, but the mask varies within a "
            f"{model.entity}. To choose periods, use update(model, sample=mask)."
        )
    return groups.first().reindex(model.data.index).array


@update.register(PanelModel, remodelled=True)
def _panel_update(model: MomentModel, **changes: Any) -> Any:
    if changes.get("smooth"):
        raise SpecificationError("A panel cannot be smoothed: its rows are entities, in no order.")
    try:
        return update.dispatch(MomentModel)(model, **changes)
    except DataError:
        # The general message speaks of the panel's frame of entities as if it were the data.
        if isinstance(panel := original(model), PanelModel) and "data" not in changes:
            weights = getattr(changes.get("obs_weights"), "column", None)
            for given in (*getattr(changes.get("vcov"), "references", ()), weights):
                panel.refuse_by_row(given)
        raise
