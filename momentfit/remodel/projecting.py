"""Projecting effects out of a model on some of its rows, for the first time or anew."""

from collections.abc import Sequence
from operator import length_hint
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.absorbed import clusterings
from momentfit.data.effects import Effect, Effects, singletons
from momentfit.data.sample import Sample
from momentfit.data.store import Store
from momentfit.errors import DataError, IdentificationError, SpecificationError, recording, warn
from momentfit.generics.private import describe, linear_layout
from momentfit.models.absorbed import AbsorbedModel, no_residual
from momentfit.models.base import MomentModel, effects_of, own_fields
from momentfit.models.linear import LinearModel
from momentfit.models.regression import RegressionModel, screened
from momentfit.options import INTERCEPT, listing
from momentfit.remodel.base import Mapped, Remodel, Step, is_mapped
from momentfit.remodel.merging import is_plain_system, share_store, stack
from momentfit.types import IntArray


class Drawn(np.ndarray[Any, Any]):
    """The positions of drawn clusters' rows, with the number of the draw that brought each."""

    draws: IntArray

    @classmethod
    def of(cls, rows: IntArray, draws: IntArray) -> "Drawn":
        found = rows.view(cls)
        found.draws = draws
        return found


class AllMoments(np.ndarray[Any, Any]):
    """The positions of rows on which an instrument that vanishes stays, as zeros."""


@attrs.frozen(eq=False)
class Projection:
    """The `effects` on a model's positions `rows` (None for all), which make up `sample`."""

    effects: Effects
    rows: IntArray | None
    sample: Sample
    screens: bool = True
    _stores: dict[Store, Store] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: MomentModel,
        each: Sequence[Effect],
        rows: IntArray | None,
        earlier: IntArray | None = None,
        asked: object = None,
    ) -> "Projection":
        """Leave out rows of no weight, then singletons. `each` stands on `rows` already."""
        sample, given = model.sample_rows.take(rows), model.obs_weights
        alone = np.empty(0, dtype=np.intp) if earlier is None else earlier

        def keep(kept: IntArray) -> None:
            nonlocal each, rows, sample
            each, rows = [e.take(kept) for e in each], kept if rows is None else rows[kept]
            sample = model.sample_rows.take(rows)

        if given and not (values := given.resolve(sample).all_shares()).all():
            keep(np.flatnonzero(values))
        if isinstance(asked, Drawn):
            (clusters,) = clusterings(model)
            nested = (effect.is_nested_in(clusters) for effect in effects_of(model).each)
            each = [e.within(asked.draws) if n else e for e, n in zip(each, nested, strict=True)]
        elif (found := singletons(each, given.resolve(sample).counts if given else None)).size:
            if len(found) == sample.n:
                raise DataError(
                    f"No rows are left: each is a singleton, alone in its level of "
                    f"{listing(effect.name for effect in each)} or left so by other singletons. "
                    "Absorb coarser effects."
                )
            alone = np.r_[alone, found if sample.rows is None else sample.table_rows[found]]
            keep(np.delete(np.arange(sample.n), found))
        weights = given.resolve(sample) if given else None
        size = weights.size if weights else sample.n
        effects = Effects(tuple(each), weights.values if weights else None, size, alone)
        if size <= sum(len(e.labels) for e in each) and size <= effects.rank:
            raise DataError(
                f"The effects of {effects.words} leave no degrees of freedom: they count "
                f"{effects.rank} for {size} observations. Absorb fewer effects."
            )
        return cls(effects, rows, sample, not isinstance(asked, AllMoments))

    def apply(self, model: MomentModel, step: Step, **fields: Any) -> MomentModel:
        """The model with the effects projected out. Each equation and system records `step`."""
        if isinstance(model, Remodel) and self._passes_beneath(model):
            return model.on(self.apply(model.parent, step, **fields))
        shared: dict[str, Any] = fields | {
            "n": self.sample.n,
            "origin": self.sample,
            "absorbed_effects": self.effects,
        }
        shared["lineage"] = step.lineage_of(model)
        if is_plain_system(model):
            parts = [self.apply(part, step, **fields) for part in model.equations]
            like = stack(model.equation_names, share_store(parts))
            stacked = ("equations", "positions", "par_names", "mom_names")
            shared |= {name: getattr(like, name) for name in stacked}
            notes = tuple(dict.fromkeys((*model.notes, *like.notes)))
            return attrs.evolve(model, theta0=_start(model, like.par_names), notes=notes, **shared)
        old, found = model._absorbed_effects, _as_equation(model)
        if found.store not in self._stores:
            was = old if isinstance(old, Effects) else None
            self._stores[found.store] = self.effects.projected(found.store, self.rows, was)
        shared |= {} if self.rows is None else found.on_rows(self.rows)
        if isinstance(found, LinearModel) and INTERCEPT in found.par_names:
            kept = [j for j, name in enumerate(found.par_names) if name != INTERCEPT]
            shared["par_names"] = names = tuple(found.par_names[j] for j in kept)
            shared["regressor_positions"] = found.regressor_positions[kept]
            shared["theta0"] = _start(found, names)
        found = attrs.evolve(found, store=self._stores[found.store], **shared)
        return without_wiped(found) if self.screens else found

    def _passes_beneath(self, model: Remodel) -> bool:
        if model._absorbed_effects is None:
            require_unmixed(model)
            return is_mapped(model) and not model.step.moves_rows
        if isinstance(model, Mapped):
            return not model.step.moves_rows
        # A user's re-modelling can be made again, unless it holds values for the old rows.
        sizes = [length_hint(value, -1) for value in own_fields(model, Remodel).values()]
        return model.n == model.parent.n and model.n not in sizes


def require_unmixed(model: MomentModel) -> None:
    """Refuse moments that a step has made into something else than instruments times residuals."""
    while isinstance(model, Mapped):
        if model.step.shift is not None or model.step.mixes_rows:
            raise no_residual(model)
        model = model.parent


def _as_equation(model: MomentModel) -> RegressionModel:
    if model._absorbed_effects is None:
        stored = isinstance(model, LinearModel) and linear_layout.raw(model) is not None
        return model if stored else AbsorbedModel.of(model)  # type: ignore[return-value]
    if not isinstance(model, RegressionModel):
        raise not_anew(model)
    return model


def not_anew(model: MomentModel) -> SpecificationError:
    return SpecificationError(
        "On other rows or weights the effects must be absorbed anew, which cannot be done beneath "
        f"{describe.raw(model)}. Take the subset, or give the weights, before that step."
    )


def _start(model: MomentModel, names: tuple[str, ...]) -> Any:
    return None if model.theta0 is None else model.theta0[list(names)]


def without_wiped(model: RegressionModel) -> RegressionModel:
    """The model without the instruments that its effects have wiped out, or made redundant."""
    left = model.store.root(model.row_weights)[:, model.instrument_positions].any(axis=0)
    if left.all():
        return screened(model)
    names, words = np.array(model.mom_names, dtype=object), effects_of(model).words
    if not left.any():
        raise IdentificationError(
            f"Every instrument ({listing(names)}) is absorbed by the effects of {words}. Use "
            "variables that vary within their levels."
        )
    with recording() as notes:
        if lost := [name for name in names[~left] if name != INTERCEPT]:
            warn(f"Instruments absorbed by the effects of {words} were set aside: {listing(lost)}.")
    at, said = model.instrument_positions[left], (*model.notes, *notes)
    fewer = attrs.evolve(model, instrument_positions=at, mom_names=names[left], notes=said)
    return screened(fewer)
