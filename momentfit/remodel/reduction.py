"""A moment without variance is a restriction (Peñaranda and Sentana 2012)."""

import contextlib
from typing import Any

import attrs
import numpy as np
from scipy.linalg import null_space

from momentfit.errors import SpecificationError
from momentfit.generics.models import linear_form
from momentfit.generics.remodel import drop_moments
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, mean_of
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.remodel.conditions import Condition
from momentfit.remodel.restricted import restrict, unrestricted
from momentfit.remodel.restriction import restriction_of
from momentfit.types import FloatArray

_CANCELS = 1e-6  # A sum this far below its terms is zero, even with numerical derivatives.
_STRAY = 1e-4  # Rounding in a combination brings in up to _CANCELS times this of other moments.
_OFF = 0.01  # How far `nearby` moves.


@attrs.frozen(eq=False)
class Reduction:
    """The moments `dropped` are left out, and each row a of `exact` makes a′ḡ(θ) = 0 a restriction.

    It goes by names, so it applies to the model that was searched under any restrictions.
    """

    names: tuple[str, ...]
    dropped: tuple[str, ...]
    exact: FloatArray
    size: FloatArray
    """A positive scale for each moment."""
    anchor: FloatArray
    """The whole vector near which the restrictions are solved."""
    feasible: bool = True
    repeats: bool = False
    """Whether each moment that is dropped merely repeats others."""

    def then(self, later: "Reduction | None") -> "Reduction":
        """This reduction, followed by one of its result."""
        if later is None:
            return self
        exact = np.vstack([self.exact, by_names(later.exact, later.names, self.names)])
        dropped, repeats = self.dropped + later.dropped, self.repeats and later.repeats
        return attrs.evolve(self, dropped=dropped, exact=exact, repeats=repeats)

    def ending_at(self, model: MomentModel, theta: FloatArray) -> "Reduction":
        """The reduction anchored at an estimate, and whether that meets every restriction."""
        moved = attrs.evolve(self, anchor=unrestricted(model)[1].expand(theta))
        exact, size = moved._for(model)
        return attrs.evolve(moved, feasible=bool(is_met(exact, size, model, theta).all()))

    def on(self, model: MomentModel, free: int | None = None) -> MomentModel:
        """The regular model. The parameter at the position `free` stays free if it can."""
        parent, h = unrestricted(model)
        fewer = drop_moments.raw(model, list(self.dropped))
        combinations, pivots = self.imposed(model, free)
        if not len(pivots):
            return fewer
        conditions = _conditions(parent, combinations, h.free[pivots], self._for(model)[1], self)
        with contextlib.suppress(SpecificationError):  # `ending_at` will find them unmet.
            solved = restriction_of([*h.conditions, *conditions], h.names, self.anchor.copy)
            return restrict(unrestricted(fewer)[0], solved)
        return fewer

    def imposed(self, model: MomentModel, free: int | None = None) -> tuple[FloatArray, list[int]]:
        """Combinations that restrict the model independently, and a parameter that each fixes."""
        exact, size = self._for(model)
        jacobian = jacobian_of(model, self.anchor[unrestricted(model)[1].free])
        # A restriction is solved for the parameter that matters least to the moments that stay.
        stay = np.isin(model.mom_names, self.dropped, invert=True)
        reach = reach_of(jacobian[stay], size[stay]) + _CANCELS * reach_of(jacobian, size)
        reach, kept = linalg.nonzero(reach), exact[:0]
        pivots: list[int] = []
        for combination in exact:
            terms = slopes_of(combination, jacobian, size)[1]
            for earlier, pivot in zip(kept, pivots, strict=True):
                if share := slopes_of(combination, jacobian[:, pivot : pivot + 1], size)[0][0]:
                    step = earlier * share / (earlier @ jacobian[:, pivot])
                    combination, terms = combination - step, terms + np.abs(step @ jacobian)
            slope = np.abs(combination @ jacobian)
            slope[slope <= _CANCELS * terms] = 0
            slope[pivots] = 0
            if free is not None and np.delete(slope, free).any():
                slope[free] = 0
            if slope.any():
                kept = np.vstack([kept, combination])
                pivots.append(int((slope / reach).argmax()))
        return kept, pivots

    def tangent(self, parent: MomentModel, directions: FloatArray) -> FloatArray:
        """The part of the span of `directions` along which the restrictions go on holding."""
        jacobian = jacobian_of(parent, self.anchor)
        units = linalg.nonzero(reach_of(jacobian @ directions, self._for(parent)[1]))
        slopes, terms = slopes_of(self._for(parent)[0], jacobian @ directions, self._for(parent)[1])
        slopes = slopes / units / linalg.nonzero(linalg.norms((terms / units).T))[:, None]
        return directions / units @ null_space(slopes, _CANCELS) if slopes.any() else directions

    def _for(self, model: MomentModel) -> tuple[FloatArray, FloatArray]:
        size = linalg.nonzero(by_names(self.size, self.names, model.mom_names))
        return by_names(self.exact, self.names, model.mom_names), size


def by_names(values: FloatArray, names: tuple[str, ...], others: tuple[str, ...]) -> FloatArray:
    """Entries or columns for the moments `names`, rearranged for `others`; zero for a new one."""
    at = {name: j for j, name in enumerate(names)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    return padded[..., [at.get(name, -1) for name in others]]


def carried(theta: FloatArray, source: MomentModel, target: MomentModel) -> FloatArray:
    """One model's parameters as those of another that differs from it in its restrictions."""
    return unrestricted(source)[1].expand(theta)[unrestricted(target)[1].free]


def reach_of(jacobian: FloatArray, size: FloatArray) -> FloatArray:
    """For each parameter, the most that it moves any moment, in that moment's size."""
    return np.asarray(np.abs(jacobian / size[:, None]).max(axis=0, initial=0))


def nearby(theta: FloatArray, reach: FloatArray | float = np.inf) -> FloatArray:
    """A point about 1% off θ, at which nothing holds by the accident of θ's being an estimate."""
    shares = 0.5 + (np.arange(1, len(theta) + 1) * np.sqrt(2)) % 1
    return theta + _OFF * shares * (np.abs(theta) + 1 / reach)


def slopes_of(exact: FloatArray, jacobian: FloatArray, size: FloatArray) -> tuple[Any, Any]:
    """AG, with zeros where its terms cancel, and the size of those terms."""
    stray = _STRAY * np.multiply.outer(np.abs(exact) @ size, reach_of(jacobian, size))
    slopes, terms = exact @ jacobian, np.abs(exact) @ np.abs(jacobian) + stray
    return np.where(np.abs(slopes) > _CANCELS * terms, slopes, 0.0), terms


def is_met(exact: FloatArray, size: FloatArray, model: MomentModel, theta: FloatArray) -> Any:
    """For each combination, whether its mean is zero but for rounding."""
    parent, h = unrestricted(model)
    if not len(exact):
        return np.ones(0, dtype=bool)
    whole = h.expand(theta)
    mean = mean_of(parent, whole)
    terms = np.abs(jacobian_of(parent, whole)) @ np.abs(whole) / 100 + np.abs(mean) + size / 100
    return np.abs(exact @ mean) <= _CANCELS * (np.abs(exact) @ terms)


@attrs.frozen(eq=False)
class _Means:
    """ḡ and G at the latest point, which all the conditions of a reduction ask for in turn."""

    model: MomentModel
    latest: dict[Any, tuple[bytes, FloatArray]] = attrs.field(factory=dict)

    def __call__(self, function: Any, theta: FloatArray) -> FloatArray:
        known = self.latest.get(function)
        if known is None or known[0] != theta.tobytes():
            found = attempt(lambda at: function(self.model, at), theta)
            shape = (self.model.q,) if function is mean_of else (self.model.q, self.model.k)
            known = theta.tobytes(), np.full(shape, np.nan) if found is None else found
            self.latest[function] = known
        return known[1]


@attrs.frozen(eq=False)
class _MomentCondition(Condition):
    """a′ḡ(θ) = 0, where that is not linear in θ."""

    combination: FloatArray = attrs.field(kw_only=True)
    means: _Means = attrs.field(kw_only=True)

    def value(self, theta: FloatArray) -> float:
        return float(self.combination @ self.means(mean_of, theta))

    def gradient(self, theta: FloatArray) -> FloatArray:
        return self.combination @ self.means(jacobian_of, theta)


def _conditions(
    parent: MomentModel, exact: FloatArray, pivots: Any, size: FloatArray, reduction: Reduction
) -> list[Condition]:
    """The restrictions on the whole vector; as linear ones wherever they are, by any test."""
    at, means = reduction.anchor, _Means(parent)
    jacobian, values = jacobian_of(parent, at), exact @ mean_of(parent, at)
    slopes, terms = slopes_of(exact, jacobian, size)
    others = slopes
    if linear_form.raw(parent) is None:
        there = means(jacobian_of, nearby(at, linalg.nonzero(reach_of(jacobian, size))))
        others = slopes_of(exact, there, size)[0] if np.isfinite(there).all() else slopes + np.nan
    found: list[Condition] = []
    for i, pivot in enumerate(pivots.tolist()):
        text = f"{parent.mom_names[np.flatnonzero(exact[i])[-1]]} holds exactly"
        moving = np.flatnonzero((slopes[i] != 0) | (others[i] != 0)).tolist()
        written = tuple(dict.fromkeys([pivot, *moving]))
        if (np.abs(others[i] - slopes[i]) <= _CANCELS / 10 * terms[i]).all():
            target = float(slopes[i] @ at - values[i])
            found.append(Condition(text, written, slopes[i], target, explicit=True))
        else:
            parts: dict[str, Any] = {"combination": exact[i], "means": means}
            found.append(_MomentCondition(text, written, explicit=True, **parts))
    return found
