"""The store, the sample and the weights of a model whose rows stay in a Dask frame."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NoReturn

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import KernelCovariance, MomentCovariance
from momentfit.data.obs_weights import AnalyticWeights, FrequencyWeights, ObsWeights, RowWeights
from momentfit.data.sample import Reference, Sample
from momentfit.data.store import Store
from momentfit.data.tables import Table
from momentfit.distributed.partitions import Census, PartitionedTable, Scan, needs_rows
from momentfit.distributed.states import kind_of, learn_states
from momentfit.errors import DataError, MomentfitError, SpecificationError
from momentfit.formulas.counted import unbounded
from momentfit.formulas.design import ColumnMap, Design, design_of, lay_out
from momentfit.formulas.encoding import Recipe, materialize
from momentfit.formulas.factors import Column, Reader, States
from momentfit.formulas.formula import Side
from momentfit.numerics import blocks, linalg
from momentfit.types import FloatArray, IntArray

REMEMBERED = 8
"""The latest results of each kind that a store keeps."""

_LEAST_JUDGED_ROWS = 10_000
"""In more rows than this, no factor within the limit of columns has a level for nearly each."""


def column_names(references: Iterable[Reference]) -> tuple[str, ...]:
    """Clusters and weights as names, the only form that every partition can look up."""
    names = tuple(references)
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(
            "On a Dask frame, clusters and weights are given by the names of their columns, as in "
            "Cluster('firm'). Put the values in the frame."
        )
    return names


def required_by(vcov: MomentCovariance, obs_weights: object) -> tuple[str, ...]:
    """The columns that these settings read, if a Dask frame allows the settings."""
    if isinstance(vcov, KernelCovariance):
        needs_rows(type(vcov).__name__)
    weights = [obs_weights.column] if isinstance(obs_weights, ObsWeights) else []
    return column_names([*vcov.references, *weights])


@attrs.frozen(eq=False)
class Totals:
    """Sums over complete rows: a root of Σ w m m′, Σ w, and a checksum of the rows' labels.

    `rounded` names the variables that lost digits to float32 in any of those rows.
    """

    root: FloatArray
    weight: float
    labels: int
    rounded: frozenset[str]


class _WrongMetaError(MomentfitError):
    """Its arguments are columns that hold labels in some partition, against the frame's `meta`."""


@attrs.frozen(eq=False)
class ColumnMaker:
    """Makes a partition's columns. It is all that a worker gets of the model."""

    recipes: tuple[Recipe, ...]
    states: States
    counted: FrequencyWeights | None
    """The weights that the states were learnt with."""
    numeric: frozenset[str]
    """The columns that only the frame's `meta` has said to be numbers, rather than labels."""
    extensions: tuple[FloatArray, ...] = ()

    def __call__(self, table: Table, weights: FloatArray | None) -> FloatArray:
        try:
            columns = materialize(self.recipes, Reader(table, self.states))
        except DataError:
            if weights is None or self.counted is None:
                raise
            # A row of weight zero needs no columns, and with a level of its own it has none.
            columns, used = np.zeros((table.n, len(self.recipes)), order="F"), weights > 0
            columns[used] = materialize(self.recipes, Reader(table.take(used), self.states))
        return functools.reduce(Store.extended, self.extensions, Store(columns)).columns

    def totals(self, given: ObsWeights | None, table: Table) -> Totals:
        if wrong := [name for name in self.numeric if kind_of(table.cells(name)) != "numbers"]:
            raise _WrongMetaError(*wrong)
        weights = None if given is None else given.read(Sample(table))
        labels = int(pd.util.hash_pandas_object(table.index).to_numpy().sum())
        weight = table.n if weights is None else weights.sum()
        rounded = Reader(table, self.states).rounded(table.names)
        return Totals(
            blocks.gram_root(self(table, weights), weights), float(weight), labels, rounded
        )


def _pooled(parts: list[Totals]) -> Totals:
    # By QR, since the sum of the squared roots would lose half the digits.
    root = linalg.upper(np.vstack([part.root for part in parts]))
    labels = sum(part.labels for part in parts) % 2**64
    rounded = frozenset(name for part in parts for name in part.rounded)
    return Totals(root, sum(part.weight for part in parts), labels, rounded)


def weights_key(given: ObsWeights | None) -> object:
    """Equal for weights that are read alike."""
    return None if given is None else (type(given), *column_names([given.column]))


@attrs.frozen(eq=False, repr=False)
class PartitionedRows:
    """The complete rows of a Dask frame, how their columns are made, and the sums known so far."""

    scan: Scan
    maker: ColumnMaker
    census: Census
    known: dict[object, Totals]
    complete: set[str]
    """The clusters and weights that are known to have no gap in these rows."""
    doubts: dict[tuple[str, ...], list[str]] = attrs.field(factory=dict)
    """The warnings about the labels of clusters, by the names of their columns."""

    @classmethod
    def survey(
        cls, scan: Scan, maker: ColumnMaker, given: ObsWeights | None, missing: str
    ) -> "PartitionedRows":
        """Count the rows and form the cross-products, in one pass."""
        job = functools.partial(maker.totals, given)
        census, totals = scan.fold(job, _pooled, [given.column] if given else [])
        census.check(missing)
        return cls(scan, maker, census, {weights_key(given): totals}, set(scan.required))

    def totals(self, given: ObsWeights | None) -> Totals:
        if (key := weights_key(given)) not in self.known:
            self.known.update(self.survey(self.scan, self.maker, given, "drop").known)
        return self.known[key]

    @property
    def labels(self) -> int:
        return next(iter(self.known.values())).labels


@attrs.frozen(eq=False)
class PartitionedWeights(RowWeights):
    """Weights that each partition reads for itself. An empty `counts` or `scale` marks the kind."""

    given: ObsWeights | None = None
    average: float = 1.0

    def all_shares(self) -> NoReturn:
        needs_rows()

    def on(self, table: Table) -> RowWeights:
        """The weights of one partition's rows, on the scale of the whole sample."""
        if self.given is None:
            return RowWeights(self.size)
        values = self.given.read(Sample(table))
        if self.counts is not None:
            return RowWeights(self.size, counts=values)
        return RowWeights(self.size, scale=values / self.average)

    @classmethod
    def of(cls, weights: RowWeights) -> "PartitionedWeights":
        return weights if isinstance(weights, PartitionedWeights) else cls(weights.size)


@attrs.frozen(eq=False, repr=False)
class PartitionedSample(Sample):
    """The complete rows of a Dask frame, of which only the number is at hand."""

    source: PartitionedRows = attrs.field(kw_only=True)

    @property
    def n(self) -> int:
        return self.source.census.kept

    @property
    def index(self) -> NoReturn:
        needs_rows()

    def take(self, rows: IntArray | None) -> NoReturn:
        needs_rows()

    def lookup(self, reference: Reference, what: str) -> NoReturn:
        needs_rows()

    def has_gaps(self, vcov: Any, obs_weights: Any) -> bool:
        known = self.source
        if unchecked := [c for c in required_by(vcov, obs_weights) if c not in known.complete]:
            scan = attrs.evolve(known.scan, required=(*known.scan.required, *unchecked))
            given = obs_weights if isinstance(obs_weights, ObsWeights) else known.maker.counted
            found = PartitionedRows.survey(scan, known.maker, given, "drop")
            if found.census.kept < known.census.kept:
                return True
            known.complete.update(unchecked)
            known.known.update(found.known | known.known)
        return False

    def complete(self, vcov: Any, obs_weights: Any, missing: str) -> None:
        if self.has_gaps(vcov, obs_weights):
            needs_rows("Leaving rows out of a derived model")

    def same_rows(self, other: Sample) -> bool:
        if not isinstance(other, PartitionedSample):
            needs_rows("A comparison with a model that is in memory")
        return (self.n, self.source.labels) == (other.n, other.source.labels)

    def weigh(self, given: ObsWeights) -> RowWeights:
        total, none = self.source.totals(given).weight, np.empty(0)
        given.check_total(total)
        if isinstance(given, FrequencyWeights):
            return PartitionedWeights(int(total), counts=none, shares=none, given=given)
        analytic = isinstance(given, AnalyticWeights)
        return PartitionedWeights(
            self.n, None, none, none, given, total / self.n, analytic=analytic
        )


@attrs.frozen(eq=False, repr=False)
class PartitionedStore(Store):
    """Columns that are made anew, one partition at a time, in every pass."""

    source: PartitionedRows = attrs.field(kw_only=True)
    extensions: tuple[FloatArray, ...] = attrs.field(default=(), kw_only=True)
    results: dict[object, Any] = attrs.field(factory=dict, init=False)
    """What passes have found, by covariance choice."""
    children: dict[bytes, "PartitionedStore"] = attrs.field(factory=dict, init=False)

    holds_rows: ClassVar[bool] = False
    widest_joint: ClassVar[int] = 1024

    @property
    def columns(self) -> NoReturn:
        needs_rows()

    @property
    def maker(self) -> ColumnMaker:
        return attrs.evolve(self.source.maker, extensions=self.extensions)

    def root_of_rows(self, weights: RowWeights) -> FloatArray:
        totals = self.source.totals(PartitionedWeights.of(weights).given)
        return totals.root / float(np.sqrt(totals.weight))

    def extended(self, coefficients: FloatArray) -> "PartitionedStore":
        # The same extension is the same store, so what its passes found is not sought again.
        if (key := coefficients.tobytes()) not in self.children:
            own, width = coefficients.copy(), self.width + coefficients.shape[1]
            if len(self.children) == REMEMBERED:
                del self.children[next(iter(self.children))]
            self.children[key] = PartitionedStore(
                np.empty((0, width)),
                base=(self, own),
                rounding=self.padded_rounding(width),
                source=self.source,
                extensions=(*self.extensions, own),
            )
        return self.children[key]


def _first_passes(
    scan: Scan,
    sides: Sequence[Side],
    given: ObsWeights | None,
    missing: str,
    numeric: frozenset[str],
) -> tuple[ColumnMap, PartitionedRows]:
    """Learn and survey. To trust `meta` on the `numeric` columns spares a pass, if it is right."""
    counted = given if isinstance(given, FrequencyWeights) else None
    factors = [factor for side in sides for factor in side.factors]
    states, census = learn_states(factors, scan, missing, counted, numeric)
    # The limit on cells is one of memory, so it applies to a partition.
    rows = 0 if census is None else max(census.largest, min(census.kept, _LEAST_JUDGED_ROWS))
    layout = lay_out(sides, states, rows, _LEAST_JUDGED_ROWS if counted else rows)
    maker = ColumnMaker(unbounded(layout.recipes), states, counted, numeric)
    try:
        return layout, PartitionedRows.survey(scan, maker, given, missing)
    except _WrongMetaError as error:
        numeric = numeric.difference(error.args)
    return _first_passes(scan, sides, given, missing, numeric)


def open_design(
    table: PartitionedTable, sides: Sequence[Side], missing: str, settings: dict[str, Any]
) -> tuple[Design, PartitionedStore, PartitionedSample]:
    """Learn the columns of `sides` and their cross-products. The design has no rows."""
    given = settings["obs_weights"]
    variables = tuple(dict.fromkeys(name for side in sides for name in side.variables))
    scan = Scan(table, variables, required_by(settings["vcov"], given))
    given = given if isinstance(given, ObsWeights) else None
    # Unlike numbers in a call, a column that is a factor by itself is coded by what it holds.
    plain = [f for side in sides for f in side.factors if isinstance(f, Column)]
    names = (factor.variables[0] for factor in plain if not factor.numeric)
    numeric = frozenset(name for name in names if table.cells(name).dtype.kind in "fiub")
    layout, source = _first_passes(scan, sides, given, missing, numeric)
    rounded = source.totals(given).rounded
    design = design_of(np.empty((0, len(layout.recipes))), layout, None, rounded)
    store = PartitionedStore(design.columns, source=source, rounding=design.rounding)
    return design, store, PartitionedSample(table, source=source)
