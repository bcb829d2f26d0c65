"""The method of simulated moments."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.simulated.secants import Gauge, has_jumps
from momentfit.applications.simulated.solver import Task, search
from momentfit.covariance.specs import MomentCovariance
from momentfit.covariance.weights import MomentWeights
from momentfit.data.obs_weights import FrequencyWeights
from momentfit.errors import DataError, MomentfitError, SpecificationError
from momentfit.estimators.budget import method_of, watching, within_budget
from momentfit.estimators.fit import Convergence, Fit, Solution
from momentfit.estimators.solving import SearchOptions, announce, best_point, needed_start
from momentfit.generics.estimators import solve_gmm
from momentfit.generics.models import eval_d_moment, eval_moment, set_coef
from momentfit.generics.remodel import update
from momentfit.generics.report import summary_parts
from momentfit.keywords import keywords
from momentfit.metering import call_counted
from momentfit.models.base import BuiltModel, Lineage, MomentModel
from momentfit.models.build import moment_model
from momentfit.models.identification import check_order
from momentfit.models.system import SystemModel
from momentfit.options import flag, floats, listing, whole
from momentfit.remodel.base import Remodel, original
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray, Theta

MAX_SIMULATIONS = 100_000

Simulator = Callable[[FloatArray, np.random.Generator], Any]
Statistics = Callable[[Any], Any]


def _count(n_sim: int) -> int:
    return whole("n_sim", n_sim, 1, MAX_SIMULATIONS)


def _seed(seed: int) -> int:
    # Through a float, a long seed would lose its last digits.
    return int(seed) if isinstance(seed, (int, np.integer)) and seed >= 0 else whole("seed", seed)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SimulatedModel(BuiltModel):
    """Observed statistics less their simulated means. `simulated_model` builds it.

    Attributes
    ----------
    simulate, statistics, data, n_sim, seed
        The arguments of `simulated_model`, with `data` for `x`. `update` changes any of them.
    stepwise
        Whether the moments jump as θ moves, as was found near `theta0`.
    """

    simulate: Simulator
    statistics: Statistics
    data: Any
    n_sim: int = attrs.field(converter=_count)
    seed: int = attrs.field(converter=_seed)
    stepwise: bool = False
    _observed: FloatArray
    _latest: dict[bytes, FloatArray] = attrs.field(factory=dict, init=False)

    _counts_calls: ClassVar[bool] = True
    shared_attributes: ClassVar = ("simulate", "statistics", "data", "n_sim", "seed", "stepwise")
    """What its re-modellings show as attributes of their own."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if isinstance(self.obs_weights, FrequencyWeights):
            raise SpecificationError(
                "Frequency weights cannot go with simulated moments: a row's repeats would share "
                "its draws, and the errors would be too small. Repeat the rows in the data."
            )

    def _differences(self, theta: FloatArray) -> FloatArray:
        key = theta.tobytes()
        if (known := self._latest.get(key)) is not None:
            return known
        total = np.zeros_like(self._observed)
        for stream in np.random.SeedSequence(self.seed).spawn(self.n_sim):
            sample = call_counted(self.simulate, theta.copy(), np.random.default_rng(stream))
            rows = _as_rows(self.statistics(sample))
            if rows.shape != total.shape:
                raise SpecificationError(
                    f"statistics gave shape {rows.shape} for a simulated sample, but {total.shape} "
                    "for x. simulate must return a sample like x, with as many rows."
                )
            total += rows
        found = self._observed - total / self.n_sim
        self._latest.clear()
        self._latest[key] = found
        return found


def _as_rows(result: Any) -> FloatArray:
    rows = floats("The result of statistics", result)
    if result is None or rows.ndim not in (1, 2):
        raise SpecificationError(
            f"statistics gave shape {rows.shape}. It must return a row for each observation and a "
            "column for each statistic, not their means."
        )
    if rows.ndim == 1:
        return rows[:, None]
    return rows.T if isinstance(result, (list, tuple)) else rows


@keywords
def simulated_model(
    simulate: Simulator,
    statistics: Statistics,
    x: Any,
    *,
    theta0: Theta,
    n_sim: int = 10,
    seed: int = 0,
    vcov: str | MomentCovariance = "MDS",
) -> SimulatedModel:
    """Match a sample's statistics to their means over simulated samples (McFadden 1989).

    The moments are g_i(θ) = m_i(x) − Σ_s m_i(x^s(θ))/`n_sim`, with the same draws at every θ. Each
    row carries its own simulation noise, so their covariance is (1 + 1/`n_sim`) times that of the
    exact moments, also given covariates and under `HAC` or `Cluster`.

    If the moments jump with θ, as simulated choices do, slopes are taken over a few standard
    errors and the estimate is located to within a fifth of one. The CUE, GEL and `rob_to_miss`
    are then refused.

    Parameters
    ----------
    simulate
        `simulate(theta, rng)` returns a sample like `x`, whose row i has the covariates of row i
        of `x`. θ is a 1-D array. All its randomness must come from the NumPy generator `rng`.
    statistics
        `statistics(sample)` returns an (n, q) array. A frame's columns name the moments.
    n_sim, seed
        How many samples are simulated at each θ, and the seed of their draws. Inside
        `monte_carlo`, draw the seed from the experiment's generator: a fixed one repeats the
        simulation's error in every call, and the run's own seed repeats its first calls' draws.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(3, 2, 500)
    >>> model = mf.simulated_model(
    ...     lambda theta, rng: theta[0] + theta[1] * rng.standard_normal(500),
    ...     lambda sample: np.column_stack([sample, sample**2]),
    ...     x,
    ...     theta0={"mu": 0, "sigma": 1},
    ... )
    >>> mf.gmm_fit(model).params.round().to_dict()
    {'mu': 3.0, 'sigma': 2.0}
    """
    model = _build(simulate, statistics, x, theta0, n_sim, seed, None)
    return update(model, vcov=vcov)  # type: ignore[return-value]


def _build(
    simulate: Simulator,
    statistics: Statistics,
    data: Any,
    theta0: Theta,
    n_sim: int,
    seed: int,
    stepwise: bool | None,
) -> SimulatedModel:
    x = copy.deepcopy(data)
    if not (callable(simulate) and callable(statistics)):
        raise SpecificationError(
            "simulate and statistics must be functions: simulate(theta, rng), statistics(sample)."
        )
    result = _called("statistics(x)", lambda: statistics(copy.deepcopy(x)))
    observed = _as_rows(result)
    (n, q), bad = observed.shape, ~np.isfinite(observed).all(axis=1)
    if bad.any():
        raise DataError(
            f"statistics(x) is not finite in {bad.sum()} of {n} rows (first in row {bad.argmax()})."
            " Leave those rows out of x, and of what simulate returns."
        )
    if n <= q or (q == 1 and n < np.prod(getattr(x, "shape", (0,))[:1]) / 2):
        raise SpecificationError(
            f"statistics(x) gave {n} rows and {q} columns. It must return a row for each "
            "observation, as np.column_stack does, and not their means."
        )
    named = result if isinstance(result, pd.DataFrame) else observed
    # A model of the statistics alone reads theta0 and names the moments in the usual way.
    names = moment_model(lambda theta, x: named, None, theta0=theta0)
    fields: dict[str, Any] = {"simulate": simulate, "statistics": statistics, "data": x}
    fields |= {"n_sim": n_sim, "seed": seed, "theta0": names.theta0}
    model = SimulatedModel(
        n=n,
        par_names=names.par_names,
        mom_names=names.mom_names,
        observed=observed,
        lineage=Lineage(_build, fields | {"stepwise": stepwise}, aliases={"x": "data"}),
        **fields,
    )
    start = np.asarray(names.theta0)
    _check_simulator(model, start)
    found = _jumps_near(model, start) if stepwise is None else flag("stepwise", stepwise)
    return attrs.evolve(model, stepwise=found)


def _called(what: str, call: Callable[[], Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return call()
    except MomentfitError:
        raise
    except Exception as error:
        raise SpecificationError(f"{what} raised {type(error).__name__}: {error}") from error


def _check_simulator(model: SimulatedModel, start: FloatArray) -> None:
    def once(seed: int) -> Any:
        single = attrs.evolve(model, n_sim=1, seed=seed)
        return _called("statistics(simulate(theta0, rng))", lambda: eval_moment(single, start))

    rows = once(model.seed)
    if (bad := ~np.isfinite(rows).all(axis=0)).any():
        raise SpecificationError(
            f"The simulated {listing(np.array(model.mom_names)[bad])} is not finite at theta0. "
            "Start elsewhere."
        )
    if not np.allclose(rows, once(model.seed), 0, 1e-9 * np.abs(rows).max(axis=0)):
        raise SpecificationError(
            "simulate gave two different samples from the same theta and generator. Draw only "
            "from its argument rng, not from np.random or a generator of your own."
        )


def _jumps_near(model: MomentModel, theta: FloatArray) -> bool:
    # In one simulation a jump has its full size, and is cheapest to find.
    def single(part: MomentModel) -> MomentModel:
        if isinstance(part, SystemModel):
            return attrs.evolve(part, equations=tuple(map(single, part.equations)))
        if isinstance(part, Remodel):
            return attrs.evolve(part, parent=single(part.parent))
        return attrs.evolve(part, n_sim=1) if isinstance(part, SimulatedModel) else part

    return has_jumps(single(model), theta)


def _is_stepwise(model: MomentModel) -> bool:
    inner = original(model)
    if isinstance(inner, SystemModel):
        return any(map(_is_stepwise, inner.equations))
    return isinstance(inner, SimulatedModel) and inner.stepwise


@eval_moment.register(SimulatedModel)
def _simulated_moments(model: SimulatedModel, theta: FloatArray) -> FloatArray:
    return model._differences(np.asarray(theta, dtype=np.float64)).copy()


@eval_d_moment.register(SimulatedModel, remodelled=True)
def _simulated_jacobian(
    model: MomentModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    if not _is_stepwise(model):
        return eval_d_moment.dispatch(MomentModel)(model, theta, imp_prob, lambda_)
    if imp_prob is not None or lambda_ is not None:
        raise SpecificationError(
            "The simulated moments jump as theta moves, so single rows have no derivatives, which "
            "the CUE, GEL, smoothing, rob_to_miss, windmeijer, k_test and wild_test need. Use "
            "one-step, two-step or iterated GMM with their usual errors or the jackknife, "
            "or simulate probabilities in place of outcomes."
        )
    if not model.k:
        return np.empty((model.q, 0))
    secants = Gauge.at(model, theta).secants()
    return secants.jacobian if secants.reliable else np.full((model.q, model.k), np.nan)


@solve_gmm.register(SimulatedModel, MomentWeights, remodelled=True)
def _simulated_solution(
    model: MomentModel,
    weights: MomentWeights,
    theta0: Theta | None = None,
    *,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> Solution:
    limits = SearchOptions(bounds, constraints).options
    usual: Callable[..., Solution] = solve_gmm.dispatch(MomentModel, MomentWeights)
    if _is_stepwise(model) and model.k:
        check_order(model)

        def run() -> tuple[FloatArray, Convergence]:
            task = Task(model, weights, limits, watching(model))
            return search(task, needed_start(model, theta0), method_of(optimizer))

        (theta, found), _ = within_budget(
            model, optimizer, run, lambda best, why: (best_point(model, best, theta0), why)
        )
        solution = Solution(set_coef(model, theta), found)
    else:
        solution = usual(model, weights, theta0, optimizer=optimizer, **limits)
        if not (model.k and solution.converged):
            return solution
        if _jumps_near(model, np.asarray(solution.theta, dtype=np.float64)):
            reason = "the moments jump near the estimate. Fit update(model, stepwise=True)"
            solution = Solution(solution.theta, solution.convergence.failing(reason))
    announce(solution.convergence)
    return solution


@summary_parts.register(SimulatedModel)
def _simulated_summary(thing: SimulatedModel, fit: Fit, vcov_options: Options) -> Parts:
    yield from summary_parts.dispatch(MomentModel)(thing, fit, vcov_options)
    shape = "; the moments are step functions" if thing.stepwise else ""
    yield "Simulations", f"{thing.n_sim:,}, from seed {thing.seed}{shape}"
