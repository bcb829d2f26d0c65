"""Which instruments of a linear equation are excluded, and which of those a robust test can use.

A combination of the instruments that is zero outside one unit (a row, cluster or period) is
orthogonal to the first stages' residuals there. A robust covariance then misses its noise.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from momentfit.covariance.base import one_variance
from momentfit.covariance.clusters import independent_units, unit_codes
from momentfit.data.effects import Effects
from momentfit.errors import IdentificationError, warn
from momentfit.estimators.exact import exact_moments
from momentfit.models.linear import LinearModel
from momentfit.numerics import linalg
from momentfit.options import listing
from momentfit.types import BoolArray, FloatArray, IntArray

_SCATTER = 2_147_483_647  # A prime, whose multiples pick rows without a pattern.
_SAMPLE = 16  # Rows for each instrument in the screen: enough for both halves to have full rank.
_LEAST_SAMPLE = 256  # So that a dummy for a twentieth of the rows shows in both halves.
_SCREEN = 1e-7  # A sample that is further from singular than this clears the instruments.
_NEARLY_ONE = 1 - 1e-4  # Leaves room for rounding in a leverage. It only picks candidates.
_KEPT_BESIDE_EFFECTS = 0.2  # A dummy keeps half its squares in its unit, even in a pair of rows.
_OUTSIDE = 1e-6  # A combination with a smaller share of its length outside a unit has none there.
_HARMLESS = 1e-2  # Squared, the share of an excluded instrument's variance that may go unseen.


def split_instruments(model: LinearModel) -> tuple[IntArray, IntArray]:
    """Positions among the regressors of the exogenous ones, and among the moments of the rest."""
    exogenous = np.flatnonzero(~model.is_endo)
    columns = np.r_[model.regressor_positions[exogenous], model.instrument_positions]
    kept = linalg.independent(model.store.root(model.row_weights)[:, columns], tol=1e-9)
    return exogenous[kept[kept < len(exogenous)]], kept[kept >= len(exogenous)] - len(exogenous)


def single_units_as_controls(
    model: LinearModel, purpose: str, further_pass: bool = False
) -> LinearModel:
    """The equation with every instrument for a single unit among its exogenous regressors.

    Rows that are not at hand are searched only if they may be given a `further_pass`.
    """
    if one_variance(model) or not (model.store.holds_rows or further_pass):
        return model
    included, excluded = split_instruments(model)
    z = np.r_[model.regressor_positions[included], model.instrument_positions[excluded]]
    p = len(included)
    if not (len(excluded) and model.is_endo.any()) or model.row_weights.size <= len(z):
        return model
    if not (lone := _single_units(model, z, p)).size:
        return model
    triangle, inverse = _whitening(model, z)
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
    units = independent_units(model)[1]
    fault = (
        f"Alone or with other instruments, these single out one of the {units}, whose noise a "
        f"robust covariance cannot estimate: {listing(names)}."
    )
    if not left:
        raise IdentificationError(
            f"{fault} That leaves {purpose} no excluded instrument. Add instruments that vary in "
            f"many {units}."
        )
    warn(
        f"{fault} Tests on the reduced form or the first stages take them as exogenous regressors, "
        f"which leaves {left} excluded instrument{'s' * (left > 1)}."
    )


def _whitening(model: LinearModel, z: IntArray) -> tuple[FloatArray, FloatArray]:
    """R and its inverse, which makes the stored columns `z` orthonormal."""
    triangle = linalg.upper(model.store.root(model.row_weights)[:, z])
    return triangle, linalg.invert_upper(triangle)


def _single_units(model: LinearModel, z: IntArray, p: int) -> FloatArray:
    """As columns, the combinations of the orthonormal instruments that single out a unit."""
    if not model.store.holds_rows:
        return _without_variance(model, z)
    found: list[FloatArray] = [np.zeros((len(z), 0))]
    effects = model._absorbed_effects
    for codes in unit_codes(model):
        if isinstance(effects, Effects) and (codes is None or effects.crossing([codes])):
            found += _beside_effects(model, z, p, codes, effects)
        elif not _is_cleared(model, z, p, codes):
            found += _in_one_unit(model, z, codes)
    return np.hstack(found)


def _is_cleared(model: LinearModel, z: IntArray, p: int, codes: IntArray | None) -> bool:
    """Whether the instruments after the first p keep their rank in two disjoint sets of units."""
    at = np.arange(min(max(_SAMPLE * len(z), _LEAST_SAMPLE), model.n)) * _SCATTER % model.n
    if (weights := model.row_weights.values) is not None:
        at = at[weights[at] > 0]
    rows = model.store.columns[np.ix_(at, z)]
    odd = (np.arange(len(at)) if codes is None else codes[at]) % 2 == 1
    kept = (linalg.independent(half, tol=_SCREEN) for half in (rows[odd], rows[~odd]))
    return all(np.count_nonzero(each >= p) == len(z) - p for each in kept)


def _heavy_units(
    model: LinearModel, basis: FloatArray, codes: IntArray | None, least: float
) -> Iterator[tuple[BoolArray, FloatArray]]:
    """The rows of each unit that holds over `least` of some combinations' squares, and those."""
    leverage, counts = np.einsum("ij,ij->i", basis, basis), model.row_weights.counts
    if codes is None and counts is not None:  # A row that occurs several times is as many units.
        leverage[counts > 1] = 0
    # The leverages add up to the number of columns, so few units get this far.
    for unit in np.flatnonzero(
        (leverage if codes is None else np.bincount(codes, leverage)) > least
    ):
        inside = (np.arange(model.n) if codes is None else codes) == unit
        _, values, vectors = np.linalg.svd(basis[inside], full_matrices=False)
        if values[0] ** 2 > least:
            yield inside, vectors[values**2 > least].T


def _null_space(columns: FloatArray) -> FloatArray:
    _, values, vectors = np.linalg.svd(linalg.upper(columns))
    return np.asarray(vectors[values < _OUTSIDE].T)


def _in_one_unit(model: LinearModel, z: IntArray, codes: IntArray | None) -> Iterator[FloatArray]:
    """The combinations that are zero outside one unit. An outlier's leverage is only nearly one."""
    scale = np.sqrt(model.row_weights.all_shares())[:, None]
    basis = model.store.gather(z) @ _whitening(model, z)[1] * scale
    for inside, candidates in _heavy_units(model, basis, codes, _NEARLY_ONE):
        yield candidates @ _null_space((basis @ candidates)[~inside])


def _beside_effects(
    model: LinearModel, z: IntArray, p: int, codes: IntArray | None, effects: Effects
) -> Iterator[FloatArray]:
    """The combinations that, outside one unit, are nothing but absorbed effects."""
    scale, whiten = np.sqrt(model.row_weights.all_shares())[:, None], _whitening(model, z)[1]
    coefficients = np.zeros((model.store.width, len(z)))
    np.add.at(coefficients, z, whiten)
    excluded = model.store.columns @ coefficients[:, p:] * scale
    for inside, _ in _heavy_units(model, excluded, codes, _KEPT_BESIDE_EFFECTS):
        at = np.flatnonzero(~inside)
        weights = None if effects.weights is None else effects.weights[at]
        outside = attrs.evolve(
            effects, each=tuple(e.take(at) for e in effects.each), weights=weights
        )
        yield _null_space(outside.project(model.store.columns[at] @ coefficients)[0] * scale[at])


def _without_variance(model: LinearModel, z: IntArray) -> FloatArray:
    """The combinations whose products with the reduced form's residual have no variance."""
    names = [f"instrument_{j}" for j in range(len(z))]
    regression = attrs.evolve(
        model,
        par_names=names,
        mom_names=names,
        regressor_positions=z,
        instrument_positions=z,
        theta0=None,
        encoder=None,
        lineage=None,
        origin=model.sample_rows,
    )
    found = exact_moments(regression, np.zeros(len(z)))
    exact = np.zeros((0, len(z))) if found is None else found.exact
    return np.asarray(np.linalg.qr(_whitening(model, z)[0] @ exact.T)[0])
