"""The last stage of every search: Newton steps to a point that is verified to be a minimum."""

import enum

import attrs
import numpy as np
from scipy.linalg import null_space

from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize.criterion import ARMIJO, Criterion, LeastSquares, Local
from momentfit.numerics.optimize.region import Region, least_distance
from momentfit.types import FloatArray

# Lengths are in standard errors, and curvatures are relative to Gauss-Newton's.
_STEP_TOL = 1e-8  # Stop when the next step is this short.
_NOISE_TOL = 30 * _STEP_TOL  # A step this short that fails is not worth a new Hessian.
_ACCEPTABLE_TOL = 1e-5  # Where rounding stops the steps early, accept a next step this long.
_NEAR = 1e-3  # Nearer, the gain is lost in the value's rounding; the gradient still shows it.
_BLURRED_STEP = 0.1  # Under noise, stop at this share of the step that it may feign,
_BEYOND_BLUR = 100  # and trust values and differences only over so many times that step.
_RANK_TOL = 1e-9  # The least scaled singular value that numerical derivatives can tell from 0.
_MAX_STEPS = 80  # Newton steps before a descent is reported as stalled.
_MAX_SADDLES = 4  # Each saddle that is left begins a new run of Newton steps.
_RIVAL_STEPS = 12  # A descent that is still above its rival after so many steps is given up,
_RIVAL_DISTANCE = 1e-2  # unless it is this near to its own minimum.
_FAST = 0.2  # A step that leaves more than this share of the distance is slow.
_PROGRESS = 0.9  # One that leaves more than this share has come no nearer.
_MAX_SLOW = 2  # A differenced Hessian is costly, so it waits for this many slow steps in a row,
_MIN_AGE = 3  # and until the last one has served this many steps.
_MAX_STALLS = 8  # Steps in a row that neither lower the value nor come nearer.
_LEVEL = 1e-12  # A smaller relative fall in the value is rounding.
_LEAST_GAIN = 1e-3  # Gaining only this share of what a step promised means a walk toward infinity.
_MAX_BACKTRACKS = 24  # By then a step is about 1e-12 of its first length.
_BACKTRACK = 0.3  # The share of a failed step to try next.
_MAX_CORRECTIONS = 8  # Second-order corrections of one step, before it is shortened instead.
_CONTRACTION = 0.5  # Corrections that do not shrink by this factor are taken to diverge.
_LEAST_CURVATURE = 1e-4  # Keeps the step finite along a flat direction.
_GRADIENT_STEP = 1e-4  # For the Hessian as a first difference of gradients.
_RESIDUAL_STEP = 1e-2  # Longer, because a second difference magnifies rounding more.
_MAX_PROBED = 30  # With more directions, differencing the Hessian costs too much.
_QUADRATIC = 0.02  # A curvature this near to 1 needs no closer look.
_NON_QUADRATIC = 0.4  # One this far from 1 shows by itself that the parabola is wrong.
_SADDLE = -1e-3  # Curvature less negative than this may be an error of the differences.
_SADDLE_STEPS = (1.0, -1.0, 0.1, -0.1, 0.01, -0.01)  # Either way may lead down; longest first.
_SADDLE_GAIN = 1e-9  # The relative fall that shows a way off a saddle to be more than rounding.


class Verdict(enum.Enum):
    MINIMUM = enum.auto()
    UNDEFINED = enum.auto()
    INFEASIBLE = enum.auto()
    SINGULAR = enum.auto()
    STALLED = enum.auto()
    SADDLE = enum.auto()
    ROUGH = enum.auto()
    """The moments do not move as their Jacobian says."""
    HOLLOW = enum.auto()
    """The criterion is low only because a few rows inflate S."""


@attrs.frozen(eq=False)
class Candidate:
    """Where one descent ended, and what the check found there."""

    theta: FloatArray
    value: float
    verdict: Verdict
    residual: float = np.nan
    steps: int = 0
    binding: bool = False
    metric: FloatArray | None = None
    non_quadratic: bool = False
    """Whether the criterion is far from a parabola, as under weak identification."""

    @property
    def verified(self) -> bool:
        return self.verdict is Verdict.MINIMUM


@attrs.frozen(eq=False)
class _Iterate:
    """A point seen in coordinates u, θ + basis @ u, in which the Gauss-Newton Hessian is I."""

    theta: FloatArray
    local: Local
    basis: FloatArray
    span: FloatArray
    slope: FloatArray
    normals: FloatArray
    slack: FloatArray
    multipliers: FloatArray
    distance: float


def descend(
    criterion: Criterion, theta: FloatArray, region: Region, probe: bool, rival: float = np.inf
) -> Candidate:
    """Walk downhill from θ until the first-order conditions hold, and say whether they do.

    The test is the size of one more Gauss-Newton step, kept within the region. With `probe`,
    the curvature is measured too, and a saddle point is left. A slow walk that is still above
    the value `rival` is given up.
    """
    walk = _Descent(criterion, region, rival)
    feasible = region.project(theta)
    if feasible is None:
        return Candidate(theta, np.inf, Verdict.INFEASIBLE)
    point = walk.iterate_at(feasible)
    for _ in range(_MAX_SADDLES):
        if isinstance(point, _Iterate):
            point = walk.newton_steps(point)
        if isinstance(point, Candidate):
            return attrs.evolve(point, steps=walk.steps)
        if point.distance > walk.blurred(_ACCEPTABLE_TOL):
            break
        lower = walk.leave_saddle(point) if probe or criterion.is_loss else None
        if lower is None and walk.on_saddle and criterion.is_loss:
            return walk.candidate(point, Verdict.SADDLE)
        if lower is None:
            minimum = walk.candidate(point, Verdict.MINIMUM)
            return attrs.evolve(minimum, non_quadratic=walk.non_quadratic)
        point = walk.iterate_at(lower)
    return point if isinstance(point, Candidate) else walk.candidate(point, Verdict.STALLED)


def _constrained_step(
    curvature: FloatArray | None, slope: FloatArray, normals: FloatArray, slack: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Minimise slope'u + u'Hu/2 over normals @ u + slack ≥ 0, with H made positive definite."""
    if curvature is None or not np.isfinite(curvature).all():
        shape = np.eye(len(slope))
    else:
        values, vectors = np.linalg.eigh(curvature)
        shape = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    free = -shape @ (slope @ shape)
    if not len(slack):
        return free, slack
    found = least_distance(normals @ shape, -np.maximum(slack, 0) - normals @ free)
    return None if found is None else (free + shape @ found[0], found[1])


def _residual_curvature(criterion: LeastSquares, point: _Iterate) -> FloatArray:
    """The Hessian of a sum of squares, roughly, from its residuals alone."""
    here, k = criterion.residuals(point.theta), len(point.theta)
    # Second derivatives need no precision here, so a likeness may supply them.
    likeness = criterion.thinned() or criterion
    centre, slopes = likeness.residuals(point.theta), likeness.jacobian(point.theta)

    def excess(direction: FloatArray) -> float:
        """u′(H − I)u."""
        move = point.basis @ direction
        length = max(_RESIDUAL_STEP, min(_BEYOND_BLUR * criterion.blur, 1.0))
        length /= float(np.linalg.norm(point.local.metric @ move))
        there = attempt(likeness.residuals, point.theta + length * move)
        if there is None:
            return 0.0
        return 2 * float(here @ (there - centre - length * slopes @ move)) / length**2

    # A saddle needs an excess below −1. Three random directions all miss that about once in 1,000.
    draws = np.random.default_rng(0).standard_normal((3, k))
    if k > 2 and all(abs(excess(draw)) < _QUADRATIC for draw in draws):
        return np.eye(k)
    axes, second = np.eye(k), np.zeros((k, k))
    own = np.array([excess(axis) for axis in axes])
    for i, j in zip(*np.tril_indices(k, -1), strict=True):
        second[i, j] = second[j, i] = (excess(axes[i] + axes[j]) - own[i] - own[j]) / 2
    return axes + second + np.diag(own)


@attrs.define
class _Descent:
    criterion: Criterion
    region: Region
    rival: float
    steps: int = 0
    non_quadratic: bool = False
    on_saddle: bool = False

    def blurred(self, length: float, share: float = 1.0) -> float:
        """A length, or that share of what noise blurs if it is more."""
        return max(length, min(share * self.criterion.blur, 1.0))

    def candidate(self, point: _Iterate, verdict: Verdict) -> Candidate:
        theta, local, binding = point.theta, point.local, bool((point.multipliers > 0).any())
        return Candidate(
            theta, local.value, verdict, point.distance, self.steps, binding, local.metric
        )

    def iterate_at(self, theta: FloatArray) -> _Iterate | Candidate:
        """Measure how far θ is from a stationary point, or say why that cannot be told."""
        value = self.criterion.value(theta)
        if not np.isfinite(value):
            return Candidate(theta, np.inf, Verdict.UNDEFINED)
        local = self.criterion.local(theta)
        if not all(np.isfinite(part).all() for part in (local.root, local.metric, local.gradient)):
            return Candidate(theta, value, Verdict.STALLED)
        singular = Candidate(theta, value, Verdict.SINGULAR, metric=local.metric)
        least = max(_RANK_TOL, self.criterion.rank_blur)
        if len(local.root) < len(theta) or linalg.weakest_direction(local.metric)[0] < least:
            return singular
        span, basis = linalg.orthonormalise(local.root)
        if not np.isfinite(basis).all():
            return singular
        if isinstance(self.criterion, LeastSquares):
            slope = self.criterion.residuals(theta) @ span
        else:
            slope = local.gradient @ basis
        normals, slack = self.region.linearise(theta)
        normals = normals @ basis
        found = _constrained_step(None, slope, normals, slack)
        if found is None:
            return Candidate(theta, value, Verdict.INFEASIBLE)
        distance = float(np.linalg.norm(local.metric @ (basis @ found[0])))
        return _Iterate(theta, local, basis, span, slope, normals, slack, found[1], distance)

    def newton_steps(self, point: _Iterate) -> _Iterate | Candidate:
        """Take cheap steps while they converge fast, and measure the Hessian when they do not."""
        exact = self.criterion.exact_hessian and not self.region.constraints
        correction: FloatArray | None = None
        age, slow, stalls = _MIN_AGE, 0, 0
        for _ in range(_MAX_STEPS):
            behind = point.local.value > self.rival and point.distance > _RIVAL_DISTANCE
            losing = behind and self.steps >= _RIVAL_STEPS
            done = point.distance <= self.blurred(_STEP_TOL, _BLURRED_STEP)
            if done or stalls >= _MAX_STALLS or losing:
                break
            curvature = self.model_hessian(point)
            if slow >= _MAX_SLOW and age >= _MIN_AGE and not exact:
                # Kept in θ's coordinates, so that it serves at the following points too.
                inverse = point.span.T @ point.local.root
                excess = self.difference_hessian(point, np.eye(len(inverse))) - curvature
                correction, age, slow = inverse.T @ excess @ inverse, 0, 0
            if correction is not None:
                curvature = curvature + point.basis.T @ correction @ point.basis
            reached = self.line_search(point, curvature)
            if isinstance(reached, Candidate):
                return reached
            if reached is None:
                if exact or age == 0 or point.distance <= self.blurred(_NOISE_TOL):
                    break
                slow, age = _MAX_SLOW, _MIN_AGE
                continue
            slow = slow + 1 if reached.distance > _FAST * point.distance else 0
            level = reached.local.value >= point.local.value - _LEVEL * abs(point.local.value)
            promised = float(point.slope @ point.slope) / 2 * (not len(point.slack))
            level = level or point.local.value - reached.local.value < _LEAST_GAIN * promised
            stalls = stalls + 1 if level and reached.distance > _PROGRESS * point.distance else 0
            point, age = reached, age + 1
            self.steps += 1
        return point

    def model_hessian(self, point: _Iterate) -> FloatArray:
        hessian = point.local.hessian
        if hessian is None or not np.isfinite(hessian).all():
            return np.eye(len(point.theta))
        return point.basis.T @ hessian @ point.basis

    def line_search(self, point: _Iterate, curvature: FloatArray) -> _Iterate | Candidate | None:
        """One damped step; None if no step along the Newton direction is an improvement."""
        found = _constrained_step(curvature, point.slope, point.normals, point.slack)
        if found is None:
            return None
        step, value = found[0], point.local.value
        if point.distance < self.blurred(_NEAR, _BEYOND_BLUR):
            trial = self.region.project(point.theta + point.basis @ step, point.basis)
            reached = None if trial is None else self.iterate_at(trial)
            if isinstance(reached, _Iterate) and reached.distance < _PROGRESS * point.distance:
                return reached
            if point.distance <= self.blurred(_ACCEPTABLE_TOL):
                return None
        for _ in range(_MAX_BACKTRACKS):
            armijo = value + ARMIJO * min(float(point.slope @ step), 0)
            trial = self.region.project(point.theta + point.basis @ step, point.basis)
            if trial is not None and not self.criterion.value(trial) < armijo:
                trial = self.second_order_correction(point, step, trial, armijo)
            if trial is not None:
                return self.iterate_at(trial)
            step = step * _BACKTRACK
        return None

    def second_order_correction(
        self, point: _Iterate, step: FloatArray, trial: FloatArray, armijo: float
    ) -> FloatArray | None:
        """Follow a curved valley: move a failed step back to the residuals that it aimed for.

        Where a few residuals outweigh the rest, no straight step of useful length goes down.
        """
        if not isinstance(self.criterion, LeastSquares):
            return None
        allowed = _CONTRACTION * float(np.linalg.norm(point.local.metric @ (point.basis @ step)))
        for _ in range(_MAX_CORRECTIONS):
            residuals = attempt(self.criterion.residuals, trial)
            if residuals is None:
                return None
            move = point.basis @ (point.slope + step - residuals @ point.span)
            length = float(np.linalg.norm(point.local.metric @ move))
            moved = self.region.project(trial + move, point.basis) if length < allowed else None
            if moved is None or self.criterion.value(moved) < armijo:
                return moved
            trial, allowed = moved, _CONTRACTION * length
        return None

    def difference_hessian(self, point: _Iterate, directions: FloatArray) -> FloatArray:
        """The Lagrangian's Hessian on orthonormal `directions`, by differences of its gradient."""

        def slope(theta: FloatArray) -> FloatArray:
            if not np.isfinite(self.criterion.value(theta)):
                return np.full(len(theta), np.nan)
            pull = point.multipliers @ self.region.linearise(theta)[0]
            return (self.criterion.local(theta).gradient - pull) @ point.basis

        here = point.local.gradient @ point.basis - point.multipliers @ point.normals
        columns = self.model_hessian(point) @ directions
        for j, direction in enumerate(directions.T):
            move = point.basis @ direction
            size = self.blurred(_GRADIENT_STEP, _BEYOND_BLUR)
            size /= float(np.linalg.norm(point.local.metric @ move))
            for length in (size, -size):
                if (there := attempt(slope, point.theta + length * move)) is not None:
                    columns[:, j] = (there - here) / length
                    break
        curvature = directions.T @ columns
        return (curvature + curvature.T) / 2

    def is_non_quadratic(self, point: _Iterate, direction: FloatArray, curvature: float) -> bool:
        """Whether the criterion is far from Gauss-Newton's parabola, here or two errors away."""
        if not _QUADRATIC < abs(curvature - 1) < _NON_QUADRATIC:
            return abs(curvature - 1) >= _NON_QUADRATIC
        move = point.basis @ direction
        length = 2 / float(np.linalg.norm(point.local.metric @ move))
        rises = (self.criterion.value(point.theta + s * length * move) for s in (1, -1))
        return min(rises) - point.local.value < length**2 / 4

    def leave_saddle(self, point: _Iterate) -> FloatArray | None:
        """A lower point along a direction of negative curvature, if there is one."""
        held = point.normals[point.multipliers > 0]
        directions = null_space(held) if len(held) else np.eye(len(point.theta))
        if not directions.size or (self.criterion.has_root and not len(held)):
            return None
        if self.criterion.exact_hessian and not self.region.constraints:
            curvature: FloatArray = directions.T @ self.model_hessian(point) @ directions
        elif directions.shape[1] > _MAX_PROBED:
            return None
        elif isinstance(self.criterion, LeastSquares) and not len(held):
            curvature = _residual_curvature(self.criterion, point)
        else:
            curvature = self.difference_hessian(point, directions)
        if not np.isfinite(curvature).all():
            self.non_quadratic = True
            return None
        values, vectors = np.linalg.eigh(curvature)
        self.on_saddle = bool(values[0] < _SADDLE)
        if not self.on_saddle:
            j = int(np.abs(values - 1).argmax())
            direction = directions @ vectors[:, j]
            self.non_quadratic = self.is_non_quadratic(point, direction, float(values[j]))
            return None
        move = point.basis @ directions @ vectors[:, 0]
        move /= np.linalg.norm(point.local.metric @ move)
        lower = point.local.value - _SADDLE_GAIN * abs(point.local.value)
        for length in _SADDLE_STEPS:
            trial = self.region.project(point.theta + length * move, point.basis)
            if trial is not None and self.criterion.value(trial) < lower:
                return trial
        return None
