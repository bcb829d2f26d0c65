"""Kernel smoothing of the moments, which makes GEL valid for time series."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
from scipy import fft

from momentfit.covariance.series import Axis, axis_of, bandwidth_of, timeline_of
from momentfit.covariance.specs import HAC, MDS, SERIAL, DriscollKraay, require_one_series, time_of
from momentfit.covariance.weights import identity_weights
from momentfit.data.order import check_order
from momentfit.data.sample import Sample
from momentfit.data.tables import Table
from momentfit.data.timeline import times_at
from momentfit.errors import SpecificationError
from momentfit.generics.estimators import solve_gmm
from momentfit.generics.models import freeze_vcov
from momentfit.generics.remodel import kernapply
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.options import flag, real, spelling, vector
from momentfit.remodel.base import Changes, Mapped, Step
from momentfit.remodel.independence import absorb_weights
from momentfit.remodel.restricted import free_values, under_restrictions, unrestricted
from momentfit.remodel.settings import reconfigure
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
class Smooth(Step):
    """Moving averages of the rows. Their `MDS` covariance is multiplied by `window.scale`."""

    window: Smoothing
    by_rule: bool
    """Whether the window was chosen from the data, and so is chosen again when they change."""
    axis: Axis | None = None
    """If the rows have times: where they are summed, with no gap wide enough to hold a window."""
    counts: FloatArray | None = None

    moves_rows: ClassVar[bool] = True
    mixes_rows: ClassVar[bool] = True

    def apply(self, rows: FloatArray) -> FloatArray:
        series = rows if self.axis is None else self.axis.laid(rows, self.counts)
        return moving_average(series, self.window.weights)

    def adjoint(self, shares: FloatArray) -> FloatArray:
        weights = self.window.weights
        series = moving_average(np.pad(shares, len(weights) - 1)[:, None], weights)[:, 0]
        found = series if self.axis is None else self.axis.read(series)
        return found if self.counts is None else found * self.counts

    def fields(self, parent: MomentModel) -> dict[str, Any]:
        reach = len(self.window.weights) // 2
        settings: dict[str, Any] = {"vcov": MDS(), "smoothing": self.window}
        if self.axis is None:
            rows = parent.sample_rows.take(np.arange(reach, parent.n - reach))
        else:
            rows, settings["obs_weights"] = _centres(parent, reach), None
        return {"n": rows.n, "origin": rows} | settings

    def words(self, model: Mapped) -> str:
        return f"smoothed ({self.window.kernel} window, bandwidth {self.window.bw:.4g})"

    def replay(self, parent: MomentModel, changes: Changes) -> MomentModel:
        if "smooth" in changes:
            return maybe_smooth(parent, changes["smooth"])
        if self.automatic and not isinstance(parent.vcov, SERIAL):
            return parent
        stale = self.by_rule and not changes.keys() <= {"theta0", "centered_vcov"}
        return smooth(parent, None if stale else self.window, self.by_rule, self.automatic)


def _centres(model: MomentModel, reach: int) -> Sample:
    """The periods in the middle of the windows that fit the series and hold a row."""
    assert isinstance(model.vcov, SERIAL)
    line = timeline_of(model.vcov, model)
    slots = line.slots(1, 2 * reach + 1)
    centres = np.arange(reach, slots[-1] + 1 - reach)
    nearest = np.searchsorted(slots, centres - reach)  # The first occupied period in each.
    periods = line.periods[nearest] + centres - slots[nearest]
    return Sample(Table(times_at(line.calendar, periods).rename(line.name), ()))


def choose_window(model: MomentModel) -> Smoothing:
    """The window that goes with the model's HAC settings, or with HAC's defaults."""
    spec = model.vcov if isinstance(model.vcov, SERIAL) else HAC()
    # Squaring the moments convolves the window with itself: flat gives Bartlett, and a triangle
    # gives Parzen, each with twice the reach.
    shape, implied = (
        ("bartlett", "parzen") if spec.kernel == "parzen" else ("truncated", "bartlett")
    )
    if isinstance(spec.bw, float):
        return Smoothing.window(shape, spec.bw)
    if isinstance(spec, DriscollKraay):
        return Smoothing.window(shape, bandwidth_of(spec, model) / 2)
    rule = attrs.evolve(spec, kernel=implied, prewhite=0)
    start = vector(solve_gmm(model, identity_weights(model)).theta, model.par_names)
    bw = freeze_vcov.raw(rule, reconfigure(model, centered_vcov=True), start).bw
    return Smoothing.window(shape, bw / 2 if isinstance(spec.bw, str) else bw)


def smooth(
    model: MomentModel, window: Smoothing | None, by_rule: bool = False, automatic: bool = False
) -> MomentModel:
    """Smooth a model. Restrictions stay outermost, and so inherit their parent's bandwidth."""
    spec, counts = model.vcov, model.row_weights.counts
    require_one_series(spec, "Smoothing")
    timed = time_of(spec) is not None
    if not timed and (counts is not None or spec.references):
        raise SpecificationError(
            "Smoothing is for a time series: it cannot go with clusters or frequency weights."
        )
    if not timed:
        check_order(model.sample_rows)
    chosen = window or choose_window(unrestricted(model)[0])
    axis = None
    if timed and isinstance(spec, SERIAL):
        axis = axis_of(spec, model, model.q, len(chosen.weights))
    length, units = (model.n, "rows") if axis is None else (axis.length, "periods")
    if (left := length - len(chosen.weights) + 1) <= model.q:
        raise SpecificationError(
            f"Smoothing with bandwidth {chosen.bw:.4g} leaves {max(left, 0)} of "
            f"{length} {units} for {model.q} moments. Give a smaller one: "
            f"vcov={'DriscollKraay' if isinstance(spec, DriscollKraay) else 'HAC'}(bw=...)."
        )
    step = Smooth(
        window=chosen,
        by_rule=by_rule or window is None,
        automatic=automatic,
        axis=axis,
        counts=counts,
    )
    return under_restrictions(absorb_weights(model), step.wrap)


def maybe_smooth(model: MomentModel, choice: bool | Smoothing) -> MomentModel:
    """Apply the argument `smooth`."""
    if isinstance(choice, Smoothing):
        return smooth(model, choice)
    return smooth(model, None) if flag("smooth", choice) else model


@attrs.frozen(eq=False)
class SmoothedMoments:
    """What `kernapply` returns: `smoothx` (None without `theta`), and the `smoothing` used."""

    smoothx: FloatArray | None = attrs.field(repr=False)
    smoothing: Smoothing


@kernapply.register(MomentModel)
def _general_kernapply(model: MomentModel, theta: Theta | None = None) -> Any:
    smoothed = smooth(model, None) if model.smoothing is None else model
    assert smoothed.smoothing is not None
    rows = None if theta is None else moments(smoothed, free_values(model, theta, "theta"))
    return SmoothedMoments(None if rows is None else np.array(rows), smoothed.smoothing)
