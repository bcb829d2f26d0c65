"""How a model was built, so that it can be built again on other data."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import attrs
import pandas as pd

from momentfit.dispatch import packaged_base
from momentfit.errors import SpecificationError
from momentfit.generics.private import describe, reconfigure
from momentfit.generics.remodel import select_moments
from momentfit.models.base import MomentModel, Remodel
from momentfit.options import by_name, listing, vector


@attrs.frozen(eq=False, repr=False)
class Recipe:
    """A builder, its arguments, and what was selected afterwards: moments, or some rows."""

    build: Callable[..., MomentModel]
    arguments: Mapping[str, Any]
    moments: tuple[str, ...] | None = None
    some_rows: bool = False


def refuse_on_subset(changes: Mapping[str, Any]) -> NoReturn:
    """Building again would bring back the rows that were left out."""
    raise SpecificationError(
        f"The model is on some of its data's rows, so {listing(changes)} cannot be changed on it "
        "without new data. Update the model on all the rows, and take the subset again."
    )


def follow(recipe: Recipe | None, model: MomentModel, changes: Mapping[str, Any]) -> MomentModel:
    """Build `model` again with `changes`. A subclass keeps its class and its own fields."""
    base = packaged_base(type(model))
    base = base.__mro__[1] if hasattr(base.__mro__[1], "equations") else base  # A system.
    inherited = {field.alias for field in attrs.fields(base)}
    own = {field.alias for field in attrs.fields(type(model)) if field.init} - inherited
    fields = {name: value for name, value in changes.items() if name in own}
    changes = {name: value for name, value in changes.items() if name not in own}
    if not changes:
        return attrs.evolve(model, **fields)
    if recipe is None:
        raise SpecificationError(
            f"{describe.raw(model)} was derived from another model, so {', '.join(changes)} cannot "
            "be changed on it. Update that model, and derive this one again."
        )
    new_rows = "data" in changes or ("x" in changes and callable(recipe.arguments["g"]))
    if recipe.some_rows and not new_rows:
        refuse_on_subset(changes)
    if recipe.moments is not None and changes.keys() & {"g", "x"}:
        raise SpecificationError(
            "The model is on some of its moments, so its formulas cannot be changed. Update the "
            "model that has all the moments, and select again."
        )
    start = model.theta0 if "theta0" not in changes else None
    if "g" not in changes and is_flat(changes.get("theta0")):
        # The builder reads names from theta0, and a system's takes one for each equation.
        values = vector(changes.pop("theta0"), model.par_names, "theta0")
        start = pd.Series(values, list(model.par_names))
        if by_name(recipe.arguments["theta0"]) and is_flat(recipe.arguments["theta0"]):
            changes["theta0"] = start
    settings = {name: getattr(model, name) for name in ("vcov", "centered_vcov", "obs_weights")}
    built = recipe.build(**{**recipe.arguments, **settings, **changes})
    if recipe.moments is not None:
        built = select_moments(built, list(recipe.moments))
    if start is not None and built.par_names == model.par_names:
        built = reconfigure.raw(built, theta0=start)
    return built if type(model) is base else _recast(built, model, base, fields)


def is_flat(theta0: Any) -> bool:
    """Whether these are numbers, rather than a start for each equation."""
    if not isinstance(theta0, (Mapping, list, tuple)):
        return theta0 is not None
    values = theta0.values() if isinstance(theta0, Mapping) else theta0
    return all(isinstance(value, numbers.Real) for value in values)


def _recast(
    built: MomentModel, model: MomentModel, base: type, fields: dict[str, Any]
) -> MomentModel:
    """Give `built` the class of `model`, a user's subclass of `base`."""
    if isinstance(built, Remodel):  # As when rows that lack a cluster were left out.
        return attrs.evolve(built, parent=_recast(built.parent, model, base, fields))
    if type(built) is not base:
        raise SpecificationError(
            f"These changes make a {type(built).__name__}, which cannot stay a "
            f"{type(model).__name__}. Build the new model with moment_model."
        )
    rebuilt = {f.alias: getattr(built, f.name) for f in attrs.fields(base) if f.init}
    return attrs.evolve(model, **rebuilt | fields)
