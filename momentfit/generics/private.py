"""The private generics: what the package asks of its own classes, and users need not know."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from momentfit.dispatch import generic
from momentfit.types import FloatArray, IntArray

if TYPE_CHECKING:
    from momentfit.covariance.specs import Cluster, MomentCovariance
    from momentfit.data.effects import Absorbed, Effects
    from momentfit.data.sample import Sample
    from momentfit.data.store import Layout, Store
    from momentfit.estimators.fit import Fit
    from momentfit.models.base import MomentModel
    from momentfit.numerics.blocks import Blocks, Products
    from momentfit.numerics.factors import CovarianceRoot


@generic
def check_identified(model: MomentModel) -> None:
    """Raise an `IdentificationError` if it can be told beforehand that θ is not determined."""


@generic
def default_start(model: MomentModel) -> FloatArray | None:
    """Where a search starts: `theta0`, or for a linear model without one, 2SLS."""


@generic
def search_start(model: MomentModel) -> FloatArray | None:
    """`default_start`, or a better start that some work can find. Only a search asks for it."""


@generic
def information(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    """The S(θ) that a loss's curvature implies under `IID`, factored; None if it implies none."""


@generic
def moment_size(model: MomentModel, theta: FloatArray) -> FloatArray:
    """The root mean square of each moment: the unit in which its mean is judged to be zero."""


@generic
def instrument_columns(model: MomentModel) -> tuple[FloatArray, IntArray] | None:
    """Each moment's instrument, and the position of its residual; None without instruments."""


@generic
def weighting_columns(model: MomentModel) -> tuple[FloatArray, IntArray] | None:
    """The columns behind 2SLS weights. Unlike `instrument_columns`, they need not make up g."""


@generic
def instrument_root(model: MomentModel) -> FloatArray | None:
    """F with F'F = Z'Z/n, block-diagonal over equations; None without instruments."""


@generic
def iid_factor(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    """The homoskedastic S(θ), factored; None unless g is residuals times instruments."""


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
def lr_statistic(fit_u: Fit, fit_r: Fit, **options: Any) -> float:
    """How much worse the restricted fit's criterion is, on the χ² scale."""


@generic
def lm_statistic(fit_r: Fit, directions: FloatArray) -> float:
    """The score statistic for moving the whole vector along the columns of `directions`."""


@generic
def describe(thing: object) -> str:
    """A few words on a model, a covariance or an estimator, for reprs and summaries."""


@generic
def cluster_counts(sample: Sample, spec: Cluster, model: MomentModel) -> list[int]:
    """The number of clusters in each clustering variable, wherever the model's rows are."""


@generic
def recentre(
    fit: Fit, model: MomentModel
) -> tuple[MomentModel, Callable[[MomentModel], MomentModel] | None] | None:
    """Make the moments of `model` hold at the estimate, in a way that the fit's estimator heeds.

    Gives the model to draw rows from, and what to do to each draw. None if the estimator does
    not aim at the θ where the moments hold, so that rows must be drawn as they are.
    """


@generic
def purged_jacobian(
    spec: MomentCovariance, model: MomentModel, theta: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A root of V⁻¹, and that root times Kleibergen's D."""


@generic
def small_sample_vcov(
    fit: Fit, usual: Callable[[], Any], options: Mapping[str, Any], **asked: bool
) -> Any:
    """`vcov` under `small` or `jackknife`. `usual()` is the method's, under the other `options`."""


@generic
def count_effects(effects: Effects | Absorbed, model: MomentModel) -> Absorbed:
    """What the effects of `model` cost under its covariance."""


@generic
def effect_coefficients(model: MomentModel, theta: FloatArray) -> FloatArray:
    """Some coefficients of one equation's residual on the dummies of its absorbed effects."""


@generic
def labelled_influence(fit: Fit, method: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """`influence` as users get it: the method's rows, under `full` and `df_adj`, with labels."""


@generic
def data_model(model: MomentModel) -> MomentModel:
    """The model on whose rows `influence` reports, with the covariance that was chosen for them."""


@generic
def check_conditions(model: MomentModel, fit: Fit) -> None:
    """Refuse a fit whose first-order conditions leave out noise that counts under false moments."""
