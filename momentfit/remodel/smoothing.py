"""Kernel smoothing of the moments, which makes GEL valid for time series."""

from typing import Any, Self

import attrs
import numpy as np
from scipy import fft

from momentfit.covariance.specs import HAC, MDS
from momentfit.errors import SpecificationError
from momentfit.generics.estimators import solve_gmm
from momentfit.generics.models import eval_weights, freeze_vcov
from momentfit.generics.private import describe, independent_rows, reconfigure, unrestricted
from momentfit.generics.remodel import kernapply, select_moments
from momentfit.models.base import MomentModel, inherited
from momentfit.models.defaults import moments
from momentfit.options import real, spelling
from momentfit.remodel.restricted import free_values
from momentfit.remodel.row_maps import RowMap, absorb_weights
from momentfit.remodel.selection import select_inside
from momentfit.types import FloatArray, Theta


@attrs.frozen(eq=False)
class Smoothing:
    """A window: g_t is replaced by Σ w_s g_{t−s} over |s| ≤ m (Kitamura and Stutzer 1997).

    Pass one as `smooth=` to set it yourself; `Smoothing.window` builds one.

    Attributes
    ----------
    bw, kernel
        The bandwidth, and the shape: `"truncated"` or `"bartlett"`.
    weights
        The 2m + 1 weights, which sum to one.
    scale
        B = 1/Σw², by which smoothing shrinks the rows' covariance.
    k
        The constant that multiplies λ in ρ(kλ′g): 1, or 3/2 for Bartlett's window.
    """

    bw: float
    kernel: str
    weights: FloatArray = attrs.field(repr=False)
    scale: float
    k: float

    @classmethod
    def window(cls, kernel: str, bw: float) -> Self:
        """Build the flat (`"truncated"`) or triangular (`"bartlett"`) window of bandwidth `bw`."""
        kernel = spelling("kernel", kernel, ("truncated", "bartlett"))
        bw, flat = real("bw", bw, 0, 1e7, closed=True), kernel == "truncated"
        reach = int(bw) if flat else max(int(np.ceil(bw)) - 1, 0)
        lags = np.abs(np.arange(-reach, reach + 1))
        weights = np.ones(len(lags)) if flat or not reach else 1 - lags / bw
        weights /= weights.sum()
        weights.flags.writeable = False
        return cls(bw, kernel, weights, float(1 / (weights @ weights)), 1.0 if flat else 1.5)


def moving_average(rows: FloatArray, weights: FloatArray) -> FloatArray:
    """Apply a symmetric window down the rows, wherever it fits whole."""
    if len(weights) <= 128:
        return np.array([np.convolve(column, weights, "valid") for column in rows.T]).T.reshape(
            len(rows) - len(weights) + 1, rows.shape[1]
        )
    size = fft.next_fast_len(len(rows), real=True)
    product = fft.rfft(rows, size, axis=0) * fft.rfft(weights, size)[:, None]
    return np.asarray(fft.irfft(product, size, axis=0)[len(weights) - 1 : len(rows)])


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SmoothedModel(RowMap):
    """The parent's moments, smoothed. Its `MDS` covariance is multiplied by `smoothing.scale`."""

    @property
    def window(self) -> FloatArray:
        assert self.smoothing is not None
        return self.smoothing.weights

    def apply(self, rows: FloatArray) -> FloatArray:
        return moving_average(rows, self.window)

    def adjoint(self, shares: FloatArray) -> FloatArray:
        return moving_average(np.pad(shares, len(self.window) - 1)[:, None], self.window)[:, 0]

    def on(self, parent: MomentModel) -> MomentModel:
        return smooth(parent, self.smoothing)


select_moments.register(SmoothedModel)(select_inside)


@describe.register(SmoothedModel)
def _smoothed_description(thing: SmoothedModel) -> str:
    assert thing.smoothing is not None
    window = f"{thing.smoothing.kernel} window, bandwidth {thing.smoothing.bw:.4g}"
    return f"{describe.raw(thing.parent)}, smoothed ({window})"


def choose_window(model: MomentModel) -> Smoothing:
    """The window that goes with the model's HAC settings, or with HAC's defaults."""
    spec = model.vcov if isinstance(model.vcov, HAC) else HAC()
    # Squaring the moments convolves the window with itself: flat gives Bartlett, and a triangle
    # gives Parzen, each with twice the reach.
    shape, implied = (
        ("bartlett", "parzen") if spec.kernel == "parzen" else ("truncated", "bartlett")
    )
    if isinstance(spec.bw, float):
        return Smoothing.window(shape, spec.bw)
    rule = attrs.evolve(spec, kernel=implied, prewhite=0)
    start = solve_gmm(model, eval_weights(model, w="ident")).theta.to_numpy()
    bw = freeze_vcov.raw(rule, reconfigure.raw(model, centered_vcov=True), start).bw
    return Smoothing.window(shape, bw / 2 if isinstance(spec.bw, str) else bw)


def smooth(model: MomentModel, window: Smoothing | None = None) -> MomentModel:
    """Smooth a model. Restrictions stay outermost, and so inherit their parent's bandwidth."""
    if (parent := unrestricted.raw(model)[0]) is not model:
        return model.on(smooth(parent, window))  # type: ignore[attr-defined]
    if model.row_weights.counts is not None or model.vcov.references:
        raise SpecificationError(
            "Smoothing is for a time series: it cannot go with clusters or frequency weights."
        )
    window = choose_window(model) if window is None else window
    reach = len(window.weights) // 2
    if model.n - 2 * reach <= model.q:
        raise SpecificationError(
            f"Smoothing with bandwidth {window.bw:.4g} leaves {max(model.n - 2 * reach, 0)} of "
            f"{model.n} rows for {model.q} moments. Give a smaller one: vcov=HAC(bw=...)."
        )
    parent = absorb_weights(model)
    rows = parent.sample_rows.take(np.arange(reach, model.n - reach))
    fields = inherited(parent, n=rows.n, origin=rows, vcov=MDS(), smoothing=window)
    return SmoothedModel(parent=parent, **fields)


@independent_rows.register(HAC, MomentModel)
def _hac_independent_rows(spec: HAC, model: MomentModel) -> MomentModel:
    return model if model.smoothing is not None else smooth(model)


@attrs.frozen(eq=False)
class SmoothedMoments:
    """What `kernapply` returns: `smoothx` (None without `theta`), and the `smoothing` used."""

    smoothx: FloatArray | None = attrs.field(repr=False)
    smoothing: Smoothing


@kernapply.register(MomentModel)
def _general_kernapply(model: MomentModel, theta: Theta | None = None) -> Any:
    smoothed = smooth(model) if model.smoothing is None else model
    assert smoothed.smoothing is not None
    rows = None if theta is None else moments(smoothed, free_values(model, theta, "theta"))
    return SmoothedMoments(rows, smoothed.smoothing)
