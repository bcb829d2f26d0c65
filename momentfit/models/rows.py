"""Any columns on a model's rows, so that its covariance choice can be applied to them."""

from collections.abc import Sequence

import attrs
import numpy as np

from momentfit.generics.models import eval_moment
from momentfit.models.base import MomentModel, inherited
from momentfit.types import FloatArray


@attrs.frozen(kw_only=True, eq=False, repr=False)
class FixedRows(MomentModel):
    """Moments that are given numbers, with no parameter."""

    values: FloatArray


@eval_moment.register(FixedRows)
def _fixed_rows_moments(model: FixedRows, theta: FloatArray) -> FloatArray:
    return model.values


NO_THETA = np.empty(0)


def with_rows(
    model: MomentModel, values: FloatArray, names: Sequence[str] | None = None
) -> FixedRows:
    """A model whose moments are `values`, with the covariance, clusters and weights of `model`."""
    names = [f"column_{j}" for j in range(values.shape[1])] if names is None else names
    return FixedRows(values=values, **inherited(model, par_names=(), theta0=None, mom_names=names))
