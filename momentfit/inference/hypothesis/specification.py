"""Tests of a GMM model's overidentifying restrictions: J and C."""

from typing import Any

import numpy as np

from momentfit.covariance.weights import MomentWeights, RootWeights, root_of, weights_of_some
from momentfit.errors import ConvergenceWarning, IdentificationError, SpecificationError, warn
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import objective, step, unexplained
from momentfit.estimators.solving import SearchOptions, limits_of
from momentfit.generics.inference import spec_test
from momentfit.generics.models import eval_weights
from momentfit.generics.private import check_identified
from momentfit.generics.remodel import select_moments
from momentfit.inference.results import TestResult
from momentfit.inference.vcov.sandwich import df_factor
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, whitened_jacobian
from momentfit.options import flag, listing, positions
from momentfit.types import Which

ALL_HOLD = "every moment has mean zero"


@spec_test.register(GmmFit)
def _gmm_spec_test(
    fit: GmmFit, which: Which | None = None, *, weights: Any = None, df_adj: bool = False
) -> TestResult:
    model = fit.model
    scale = 1 / df_factor(model) if flag("df_adj", df_adj) else 1.0
    given = None if weights is None else eval_weights(model, fit.estimate, weights)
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


def c_test(fit: GmmFit, which: Which, weights: MomentWeights, scale: float = 1.0) -> TestResult:
    """The difference of two minima under one S, which is therefore never negative."""
    model = fit.model
    tested = positions(which, model.mom_names, "moment")
    if not tested.size:
        raise SpecificationError("which must name at least one moment to test.")
    names = listing((model.mom_names[j] for j in tested), 6)
    kept = np.setdiff1d(range(model.q), tested)
    try:
        if len(kept) < model.k:
            raise IdentificationError(f"{len(kept)} moments are left for {model.k} parameters.")
        fewer = select_moments(model, kept) if kept.size else None
        if fewer is not None:
            check_identified.raw(fewer)
    except IdentificationError as error:
        raise IdentificationError(
            f"The C test of {names} needs the other moments to identify the model. {error}"
        ) from None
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
    null = f"{names} {'holds' if len(tested) == 1 else 'hold'}, given that the other moments do"
    return TestResult.chi2("C test", null, max(statistic, 0.0) * scale, df)
