"""`update` for models: the model as if it had been built with the changes."""

import contextlib
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.specs import covariance_spec
from momentfit.data.effects import Named
from momentfit.data.sample import Sample
from momentfit.dispatch import Composite, packaged_base
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, recording, warn
from momentfit.generics.models import residuals
from momentfit.generics.private import describe
from momentfit.generics.remodel import absorb, update
from momentfit.keywords import Keywords
from momentfit.models.absorbed import AbsorbedModel
from momentfit.models.base import BuiltModel, MomentModel, own_fields
from momentfit.models.regression import RegressionModel
from momentfit.models.system import SystemModel
from momentfit.options import spelling
from momentfit.remodel.absorbing import Resolved, read_named, source_of
from momentfit.remodel.base import (
    Changes,
    Mapped,
    Remodel,
    Step,
    has_new_instruments,
    has_new_rows,
    observed,
)
from momentfit.remodel.instruments import is_for_own_rows, with_instruments
from momentfit.remodel.lineage import is_flat, keeping_class, rebuild
from momentfit.remodel.merging import alike, stack
from momentfit.remodel.restricted import RestrictedModel, free_values, is_restricted, on_branch
from momentfit.remodel.settings import (
    SETTINGS,
    bound,
    has_parents_rows,
    pop_unknown,
    reconfigure,
    with_settings,
)
from momentfit.remodel.smoothing import maybe_smooth

_ALWAYS = (*SETTINGS, "vcov_options", "smooth", "theta0", "data", "missing", "absorb")


class _OtherRowsError(SpecificationError):
    """An update has left merged equations on different rows."""


def _fields(model: MomentModel) -> list[str]:
    """The fields that `update` sets as they are: those that a user's class has declared."""
    if isinstance(model, BuiltModel | Remodel):
        return list(own_fields(model, packaged_base(type(model))))
    return list(own_fields(model, object))


def changeable(model: MomentModel) -> Keywords:
    """The keywords that `update` takes for this model."""
    names = [*_ALWAYS, *_fields(model)]
    if found := source_of(model):
        names += changeable(found[0]).names
    elif (lineage := getattr(model, "lineage", None)) is not None:
        names += [*lineage.arguments, *lineage.aliases]
    elif isinstance(model, Composite) and len(model.made_from) == 1:
        names += changeable(model.made_from[0]).names  # type: ignore[arg-type]
    return Keywords("update", list(dict.fromkeys(names)))


@update.register((MomentModel, Remodel, SystemModel))
def _updated_model(model: MomentModel, **changes: Any) -> MomentModel:
    changes = changeable(model).respell(changes)
    if "missing" in changes:
        changes["missing"] = spelling("missing", changes["missing"], ("drop", "raise"))
    if "vcov" in changes or "vcov_options" in changes:
        # Smoothed or summed rows have a covariance of their own, but the options are the user's.
        current = changes.get("vcov", observed(model).vcov)
        changes["vcov"] = covariance_spec(current, changes.pop("vcov_options", None))
    if not has_new_rows(changes, model):
        changes |= bound(model, changes)
    choice = changes.pop("smooth", False) if model.smoothing is None else False
    if "smooth" in changes and not isinstance(model, Remodel):
        raise SpecificationError(f"The smoothing of {describe.raw(model)} is its own, and stays.")
    if "absorb" in changes and "absorb" not in _fields(model):
        if not has_new_rows(changes, model) and changes["absorb"] is not None:
            changes["absorb"] = Resolved(read_named(changes["absorb"], model))
        if model._absorbed_effects is None and not _absorbs_beneath(model):
            effects = changes.pop("absorb")
            return maybe_smooth(absorb.raw(update.raw(model, **changes), effects), choice)
    if not isinstance(model, BuiltModel | Remodel):
        return maybe_smooth(_evolved(model, changes), choice)
    if fields := {name: changes.pop(name) for name in _fields(model) if name in changes}:
        model = attrs.evolve(model, **fields)
    if changes:
        with recording():
            model = (_rewrapped if isinstance(model, Remodel) else _rebuilt)(model, changes)
    return maybe_smooth(model, choice)


def _absorbs_beneath(model: MomentModel) -> bool:
    """Whether new effects are for the parent, since the model has no residual but the parent's."""
    own = residuals.dispatch(type(model)) is not residuals.dispatch(MomentModel)
    return isinstance(model, Mapped) or (isinstance(model, Remodel) and not own)


def _rewrapped(model: Any, changes: dict[str, Any]) -> MomentModel:
    """Update the parent, and take the step again."""
    parent, step = model.parent, getattr(model, "step", Step())
    other_parameters = isinstance(model, RestrictedModel) or model.par_names != parent.par_names
    start = changes.pop("theta0", None) if other_parameters else None
    inward = {n: v for n, v in changes.items() if n != "smooth" or parent.smoothing is not None}
    if not step.mixes_rows:  # Settings that were given to this model, and not to its parent.
        own = (name for name in SETTINGS if getattr(model, name) is not getattr(parent, name))
        inward = {name: getattr(model, name) for name in own} | inward
    same = has_parents_rows(model) or step.mixes_rows or has_new_rows(changes, parent)
    late = {} if same else pop_unknown(inward, parent.sample_rows)
    moved = model.on(update.raw(parent, **inward) if inward else parent, changes)
    if late:
        moved = with_settings(moved, changes.get("missing", "drop"), **late)
    if start is None or (there := on_branch(moved, start)) is not moved:
        return moved if start is None else there
    return reconfigure(moved, theta0=free_values(moved, start))


def _evolved(model: MomentModel, changes: dict[str, Any]) -> MomentModel:
    """A user's class is its own lineage: its fields are its arguments."""
    missing = changes.pop("missing", "drop")
    settings = {name: changes.pop(name) for name in (*SETTINGS, "theta0") if name in changes}
    if "data" in changes:
        if "data" not in attrs.fields_dict(type(model)):
            raise SpecificationError(f"{describe.raw(model)} has no field `data` to change.")
        if "n" not in changes and len(getattr(model, "data", ())) == model.n:
            changes["n"] = len(changes["data"])
    if changes:  # The weights wait until the rows that lack one are left out.
        changes["theta0"] = settings.pop("theta0", model.theta0)
        settings.setdefault("obs_weights", model.obs_weights)
        changes = {"origin": None, "obs_weights": None, **changes}
        model = attrs.evolve(model, **changes)
    return with_settings(model, missing, **settings)


def _rebuilt(model: Any, changes: dict[str, Any]) -> MomentModel:
    matrix = changes.keys().isdisjoint({"g", "data"}) and has_new_instruments(changes, model)
    absorbed = source_of(model)
    if absorbed and not (matrix and model.sample_rows.is_for(changes["x"])):
        return _absorbed_again(model, *absorbed, changes)
    if matrix and isinstance(model, RegressionModel) and is_for_own_rows(model, changes["x"]):
        return update.raw(with_instruments(model, changes.pop("x")), **changes)
    one_start = changes.get("theta0") is None or is_flat(changes["theta0"])
    settings_only = one_start and changes.keys() <= {*SETTINGS, "theta0", "missing"}
    merged = model.lineage is None and isinstance(model, SystemModel)
    if not settings_only:
        return _merged_again(model, changes) if merged else rebuild(model, changes)
    if model.lineage is not None and _may_change_rows(model, changes):
        return rebuild(model, changes)
    if merged and (update.own(model) or _may_change_rows(model, changes)):
        # Only the first equation's data need have the column, and not all can regain their rows.
        with contextlib.suppress(DataError, _OtherRowsError):
            return _merged_again(model, changes)
    if model.lineage is None:
        _warn_of_rows_left_out(model, changes)
    return with_settings(model, **changes)


def _absorbed_again(
    model: Any, source: MomentModel, named: Named, changes: dict[str, Any]
) -> MomentModel:
    """Update the model as it was before `absorb`, absorb, and take the later steps again."""
    inward, start = dict(changes), None if "theta0" in changes else model.theta0
    if is_flat(changes.get("theta0")) and "g" not in changes:
        start = inward.pop("theta0")  # It is for a model without a constant.
    spec = changes.get("vcov", model.vcov)
    same_rows = spec is model.vcov or not (
        (model.vcov.references and model.n_dropped) or model.sample_rows.has_gaps(spec, None)
    )
    if inward.keys() <= {"vcov", "centered_vcov"} and same_rows:
        return reconfigure(model, **inward, theta0=start)
    effects = inward.pop("absorb", Resolved(named))
    own = (name for name in SETTINGS if getattr(model, name) is not getattr(source, name))
    inward = {name: getattr(model, name) for name in own} | inward
    late = {} if has_new_rows(changes, source) else pop_unknown(inward, source.sample_rows)
    built = absorb.raw(update.raw(source, **inward), effects)
    if isinstance(built, BuiltModel) and not isinstance(model, AbsorbedModel):
        fields = {name: getattr(model, name) for name in _fields(model)}
        built = attrs.evolve(keeping_class(built, model), **fields)
    for step in model.lineage.steps:
        built = step.replay(built, changes)
    if start is not None and ("theta0" in changes or built.par_names == model.par_names):
        built = reconfigure(built, theta0=start)
    return with_settings(built, changes.get("missing", "drop"), **late)


def _warn_of_rows_left_out(model: MomentModel, changes: Changes) -> None:
    spec, weights = changes.get("vcov", model.vcov), changes.get("obs_weights", model.obs_weights)
    if not model.n_dropped or (spec is model.vcov and weights is model.obs_weights):
        return
    everything = Sample(model.sample_rows.table)
    with contextlib.suppress(DataError):  # Values may have been given for the model's rows alone.
        before = everything.complete(model.vcov, model.obs_weights, "drop")
        after = everything.complete(spec, weights, "drop")
        if before is not None and (after is None or not np.isin(after, before).all()):
            warn(
                f"{describe.raw(model)} was derived from another model, so the rows that were left "
                "out for a missing cluster or weight stay out. Update that model, and derive this "
                "one again.",
                MomentfitWarning,
            )


def _may_change_rows(model: BuiltModel, changes: Changes) -> bool:
    """Whether new settings could leave other rows or instruments, so that no shortcut is safe."""
    lineage, spec = model.lineage, changes.get("vcov", model.vcov)
    arguments = lineage.arguments if lineage else SETTINGS
    reweighted = changes.get("obs_weights", model.obs_weights) is not model.obs_weights
    if (reweighted and "obs_weights" in arguments) or (
        "missing" in changes and "missing" in arguments
    ):
        return True
    if spec is model.vcov and not reweighted:
        return False
    if lineage and any(step.automatic for step in lineage.steps):
        return True
    if "vcov" not in arguments:
        return False
    return bool(model.vcov.references and model.n_dropped) or model.sample_rows.has_gaps(spec, None)


def _merged_again(model: Any, changes: Changes) -> MomentModel:
    shared = {name: value for name, value in changes.items() if name != "theta0"}
    parts = [update.raw(part, **shared) for part in model.equations]
    if not all(part.sample_rows.index.equals(parts[0].sample_rows.index) for part in parts):
        raise _OtherRowsError(
            "On these data the merged equations lose different rows to missing values. "
            "Use sys_moment_model, which drops incomplete rows from all equations."
        )
    built: MomentModel = stack(model.equation_names, alike(parts))
    start = changes.get("theta0", model.theta0 if built.par_names == model.par_names else None)
    return keeping_class(built if start is None else reconfigure(built, theta0=start), model)


def as_given(model: MomentModel) -> MomentModel:
    """The model without the steps that an estimator has added for its own use."""
    if isinstance(model, Mapped) and model.step.automatic and model.step.mixes_rows:
        return as_given(model.parent)
    if is_restricted(model) and (parent := as_given(model.parent)) is not model.parent:
        return model.on(parent)
    return model
