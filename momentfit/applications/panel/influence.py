"""Each entity's influence on a panel's fit."""

import numpy as np

from momentfit.applications.panel.fit import PanelFit, panel_df_factor, under_mds
from momentfit.covariance.specs import PanelIID
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.inference import vcov
from momentfit.generics.stages import influence
from momentfit.inference.vcov.gmm import gmm_response
from momentfit.inference.vcov.influence import lifted_rows, through_moments
from momentfit.options import flag
from momentfit.types import FloatArray


def _at_first_step(fit: PanelFit) -> FloatArray:
    """The rows whose squares add up to the bread of the last weights, which invert S(θ₁)."""
    assert fit.first_step is not None
    return through_moments(fit, fit.first_step.theta, gmm_response(fit))


@influence.register(PanelFit, relies_on=[vcov])
def _panel_influence(
    fit: PanelFit,
    *,
    df_adj: bool = False,
    rob_to_miss: bool = False,
    sandwich: bool | None = None,
    windmeijer: bool = False,
) -> FloatArray:
    options = {"rob_to_miss": rob_to_miss, "sandwich": sandwich, "windmeijer": windmeijer}
    held = fit.efficient and not isinstance(fit.model.vcov, PanelIID)
    if fit.type == "twostep" and held and not any(options.values()):
        rows = lifted_rows(fit, _at_first_step)
    else:
        rows = influence.dispatch(GmmFit)(under_mds(fit) if rob_to_miss else fit, **options)
    return (
        rows * np.sqrt(panel_df_factor(fit, {"model_vcov": "MDS"}))
        if flag("df_adj", df_adj)
        else rows
    )
