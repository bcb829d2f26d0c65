"""Newton's method in a trust region, for a criterion whose Hessian may be indefinite."""

import numpy as np

from momentfit.numerics import linalg
from momentfit.numerics.optimize.criterion import Criterion
from momentfit.numerics.optimize.region import Region
from momentfit.types import FloatArray

# The usual rules (Nocedal and Wright 2006, algorithm 4.1), by the share of its promise that a
# step gains.
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0
_NEAR = 1e-3  # In standard errors. From here on, plain Newton steps finish and verify.
_ROUNDING = 1e-13  # A promise below this share of the value cannot be seen to be kept.
_SHIFTS = np.logspace(-14, 0, 141)  # Each is 26% above the last: a radius needs no more precision.


def _step(values: FloatArray, slope: FloatArray, radius: float) -> FloatArray:
    """Nearly minimise slope′u + Σ values·u²/2 over ‖u‖ ≤ radius. The values ascend."""
    if values[0] > 0 and np.linalg.norm(newton := -slope / values) <= radius:
        return newton
    shifts = _SHIFTS[:, None] * (float(np.linalg.norm(slope)) / radius or 1.0)
    steps = -slope / (values - min(values[0], 0) + shifts)
    inside = linalg.norms(steps.T) <= radius
    step: FloatArray = steps[inside.argmax() if inside.any() else -1]
    if values[0] < 0:  # On a saddle the slope does not lead down, but the curvature does.
        step[0] = np.copysign(np.sqrt(max(float(radius**2 - step[1:] @ step[1:]), 0)), step[0])
    return step


def is_bottomless(value: float, first: float) -> bool:
    """Whether a criterion has fallen so far that its first value is lost in the rounding."""
    return bool(value * _ROUNDING < -max(abs(first), 1))


def has_vanished(value: float, first: float) -> bool:
    """Whether a criterion is as good as zero, beside its first value."""
    return bool(abs(value) < _ROUNDING * min(abs(first), 1))


def trust_newton(
    criterion: Criterion, start: FloatArray, region: Region, budget: int
) -> tuple[FloatArray, int]:
    """A point near a minimum, and the steps taken. Each parameter is scaled by its curvature."""
    theta = region.project(start)
    if theta is None or not np.isfinite(value := criterion.value(theta)):
        return start, 0
    scale, radius, steps, local = np.zeros(len(theta)), 0.0, 0, criterion.local(theta)
    first = value
    for _ in range(budget):
        # On the way to infinity every step is a good one, and the whole budget would be spent.
        if is_bottomless(value, first) or has_vanished(value, first):
            break
        gradient, hessian = local.gradient, local.hessian
        held = np.where(gradient > 0, theta <= region.lower, theta >= region.upper)
        if hessian is None or held.all() or not np.isfinite([gradient, *hessian]).all():
            break
        scale = np.maximum(scale, np.sqrt(np.abs(hessian.diagonal())))
        axes = np.diag(1 / linalg.nonzero(scale))[:, ~held]
        values, vectors = np.linalg.eigh(axes.T @ hessian @ axes)
        axes = axes @ vectors
        slope = gradient @ axes
        if values[0] > 0 and np.linalg.norm(local.metric @ axes @ (slope / values)) < _NEAR:
            break
        radius = float(radius or np.linalg.norm(slope) or abs(value) ** 0.5 or 1.0)
        step = _step(values, slope, radius)
        if not -(slope @ step + values @ step**2 / 2) > _ROUNDING * abs(value):
            break
        trial, share = region.project(theta + axes @ step, axes), 0.0
        if trial is not None:
            move, reached = trial - theta, criterion.value(trial)
            promised = -float(gradient @ move + move @ hessian @ move / 2)
            share = (value - reached) / promised if promised > 0 else 0.0
            if share > _ACCEPTED:
                theta, value, steps, local = trial, reached, steps + 1, criterion.local(trial)
        length = float(np.linalg.norm(step))
        if share > _GOOD:
            radius = max(radius, _GROW * length)
        elif not share > _POOR:
            radius = _SHRINK * length
    return theta, steps
