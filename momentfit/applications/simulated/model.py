"""The method of simulated moments."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.simulated.secants import Gauge, has_jumps
from momentfit.applications.simulated.solver import Task, search
from momentfit.covariance.specs import MomentCovariance
from momentfit.covariance.weights import MomentWeights
from momentfit.data.sample import FrequencyWeights
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    MomentfitError,
    SpecificationError,
    warn,
)
from momentfit.estimators.fit import Fit, Solution
from momentfit.generics.estimators import solve_gmm
from momentfit.generics.models import eval_d_moment, eval_moment, set_coef
from momentfit.generics.remodel import (
    convert,
    rest_model,
    select_moments,
    shift_moments,
    subset,
    update,
)
from momentfit.generics.report import summary_parts
from momentfit.keywords import Keywords, keywords
from momentfit.models.base import MomentModel
from momentfit.models.build import moment_model
from momentfit.options import by_name, finite_vector, floats, listing, positions, whole
from momentfit.remodel.restricted import RestrictedModel
from momentfit.types import FloatArray, IntArray, Theta, Which

MAX_SIMULATIONS = 100_000

Simulator = Callable[[FloatArray, np.random.Generator], Any]
Statistics = Callable[[Any], Any]


def _count(n_sim: int) -> int:
    return whole("n_sim", n_sim, 1, MAX_SIMULATIONS)


def _seed(seed: int) -> int:
    # Through a float, a long seed would lose its last digits.
    return int(seed) if isinstance(seed, (int, np.integer)) and seed >= 0 else whole("seed", seed)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SimulatedModel(MomentModel):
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
    # The statistics of the whole sample, and the part of their differences that is in use.
    _observed: FloatArray
    _rows: IntArray
    _columns: IntArray
    _shift: FloatArray
    _latest: dict[bytes, FloatArray] = attrs.field(factory=dict, init=False)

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
            sample = self.simulate(theta.copy(), np.random.default_rng(stream))
            rows = _as_rows(self.statistics(sample))
            if rows.shape != total.shape:
                raise SpecificationError(
                    f"statistics gave shape {rows.shape} for a simulated sample, but {total.shape} "
                    "for x. simulate must return a sample like x, with as many rows."
                )
            total += rows
        found = (self._observed - total / self.n_sim)[self._rows][:, self._columns] - self._shift
        self._latest.clear()
        self._latest[key] = found
        return found


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RestrictedSimulation(RestrictedModel):
    """A restricted `SimulatedModel`. Its secants are its own, as the parent's may not exist."""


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
    model = SimulatedModel(
        n=n,
        par_names=names.par_names,
        mom_names=names.mom_names,
        theta0=names.theta0,
        simulate=simulate,
        statistics=statistics,
        data=copy.deepcopy(x),
        n_sim=n_sim,
        seed=seed,
        observed=observed,
        rows=np.arange(n),
        columns=np.arange(q),
        shift=np.zeros(q),
    )
    start = np.asarray(names.theta0)
    _check_simulator(model, start)
    return update(attrs.evolve(model, stepwise=_jumps_near(model, start)), vcov=vcov)  # type: ignore[return-value]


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


def _jumps_near(model: SimulatedModel, theta: FloatArray) -> bool:
    # In one simulation a jump has its full size, and is cheapest to find.
    return has_jumps(attrs.evolve(model, n_sim=1), theta)


def _simulation(model: MomentModel) -> SimulatedModel | None:
    """The simulated model that this is, or restricts with nothing between them."""
    inner = model.parent if isinstance(model, RestrictedModel) else model
    return inner if isinstance(inner, SimulatedModel) else None


@eval_moment.register(SimulatedModel)
def _simulated_moments(model: SimulatedModel, theta: FloatArray) -> FloatArray:
    return model._differences(np.asarray(theta, dtype=np.float64)).copy()


@eval_d_moment.register((SimulatedModel, RestrictedSimulation))
def _simulated_restricted_simulation_jacobian(
    model: MomentModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    simulation = _simulation(model)
    if simulation is None or not simulation.stepwise:
        base = MomentModel if simulation is model else RestrictedModel
        return eval_d_moment.dispatch(base)(model, theta, imp_prob, lambda_)
    if imp_prob is not None or lambda_ is not None:
        raise SpecificationError(
            "The simulated moments jump as theta moves, so single rows have no derivatives, which "
            "the CUE, GEL, smoothing and rob_to_miss need. Use one-step, two-step or iterated GMM, "
            "or simulate probabilities in place of outcomes."
        )
    if not model.k:
        return np.empty((model.q, 0))
    secants = Gauge.at(model, theta).secants()
    return secants.jacobian if secants.reliable else np.full((model.q, model.k), np.nan)


@solve_gmm.register((SimulatedModel, RestrictedSimulation), MomentWeights)
def _simulated_restricted_simulation_solution(
    model: MomentModel,
    weights: MomentWeights,
    theta0: Theta | None = None,
    *,
    bounds: Any = None,
    constraints: Any = None,
    optimizer: Any = None,
) -> Solution:
    given = {"bounds": bounds, "constraints": constraints}
    limits = {name: value for name, value in given.items() if value is not None}
    simulation = _simulation(model)
    usual: Callable[..., Solution] = solve_gmm.dispatch(MomentModel, MomentWeights)
    if simulation is not None and simulation.stepwise and model.k:
        if model.q < model.k:
            raise IdentificationError(
                f"There are {model.k} parameters ({listing(model.par_names)}) but only {model.q} "
                "moments. Add statistics or restrict parameters."
            )
        theta, found = search(Task(model, weights, limits), _start(model, theta0), optimizer)
        solution = Solution(set_coef(model, theta), found)
    else:
        solution = usual(model, weights, theta0, optimizer=optimizer, **limits)
        if simulation is None or not (model.k and solution.converged):
            return solution
        theta = np.asarray(solution.theta, dtype=np.float64)
        full = model.restriction.expand(theta) if isinstance(model, RestrictedModel) else theta
        if _jumps_near(simulation, full):
            reason = "the moments jump near the estimate. Fit update(model, stepwise=True)"
            solution = Solution(solution.theta, solution.convergence.failing(reason))
    if not solution.converged:
        why = solution.convergence.reason
        warn(f"The fit did not converge: {why}. Do not report these numbers.", ConvergenceWarning)
    return solution


def _start(model: MomentModel, theta0: Any) -> FloatArray:
    """The free parameters' starting values, which may be given as the whole vector."""
    theta0 = model.theta0 if theta0 is None else theta0
    if isinstance(model, RestrictedModel):
        names = model.parent.par_names
        if len(by_name(theta0) or np.atleast_1d(theta0)) == len(names):
            full = finite_vector(theta0, names, "theta0")
            theta0 = full[[names.index(name) for name in model.par_names]]
    return finite_vector(theta0, model.par_names, "theta0")


@rest_model.register((SimulatedModel, RestrictedSimulation))
def _simulated_restricted_simulation_restriction(
    model: MomentModel, R: Any, rhs: Any = None
) -> RestrictedModel:
    return convert(rest_model.dispatch(MomentModel)(model, R, rhs), RestrictedSimulation)


# These three stay simulated models, and so keep the solver and the secants.


@select_moments.register(SimulatedModel, relies_on=[eval_moment])
def _simulated_selection(model: SimulatedModel, which: Which) -> SimulatedModel:
    at = positions(which, model.mom_names, "moment")
    names = [model.mom_names[j] for j in at]
    return attrs.evolve(model, mom_names=names, columns=model._columns[at], shift=model._shift[at])


@shift_moments.register(SimulatedModel, relies_on=[eval_moment])
def _simulated_shift(model: SimulatedModel, by: Theta) -> SimulatedModel:
    shift = finite_vector(by, model.mom_names, "by", "moment")
    return attrs.evolve(model, shift=model._shift + shift)


@subset.register(SimulatedModel, relies_on=[eval_moment])
def _simulated_subset(model: SimulatedModel, rows: Any) -> SimulatedModel:
    sample = subset.dispatch(MomentModel)(model, rows).sample_rows
    return attrs.evolve(model, n=len(sample.rows), rows=model._rows[sample.rows], origin=sample)


@update.register(SimulatedModel)
def _simulated_update(model: SimulatedModel, **changes: Any) -> Any:
    known = [field.alias for field in attrs.fields(type(model)) if field.init]
    changes = Keywords("update", [*known, "x", "vcov_options", "smooth", "missing"]).respell(
        changes
    )
    if "x" in changes:
        changes["data"] = changes.pop("x")
    parts: dict[str, Any] = {
        name: changes.pop(name) for name in ("simulate", "statistics", "data") if name in changes
    }
    if parts:
        settings = ("vcov", "centered_vcov", "obs_weights")
        changes = {name: getattr(model, name) for name in settings} | changes
        model = _rebuilt(model, parts, changes.pop("theta0", model.theta0))
    own = {name: changes.pop(name) for name in ("n_sim", "seed", "stepwise") if name in changes}
    return update.dispatch(MomentModel)(attrs.evolve(model, **own), **changes)


def _rebuilt(model: SimulatedModel, parts: dict[str, Any], start: Theta) -> SimulatedModel:
    if by_name(start) is None:
        start = set_coef(model, start)
    built: Any = simulated_model(
        parts.get("simulate", model.simulate),
        parts.get("statistics", model.statistics),
        parts.get("data", model.data),
        theta0=start,
        n_sim=model.n_sim,
        seed=model.seed,
    )
    if "statistics" not in parts:
        built = shift_moments(select_moments(built, model._columns), model._shift)
    if "data" not in parts and not np.array_equal(model._rows, np.arange(len(model._observed))):
        built = subset(built, model._rows)
    fields = [field for field in attrs.fields(SimulatedModel) if field.init]
    return attrs.evolve(model, **{str(f.alias): getattr(built, f.name) for f in fields})


@summary_parts.register(SimulatedModel)
def _simulated_summary(
    thing: SimulatedModel, fit: Fit, vcov_options: Mapping[str, Any]
) -> Iterator[tuple[str, object]]:
    yield from summary_parts.dispatch(MomentModel)(thing, fit, vcov_options)
    shape = "; the moments are step functions" if thing.stepwise else ""
    yield "Simulations", f"{thing.n_sim:,}, from seed {thing.seed}{shape}"
