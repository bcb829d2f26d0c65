"""`Remodel`, and the steps by which the package itself makes one model from another."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeGuard, TypeVar, overload

import attrs
import numpy as np

from momentfit.covariance.specs import IID
from momentfit.dispatch import Composite, cached
from momentfit.errors import MomentfitWarning, SpecificationError, warn
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_moment, moment_vcov
from momentfit.generics.private import describe, instrument_columns, instrument_root
from momentfit.models.base import (
    Lineage,
    MomentModel,
    counts_of_effects,
    inherited,
    own_fields,
    require_model,
)
from momentfit.models.defaults import jacobian_of, mean_of
from momentfit.models.linear_form import LinearForm
from momentfit.types import FloatArray, IntArray

if TYPE_CHECKING:
    from momentfit.remodel.restriction import Restriction

ModelT = TypeVar("ModelT", bound=MomentModel)

Changes: TypeAlias = Mapping[str, Any]
"""The keywords of an `update`, which a step that is replayed may need to know."""
NO_CHANGES: Changes = MappingProxyType({})


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Remodel(Composite, MomentModel):
    """A model made from a `parent`. A subclass needs a method of `eval_moment`, and `of` builds it.

    It inherits the parent's rows, names, start, covariance, weights and smoothing. `update`
    changes its own fields, or updates the parent and wraps that again.

    Examples
    --------
    >>> import attrs
    >>> @attrs.frozen(kw_only=True, eq=False, repr=False)
    ... class Clipped(mf.Remodel):
    ...     limit: float
    >>> @mf.eval_moment.register(Clipped)
    ... def _(model, theta):
    ...     return mf.eval_moment(model.parent, theta).clip(-model.limit, model.limit)
    >>> mean = mf.moment_model("y ~ 1", data={"y": [0, 1, 2, 3, 50]}, vcov="MDS")
    >>> mf.gmm_fit(Clipped.of(mean, limit=2), theta0=[1]).params.round(6).to_list()
    [2.0]
    """

    parent: MomentModel

    _makes_own_rows: ClassVar[bool] = False
    """Whether its covariance and weights are never its parent's, even with as many rows."""

    @classmethod
    def of(cls, parent: MomentModel, **fields: Any) -> Self:
        """Wrap `parent`. `fields` are the subclass's own, and any that differ from the parent's."""
        shared = inherited(require_model(parent))
        if tuple(fields.get("par_names", parent.par_names)) != parent.par_names:
            shared["theta0"] = None
        if fields.get("n", parent.n) != parent.n:
            shared["origin"] = None
        if (shared | fields)["origin"] is not shared["origin"] or shared["origin"] is None:
            shared["absorbed_effects"] = counts_of_effects(parent)  # All that holds on other rows.
        model = cls(parent=parent, **shared | fields)
        if not isinstance(model, Mapped) and _loses_homoskedasticity(model):
            warn(
                f"{cls.__name__} loses the homoskedastic covariance of its parent, since its "
                "moments need not be instruments times residuals: IID means MDS for it. Say "
                "vcov='MDS' to accept that, or register a method of vcov.",
                MomentfitWarning,
            )
        return model

    @property
    def made_from(self) -> tuple[MomentModel]:
        return (self.parent,)

    def on(self, parent: MomentModel, changes: Changes = NO_CHANGES) -> MomentModel:
        """The same re-modelling of another parent, to which `changes` were made."""
        sizes = ("n", "par_names", "mom_names")
        fields = {a: getattr(self, a) for a in sizes if getattr(self, a) != getattr(self.parent, a)}
        if "n" in fields and parent.n != self.parent.n:
            raise SpecificationError(
                f"{type(self).__name__} has other rows than its parent, and their number is not "
                "known on these data. Update the parent, and wrap it again."
            )
        for names in {"par_names", "mom_names"} & fields.keys():
            if getattr(parent, names) != getattr(self.parent, names):
                raise SpecificationError(
                    f"{type(self).__name__} has {names} of its own, which may no longer fit now "
                    "that its parent's have changed. Update the parent, and wrap it again."
                )
        own_start = not np.array_equal(self.theta0, self.parent.theta0)  # type: ignore[arg-type]
        if "par_names" in fields or (own_start and "theta0" not in changes):
            fields["theta0"] = self.theta0
        return self.of(parent, **own_fields(self, Remodel) | fields)


def _loses_homoskedasticity(model: Remodel) -> bool:
    if not isinstance(model.vcov, IID) or not model.row_weights.keeps_iid:
        return False
    routes = vcov.route(model), moment_vcov.route(model.vcov, model)
    defined = any(route.own is not None and route.passed_over is None for route in routes)
    return not defined and instrument_columns.raw(model.parent) is not None


@overload
def original(model: MomentModel) -> Any: ...
@overload
def original(model: MomentModel, cls: type[ModelT]) -> ModelT: ...
def original(model: MomentModel, cls: type | None = None) -> Any:
    """Return the model under all its re-modellings, where a method finds its own fields.

    With `cls`, stop at the outermost model of that class, such as a `Remodel` of your own. A
    system of several models is its own original.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ S + IQ", data=mf.datasets.load("wage"))
    >>> mf.original(mf.shift_moments(mf.rest_model(model, "IQ = 0"), [0, 1, 0])) is model
    True
    """
    inner: Any = require_model(model)
    while not (cls and isinstance(inner, cls)):
        if not isinstance(inner, Composite) or len(inner.made_from) > 1:
            if cls is None:
                break
            raise SpecificationError(f"{describe.raw(model)} is not made from one {cls.__name__}.")
        inner = inner.made_from[0]
    return inner


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Step:
    """A re-modelling as data: the moments g′(φ) = A g(h(φ))[:, which] − shift.

    Each map is the identity unless a subclass sets it. A step wraps its model in a `Mapped`, or
    a class with a cheaper way absorbs it. Either way it is recorded, and `update` replays it.
    """

    restriction: "Restriction | None" = None
    which: IntArray | None = None
    shift: FloatArray | None = None
    automatic: bool = False
    """Whether the package took it for its own ends, so that it is no part of the user's model."""

    moves_rows: ClassVar[bool] = False
    """Whether there is an A."""
    mixes_rows: ClassVar[bool] = False
    """Whether A makes rows that are no observations, and sets their covariance itself."""

    def apply(self, rows: FloatArray) -> FloatArray:
        """A @ rows."""
        return rows

    def adjoint(self, shares: FloatArray) -> FloatArray:
        """A′ @ shares."""
        return shares

    def expand(self, phi: FloatArray) -> FloatArray:
        """h(φ)."""
        return phi if self.restriction is None else self.restriction.expand(phi)

    def chain(self, outer: FloatArray, phi: FloatArray) -> FloatArray:
        """Turn derivatives in θ into those in φ."""
        if self.restriction is None:
            return outer
        inner = self.restriction.jacobian(phi)
        # A fixed parameter's derivative may not exist, and must not spoil the rest.
        moving = inner.any(axis=1)
        return outer @ inner if moving.all() else outer[:, moving] @ inner[moving]

    def columns(self, values: FloatArray) -> FloatArray:
        """The entries or columns of the moments that are kept."""
        return values if self.which is None else values[..., self.which]

    def shifted(self, values: FloatArray) -> FloatArray:
        return values if self.shift is None else values - self.shift

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        """The fields in which the result differs from its parent."""
        return {}

    def words(self, model: "Mapped") -> str:
        """What the description of `model` adds to its parent's."""
        return "re-modelled"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        """Take the same step from another parent, through the generic that took it first."""
        raise NotImplementedError

    def wrap(self, parent: MomentModel) -> "Mapped":
        return Mapped.of(parent, step=self, **self.fields(parent))

    def absorb(self, model: ModelT, **fields: Any) -> ModelT:
        """The result as the model's own class, given those of its fields that the step changes."""
        if (lineage := self.lineage_of(model)) is not None:
            fields["lineage"] = lineage
        return attrs.evolve(model, **self.fields(model) | fields)

    def lineage_of(self, model: MomentModel) -> Lineage | None:
        """The lineage of `model` once it has absorbed this step."""
        lineage = getattr(model, "lineage", None)
        return lineage and attrs.evolve(lineage, steps=(*lineage.steps, self))


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Mapped(Remodel):
    """A parent seen through one `Step`. `rules.py` has its one method of each generic."""

    step: Step
    _cached: dict[object, Any] = attrs.field(factory=dict, init=False)

    @cached
    def form_from_rows(self) -> LinearForm:
        """The linear form, if it is known that there is one."""
        origin = np.zeros(self.k)
        return LinearForm.of(mean_of(self, origin), jacobian_of(self, origin))

    def on(self, parent: MomentModel, changes: Changes = NO_CHANGES) -> MomentModel:
        return self.step.replay(parent, changes)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Show the attributes that the original says are true of its re-modellings too."""
            inner = None if name == "parent" or name.startswith("_") else original(self)
            if name in getattr(inner, "shared_attributes", ()):
                return getattr(inner, name)
            return MomentModel.__getattr__(self, name)


def is_mapped(model: MomentModel) -> TypeGuard[Mapped]:
    """Whether the model is its parent seen through its step. A subclass may have other moments."""
    rule = eval_moment.dispatch(Mapped)
    return isinstance(model, Mapped) and eval_moment.dispatch(type(model)) is rule


def observed(model: MomentModel) -> MomentModel:
    """The model whose rows are observations, before any smoothing, weighting or summing."""
    while isinstance(model, Mapped) and model.step.moves_rows == model.step.mixes_rows:
        model = model.parent
    return model


def has_new_rows(changes: Changes, model: MomentModel) -> bool:
    """Whether an update brings other data. A function's data are its `x`."""
    if "data" in changes or "n" in changes:
        return True
    is_data = "h" in changes and not np.isscalar(changes["h"])  # A panel's `h` is a number.
    return ("x" in changes or is_data) and instrument_root.raw(model) is None


def has_new_instruments(changes: Changes, model: MomentModel) -> bool:
    """Whether an update brings a matrix of instruments, in place of all the moments."""
    given = changes.get("x")
    return not isinstance(given, str | None) and instrument_root.raw(model) is not None


class Usable(np.ndarray[Any, Any]):
    """The positions of the rows that the package can use, as against a subset of the user's."""
