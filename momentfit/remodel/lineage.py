"""Building a model again from its lineage: change the arguments, build, and replay the steps."""

import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import IID
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import Sample
from momentfit.dispatch import packaged_base
from momentfit.errors import SpecificationError
from momentfit.generics.doors import series
from momentfit.generics.private import describe
from momentfit.models.base import BuiltModel, MomentModel, own_fields
from momentfit.options import by_name, listing, vector
from momentfit.remodel.base import Mapped, has_new_rows
from momentfit.remodel.settings import (
    SETTINGS,
    learners_of,
    pop_unknown,
    reconfigure,
    with_settings,
)


def is_flat(theta0: Any) -> bool:
    """Whether these are numbers, rather than a start for each equation."""
    if not isinstance(theta0, (Mapping, list, tuple)):
        return theta0 is not None
    values = theta0.values() if isinstance(theta0, Mapping) else theta0
    return all(isinstance(value, numbers.Real) for value in values)


def rebuild(model: BuiltModel, changes: dict[str, Any]) -> MomentModel:
    """The model as if it had been built with `changes` from the start."""
    if (lineage := model.lineage) is None:
        raise SpecificationError(
            f"{describe.raw(model)} was derived from another model, so {listing(changes)} cannot "
            "be changed on it. Update that model, and derive this one again."
        )
    arguments = dict(lineage.arguments)
    given = dict(changes)
    for alias, name in lineage.aliases.items():
        if alias in given and name not in given:
            given[name] = given.pop(alias)
    start = None if "theta0" in changes or lineage.finds_start else model.theta0
    same_function = given.keys().isdisjoint({"g", "objective"})
    if is_flat(given.get("theta0")) and (same_function or "theta0" not in arguments):
        # A builder reads names from theta0, and a system's takes one start for each equation.
        start = series(vector(given.pop("theta0"), model.par_names, "theta0"), model.par_names)
        if by_name(arguments.get("theta0")) and is_flat(arguments["theta0"]):
            given["theta0"] = start
    settings = {name: given.pop(name, getattr(model, name)) for name in SETTINGS}
    late = {name: settings.pop(name) for name in SETTINGS if name not in arguments}
    if model.sample_rows.parent is not None and not has_new_rows(changes, model):
        late |= pop_unknown(settings, Sample(model.sample_rows.table))
    given_late = late.get("obs_weights")
    whole = "obs_weights" in arguments and not lineage.steps
    if whole and isinstance(given_late, FrequencyWeights) and learners_of(model):
        # The builder must see them. The rows that they skip were left out, and stay so.
        sample, counts = model.sample_rows, np.full(model.sample_rows.table.n, np.nan)
        counts[sample.table_rows] = late.pop("obs_weights").read(sample)
        column = pd.Series(counts, sample.table.index, name=given_late.label)
        settings["obs_weights"] = FrequencyWeights(column)
    chosen = {"vcov": IID(), "obs_weights": None} | settings | given
    built = lineage.build(**{name: chosen.get(name, value) for name, value in arguments.items()})
    if start is not None and built.par_names == model.par_names:
        built = reconfigure(built, theta0=start)
    built = keeping_class(built, model)
    for step in lineage.steps:
        built = step.replay(built, changes)
    return with_settings(built, given.get("missing", "drop"), **late) if late else built


def keeping_class(built: MomentModel, model: MomentModel) -> MomentModel:
    """Give `built` the class of `model`, and the fields that a subclass adds."""
    if isinstance(built, Mapped):  # As when rows that lack a cluster were left out.
        return attrs.evolve(built, parent=keeping_class(built.parent, model))
    if isinstance(model, type(built)):
        return (
            built
            if type(built) is type(model)
            else attrs.evolve(model, **own_fields(built, object))
        )
    if packaged_base(type(model)) is not type(model):
        raise SpecificationError(
            f"These changes make a {type(built).__name__}, which cannot stay a "
            f"{type(model).__name__}. Build the new model with moment_model."
        )
    return built
