"""`MomentModel`, and the base of the models that are made from another model."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import attrs
import pandas as pd

from momentfit.covariance.specs import HAC, IID, MomentCovariance, covariance_spec
from momentfit.data.sample import FrequencyWeights, ObsWeights, RowWeights, Sample
from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.generics.doors import series
from momentfit.generics.private import describe
from momentfit.generics.remodel import select_moments
from momentfit.options import duplicates, finite_vector, flag, listing, whole
from momentfit.types import Theta, Which

if TYPE_CHECKING:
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
        `FrequencyWeights`, `SamplingWeights` or None.
    smoothing
        The window, if the moments are kernel-smoothed.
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

    def __attrs_post_init__(self) -> None:
        if not self.mom_names:
            raise SpecificationError("A model needs at least one moment.")
        if self.theta0 is not None:
            start = finite_vector(self.theta0, self.par_names, "theta0")
            object.__setattr__(self, "theta0", series(start, self.par_names))
        if self.obs_weights is not None:
            if not isinstance(self.obs_weights, ObsWeights):
                raise SpecificationError(
                    "obs_weights must say which kind they are: pass FrequencyWeights(column) "
                    "or SamplingWeights(column)."
                )
            if isinstance(self.obs_weights, FrequencyWeights) and isinstance(self.vcov, HAC):
                raise SpecificationError(
                    "Frequency weights cannot go with HAC: repeated rows have no order in time."
                )
            self.row_weights  # noqa: B018 (refuse bad weights now rather than at the fit)

    @property
    def k(self) -> int:
        return len(self.par_names)

    @property
    def q(self) -> int:
        return len(self.mom_names)

    @functools.cached_property
    def sample_rows(self) -> Sample:
        """The model's rows in the user's data."""
        return self._origin or sample_of(getattr(self, "data", None), self.n)

    @functools.cached_property
    def row_weights(self) -> RowWeights:
        """The observation weights as numbers."""
        weights, sample = self.obs_weights, self.sample_rows
        if weights is None:
            return RowWeights(self.n)
        return sample.memo.get(weights, lambda: weights.resolve(sample))

    def __getitem__(self, which: Which) -> "MomentModel":
        return select_moments(self, list(which) if isinstance(which, tuple) else which)

    __iter__ = None  # Indexing selects moments; it does not make a model a sequence.

    def __repr__(self) -> str:
        sizes = f"n={self.n}, k={self.k}, q={self.q}"
        return f"<{describe.raw(self)}; {sizes}; {describe.raw(self.vcov)}>"


def sample_of(data: object, n: int) -> Sample:
    """The rows of `data`, if it is a frame with one for each row of the moments."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    try:
        table = Table.of(data)
    except DataError:
        table = None
    return Sample(table if table is not None and table.n == n else Table.empty(n))


def inherited(model: MomentModel, **changes: Any) -> dict[str, Any]:
    """The fields that every model has, as keywords for building another like `model`."""
    fields = {str(f.alias): getattr(model, f.name) for f in attrs.fields(MomentModel)}
    return fields | {"origin": model.sample_rows} | changes


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Remodel(MomentModel):
    """A model made from a `parent`, which it reaches only through generics."""

    parent: MomentModel

    def on(self, parent: MomentModel) -> MomentModel:
        """The same re-modelling of another parent with the same parameters and moments."""
        return self._moved(parent)

    def _moved(self, parent: MomentModel, **changes: Any) -> Self:
        return attrs.evolve(self, parent=parent, **inherited(parent, **changes))


def original(model: MomentModel) -> MomentModel:
    """The model under all its re-modellings."""
    while isinstance(model, Remodel):
        model = model.parent
    return model


@describe.register(MomentModel)
def _general_description(thing: MomentModel) -> str:
    return type(thing).__name__
