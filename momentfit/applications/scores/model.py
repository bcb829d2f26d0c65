"""`ScoreModel`: the scores of a loss as moments, and what re-modellings keep of that loss."""

from typing import Any, ClassVar

import attrs
import numpy as np

from momentfit.errors import SpecificationError
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    fitted,
    mean_moment,
    predict,
    residuals,
)
from momentfit.generics.private import describe, information
from momentfit.generics.remodel import subset
from momentfit.models.base import BuiltModel, MomentModel, noise_of
from momentfit.models.defaults import jacobian_rows, moments, require_theta
from momentfit.numerics import factors, linalg
from momentfit.numerics.curvature import Curvature
from momentfit.numerics.factors import CovarianceRoot
from momentfit.options import read_only
from momentfit.remodel.base import Mapped, is_mapped, original
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.restriction import Restriction
from momentfit.remodel.selection import Shift
from momentfit.remodel.subsetting import Subset
from momentfit.types import FloatArray

_REMEMBERED = 4  # Scores and Hessians at the latest points. A check asks for them again.


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ScoreModel(BuiltModel):
    """The scores −∂ℓ_i/∂θ of a loss ℓ, which `gmm_fit` minimises. `score_model` builds it.

    Attributes
    ----------
    objective
        The function, or the formula of least squares.
    loglik
        Whether the function returns log-likelihoods, −ℓ_i.
    """

    objective: Any
    loglik: bool = False
    inner: MomentModel = attrs.field(repr=False)
    """One column: what the function returns, or the formula's residuals."""
    _latest: dict[tuple[str, bytes], FloatArray] = attrs.field(factory=dict, init=False)

    _has_noise: ClassVar[bool] = True
    shared_attributes: ClassVar = ("objective", "loglik")

    @property
    def noise(self) -> float | None:
        return noise_of(self.inner)

    @property
    def _counts_calls(self) -> bool:
        return not self.is_squares

    @property
    def _differentiated(self) -> MomentModel:
        return self.inner

    @property
    def is_squares(self) -> bool:
        return isinstance(self.objective, str)

    @property
    def is_exact(self) -> bool:
        """Whether the scores are had without differences."""
        return self.is_squares or original(self.inner).grad is not None

    @property
    def sign(self) -> int:
        """What turns the loss into `fit.objective`."""
        return -1 if self.loglik else 1

    def column(self, theta: FloatArray) -> FloatArray:
        return moments(self.inner, theta)[:, 0]

    def column_slopes(self, theta: FloatArray) -> FloatArray:
        def compute() -> FloatArray:
            rows = jacobian_rows(self.inner, theta, np.ones(1))
            if self.is_exact:
                return rows
            return Curvature(self.column, lambda _: rows, theta, noise=self.noise).sharper_slopes()

        return self._recall("slopes", theta, compute)

    def losses(self, theta: FloatArray) -> FloatArray:
        """The ℓ_i."""
        values = self.column(theta)
        return values**2 if self.is_squares else self.sign * values

    def slopes(self, theta: FloatArray) -> FloatArray:
        """The ∂ℓ_i/∂θ′."""
        factor = 2 * self.column(theta)[:, None] if self.is_squares else self.sign
        return factor * self.column_slopes(theta)

    def curvature(self, theta: FloatArray) -> Curvature:
        return Curvature(self.losses, self.slopes, theta, self.is_exact, self.noise)

    def hessian(self, theta: FloatArray) -> FloatArray:
        """The whole mean Hessian."""
        shares = self.row_weights.all_shares()
        return self._recall("hessian", theta, lambda: self.curvature(theta).summed(shares))

    def hessian_root(self, theta: FloatArray) -> CovarianceRoot:
        """A, factored: the mean Hessian, or for least squares 2J′J/n. NaN if it is not finite."""
        if self.is_squares:
            spread = np.sqrt(2 * self.row_weights.all_shares())[:, None]
            return CovarianceRoot(linalg.upper(self.column_slopes(theta) * spread))
        found = self.hessian(theta)
        return factors.any_factor(found) if np.isfinite(found).all() else CovarianceRoot(found)

    def _recall(self, kind: str, theta: FloatArray, compute: Any) -> FloatArray:
        if (found := self._latest.get(key := (kind, theta.tobytes()))) is None:
            with np.errstate(all="ignore"):
                found = self._latest[key] = read_only(compute())
            for old in [each for each in list(self._latest) if each[0] == kind][:-_REMEMBERED]:
                self._latest.pop(old, None)
        return found


@attrs.frozen(eq=False)
class Loss:
    """A model as the loss ℓ_i + `tilt`′θ of a `ScoreModel`, at θ = h(φ)."""

    scores: ScoreModel
    tilt: FloatArray
    h: Restriction

    @classmethod
    def of(cls, model: MomentModel) -> "Loss | None":
        """None unless its moments are still all the scores of a loss."""
        (inner, h), tilt = unrestricted(model), np.zeros(model.q)
        while is_mapped(inner) and isinstance(step := inner.step, Shift):
            inner, tilt = inner.parent, tilt + step.shift
        kept = isinstance(inner, ScoreModel) and not eval_moment.own(inner)
        return cls(inner, tilt, h) if kept else None  # type: ignore[arg-type]

    def total(self, theta: FloatArray) -> float:
        """Σ w_i ℓ_i at a whole vector."""
        weights = self.scores.row_weights
        return float(weights.size * (weights.mean(self.scores.losses(theta)) + self.tilt @ theta))


@describe.register(ScoreModel)
def _score_description(thing: ScoreModel) -> str:
    name = getattr(thing.objective, "__name__", type(thing.objective).__name__)
    return f"{type(thing).__name__}: {thing.objective if thing.is_squares else name}"


@eval_moment.register(ScoreModel)
def _scores(model: ScoreModel, theta: FloatArray) -> FloatArray:
    return -model.slopes(theta)


@eval_d_moment.register(ScoreModel, relies_on=[eval_moment, mean_moment])
def _score_jacobian(
    model: ScoreModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    if imp_prob is None and lambda_ is None:
        return -model.hessian(theta)
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    with np.errstate(all="ignore"):
        if lambda_ is None:
            return -model.curvature(theta).summed(shares)
        return -model.curvature(theta).times(np.asarray(lambda_, float)) * shares[:, None]


@information.register((ScoreModel, Mapped))
def _score_information(model: MomentModel, theta: FloatArray) -> CovarianceRoot | None:
    if (loss := Loss.of(model)) is None or not model.row_weights.keeps_iid:
        return None
    scores, whole = loss.scores, loss.h.expand(theta)
    if not scores.is_squares:
        # Analytic weights describe the variance of a residual, which a likelihood lacks.
        is_likelihood = scores.loglik and model.row_weights.scale is None
        return scores.hessian_root(whole) if is_likelihood else None
    deviation = np.sqrt(2 * model.row_weights.mean(scores.losses(whole)))
    return CovarianceRoot(deviation * scores.hessian_root(whole).rows)


@subset.register(ScoreModel, relies_on=[eval_moment])
def _score_subset(model: ScoreModel, rows: Any) -> MomentModel:
    step = Subset.of(model, rows)
    return step.absorb(model, inner=subset.raw(model.inner, step.rows))


def _equation(model: ScoreModel) -> MomentModel:
    if not model.is_squares:
        raise SpecificationError(
            f"{describe.raw(model)} has no residuals, fitted values or predictions: those need a "
            "formula. eval_moment gives the scores."
        )
    return model.inner


@residuals.register(ScoreModel)
def _score_residuals(model: ScoreModel, theta: FloatArray | None = None) -> FloatArray:
    return moments(_equation(model), require_theta(theta, model))[:, 0]


@fitted.register(ScoreModel)
def _score_fitted(model: ScoreModel, theta: FloatArray | None = None) -> FloatArray:
    return np.array(fitted.raw(_equation(model), require_theta(theta, model)))[:, 0]


@d_residuals.register(ScoreModel)
def _score_d_residuals(model: ScoreModel, theta: FloatArray) -> FloatArray:
    return jacobian_rows(_equation(model), theta, np.ones(1))


@predict.register(ScoreModel)
def _score_prediction(model: ScoreModel, data: object = None, theta: Any = None) -> Any:
    return predict.raw(_equation(model), data, theta).iloc[:, 0].rename(None)
