"""Finding the combinations of moments that have no variance, and so are restrictions."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import special

from momentfit.covariance.base import one_variance
from momentfit.covariance.clusters import independent_units, unit_codes
from momentfit.covariance.specs import HAC, MDS
from momentfit.covariance.weights import MomentWeights, factor_of, optimal_weights
from momentfit.errors import MomentfitError, quietly, warn
from momentfit.estimators.hollow import is_homoskedastic, rows_at_hand
from momentfit.estimators.solving import rejects
from momentfit.generics.inference import vcov
from momentfit.generics.models import eval_weights, linear_form
from momentfit.generics.private import instrument_columns, instrument_root, linear_layout
from momentfit.models.base import MomentModel
from momentfit.models.defaults import (
    jacobian_of,
    mean_of,
    moments,
    root_mean_squares,
    whitened_jacobian,
)
from momentfit.models.regression import RegressionModel
from momentfit.numerics import blocks, linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import listing
from momentfit.remodel.base import Mapped, original
from momentfit.remodel.reduction import Reduction, is_met, nearby, reach_of, slopes_of
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, IntArray

_FLAT = 1e-11  # A spread below this share of |G||θ| + |ḡ| is rounding.
_NOISE = 1e-7  # A moment with a smaller part in a combination has none.
_SCREEN = 1e-7  # A sample of rows that is further from singular than this clears the model.
_LOST = 1e-6  # G has lost a direction if only this share of its length is left.
_FALLEN = 1e-4  # A spread that updates have cut to this share is on its way to zero.
_STILL = 0.99  # A spread that keeps this share of itself over an update has stopped falling.
_SHAM = 1e-4  # The level at which the first step must reject what a collapse implies.
_SCATTER = 2_147_483_647  # A prime, whose multiples pick rows without a pattern.
_MAX_UPDATES = 100  # Three shares that add up took at most seven.


def exact_moments(model: MomentModel, first: FloatArray) -> Reduction | None:
    """Search at the first step for a singular S, and for what is zero in all units but one."""
    if one_variance(model) or eval_weights.own(model):
        return None
    form = linear_form.raw(model)
    theta = first if form is None or instrument_root.raw(model) is None else form.rough_solution()
    rows = _unsmoothed(model)
    at_hand = rows_at_hand(rows)
    try:
        with quietly(), np.errstate(all="ignore"):
            # A homoskedastic S costs less than a look at the rows, and no single unit shapes it.
            by_rows = at_hand and not is_homoskedastic(model, theta)
            if by_rows and _is_cleared(rows, theta):
                return None
            searched = by_rows and not vcov.own(model)
            found = _in_one_unit(rows, theta) if searched else None
            return found or _without_spread(model, theta)
    except MomentfitError:  # Whatever needs S will say what is wrong with it.
        return None


@attrs.frozen(eq=False)
class Detour:
    """What further updates of the weights showed."""

    reduction: Reduction | None = None
    failure: str | None = None
    """Why there is no estimate, if a variance ends at zero only as θ runs off."""
    warning: str | None = None
    """Why two-step GMM misleads, if a variance ends near zero."""


def collapsed(
    model: MomentModel,
    theta: FloatArray,
    root: FloatArray,
    factor: Callable[[], CovarianceRoot],
    step: Callable[[MomentWeights, FloatArray], FloatArray],
) -> Detour:
    """Follow a variance that halves from step to step, to see whether it ends at zero.

    θ is the second step's estimate, `root` that of its weights, and `factor` gives S at θ.
    """
    single = isinstance(original(model), RegressionModel) and linear_layout.raw(model) is not None
    if single or one_variance(model) or eval_weights.own(model):
        return Detour()
    statistics: list[float] = []
    try:
        with quietly(), np.errstate(all="ignore"):
            current, first, before = factor(), root, np.full(1, np.inf)
            for count in range(_MAX_UPDATES):
                if not current.triangular:
                    theta = _polished(model, theta, root)
                    current = factor_of(model, theta)
                spreads = _spreads(first, current)
                # Weights that floor a variance make it seem to halve at every step.
                moving, before = (spreads < _STILL * before).any(), spreads
                halves = moving and _spreads(root, current).min() ** 2 < 0.5
                fallen = int((spreads < _FALLEN).sum())
                if not (halves or fallen or count):
                    break
                searched = not current.triangular and (halves or fallen)
                if searched and (found := _without_spread(model, theta, fallen, not halves)):
                    # What has lost its slope along with its variance is no restriction.
                    return _vanished(found) if fallen and found.repeats else Detour(found)
                weights = optimal_weights(model, theta, current)
                root, mean = weights.root, weights.root @ mean_of(model, theta)
                statistics.append(model.row_weights.size * float(mean @ mean))
                df = len(root) - model.k
                if not halves:
                    return _settled(statistics[0], statistics[-1], df)
                if not count and current.triangular and not rejects(statistics[0], df):
                    break
                theta = step(weights, theta)
                current = factor_of(model, theta)
    except (MomentfitError, np.linalg.LinAlgError):
        pass
    return Detour()


def is_sham(reduction: Reduction, model: MomentModel, first: FloatArray, root: FloatArray) -> bool:
    """Whether a variance ends at zero only as one simultaneous equation turns into another.

    That can be done on any data, and the first step, whose weights have the `root`, is far from it.
    """
    parent = unrestricted(model)[0]
    if (layout := linear_layout.raw(parent)) is not None:
        # The residuals then cancel column by column, though they explain different responses.
        size = linalg.norms(layout.store.root(parent.row_weights))[:, None]
        terms = (layout.offset, layout.coefficients(reduction.anchor))
        responses, residuals = (len(linalg.independent(size * t, tol=_FALLEN)) for t in terms)
        return residuals < responses
    exact = reduction.imposed(model)[0]
    jacobian = jacobian_of(model, first)
    moves = exact @ jacobian @ linalg.pseudo_inverse(root @ jacobian)
    spread = linalg.cholesky(factor_of(model, first).around(moves @ root), 1e-12)
    if spread is None or not len(exact):
        return False
    missed = exact @ mean_of(model, first) @ linalg.invert_upper(spread)
    return bool(model.row_weights.size * missed @ missed > special.chdtri(len(exact), _SHAM))


def _vanished(reduction: Reduction) -> Detour:
    return Detour(
        failure=f"as the weights are updated, a combination of {listing(reduction.dropped)} and "
        "earlier moments vanishes toward a solution at infinity, as under perfect prediction"
    )


def _settled(two_step: float, settled: float, df: int) -> Detour:
    """The outcome where every variance has stopped falling, given J before and after."""
    if not rejects(two_step, df) or rejects(settled, df) or settled > two_step / 2:
        return Detour()
    return Detour(
        warning=f"The two-step weights are far from efficient: J is {two_step:.3g}, but falls to "
        f"{settled:.3g} as they are updated, so this fit's tests reject too often. Shares that add "
        "up but for rounding do this: leave one equation out. Otherwise use type='iter' or 'cue'."
    )


def _polished(model: MomentModel, theta: FloatArray, root: FloatArray) -> FloatArray:
    """One more Gauss-Newton step: a search stops before a vanishing spread has lost its digits."""
    step = (
        linalg.pseudo_inverse(whitened_jacobian(model, theta, root)) @ root @ mean_of(model, theta)
    )
    return theta - step if np.abs(step).max() < _FALLEN * np.abs(theta).max() else theta


def _spreads(root: FloatArray, factor: CovarianceRoot) -> FloatArray:
    """The spreads under one S of the combinations that have a spread of one under another."""
    return np.linalg.svd(root @ factor.rows.T, compute_uv=False)


def tell(reduction: Reduction, model: MomentModel, applied: bool = True) -> None:
    """Name the moments that a search has found."""
    names, count = listing(reduction.dropped), len(reduction.imposed(model)[1])
    if reduction.repeats and applied:
        warn(
            f"Redundant moments were set aside: {names}. Each is a linear combination of earlier "
            "ones."
        )
        return
    done = "They were set aside" + f", and imply {count} exact restriction{'s'[: count - 1]}" * (
        count > 0
    )
    if not applied:
        done = "The model's own solver is given them all, so J and its like are not reliable"
    warn(
        f"The moments' covariance is singular. These have no variance beyond that of the others, "
        "as with a dummy for a single row or cluster, shares that add up, or a row that defines "
        f"a parameter: {names}. {done}."
    )


def _unsmoothed(model: MomentModel) -> MomentModel:
    if model.smoothing is None or not isinstance(model, Mapped):
        return model
    return model.parent if model.parent.smoothing is None else model.on(_unsmoothed(model.parent))


def _summed(rows: FloatArray, codes: IntArray | None, weights: FloatArray | None) -> FloatArray:
    if codes is None:
        return rows if weights is None else rows * weights[:, None]
    grouping = (codes, int(codes.max()) + 1)
    return blocks.group_sums(blocks.split(rows), [grouping], rows.shape[1], weights)[0]


def _is_cleared(model: MomentModel, theta: FloatArray) -> bool:
    """Whether two disjoint samples of units each vary in every direction, which settles it."""
    layout, weights = linear_layout.raw(model), model.row_weights.values
    wanted = 2 * max(8 * model.q, 128)

    def rows_at(point: FloatArray, at: IntArray) -> FloatArray:
        if layout is None:
            return moments(model, point)[at]
        return layout.at(point).matrix(layout.store.columns[at])

    for codes in unit_codes(model):
        if codes is None:
            at = np.arange(min(wanted, model.n)) * _SCATTER % model.n
        else:
            at = np.flatnonzero(codes < wanted)
            codes = codes[at]
        single = layout is None and codes is None and isinstance(original(model), RegressionModel)
        if single and (instruments := instrument_columns.raw(model)) is not None:
            rows, change = instruments[0][at], None  # One residual multiplies them all.
        elif (there := attempt(lambda point: rows_at(point, at), nearby(theta))) is None:  # noqa: B023
            return False
        else:
            rows = rows_at(theta, at)
            change = linalg.norms(there - rows) + linalg.norms(rows)
            if codes is not None or weights is not None:  # Otherwise each half's centring does.
                rows = rows - linalg.column_means(rows)
        units = _summed(rows, codes, None if weights is None else weights[at])
        for half in (units[: len(units) // 2], units[len(units) // 2 :]):
            half = half if change is None or not len(half) else half - linalg.column_means(half)
            if len(linalg.independent(half, change, _SCREEN)) < model.q:
                return False
    return True


def _cleaned(combinations: FloatArray, size: FloatArray) -> FloatArray:
    """The combinations without rounding noise, each with a largest part of one."""
    parts = combinations * size
    parts /= np.abs(parts).max(axis=1, keepdims=True)
    return np.where(np.abs(parts) > _NOISE, parts, 0.0) / size


def _in_one_unit(model: MomentModel, theta: FloatArray) -> Reduction | None:
    weights, q = model.row_weights, model.q
    size = linalg.nonzero(root_mean_squares(moments(model, theta)))
    point = nearby(theta, linalg.nonzero(reach_of(jacobian_of(model, theta), size)))
    rows = attempt(lambda at: moments(model, at), point)
    if rows is None:
        rows = moments(model, point := theta)
    size = linalg.nonzero(root_mean_squares(rows))
    varies = np.flatnonzero(np.ptp(rows, axis=0) > _FLAT * size)
    for codes in unit_codes(model):
        repeats = weights.counts if codes is None else None
        units = _summed(rows, codes, weights.values if repeats is None else None)
        factor = blocks.gram_root(units, repeats)
        used = varies[linalg.independent(factor[:, varies])]
        count = len(units) if repeats is None else weights.size
        if count - 1 <= len(used):
            continue  # Every unit has leverage one. That is too few units, which S refuses.
        whiten = np.zeros((q, len(used)))
        whiten[used] = linalg.invert_upper(linalg.upper(factor[:, used]))
        total = units.sum(axis=0) if repeats is None else repeats @ units
        fitted = units @ (whiten @ (total @ whiten))
        lone = np.flatnonzero(np.abs(1 - fitted) < _LOST)
        lone = lone[linalg.norms((units[lone] @ whiten).T) > 1 - _LOST]
        exact = _cleaned(units[lone] @ whiten @ whiten.T, size)
        alone = [_is_alone(units, repeats, i, a) for i, a in zip(lone.tolist(), exact, strict=True)]
        if not any(alone):
            continue
        lone, exact = lone[alone], exact[alone]
        inside = np.isin(np.arange(model.n) if codes is None else codes, lone)
        last = linalg.independent((exact * size)[:, ::-1], np.ones(q), _NOISE)
        dropped = tuple(model.mom_names[j] for j in sorted(q - 1 - last))
        absorbed = exact[_absorbed(model, point, exact, size, inside)]
        whole = unrestricted(model)[1].expand(theta)
        return _unless_all(Reduction(model.mom_names, dropped, absorbed, size, whole))
    return None


def _is_alone(units: FloatArray, repeats: FloatArray | None, i: int, exact: FloatArray) -> bool:
    """Whether the combination is zero in every other unit. An outlier's leverage is nearly one."""
    at = np.flatnonzero(exact)
    values, terms = units[:, at] @ exact[at], np.abs(units[:, at]) @ np.abs(exact[at])
    zero = np.abs(values) <= _LOST * terms
    zero[i] = True
    return bool(zero.all() if repeats is None else zero[repeats > 0].all())


def _absorbed(
    model: MomentModel, theta: FloatArray, exact: FloatArray, size: FloatArray, inside: Any
) -> IntArray:
    """As many combinations as there are directions of θ that only the rows `inside` inform."""
    jacobian = jacobian_of(model, theta)
    basis = linalg.invert_upper(linalg.upper(jacobian / size[:, None]))
    if not model.k or not np.isfinite(basis).all():
        return np.arange(0)
    others = jacobian_of(model, theta, np.where(inside, 0, model.row_weights.all_shares()))
    _, values, vectors = np.linalg.svd(others / size[:, None] @ basis, full_matrices=False)
    slopes = (exact @ jacobian @ basis).T
    return linalg.independent(vectors[values < _LOST] @ slopes, linalg.norms(slopes), _LOST)


def _without_spread(
    model: MomentModel, theta: FloatArray, fallen: int = 0, stalled: bool = False
) -> Reduction | None:
    """The null space of the centred S.

    The `fallen` spreads of a collapse vanish together: they count once one of them has reached
    zero, or once rounding has `stalled` them.
    """
    spec = MDS() if isinstance(model.vcov, HAC) and model.smoothing is None else model.vcov
    same = spec is model.vcov and model.centered_vcov
    about_mean = model if same else reconfigure(model, vcov=spec, centered_vcov=True)
    (parent, h), rows = unrestricted(model), factor_of(about_mean, theta).rows
    whole, spread = h.expand(theta), linalg.norms(rows)
    jacobian = np.nan_to_num(jacobian_of(parent, whole), posinf=0, neginf=0)
    terms = np.abs(jacobian) @ np.abs(whole) + np.abs(mean_of(model, theta))
    flat = spread <= _FLAT * terms
    for tol in linalg.COLLINEAR * 10.0 ** np.arange(5):
        kept = linalg.independent(rows * ~flat, tol=tol)
        if model.q - len(kept) >= fallen or (len(kept) == model.q and not stalled):
            break
    lost = np.setdiff1d(np.arange(model.q), kept)
    if not lost.size:
        return None
    size = linalg.nonzero(np.where(flat, terms, spread))
    exact: FloatArray = np.eye(model.q)[lost]
    shares = np.linalg.lstsq(rows[:, kept] / size[kept], (rows * ~flat)[:, lost])[0]
    exact[:, kept] = -shares.T / size[kept]
    exact = _cleaned(exact, size)
    idle = ~slopes_of(exact, jacobian, size)[0].any(axis=1) & is_met(exact, size, model, theta)
    if not idle.all() and len(kept) >= independent_units(model)[0] - 1:
        return None  # Too few units, which S refuses.
    dropped = tuple(model.mom_names[j] for j in lost)
    found = Reduction(model.mom_names, dropped, exact[~idle], size, whole, repeats=bool(idle.all()))
    return _unless_all(found)


def _unless_all(reduction: Reduction) -> Reduction | None:
    """A perfect fit leaves no moment to estimate with, and an overflow names none to drop."""
    return reduction if 0 < len(reduction.dropped) < len(reduction.names) else None
