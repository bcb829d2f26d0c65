"""Several fits as one, with the covariances between their estimates."""

from collections.abc import Mapping
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.stages.rows import (
    Union,
    checked_choice,
    common_choice,
    frequencies,
    rescaling,
    union_of,
)
from momentfit.covariance.specs import MomentCovariance
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Convergence, Fit
from momentfit.generics.doors import frame
from momentfit.generics.inference import coef, spec_test, vcov
from momentfit.generics.models import eval_moment
from momentfit.generics.private import data_model, describe, small_sample_vcov
from momentfit.generics.remodel import update
from momentfit.generics.report import summary_parts
from momentfit.generics.resampling import bootstrap, wild_test
from momentfit.generics.stages import influence
from momentfit.inference.vcov.influence import variance_of_sum
from momentfit.inference.vcov.sandwich import no_theta
from momentfit.keywords import keywords
from momentfit.models.base import MomentModel
from momentfit.options import flag, listing
from momentfit.report.parts import Options, Parts
from momentfit.types import FloatArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class JointRows(MomentModel):
    """The rows, names and covariance choice of a `JointFit`. It has no moments."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class JointFit(Fit):
    """What `joint` returns. It has the attributes of `Fit`, and Wald's tests and intervals.

    Attributes
    ----------
    fits
        The parts, by their keys.
    """

    _fits: Mapping[Any, Fit]

    @property
    def fits(self) -> dict[Any, Fit]:
        return dict(self._fits)


@keywords
def joint(fits: Mapping[Any, Fit], *, vcov: str | MomentCovariance | None = None) -> JointFit:
    """Put fits side by side, so that estimates can be compared across models and samples.

    The covariance is that of the parts' `influence`, on the union of their rows. Rows are matched
    by their index labels, so separate samples need distinct labels. It is Stata's suest, without
    the factor n/(n − 1). The options of `vcov`, such as `df_adj`, go to each part.

    Parameters
    ----------
    fits
        A dict of fits by any estimators. Each one's whole vector is named `key.parameter`.
    vcov
        How the rows depend on each other; by default, the choice that all the parts have. `IID`
        means `MDS`. Clusters are read from each part's data.

    Examples
    --------
    >>> wage = mf.datasets.load("wage")
    >>> fits = {y: mf.gmm_fit(mf.moment_model(f"{y} ~ S", data=wage)) for y in ("LW", "LW80")}
    >>> mf.hypothesis_test(mf.joint(fits), "LW.S = LW80.S").df
    1
    """
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError("joint takes a dict of fits, such as {'ols': one, 'iv': other}.")
    if wrong := [key for key, fit in fits.items() if not isinstance(fit, Fit)]:
        raise SpecificationError(f"joint takes fits, and {listing(wrong)} is none. Fit it first.")
    parts = {repr(key): data_model.raw(fit.model) for key, fit in fits.items()}
    union = union_of(parts)
    spec = checked_choice(union, common_choice(parts) if vcov is None else vcov)
    wholes = {key: coef(fit, full=True) for key, fit in fits.items()}
    names = [f"{key}.{name}" for key, whole in wholes.items() for name in whole.index]
    theta = np.concatenate(list(wholes.values()))
    model = JointRows(
        n=union.n,
        origin=union,
        par_names=names,
        mom_names=names,
        theta0=theta,
        vcov=spec,
        obs_weights=frequencies(union, parts),
    )
    notes = [f"{key}: {n}" for key, fit in fits.items() for n in (*fit.model.notes, *fit.notes)]
    found = JointFit(
        model=model,
        theta=theta,
        convergence=_convergence(fits),
        notes=tuple(notes),
        fits=dict(fits),
    )
    _joint_influence(found)  # A part that has none is refused here, and not at the first test.
    return found


def _convergence(fits: Mapping[Any, Fit]) -> Convergence:
    accounts = [fit.convergence for fit in fits.values()]
    found = Convergence(
        reason="every part converged",
        binding=any(account.binding for account in accounts),
        undercut=any(account.undercut for account in accounts),
    )
    for key, fit in fits.items():
        found = found if fit.converged else found.failing(f"in {key}, {fit.convergence.reason}")
    return found


@influence.register(JointFit)
def _joint_influence(fit: JointFit, *, df_adj: bool = False, **options: Any) -> FloatArray:
    union, blocks = fit.model.sample_rows, []
    assert isinstance(union, Union)
    for key, part in fit.fits.items():
        rows = influence(part, full=True, df_adj=df_adj, **options)
        scale = rescaling(union, repr(key), data_model.raw(part.model), fit.model.vcov)
        blocks.append(union.spread(repr(key), scale * rows.to_numpy()))
    return np.hstack(blocks)


@vcov.register(JointFit)
def _joint_vcov(fit: JointFit, theta: None = None, **options: Any) -> pd.DataFrame:
    no_theta(theta)
    return frame(variance_of_sum(fit.model, influence(fit, **options).to_numpy()), fit.par_names)


@small_sample_vcov.register(JointFit)
def _joint_small_sample(fit: JointFit, usual: Any, options: Options, **asked: bool) -> Any:
    if names := [name for name, value in asked.items() if flag(name, value)]:
        raise SpecificationError(
            f"A joint fit takes no {listing(names)}: its parts have no common degrees of freedom, "
            "and are not refitted. df_adj=True corrects each part by its own n/(n − k)."
        )
    return usual()


@eval_moment.register(JointRows)
@update.register((JointFit, JointRows))
@spec_test.register(JointFit)
@bootstrap.register(JointFit)
@wild_test.register(JointFit)
def _no_moments(thing: object, *args: Any, **options: Any) -> NoReturn:
    raise SpecificationError(
        "A joint fit has estimates and their covariance, but no moments to test or to fit again. "
        "Use Wald's tests, or work on the parts in `fits` and join them again."
    )


@describe.register((JointFit, JointRows))
def _joint_description(thing: JointFit | JointRows) -> str:
    return f"joint fit of {listing(thing.fits)}" if isinstance(thing, JointFit) else "a set of fits"


@summary_parts.register(JointFit)
def _joint_summary(thing: JointFit, fit: Fit, vcov_options: Options) -> Parts:
    yield "Moments", f"{sum(part.model.q for part in thing.fits.values()):,} in all the parts"
    parts = thing.fits.items()
    yield "Parts", [f"{key}: {describe.raw(f)}; {describe.raw(f.model)}" for key, f in parts]
