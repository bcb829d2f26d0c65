"""`update` for models on a Dask frame, where new clusters or weights are checked by a pass."""

import functools
from typing import Any

import attrs

from momentfit.covariance.specs import covariance_spec
from momentfit.data.sample import ObsWeights
from momentfit.distributed.source import (
    PartitionedRows,
    PartitionedSample,
    PartitionedStore,
    required_by,
)
from momentfit.generics.private import reconfigure
from momentfit.generics.remodel import update
from momentfit.models.base import MomentModel, inherited
from momentfit.models.linear import LinearModel
from momentfit.models.regression import screen_instruments
from momentfit.models.system import SystemModel
from momentfit.options import spelling
from momentfit.remodel.merging import stack
from momentfit.remodel.updating import SETTINGS, changeable, maybe_smooth


@update.register((LinearModel, SystemModel))
def _linear_system_update(model: LinearModel | SystemModel, **changes: Any) -> Any:
    sample = model.sample_rows
    if not isinstance(sample, PartitionedSample):
        return update.dispatch(MomentModel)(model, **changes)
    changes = changeable(model).respell(changes)
    if not changes.keys() <= {*SETTINGS, "vcov_options", "theta0", "missing", "smooth"}:
        return update.dispatch(MomentModel)(model, **changes)
    smooth = changes.pop("smooth", False)
    missing = spelling("missing", changes.pop("missing", "drop"), ("drop", "raise"))
    spec = covariance_spec(changes.get("vcov", model.vcov), changes.pop("vcov_options", None))
    given, old = changes.get("obs_weights", model.obs_weights), sample.source
    changes |= {"vcov": spec, "obs_weights": given}
    if unchecked := [name for name in required_by(spec, given) if name not in old.complete]:
        scan = attrs.evolve(old.scan, required=(*old.scan.required, *unchecked))
        new = PartitionedRows.survey(
            scan, old.maker, given if isinstance(given, ObsWeights) else None, "drop"
        )
        if new.census.kept < old.census.kept:
            new.census.check(missing)
            return maybe_smooth(_on_fewer_rows(model, new, changes), smooth)
        old.complete.update(unchecked)
        old.known.update(new.known | old.known)
    return maybe_smooth(reconfigure.raw(model, **changes), smooth)


def _on_fewer_rows(model: Any, source: PartitionedRows, changes: dict[str, Any]) -> MomentModel:
    """The model with new settings, and the columns that it has learnt, on the rows of `source`."""
    sample, store = PartitionedSample(source.scan.table, source=source), PartitionedStore.of(source)
    rows: dict[str, Any] = {
        "n": sample.n,
        "n_dropped": source.census.rows - sample.n,
        "origin": sample,
    }
    shared = rows | {name: value for name, value in changes.items() if name in SETTINGS}

    def moved(part: LinearModel) -> LinearModel:
        extensions = getattr(part.store, "extensions", ())
        own = functools.reduce(PartitionedStore.extended, extensions, store)
        part = attrs.evolve(part, store=own, **shared)
        at, names = part.instrument_positions, part.mom_names
        return attrs.evolve(part, **screen_instruments(part.store, part.row_weights, at, names))

    if isinstance(model, LinearModel):
        return attrs.evolve(moved(model), **changes)
    rebuilt = stack(model.equation_names, list(map(moved, model.equations)))
    fields = inherited(model, mom_names=rebuilt.mom_names, **rows | changes)
    return attrs.evolve(model, equations=rebuilt.equations, **fields)
