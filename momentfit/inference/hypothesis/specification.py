"""Tests of a GMM model's overidentifying restrictions: J and C."""

from typing import Any

import numpy as np

from momentfit.covariance.specs import is_same_series
from momentfit.covariance.weights import MomentWeights, RootWeights, root_of, weights_of_some
from momentfit.errors import (
    ConvergenceWarning,
    IdentificationError,
    SpecificationError,
    quietly,
    warn,
)
from momentfit.estimators.exact import exact_moments, tell
from momentfit.estimators.fit import is_feasible
from momentfit.estimators.gmm.fits import GmmFit, weights_for
from momentfit.estimators.gmm.solver import objective, step, unexplained
from momentfit.estimators.gmm.steps import reduced_one_step
from momentfit.estimators.hollow import rows_at_hand
from momentfit.estimators.solving import SearchOptions, limits_of
from momentfit.generics.inference import spec_test
from momentfit.generics.models import eval_weights, quadra
from momentfit.generics.private import check_identified
from momentfit.generics.remodel import select_moments
from momentfit.inference.results import TestResult
from momentfit.inference.vcov.sandwich import df_factor
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, whitened_jacobian
from momentfit.options import flag, listing, positions
from momentfit.types import IntArray, Which

ALL_HOLD = "every moment has mean zero"
_NEARLY_EFFICIENT = (
    0.1  # How far from one the eigenvalues of WS may be, for weights of unknown origin.
)


@spec_test.register(GmmFit)
def _gmm_spec_test(
    fit: GmmFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> TestResult:
    given = None if weights is None else eval_weights(fit.model, fit.estimate, weights)
    test = overidentification(fit, which, given, df_adj)
    if given is not None and test.df and not _is_efficient(fit, given):
        warn(
            f"The p-value of this {test.name} is not valid: the statistic is χ² only under weights "
            "that estimate the inverse of the model's S, and these do not. Leave weights out."
        )
    return test


def _is_efficient(fit: GmmFit, weights: MomentWeights) -> bool:
    model, spec = fit.model, getattr(weights, "inverts", None)
    same = spec == model.vcov or is_same_series(spec, model.vcov)
    if same or (fit.efficient and weights is fit.weights):
        return True
    root = root_of(weights, model)
    with quietly():
        values = np.linalg.eigvalsh(fit.factor.around(root))
        if fit.efficient and np.allclose(quadra.raw(weights), quadra.raw(fit.weights), 1e-6, 0):
            return True
    return bool(np.abs(values - 1).max() < _NEARLY_EFFICIENT)


def overidentification(
    fit: GmmFit, which: Which | None, given: MomentWeights | None, df_adj: bool
) -> TestResult:
    """J, or C for the moments `which`, with any weights that are given taken on trust."""
    scale = 1 / df_factor(fit.model) if flag("df_adj", df_adj) else 1.0
    if not is_feasible(fit):
        name = "J test" if which is None else "C test"
        return TestResult.chi2(name, ALL_HOLD, np.inf, max(fit.model.q - fit.model.k, 1))
    fit, which, given = _regular(fit, which, given)
    model = fit.model
    if which is not None:
        default = fit.weights if fit.efficient else fit.optimal_weights()
        return c_test(fit, which, given or default, scale)
    estimated = fit.convergence.status == "converged" and not fit.convergence.binding
    if estimated and model.q == model.k:
        return TestResult.chi2("J test", ALL_HOLD, 0.0, 0)
    root = root_of(given or fit.optimal_weights(), model)
    mean = root @ mean_of(model, fit.estimate)
    if given is None and fit.type != "eval" and not fit.efficient:
        # After inefficient weights, part of ḡ is the estimate's own error (Hansen 1982).
        statistic = unexplained(mean, whitened_jacobian(model, fit.estimate, root))
    else:
        statistic = float(mean @ mean)
    statistic *= model.row_weights.size * scale
    return TestResult.chi2("J test", ALL_HOLD, statistic, max(len(root) - model.k, 0))


def _regular(
    fit: GmmFit, which: Which | None, given: MomentWeights | None
) -> tuple[GmmFit, Which | None, MomentWeights | None]:
    """The fit and the arguments, for the model whose moments all have variance."""
    model, reduction = fit.model, fit.reduction
    # A one-step fit needed no S, so it is searched now.
    unsearched = given is None and not fit.efficient and fit.convergence.status == "converged"
    unsearched = unsearched and reduction is None and model.q > model.k
    unsearched = unsearched and (rows_at_hand(model) or fit.type == "tsls")
    if unsearched and (reduction := exact_moments(model, fit.estimate)):
        tell(reduction, model)
        fit = reduced_one_step(fit, reduction)
    if reduction is None:
        return fit, which, given
    if given is not None:
        if root_of(given, model)[:, positions(reduction.dropped, model.mom_names)].any():
            return fit, which, given
        given = weights_for(given, model, fit.regular.model)
    if which is not None:
        which = [model.mom_names[j] for j in positions(which, model.mom_names, "moment")]
        if aside := [name for name in which if name in reduction.dropped]:
            warn(
                f"The C test leaves out what was set aside for want of variance: {listing(aside)}."
            )
            which = [name for name in which if name not in aside]
    return _regular(fit.regular, which, given)


def tested_words(model: MomentModel, tested: IntArray) -> tuple[str, str]:
    """The moments of a C test by name, and its null."""
    names = listing((model.mom_names[j] for j in tested), 6)
    verb = "holds" if len(tested) == 1 else "hold"
    return names, f"{names} {verb}, given that the other moments do"


def identified_by(model: MomentModel, kept: Any, tested: str) -> MomentModel | None:
    """The model on the moments that a C test keeps; None if it keeps none, and needs none."""
    try:
        if len(kept) < model.k:
            raise IdentificationError(f"{len(kept)} moments are left for {model.k} parameters.")
        fewer = select_moments(model, kept) if len(kept) else None
        if fewer is not None:
            check_identified.raw(fewer)
    except IdentificationError as error:
        raise IdentificationError(
            f"The C test of {tested} needs the other moments to identify the model. {error}"
        ) from None
    return fewer


def c_test(fit: GmmFit, which: Which, weights: MomentWeights, scale: float = 1.0) -> TestResult:
    """The difference of two minima under one S, which is therefore never negative."""
    model = fit.model
    tested = positions(which, model.mom_names, "moment")
    if not tested.size:
        raise SpecificationError("which must name at least one moment to test.")
    (names, null), kept = tested_words(model, tested), np.setdiff1d(range(model.q), tested)
    fewer = identified_by(model, kept, names)
    how = SearchOptions(**limits_of(fit))

    def least(model: MomentModel, weights: MomentWeights) -> float:
        theta, convergence = step(model, weights, fit.estimate, how)
        if not convergence:
            warn(f"The C test is unreliable: {convergence.reason}.", ConvergenceWarning)
        return objective(model, theta, weights)

    root = root_of(weights, model)
    statistic, df = least(model, weights), len(root)
    if fewer is not None:
        some = weights_of_some(root, kept)
        statistic, df = statistic - least(fewer, RootWeights(some, fewer.mom_names)), df - len(some)
    return TestResult.chi2("C test", null, max(statistic, 0.0) * scale, df)
