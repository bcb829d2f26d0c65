"""`score_model`."""

from collections.abc import Mapping
from typing import Any

import attrs

from momentfit.applications.scores.model import ScoreModel
from momentfit.covariance.specs import IID, MomentCovariance, covariance_spec
from momentfit.data.obs_weights import ObsWeights
from momentfit.distributed.partitions import is_partitioned, needs_rows, table_of
from momentfit.errors import SpecificationError, recording
from momentfit.generics.models import eval_d_moment
from momentfit.keywords import keywords
from momentfit.metering import call_counted
from momentfit.models.base import Lineage, inherited, own_fields
from momentfit.models.build import moment_model
from momentfit.models.function import FunctionModel, MomentFunction, function_model
from momentfit.options import by_name, finite_vector, flag, floats, protected, spelling
from momentfit.remodel.merging import numbered
from momentfit.remodel.settings import with_settings
from momentfit.types import FloatArray, Theta


@keywords
def score_model(
    objective: str | MomentFunction,
    x: Any = None,
    *,
    data: object = None,
    theta0: Theta,
    loglik: bool = False,
    grad: MomentFunction | str | None = None,
    noise: float | None = None,
    vcov: str | MomentCovariance = "iid",
    vcov_options: Mapping[str, Any] | None = None,
    centered_vcov: bool = True,
    obs_weights: ObsWeights | None = None,
    missing: str = "drop",
) -> ScoreModel:
    """Build a model from a log-likelihood, a loss, or a formula for nonlinear least squares.

    Its moments are the scores −∂ℓ_i/∂θ, and `gmm_fit` minimises Σ w_i ℓ_i, under restrictions
    too. Keywords that are not listed are those of `moment_model`.

    Parameters
    ----------
    objective
        `objective(theta, x)`, which returns each row's loss ℓ_i. A formula such as
        `"y ~ a*exp(b*x)"` means the squared residuals.
    loglik
        Whether the function returns log-likelihoods, −ℓ_i, to be maximised.
    grad
        `grad(theta, x)`, the (n, k) derivatives of what the function returns; or `"jax"`.
    vcov
        `"iid"` gives the inverse information for a likelihood, and the classical errors for a
        formula. For other losses, and with sampling weights, it means `"MDS"`.

    Examples
    --------
    >>> def poisson(theta, y):
    ...     return y * theta[0] - np.exp(theta[0])
    >>> model = mf.score_model(poisson, np.array([1, 2, 6]), theta0={"a": 0}, loglik=True)
    >>> mf.gmm_fit(model)
    <ScoreFit: maximum likelihood; n=3; a=1.0986>
    """
    spec, missing = (
        covariance_spec(vcov, vcov_options),
        spelling("missing", missing, ("drop", "raise")),
    )
    settings: dict[str, Any] = {
        "vcov": spec,
        "centered_vcov": centered_vcov,
        "obs_weights": obs_weights,
    }
    own: dict[str, Any] = {"objective": objective, "loglik": flag("loglik", loglik)}
    x, theta0 = protected(x), protected(theta0)
    arguments = own | settings | {"x": x, "theta0": theta0, "grad": grad, "noise": noise}
    if is_partitioned(x) or is_partitioned(data):
        needs_rows("score_model")
    inner: Any
    if callable(objective):
        data, aliases = protected(data), {"data": "x"} if data is None else {}
        inner = _of_function(objective, data if x is None else x, theta0, grad, data, noise)
    else:
        _check_formula(objective, theta0, x=x, grad=grad, noise=noise, loglik=loglik or None)
        data, aliases = table_of(data), {}
        inner = moment_model([objective], data=data, theta0=theta0, missing=missing, **settings)
    lineage = Lineage(score_model, arguments | {"data": data, "missing": missing}, aliases=aliases)
    bare = attrs.evolve(inner, vcov=IID(), obs_weights=None, lineage=None)
    shared = inherited(inner, mom_names=inner.par_names)
    model = ScoreModel(inner=bare, lineage=lineage, **own | shared)
    return with_settings(model, missing, **settings) if callable(objective) else model  # type: ignore[return-value]


def _check_formula(formula: object, theta0: Any, **for_functions: Any) -> None:
    if not isinstance(formula, str):
        raise SpecificationError(
            f"objective must be a function or one formula, not {type(formula).__name__}."
        )
    for name, value in for_functions.items():
        if value is not None:
            raise SpecificationError(
                f"{name} is for functions. A formula means least squares: it takes its columns "
                "from data=, has no instruments, and is differentiated exactly."
            )
    if not by_name(theta0):
        raise SpecificationError(
            "A formula needs theta0 as a dict that names its parameters, as in "
            "score_model('y ~ a*exp(b*x)', data=frame, theta0={'a': 1, 'b': 0})."
        )


@attrs.frozen(eq=False)
class _RowGradient:
    """The user's `grad`. Called, it gives the mean that a `FunctionModel` expects."""

    function: MomentFunction

    def rows(self, theta: FloatArray, x: Any, n: int | None = None) -> FloatArray:
        found = self.function(theta, x)
        rows, k = floats("The result of grad", found), len(theta)
        rows = rows.T if isinstance(found, (list, tuple)) else rows
        rows = rows[:, None] if rows.ndim == 1 and k == 1 else rows
        if rows.ndim != 2 or rows.shape != (n or len(rows), k):
            raise SpecificationError(
                f"grad returned shape {rows.shape}. It must be ({n or 'n'}, {k}): a row for each "
                "row of the objective, and a column for each parameter."
            )
        return rows

    def __call__(self, theta: FloatArray, x: Any) -> FloatArray:
        return self.rows(theta, x).mean(axis=0)[None]


@attrs.frozen(kw_only=True, eq=False, repr=False)
class _WithRowGradient(FunctionModel):
    """One column, whose derivatives the user gives row by row."""


@eval_d_moment.register(_WithRowGradient)
def _row_gradients(
    model: Any,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> Any:
    rows = call_counted(model.grad.rows, theta.copy(), model._argument, model.n)
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    return (shares @ rows)[None] if lambda_ is None else rows * (lambda_ * shares)[:, None]


def _of_function(
    function: MomentFunction, x: Any, theta0: Any, grad: Any, data: object, noise: float | None
) -> FunctionModel:
    if theta0 is None:
        raise SpecificationError("score_model needs theta0: a start for each parameter.")
    names = tuple(by_name(theta0) or numbered(floats("theta0", theta0).size))
    theta = finite_vector(theta0, names, "theta0")
    grad = _RowGradient(grad) if callable(grad) else grad
    with recording() as notes:
        start = dict(zip(names, theta, strict=True))
        model = function_model(function, x, start, grad, data, noise, is_loss=True)
    if model.q > 1:
        raise SpecificationError(
            f"The objective returned {model.q} columns. It must return one number for each row. "
            "For moments, use moment_model."
        )
    if callable(model.grad):
        model = _WithRowGradient(**own_fields(model, object))
        _row_gradients(model, theta)
    return attrs.evolve(model, notes=tuple(notes))
