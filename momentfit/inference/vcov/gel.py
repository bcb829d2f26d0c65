"""The covariances of GEL estimates and multipliers, and GEL's first-order conditions."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import covariance_of, row_scale
from momentfit.errors import SpecificationError
from momentfit.estimators.gel.fits import GelFit, has_plain_rows, probabilities
from momentfit.estimators.gel.rho import Tilted
from momentfit.generics.doors import by_row, frame, series
from momentfit.generics.inference import bread, estfun, fit_eta, mom_fct, vcov
from momentfit.generics.models import linear_form
from momentfit.generics.private import check_conditions
from momentfit.inference.vcov.misspecification import (
    check_root,
    has_own_conditions,
    interior_eta,
    read_eta,
)
from momentfit.inference.vcov.sandwich import (
    df_factor,
    finished,
    lifted,
    lowered,
    no_theta,
    solver_of,
)
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import (
    jacobian_of,
    jacobian_rows,
    moments,
    root_mean_squares,
    whitened_jacobian,
)
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import blocks, derivatives, linalg
from momentfit.options import flag, spelling
from momentfit.types import FloatArray

_CANCELS = 1e3  # A product this much smaller than its terms has lost digits that matter.


def weights_root(fit: GelFit, factor: FloatArray) -> FloatArray:
    """A root of S⁻¹, or with `alpha` of 2A − ASA, given the upper triangular root of S."""
    if fit.inner.alpha is None:
        root = np.zeros((len(fit.distinct), len(factor)))
        root[:, fit.distinct] = linalg.invert_upper(linalg.upper(factor[:, fit.distinct])).T
        return root
    _, singular, vectors = np.linalg.svd(factor)
    a = singular**2 / (singular**4 + fit.inner.alpha)
    return np.asarray(np.sqrt(2 * a - (a * singular) ** 2)[:, None] * vectors)


def _weighted_jacobian(
    model: MomentModel, theta: FloatArray, root: FloatArray, shares: FloatArray | None
) -> FloatArray:
    """`root` @ Σ p_i G_i. Where the product cancels, linear moments are whitened row by row."""
    jacobian = jacobian_of(model, theta, shares)
    found = root @ jacobian
    cancels = (linalg.norms(np.abs(root) @ np.abs(jacobian)) > _CANCELS * linalg.norms(found)).any()
    if shares is None or not cancels or linear_form.raw(model) is None:
        return found
    return np.array([shares @ jacobian_rows(model, theta, row) for row in root])


def _pieces(fit: GelFit, with_imp_prob: bool) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Roots of S and of W, and the whitened Jacobian."""
    model, theta = fit.active, fit.estimate
    g = moments(model, theta)
    shares = probabilities(fit, g, pos_prob=True) if with_imp_prob else model.row_weights.shares
    if not np.isfinite(g).all() or (shares is not None and not np.isfinite(shares).all()):
        missing = np.full((model.q, model.q), np.nan)
        return missing, missing, missing[:, : model.k]
    factor = blocks.gram_root(g, shares) / (np.sqrt(len(g)) if shares is None else 1)
    root = weights_root(fit, factor)
    if with_imp_prob:
        plain = getattr(fit, "plain_jacobian", False)  # A classic fit may weight S, and not G.
        return factor, root, _weighted_jacobian(model, theta, root, None if plain else shares)
    return factor, root, whitened_jacobian(model, theta, root)


def gel_response(fit: GelFit) -> tuple[FloatArray, FloatArray]:
    """M and a root of W, for a regular fit's moments in use."""
    _, root, jacobian = _pieces(fit, False)
    return solver_of(jacobian) @ root, root


def covariance_of_mean(model: MomentModel, rows: FloatArray) -> FloatArray:
    """That of the mean of rows, on a fit whose own are clustered or have sampling weights."""
    columns = attrs.evolve(with_rows(model, rows), centered_vcov=False)
    return covariance_of(columns, NO_THETA) / model.row_weights.size


def _weighted(model: MomentModel, rows: FloatArray) -> FloatArray:
    scale = model.row_weights.scale
    return rows if scale is None else rows * scale[:, None]


def _usual(fit: GelFit, of_theta: bool, with_imp_prob: bool) -> FloatArray:
    if with_imp_prob and not has_plain_rows(fit.model):
        raise SpecificationError("with_imp_prob needs independent rows without sampling weights.")
    factor, root, jacobian = _pieces(fit, with_imp_prob)
    rows = factor if has_plain_rows(fit.model) else moments(fit.active, fit.estimate)
    solver, errors = solver_of(jacobian), root @ rows.T
    if of_theta:
        half = solver @ errors
    else:
        half = root.T @ (errors - jacobian @ (solver @ errors)) / fit.inner.k
        half = half * (len(fit.distinct) > fit.model.k)
    if not has_plain_rows(fit.model):
        return covariance_of_mean(fit.model, half.T)
    return half @ half.T * row_scale(fit.model) / fit.model.row_weights.size


def _natural_basis(fit: GelFit) -> FloatArray:
    """Directions in (θ, λ) that each move the moments, or the v_i, by about one, and unalike.

    Differences along the parameters themselves lose the digits of H⁻¹ when the data are nearly
    collinear, as a calendar year is with the constant.
    """
    model, theta = fit.active, fit.estimate
    g, shares = moments(model, theta), model.row_weights.all_shares()
    # Rows where ρ bends sharply limit the step; rows where it is flat must still count.
    weights = shares * np.maximum(-fit.inner.at(g, fit.nu).terms[2], 1)
    in_lambda = linalg.invert_upper(blocks.gram_root(g, weights))
    if not model.k:
        return in_lambda
    pull = blocks.gram_root(jacobian_rows(model, theta, fit.nu), weights)
    metric = np.vstack([whitened_jacobian(model, theta, in_lambda.T), pull])
    return linalg.block_diagonal(linalg.invert_upper(linalg.upper(metric)), in_lambda)


def _hessian(fit: GelFit, basis: FloatArray) -> FloatArray:
    """The mean Jacobian of the plain conditions of linear moments, between the natural bases."""
    model, theta, k = fit.active, fit.estimate, fit.model.k
    g, shares = moments(model, theta), model.row_weights.all_shares()
    _, first, second = fit.inner.at(g, fit.nu).terms[:3]
    # The conditions are −ρ′(v_i) times `rows`, and λ moves v_i by `inner.k` times as much as ν.
    rows = np.hstack([jacobian_rows(model, theta, fit.nu), g]) @ basis
    found = (rows.T * (shares * second)) @ rows
    cross = _weighted_jacobian(model, theta, basis[k:, k:].T, shares * first) @ basis[:k, :k]
    found[k:, :k] += cross
    found[:k, k:] += cross.T
    return -found * np.r_[np.ones(k), np.full(model.q, fit.inner.k)]


def _differenced(fit: GelFit, eta: FloatArray, basis: FloatArray, rows: FloatArray) -> FloatArray:
    """The mean Jacobian of any conditions. Those that a subclass appends have no natural basis."""
    size = fit.model.k + len(fit.used)

    def mean_at(point: FloatArray) -> FloatArray:
        return fit.model.row_weights.mean(mom_fct.raw(point, fit)) @ basis

    slopes = derivatives.along(mean_at, eta, basis[:, :size], noise_of(fit.model))
    if len(eta) == size:
        return slopes
    spread = linalg.nonzero(root_mean_squares(rows))
    rest = derivatives.jacobian(lambda at: mean_at(np.r_[eta[:size], at]), eta[size:], spread)
    return np.hstack([slopes, rest])


def _solved_conditions(fit: GelFit) -> tuple[FloatArray, FloatArray]:
    """The rows ψ_i in their natural basis, and H⁻¹ for them."""
    check_conditions.raw(fit.model, fit)
    eta = np.asarray(interior_eta(fit), dtype=np.float64)
    rows, own = mom_fct.raw(eta, fit), _natural_basis(fit)
    basis = linalg.block_diagonal(own, np.eye(len(eta) - len(own)))
    check_root(fit, _weighted(fit.model, rows := rows @ basis))
    plain = len(eta) == len(own) and not (has_own_conditions(fit) or isinstance(fit.rho, Tilted))
    if plain and linear_form.raw(fit.active) is not None:
        slopes = _hessian(fit, basis)
    else:
        slopes = _differenced(fit, eta, basis, rows)
    return rows, basis @ solver_of(slopes)


def robust_rows(fit: GelFit) -> FloatArray:
    """The φ_i of a regular fit."""
    if not np.isfinite(fit.nu).all():
        return np.full((fit.model.n, fit.model.k), np.nan)
    with np.errstate(all="ignore"):
        rows, solver = _solved_conditions(fit)
    return -_weighted(fit.model, rows) @ solver[: fit.model.k].T


def _robust(fit: GelFit) -> FloatArray:
    """The MDS covariance of η in the just-identified model that `mom_fct` defines."""
    (rows, solver), weights = _solved_conditions(fit), fit.model.row_weights
    if not has_plain_rows(fit.model):
        return covariance_of_mean(fit.model, rows @ solver.T)
    half = solver @ blocks.gram_root(rows, weights.all_shares()).T
    return np.asarray(half @ half.T * row_scale(fit.model) / weights.size)


@vcov.register(GelFit)
def _gel_vcov(
    fit: GelFit,
    theta: None = None,
    *,
    full: bool = False,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    of: str = "theta",
    with_imp_prob: bool = False,
) -> pd.DataFrame:
    no_theta(theta)
    of_theta, k = spelling("of", of, ("theta", "lambda")) == "theta", fit.regular.model.k
    if flag("rob_to_miss", rob_to_miss):
        if with_imp_prob:
            raise SpecificationError("rob_to_miss and with_imp_prob ask for different covariances.")
        size = k + len(fit.used)
        with np.errstate(all="ignore"):
            whole = (
                _robust(fit.regular) if np.isfinite(fit.nu).all() else np.full((size, size), np.nan)
            )
        matrix = whole[:k, :k] if of_theta else whole[k:size, k:size]
    else:
        matrix = _usual(fit.regular, of_theta, flag("with_imp_prob", with_imp_prob))
    if of_theta:
        return finished(fit, lifted(fit, matrix), full, df_adj)
    # A moment with a parameter of its own has λ = 0 in every sample. Its variance is rounding
    # error, which would make a z statistic out of nothing.
    most = linalg.norms(_pieces(fit.regular, False)[1]) ** 2 / fit.model.row_weights.size
    varies = ~(matrix.diagonal() < 1e-11 * most)
    matrix = matrix * np.outer(varies, varies)
    padded = np.zeros((fit.model.q, fit.model.q))
    padded[np.ix_(fit.used, fit.used)] = matrix * (df_factor(fit.model) if df_adj else 1)
    return frame(padded, fit.model.mom_names)


@bread.register(GelFit)
def _gel_bread(fit: GelFit) -> pd.DataFrame:
    solver = solver_of(_pieces(fit.regular, False)[2])
    return frame(lifted(fit, solver @ solver.T), fit.par_names)


@estfun.register(GelFit)
def _gel_estfun(fit: GelFit) -> Any:
    _, root, jacobian = _pieces(fit.regular, False)
    rows = moments(fit.active, fit.estimate) @ lowered(fit, root.T @ jacobian)
    counts = fit.model.row_weights.values
    return by_row(fit.model, rows if counts is None else rows * counts[:, None], fit.par_names)


@fit_eta.register(GelFit)
def _gel_eta(fit: GelFit) -> "pd.Series[float]":
    fit = fit.regular
    names = (*fit.par_names, *(f"lambda.{name}" for name in fit.active.mom_names))
    return series(np.r_[fit.estimate, fit.nu / fit.inner.k], names)


@mom_fct.register(object, GelFit)
def _gel_conditions(eta: Any, fit: GelFit) -> FloatArray:
    if not fit.inner.is_saddle_point:
        raise SpecificationError(
            "With alpha or lam_slv the estimate does not solve GEL's first-order conditions, "
            "on which rob_to_miss and mom_fct rest. Use bootstrap."
        )
    model = fit.regular.active
    theta, lambda_ = np.split(read_eta(eta, model.k + model.q, "θ and λ"), [model.k])
    g, nu = moments(model, theta), fit.inner.k * lambda_
    if isinstance(fit.rho, Tilted):
        return _tilted_conditions(fit.rho, model, theta, g, nu)
    pull = jacobian_rows(model, theta, nu)
    return np.hstack([pull, g]) * -fit.inner.at(g, nu).terms[1][:, None]


def _tilted_conditions(
    rho: Tilted, model: MomentModel, theta: FloatArray, g: FloatArray, nu: FloatArray
) -> FloatArray:
    """The Lagrangian's gradient in (θ, μ), less what estimating (μ, τ, ξ) contributes to it."""
    shares, v, q = model.row_weights.all_shares(), g @ nu, model.q
    pull = jacobian_rows(model, theta, nu)
    mu, tau, xi, slope = rho.multipliers(g, v, shares)
    tilt, f_v = np.exp(v), rho.slope(v, tau)
    f_v_tau, tilted = -rho.power * f_v / tau, shares * tilt
    own = pull * slope[:, None] + jacobian_rows(model, theta, mu, tilt)
    # The correction is the same in any basis of the moments, and an orthonormal one keeps digits.
    whiten = linalg.invert_upper(blocks.gram_root(g, tilted))
    unit = g @ whiten
    rest = np.column_stack([unit * slope[:, None], -f_v / tau - xi, tilt - tau])
    in_mu = (pull.T * tilted) @ unit + jacobian_of(model, theta, tilted).T @ whiten
    cross = np.column_stack([in_mu, (shares * f_v_tau) @ pull, tilted @ pull])
    square = np.zeros((q + 2, q + 2))
    square[:q] = np.column_stack([np.eye(q), (shares * f_v_tau) @ unit, tilted @ unit])
    square[q:, q:] = np.array([[(1 + rho.power) * (shares @ f_v) / tau**2, -1], [-1, 0]])
    return np.hstack([own - rest @ (cross @ linalg.pseudo_inverse(square)).T, g * tilt[:, None]])
