"""The moments' sums within periods or places, from rows that come in blocks."""

import numpy as np

from momentfit.models.base import MomentModel
from momentfit.numerics import blocks
from momentfit.numerics.blocks import Blocks
from momentfit.types import FloatArray, IntArray


def centred_sums(
    model: MomentModel, rows: Blocks, mean: FloatArray, codes: IntArray, count: int
) -> FloatArray:
    """The sums of the u_i within groups."""
    weights = model.row_weights
    (sums,) = blocks.group_sums(rows, [(codes, count)], len(mean), weights.values)
    return sums - np.outer(np.bincount(codes, weights.counts, count), mean * model.centered_vcov)
