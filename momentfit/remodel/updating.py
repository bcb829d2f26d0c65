"""`update` and `convert` for models."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.specs import covariance_spec
from momentfit.data.sample import Reference, label_of
from momentfit.data.tables import Table, complete_rows
from momentfit.dispatch import packaged_base
from momentfit.errors import SpecificationError, recording
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.generics.private import default_start, describe, rebuild, reconfigure
from momentfit.generics.remodel import convert, subset, update
from momentfit.keywords import Keywords
from momentfit.models.base import MomentModel, Remodel, inherited, original
from momentfit.models.defaults import DEFINITION
from momentfit.models.formula import FormulaModel
from momentfit.models.function import FunctionModel
from momentfit.models.linear import LinearModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.regression import RegressionModel
from momentfit.models.relation import Relation
from momentfit.models.system import SystemModel
from momentfit.options import finite_vector, flag, spelling
from momentfit.remodel.lineage import follow, is_flat, refuse_on_subset
from momentfit.remodel.merging import share_store, stack
from momentfit.remodel.restricted import RestrictedModel, free_values, on_branch
from momentfit.remodel.row_maps import ClusterSums, WeightedRows
from momentfit.remodel.smoothing import SmoothedModel, Smoothing, choose_window, smooth
from momentfit.remodel.subsetting import SomeRows
from momentfit.types import FloatArray

SETTINGS = ("vcov", "centered_vcov", "obs_weights")
_ALWAYS = (*SETTINGS, "vcov_options", "smooth", "theta0", "data", "missing")


def changeable(model: MomentModel) -> Keywords:
    """The keywords that `update` takes for this model."""
    model = original(model)
    recipe = getattr(model, "recipe", None)
    base = packaged_base(type(model))
    fixed = attrs.fields(base) if hasattr(model, "recipe") else ()
    own = [
        f.alias
        for f in attrs.fields(type(model))
        if f.init and f.name not in [g.name for g in fixed]
    ]
    return Keywords(
        "update", [*dict.fromkeys([*_ALWAYS, *(recipe.arguments if recipe else ()), *own])]
    )


def references(vcov: Any, obs_weights: Any) -> dict[str, Reference]:
    """The columns that clusters and weights read, by what to call them."""
    found = {label_of(r, f"cluster variable {j}"): r for j, r in enumerate(vcov.references)}
    if hasattr(obs_weights, "column"):
        found[obs_weights.label] = obs_weights.column
    return found


def with_settings(model: MomentModel, missing: str, **settings: Any) -> MomentModel:
    """Apply settings, first dropping the rows that lack a cluster or a weight."""
    needed = references(settings.get("vcov", model.vcov), settings.get("obs_weights"))
    columns = {name: model.sample_rows.lookup(r, name) for name, r in needed.items()}
    rows = complete_rows(Table.empty(model.n), (), missing, columns) if columns else None
    if rows is not None:
        lost = model.n_dropped + model.n - len(rows)
        model = reconfigure.raw(subset.raw(model, rows), n_dropped=lost)
    return reconfigure.raw(model, **settings) if settings else model


def maybe_smooth(model: MomentModel, choice: bool | Smoothing) -> MomentModel:
    """Apply the argument `smooth`."""
    if isinstance(choice, Smoothing):
        return smooth(model, choice)
    return smooth(model) if flag("smooth", choice) else model


@update.register(MomentModel)
def _general_update(model: MomentModel, **changes: Any) -> MomentModel:
    changes = changeable(model).respell(changes)
    choice = (
        changes.pop("smooth", False) if model.smoothing is None else changes.pop("smooth", None)
    )
    if "missing" in changes:
        changes["missing"] = spelling("missing", changes["missing"], ("drop", "raise"))
    if "vcov" in changes or "vcov_options" in changes:
        options = changes.pop("vcov_options", None)
        changes["vcov"] = covariance_spec(changes.get("vcov", model.vcov), options)
    one_vector = changes.get("theta0") is None or is_flat(changes["theta0"])
    if changes.keys() <= {*SETTINGS, "theta0", "missing"} and one_vector:
        model = with_settings(model, changes.pop("missing", "drop"), **changes)
    else:
        with recording():
            model = rebuild.raw(model, **changes)
    if model.smoothing is None:
        return maybe_smooth(model, choice or False)
    if choice is not None:
        raise SpecificationError("Change the smoothing before taking a subset or shifting moments.")
    return model


@update.register(RestrictedModel, relies_on=[eval_moment])
def _restricted_update(model: RestrictedModel, **changes: Any) -> MomentModel:
    changes = changeable(model).respell(changes)
    start = changes.pop("theta0", None)
    moved = model.on(update.raw(model.parent, **changes))
    there = on_branch(moved, start)
    if start is None or there is not moved:
        return there
    return attrs.evolve(moved, theta0=free_values(model, start))


@update.register((ClusterSums, WeightedRows))
def _cluster_sums_weighted_rows_update(model: Remodel, **changes: Any) -> MomentModel:
    parent = update.raw(model.parent, **changes)
    return parent if "vcov" in changes or parent.smoothing else model.on(parent)


@update.register(SmoothedModel)
def _smoothed_update(model: SmoothedModel, **changes: Any) -> MomentModel:
    changes = changeable(model).respell(changes)
    parent = model.parent.parent if isinstance(model.parent, WeightedRows) else model.parent
    if "smooth" not in changes:
        same = changes.keys() <= {"theta0", "centered_vcov"} or (
            changes.keys().isdisjoint({"vcov", "vcov_options"})
            # A window that the rule would not have chosen is the user's own, and stays.
            and not np.isclose(choose_window(parent).bw, getattr(model.smoothing, "bw", 0), 1e-6)
        )
        changes["smooth"] = model.smoothing if same else True
    choice = changes.pop("smooth")
    return maybe_smooth(update.raw(parent, **changes), choice)


@reconfigure.register((MomentModel, SmoothedModel, ClusterSums, WeightedRows, SomeRows))
def _smoothed_reconfigure(model: MomentModel, **settings: Any) -> MomentModel:
    return attrs.evolve(model, **settings)


@reconfigure.register(Remodel)
def _remodel_reconfigure(model: Remodel, **settings: Any) -> MomentModel:
    return attrs.evolve(model, parent=_reconfigured(model.parent, settings), **settings)


@reconfigure.register(SystemModel)
def _system_reconfigure(model: SystemModel, **settings: Any) -> MomentModel:
    parts = [_reconfigured(part, settings) for part in model.equations]
    if settings.get("theta0") is not None:  # `equation` and `merge` read the equations' own.
        start = finite_vector(settings["theta0"], model.par_names, "theta0")
        pairs = zip(parts, model.positions, strict=True)
        parts = [reconfigure.raw(part, theta0=start[at]) for part, at in pairs]
    return attrs.evolve(model, equations=tuple(parts), **settings)


def _reconfigured(part: MomentModel, settings: dict[str, Any]) -> MomentModel:
    shared = {name: value for name, value in settings.items() if name != "theta0"}
    return reconfigure.raw(part, **shared)


@rebuild.register(MomentModel)
def _general_rebuild(model: MomentModel, **changes: Any) -> MomentModel:
    missing = changes.pop("missing", "drop")
    if "data" in changes:
        if "data" not in attrs.fields_dict(type(model)):
            raise SpecificationError(f"{describe.raw(model)} has no field `data` to change.")
        if "n" not in changes and len(getattr(model, "data", ())) == model.n:
            changes["n"] = len(changes["data"])
    changes.setdefault("origin", None)
    return with_settings(attrs.evolve(model, **changes), missing)


@rebuild.register((RegressionModel, FormulaModel, FunctionModel))
def _regression_formula_rebuild(model: Any, **changes: Any) -> MomentModel:
    built_from = model.recipe.arguments if model.recipe else {}
    # A function's data is its x, unless a frame was given beside x.
    only_x = callable(built_from.get("g")) and built_from["data"] is None
    if only_x and "data" in changes and "x" not in changes:
        changes["x"] = changes.pop("data")
    return follow(model.recipe, model, changes)


@rebuild.register(SystemModel)
def _system_rebuild(model: SystemModel, **changes: Any) -> MomentModel:
    if model.recipe is not None:
        return follow(model.recipe, model, changes)
    start = changes.pop("theta0", model.theta0)
    parts = [update.raw(part, **changes) for part in model.equations]
    if not all(part.sample_rows.index.equals(parts[0].sample_rows.index) for part in parts):
        raise SpecificationError(
            "On these data the merged equations lose different rows to missing values. "
            "Use sys_moment_model, which drops incomplete rows from all equations."
        )
    return stack(model.equation_names, share_store(parts), theta0=start)


@rebuild.register(Remodel)
def _remodel_rebuild(model: Remodel, **changes: Any) -> MomentModel:
    settings = {name: getattr(model, name) for name in SETTINGS}
    return model.on(update.raw(model.parent, **settings | changes))


@rebuild.register(SomeRows)
def _some_rows_rebuild(model: SomeRows, **changes: Any) -> MomentModel:
    if changes.keys() & {"data", "x", "n"}:
        return rebuild.dispatch(Remodel)(model, **changes)
    settings = {name: changes.pop(name) for name in (*SETTINGS, "missing") if name in changes}
    parent = update.raw(model.parent, **changes)
    if parent.n != model.parent.n:
        refuse_on_subset(changes)
    some = reconfigure.raw(subset.raw(parent, model.rows), n_dropped=model.n_dropped)
    return update(some, **{name: getattr(model, name) for name in SETTINGS} | settings)


def as_subclass(thing: Any, cls: type, fields: dict[str, Any]) -> Any:
    """Build `cls`, a subclass of the class of `thing`, from its fields."""
    own = {f.alias: getattr(thing, f.name) for f in attrs.fields(type(thing)) if f.init}
    return cls(**own | fields)


@convert.register(MomentModel)
def _general_conversion(model: MomentModel, cls: type, **fields: Any) -> Any:
    if not isinstance(cls, type):
        raise SpecificationError(f"convert needs a class, such as mf.FunctionModel, not {cls!r}.")
    if isinstance(model, cls) and not fields:
        return model
    if issubclass(cls, type(model)):
        return as_subclass(model, cls, fields)
    if issubclass(cls, FunctionModel):
        start = default_start.raw(model)
        exact = None if model.obs_weights else _jacobian_of
        return cls(g=_moments_of, x=model, grad=exact, **inherited(model, theta0=start) | fields)
    raise SpecificationError(
        f"{describe.raw(model)} cannot become a {cls.__name__}. A linear model converts to "
        "NonlinearModel, and any model to FunctionModel or to a subclass of its own class."
    )


def _moments_of(theta: FloatArray, model: MomentModel) -> Any:
    return eval_moment.raw(model, theta)


def _jacobian_of(theta: FloatArray, model: MomentModel) -> Any:
    return eval_d_moment.raw(model, theta)


@convert.register(LinearModel, relies_on=DEFINITION)
def _linear_conversion(model: LinearModel, cls: type, **fields: Any) -> Any:
    if not (isinstance(cls, type) and issubclass(cls, NonlinearModel)):
        return convert.dispatch(MomentModel)(model, cls, **fields)
    columns = model.store.columns
    variables = {f"x{j}": columns[:, at] for j, at in enumerate(model.regressor_positions)}
    right = " + ".join(f"b{j}*x{j}" for j in range(model.k))
    return cls(
        formula=model.formula,
        store=model.store,
        instrument_positions=model.instrument_positions,
        relation=Relation.parse(f"y ~ {right}", tuple(f"b{j}" for j in range(model.k))),
        variables={"y": columns[:, model.response_position], **variables},
        encoder=model.encoder,
        **inherited(model, theta0=default_start.raw(model)) | fields,
    )
