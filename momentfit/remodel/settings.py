"""The same moments under another covariance, other weights or another start."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import (
    IID,
    Cluster,
    KernelCovariance,
    MomentCovariance,
    covariance_spec,
)
from momentfit.data.obs_weights import ObsWeights
from momentfit.data.sample import OnRows, Sample
from momentfit.dispatch import Composite
from momentfit.errors import DataError, MomentfitWarning, warn
from momentfit.formulas.calls import learners_in
from momentfit.generics.remodel import subset
from momentfit.models.base import MomentModel, check_covariance
from momentfit.models.system import SystemModel
from momentfit.options import finite_vector, listing
from momentfit.remodel.base import Changes, Mapped, ModelT, Remodel, Usable

SETTINGS = ("vcov", "centered_vcov", "obs_weights")


def reconfigure(model: ModelT, **settings: Any) -> ModelT:
    """Change settings in place, also in what the model is made from while its rows are the same."""
    shared = {name: value for name, value in settings.items() if name != "theta0"}
    if isinstance(model, SystemModel):
        parts = [reconfigure(part, **shared) for part in model.equations]
        if settings.get("theta0") is not None:  # `equation` and `merge` read the equations' own.
            start = finite_vector(settings["theta0"], model.par_names, "theta0")
            pairs = zip(parts, model.positions, strict=True)
            parts = [reconfigure(part, theta0=start[at]) for part, at in pairs]
        settings["equations"] = tuple(parts)
    elif isinstance(model, Remodel) and shared and has_parents_rows(model):
        settings["parent"] = reconfigure(model.parent, **shared)
    return attrs.evolve(model, **settings)


def has_parents_rows(model: Remodel) -> bool:
    if isinstance(model, Mapped):
        return not model.step.moves_rows
    return model.n == model.parent.n and not model._makes_own_rows


def with_settings(model: MomentModel, missing: str = "drop", **settings: Any) -> MomentModel:
    """Apply settings, first leaving out the rows that lack a cluster or a weight."""
    spec, weights = settings.get("vcov", model.vcov), settings.get("obs_weights")
    check_covariance(model, spec)
    if (rows := model.sample_rows.complete(spec, weights, missing)) is not None:
        settings["n_dropped"] = model.n_dropped + model.n - len(rows)
        model = subset.raw(model, rows.view(Usable))
    changed = reconfigure(model, **settings) if settings else model
    if changed.obs_weights is not model.obs_weights and model._absorbed_effects is not None:
        changed = subset.raw(changed, np.arange(changed.n).view(Usable))  # It projects anew.
    if changed.obs_weights is not model.obs_weights and (learnt := learners_of(model)):
        before, after = (each.row_weights.counts for each in (model, changed))
        # On a Dask frame the counts are not at hand, and the array is empty.
        same = np.equal(1 if before is None else before, 1 if after is None else after)
        if not (same.size and same.all()):
            warn(
                f"The model keeps what {listing(learnt)} learnt before its frequency weights "
                "changed, so its coefficients are not those of the repeated rows. Give the weights "
                "to moment_model or sys_moment_model for all the data, or repeat the rows.",
                MomentfitWarning,
            )
    return changed


def learners_of(model: MomentModel) -> list[str]:
    """The transforms that learnt from the model's rows, as its columns' names show."""
    if isinstance(model, Composite):
        parts: Any = model.made_from
        return list(dict.fromkeys(name for part in parts for name in learners_of(part)))
    text = " ".join([str(getattr(model, "formula", "")), *model.par_names, *model.mom_names])
    return list(dict.fromkeys(f"{name}()" for name in learners_in(text)))


def with_covariance(model: ModelT, vcov: str | MomentCovariance | None) -> ModelT:
    """The model on the same rows under a user's covariance; itself, if that is None or its own."""
    if vcov is None or (spec := covariance_spec(vcov)) == model.vcov:
        return model
    return reconfigure(model, vcov=bound(model, {"vcov": spec}).get("vcov", spec))


def bound(model: MomentModel, changes: Changes) -> dict[str, Any]:
    """New clusters and weights, with those given as values tied to the model's rows."""
    sample = model.sample_rows
    found: dict[str, Any] = {}
    spec, weights = changes.get("vcov"), changes.get("obs_weights")
    if sample.parent is None:
        return {}

    def tied(values: Any, held: Any, what: str) -> Any:
        """Values that the model holds already have their rows."""
        plain = not isinstance(values, (str, OnRows, pd.Series))
        known = (old for old in held if plain and type(old) is type(values))
        same = any(pd.Series(np.ravel(old)).equals(pd.Series(np.ravel(values))) for old in known)
        return values if same else sample.bind(values, what)

    if isinstance(spec, Cluster) and not all(isinstance(c, str) for c in spec.cluster):
        columns = [
            tied(column, model.vcov.references, "The cluster variable") for column in spec.cluster
        ]
        found["vcov"] = attrs.evolve(spec, cluster=columns)
    if isinstance(spec, KernelCovariance) and not all(isinstance(c, str) for c in spec.references):
        found["vcov"] = spec._mapping(lambda at, name: tied(at, model.vcov.references, name))
    if isinstance(weights, ObsWeights) and not isinstance(weights.column, str):
        held = [] if model.obs_weights is None else [model.obs_weights.column]
        found["obs_weights"] = attrs.evolve(
            weights, column=tied(weights.column, held, "obs_weights")
        )
    return found


def pop_unknown(settings: dict[str, Any], sample: Sample) -> dict[str, Any]:
    """Take out the settings whose columns `sample` lacks. They are for the rows of a later step."""
    late = {}
    for name in settings.keys() & {"vcov", "obs_weights"}:
        try:
            sample.needs(*((settings[name], None) if name == "vcov" else (IID(), settings[name])))
        except DataError:
            late[name] = settings.pop(name)
    return late
