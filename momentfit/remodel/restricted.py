"""`RestrictedModel`: any model seen through θ = h(φ)."""

from collections.abc import Callable
from typing import Any, TypeGuard

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.generics.doors import frame, series
from momentfit.generics.private import default_start
from momentfit.generics.remodel import get_restrict, rest_model
from momentfit.models.base import MomentModel, inherited
from momentfit.models.system import SystemModel
from momentfit.options import by_name, finite_vector, listing, vector
from momentfit.remodel.base import NO_CHANGES, Changes, Mapped, Step, is_mapped, original
from momentfit.remodel.conditions import (
    Condition,
    RestrictionValues,
    gradients_of,
    read_conditions,
    values_of,
)
from momentfit.remodel.restriction import Restriction, restriction_of
from momentfit.types import FloatArray, Theta


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Restrict(Step):
    """The map of the parameters."""

    restriction: Restriction

    def words(self, model: Mapped) -> str:
        return f"restricted by {listing(self.restriction.texts) or 'nothing'}"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RestrictedModel(Mapped):
    """A model over the parameters that restrictions leave free. `rest_model` builds it.

    Attributes
    ----------
    parent
        The unrestricted model.
    restriction
        `restriction.expand(phi)` is the parent's whole vector, `restriction.jacobian(phi)` its
        derivative, and `restriction.texts` the restrictions as written.
    """

    step: Restrict

    @property
    def restriction(self) -> Restriction:
        return self.step.restriction

    def on(self, parent: MomentModel, changes: Changes = NO_CHANGES) -> MomentModel:
        h, names = self.restriction, parent.par_names
        if names == h.names:
            free = {"par_names": self.par_names, "theta0": self.theta0}
            return attrs.evolve(self, parent=parent, **inherited(parent, **free))
        if lost := {h.names[j] for c in h.conditions for j in c.written} - set(names):
            raise SpecificationError(
                f"The restrictions are on {listing(sorted(lost))}, but the model now has the "
                f"parameters {listing(names)}. Restrict it again."
            )
        at = np.array([h.names.index(name) if name in h.names else -1 for name in names])
        conditions = [condition.renumbered(at) for condition in h.conditions]
        like = restrict(parent, restriction_of(conditions, names, lambda: _near(parent)))
        return attrs.evolve(self, parent=parent, step=like.step, **inherited(like))


def restrict(parent: MomentModel, restriction: Restriction) -> RestrictedModel:
    """The parent under a restriction that has been solved."""
    start = restriction.anchor if restriction.directions is None else parent.theta0
    return RestrictedModel.of(
        parent,
        step=Restrict(restriction=restriction),
        par_names=[restriction.names[j] for j in restriction.free],
        theta0=None if start is None else np.asarray(start)[restriction.free],
    )


def is_restricted(model: MomentModel) -> TypeGuard[RestrictedModel]:
    """Whether the model is its parent under restrictions. A subclass may have other moments."""
    return isinstance(model, RestrictedModel) and is_mapped(model)


def unrestricted(model: MomentModel) -> tuple[MomentModel, Restriction]:
    """The model without its restrictions, and the map h from its parameters to that model's."""
    if is_restricted(model):
        return model.parent, model.restriction
    return model, Restriction.identity(model.par_names)


def under_restrictions(
    model: MomentModel, step: Callable[[MomentModel], MomentModel]
) -> MomentModel:
    """Take a step beneath any restrictions, which always stay outermost."""
    return model.on(step(model.parent)) if is_restricted(model) else step(model)


def _near(model: MomentModel) -> FloatArray:
    """The whole vector near which nonlinear restrictions are solved."""
    start, h = default_start.raw(model), unrestricted(model)[1]
    return np.ones(len(h.names)) if start is None else h.expand(start)


def reanchor(model: MomentModel, theta: FloatArray) -> MomentModel | None:
    """The model with other free parameters, which suit the neighbourhood of θ better, or None."""
    # Solving a circle for one coordinate reaches only half of it; the other coordinate goes on.
    old = unrestricted(model)[1]
    if old.directions is not None or not np.isfinite(point := old.expand(theta)).all():
        return None
    new = restriction_of(old.conditions, old.names, lambda: point, steepest=True)
    return None if np.array_equal(new.free, old.free) else _solved_anew(model, new)


def free_values(model: MomentModel, theta: Theta, option: str = "theta0") -> FloatArray:
    """Read values for the free parameters, which may be given as the whole vector."""
    restriction: Restriction = unrestricted(model)[1]
    named = by_name(theta)
    if named is not None:
        dependent = {restriction.names[j] for j in restriction.dependent}
        theta = {name: value for name, value in named.items() if name not in dependent}
    elif np.size(np.asarray(theta)) == len(restriction.names):
        return vector(theta, restriction.names, option)[restriction.free]
    return vector(theta, model.par_names, option)


def on_branch(model: MomentModel, theta0: Theta | None) -> MomentModel:
    """Solve nonlinear restrictions again, nearest `theta0`, if that is a whole vector.

    The free parameters of the result may be others than the model's.
    """
    h = unrestricted(model)[1]
    if theta0 is None or h.directions is not None or not _is_whole(theta0, h):
        return model
    point = finite_vector(theta0, h.names, "theta0")
    return _solved_anew(model, restriction_of(h.conditions, h.names, lambda: point))


def _solved_anew(model: Any, restriction: Restriction) -> MomentModel:
    """The same restrictions with another anchor; a subclass keeps its class."""
    like = restrict(model.parent, restriction)
    return attrs.evolve(model, step=like.step, par_names=like.par_names, theta0=like.theta0)


def _is_whole(theta: Theta, restriction: Restriction) -> bool:
    return len(by_name(theta) or np.atleast_1d(np.asarray(theta))) == len(restriction.names)


def conditions_for(model: MomentModel, R: Any, rhs: Any) -> list[Condition]:
    """Read restrictions on the model's whole vector."""
    names = unrestricted(model)[1].names
    lists = isinstance(R, (list, tuple)) and all(isinstance(each, (list, tuple)) for each in R)
    texts = [text for each in R for text in each] if lists else []
    if texts and all(isinstance(text, str) for text in texts):
        return _by_equation(original(model), R, rhs, names)
    return read_conditions(R, rhs, names, model.par_names)


def _by_equation(system: Any, lists: Any, rhs: Any, names: tuple[str, ...]) -> list[Condition]:
    """Read a list of restrictions for each equation, in that equation's own names."""
    count = len(system.equations) if isinstance(system, SystemModel) else 0
    if len(lists) != count or system.par_names != names or rhs is not None:
        raise SpecificationError(
            f"Lists of restrictions need a system, one list for each equation, and no rhs. These "
            f"are {len(lists)} lists for {count or 1} equation{'s' * (count > 1)}."
        )
    found = []
    parts = zip(system.equation_names, system.equations, system.positions, lists, strict=True)
    for equation, part, at, texts in parts:
        back = np.full(len(names), -1)
        back[at] = np.arange(len(at))
        for own in read_conditions(list(texts), None, part.par_names) if texts else ():
            found.append(attrs.evolve(own.renumbered(back), text=f"{own.text} in {equation}"))
    return found


@rest_model.register(MomentModel)
def _general_restriction(model: MomentModel, R: Any, rhs: Any = None) -> RestrictedModel:
    parent, earlier = unrestricted(model)

    conditions = [*earlier.conditions, *conditions_for(model, R, rhs)]
    return restrict(parent, restriction_of(conditions, parent.par_names, lambda: _near(model)))


@get_restrict.register(MomentModel)
def _values(model: MomentModel, theta: Theta, R: Any = None, rhs: Any = None) -> RestrictionValues:
    restriction = unrestricted(model)[1]
    own = R is None and restriction.conditions
    conditions = restriction.conditions if own else conditions_for(model, R, rhs)
    if _is_whole(theta, restriction):
        point = vector(theta, restriction.names)
    else:
        point = restriction.expand(vector(theta, model.par_names))
    texts, targets = tuple(c.text for c in conditions), np.array([c.target for c in conditions])
    return RestrictionValues(
        series(values_of(conditions, point) + targets, texts),
        frame(gradients_of(conditions, point), texts, restriction.names),
        series(targets, texts),
    )
