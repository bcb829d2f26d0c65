"""k-class estimators: least squares, LIML, Fuller's and Nagar's."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import rows_left
from momentfit.covariance.base import one_variance
from momentfit.covariance.clusters import check_clusters
from momentfit.dispatch import Generic
from momentfit.errors import DataError, IdentificationError, SpecificationError, recording, warn
from momentfit.estimators.fit import Call, Fit
from momentfit.generics.doors import series
from momentfit.generics.models import linear_form
from momentfit.generics.private import check_identified, describe, linear_layout
from momentfit.generics.weak import get_k, kclass_fit, lse
from momentfit.models.base import MomentModel
from momentfit.models.identification import check_absorbed, dependence, rounded_dependence
from momentfit.models.linear import LinearModel, linear_equation
from momentfit.numerics import linalg
from momentfit.options import choose, listing, real
from momentfit.remodel.restricted import unrestricted
from momentfit.types import FloatArray

_TYPES = {"LIML": "LIML", "Fuller": "Fuller", "BTSLS": "BTSLS", "Nagar": "BTSLS"}
_NAMES = {
    "LIML": "limited-information maximum likelihood",
    "Fuller": "Fuller's modified LIML",
    "BTSLS": "bias-corrected two-stage least squares",
    "given": "k-class",
}

INDEFINITE = (
    "With kappa = {:.6g}, X′(I − κM)X is not positive definite: κ is too large for instruments "
    "this weak. Standard errors come from the sandwich. Prefer LIML or Fuller's estimator."
)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class KClassFit(Fit):
    """A fit by `kclass_fit` or `lse`. It has the attributes of `Fit`, and these.

    Attributes
    ----------
    kappa
        The κ that was used.
    type
        `"LIML"`, `"Fuller"`, `"BTSLS"`, or `"given"`.
    """

    kappa: float
    type: str = "given"


@describe.register(KClassFit)
def _kclass_description(thing: KClassFit) -> str:
    if thing.kappa == 0:
        return "least squares"
    return f"{_NAMES.get(thing.type, thing.type)} (kappa = {thing.kappa:.7g})"


def ratio_directions(top: FloatArray, bottom: FloatArray) -> FloatArray:
    """The b at which ‖top b‖/‖bottom b‖ is stationary, the least first, as columns.

    Either matrix may be singular. Stacked, they turn these b into orthonormal columns.
    """
    both, basis = linalg.orthonormalise(np.vstack([top, bottom]))
    size = both.shape[1]
    _, cosines, vectors = np.linalg.svd(both[: len(top)], len(top) < size)
    turn: FloatArray = vectors[::-1]
    if len(cosines) == size and cosines[-1] ** 2 > 0.5:
        # Cosines near one cannot be told apart, but their sines can.
        turn = np.linalg.svd(both[len(top) :], len(bottom) < size)[2]
    return basis @ turn.T


@attrs.frozen(eq=False)
class RotatedEquation:
    """y and X, restrictions substituted, in coordinates of which the first q span the instruments.

    Cross-products of these short columns are the mean cross-products of the data.
    """

    model: MomentModel
    parent: LinearModel
    y: FloatArray
    x: FloatArray
    regressors: FloatArray
    response: FloatArray
    """The coefficients of X, and of y, on the stored columns."""

    @classmethod
    def of(cls, model: MomentModel, purpose: str) -> "RotatedEquation":
        whole, restriction = unrestricted(model)
        parent, layout = linear_equation(whole, purpose), linear_layout.raw(model)
        if layout is None:
            raise SpecificationError(
                f"{purpose} takes only linear restrictions, not {listing(restriction.texts)}. "
                "Under IID, gmm_fit(model, 'cue') is LIML, and takes any."
            )
        root, regressors = parent.store.root(parent.row_weights), -layout.slopes[:, :, 0].T
        rotated = np.linalg.qr(root[:, parent.instrument_positions], "complete")[0].T @ root
        response = layout.offset[:, 0]
        return cls(model, parent, rotated @ response, rotated @ regressors, regressors, response)

    @property
    def spare_rows(self) -> int:
        """n − q, less the rank of any absorbed effects."""
        n, q = rows_left(self.model, whole_rank=True), self.model.q
        if n <= q:
            raise DataError(f"This estimator needs more rows than instruments, not {n} for {q}.")
        return n - q

    def liml_root(self) -> float:
        """κ − 1, the least value of e′Pe/e′Me."""
        q, both = self.model.q, np.column_stack([self.x, self.y])
        if q == self.model.k or len(linalg.independent(both, tol=1e-13)) <= self.model.k:
            return 0.0
        errors = both @ ratio_directions(both[:q], both[q:])[:, 0]
        outside = errors[q:] @ errors[q:]
        if outside < 1e-20:
            raise DataError(
                f"LIML does not exist: the {q} instruments fit {self.parent.response_name} and "
                "every regressor exactly. Use fewer instruments."
            )
        return float(errors[:q] @ errors[:q] / outside)

    def kappa(self, type: str, alpha: float) -> float:
        if type == "BTSLS":
            q, n = self.model.q, self.spare_rows + self.model.q
            included = linalg.norms(self.x[q:]) <= 1e-9 * linalg.norms(self.x)
            return n / (n - (q - int(included.sum())) + 2)
        return 1 + self.liml_root() - (alpha / self.spare_rows if type == "Fuller" else 0)

    def diagonalised(self, kappa: float) -> tuple[FloatArray, FloatArray]:
        """A matrix T and a vector h, such that T′X′XT/n = I and T′X̃′XT/n = diag(h)."""
        q = self.model.q
        if not self.model.k:
            return np.empty((0, 0)), np.empty(0)
        basis = ratio_directions(self.x[:q], self.x[q:])
        inside, outside = (linalg.norms(part @ basis) ** 2 for part in (self.x[:q], self.x[q:]))
        diagonal = inside + (1 - kappa) * outside
        if (np.abs(diagonal) <= 1e-13 * inside).any():
            raise IdentificationError(
                f"There is no k-class estimate with kappa = {kappa:.10g}: X′(I − κM)X is "
                "singular. Use a smaller k, or Fuller's estimator."
            )
        return basis, diagonal

    def shrunk(self, kappa: float, basis: FloatArray) -> FloatArray:
        """X̃ times `basis`."""
        columns = self.x @ basis
        columns[self.model.q :] *= 1 - kappa
        return columns

    def solve(self, kappa: float) -> FloatArray:
        """The k-class estimate."""
        basis, diagonal = self.diagonalised(kappa)
        return basis @ (self.y @ self.shrunk(kappa, basis) / diagonal)


def _fit(model: MomentModel, kappa: float | None, type: str, alpha: float, call: Call) -> KClassFit:
    equation = RotatedEquation.of(model, call.estimator.__name__)
    form, names = linear_form.raw(model), model.par_names
    check_absorbed(model)
    if kappa != 0:
        check_identified.raw(model)
    elif fault := dependence(equation.x, names, form.lengths) or rounded_dependence(form, names):
        raise IdentificationError(
            f"The regressors are collinear: {fault}. Drop it, or restrict the coefficients."
        )
    kappa = equation.kappa(type, alpha) if kappa is None else kappa
    theta = equation.solve(kappa)
    with recording() as notes:
        check_clusters(model)
        if kappa > 1 and one_variance(model) and (equation.diagonalised(kappa)[1] < 0).any():
            warn(INDEFINITE.format(kappa))
    return KClassFit(
        model=model, theta=theta, kappa=kappa, type=type, call=call, notes=tuple(notes)
    )


@kclass_fit.register(MomentModel)
def _general_kclass_fit(
    model: MomentModel, k: float | None = None, *, type: str = "LIML", alpha: float = 1
) -> KClassFit:
    if isinstance(k, str):
        raise SpecificationError(f"k is a number. To name an estimator, write type={k!r}.")
    call = Call(kclass_fit, {"k": k, "type": type, "alpha": alpha})
    type, alpha = choose("type", type, _TYPES), real("alpha", alpha, 0, closed=True)
    if k is None:
        return _fit(model, None, type, alpha, call)
    return _fit(model, real("k", k), "given", alpha, call)


@lse.register(MomentModel)
def _general_lse(model: MomentModel) -> KClassFit:
    return _fit(model, 0.0, "given", 0, Call(lse))


@get_k.register(MomentModel)
def _general_kappas(model: MomentModel, alpha: float = 1) -> "pd.Series[float]":
    equation, alpha = RotatedEquation.of(model, "get_k"), real("alpha", alpha, 0, closed=True)
    check_identified.raw(model)
    types = ("LIML", "Fuller")
    return series(np.array([equation.kappa(type, alpha) for type in types]), types)


def on_its_model(function: Generic[..., Any]) -> None:
    """Let a fit stand for its model, so that a method for that model's class is honoured."""

    @function.register(Fit)
    def _on_fitted_model(fit: Fit, *args: Any, **options: Any) -> Any:
        return function(fit._tested, *args, **options)


for _function in (kclass_fit, lse, get_k):
    on_its_model(_function)
