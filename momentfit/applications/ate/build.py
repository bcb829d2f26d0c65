"""`ate_gel`: from formulas and data to the balancing model and its fit."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.ate.control import control_of
from momentfit.applications.ate.fit import AteFit
from momentfit.applications.ate.model import LINKS, AteModel, Columns
from momentfit.covariance.specs import MomentCovariance, covariance_spec
from momentfit.data.obs_weights import ObsWeights
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.errors import DataError, IdentificationError, SpecificationError, quietly, recording
from momentfit.estimators.gel.rho import Rho
from momentfit.formulas.design import Design, build_design
from momentfit.formulas.encoding import MAX_CELLS, MAX_COLUMNS
from momentfit.formulas.formula import Side, parse_equation, parse_side
from momentfit.generics.estimators import solve_gmm
from momentfit.generics.gel import gel_fit
from momentfit.generics.models import eval_weights
from momentfit.keywords import Keywords, keywords
from momentfit.models.base import Lineage
from momentfit.models.equations import counts_of, row_needs
from momentfit.options import finite_vector, listing, spelling
from momentfit.types import FloatArray, Theta


@keywords
def ate_gel(
    g: str,
    balm: str,
    *,
    data: object,
    w: str | None = None,
    mom_type: str = "bal",
    pop_mom: Theta | None = None,
    family: str = "linear",
    gel_type: str | Rho = "EL",
    missing: str = "drop",
    **options: Any,
) -> AteFit:
    """Estimate treatment effects under the GEL weights that balance covariates across groups.

    With z = (1, T, w), the moments are z(y − F(z′β)), T − p, (T_j − p_j)x for each treatment,
    and x − m. Unless the groups were balanced already these moments are false, so `vcov` is
    robust to misspecification by default. It also allows for an estimated m.

    Parameters
    ----------
    g
        The outcome and the treatments: 0/1 indicators, or one column of categories whose first
        level is the control.
    balm, w
        One-sided formulas: the x to be balanced, and further regressors.
    mom_type
        `"bal"` makes the groups agree with each other, and has no m. `"balSample"` takes for m
        the sample's mean of x, and `"ATT"` that of the treated.
    pop_mom
        The population's mean of x, by position or by name. It is m, whatever `mom_type`.
    family
        `"linear"`, `"logit"` or `"probit"`. `marginal` turns the last two into probabilities.
    gel_type, **options
        As in `gel_fit`; and `vcov=Cluster(...)` and `obs_weights`, as in `moment_model`. Clusters
        change only the errors and tests.

    Examples
    --------
    >>> nsw = mf.datasets.load("nsw")
    >>> fit = mf.ate_gel("re78 ~ treat", "~ age + ed + re75", data=nsw, mom_type="ATT")
    >>> mf.confint(fit, "treat").round()
           lower   upper
    treat  -80.0  1837.0
    """
    own, of_fit = Keywords.of(ate_gel, "").names, list(Keywords.of(gel_fit, "").names)[2:]
    options = Keywords("ate_gel", [*own, *of_fit, "vcov", "obs_weights"]).respell(options)
    spec, weights = covariance_spec(options.pop("vcov", "MDS")), options.pop("obs_weights", None)
    model = _build(g, balm, w, mom_type, pop_mom, family, data, missing, spec, weights)
    fit = gel_fit(model, gel_type, **options)
    assert isinstance(fit, AteFit)
    return fit


def _sides(g: str, balm: str, w: str | None) -> list[Side]:
    """The outcome, the treatments, `w` and the covariates. All but the first have a constant."""
    equation = parse_equation(g)
    treatments = equation.regressors
    if (
        len(equation.responses) != 1
        or equation.instruments is not None
        or not treatments.intercept
        or not treatments.variables
    ):
        raise SpecificationError(
            f"{g!r} must have one outcome, the constant and the treatments, as in 'y ~ treat'. "
            "Further regressors go in w."
        )
    sides = [equation.responses[0], treatments]
    for option, text in (("w", "~ 1" if w is None else w), ("balm", balm)):
        side = parse_side(text)
        if shared := [name for name in side.variables if name in treatments.variables]:
            raise SpecificationError(
                f"{option}={text!r} uses the treatment {listing(shared)}. It must hold only "
                "covariates; to let effects differ between strata, fit each stratum by itself."
            )
        # With a constant, categories leave out a level, whose balance follows from the others'.
        sides.append(side if side.intercept else Side(((), *side.products), side.text))
    return sides


def _check_size(design: Design, has_target: bool) -> None:
    """Refuse too many moments before any is named or made."""
    arms, further, covariates = (len(names) - 1 for names in design.names[1:])
    n, q = len(design.columns), 1 + further + 2 * arms + (arms + has_target) * covariates
    if q > MAX_COLUMNS or n * q > MAX_CELLS:
        raise DataError(
            f"Balancing {covariates:,} columns for {arms:,} treatments needs {q:,} moments on "
            f"{n:,} rows; the limits are {MAX_COLUMNS:,} moments and {MAX_CELLS:,} cells. Use "
            "fewer groups, or fewer terms in balm."
        )


def _check_binary(values: FloatArray, name: str, role: str, remedy: str) -> None:
    if (bad := np.flatnonzero((values != 0) & (values != 1))).size:
        raise DataError(
            f"The {role} {name} must be 0 or 1, but is not in {bad.size} of {len(values)} rows "
            f"(the first is {values[bad[0]]:g}). {remedy}"
        )


def _check_outcome(columns: Columns, name: str, family: str) -> None:
    if family == "linear":
        return
    _check_binary(columns.y, name, "outcome", f"Recode it, or do without family={family!r}.")
    for group, members in zip(("control", *columns.treatments), columns.groups.T, strict=True):
        if not np.ptp(columns.y[members > 0]):
            raise DataError(
                f"The outcome {name} is the same in all rows of the group {group}, so a {family} "
                "coefficient is infinite. Use family='linear' on a sample in which it varies."
            )


def _check_regressors(z: FloatArray, names: tuple[str, ...]) -> None:
    left = np.zeros(len(names))
    left[: len(z)] = np.abs(np.linalg.qr(z).R.diagonal())
    if (idle := np.flatnonzero(left <= 1e-10 * np.linalg.norm(z, axis=0))).size:
        raise IdentificationError(
            f"{names[idle[0]]} is a linear combination of {listing(names[: idle[0]])} in the rows "
            "used. Leave it out."
        )


def _build(
    g: str,
    balm: str,
    w: str | None,
    mom_type: str,
    pop_mom: Theta | None,
    family: str,
    data: object,
    missing: str,
    vcov: MomentCovariance,
    obs_weights: ObsWeights | None,
) -> AteModel:
    table, settings = Table.of(data), {"vcov": vcov, "obs_weights": obs_weights}
    mom_type = spelling("mom_type", mom_type, ("bal", "balSample", "ATT"))
    family = spelling("family", family, LINKS)
    with recording() as notes:
        extra, counts = row_needs(table, settings), counts_of(obs_weights, Sample(table))
        design = build_design(
            table, _sides(g, balm, w), extra=extra, missing=missing, counts=counts
        )
        control = control_of(design.encoders[1], table)
    _check_size(design, has_target=mom_type != "bal" or pop_mom is not None)
    y, treated, further, x = (design.columns[:, at] for at in design.sides)
    (outcome,), treatments, covariates = design.names[0], design.names[1][1:], design.names[3][1:]
    z, regressors = np.hstack([treated, further[:, 1:]]), design.names[1] + design.names[2][1:]
    columns = Columns(y[:, 0], z, x[:, 1:], treatments, covariates, control)
    for name, values in zip(treatments, columns.treated.T, strict=True):
        _check_binary(values, name, "treatment", f"If it codes groups, write C({name}).")
    if not treatments:
        raise DataError(f"The rows in use are all in one group of {g!r}, so there is no effect.")
    if mom_type == "ATT" and len(treatments) > 1:
        raise SpecificationError(
            f"mom_type='ATT' needs one treatment, not {listing(treatments)}. Use 'balSample', or "
            "give the means of one group as pop_mom."
        )
    if flat := [name for name, v in zip(covariates, columns.x.T, strict=True) if not np.ptp(v)]:
        raise DataError(f"{listing(flat)} does not vary in the rows used. Leave it out of balm.")
    known = None
    if pop_mom is not None:
        known = pd.Series(finite_vector(pop_mom, covariates, "pop_mom", "covariate"), covariates)
    par_names = (*regressors, *(f"TreatProb{j + 1}" for j in range(len(treatments))))
    mom_names = [*par_names, *(f"{arm}:{name}" for arm in treatments for name in covariates)]
    if mom_type != "bal" or known is not None:
        mom_names += [f"mean({name})" for name in covariates]
    given: dict[str, Any] = {"g": g, "balm": balm, "w": w, "mom_type": mom_type}
    given |= {"pop_mom": known, "family": family, **settings}
    model = AteModel(
        **given,
        data=table if design.rows is None else table.take(design.rows),
        origin=Sample(table).take(design.rows),
        lineage=Lineage(_build, given | {"data": table, "missing": missing}),
        columns=columns,
        n=len(z),
        n_dropped=table.n - len(z),
        par_names=par_names,
        mom_names=mom_names,
        notes=tuple(notes),
    )
    _check_regressors(z, regressors)
    _check_outcome(columns, outcome, family)
    return attrs.evolve(model, theta0=_start(model))


def _start(model: AteModel) -> FloatArray:
    """The unweighted regression and the groups' shares, which solve the first k moments."""
    c, exact = model.columns, model[: model.k]
    constant = model.link.inverse(c.y.mean())
    start = np.r_[constant, np.zeros(c.z.shape[1] - 1), c.treated.mean(axis=0)]
    with quietly():
        found = solve_gmm(exact, eval_weights(exact, w="ident"), start)
    return np.asarray(found.theta if found.converged else start)
