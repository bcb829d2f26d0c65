"""Arellano and Bond's test of serial correlation."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import special

from momentfit.applications.panel.fit import PanelFit
from momentfit.applications.panel.homoskedastic import White
from momentfit.applications.panel.places import Places
from momentfit.applications.panel.sizes import MAX_LAG
from momentfit.covariance.specs import IID, MDS, PanelIID
from momentfit.covariance.weights import root_of
from momentfit.errors import SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.generics.inference import bread, coef, estfun, vcov
from momentfit.generics.panel import serial_test
from momentfit.inference.results import TestResult
from momentfit.inference.vcov.sandwich import response
from momentfit.options import plain, whole
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray


@serial_test.register(Fit)
def _fit_serial_test(fit: Fit, order: int, **vcov_options: Any) -> TestResult:
    raise SpecificationError("serial_test needs the result of gmm_fit on a panel_model.")


@attrs.frozen(eq=False)
class _Autocovariance:
    """On the differenced equations: w_t = Δe_{t−order}; each entity's Σ w Δe; and Σ w Δx in all.

    It is of differences under every transform: the theory of the test is theirs.
    """

    lagged: FloatArray
    products: FloatArray
    slope: FloatArray

    @classmethod
    def of(cls, fit: PanelFit, order: int) -> "_Autocovariance":
        panel = fit.panel
        equations, levels = panel.arrays.equations, panel.arrays.levels
        at = equations.differenced
        entity, period = equations.entity[at], equations.period[at]
        earlier = Places(entity, period).locate(entity, period - order) if at.size else at
        if not (earlier >= 0).any():
            raise SpecificationError(
                f"There is no test of order {order}: no entity has two differenced residuals that "
                "many periods apart."
            )
        differences = levels[at] - levels[at - 1]
        errors = differences @ np.r_[1.0, -coef(fit, full=True).to_numpy()]
        lagged = np.where(earlier >= 0, errors[earlier], 0.0)
        multipliers = panel.row_weights.values
        weighted = lagged if multipliers is None else lagged * multipliers[entity]
        products = np.asarray(np.bincount(entity, errors * lagged, panel.n), dtype=np.float64)
        return cls(lagged, products, weighted @ differences[:, 1:])


def _robust_moments(fit: PanelFit, terms: _Autocovariance) -> tuple[float, FloatArray]:
    """The variance of the sum of products, and its covariance with the estimate."""
    weights = fit.model.row_weights
    scaled = terms.products if weights.scale is None else terms.products * weights.scale
    counted = scaled if weights.counts is None else scaled * weights.counts
    if not fit.model.k:
        return float(counted @ scaled), np.empty(0)
    # Each entity's part in the error of the estimate.
    parts = -(estfun(fit) @ bread(fit)).to_numpy() / weights.size
    return float(counted @ scaled), scaled @ parts


def _white_moments(
    fit: PanelFit, terms: _Autocovariance, options: Mapping[str, Any]
) -> tuple[float, FloatArray]:
    """The same under `PanelIID`: σ̂² w′DD′w, and the estimate's response to σ̂² Z′MD′w."""
    model, white = fit.model, White.of(fit.model, fit.estimate)
    arrays, equations = white.panel.arrays, white.panel.arrays.equations
    at, cut = equations.differenced, len(equations.transformed)
    if equations.h == 1 and not equations.transform.deviates:  # The differences are what is white.
        loadings, owner, pulled = terms.lagged, equations.entity[at], terms.lagged
    else:
        loadings, owner = np.zeros(len(equations.entity)), equations.entity
        loadings[at] += terms.lagged
        loadings[at - 1] -= terms.lagged
        pulled = equations.stack(loadings[:, None])[:cut, 0]
    adjusted = any(value for name, value in options.items() if plain(name) in ("dfadj", "small"))
    variance = white.variance * (white.df_factor(model.k) if adjusted else 1.0)
    own = variance * white.size * float(white.shares[owner] @ loadings**2)
    if not model.k:
        return own, np.empty(0)
    mean = arrays.instruments[:cut].T @ (pulled * white.shares[equations.owner[:cut]])
    moves = -response(model, fit.estimate, root_of(fit.weights, model))
    return own, variance * moves @ mean[white.which]


@serial_test.register(PanelFit)
def _panel_serial_test(fit: PanelFit, order: int, **vcov_options: Any) -> TestResult:
    order, model = whole("order", order, 1, MAX_LAG), fit.model
    other = any(plain(name) == "modelvcov" and v is not None for name, v in vcov_options.items())
    if other or not isinstance(model.vcov, (IID, MDS, PanelIID)):
        raise SpecificationError(
            "serial_test takes the entities to be independent, so it needs a model with the "
            "covariance MDS or PanelIID, and no model_vcov."
        )
    terms, multipliers = _Autocovariance.of(fit, order), model.row_weights.values
    if isinstance(model.vcov, PanelIID):
        variance, cross = _white_moments(fit, terms, vcov_options)
    else:
        variance, cross = _robust_moments(fit, terms)
    if model.k:
        slope = terms.slope @ unrestricted(model)[1].jacobian(fit.estimate)
        covariance = vcov(fit, **vcov_options | {"full": False}).to_numpy()
        variance += slope @ covariance @ slope - 2 * cross @ slope
    if not variance > 0:
        warn(f"The AR({order}) test is undefined: its estimated variance is not positive.")
    total = terms.products.sum() if multipliers is None else terms.products @ multipliers
    z = total / np.sqrt(variance) if variance > 0 else np.nan
    name = f"Arellano-Bond AR({order}) z test"
    null = f"the differenced errors are uncorrelated at lag {order}"
    return TestResult(name=name, null=null, statistic=z, df=1, pvalue=2 * special.ndtr(-abs(z)))
