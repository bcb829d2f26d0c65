"""`sys_gmm`, and the estimators of linear systems that are cases of it."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from momentfit.classic import arguments
from momentfit.classic.arguments import Bandwidth
from momentfit.classic.fits import remembered
from momentfit.classic.gmm_fits import ClassicGmmFit, fit_gmm
from momentfit.classic.models import instruments
from momentfit.errors import SpecificationError
from momentfit.generics.remodel import rest_model, update
from momentfit.models.base import MomentModel
from momentfit.models.build import sys_moment_model
from momentfit.models.system import SystemModel
from momentfit.options import flag, listing, position, positions, real, spelling
from momentfit.types import Which

Equations: TypeAlias = Mapping[str, str] | Sequence[str]


def _system(g: Equations, h: Any, data: object, centered_vcov: bool) -> SystemModel:
    formulas = list(g.values() if isinstance(g, Mapping) else g) if np.iterable(g) else []
    if isinstance(g, str) or not formulas or not all(isinstance(f, str) for f in formulas):
        raise SpecificationError("g must be a dict or a list of linear formulas.")
    if isinstance(h, Mapping):
        names = tuple(map(str, g)) if isinstance(g, Mapping) else ()
        names = names or tuple(f"Eqn{j + 1}" for j in range(len(formulas)))
        owners = [formulas[position(str(name), names, "equation")] for name in h]
        h = {name: instruments(f, h[name], data) for name, f in zip(h, owners, strict=True)}
    else:
        sets = list(h) if isinstance(h, (list, tuple)) else [h]
        h = sets * len(formulas) if len(sets) == 1 else sets
        if len(h) == len(formulas):
            h = [instruments(f, each, data) for f, each in zip(formulas, h, strict=True)]
    system = sys_moment_model(g, h, data=data, centered_vcov=centered_vcov)
    assert isinstance(system, SystemModel)
    return system


def _tied(system: SystemModel, shared: Which | None, common_coef: bool) -> MomentModel:
    """The system with the coefficients at some positions equal in all equations."""
    if shared is None and not common_coef:
        return system
    sizes = [part.k for part in system.equations]
    first, prefix = system.equations[0].par_names, f"{system.equation_names[0]}."
    if len(set(sizes)) > 1:
        raise SpecificationError(
            "Coefficients are shared by position, so the equations need as many regressors each; "
            f"they have {listing(sizes)}. For other restrictions use rest_model."
        )
    at = np.arange(len(first))
    if shared is not None:
        items = [shared] if isinstance(shared, (str, int, np.integer)) else shared
        if not isinstance(items, slice):
            items = [j.removeprefix(prefix) if isinstance(j, str) else j for j in items]
        chosen = positions(items, first, "coefficient of the first equation")
        at = at if common_coef else chosen
    names, (own, *others) = system.par_names, system.positions
    ties = [f"`{names[other[j]]}` = `{names[own[j]]}`" for other in others for j in at]
    return rest_model(system, ties) if ties else system


@remembered
def sys_gmm(
    g: Equations,
    h: Any,
    wmatrix: str = "optimal",
    vcov: str = "MDS",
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
    cross_equ_const: Which | None = None,
    common_coef: bool = False,
) -> ClassicGmmFit:
    """Fit a system of linear equations by two-step GMM, from 2SLS (Hayashi 2000, chapter 4).

    Parameters
    ----------
    g, h
        The formulas, in a dict by name or in a list; and one set of instruments, or one for each.
    vcov
        `"MDS"`, `"HAC"`, `"TrueFixed"`, or `"CondHom"` for the blocks σ_jl Z_j′Z_l/n.
    cross_equ_const
        The positions, or the first equation's names, whose coefficient all equations share.
    common_coef
        Share every coefficient.
    crit
        Not needed, since nothing is iterated. The other arguments are those of `gmm`.

    Examples
    --------
    >>> equations = {"early": "LW ~ S", "late": "LW80 ~ S80"}
    >>> wage = mf.datasets.load("wage")
    >>> mf.classic.sys_gmm(equations, "~ MED + KWW", cross_equ_const=["S"], data=wage).par_names
    ('early.Intercept', 'early.S', 'late.Intercept')
    """
    vcov = spelling("vcov", vcov, ("MDS", "HAC", "CondHom", "TrueFixed"))
    hac = arguments.hac_of(kernel, bw, prewhite, ar_method, approx, tol)
    weights = arguments.weights_of(wmatrix, weights_matrix, vcov)
    system = _system(g, h, data, centered_vcov)
    model = _tied(system, cross_equ_const, flag("common_coef", common_coef))
    return fit_gmm(
        update(model, vcov=arguments.covariance_for(model, vcov, hac)),
        init_w="tsls",
        weights=weights,
        trusted=vcov == "TrueFixed",
        crit=real("crit", crit, 0),
    )


@remembered
def five(g: Equations, h: Any, common_coef: bool = False, data: object = None) -> ClassicGmmFit:
    """Fit by full-information instrumental variables: `sys_gmm` with `vcov="CondHom"`.

    Examples
    --------
    >>> sets, wage = ["~ MED + KWW", "~ MED"], mf.datasets.load("wage")
    >>> mf.spec_test(mf.classic.five(["LW ~ S", "LW80 ~ S80"], sets, data=wage)).df
    1
    """
    return sys_gmm(g, h, vcov="CondHom", common_coef=common_coef, data=data)


@remembered
def three_sls(
    g: Equations, h: Any, common_coef: bool = False, data: object = None
) -> ClassicGmmFit:
    """Fit by three-stage least squares: `five` with the same instruments in every equation.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> mf.spec_test(mf.classic.three_sls(["LW ~ S", "LW80 ~ S80"], "~ MED + KWW", data=wage)).df
    2
    """
    return five(g, h, common_coef, data)


@remembered
def sur(g: Equations, common_coef: bool = False, data: object = None) -> ClassicGmmFit:
    """Fit seemingly unrelated regressions: `three_sls` with all the regressors as instruments.

    Examples
    --------
    >>> mf.classic.sur(["LW ~ S", "LW80 ~ S80"], data=mf.datasets.load("wage")).model.q
    6
    """
    return five(g, None, common_coef, data)


@remembered
def rand_effect(g: Equations, data: object = None) -> ClassicGmmFit:
    """Fit the random-effects model: `sur` with every coefficient shared.

    Examples
    --------
    >>> mf.classic.rand_effect(["LW ~ S", "LW80 ~ S80"], data=mf.datasets.load("wage")).par_names
    ('Eqn1.Intercept', 'Eqn1.S')
    """
    return sur(g, True, data)
