"""Applying a model's covariance choice to other columns than its moments."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.covariance.base import covariance_of
from momentfit.errors import MissingMethodError, SpecificationError
from momentfit.generics.models import freeze_vcov
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.models.linear import LinearModel
from momentfit.models.rows import NO_THETA, with_rows
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray


def reinstrumented(
    model: LinearModel, columns: FloatArray, names: Sequence[str], **changes: Any
) -> LinearModel:
    """The model with combinations of its stored columns added, the first of them as instruments.

    It keeps its class, so a covariance that a user registered for that class still applies.
    """
    return attrs.evolve(
        model,
        store=model.store.extended(columns),
        instrument_positions=model.store.width + np.arange(len(names)),
        mom_names=names,
        lineage=None,
        origin=model.sample_rows,
        **changes,
    )


def require_same(found: FloatArray | None, model: MomentModel, theta: FloatArray) -> None:
    """Refuse to go on unless `found` is the model's S(θ), so that no user's method is bypassed."""
    own = covariance_of(model, theta)
    scale = np.sqrt(np.abs(own.diagonal()))
    if found is None or (np.abs(found - own) > 1e-6 * np.outer(scale, scale)).any():
        raise SpecificationError(
            "This needs the covariance of further columns beside the moments, and "
            f"{describe.raw(model.vcov)} gives only that of the moments of {describe.raw(model)}. "
            "A method of moment_vcov for MomentModel that reads only eval_moment would serve. "
            "ar_test and the AR and S sets need none."
        )


def require_rows_suffice(model: MomentModel, theta: FloatArray) -> None:
    """Refuse a covariance that reads more of the model than the rows of its moments."""
    frozen = reconfigure(model, vcov=freeze_vcov.raw(model.vcov, model, theta))
    rows = with_rows(frozen, moments(model, theta), model.mom_names)
    try:
        found = covariance_of(rows, NO_THETA)
    except (MissingMethodError, SpecificationError, AttributeError):
        found = None
    require_same(found, model, theta)
