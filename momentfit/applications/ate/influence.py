"""Each row's influence on treatment effects, an estimated target's share included."""

from typing import Any

from momentfit.applications.ate.fit import AteFit, Influence
from momentfit.errors import SpecificationError
from momentfit.estimators.gel.fits import GelFit
from momentfit.generics.inference import vcov
from momentfit.generics.stages import influence, moment_fit, sensitivity
from momentfit.options import flag


@influence.register(AteFit, relies_on=[vcov])
def _ate_influence(fit: AteFit, *, rob_to_miss: bool = True, sandwich: bool | None = None) -> Any:
    if flag("rob_to_miss", rob_to_miss) or not (fit.estimates_target and fit.model.k):
        return influence.dispatch(GelFit)(fit, rob_to_miss=rob_to_miss)
    return Influence.of(fit, False).theta * fit.model.row_weights.all_shares()[:, None]


def _with_known_target(fit: AteFit) -> AteFit:
    if fit.estimates_target:
        raise SpecificationError(
            f"With mom_type={fit.design.mom_type!r} the target means are estimated, and this "
            "would take them as known. check_balance shows how the covariates are met."
        )
    return fit


@moment_fit.register(AteFit)
def _ate_moment_fit(fit: AteFit) -> Any:
    return moment_fit.dispatch(GelFit)(_with_known_target(fit))


@sensitivity.register(AteFit)
def _ate_sensitivity(fit: AteFit) -> Any:
    return sensitivity.dispatch(GelFit)(_with_known_target(fit))
