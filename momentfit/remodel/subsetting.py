"""Models on some of their rows."""

import contextlib
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Cluster
from momentfit.data.effects import Effects
from momentfit.data.sample import OnRows, Reference, Sample, snapshot
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, warn
from momentfit.generics.models import eval_moment
from momentfit.generics.remodel import subset
from momentfit.models.absorbed import AbsorbedModel
from momentfit.models.base import MomentModel
from momentfit.models.defaults import DEFINITION
from momentfit.models.formula import FormulaModel
from momentfit.models.linear import LinearModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.regression import RegressionModel, screened
from momentfit.models.system import SystemModel
from momentfit.remodel.base import Changes, Mapped, Step, Usable, has_new_rows
from momentfit.remodel.independence import SumClusters, Weigh, absorb_weights, sum_clusters
from momentfit.remodel.merging import share_store, stack
from momentfit.remodel.projecting import AllMoments, Drawn, Projection, not_anew
from momentfit.remodel.restricted import Restrict
from momentfit.remodel.selection import Select, Shift, keep_order
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, IntArray


def _is_mask(rows: Any) -> bool:
    return pd.api.types.is_bool_dtype(rows if isinstance(rows, pd.Series) else np.asarray(rows))


def row_positions(model: MomentModel, rows: Any) -> IntArray:
    """Read a mask, a slice or positions."""
    if isinstance(rows, slice):
        rows = np.arange(model.n)[rows]
    values, sample = np.asarray(rows), model.sample_rows
    if _is_mask(rows):
        table = sample.table  # One that the package made, of clusters, is named after those.
        foreign = isinstance(rows, pd.Series) and rows.index.name != table.index.name
        if foreign and table.index.name and not table.names and len(rows) > table.n:
            raise DataError(
                f"The mask has {len(rows)} rows, but the model has one for each of {table.n} "
                f"values of {table.index.name}. Take the subset before the fit."
            )
        mask = sample.lookup(sample.bind(rows, "The mask of rows"), "The mask of rows")
        if mask.isna().any():
            raise DataError("The mask of rows has missing values. Fill them with True or False.")
        values = np.flatnonzero(mask.to_numpy(dtype=bool))
    if not values.size:
        raise DataError("No rows are left: the subset is empty.")
    if values.ndim != 1 or values.dtype.kind not in "iu":
        raise SpecificationError("rows must be a mask, a slice, or whole-number positions.")
    if len(values) >= max(model.n, 20) and np.isin(values, (0, 1)).all():
        raise SpecificationError(
            "rows holds only zeros and ones, which would be read as the first two rows. "
            "For a mask, pass rows == 1."
        )
    if isinstance(rows, pd.Index) and not model.sample_rows.index.equals(pd.RangeIndex(model.n)):
        raise SpecificationError(
            "rows is an index, but rows are chosen by position, and the model's labels are not "
            "its positions. For labels, pass the mask data.index.isin(rows)."
        )
    if values.min() < -model.n or values.max() >= model.n:
        raise SpecificationError(f"Positions of rows start at 0, and the model has {model.n} rows.")
    return values.astype(np.intp) % model.n


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Subset(Step):
    """The rows at the positions `rows`, which make up `sample`."""

    rows: IntArray
    sample: Sample
    mask: Reference = None
    """The mask that chose them, if one did. It may also speak of rows that the model lacked."""

    moves_rows: ClassVar[bool] = True

    @classmethod
    def of(cls, model: MomentModel, rows: Any) -> "Subset":
        sample = model.sample_rows
        mask = sample.bind(snapshot(rows), "The mask of rows") if _is_mask(rows) else None
        at = row_positions(model, mask if isinstance(mask, OnRows) else rows)
        return cls(rows=at, sample=sample.take(at), mask=mask, automatic=isinstance(rows, Usable))

    def apply(self, rows: FloatArray) -> FloatArray:
        return rows[self.rows]

    def adjoint(self, shares: FloatArray) -> FloatArray:
        assert self.sample.parent is not None
        return np.bincount(self.rows, shares, self.sample.parent.n).astype(np.float64)

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        return {"n": len(self.rows), "origin": self.sample}

    def words(self, model: Mapped) -> str:
        return "on a subset of its rows"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        if self.automatic:
            return parent
        if has_new_rows(changes, parent):
            warn(
                "The subset was of the old data, so the new data are used whole. To have a subset "
                "of them, take it after the update.",
                MomentfitWarning,
            )
            return parent
        if self.mask is not None and self.sample.table.index.equals(parent.sample_rows.table.index):
            with contextlib.suppress(DataError):  # It may have been given for fewer rows.
                mask = Sample(parent.sample_rows.table).lookup(self.mask, "").to_numpy(dtype=bool)
                return subset.raw(parent, OnRows(pd.Series(mask), Sample(self.sample.table)))
        at = parent.sample_rows.positions_of(self.sample)
        return subset.raw(parent, at[at >= 0])


def _absorbed_anew(model: MomentModel, rows: Any) -> MomentModel:
    """A subset of a model with absorbed effects, which has singletons and means of its own."""
    step, effects = Subset.of(model, rows), model._absorbed_effects
    if isinstance(model, Mapped) and isinstance(model.step, SumClusters):
        return sum_clusters(_of_clusters(model.parent, model.step.codes, step.rows, rows))
    if isinstance(model, Mapped) and isinstance(model.step, Weigh):
        return absorb_weights(subset.raw(model.parent, rows))
    if not isinstance(effects, Effects):
        raise not_anew(model)
    alone = effects.singletons if step.automatic else effects.singletons[:0]
    if step.mask is not None and effects.singletons.size:
        with contextlib.suppress(DataError):  # It may have been given for the model's rows alone.
            mask = Sample(step.sample.table).take(effects.singletons).lookup(step.mask, "")
            alone = effects.singletons[mask.to_numpy(dtype=bool, na_value=False)]
    each = [effect.take(step.rows) for effect in effects.each]
    return Projection.of(model, each, step.rows, alone, rows).apply(model, step)


def _of_clusters(model: MomentModel, codes: IntArray, chosen: IntArray, asked: Any) -> MomentModel:
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    draws = np.repeat(np.arange(len(chosen)), sizes[chosen])
    offsets = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
    rows = order[np.arange(len(draws)) + offsets[draws]]
    if len(np.unique(chosen)) == len(chosen):
        return subset.raw(model, rows.view(AllMoments) if isinstance(asked, AllMoments) else rows)
    found: MomentModel = subset.raw(model, Drawn.of(rows, draws))
    assert isinstance(model.vcov, Cluster)
    labels = OnRows(pd.Series(draws), found.sample_rows)
    return reconfigure(found, vcov=attrs.evolve(model.vcov, cluster=labels))


subset.register(AbsorbedModel)(_absorbed_anew)


@subset.register(MomentModel)
def _general_subset(model: MomentModel, rows: Any) -> MomentModel:
    if model._absorbed_effects is not None:
        return _absorbed_anew(model, rows)
    step = Subset.of(model, rows)
    return model if np.array_equal(step.rows, np.arange(model.n)) else step.wrap(model)


@subset.register((LinearModel, NonlinearModel), relies_on=DEFINITION)
def _regression_subset(model: RegressionModel, rows: Any) -> MomentModel:
    if model._absorbed_effects is not None:
        return _absorbed_anew(model, rows)
    step = Subset.of(model, rows)
    return screened(
        step.absorb(model, store=model.store.take(step.rows), **model.on_rows(step.rows))
    )


@subset.register(FormulaModel, relies_on=[eval_moment])
def _formula_subset(model: FormulaModel, rows: Any) -> MomentModel:
    step = Subset.of(model, rows)
    return step.absorb(model, variables={name: v[step.rows] for name, v in model.variables.items()})


@subset.register(SystemModel, relies_on=[eval_moment])
def _system_subset(model: SystemModel, rows: Any) -> MomentModel:
    if model._absorbed_effects is not None:
        return _absorbed_anew(model, rows)
    step = Subset.of(model, rows)
    parts = share_store([subset.raw(part, rows) for part in model.equations])
    like = stack(model.equation_names, parts)
    notes = tuple(dict.fromkeys((*model.notes, *like.notes)))
    return step.absorb(model, equations=like.equations, mom_names=like.mom_names, notes=notes)


keep_order(subset, (Restrict, Shift, Select))
