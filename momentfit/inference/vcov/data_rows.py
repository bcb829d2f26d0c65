"""From a model's rows back to the data's, through any weighting, cluster sums and smoothing."""

from collections.abc import Callable

import numpy as np

from momentfit.covariance.specs import HAC, SERIAL
from momentfit.errors import SpecificationError
from momentfit.generics.private import data_model, describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import mean_of, moments
from momentfit.numerics import linalg
from momentfit.remodel.base import Step, is_mapped
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


def _unmixed(model: MomentModel) -> tuple[MomentModel, list[Step]]:
    """The model beneath the last step that mixes rows, and the steps down to it."""
    steps: list[Step] = []
    found, inner = (model, steps), model
    while is_mapped(inner):
        steps, mixes, inner = [*steps, inner.step], inner.step.mixes_rows, inner.parent
        found = (inner, steps) if mixes else found
    if found[0].smoothing is not None:
        raise SpecificationError(
            f"The smoothing of {describe.raw(model)} cannot be undone, so each data row's "
            "influence is not known. Smooth last, after merging or applying a Remodel."
        )
    return found


@data_model.register(MomentModel)
def _general_data_model(model: MomentModel) -> MomentModel:
    base = _unmixed(model)[0]
    # `smooth=True` declares a time series, whatever the covariance that it replaced.
    undeclared = model.smoothing is not None and not isinstance(base.vcov, SERIAL)
    return reconfigure(base, vcov=HAC()) if undeclared else base


def even_shares(model: MomentModel) -> FloatArray:
    """Each row's share in a mean, but for sampling weights."""
    weights = model.row_weights
    return weights.all_shares() if weights.scale is None else np.full(model.n, 1 / model.n)


def moment_errors(model: MomentModel, theta: FloatArray, centred: bool) -> FloatArray:
    """Each data row's part in ḡ, or in its error: g_i times the row's total weight in ḡ."""
    base, steps = _unmixed(model)
    mean, shares = mean_of(model, theta), model.row_weights.all_shares()
    for step in steps:
        theta, shares = step.expand(theta), step.adjoint(shares)
    rows = moments(base, theta) * shares[:, None]
    even = shares / shares.sum() if base.row_weights.scale is None else even_shares(base)
    for step in reversed(steps):
        rows = step.columns(rows)
        rows = rows if step.shift is None else rows - np.outer(even, step.shift)
    return rows - np.outer(even, mean) if centred else rows


def on_data_rows(
    model: MomentModel, theta: FloatArray, phi: FloatArray, response: Callable[[], FloatArray]
) -> FloatArray:
    """The d_i, given φ with θ̂ − θ ≈ its mean over the model's rows, sampling weights included.

    Where those rows are sums, a data row takes its own −Mg_i, M being `response()`. What that
    leaves of a cluster's total belongs to no one row, and is shared out.
    """
    steps, total = _unmixed(model)[1], phi * even_shares(model)[:, None]
    if not steps:
        return total
    if model.smoothing is not None:
        raise SpecificationError(
            "Under rob_to_miss a smoothed fit has no influence for each data row, since its "
            "conditions are not linear in the rows of a window. Use GMM with HAC."
        )
    outer = response()
    rest = total + moments(model, theta) @ outer.T * model.row_weights.all_shares()[:, None]
    for step in steps:
        sizes = step.apply(np.ones((len(step.adjoint(rest[:, 0])), 1)))
        rest = np.column_stack(list(map(step.adjoint, (rest / linalg.nonzero(sizes)).T)))
    return rest - moment_errors(model, theta, False) @ outer.T
