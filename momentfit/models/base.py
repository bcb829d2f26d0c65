"""`MomentModel`, and the base of the models that remember how they were built."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import pandas as pd

from momentfit.covariance.specs import HAC, IID, SERIAL, MomentCovariance, PanelIID, covariance_spec
from momentfit.data.effects import Absorbed, Effects
from momentfit.data.obs_weights import FrequencyWeights, ObsWeights, RowWeights
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.dispatch import Composite
from momentfit.errors import DataError, SpecificationError
from momentfit.generics.doors import series
from momentfit.generics.private import count_effects, describe
from momentfit.generics.remodel import select_moments
from momentfit.options import duplicates, finite_vector, flag, listing, whole
from momentfit.types import Theta, Which

if TYPE_CHECKING:
    from momentfit.remodel.base import Step
    from momentfit.remodel.smoothing import Smoothing


def _names(names: Iterable[str]) -> tuple[str, ...]:
    found = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(set(found)) < len(found):
        raise SpecificationError(f"The name {listing(duplicates(found))} is used more than once.")
    return found


def _count(n: int) -> int:
    return n if type(n) is int and n > 0 else whole("n", n, 1)


def _start(theta0: Theta | None) -> Any:
    """Tell type checkers what may be passed. It is checked once the names are known."""
    return theta0


def _spec(vcov: str | MomentCovariance) -> MomentCovariance:
    return vcov if isinstance(vcov, MomentCovariance) else covariance_spec(vcov)


def _centred(centered_vcov: bool) -> bool:
    return centered_vcov is True or flag("centered_vcov", centered_vcov)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class MomentModel:
    """The base of every model: n rows of q moments that have mean zero at the true θ.

    A subclass is a frozen attrs class that adds its data as fields, and registers a method of
    `eval_moment`. If it has a frame in a field `data`, clusters and weights may name its columns.

    Attributes
    ----------
    n, k, q
        The numbers of rows, parameters and moments.
    par_names, mom_names
        The names of the parameters and of the moments.
    theta0
        Where searches start. A linear model needs none.
    vcov, centered_vcov
        How the moments' covariance is estimated, and whether about their mean.
    obs_weights
        `FrequencyWeights`, `SamplingWeights`, `AnalyticWeights` or None.
    smoothing
        The window, if the moments are kernel-smoothed.
    noise
        The relative error of its functions, declared or measured; otherwise None.
    absorbed
        The `levels`, `rank`, `df` and `n_singletons` of any absorbed effects; otherwise None.
    n_dropped
        How many rows of the data were left out for missing values.
    notes
        The warnings raised while the model was built.
    """

    n: int = attrs.field(converter=_count)
    par_names: tuple[str, ...] = attrs.field(converter=_names)
    mom_names: tuple[str, ...] = attrs.field(converter=_names)
    theta0: "pd.Series[float] | None" = attrs.field(default=None, converter=_start)
    vcov: MomentCovariance = attrs.field(default=IID(), converter=_spec)
    centered_vcov: bool = attrs.field(default=True, converter=_centred)
    obs_weights: ObsWeights | None = None
    smoothing: "Smoothing | None" = attrs.field(default=None, repr=False)
    n_dropped: int = attrs.field(default=0, repr=False)
    notes: tuple[str, ...] = attrs.field(default=(), repr=False)
    _origin: Sample | None = attrs.field(default=None, repr=False)
    _absorbed_effects: Effects | Absorbed | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        if not self.mom_names:
            raise SpecificationError("A model needs at least one moment.")
        if self.theta0 is not None:
            start = finite_vector(self.theta0, self.par_names, "theta0")
            object.__setattr__(self, "theta0", series(start, self.par_names))
        check_covariance(self, self.vcov)
        if self.obs_weights is not None:
            if not isinstance(self.obs_weights, ObsWeights):
                raise SpecificationError(
                    "obs_weights must say which kind they are: pass FrequencyWeights(column), "
                    "SamplingWeights(column) or AnalyticWeights(column)."
                )
            if isinstance(self.obs_weights, FrequencyWeights) and isinstance(self.vcov, HAC):
                raise SpecificationError(
                    "Frequency weights cannot go with HAC: repeated rows have no order in time. "
                    "DriscollKraay takes several rows in one period."
                )
            self.row_weights  # noqa: B018 (refuse bad weights now rather than at the fit)

    @property
    def k(self) -> int:
        return len(self.par_names)

    @property
    def q(self) -> int:
        return len(self.mom_names)

    @property
    def absorbed(self) -> Absorbed | None:
        return counts_of_effects(self)

    @functools.cached_property
    def sample_rows(self) -> Sample:
        """The model's rows in the user's data."""
        return self._origin or sample_of(getattr(self, "data", None), self.n)

    @functools.cached_property
    def row_weights(self) -> RowWeights:
        """The observation weights as numbers."""
        weights = self.obs_weights
        return RowWeights(self.n) if weights is None else weights.resolve(self.sample_rows)

    @functools.cached_property
    def noise(self) -> float | None:
        """The relative error of the model's functions, if it is more than rounding."""
        return noise_of(self)

    def __getitem__(self, which: Which) -> "MomentModel":
        return select_moments(self, list(which) if isinstance(which, tuple) else which)

    __iter__ = None  # Indexing selects moments; it does not make a model a sequence.

    def __repr__(self) -> str:
        sizes = f"n={self.n}, k={self.k}, q={self.q}"
        return f"<{describe.raw(self)}; {sizes}; {describe.raw(self.vcov)}>"


def noise_of(model: object) -> float | None:
    """The largest noise in what the model is made from. A user's field of that name is not it."""
    if isinstance(model, Composite):
        return max(filter(None, map(noise_of, model.made_from)), default=None)
    found = getattr(model, "noise", None) if getattr(model, "_has_noise", False) else None
    return found if isinstance(found, float) else None


def check_covariance(model: MomentModel, spec: MomentCovariance) -> None:
    """Refuse serial correlation between rows that are whole entities."""
    if isinstance(spec, SERIAL) and getattr(model, "_rows_are_entities", False):
        raise SpecificationError(
            f"{type(spec).__name__} does not apply to a panel: its rows are entities, which have "
            "no order. MDS already allows for any correlation over time within an entity."
        )


def require_model(model: MomentModel) -> MomentModel:
    """Refuse anything else, such as a fit."""
    if not isinstance(model, MomentModel):
        hint = " Pass fit.model." * hasattr(model, "model")
        raise SpecificationError(f"This needs a model, not a {type(model).__name__}.{hint}")
    return model


def sample_of(data: object, n: int, copy: bool = True) -> Sample:
    """The rows of `data`, if it is a frame with one for each row of the moments."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    try:
        table = Table.of(data, copy)
    except DataError:
        table = None
    return Sample(table if table is not None and table.n == n else Table.empty(n))


def inherited(model: MomentModel, **changes: Any) -> dict[str, Any]:
    """The fields that every model has, as keywords for building another like `model`."""
    fields = {str(f.alias): getattr(model, f.name) for f in attrs.fields(MomentModel)}
    return fields | {"origin": model.sample_rows} | changes


@attrs.frozen(eq=False, repr=False)
class Lineage:
    """How a model was built, and the steps that it has absorbed since, in their order."""

    build: Callable[..., MomentModel]
    arguments: Mapping[str, Any]
    steps: tuple["Step", ...] = ()
    aliases: Mapping[str, str] = attrs.field(factory=dict)
    """Other keywords by which `update` takes an argument."""
    finds_start: bool = False
    """Whether the builder works out `theta0`, so that an old one is not carried over."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class BuiltModel(MomentModel):
    """A model that a builder made. Without a `lineage` it was derived, and cannot be rebuilt."""

    lineage: Lineage | None = attrs.field(default=None, repr=False)

    names_from_data: ClassVar[bool] = False
    """Whether its parameters are named after columns, so that no system takes them as shared."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if isinstance(self.vcov, PanelIID) and not hasattr(self, "_rows_are_entities"):
            raise SpecificationError("PanelIID is for one panel_model. Elsewhere use IID or MDS.")


def own_fields(thing: Any, base: type) -> dict[str, Any]:
    """The fields that the class of `thing` adds to `base`, as keywords."""
    shared = attrs.fields_dict(base) if attrs.has(base) else {}
    fields = attrs.fields(type(thing))
    return {f.alias: getattr(thing, f.name) for f in fields if f.init and f.name not in shared}


@describe.register(MomentModel)
def _general_description(thing: MomentModel) -> str:
    return type(thing).__name__


def effects_of(model: MomentModel) -> Effects:
    """The effects of a model that has absorbed some, and whose rows are its observations."""
    assert isinstance(model._absorbed_effects, Effects)
    return model._absorbed_effects


def counts_of_effects(model: MomentModel) -> Absorbed | None:
    """`model.absorbed`, which a field of a user's class may hide."""
    effects = model._absorbed_effects
    return None if effects is None else count_effects.raw(effects, model)
