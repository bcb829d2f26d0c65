"""GMM for moments that are step functions of θ: Gauss-Newton on secants.

The lowest step of such an objective is an accident of the draws. The estimate is instead a point
where the secants' first-order conditions hold to within a small share of a standard error, which
is all that the theory asks (Pakes and Pollard 1989).
"""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd
import scipy
from scipy import special

from momentfit.applications.simulated.secants import Gauge, Secants, or_nan
from momentfit.covariance.weights import MomentWeights
from momentfit.errors import IdentificationError, SpecificationError, quietly
from momentfit.estimators.budget import Offer
from momentfit.estimators.fit import Convergence
from momentfit.estimators.optimizers import LocalSearch, MultiStart, Optimizer, Problem
from momentfit.generics.estimators import eval_gmm, minimize, solve_gmm
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_moment, linear_form, mean_moment, quadra
from momentfit.models.base import MomentModel
from momentfit.models.linear_form import LinearForm
from momentfit.options import spelling
from momentfit.remodel.restricted import RestrictedModel
from momentfit.types import FloatArray

TOLERANCE = 0.2  # The most that one more step may move a converged estimate, in standard errors.
_STEP_TOL = 0.01  # Chord steps stop at a move this short, which no inference would notice.
_NEAR = 10  # Within this many standard errors, a shorter next move counts as progress too.
_MAX_STEPS = 30  # Steps that measure the slope anew, each at the cost of many simulations.
_MAX_CHORD_STEPS = 20  # Steps that reuse it. Among jumps, they may never meet _STEP_TOL.
_MAX_HALVINGS = 14  # The shortest trial is about 1e-4 of the move.
_RESTARTS = 6  # Few, since every evaluation is a simulation.
_SHRINKS = (0.1, 0.5, 1.0)  # Shrunken starts lead off a plateau, where all outcomes are the same.
_NUDGE = 0.1  # The first restart is drawn this much closer to its centre than the others.
_J_LEVEL = 0.01  # A minimum at which the J test rejects at this level may be only local.
_UNDERCUT = 0.9  # A value must be below this share of the minimum to count, as jumps blur both.


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _Plane(MomentModel):
    """The linear moments `scatter + constant + slope @ θ`, which the usual solver takes."""

    scatter: FloatArray
    constant: FloatArray
    slope: FloatArray


@eval_moment.register(_Plane)
def _plane_moments(model: _Plane, theta: FloatArray) -> FloatArray:
    return model.scatter + model.constant + model.slope @ theta


@linear_form.register(_Plane)
def _plane_form(model: _Plane) -> LinearForm:
    return LinearForm.of(model.constant, model.slope)


@attrs.frozen(eq=False)
class Point:
    """Where a descent ended. Its `fault` is empty if that is a verified minimum."""

    theta: FloatArray
    value: float
    fault: str
    residual: float = np.nan
    iterations: int = 0
    binding: bool = False
    tangent: "_Tangent | None" = None


@attrs.frozen(eq=False)
class _Tangent:
    """The linear approximation of the moments, with its slope held as measured at one point."""

    task: "Task"
    gauge: Gauge
    secants: Secants

    def _plane(self, theta: FloatArray, mean: FloatArray, whole: bool) -> MomentModel:
        model, slope, rows = self.task.model, self.secants.jacobian, self.gauge.rows
        shared: dict[str, Any] = {"n": model.n, "mom_names": model.mom_names}
        plane = functools.partial(
            _Plane, scatter=rows - rows.mean(axis=0), constant=mean - slope @ theta, **shared
        )
        if not (whole and isinstance(model, RestrictedModel)):
            return plane(slope=slope, par_names=model.par_names)
        # Bounds and constraints speak of the whole vector, so the restrictions are kept.
        names = model.parent.par_names
        chosen = np.eye(len(names))[[names.index(name) for name in model.par_names]]
        return model.on(plane(slope=slope @ chosen, par_names=names))

    def target(self, theta: FloatArray, mean: FloatArray) -> tuple[FloatArray, bool]:
        """The minimum of the approximation through `mean` at θ, and whether a limit binds."""
        limits = self.task.limits
        plane = self._plane(theta, mean, bool(limits))
        found = solve_gmm(plane, self.task.weights, theta, **limits)
        if not found.converged:
            raise IdentificationError(found.convergence.reason)
        return np.asarray(found.theta, dtype=np.float64), found.convergence.binding

    @functools.cached_property
    def _covariance(self) -> FloatArray:
        plane = self._plane(self.gauge.theta, self.gauge.mean, whole=False)
        return vcov(eval_gmm(plane, self.gauge.theta, self.task.weights)).to_numpy()

    def distance(self, move: FloatArray) -> float:
        """The length of a move of θ, in the estimate's standard errors."""
        scale = np.sqrt(self._covariance.diagonal())
        solved = np.linalg.solve(self._covariance / scale / scale[:, None], move / scale)
        return float(np.sqrt(np.abs(solved @ (move / scale))))

    def feasible(self, theta: FloatArray) -> FloatArray:
        """The point nearest θ that is within the limits."""
        nearest, binding = self.target(theta, np.zeros(self.task.model.q))
        return nearest if binding else theta


@attrs.frozen(eq=False)
class Task:
    """One minimisation: the model, the weights, and any `bounds` and `constraints`."""

    model: MomentModel
    weights: MomentWeights
    limits: dict[str, Any]
    offer: Offer | None = None

    @functools.cached_property
    def _matrix(self) -> FloatArray:
        return np.asarray(quadra(self.weights), dtype=np.float64)

    def mean(self, theta: FloatArray) -> FloatArray:
        found = or_nan(mean_moment.raw, self.model, theta)
        if self.offer is not None:
            self.offer(np.array(theta), self.value(found))
        return found

    def value(self, mean: FloatArray) -> float:
        value = self.model.n * abs(float(mean @ self._matrix @ mean))
        return np.inf if np.isnan(value) else value

    def tangent(self, theta: FloatArray, steps: FloatArray | None = None) -> _Tangent:
        gauge = Gauge.at(self.model, theta)
        secants = gauge.secants(steps)
        if not np.isfinite(secants.jacobian).all():
            raise IdentificationError("The simulation is not finite on either side.")
        return _Tangent(self, gauge, secants)

    def descend(self, theta: FloatArray) -> Point:
        """Go downhill from θ, measuring the slope anew at each point until the minimum is near."""
        mean, steps, distance = self.mean(theta), None, np.nan
        if np.isnan(mean).any():
            return Point(theta, np.inf, "the simulation is not finite")
        try:
            if self.limits:
                theta = self.tangent(theta).feasible(theta)
            for count in range(_MAX_STEPS):
                tangent = self.tangent(theta, steps)
                mean, reliable = tangent.gauge.mean, tangent.secants.reliable
                steps = tangent.secants.steps if reliable else None
                move = tangent.target(theta, mean)[0] - theta
                distance = tangent.distance(move)
                if distance < 1 and reliable:
                    point = self._chord_steps(tangent, count)
                    better = None if point.fault else self._lower_neighbour(point, tangent)
                    if better is None:
                        return point
                elif (better := self._backtrack(tangent, move, distance)) is None:
                    break
                theta = better
        except (IdentificationError, np.linalg.LinAlgError):
            reliable = False
        fault = f"the first-order conditions are {distance:.2g} standard errors from being met"
        if not reliable:
            fault = "the moments do not respond to every parameter, or not with a steady slope"
        return Point(theta, self.value(self.mean(theta)), fault, distance)

    def _backtrack(self, tangent: _Tangent, move: FloatArray, distance: float) -> FloatArray | None:
        """The longest part of a move that lowers the objective or, near the end, the next move."""
        theta, value = tangent.gauge.theta, self.value(tangent.gauge.mean)
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = theta + share * move
            if self.value(mean := self.mean(trial)) < value:
                return np.asarray(trial)
            # Under uneven weights, jumps in the heavy moments hide progress in the light ones.
            if distance < _NEAR and np.isfinite(mean).all():
                remaining = tangent.distance(tangent.target(trial, mean)[0] - trial)
                if remaining < (1 - share / 2) * distance:
                    return np.asarray(trial)
        return None

    def _chord_steps(self, tangent: _Tangent, count: int) -> Point:
        """Solve the first-order conditions under one slope, with ever shorter steps."""
        theta, mean, visited = tangent.gauge.theta, tangent.gauge.mean, list[Point]()
        # The secants' own noise would otherwise keep iterated GMM from ever coming to rest.
        enough = TOLERANCE / 2 if self.model.q > self.model.k else _STEP_TOL
        for j in range(_MAX_CHORD_STEPS):
            target, binding = tangent.target(theta, mean)
            distance = tangent.distance(target - theta)
            point = Point(theta, self.value(mean), "", distance, count + j, binding, tangent)
            visited.append(point)
            if distance < (enough if j == 0 else _STEP_TOL):
                break
            theta = theta + (target - theta) / max(1, j / 2)
            if np.isnan(mean := self.mean(theta)).any():
                break
        best = min(visited, key=lambda point: point.residual)
        if best.residual <= TOLERANCE:
            return best
        fault = (
            f"the moments' jumps leave the first-order conditions {best.residual:.2g} standard "
            "errors from being met. Raise n_sim"
        )
        return attrs.evolve(best, fault=fault)

    def _lower_neighbour(self, point: Point, tangent: _Tangent) -> FloatArray | None:
        """A clearly lower point nearby: the conditions also hold at a saddle or a maximum."""
        steps, rows = tangent.secants.steps.T, tangent.gauge.rows
        noise = np.sqrt(np.abs(np.sum(self._matrix * np.cov(rows.T))))
        for trial in point.theta + np.vstack([steps, -steps]):
            near = tangent.feasible(trial) if self.limits else trial
            if np.sqrt(self.value(self.mean(near))) < np.sqrt(point.value) - TOLERANCE * noise:
                return np.asarray(near)
        return None

    def is_doubtful(self, point: Point) -> bool:
        """Whether to look elsewhere: a minimum that is only local fails the J test."""
        if point.fault or point.tangent is None:
            return True
        whiten, slope = point.tangent.gauge.whiten, point.tangent.secants.jacobian
        mean, span = whiten @ self.mean(point.theta), np.linalg.qr(whiten @ slope)[0]
        rest, df = mean - span @ (mean @ span), len(whiten) - self.model.k
        return bool(df > 0 and rest @ rest > special.chdtri(df, _J_LEVEL))

    def approach(self, start: FloatArray, optimizer: str | Optimizer) -> FloatArray:
        """Where the user's optimiser stops. The descent that follows applies the limits."""

        def objective(theta: FloatArray) -> float:
            return self.value(self.mean(np.array(theta, dtype=np.float64)))

        def gradient(theta: FloatArray) -> FloatArray:
            slope = Gauge.at(self.model, theta).secants().jacobian
            return 2 * self.model.n * self.mean(theta) @ self._matrix @ slope

        found: Any
        if isinstance(optimizer, Optimizer):
            found = minimize(optimizer, Problem(objective, gradient, None, []), start.copy())
        else:
            try:
                method: Any = spelling("optimizer", optimizer, ("Nelder-Mead", "Powell", "COBYLA"))
            except SpecificationError as error:
                raise SpecificationError(f"These moments have no derivatives. {error}") from None
            found = scipy.optimize.minimize(objective, start, method=method)
        point = np.asarray(getattr(found, "x", found), dtype=np.float64).ravel()
        return point if point.shape == start.shape and np.isfinite(objective(point)) else start


def search(
    task: Task, start: FloatArray, optimizer: str | Optimizer | None
) -> tuple[FloatArray, Convergence]:
    """Descend from `start`, and from seeded other points if that fails or leaves doubt."""
    restarts, seed, many = _RESTARTS, 0, isinstance(optimizer, MultiStart)
    with quietly(), np.errstate(all="ignore"):
        if isinstance(optimizer, MultiStart):
            restarts, seed = optimizer.n - 1, optimizer.seed
        elif optimizer is not None and not isinstance(optimizer, LocalSearch):
            start = task.approach(start, optimizer)
        tried, rng = [task.descend(start)], np.random.default_rng(seed)
        for j in range(restarts):
            best = _best(tried)
            near_enough = isinstance(optimizer, LocalSearch) and not best.fault
            if not many and (near_enough or not task.is_doubtful(best)):
                break
            shrink = _SHRINKS[min(j, 2)]
            spread = shrink * np.maximum(np.abs(start), 1) * (_NUDGE if j == 0 else 1)
            tried.append(task.descend(shrink * start + spread * rng.standard_normal(len(start))))
    best = _best(tried)
    reason = f"the first-order conditions hold to within {TOLERANCE} standard errors"
    if best.fault:
        reason = f"none of {len(tried)} searches reached a minimum. At the best point {best.fault}"
    elif task.is_doubtful(best) and any(point.value < _UNDERCUT * best.value for point in tried):
        reason = "a search that did not converge reached a lower objective than any minimum found"
        return best.theta, Convergence("failed", reason, best.residual, best.iterations)
    rows = [[*group[0].theta, group[0].value, len(group)] for group in _minima(tried)]
    columns = [*task.model.par_names, "objective", "starts"]
    optima = pd.DataFrame(rows, columns=columns) if many else None
    status = "failed" if best.fault else "converged"
    found = Convergence(status, reason, best.residual, best.iterations, best.binding, optima)
    return best.theta, found


def _minima(tried: list[Point]) -> list[list[Point]]:
    """The verified points in groups within a standard error of their first, the lowest first."""
    groups: list[list[Point]] = []
    for point in (point for point in tried if not point.fault):
        for group in groups:
            if point.tangent and point.tangent.distance(point.theta - group[0].theta) < 1:
                group.append(point)
                break
        else:
            groups.append([point])
    return sorted(groups, key=lambda group: group[0].value)


def _best(tried: list[Point]) -> Point:
    minima = _minima(tried)
    return minima[0][0] if minima else min(tried, key=lambda point: point.value)
