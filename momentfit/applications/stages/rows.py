"""The union of several models' rows, matched by label, with its clusters and frequency weights."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.specs import SERIAL, Cluster, MomentCovariance, covariance_spec
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.data.sample import OnRows, Reference, Sample
from momentfit.data.tables import Table
from momentfit.errors import DataError, SpecificationError
from momentfit.generics.private import describe
from momentfit.inference.few.units import rows_are_entities
from momentfit.inference.vcov.influence import has_class_covariance, without_homoskedasticity
from momentfit.models.base import MomentModel, counts_of_effects
from momentfit.options import listing
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, IntArray

_COMPARED = 2000  # Shared rows, evenly spaced, that suffice to tell two samples apart.
_SINGLE = 1e-6  # Numbers this near are one value, stored in single and in double precision.

Parts = Mapping[str, MomentModel]
"""Models whose rows are observations, by what to call them in a message."""


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Union(Sample):
    """Every row of some parts, once. Its columns are read from theirs."""

    parts: Mapping[str, Sample]
    places: Mapping[str, IntArray]
    """Where each part's rows stand."""
    of_entities: bool
    has_effects: bool
    """Whether any part, or any part of one, has absorbed effects."""

    def spread(self, part: str, values: FloatArray) -> FloatArray:
        """A part's rows on the union's, with zeros for those that it lacks."""
        found = np.zeros((self.n, *values.shape[1:]))
        found[self.places[part]] = values
        return found

    def gathered(self, columns: Mapping[str, "pd.Series[Any]"], what: str) -> "pd.Series[Any]":
        """One column from those of some parts, which must agree wherever both have a value."""
        pieces = [column.set_axis(self.places[part]).dropna() for part, column in columns.items()]
        stacked = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        first = stacked[~stacked.index.duplicated()]
        codes = pd.Series(pd.factorize(stacked)[0], stacked.index)
        agreed = codes[~codes.index.duplicated()].reindex(codes.index)
        if (clash := np.unique(codes.index[codes.to_numpy() != agreed.to_numpy()])).size:
            raise DataError(
                f"{what} must agree on the rows that {listing(columns)} share, but differs in "
                f"{clash.size} (first at index {self.index[clash[:1]].tolist()[0]!r})."
            )
        return first.reindex(range(self.n)).set_axis(self.index)

    def lookup(self, reference: Reference, what: str) -> "pd.Series[Any]":
        if isinstance(reference, OnRows) and reference.sample is self:
            return reference.values.set_axis(self.index)
        columns, faults = {}, []
        for name, part in self.parts.items():
            try:
                columns[name] = part.lookup(reference, what)
            except DataError as error:
                faults.append(DataError(f"In {name}: {error}"))
        if not faults or (columns and self._covered_by(columns)):
            return self.gathered(columns, what)
        if isinstance(reference, str):
            raise faults[0]
        return Sample.lookup(self, reference, what)

    def _covered_by(self, parts: Any) -> bool:
        return len(np.unique(np.concatenate([self.places[part] for part in parts]))) == self.n


def _union_under(sample: Sample) -> Union | None:
    """The union of which these are some rows or all, if there is one."""
    if isinstance(sample, Union):
        return sample
    return None if sample.parent is None else _union_under(sample.parent)


def _column_names(sample: Sample) -> set[str]:
    inner = map(_column_names, union.parts.values()) if (union := _union_under(sample)) else ()
    return set(sample.table.names).union(*inner)


def _within_data(index: "pd.Index[Any]", samples: Iterable[Sample]) -> dict[str, Any]:
    """The union as rows of the data of some part, if those have them all, and so their calendar."""
    for sample in sorted(samples, key=lambda each: not each.table.labelled):
        root, labels = sample, sample.table.index
        while root.parent is not None:
            root = root.parent
        if sample.index.equals(index):
            return {"table": root.table, "parent": root, "rows": sample.table_rows}
        if labels.is_unique and (rows := labels.get_indexer(index)).min() >= 0:
            return {"table": root.table, "parent": root, "rows": rows}
    return {"table": Table(index, ())}


def _labels(samples: Mapping[str, Sample]) -> dict[str, "pd.Index[Any]"]:
    """Each part's labels. Rows that have only positions take those of the equally long frames."""
    tables = [sample.table for sample in samples.values()]
    if all(table.labelled for table in tables):
        return {name: sample.index for name, sample in samples.items()}
    lengths = {name: sample.table.n for name, sample in samples.items()}
    first, *others = [t.index for t in tables if t.labelled] or [
        pd.RangeIndex(max(lengths.values()))
    ]
    if set(lengths.values()) != {len(first)} or not all(map(first.equals, others)):
        sizes = listing(f"{name} {length}" for name, length in lengths.items())
        raise DataError(
            "Data without an index are matched by position, so all must be equally long and in "
            f"one order. The numbers of rows are: {sizes}. Give pandas frames whose index labels "
            "say which rows are the same."
        )
    return {name: first[sample.table_rows] for name, sample in samples.items()}


def _matched(
    samples: Mapping[str, Sample], labels: Mapping[str, "pd.Index[Any]"]
) -> tuple["pd.Index[Any]", dict[str, IntArray]]:
    """The union's labels, and each part's places among them."""
    first, *others = labels.values()
    if all(map(first.equals, others)):
        return first, dict.fromkeys(labels, np.arange(len(first)))
    for name, index in labels.items():
        if not (index.is_unique and samples[name].table.index.is_unique):
            raise DataError(
                f"Rows are matched by index, but labels repeat in that of {name}. Give the data a "
                "unique index before taking the samples from it."
            )
    if len({index.nlevels for index in labels.values()}) > 1:
        raise DataError(f"The index of {listing(labels)} must have the same levels in each.")
    every = functools.reduce(lambda a, b: a.append(b), labels.values()).unique()
    union = next((index for index in labels.values() if len(index) == len(every)), None)
    try:
        union = every.sort_values() if union is None else union
    except TypeError as error:
        raise DataError(f"The index labels of {listing(labels)} are of unlike kinds.") from error
    return union, {name: union.get_indexer(index) for name, index in labels.items()}


def _differs(one: "pd.Series[Any]", other: "pd.Series[Any]") -> bool | None:
    """Whether two columns differ in value; None if they do not vary, and so tell nothing."""
    known = one.notna().to_numpy() & other.notna().to_numpy()
    a, b = (column[known].to_numpy(dtype=object) for column in (one, other))
    if (a == a[:1]).all() and (b == b[:1]).all():
        return None
    with contextlib.suppress(TypeError, ValueError):
        return not np.allclose(a.astype(np.float64), b.astype(np.float64), _SINGLE, 0)
    return bool((a != b).any())


def _check_same_units(union: Union, one: str, other: str) -> None:
    """Refuse labels that name other observations in one part than in another."""
    _, *rows = np.intersect1d(union.places[one], union.places[other], True, return_indices=True)
    a, b = (
        union.parts[p].take(at[:: 1 + len(at) // _COMPARED])
        for p, at in zip((one, other), rows, strict=True)
    )
    if not a.n or (a.table is b.table and np.array_equal(a.table_rows, b.table_rows)):
        return
    verdicts = {}
    for name in sorted(_column_names(a) & _column_names(b)):
        with contextlib.suppress(TypeError, ValueError):  # Its cells cannot be read or compared.
            verdicts[name] = _differs(a.lookup(name, name), b.lookup(name, name))
    differing = [name for name, verdict in verdicts.items() if verdict]
    if len(differing) > list(verdicts.values()).count(False):
        raise DataError(
            f"Rows are matched by index, but under the same labels {one} and {other} have "
            f"different values of {listing(differing, 5)}, as after reset_index. Keep the "
            "original labels; separate samples need labels that are distinct."
        )


def _is_by_entity(model: MomentModel) -> bool:
    return rows_are_entities(model) or getattr(
        _union_under(model.sample_rows), "of_entities", False
    )


def _inherits_effects(model: MomentModel) -> bool:
    return bool(getattr(_union_under(model.sample_rows), "has_effects", False))


def union_of(parts: Parts) -> Union:
    """Match the rows. They are in the order of a part that has them all, or else sorted."""
    samples = {name: part.sample_rows for name, part in parts.items()}
    panel = next((name for name, part in parts.items() if _is_by_entity(part)), None)
    for name, sample in samples.items() if panel else ():
        if sample.index.names != (entity := samples[str(panel)].index.names):
            raise DataError(
                f"The rows of {panel} are entities, so the data of {name} need one row for each "
                f"{entity[0]}, and an index of that name."
            )
    index, places = _matched(samples, _labels(samples))
    union = Union(
        **_within_data(index, samples.values()),
        parts=samples,
        places=places,
        of_entities=panel is not None,
        has_effects=any(_inherits_effects(p) or counts_of_effects(p) for p in parts.values()),
    )
    for one, other in itertools.combinations(parts, 2):
        _check_same_units(union, one, other)
    return union


def frequencies(union: Union, parts: Parts) -> FrequencyWeights | None:
    """How often each row occurs, if any part has frequency weights."""
    counts = {name: part.row_weights.counts for name, part in parts.items()}
    if all(values is None for values in counts.values()):
        return None
    columns = {n: pd.Series(np.ones(parts[n].n) if c is None else c) for n, c in counts.items()}
    gathered = union.gathered(columns, "The frequency weight")
    return FrequencyWeights(OnRows(gathered.rename("the parts' counts"), union))


def checked_choice(union: Union, vcov: str | MomentCovariance) -> MomentCovariance:
    """A covariance for the union, all of whose rows must have the columns that it reads."""
    spec = without_homoskedasticity(covariance_spec(vcov))
    for name, column in union.needs(spec, None).items():
        if gaps := int(column.isna().sum()):
            raise DataError(
                f"{name} is missing in {gaps} of the {union.n} rows, which the fits have used. "
                "Fill it in, or fit each part under this vcov, which leaves such rows out."
            )
    if union.of_entities and isinstance(spec, SERIAL):
        raise SpecificationError(
            f"{type(spec).__name__} does not apply to a panel's entities, which have no order."
        )
    return spec


def inflation_under(union: Union, name: str, part: MomentModel, spec: MomentCovariance) -> float:
    """The factor φ for a part's absorbed effects, under the covariance of the whole."""
    if spec == without_homoskedasticity(part.vcov):
        return inflation(part)
    if _inherits_effects(part) and Cluster in (type(spec), type(part.vcov)):
        raise SpecificationError(
            f"What the absorbed effects in {name} cost was counted under other clusters. Give "
            "this vcov to the joint or plug_in that made it."
        )
    if counts_of_effects(part) and isinstance(spec, Cluster):
        columns = (union.lookup(c, "The cluster").iloc[union.places[name]] for c in spec.cluster)
        spec = attrs.evolve(spec, cluster=[OnRows(c, part.sample_rows) for c in columns])
    return inflation(reconfigure(part, vcov=spec)) if counts_of_effects(part) else 1.0


def rescaling(union: Union, name: str, part: MomentModel, spec: MomentCovariance) -> float:
    """What turns the √φ in a part's influence into that under the covariance of the whole."""
    return float(np.sqrt(inflation_under(union, name, part, spec) / inflation(part)))


def common_choice(parts: Parts) -> MomentCovariance:
    """The covariance that all the parts have."""
    specs = {name: without_homoskedasticity(part.vcov) for name, part in parts.items()}
    first, *others = specs.values()
    if own := [name for name, part in parts.items() if has_class_covariance(part)]:
        raise SpecificationError(
            f"The covariance of {listing(own)} is a method for its model's class, which cannot be "
            "applied to other rows. Choose one for the whole with vcov=."
        )
    if any(spec != first for spec in others):
        choices = "; ".join(f"{name}: {describe.raw(spec)}" for name, spec in specs.items())
        raise SpecificationError(
            f"The covariances differ ({choices}). Choose one for the whole with vcov=."
        )
    return first
