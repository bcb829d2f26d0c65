"""GEL's LR, LM, J and C statistics, for the specification and for restrictions."""

from typing import Any

import numpy as np

from momentfit.covariance.base import row_scale
from momentfit.errors import ConvergenceWarning, SpecificationError, on_trial, warn
from momentfit.estimators.fit import is_feasible
from momentfit.estimators.gel.fits import GelFit, has_plain_rows, probabilities
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.inference import spec_test
from momentfit.generics.private import describe, lm_statistic, lr_statistic
from momentfit.generics.remodel import drop_moments, update
from momentfit.inference.hypothesis.restrictions import explained
from momentfit.inference.hypothesis.specification import ALL_HOLD, identified_by, tested_words
from momentfit.inference.results import TestResult, TestSet
from momentfit.metering import having, repeating
from momentfit.models.defaults import jacobian_of, moments
from momentfit.numerics import blocks, linalg
from momentfit.options import listing, plain, positions, spelling
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.updating import as_given
from momentfit.types import FloatArray, IntArray, Which


def _size(fit: GelFit) -> float:
    if not has_plain_rows(fit.model):
        raise SpecificationError(
            "This fit balances single rows, so under clusters or sampling weights GEL's own "
            "statistics are not χ². Use Wald's tests and intervals, and spec_test(fit, 'J')."
        )
    return fit.model.row_weights.size / row_scale(fit.model)


def _lr(fit: GelFit) -> float:
    return 2 * _size(fit) * fit.objective


def _lm(fit: GelFit) -> float:
    if np.isnan(fit.nu).any():
        return np.inf
    v = moments(fit.active, fit.estimate) @ fit.nu
    return _size(fit) * float(fit.model.row_weights.mean(v * v))


def _j(fit: GelFit) -> float:
    g = moments(fit.active, fit.estimate)
    if not np.isfinite(g).all():
        return np.nan
    # ḡ′S⁻¹ḡ is the share of a constant that the moments explain, which needs no inverse.
    shares = fit.model.row_weights.all_shares()
    root = blocks.gram_root(np.column_stack([g, np.ones(len(g))]), shares)
    along = root[:, -1] @ linalg.orthonormalise(root[:, linalg.independent(root[:, :-1])])[0]
    return _size(fit) * float(along @ along)


_STATISTICS = {"LR": _lr, "LM": _lm, "J": _j}


def type_and_moments(type: Any, which: Which | None) -> tuple[str | None, Which | None]:
    """Read the arguments of `spec_test`. The first is `which` unless it spells a type."""
    spelt = isinstance(type, str) and plain(type) in map(plain, _STATISTICS)
    if which is None and not spelt:
        return None, type
    kind = None if type is None else spelling("type", type, _STATISTICS)
    if which is not None and kind not in (None, "LR"):
        raise SpecificationError(f"The C test is a difference of LR statistics, not of {kind}.")
    return kind, which


def _tested(fit: GelFit, which: Which) -> IntArray:
    names = fit.model.mom_names
    try:
        return positions(which, names, "moment")
    except SpecificationError as error:
        try:  # A model may know groups of moments by name.
            kept = drop_moments(as_given(fit.model), which).mom_names
        except SpecificationError:
            raise SpecificationError(f"{error} The types of test are LR, LM and J.") from None
        return np.flatnonzero([name not in kept for name in names])


def _c_test(fit: GelFit, which: Which) -> TestResult:
    """LR, less that of the same estimator without the moments `which`, on the same rows."""
    if fit.convergence.status == "evaluated":
        raise SpecificationError("The C test refits the model, and this fit is at given values.")
    tested, usual = _tested(fit, which), spec_test.dispatch(GelFit)
    if not tested.size:
        raise SpecificationError("which must name at least one moment to test.")
    if idle := [fit.model.mom_names[j] for j in tested if j not in fit.used]:
        warn(f"The C test leaves out what the fit does not use: {listing(idle)}.")
    names, null = tested_words(fit.model, tested)
    whole, regular = usual(fit, "LR"), fit.regular
    kept = [fit.model.mom_names[j] for j in fit.used if j not in tested]
    statistic, df = whole.statistic, whole.df
    if (fewer := identified_by(regular.model, kept, names)) is not None:
        given = fit.call.options if fit.call else {}
        options = {"restricted_lam": ()} if "restricted_lam" in given else {}
        with on_trial(), having(repeating, True):
            rest = update(regular, model=fewer, **options)
        if not rest.converged:
            warn(f"The C test is unreliable: {rest.convergence.reason}.", ConvergenceWarning)
        part = usual(rest, "LR")
        statistic, df = statistic - part.statistic, df - part.df
    return TestResult.chi2("C test", null, np.maximum(statistic, 0.0), df)


@spec_test.register(GelFit)
def _gel_spec_test(
    fit: GelFit, type: Which | None = None, *, which: Which | None = None
) -> TestResult | TestSet:
    type, which = type_and_moments(type, which)
    if which is not None:
        return _c_test(fit, which)
    if not has_plain_rows(fit.model) and type in (None, "J"):
        with on_trial():  # GMM's J allows for the clusters and the weights.
            test = spec_test(gmm_fit(fit.active, "iter", theta0=fit.estimate))
        return test if type else TestSet({"J": test})
    df = max(len(fit.distinct) - fit.regular.model.k, 0)
    met = is_feasible(fit)
    tests = {
        kind: TestResult.chi2(
            f"{kind} test",
            ALL_HOLD,
            _STATISTICS[kind](fit) if met else np.inf,
            df if met else df + 1,
        )
        for kind in (_STATISTICS if type is None else [type])
    }
    return TestSet(tests) if type is None else next(iter(tests.values()))


@lr_statistic.register(GelFit, GelFit)
def _gel_lr(fit_u: GelFit, fit_r: GelFit) -> float:
    settings = [(f.rho, f.inner.alpha, f.inner.solver, f.used.tolist()) for f in (fit_u, fit_r)]
    if settings[0] != settings[1]:
        raise SpecificationError(
            f"The LR test needs one criterion on the same moments, but the fits are "
            f"{describe.raw(fit_u)} on {len(fit_u.used)} and {describe.raw(fit_r)} on "
            f"{len(fit_r.used)}. Make the second with update(fit_u, model=...)."
        )
    # Not by spec_test, which for a subclass may report the tests of another model.
    return _lr(fit_r) - _lr(fit_u)


@lm_statistic.register(GelFit)
def _gel_lm(fit_r: GelFit, directions: FloatArray) -> float:
    # Guggenberger and Smith (2005): the Jacobian is weighted by the implied probabilities.
    if np.isnan(fit_r.nu).any():
        return np.inf
    parent, h = unrestricted(fit_r.active)
    theta = h.expand(fit_r.estimate)
    g = moments(parent, theta)
    factor = blocks.gram_root(g, parent.row_weights.all_shares())
    jacobian = jacobian_of(parent, theta, probabilities(fit_r, g, pos_prob=False)) @ directions
    span, whiten = linalg.orthonormalise(factor[:, fit_r.distinct])
    return _size(fit_r) * explained(factor @ fit_r.nu @ span, whiten.T @ jacobian[fit_r.distinct])
