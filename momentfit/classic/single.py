"""`gmm` and its companions, for one equation or one moment function."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from momentfit.classic import arguments
from momentfit.classic.arguments import Bandwidth
from momentfit.classic.covariances import bandwidth_at, with_bandwidth
from momentfit.classic.fits import remembered
from momentfit.classic.gmm_fits import (
    ClassicGmmFit,
    ClassicTslsFit,
    evaluate_gmm,
    fit_gmm,
    fit_tsls,
)
from momentfit.classic.models import MomentFunction, model_and_interval, model_of
from momentfit.errors import SpecificationError
from momentfit.estimators.gmm.solver import is_optimal
from momentfit.generics.inference import coef
from momentfit.generics.remodel import rest_model, update
from momentfit.keywords import keywords
from momentfit.models.linear import LinearModel
from momentfit.options import choose, finite_vector, flag, positions, real, spelling
from momentfit.types import Theta, Which

FitT = TypeVar("FitT", ClassicGmmFit, ClassicTslsFit)

_COVARIANCES = ("HAC", "MDS", "iid", "TrueFixed")


@remembered
def gmm(
    g: str | MomentFunction,
    x: Any,
    t0: Theta | None = None,
    gradv: MomentFunction | None = None,
    type: str = "twoStep",
    wmatrix: str = "optimal",
    vcov: str = "HAC",
    kernel: str = "Quadratic Spectral",
    crit: float = 1e-6,
    bw: Bandwidth = "andrews",
    prewhite: int = 1,
    ar_method: str = "ols",
    approx: str = "AR(1)",
    tol: float = 1e-7,
    itermax: int = 100,
    optfct: str = "optim",
    *,
    centered_vcov: bool = True,
    weights_matrix: ArrayLike | None = None,
    data: object = None,
    eq_const: Any = None,
    eq_const_full_vcov: bool = False,
    mustar: Theta | None = None,
    lower: Theta | None = None,
    upper: Theta | None = None,
    ui: ArrayLike | None = None,
    ci: ArrayLike | None = None,
) -> ClassicGmmFit:
    """Minimise n ḡ(θ)′W ḡ(θ), with the defaults and the numbers of R's `gmm` (Chaussé 2010).

    The first step is 2SLS for a formula, and has identity weights for a function. J uses the
    weights of the last step, and the covariance is (G′S⁻¹G)⁻¹/n with S estimated again at θ̂.

    Parameters
    ----------
    g, x
        A linear formula, with instruments as a formula or a matrix; or `g(theta, x)` and its `x`.
        A matrix gets a constant if the equation has one.
    t0, gradv
        Starting values for every parameter, and for a function the (q, k) derivative of ḡ.
    type
        `"twoStep"`, `"cue"` or `"iterative"`.
    wmatrix, weights_matrix
        `"ident"`, or a matrix, makes the fit one step, with a sandwich covariance.
    vcov, centered_vcov
        `"HAC"`, `"MDS"`, `"iid"`, or `"TrueFixed"` if `weights_matrix` is known to be S⁻¹.
    kernel, bw, prewhite, approx, tol
        As in `HAC`. The bandwidth is chosen anew for every S, except under `"cue"`.
    crit, itermax
        `"iterative"` stops when ‖Δθ‖/(1 + ‖θ‖) < `crit`, and fails after `itermax` updates.
    ar_method
        Only `"ols"`.
    optfct
        R's names are accepted, and momentfit's own solver always runs. With `"optimize"` and
        one parameter, `t0` may be the interval to search.
    eq_const
        `{name or position: value}`, or a list of the parameters that stay at `t0`.
    eq_const_full_vcov
        Make `vcov(fit, full=True)` the unrestricted formula at the restricted estimate.
    mustar
        A vector to subtract from every row of the moments.
    lower, upper, ui, ci
        The limits `lower` ≤ θ ≤ `upper` and `ui` θ ≥ `ci`.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> fit = mf.classic.gmm("LW ~ S + IQ + EXPR", "~ S + EXPR + MED + KWW + AGE", data=wage)
    >>> round(float(fit.params["S"]), 4), round(fit.bandwidth, 4)
    (0.1235, 1.1933)
    """
    vcov = spelling("vcov", vcov, _COVARIANCES)
    hac = arguments.hac_of(kernel, bw, prewhite, ar_method, approx, tol)
    weights = arguments.weights_of(wmatrix, weights_matrix, vcov)
    optfct = spelling("optfct", optfct, arguments.OPTFCT)
    whole, t0, interval = model_and_interval(
        g, x, t0, gradv, data, optfct, centered_vcov=centered_vcov
    )
    whole = update(whole, vcov=arguments.covariance_for(whole, vcov, hac))
    start = arguments.start_of(whole, t0, "t0")
    model = arguments.fixed(arguments.shifted(whole, mustar), eq_const, start)
    start = None if start is None else arguments.free_part(model, whole, start)
    cue = choose("type", type, arguments.GMM_TYPES) == "cue" and is_optimal(weights)
    if cue and model.q > model.k and start is not None and not callable(g):
        model = with_bandwidth(model, bandwidth_at(model.vcov, model, start))
    return fit_gmm(
        model,
        type,
        init_w="ident" if callable(g) else "tsls",
        weights=weights,
        trusted=vcov == "TrueFixed",
        full_vcov=flag("eq_const_full_vcov", eq_const_full_vcov),
        crit=crit,
        itermax=itermax,
        theta0=start,
        **arguments.limits_of(model, whole, *arguments.within(interval, lower, upper), ui, ci),
    )


@remembered
def eval_gmm(
    g: str | MomentFunction,
    x: Any,
    t0: Theta,
    tetw: Theta | None = None,
    gradv: MomentFunction | None = None,
    wmatrix: str = "optimal",
    vcov: str = "HAC",
    kernel: str = "Quadratic Spectral",
    crit: float = 1e-6,
    bw: Bandwidth = "andrews",
    prewhite: int = 0,
    ar_method: str = "ols",
    approx: str = "AR(1)",
    tol: float = 1e-7,
    *,
    centered_vcov: bool = True,
    weights_matrix: ArrayLike | None = None,
    data: object = None,
    mustar: Theta | None = None,
) -> ClassicGmmFit:
    """Return a fit at `t0`, with J = n ḡ(t0)′S(tetw)⁻¹ḡ(t0) on q − k degrees of freedom.

    `tetw` is `t0` by default. The other arguments are those of `gmm`, but nothing is prewhitened
    by default, and `crit` is not needed.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> fit = mf.classic.eval_gmm("LW ~ S", "~ MED + KWW", [4.2, 0.11], data=wage)
    >>> fit.params.to_list(), mf.spec_test(fit).df
    ([4.2, 0.11], 1)
    """
    real("crit", crit, 0)
    vcov = spelling("vcov", vcov, _COVARIANCES)
    hac = arguments.hac_of(kernel, bw, prewhite, ar_method, approx, tol)
    weights = arguments.weights_of(wmatrix, weights_matrix, vcov)
    model = model_of(g, x, t0, gradv, data, centered_vcov=centered_vcov)
    model = update(model, vcov=arguments.covariance_for(model, vcov, hac))
    return evaluate_gmm(
        arguments.shifted(model, mustar),
        t0=finite_vector(t0, model.par_names, "t0"),
        tetw=finite_vector(t0 if tetw is None else tetw, model.par_names, "tetw"),
        weights=weights,
        trusted=vcov == "TrueFixed",
    )


@remembered
def tsls(g: str, x: Any, data: object = None) -> ClassicTslsFit:
    """Fit one linear equation by two-stage least squares.

    With X̂ the regressors' projection on the instruments `x`, `vcov` is e′e/(n − k) (X̂′X̂)⁻¹, or
    White's with `type="HC0"` or `"HC1"`. J is Sargan's statistic, n e′P_Z e/e′e.

    Examples
    --------
    >>> fit = mf.classic.tsls("LW ~ S", "~ MED", data=mf.datasets.load("wage"))
    >>> round(float(fit.params["S"]), 4), mf.vcov(fit, type="HC1").shape
    (0.1207, (2, 2))
    """
    model = None if callable(g) else model_of(g, x, None, None, data)
    if not isinstance(model, LinearModel):
        raise SpecificationError(
            "tsls takes a linear formula with one response. For anything else use gmm."
        )
    return fit_tsls(model)


@keywords
def gmm_with_const(obj: FitT, which: Which, value: ArrayLike) -> FitT:
    """Refit with the parameters `which` (names or positions) fixed at `value`.

    The options are those of `obj`. The search starts at its estimate, and the bandwidth stays at
    `obj.bandwidth`.

    Examples
    --------
    >>> fit = mf.classic.gmm("LW ~ S + IQ", "~ S + MED + KWW", data=mf.datasets.load("wage"))
    >>> fixed = mf.classic.gmm_with_const(fit, ["IQ"], [0.01])
    >>> fixed.par_names, fixed.bandwidth == fit.bandwidth
    (('Intercept', 'S'), True)
    """
    if not isinstance(obj, (ClassicGmmFit, ClassicTslsFit)) or obj.type == "eval":
        raise SpecificationError(
            "gmm_with_const takes a fit by classic.gmm, tsls or sys_gmm. For any other, use "
            "update(fit, model=rest_model(fit.model, ...))."
        )
    estimate = coef(obj, full=True)
    every = tuple(estimate.index)
    names = [every[j] for j in positions(which, every)]
    values = finite_vector(np.atleast_1d(value), names, "value")
    held = with_bandwidth(obj.model, obj.bandwidth)
    model = rest_model(held, dict(zip(names, values, strict=True)))
    start = {"theta0": estimate} if isinstance(obj, ClassicGmmFit) else {}
    return update(obj, model=model, **start)
