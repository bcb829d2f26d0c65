"""From equations to a system, and back."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import attrs
import numpy as np

from momentfit.covariance.specs import IID, MDS, MomentCovariance
from momentfit.data.effects import Effects
from momentfit.data.store import unite
from momentfit.dispatch import Composite
from momentfit.errors import DataError, MomentfitWarning, SpecificationError, warn
from momentfit.generics.models import eval_moment
from momentfit.generics.private import describe, instrument_root
from momentfit.generics.remodel import equation, merge
from momentfit.models.base import MomentModel, counts_of_effects, effects_of, inherited
from momentfit.models.function import FunctionModel
from momentfit.models.nonlinear import NonlinearModel
from momentfit.models.regression import RegressionModel
from momentfit.models.system import SystemModel
from momentfit.options import duplicates, listing, positions
from momentfit.remodel.base import Mapped
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import SETTINGS, reconfigure
from momentfit.types import Which


def numbered(count: int) -> tuple[str, ...]:
    """The names of parameters that the user did not name."""
    return tuple(f"theta_{j}" for j in range(count))


def _names_are_chosen(model: MomentModel) -> bool:
    """Whether the user named the parameters. Only such names can be meant as shared."""
    if isinstance(model, Composite):
        parts: Any = model.made_from
        renamed = (
            not isinstance(model, Mapped | SystemModel) and model.par_names != parts[0].par_names
        )
        return renamed or any(map(_names_are_chosen, parts))
    if isinstance(model, FunctionModel) and isinstance(model.x, MomentModel):
        return model.par_names != model.x.par_names or _names_are_chosen(model.x)
    if isinstance(model, NonlinearModel):  # One that was linear keeps its columns' names.
        return model.relation.symbols == model.par_names
    return not getattr(model, "names_from_data", False) and model.par_names != numbered(model.k)


def is_plain_system(model: MomentModel) -> TypeGuard[SystemModel]:
    """A subclass that defines its own moments is no longer the sum of its equations."""
    own = eval_moment.dispatch(SystemModel)
    return isinstance(model, SystemModel) and eval_moment.dispatch(type(model)) is own


def stack(names: Sequence[str], equations: Sequence[MomentModel], **fields: Any) -> SystemModel:
    """Make a system of equations that already share their rows and their settings."""
    if repeated := duplicates(names):
        raise SpecificationError(f"Two equations are named {listing(repeated)}. Rename one.")
    places: dict[str, int] = {}
    starts: dict[str, float] = {}
    found = []
    for name, part in zip(names, equations, strict=True):
        own = not _names_are_chosen(part)
        flat = [f"{name}.{par}" if own else par for par in part.par_names]
        found.append(np.array([places.setdefault(par, len(places)) for par in flat], dtype=np.intp))
        if part.theta0 is not None:
            starts = dict(zip(flat, part.theta0, strict=True)) | starts
    pairs = list(zip(names, equations, strict=True))
    shared = inherited(
        equations[0],
        par_names=places,
        mom_names=[f"{name}.{moment}" for name, part in pairs for moment in part.mom_names],
        theta0=starts if len(starts) == len(places) else None,
        notes=tuple(dict.fromkeys(note for part in equations for note in part.notes)),
    )
    return SystemModel(
        equation_names=tuple(names),
        equations=tuple(equations),
        positions=tuple(found),
        **shared | fields,
    )


def _members(model: MomentModel) -> list[tuple[str | None, MomentModel]]:
    if is_plain_system(model):
        return list(zip(model.equation_names, model.equations, strict=True))
    if not isinstance(model, MomentModel):
        raise SpecificationError(f"merge takes models, not a {type(model).__name__}.")
    whole = unrestricted(model)[0]
    if (whole is not model and isinstance(whole, SystemModel)) or model.smoothing is not None:
        raise SpecificationError("Merge first, and then restrict or smooth the whole system.")
    return [(None, model)]


def share_store(equations: Sequence[MomentModel]) -> list[MomentModel]:
    """Put the equations' columns in one store, so that their cross-products are formed once."""
    stored = [part for part in equations if isinstance(part, RegressionModel)]
    if len({id(part.store) for part in stored}) < 2:
        return list(equations)
    store, moves = unite([part.store for part in stored])
    moved = {
        id(part): attrs.evolve(part, **part.in_store(store, move))
        for part, move in zip(stored, moves, strict=True)
    }
    return [moved.get(id(part), part) for part in equations]


@merge.register(MomentModel)
def _general_merge(model: MomentModel, *others: MomentModel) -> SystemModel:
    members = [member for each in (model, *others) for member in _members(each)]
    for other in others:
        if not _same_effects(model, other):
            raise SpecificationError(
                "The models have absorbed different effects, and a system has one set. Give each "
                "the same with update(model, absorb=...)."
            )
        if not model.sample_rows.index.equals(other.sample_rows.index):
            raise DataError(
                f"The models are not on the same rows ({model.n} and {other.n}, or their indexes "
                "differ). Use sys_moment_model, which drops incomplete rows from all equations."
            )
        ours, theirs = model.row_weights, other.row_weights
        if type(model.obs_weights) is not type(other.obs_weights) or not (
            ours.size == theirs.size and np.array_equal(ours.all_shares(), theirs.all_shares())
        ):
            raise SpecificationError(
                "The models have different observation weights, and a system has one set. "
                "Give each the same with update(model, obs_weights=...)."
            )
        if _covariance_of(model) == _covariance_of(other):
            continue
        if (model.vcov, model.centered_vcov) == (other.vcov, other.centered_vcov):
            warn(
                "Not all of these models have instruments, so IID means MDS for the whole system, "
                "and the others lose their homoskedastic covariance. vcov='MDS' accepts that.",
                MomentfitWarning,
            )
        else:
            first, lost = (
                describe.raw(each.vcov) + ", uncentred" * (not each.centered_vcov)
                for each in (model, other)
            )
            warn(
                f"A system has one covariance, that of its first model ({first}), "
                f"so that of {describe.raw(other)} ({lost}) is lost. Give each "
                "the same with update(model, vcov=..., centered_vcov=...).",
                MomentfitWarning,
            )
    names = [name or f"Eqn{j}" for j, (name, _) in enumerate(members, 1)]
    return stack(names, alike([part for _, part in members]))


def _same_effects(one: MomentModel, other: MomentModel) -> bool:
    if not isinstance(one._absorbed_effects, Effects) or not isinstance(
        other._absorbed_effects, Effects
    ):
        return counts_of_effects(one) == counts_of_effects(other)
    ours, theirs = ({e.name: e.codes for e in effects_of(m).each} for m in (one, other))
    # Models on different rows are told so instead.
    return ours.keys() == theirs.keys() and (
        not one.sample_rows.index.equals(other.sample_rows.index)
        or all(np.array_equal(codes, theirs[name]) for name, codes in ours.items())
    )


def _covariance_of(model: MomentModel) -> tuple[MomentCovariance, bool]:
    plain = type(model.vcov) is IID and (
        not model.row_weights.keeps_iid or instrument_root.raw(model) is None
    )
    return MDS() if plain else model.vcov, model.centered_vcov


def alike(parts: Sequence[MomentModel]) -> list[MomentModel]:
    """Give models on the same rows the sample and the settings of the first, and one store."""
    first = parts[0]
    settings = {name: getattr(first, name) for name in SETTINGS}
    return share_store([reconfigure(part, origin=first.sample_rows, **settings) for part in parts])


@equation.register(SystemModel, relies_on=[eval_moment])
def _system_equation(system: SystemModel, which: Which) -> MomentModel:
    at = positions(which, system.equation_names, "equation")
    if not at.size:
        raise SpecificationError("Choose at least one equation.")
    if isinstance(which, (str, int, np.integer)):
        return system.equations[int(at[0])]
    return stack([system.equation_names[j] for j in at], [system.equations[j] for j in at])


@equation.register(MomentModel)
def _general_equation(system: MomentModel, which: Which) -> MomentModel:
    raise SpecificationError(
        f"{describe.raw(system)} is not a plain system, so it has no equations to take: "
        "restrictions may tie them together. Take the equation first, as from `model.parent`, "
        "and then restrict it, select its moments or smooth it."
    )
