"""The maps of the moments: some of them only, or all of them less a constant."""

from typing import Any

import attrs
import numpy as np

from momentfit.dispatch import Generic
from momentfit.errors import SpecificationError, warn
from momentfit.generics.models import eval_moment
from momentfit.generics.remodel import drop_moments, select_moments, shift_moments
from momentfit.models.base import MomentModel
from momentfit.models.regression import RegressionModel
from momentfit.options import INTERCEPT, finite_vector, listing, positions
from momentfit.remodel.base import Changes, Mapped, Step, has_new_instruments
from momentfit.remodel.restricted import Restrict
from momentfit.types import FloatArray, IntArray, Theta, Which


class _AllBut(np.ndarray[Any, Any]):
    """The positions of the moments that `drop_moments` leaves."""

    asked: tuple[str, ...] | None = None


def all_but(model: MomentModel, which: Which, asked: tuple[str, ...] | None = None) -> Any:
    """The other moments, for `select_moments`. `asked` is as in `Select`."""
    dropped = positions(which, model.mom_names, "moment")
    kept = np.setdiff1d(np.arange(model.q), dropped).view(_AllBut)
    kept.asked = asked
    return kept


class OtherMomentsError(SpecificationError):
    """An update would replace the moments on which a step was taken."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Select(Step):
    """The moments at the positions `which`."""

    which: IntArray
    names: tuple[str, ...]
    dropped: tuple[str, ...] | None = None
    """If the user named the moments to leave out, those: any that are new to the parent stay."""
    asked: tuple[str, ...] | None = None
    """The user's own words, if they name groups, whose members may change with the parent."""

    @classmethod
    def of(cls, model: MomentModel, which: Which, given: object = None) -> "Select":
        at, old = positions(which, model.mom_names, "moment"), model.mom_names
        names = tuple(old[j] for j in at)
        given = which if given is None else given
        if not isinstance(given, _AllBut):
            return cls(which=at, names=names)
        return cls(which=at, names=names, dropped=tuple({*old} - {*names}), asked=given.asked)

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        return {"mom_names": self.names}

    def words(self, model: Mapped) -> str:
        return f"on {model.q} of its {model.parent.q} moments"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        if has_new_instruments(changes, parent):
            return parent
        known = {*parent.mom_names, *(getattr(parent, "groups", ()) if self.asked else ())}
        names = self.asked or (self.names if self.dropped is None else self.dropped)
        if self.dropped is not None:
            return drop_moments.raw(parent, [name for name in names if name in known])
        silent = (INTERCEPT,) if parent._absorbed_effects else ()
        if lost := [n for n in names if n not in known and not n.endswith(silent)]:
            warn(f"Of the moments that were selected, the model no longer has {listing(lost)}.")
        return select_moments.raw(parent, [name for name in names if name in known])


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Shift(Step):
    """The moments less the vector `shift`."""

    shift: FloatArray
    names: tuple[str, ...]

    def words(self, model: Mapped) -> str:
        return "with shifted moments"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        by = dict(zip(self.names, self.shift, strict=True))
        if has_new_instruments(changes, parent) or not by.keys() >= set(parent.mom_names):
            raise OtherMomentsError(
                f"The shift is of the moments {listing(self.names)}, and the model now has others. "
                "Update the model without the shift, and shift it again."
            )
        return shift_moments.raw(parent, np.array([by[name] for name in parent.mom_names]))


@select_moments.register(MomentModel)
def _general_selection(model: MomentModel, which: Which) -> MomentModel:
    step = Select.of(model, which)
    return model if step.names == model.mom_names else step.wrap(model)


@select_moments.register(RegressionModel, relies_on=[eval_moment])
def _regression_selection(model: RegressionModel, which: Which) -> MomentModel:
    step = Select.of(model, which)
    return step.absorb(model, instrument_positions=model.instrument_positions[step.which])


@drop_moments.register(MomentModel)
def _general_dropping(model: MomentModel, which: Which) -> MomentModel:
    return select_moments.raw(model, all_but(model, which))


@shift_moments.register(MomentModel)
def _general_shift(model: MomentModel, by: Theta) -> MomentModel:
    shift = finite_vector(by, model.mom_names, "by", "moment")
    return Shift(shift=shift, names=model.mom_names).wrap(model) if shift.any() else model


def keep_order(function: Generic[..., Any], outer: tuple[type[Step], ...]) -> None:
    """Make `function` act beneath the steps `outer`, where a class may have a method for it."""

    @function.register(Mapped, relies_on=[eval_moment])
    def _beneath(model: Mapped, *args: Any, **options: Any) -> Any:
        if isinstance(model.step, outer):
            return model.on(function(model.parent, *args, **options))
        function.route(model).warn()
        return function.dispatch(MomentModel)(model, *args, **options)


keep_order(shift_moments, (Restrict,))
keep_order(select_moments, (Restrict, Shift))
keep_order(drop_moments, (Restrict, Shift))
