"""A Dask frame as a table whose rows are only ever read one partition at a time."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import attrs
import pandas as pd
from narwhals.dependencies import is_dask_dataframe

from momentfit.data.cells import gaps
from momentfit.data.tables import Table, missing_rows
from momentfit.distributed.changes import Fingerprint, Record
from momentfit.errors import DataError, SpecificationError
from momentfit.options import listing

T = TypeVar("T")

FAN_IN = 8
"""Results that one task combines."""


def needs_rows(what: str = "") -> NoReturn:
    """Refuse what cannot be done by summing over partitions."""
    what = what or (
        "This (like residuals, moment matrices, HAC, smoothing, GEL, the bootstrap and subsets)"
    )
    raise SpecificationError(
        f"{what} needs the rows in memory, but the data are a Dask frame, which is never gathered. "
        "On a Dask frame, fit linear formulas by GMM or k-class under IID, MDS or Cluster. "
        "For anything else pass data.compute(), or data.sample(frac=...).compute()."
    )


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask frame. It does not import Dask."""
    return isinstance(data, PartitionedTable) or is_dask_dataframe(data)


@attrs.frozen(eq=False, repr=False)
class PartitionedTable(Table):
    """The names and types of a Dask frame's columns, with the frame that can compute them."""

    lazy: Any = None

    @property
    def n(self) -> int:
        needs_rows()

    def __repr__(self) -> str:
        return f"PartitionedTable({listing(self.names)})"

    def align(self, values: object, what: str) -> NoReturn:
        raise SpecificationError(
            f"{what} cannot be matched to the rows of a Dask frame. Put the values in the frame, "
            "and refer to their columns by name."
        )

    def partitions(self, names: Sequence[str]) -> list[Any]:
        """One delayed pandas frame for each partition. Dask reads no other column than these."""
        for name in names:
            self.cells(name)
        return list(self.lazy[[self._labels[name] for name in names]].to_delayed())


def table_of(data: Any) -> Table:
    """`Table.of`, for the builders that also take a Dask frame."""
    if not is_dask_dataframe(data):
        return Table.of(data)
    from dask.dataframe.dispatch import make_meta

    meta = make_meta(data)  # type: ignore[no-untyped-call]
    names = tuple(map(str, meta.columns))
    labels = dict(zip(names, meta.columns, strict=True))
    return PartitionedTable(meta.index, names, meta, labels, lazy=data.copy())


@attrs.frozen
class Census:
    """What a pass saw."""

    rows: int = 0
    kept: int = 0
    largest: int = 0
    absent: Counter[str] = attrs.field(factory=Counter)
    fingerprint: Fingerprint | None = None

    def __add__(self, other: "Census") -> "Census":
        mine, theirs = self.fingerprint, other.fingerprint
        return Census(
            self.rows + other.rows,
            self.kept + other.kept,
            max(self.largest, other.largest),
            self.absent + other.absent,
            mine + theirs if mine and theirs else mine or theirs,
        )

    def check(self, missing: str) -> None:
        """Refuse data with no complete row, or with gaps where none may be dropped."""
        if not self.rows:
            raise DataError(
                "The data have no rows. Check the filter or the file that they come from."
            )
        absent = self.absent.most_common()
        where = listing(f"{name} ({n} of {self.rows} rows)" for name, n in absent)
        if not self.kept:
            raise DataError(
                f"No rows are left, since each has a missing value: in {where}. "
                "Fill the gaps, or leave out the variables that have most."
            )
        if self.absent and missing == "raise":
            raise DataError(
                f"Values are missing in {where}. Fill the gaps, or pass missing='drop' to leave "
                "those rows out."
            )


def _visit(
    variables: tuple[str, ...],
    required: tuple[str, ...],
    job: Callable[[Table], T],
    partition: pd.DataFrame,
) -> tuple[Census, T | None]:
    """Run `job` on the complete rows of one partition, if it has any."""
    if not len(partition):
        return Census(), None
    table = Table.of(partition, copy=False)
    try:
        incomplete = missing_rows(table, variables, {name: table.series(name) for name in required})
        # Passes differ in what they require, so only the variables choose the rows to compare.
        lacking = missing_rows(table, variables) if incomplete.any() else None
        fingerprint = Fingerprint.of(table, variables, lacking)
        absent: Counter[str] = Counter()
        if incomplete.any():
            masks = {name: gaps(table.cells(name))[0] for name in (*variables, *required)}
            absent.update({name: int(m.sum()) for name, m in masks.items() if m is not None})
            table = table.take(~incomplete)
        census = Census(len(partition), table.n, table.n, absent, fingerprint)
        return census, job(table) if table.n else None
    except DataError as error:
        raise DataError(f"{error} (Found in one partition of the Dask frame.)") from None


def task(function: Callable[..., Any], *fixed: Any, outputs: int | None = None) -> Any:
    """A delayed function whose leading arguments Dask does not search for collections."""
    from dask.delayed import delayed

    return delayed(functools.partial(function, *fixed), pure=False, nout=outputs)


def _merge_present(merge: Callable[[list[T]], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return merge(present) if present else None


def tree(merge: Callable[[list[T]], T], parts: Sequence[Any]) -> Any:
    """Combine delayed results a few at a time, in a fixed order, passing over None."""
    combine = task(_merge_present, merge)
    while True:
        parts = [combine(*parts[j : j + FAN_IN]) for j in range(0, len(parts), FAN_IN)]
        if len(parts) == 1:
            return parts[0]


def added(parts: list[Any]) -> Any:
    """The sum of results."""
    return sum(parts[1:], parts[0])


def added_each(parts: list[Any]) -> list[Any]:
    """The sums, entry by entry, of results that are sequences."""
    return [added(list(each)) for each in zip(*parts, strict=True)]


@attrs.frozen(eq=False, repr=False)
class Scan:
    """Passes over the rows that are complete in `variables` and in the `required` columns."""

    table: PartitionedTable
    variables: tuple[str, ...]
    required: tuple[str, ...]
    record: Record = attrs.field(factory=Record)

    def run(
        self,
        job: Callable[[Table], Any],
        reduce: Callable[[list[Any]], Any],
        also: Sequence[str] = (),
    ) -> tuple[Census, Any]:
        """Make one pass. `reduce` turns the delayed results of `job` into one delayed result."""
        from dask.base import compute

        self.record.refuse_if_changed()
        names = list(dict.fromkeys([*self.variables, *self.required, *also]))
        visit = task(_visit, self.variables, self.required, job, outputs=2)
        censuses, results = zip(*map(visit, self.table.partitions(names)), strict=True)
        wanted = tree(added, censuses), reduce(list(results))
        census, result = compute(*wanted)  # type: ignore[no-untyped-call]
        self.record.compare(census.rows, census.fingerprint)
        return census, result

    def fold(
        self, job: Callable[[Table], T], merge: Callable[[list[T]], T], also: Sequence[str] = ()
    ) -> tuple[Census, T]:
        """Make one pass, and merge the partitions' results in a tree."""
        return self.run(job, functools.partial(tree, merge), also)
