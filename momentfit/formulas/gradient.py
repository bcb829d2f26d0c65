"""Exact gradients of expressions: the chain rule, swept backwards over the steps.

One sweep gives every partial derivative, so a subexpression is computed once however many
parameters it holds, and compiling takes time in proportion to the length of the expression.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from momentfit.formulas.operations import OPERATIONS, Rule
from momentfit.formulas.program import NAME, Instruction, Program, Value, as_value

_CONSTANT_SLOPES = ("+", "-", "negative", "I")
_CHOICES = ("ifelse", "min", "max")


class _ReverseSweep(NamedTuple):
    links: dict[int, list[tuple[int, Rule]]]
    """For each step that moves with the parameters: its moving arguments, and their slopes."""
    needed: frozenset[int]
    """The steps whose results the slopes read."""
    leaves: tuple[int, ...]
    """The step of each parameter, or -1 for one that does not occur."""


@attrs.frozen
class Gradient:
    """The partial derivatives of an expression, one for each of `parameters`.

    A kink gets the mean of its two slopes and a step function gets 0. The arrays returned
    may share memory with one another.
    """

    program: Program = attrs.field(repr=False)
    parameters: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Gradient, (self.program, self.parameters)

    @property
    def width(self) -> int:
        """How many computed results a tape holds at most."""
        return 1 + sum(bool(self.program.steps[i].arguments) for i in self._plan.needed)

    def tape(self, values: Mapping[str, Any]) -> list[Any]:
        """The results that the derivatives read, and last the expression's value."""
        with np.errstate(all="ignore"):
            return self.program.run(values, self._plan.needed)

    def __call__(self, values: Mapping[str, Any], tape: list[Any] | None = None) -> list[Value]:
        """Evaluate the derivatives. One that no array enters is a float."""
        with np.errstate(all="ignore"):
            partials = self._sweep(tape or self.tape(values))
            if any(np.isnan(partial).any() for partial in partials):
                results = self.program.run(values, range(len(self.program.steps)))
                partials = [
                    repaired if np.isnan(partial).any() else partial
                    for partial, repaired in zip(partials, self._masked_sweep(results), strict=True)
                ]
        return [as_value(partial) for partial in partials]

    @functools.cached_property
    def _plan(self) -> _ReverseSweep:
        wanted = set(self.parameters)
        links: dict[int, list[tuple[int, Rule]]] = {}
        needed: set[int] = set()
        leaves: dict[str, int] = {}
        for i, step in enumerate(self.program.steps):
            if step.operation == NAME and step.name in wanted:
                leaves[step.name], links[i] = i, []
            if not step.arguments:
                continue
            slopes = zip(step.arguments, OPERATIONS[step.operation].slopes, strict=True)
            if moving := [(j, slope) for j, slope in slopes if slope and j in links]:
                links[i] = moving
                if step.operation not in _CONSTANT_SLOPES:
                    needed.update(step.arguments, () if step.operation == "*" else (i,))
        return _ReverseSweep(
            links, frozenset(needed), tuple(leaves.get(p, -1) for p in self.parameters)
        )

    def _sweep(self, results: list[Any]) -> list[Any]:
        steps = self.program.steps
        adjoints: dict[int, Any] = {len(steps) - 1: 1.0}
        for i, links in reversed(self._plan.links.items()):
            if not links or i not in adjoints:
                continue
            adjoint, arguments = adjoints.pop(i), [results[j] for j in steps[i].arguments]
            for j, rule in links:
                slope = rule(results[i], *arguments)
                term = adjoint if type(slope) is float and slope == 1 else adjoint * slope
                adjoints[j] = adjoints[j] + term if j in adjoints else term
        return [adjoints.get(leaf, 0.0) for leaf in self._plan.leaves]

    def _masked_sweep(self, results: list[Any]) -> list[Any]:
        """Sweep again, leaving out in each row the paths that cannot move the result.

        The plain sweep meets 0·∞ or 0·NaN on them: in sqrt(b*x) where x = 0, in the branch
        that ifelse does not take, in 1/(1 + exp(b*x)) where exp overflows. Any other 0·∞, as
        in sqrt(b)^2 at b = 0, has no answer by the chain rule and stays NaN.
        """
        steps, plan = self.program.steps, self._plan
        flat: list[Any] = []
        for i, step in enumerate(steps):
            flat.append(_is_flat(step, results, flat) if i in plan.links else np.True_)
        adjoints: dict[int, Any] = {len(steps) - 1: 1.0}
        live: dict[int, Any] = {len(steps) - 1: np.True_}
        for i, links in reversed(plan.links.items()):
            if not links or i not in adjoints:
                continue
            adjoint, arguments = adjoints.pop(i), [results[j] for j in steps[i].arguments]
            saturated = (adjoint == 0) & np.isinf(results[i])
            rows = live.pop(i) & ~flat[i] & ~saturated
            for j, rule in links:
                slope = rule(results[i], *arguments)
                taken = rows & (slope != 0) if steps[i].operation in _CHOICES else rows
                adjoints[j] = adjoints.get(j, 0.0) + np.where(taken, adjoint * slope, 0.0)
                live[j] = live.get(j, np.False_) | taken
        return [adjoints.get(leaf, 0.0) for leaf in plan.leaves]


def _is_flat(step: Instruction, results: list[Any], flat: list[Any]) -> Any:
    """Mark the rows in which a step keeps its value when the parameters move a little."""
    if not step.arguments:
        return np.False_
    arguments, fixed = [results[j] for j in step.arguments], [flat[j] for j in step.arguments]
    if step.operation in _CHOICES:
        rules = zip(OPERATIONS[step.operation].slopes, fixed, strict=True)
        fixed = [still | (rule(None, *arguments) == 0) for rule, still in rules if rule]
    rows = functools.reduce(np.logical_and, fixed)
    if step.operation in ("*", "/", "^"):
        (a, b), zero = arguments, fixed[0] & (arguments[0] == 0)
        if step.operation == "*":
            return rows | (zero & np.isfinite(b)) | (fixed[1] & (b == 0) & np.isfinite(a))
        return rows | (zero & ((np.abs(b) if step.operation == "/" else b) > 0))
    return rows
