"""Weighting matrices, and the careful inversion of S that gives the optimal one."""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import covariance_of, quadratic_layout
from momentfit.covariance.clusters import independent_units
from momentfit.covariance.specs import IID, MDS, MomentCovariance
from momentfit.errors import (
    DataError,
    IdentificationError,
    MissingMethodError,
    SpecificationError,
    quietly,
    warn,
)
from momentfit.generics.doors import frame
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.models import eval_weights, freeze_vcov, linear_form, quadra
from momentfit.generics.private import describe, iid_factor, instrument_root, products_vcov
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_of, mean_of, moments, require_theta
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import factors, linalg
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import floats, listing, positions, read_only, spelling, vector
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, IntArray

_FLAT = 1e-11  # A spread below this share of |G||θ| is rounding.
_EXACT = 1e-7
"""The spread given to a moment that has none, relative to its size: nearly a constraint."""


@attrs.frozen(eq=False)
class MomentWeights:
    """The base of all weighting matrices. A subclass needs a method of `quadra`."""


@attrs.frozen(eq=False, repr=False)
class RootWeights(MomentWeights):
    """W = root'root. A moment that was set aside has a column of zeros, and costs `root` a row."""

    root: FloatArray = attrs.field(converter=read_only)
    names: tuple[str, ...]
    kind: str = "given"
    inverts: MomentCovariance | None = None
    """The covariance of which W is the inverse at some θ, if it is known to be one."""

    def __repr__(self) -> str:
        return f"<MomentWeights: {self.kind}, q={len(self.names)}>"


@quadra.register(RootWeights)
def _root_weights_quadra(w: RootWeights, x: Any = None, y: Any = None) -> Any:
    if x is None and y is None:
        return frame(w.root.T @ w.root, w.names)

    def whitened(values: Any) -> FloatArray:
        if np.ndim(values) < 2:
            return w.root @ vector(values, w.names, "x", "moment")
        columns = [column for _, column in pd.DataFrame(values).items()]
        return np.column_stack([whitened(column) for column in columns])

    product = whitened(y if x is None else x).T @ whitened(x if y is None else y)
    return product if product.ndim else float(product)


def root_of(weights: MomentWeights, model: MomentModel) -> FloatArray:
    """A matrix whose square is W, for any weights, or the bare matrix that a method returned."""
    if isinstance(weights, (np.ndarray, pd.DataFrame, list)):
        return _root_of_matrix(weights, model)
    if isinstance(weights, RootWeights) and len(weights.names) == model.q:
        if weights.names == model.mom_names or set(weights.names) != set(model.mom_names):
            return weights.root
        return weights.root[:, [weights.names.index(name) for name in model.mom_names]]
    return _root_of_matrix(quadra.raw(weights), model, may_be_singular=True)


def _root_of_matrix(matrix: Any, model: MomentModel, may_be_singular: bool = False) -> FloatArray:
    values = np.atleast_2d(floats("weights", matrix))
    if values.shape != (model.q, model.q):
        raise SpecificationError(
            f"The weights have shape {values.shape}, but the model has {model.q} moments "
            f"({listing(model.mom_names)})."
            + " Weights of observations go to the model, as obs_weights."
            * (values.size == model.n)
        )
    if isinstance(matrix, pd.DataFrame) and all(isinstance(c, str) for c in matrix.columns):
        across = np.argsort(positions(list(matrix.columns), model.mom_names, "moment"))
        named = all(isinstance(label, str) for label in matrix.index)
        down = np.argsort(positions(list(matrix.index), model.mom_names)) if named else across
        values = values[np.ix_(down, across)]
    scale = np.sqrt(np.abs(np.outer(values.diagonal(), values.diagonal())))
    root = None
    if np.isfinite(values).all() and (np.abs(values - values.T) <= 1e-6 * scale).all():
        values = (values + values.T) / 2
        root = linalg.cholesky(values, 1e-12 if may_be_singular else 1e-16)
        if root is None and may_be_singular and factors.is_semidefinite(values):
            # A class of weights may stand for a generalised inverse; a bare matrix may not.
            size, spectrum, vectors = factors.spectrum(values)
            root = (vectors * np.sqrt(np.abs(spectrum))).T[spectrum > 1e-12 * spectrum[-1]] * size
            root *= values.diagonal() > 0
    if root is None:
        raise SpecificationError(
            "The weights must be a symmetric, positive definite matrix. "
            "To give a moment no weight, leave it out with drop_moments."
        )
    return root


@first_step_weights.register(MomentModel)
def identity_weights(model: MomentModel) -> RootWeights:
    return RootWeights(np.eye(model.q), model.mom_names, "identity")


def instrument_weights(model: MomentModel) -> RootWeights:
    """(Z′Z/n)⁻¹, equation by equation."""
    root = instrument_root.raw(model)
    if root is None:
        raise SpecificationError(
            "2SLS weights need one row of instruments for each row of moments, which "
            f"{describe.raw(model)} does not have. Leave the first step to gmm_fit, or give "
            "weights."
        )
    kept = linalg.independent(root)
    return RootWeights(_inverse_root(root, kept), model.mom_names, "2SLS")


def _inverse_root(rows: FloatArray, kept: IntArray) -> FloatArray:
    root = np.zeros((len(kept), rows.shape[1]))
    root[:, kept] = linalg.invert_upper(linalg.upper(rows[:, kept])).T
    return root


def factor_of(model: MomentModel, theta: FloatArray) -> CovarianceRoot:
    """S(θ) as a square root, with the digits that forming an ill-conditioned S loses restored."""
    matrix = covariance_of(model, theta)
    if (factor := factors.safe_factor(matrix)) is not None:
        return factor
    if not np.isfinite(matrix).all():
        raise DataError(
            f"The moments' covariance is not finite at theta = {theta}. "
            "Look for overflow in the moments, or rescale the data."
        )
    scale = linalg.nonzero(np.sqrt(np.abs(matrix.diagonal())))
    if np.abs((matrix - matrix.T) / scale / scale[:, None]).max() > 1e-6:
        raise SpecificationError(f"moment_vcov is not symmetric for {describe.raw(model.vcov)}.")
    for sharpen in (_homoskedastic, functools.partial(_refined, matrix=matrix)):
        # Not every covariance commutes with a change of basis, so check the result against S.
        factor = sharpen(model, theta)
        if factor is not None:
            error = (factor.around(np.eye(model.q)) - matrix) / scale / scale[:, None]
            if np.abs(error).max() < 1e-10:
                return factor
    return factors.any_factor(matrix)


def _homoskedastic(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    factor = iid_factor.raw(model, theta)
    if factor is None or model._absorbed_effects is None:
        return factor
    return CovarianceRoot(factor.rows * np.sqrt(inflation(model)))


def _combined_vcov(model: MomentModel, theta: FloatArray, basis: FloatArray) -> FloatArray:
    """The covariance of the columns g(θ) @ basis, formed from those columns and not from S."""
    spec, layout = model.vcov, quadratic_layout(model)
    homoskedastic = isinstance(spec, IID) and model.row_weights.keeps_iid
    if layout is not None and not layout.store.holds_rows and not homoskedastic:
        robust = MDS() if isinstance(spec, IID) else spec
        return products_vcov.raw(robust, layout.store, model, layout.at(theta), basis)
    frozen = reconfigure(model, vcov=freeze_vcov.raw(spec, model, theta))
    return covariance_of(with_rows(frozen, moments(model, theta) @ basis), NO_THETA)


def _refined(model: MomentModel, theta: FloatArray, matrix: FloatArray) -> CovarianceRoot | None:
    """Estimate S again from moments that the first estimate has made nearly uncorrelated."""
    scale, values, vectors = factors.spectrum(matrix)
    spread = np.sqrt(np.maximum(np.abs(values), 1e-12))
    try:
        with quietly():
            again = _combined_vcov(model, theta, vectors / spread / scale[:, None])
    except (MissingMethodError, SpecificationError, AttributeError):
        return None  # A user's covariance may need more of the model than its rows.
    if not np.isfinite(again).all():
        return None
    back = spread[:, None] * vectors.T * scale * (matrix.diagonal() != 0)
    return factors.any_factor(again).transformed(back)


def optimal_weights(
    model: MomentModel, theta: FloatArray, factor: CovarianceRoot | None = None
) -> RootWeights:
    """S(θ)⁻¹. Where S has no inverse, say what was done instead, or why nothing can be."""
    factor = factor_of(model, theta) if factor is None else factor
    rows, form = factor.rows, linear_form.raw(model)
    spread = linalg.norms(rows)
    # What the terms of a moment add up to before they cancel: a spread far below is rounding.
    size = np.zeros(model.q) if form is None else np.abs(form.jacobian) @ np.abs(theta)
    flat = spread <= _FLAT * size
    if factor.triangular and not flat.any():
        return RootWeights(linalg.invert_upper(rows).T, model.mom_names, "optimal", model.vcov)
    rows = rows * ~flat
    kept = linalg.independent(rows)
    if len(kept) < model.q:
        rows, kept = _repair(model, theta, rows, kept, np.where(flat, size, spread))
    if factor.signs is not None and not factors.is_semidefinite(factor.around(np.eye(model.q))):
        warn(
            f"The moments' covariance ({describe.raw(model.vcov)}) is not positive definite. "
            "Its negative eigenvalues were made positive."
        )
    return RootWeights(_inverse_root(rows, kept), model.mom_names, "optimal", model.vcov)


def _repair(
    model: MomentModel, theta: FloatArray, rows: FloatArray, kept: IntArray, size: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Set aside moments that repeat others; hold exactly those that have no variance."""
    lost = np.setdiff1d(np.arange(model.q), kept)
    scale = linalg.nonzero(linalg.norms(rows[:, kept]))
    shares = np.linalg.lstsq(rows[:, kept] / scale, rows[:, lost])[0] / scale[:, None]
    facts = np.column_stack([jacobian_of(model, theta), mean_of(model, theta)])
    terms = np.abs(facts[lost]) + np.abs(shares.T) @ np.abs(facts[kept])
    terms[:, -1] += size[lost]
    # A share that is rounding noise must not pass for a derivative that the others lack.
    reach = np.abs(facts / linalg.nonzero(size)[:, None])[kept].max(axis=0, initial=0)
    terms += 1e-4 * np.outer(size[lost], reach)
    repeats = (np.abs(facts[lost] - shares.T @ facts[kept]) <= 1e-6 * terms).all(axis=1)
    count, units = independent_units(model)
    if not repeats.all() and len(kept) >= count - 1:
        raise IdentificationError(
            f"The optimal weights do not exist: {count} {units} are too few to estimate the "
            f"covariance of {model.q} moments. Use fewer moments, or one step (such as tsls)."
        )
    if repeats.any():
        warn(
            "Redundant moments were set aside: "
            f"{listing(model.mom_names[j] for j in lost[repeats])}. "
            "Each is a linear combination of earlier ones."
        )
    exact = lost[~repeats]
    if exact.size:
        warn(
            f"The moments' covariance is singular: {listing(model.mom_names[j] for j in exact)} "
            "has no variance beyond that of earlier moments, as with a dummy for a single row or "
            "cluster. It was made positive definite by treating that as nearly exact."
        )
    size = np.where(size > 0, size, linalg.nonzero(np.abs(facts) @ np.abs(np.r_[theta, 1])))
    return np.vstack([rows, np.diag(_EXACT * size)[exact]]), np.union1d(kept, exact)


def _diagonal_weights(model: MomentModel, theta: FloatArray) -> RootWeights:
    variances = covariance_of(model, theta).diagonal()
    terms = np.abs(np.nan_to_num(jacobian_of(model, theta))) @ np.abs(theta)
    if (flat := ~(variances > (_FLAT * terms) ** 2)).any():
        raise SpecificationError(
            "weights='diagonal' divides each moment by its variance, and that of "
            f"{listing(np.array(model.mom_names)[flat].tolist())} is not positive. Leave it out "
            "with drop_moments, or give the weights as a matrix."
        )
    return RootWeights(np.diag(variances**-0.5), model.mom_names, "diagonal")


@eval_weights.register(MomentModel)
def _general_weights(
    model: MomentModel, theta: FloatArray | None = None, w: Any = "optimal"
) -> MomentWeights:
    if isinstance(w, MomentWeights):
        return w
    if not isinstance(w, str):
        return RootWeights(_root_of_matrix(w, model), model.mom_names)
    kind = spelling("w", w, ("optimal", "ident", "tsls", "diagonal"))
    if kind == "diagonal":
        return _diagonal_weights(model, require_theta(theta, model))
    if kind == "optimal":
        return optimal_weights(model, require_theta(theta, model))
    return identity_weights(model) if kind == "ident" else instrument_weights(model)


def weights_of_some(root: FloatArray, which: IntArray) -> FloatArray:
    """Given a root of W, the root of the inverse of W⁻¹'s block for the moments `which`."""
    used = np.flatnonzero(root.any(axis=0))
    inverse_root = np.zeros((len(root), root.shape[1]))
    inverse_root[:, used] = np.linalg.pinv(root[:, used] / linalg.norms(root[:, used])).T
    block = (inverse_root / linalg.nonzero(linalg.norms(root)))[:, which]
    kept = linalg.independent(block)
    out = np.zeros((len(kept), len(which)))
    out[:, kept] = linalg.invert_upper(linalg.upper(block[:, kept])).T
    return out
