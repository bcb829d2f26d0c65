"""Kleibergen's K test, with the S and J tests that go with it, for any model."""

import contextlib
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import covariance_of, quadratic_layout
from momentfit.covariance.slope import slope_of_sums
from momentfit.covariance.specs import HAC, IID, MDS, Cluster, MomentCovariance
from momentfit.covariance.weights import optimal_weights
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    MomentfitError,
    SpecificationError,
    quietly,
    warn,
)
from momentfit.estimators.exact import exact_moments
from momentfit.estimators.fit import Fit, is_feasible
from momentfit.estimators.solving import FellBack
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.models import d_residuals, linear_form, moment_vcov, residuals
from momentfit.generics.private import (
    iid_factor,
    instrument_columns,
    linear_layout,
    purged_jacobian,
)
from momentfit.generics.remodel import drop_moments, rest_model
from momentfit.generics.weak import k_test
from momentfit.inference.hypothesis.restrictions import require_testable, with_own_coefficients
from momentfit.inference.results import TestResult, TestSet
from momentfit.inference.weak.condensed import condensed
from momentfit.inference.weak.covariances import require_rows_suffice, require_same
from momentfit.inference.weak.linear_tests import folded, null_of, read_values
from momentfit.inference.weak.ratio import Ratio
from momentfit.models.base import MomentModel
from momentfit.models.defaults import jacobian_rows, mean_of, moments, whitened_jacobian
from momentfit.models.identification import check_order
from momentfit.models.regression import RegressionModel
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.numerics import blocks, factors, linalg
from momentfit.options import listing
from momentfit.remodel.base import original
from momentfit.remodel.reduction import Reduction, carried
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray, IntArray

_SAME = 1e-8
"""Columns that agree to this share of their size are the same, numerical derivatives or not."""
_Purged = tuple[FloatArray, FloatArray]


def _purge(
    model: MomentModel, theta: FloatArray, root: FloatArray, explained: FloatArray
) -> _Purged:
    return root, whitened_jacobian(model, theta, root) - root @ explained


def _pull(model: MomentModel, theta: FloatArray, root: FloatArray) -> FloatArray:
    """V⁻¹ḡ."""
    return root.T @ (root @ mean_of(model, theta))


@purged_jacobian.register((MDS, Cluster), MomentModel)
def _robust_purged_jacobian(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    method = _general_purged_jacobian if moment_vcov.own(spec, model) else _from_slope
    return method(spec, model, theta)


def _from_slope(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> _Purged:
    if quadratic_layout(model) is None:
        require_rows_suffice(model, theta)
    # IID means MDS here. The slope of sums is V_jg λ itself, where a numerical one is symmetrised.
    spec = MDS() if isinstance(spec, IID) else spec
    root = optimal_weights(model, theta).root
    return _purge(model, theta, root, slope_of_sums(spec, model, theta, _pull(model, theta, root)))


@purged_jacobian.register(IID, MomentModel)
def _iid_purged_jacobian(spec: IID, model: MomentModel, theta: FloatArray) -> Any:
    factor = iid_factor.raw(model, theta)
    if factor is None:
        return _from_slope(spec, model, theta)
    require_same(factor.around(np.eye(model.q)) * inflation(model), model, theta)
    z, equations, cross = _homoskedastic_parts(model, theta)
    root = optimal_weights(model, theta).root
    by_equation = _pull(model, theta, root)[:, None] * np.eye(len(cross))[equations]
    explained = np.einsum("ib,ijb->ij", z.T @ (z @ by_equation), cross[equations])
    return _purge(model, theta, root, explained * inflation(model))


def _homoskedastic_parts(
    model: MomentModel, theta: FloatArray
) -> tuple[FloatArray, IntArray, FloatArray]:
    """A root of Z′Z/n, each moment's equation, and the means of ∂e_a/∂θ_j × e_b by (a, j, b)."""
    layout = linear_layout.raw(model)
    if layout is not None:
        root, sizes = layout.store.root(model.row_weights), list(map(len, layout.instruments))
        cross = np.einsum("jra,rb->ajb", root @ layout.slopes, root @ layout.coefficients(theta))
        equations = np.repeat(np.arange(len(sizes)), sizes)
        return root[:, np.concatenate(layout.instruments)], equations, cross
    (columns, equations), shares = instrument_columns.raw(model), model.row_weights.all_shares()
    errors = np.asarray(residuals.raw(model, theta)).reshape(model.n, -1)
    cross = np.asarray(d_residuals.raw(model, theta)).T @ (errors * shares[:, None])
    return blocks.gram_root(columns, shares), equations, cross.reshape(-1, model.k, errors.shape[1])


def _distinct(columns: FloatArray) -> IntArray:
    """For each column, the first that equals it; −1 for one that is constant."""
    centred = columns - linalg.column_means(columns)
    spread = np.linalg.norm(centred, axis=0)
    varies = spread > _SAME * np.linalg.norm(columns, axis=0)
    # A few projections pick the candidates, so that not every pair is compared in full.
    prints = np.random.default_rng(0).standard_normal((4, len(columns))) @ centred
    first = np.full(len(spread), -1)
    for j in np.flatnonzero(varies):
        near = linalg.norms(prints[:, :j] - prints[:, [j]]) <= 100 * _SAME * spread[j]
        same = (
            first[i]
            for i in np.flatnonzero(near)
            if np.linalg.norm(columns[:, i] - columns[:, j]) <= _SAME * spread[j]
        )
        first[j] = next(same, j)
    return first


@purged_jacobian.register(MomentCovariance, MomentModel)
def _general_purged_jacobian(spec: MomentCovariance, model: MomentModel, theta: FloatArray) -> Any:
    require_rows_suffice(model, theta)
    q, scale = model.q, model.row_weights.scale
    columns = np.empty((model.n, (1 + model.k) * q), order="F")
    columns[:, :q] = moments(model, theta)
    for i, axis in enumerate(np.eye(q)):
        columns[:, q + i :: q] = jacobian_rows(model, theta, axis)
    _require_finite(columns)
    first = _distinct(columns if scale is None else columns * scale[:, None])
    kept = np.unique(first[first >= 0])
    if isinstance(spec, HAC):
        if model.n <= len(kept) * (1 + spec.prewhite):
            raise DataError(
                f"Under HAC the K test needs the long-run covariance of the moments and their "
                f"derivatives: {model.n} rows are too few for {len(kept)} series. Use fewer "
                "moments, prewhite=0, or MDS."
            )
        model = reconfigure(model, vcov=attrs.evolve(spec, adjust=True))
    joint = np.pad(covariance_of(with_rows(model, columns[:, kept]), NO_THETA), (0, 1))
    at = np.where(first < 0, -1, np.searchsorted(kept, first))
    by_moment = joint[np.ix_(at, at[:q])]
    root = optimal_weights(model, theta, factors.any_factor(by_moment[:q])).root
    explained = by_moment[q:] @ _pull(model, theta, root)
    return _purge(model, theta, root, explained.reshape(model.k, q).T)


def _require_finite(values: FloatArray) -> None:
    if not np.isfinite(values).all():
        raise DataError(
            "The moments or their derivatives are not finite at the values to be tested. "
            "Test values at which the model is defined."
        )


def centred(model: MomentModel) -> MomentModel:
    """The model with its covariance taken about the mean, as these tests define it."""
    return model if model.centered_vcov else reconfigure(model, centered_vcov=True)


def score_parts(
    model: MomentModel, theta: FloatArray, directions: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """√n ḡ and D, both whitened. D is along the axes of θ, or along `directions`."""
    with np.errstate(all="ignore"):
        mean = mean_of(model, theta)
        _require_finite(mean)
        root, purged = purged_jacobian.raw(model.vcov, model, theta)
    _require_finite(purged)
    if directions is not None:
        purged = purged @ directions
    if len(root) < purged.shape[1] or directions is None:
        check_order(model, len(root))
    return np.sqrt(model.row_weights.size) * (root @ mean), purged


def split_statistic(g: FloatArray, purged: FloatArray) -> tuple[float, float]:
    """K and J: the squared lengths of g along the columns of D and across them."""
    if len(g) == purged.shape[1]:
        return float(g @ g), 0.0
    kept = linalg.independent(purged, tol=1e-13)
    if len(kept) < purged.shape[1]:
        warn(
            "The Jacobian lacks full rank at the tested values, so K is too small and J too large."
        )
    parts = g @ np.linalg.qr(purged[:, kept], "complete")[0]
    return float(np.sum(parts[: len(kept)] ** 2)), float(np.sum(parts[len(kept) :] ** 2))


def null_fit(model: MomentModel) -> Fit:
    """The CUE under the null. Where it falls back on two-step GMM, so do the tests, unwarned."""
    with quietly() as notes:
        fit = gmm_fit(model, "cue")
    for note in notes:
        if not (note.category is ConvergenceWarning and isinstance(fit.convergence, FellBack)):
            warn(note)
    return fit


def fixing(model: MomentModel, fixed: dict[int, float]) -> MomentModel:
    """The model with the parameters at these positions fixed."""
    return rest_model(model, {model.par_names[j]: value for j, value in fixed.items()})


def has_exact_moments(model: MomentModel) -> bool:
    """Whether linear moments include some that have no variance."""
    form = linear_form.raw(model)
    if isinstance(original(model), RegressionModel):
        return exact_moments(model, form.rough_solution()) is not None
    with quietly(), contextlib.suppress(MomentfitError):
        return gmm_fit(model).reduction is not None
    return False


def _condensed_cue(ratio: Ratio, fixed: dict[int, float]) -> FloatArray:
    basis = folded(ratio, fixed)
    with quietly():
        b = basis @ ratio.on(basis).least()[1]
    return np.array([fixed.get(j, -b[j] / b[-1]) for j in range(len(b) - 1)])


def _tests_after(fit: Fit, model: MomentModel, null: str) -> TestSet:
    """The tests of `model` at the estimate of `fit`, which is that model under the null."""
    if not is_feasible(fit):
        tested = model.k - fit.model.k
        return _test_set(np.inf, np.inf, tested, model.q - model.k, null)
    if (wider := with_own_coefficients(fit, model)) is not None:
        return _tests_of_the_rest(fit, model, wider, null)
    regular = model if fit.reduction is None else fit.reduction.on(model)
    require_testable(tested := regular.k - fit.regular.model.k, False)
    return _tests(regular, carried(fit.estimate, fit.model, regular), tested, null)


def _tests_of_the_rest(fit: Fit, model: MomentModel, wider: Reduction, null: str) -> TestSet:
    """The tests of a null that fixes single units' own coefficients, in the other directions."""
    (parent, h), theta = unrestricted(model), carried(fit.estimate, fit.model, model)
    directions = wider.tangent(parent, h.jacobian(theta))[h.free]
    require_testable(tested := directions.shape[1] - fit.regular.model.k, True)
    g, purged = score_parts(drop_moments.raw(model, list(wider.dropped)), theta, directions)
    return _test_set(*split_statistic(g, purged), tested, len(g) - purged.shape[1], null)


def _tests(model: MomentModel, theta: FloatArray, tested: int, null: str) -> TestSet:
    g, purged = score_parts(model, theta)
    return _test_set(*split_statistic(g, purged), tested, len(g) - model.k, null)


def _test_set(k: float, j: float, tested: int, spare: int, null: str) -> TestSet:
    along = TestResult.chi2("K test", null, k, tested)
    across = TestResult.chi2("J test", f"every moment has mean zero, given {null}", j, spare)
    both = TestResult.chi2("S test", f"{null}, and every moment holds", k + j, tested + spare)
    return TestSet({"K": along, "J": across, "S": both})


def _restrictions(model: MomentModel) -> tuple[MomentModel, Any]:
    parent, restriction = unrestricted(model)
    if not restriction.conditions:
        raise SpecificationError(
            "k_test needs something to test: give theta0, with a value for some or all of "
            f"{listing(model.par_names)}, or pass a fit of rest_model(...)."
        )
    return centred(parent), restriction


@k_test.register(MomentModel)
def _general_k_test(fit: MomentModel, theta0: Any = None) -> TestSet:
    model = centred(fit)
    if theta0 is None:
        _restrictions(model)
        return k_test(null_fit(model))
    if not model.k:
        raise SpecificationError("Every parameter is restricted already. Leave theta0 out.")
    fixed = read_values(theta0, model.par_names, "theta0", "parameter")
    check_order(model)
    null = null_of(fixed, model.par_names)
    if len(fixed) == model.k:
        theta = np.array([fixed[j] for j in range(model.k)])
        if exact_moments(model, theta) is None:
            return _tests(model, theta, model.k, null)
    elif (ratio := condensed(model)) and not has_exact_moments(fixing(model, fixed)):
        return _tests(model, _condensed_cue(ratio, fixed), len(fixed), null)
    return _tests_after(null_fit(fixing(model, fixed)), model, null)


@k_test.register(Fit)
def _fit_k_test(fit: Fit, theta0: Any = None) -> TestSet:
    if theta0 is not None:
        return k_test(fit._tested, theta0)
    parent, restriction = _restrictions(fit.model)
    return _tests_after(fit, parent, listing(restriction.texts))
