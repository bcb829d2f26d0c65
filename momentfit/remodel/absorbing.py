"""`absorb`: a model without the fixed effects that add to its residual; and those effects."""

from typing import Any

import attrs
import pandas as pd

from momentfit.data.effects import Named, named_effects, read_effects
from momentfit.distributed.partitions import is_partitioned
from momentfit.errors import SpecificationError
from momentfit.generics.models import fixed_effects
from momentfit.generics.private import describe, effect_coefficients
from momentfit.generics.remodel import absorb, update
from momentfit.models.absorbed import AbsorbedModel, instruments_of, no_residual
from momentfit.models.base import Lineage, MomentModel, effects_of
from momentfit.models.defaults import require_theta
from momentfit.models.regression import RegressionModel
from momentfit.models.system import SystemModel
from momentfit.remodel.base import Mapped, Remodel, Step, is_mapped, original
from momentfit.remodel.projecting import Projection, require_unmixed
from momentfit.types import FloatArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Absorb(Step):
    """It starts a lineage of its own, from the model with its effects still in it."""

    named: Named

    def lineage_of(self, model: MomentModel) -> Lineage:
        return Lineage(absorb_named, {"model": model, "named": self.named})


class Resolved(dict[str, Any]):
    """Effects that have been read already."""


def absorb_named(model: MomentModel, named: Named) -> MomentModel:
    found: MomentModel = absorb.raw(model, Resolved(named))
    return found


def source_of(model: MomentModel) -> tuple[MomentModel, Named] | None:
    """The unabsorbed model and its effects, if `absorb` itself made this one."""
    lineage = getattr(model, "lineage", None)
    if lineage is None or lineage.build is not absorb_named:
        return None
    return lineage.arguments["model"], lineage.arguments["named"]


def read_named(effects: Any, model: MomentModel) -> Named:
    if effects is None:
        return {}
    if is_partitioned(model.sample_rows.table):
        raise SpecificationError(
            "Absorbing effects needs the rows in memory, and a Dask frame is never gathered. Pass "
            "data.compute(), or write C(column) for an effect with few levels."
        )
    return effects if isinstance(effects, Resolved) else named_effects(effects, model.sample_rows)


def _earlier(model: MomentModel) -> Named:
    if found := source_of(model):
        return found[1]
    if isinstance(model, Remodel | SystemModel):
        return _earlier(model.made_from[0])
    raise SpecificationError(
        f"{describe.raw(model)} was derived from another model, so it takes no more effects. "
        "Absorb them in that model, and derive this one again."
    )


@absorb.register((MomentModel, Remodel, SystemModel, AbsorbedModel))
def _general_absorption(model: MomentModel, effects: Any) -> MomentModel:
    if effects is None:
        return model
    require_unmixed(model)
    if model.smoothing is not None or getattr(original(model), "_rows_are_entities", False):
        raise no_residual(model)
    if not (named := read_named(effects, model)):
        return model
    if model._absorbed_effects is not None:
        return update.raw(model, absorb=Resolved({**_earlier(model), **named}))
    if is_mapped(model) and not model.step.moves_rows:
        return model.on(absorb_named(model.parent, named))
    absorb.route(model).warn()
    if not isinstance(model, RegressionModel | SystemModel):
        instruments_of(model)  # Before its lack of a frame is blamed.
    lineage = getattr(original(model), "lineage", None)
    missing = lineage.arguments.get("missing", "drop") if lineage else "drop"
    each, rows = read_effects(named, model.sample_rows, missing)
    lost = model.n_dropped + (0 if rows is None else model.n - len(rows))
    return Projection.of(model, each, rows).apply(model, Absorb(named=named), n_dropped=lost)


@fixed_effects.register(MomentModel)
def _general_effects(model: MomentModel, theta: FloatArray | None = None) -> Any:
    if model._absorbed_effects is None:
        raise SpecificationError(
            f"{describe.raw(model)} has no absorbed effects. Build it with absorb='column'."
        )
    if not isinstance(model, RegressionModel):
        raise SpecificationError(
            f"{describe.raw(model)} has no residual to take the effects from. Ask for those of "
            "its parent, at the parent's parameters."
        )
    return effects_of(model).by_level(effect_coefficients.raw(model, require_theta(theta, model)))


@fixed_effects.register(Mapped)
def _mapped_effects(model: Mapped, theta: FloatArray | None = None) -> Any:
    return fixed_effects(model.parent, model.step.expand(require_theta(theta, model)))


@fixed_effects.register(SystemModel)
def _system_effects(model: SystemModel, theta: FloatArray | None = None) -> Any:
    point = require_theta(theta, model)
    pairs = zip(model.equations, model.positions, strict=True)
    parts = [fixed_effects(part, point[at]) for part, at in pairs]
    keys = list(model.equation_names)
    return {name: pd.concat([p[name] for p in parts], axis=1, keys=keys) for name in parts[0]}
