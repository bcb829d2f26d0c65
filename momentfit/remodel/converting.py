"""`convert`: the same moments as another class."""

from typing import Any

import attrs
import numpy as np

from momentfit.data.store import Store
from momentfit.errors import PassedOverWarning, SpecificationError, quietly, warn
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.models import eval_d_moment, eval_moment
from momentfit.generics.private import default_start, describe, search_start
from momentfit.generics.remodel import convert
from momentfit.models.absorbed import AbsorbedModel
from momentfit.models.base import MomentModel, effects_of, inherited, own_fields
from momentfit.models.defaults import DEFINITION
from momentfit.models.function import FunctionModel
from momentfit.models.linear import LinearModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.relation import Relation
from momentfit.types import FloatArray


def as_subclass(thing: Any, cls: type, fields: dict[str, Any]) -> Any:
    """Build `cls`, a subclass of the class of `thing`, from its fields."""
    return cls(**own_fields(thing, object) | fields)


@convert.register(MomentModel)
def _general_conversion(model: MomentModel, cls: type, **fields: Any) -> Any:
    if not isinstance(cls, type):
        raise SpecificationError(f"convert needs a class, such as mf.FunctionModel, not {cls!r}.")
    if isinstance(model, cls) and not fields:
        return model
    if issubclass(cls, type(model)):
        return as_subclass(model, cls, fields)
    if issubclass(cls, FunctionModel):
        if model._absorbed_effects is not None:
            raise SpecificationError(
                "A model with absorbed effects cannot become a function, which could not absorb "
                "them anew on other rows. Use it as it is, or wrap it in a Remodel."
            )
        with quietly():
            kind = getattr(first_step_weights.raw(model), "kind", None)
        if kind != "identity" and not first_step_weights.own(model):
            warn(
                f"As a function, {describe.raw(model)} loses its first_step_weights: its first "
                "step is under the identity.",
                PassedOverWarning,
            )
        start = search_start.raw(model)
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
    if model._absorbed_effects is not None:
        # The equation holds its variables as they were, and its residual is projected.
        raw = [effects_of(model).restored(model.store, j) for j in range(model.store.width)]
        plain = attrs.evolve(model, store=Store(np.array(raw).T), absorbed_effects=None)
        found = AbsorbedModel.of(_linear_conversion(plain, cls, **fields))
        same: dict[str, Any] = {
            "store": model.store,
            "instrument_positions": model.instrument_positions,
        }
        return attrs.evolve(found, absorbed_effects=model._absorbed_effects, **same)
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
