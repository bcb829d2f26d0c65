"""Private generics through which re-modellings pass a model's structure on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from momentfit.dispatch import generic
from momentfit.types import FloatArray, IntArray

if TYPE_CHECKING:
    from momentfit.covariance.specs import MomentCovariance
    from momentfit.data.store import Layout, Store
    from momentfit.estimators.fit import Fit
    from momentfit.models.base import MomentModel
    from momentfit.models.linear import LinearModel
    from momentfit.numerics.blocks import Blocks, Products
    from momentfit.numerics.factors import CovarianceRoot
    from momentfit.remodel.restriction import Restriction


@generic
def unrestricted(model: MomentModel) -> tuple[MomentModel, Restriction]:
    """The model without its restrictions, and the map h from its parameters to that model's."""


@generic
def reconfigure(model: MomentModel, **settings: Any) -> MomentModel:
    """The same moments under another `vcov`, `centered_vcov` or `obs_weights`. It is cheap."""


@generic
def rebuild(model: MomentModel, **changes: Any) -> MomentModel:
    """The model built again, on other data or with other fields."""


@generic
def reanchor(model: MomentModel, theta: FloatArray) -> MomentModel | None:
    """The model with other free parameters, which suit the neighbourhood of θ better, or None."""


@generic
def check_identified(model: MomentModel) -> None:
    """Raise an `IdentificationError` if it can be told beforehand that θ is not determined."""


@generic
def default_start(model: MomentModel) -> FloatArray | None:
    """Where a search starts: `theta0`, or for a linear model without one, 2SLS."""


@generic
def shared_moments(model: MomentModel, theta: FloatArray) -> FloatArray:
    """`eval_moment` for a caller that only reads the result, which can spare a copy."""


@generic
def moment_size(model: MomentModel, theta: FloatArray) -> FloatArray:
    """The root mean square of each moment: the unit in which its mean is judged to be zero."""


@generic
def instrument_columns(model: MomentModel) -> tuple[FloatArray, IntArray] | None:
    """Each moment's instrument, and the position of its residual; None without instruments."""


@generic
def instrument_root(model: MomentModel) -> FloatArray | None:
    """F with F'F = Z'Z/n, block-diagonal over equations; None without instruments."""


@generic
def iid_factor(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    """The homoskedastic S(θ), factored; None unless g is residuals times instruments."""


@generic
def one_variance(spec: MomentCovariance, model: MomentModel) -> bool:
    """Whether S(θ) is always a multiple of Z'Z, so that 2SLS is efficient."""


@generic
def linear_layout(model: MomentModel) -> Layout | None:
    """The moments as products of stored columns, if they are linear and can be had that way."""


@generic
def row_vcov(
    spec: MomentCovariance, model: MomentModel, blocks: Blocks, mean: FloatArray
) -> FloatArray:
    """The covariance of any columns that come in blocks of the model's rows."""


@generic
def products_vcov(
    spec: MomentCovariance, store: Store, model: MomentModel, products: Products
) -> FloatArray:
    """The covariance of products of stored columns, in one pass over wherever they are stored."""


@generic
def quadratic_layout(spec: MomentCovariance, model: MomentModel) -> Layout | None:
    """The layout, if S is `products_vcov` of it and so a quadratic in θ; otherwise None."""


@generic
def vcov_slope(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray, lambda_: FloatArray
) -> FloatArray:
    """A (q, k) matrix M with λ'M = ½ ∂(λ'S(θ)λ)/∂θ′, the part of the Jacobian that S explains."""


@generic
def independent_units(spec: MomentCovariance, model: MomentModel) -> tuple[int, str]:
    """How many independent terms S is the sum of, and what they are called."""


@generic
def independent_rows(spec: MomentCovariance, model: MomentModel) -> MomentModel:
    """The model with rows that GEL may treat as independent: smoothed, or summed by cluster."""


@generic
def linear_equation(model: MomentModel | Fit, purpose: str) -> LinearModel:
    """The one linear equation that a model or a fit is, or an error saying `purpose` needs one."""


@generic
def lr_statistic(fit_u: Fit, fit_r: Fit, **options: Any) -> float:
    """How much worse the restricted fit's criterion is, on the χ² scale."""


@generic
def lm_statistic(fit_r: Fit, directions: FloatArray) -> float:
    """The score statistic for moving the whole vector along the columns of `directions`."""


@generic
def describe(thing: object) -> str:
    """A few words on a model, a covariance or an estimator, for reprs and summaries."""
