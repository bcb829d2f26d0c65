"""Hollow minima: where the CUE, ET or HD is low only because a few rows dominate S.

Those criteria pay a bounded price for ignoring a row. EL's is unbounded, which makes it the judge.
"""

from collections.abc import Callable

import attrs
import numpy as np

from momentfit.covariance.specs import IID
from momentfit.data.obs_weights import RowWeights
from momentfit.generics.private import iid_factor, linear_layout
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.numerics import blocks, linalg
from momentfit.numerics.derivatives import attempt
from momentfit.numerics.optimize import dual
from momentfit.types import FloatArray

_VARIANCE_RATIO = 4  # Nearer to the variance at two-step GMM, a minimum is merely rejected.
_PRICE_RATIO = 10  # EL over Q was typically below 3 at sound minima, and 74 or more at absurd ones.
_ROWS_PER_MOMENT = 5  # With fewer, the convex hull fails by chance.


def can_be_hollow(size: int, q: int, k: int) -> bool:
    """Whether the rule applies to so many rows, moments and parameters."""
    return 0 < k < q and size >= _ROWS_PER_MOMENT * q


def is_alike(variance: float, at_two_step: float) -> bool:
    """Whether two variances of λ′g that some S gives are too near for the rows' to be far apart."""
    return at_two_step < variance * _VARIANCE_RATIO / 2 < at_two_step * _VARIANCE_RATIO**2 / 4


def _log_terms(v: FloatArray) -> dual.Terms:
    slope = -1 / (1 - v)
    return np.log1p(-v), slope, -slope * slope


def is_hollow(
    rows: FloatArray, at_two_step: Callable[[], FloatArray | None], weights: RowWeights
) -> bool:
    """Judge the moments at some θ, taken as independent rows, beside those at two-step GMM."""
    scale = None if weights.scale is None else weights.scale[:, None]
    shares = weights.all_shares() if scale is None else np.full(len(rows), 1 / len(rows))
    rows = rows if scale is None else rows * scale
    with np.errstate(all="ignore"):
        factor = blocks.gram_root(rows, shares)
        if not np.isfinite(factor).all():
            return False
        used, lambda_ = linalg.independent(factor), np.zeros(rows.shape[1])
        whiten = linalg.invert_upper(linalg.upper(factor[:, used]))
        lambda_[used] = whiten @ ((shares @ rows)[used] @ whiten)
        fitted = rows @ lambda_
        explained = float(shares @ fitted**2)
        # Probabilities in proportion to 1 − λ′g balance the moments, so they bound EL from above.
        bound = -2 * shares @ np.log((1 - fitted) / (1 - explained))
        if bound <= _PRICE_RATIO * explained or (other := at_two_step()) is None:
            return False
        ratio = explained / (shares @ ((other if scale is None else other * scale) @ lambda_) ** 2)
        if 1 / _VARIANCE_RATIO <= ratio <= _VARIANCE_RATIO:
            return False
        rho = dual.continued_log(_log_terms, shares[shares > 0].min())
        return dual.maximise(rows, shares, rho, True, ceiling=_PRICE_RATIO * explained / 2) is None


@attrs.frozen(eq=False)
class HollowRule:
    """The rule for one model. `two_step` is called only for a point that looks suspect."""

    model: MomentModel
    two_step: Callable[[], FloatArray]
    is_plain: Callable[[FloatArray], bool] = lambda theta: False
    """A proof, cheaper than reading the rows, that θ is not hollow."""

    def holds(self, theta: FloatArray) -> bool:
        model = self.model
        if not can_be_hollow(model.row_weights.size, model.q, model.k) or self.is_plain(theta):
            return False
        rows = self._rows(theta) if rows_at_hand(model) else None
        if rows is None:
            return False
        return is_hollow(rows, lambda: self._rows(self.two_step()), model.row_weights)

    def _rows(self, theta: FloatArray) -> FloatArray | None:
        return attempt(lambda at: np.array(moments(self.model, at)), theta)


def is_homoskedastic(model: MomentModel, theta: FloatArray) -> bool:
    """Whether S is residuals' covariances times instruments', which no few rows can dominate."""
    return isinstance(model.vcov, IID) and iid_factor.raw(model, theta) is not None


def rows_at_hand(model: MomentModel) -> bool:
    """Whether the moments can be had row by row, as those of a Dask frame cannot."""
    layout = linear_layout.raw(model)
    return layout is None or layout.store.holds_rows
