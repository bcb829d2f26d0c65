"""Which instruments of a linear equation are excluded, and which of those a robust test can use.

A combination of the instruments that is zero outside one unit (a row, or a cluster) is orthogonal
to the first stages' residuals within that unit. A robust covariance then misses its noise.
"""

import attrs
import numpy as np

from momentfit.covariance.base import one_variance
from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import Cluster
from momentfit.errors import IdentificationError, warn
from momentfit.models.linear import LinearModel
from momentfit.numerics import linalg
from momentfit.options import listing
from momentfit.types import FloatArray, IntArray

_SCATTER = 2_147_483_647  # A prime, whose multiples pick rows without a pattern.
_SAMPLE = 16  # Rows for each instrument in the screen: enough for both halves to have full rank.
_LEAST_SAMPLE = 256  # So that a dummy for a twentieth of the rows shows in both halves.
_SCREEN = 1e-7  # A sample that is further from singular than this clears the instruments.
_NEARLY_ONE = 1 - 1e-4  # Leaves room for rounding in a leverage. It only picks candidates.
_OUTSIDE = 1e-6  # A combination with a smaller share of its length outside a unit has none there.
_HARMLESS = 1e-2  # Squared, the share of an excluded instrument's variance that may go unseen.


def split_instruments(model: LinearModel) -> tuple[IntArray, IntArray]:
    """Positions among the regressors of the exogenous ones, and among the moments of the rest."""
    exogenous = np.flatnonzero(~model.is_endo)
    columns = np.r_[model.regressor_positions[exogenous], model.instrument_positions]
    kept = linalg.independent(model.store.root(model.row_weights)[:, columns], tol=1e-9)
    return exogenous[kept[kept < len(exogenous)]], kept[kept >= len(exogenous)] - len(exogenous)


def single_units_as_controls(model: LinearModel, purpose: str) -> LinearModel:
    """The equation with every instrument for a single unit among its exogenous regressors."""
    if one_variance(model) or not model.store.holds_rows or not model.is_endo.any():
        return model
    included, excluded = split_instruments(model)
    z = np.r_[model.regressor_positions[included], model.instrument_positions[excluded]]
    p = len(included)
    suspects = [codes for codes in _unit_codes(model) if not _is_cleared(model, z, p, codes)]
    if not suspects or model.row_weights.size <= len(z):
        return model
    triangle = linalg.upper(model.store.root(model.row_weights)[:, z])
    inverse = linalg.invert_upper(triangle)
    basis = model.store.gather(z) @ inverse * np.sqrt(model.row_weights.all_shares())[:, None]
    counts = model.row_weights.counts
    lone = np.hstack([_in_one_unit(basis, codes, counts) for codes in suspects])
    span, sizes, _ = np.linalg.svd(lone[p:], full_matrices=False)
    if not (span := span[:, sizes > _HARMLESS]).size:
        return model
    # Each is named after the last instrument that it involves, as a moment without variance is.
    parts = (inverse[p:, p:] @ span).T * linalg.norms(triangle[p:, p:])
    last = linalg.independent(parts[:, ::-1], np.ones(len(excluded)), _OUTSIDE)
    names = [model.mom_names[j] for j in np.sort(excluded[::-1][last])]
    _tell(model, purpose, names, len(excluded) - len(names))
    added = np.zeros((model.store.width, len(names)))
    np.add.at(added, z, inverse[:, p:] @ span)
    positions = model.store.width + np.arange(len(names))
    return attrs.evolve(
        model,
        store=model.store.extended(added),
        par_names=(*model.par_names, *(f"control({name})" for name in names)),
        regressor_positions=np.r_[model.regressor_positions, positions],
        theta0=None,
        encoder=None,
        lineage=None,
        origin=model.sample_rows,
    )


def _tell(model: LinearModel, purpose: str, names: list[str], left: int) -> None:
    unit = "cluster" if isinstance(model.vcov, Cluster) else "row"
    fault = (
        f"Alone or with other instruments, these single out one {unit}, whose noise a robust "
        f"covariance cannot estimate: {listing(names)}."
    )
    if not left:
        raise IdentificationError(
            f"{fault} That leaves {purpose} no excluded instrument. Add instruments that vary in "
            f"many {unit}s."
        )
    warn(
        f"{fault} Tests on the reduced form or the first stages take them as exogenous regressors, "
        f"which leaves {left} excluded instrument{'s' * (left > 1)}."
    )


def _unit_codes(model: LinearModel) -> list[IntArray | None]:
    """For each way in which the rows fall into units, each row's unit; None if it is its own."""
    if not isinstance(model.vcov, Cluster):
        return [None]
    return [found.codes for found in groupings(model.vcov, model)[: len(model.vcov.cluster)]]


def _is_cleared(model: LinearModel, z: IntArray, p: int, codes: IntArray | None) -> bool:
    """Whether the instruments after the first p keep their rank in two disjoint sets of units."""
    at = np.arange(min(max(_SAMPLE * len(z), _LEAST_SAMPLE), model.n)) * _SCATTER % model.n
    if (weights := model.row_weights.values) is not None:
        at = at[weights[at] > 0]
    rows = model.store.columns[np.ix_(at, z)]
    odd = (np.arange(len(at)) if codes is None else codes[at]) % 2 == 1
    kept = (linalg.independent(half, tol=_SCREEN) for half in (rows[odd], rows[~odd]))
    return all(np.count_nonzero(each >= p) == len(z) - p for each in kept)


def _in_one_unit(
    basis: FloatArray, codes: IntArray | None, counts: FloatArray | None
) -> FloatArray:
    """As columns, the combinations of orthonormal instruments that are zero outside one unit."""
    leverage = np.einsum("ij,ij->i", basis, basis)
    if codes is None:
        codes = np.arange(len(basis))
        if counts is not None:  # A row that occurs several times is as many units.
            leverage /= linalg.nonzero(counts)
    found = [np.zeros((basis.shape[1], 0))]
    # The leverages add up to the number of instruments, so few units get this far.
    for unit in np.flatnonzero(np.bincount(codes, leverage) > _NEARLY_ONE):
        inside = codes == unit
        _, values, vectors = np.linalg.svd(basis[inside], full_matrices=False)
        candidates = vectors[values > _NEARLY_ONE].T
        if candidates.size:
            outside = linalg.upper((basis @ candidates)[~inside])
            _, values, vectors = np.linalg.svd(outside)
            found.append(candidates @ vectors[values < _OUTSIDE].T)
    return np.hstack(found)
