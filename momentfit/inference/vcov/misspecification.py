"""Standard errors that hold under misspecification: a fit's own conditions as a model."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.base import one_variance, smoothing_scale
from momentfit.covariance.specs import IID, MDS, Cluster
from momentfit.covariance.weights import (
    MomentWeights,
    RootWeights,
    instrument_weights,
    optimal_weights,
    root_of,
)
from momentfit.errors import SpecificationError, warn
from momentfit.estimators.fit import Fit
from momentfit.estimators.gmm.fits import FirstStep, GmmFit
from momentfit.generics.doors import series
from momentfit.generics.estimators import eval_gmm
from momentfit.generics.inference import fit_eta, mom_fct, vcov
from momentfit.generics.models import eval_weights
from momentfit.generics.private import describe, iid_factor, instrument_columns
from momentfit.generics.remodel import select_moments
from momentfit.inference.vcov.sandwich import lifted
from momentfit.models.base import MomentModel, inherited
from momentfit.models.defaults import jacobian_rows, mean_of, moments, root_mean_squares
from momentfit.models.function import FunctionModel
from momentfit.numerics import linalg
from momentfit.options import floats
from momentfit.remodel.independence import absorb_weights, sum_clusters
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

_OFF_THE_ROOT = 0.05  # In standard errors: far above any solver's tolerance.
_ROUNDING = 1e-9  # Conditions this much smaller than the rest are zero but for rounding.


def interior_eta(fit: Fit) -> "pd.Series[float]":
    """η, for a fit whose first-order conditions hold."""
    if fit.convergence.binding:
        raise SpecificationError(
            "rob_to_miss rests on the first-order conditions, which do not hold where a bound or "
            "a constraint binds. Impose it with rest_model instead."
        )
    return fit_eta(fit)


def _conditions_model(fit: Fit, eta: "pd.Series[float]", like: MomentModel, **changes: Any) -> Any:
    """The just-identified model that `mom_fct` defines, with the rows and covariance of `like`."""
    fields = inherited(absorb_weights(like), par_names=eta.index, mom_names=eta.index, theta0=None)
    return FunctionModel(g=mom_fct.raw, x=fit, **fields | changes)


def robust_vcov(fit: Fit) -> FloatArray:
    """The MDS covariance of η in the just-identified model that `mom_fct` defines."""
    eta = interior_eta(fit)
    conditions = _conditions_model(fit, eta, fit.model, vcov=MDS())
    check_root(fit, moments(conditions, eta.to_numpy()))
    return vcov(eval_gmm(conditions, eta)).to_numpy()


def check_root(fit: Fit, rows: FloatArray) -> None:
    """Warn unless the fit solves the conditions that `rob_to_miss` differentiates."""
    weights, spread = fit.model.row_weights, root_mean_squares(rows)
    varies = spread > _ROUNDING * spread.max(initial=0)
    off = np.abs(weights.all_shares() @ rows if weights.scale is None else rows.mean(axis=0))
    distance = (off[varies] / spread[varies]).max(initial=0) * np.sqrt(weights.size)
    if fit.converged and distance > _OFF_THE_ROOT:
        warn(
            f"rob_to_miss is not valid here: the estimate misses the first-order conditions of "
            f"{describe.raw(fit)} by {distance:.2g} standard errors, as after a penalised solver "
            "or at given values. Use the bootstrap, or register mom_fct and fit_eta for the fit."
        )


def read_eta(eta: Any, size: int, parts: str) -> FloatArray:
    """Check the length of η."""
    values = floats("eta", eta).ravel()
    if values.size != size:
        raise SpecificationError(
            f"eta needs {size} values for this fit ({parts}), not {values.size}. "
            "fit_eta(fit) gives them at the estimate."
        )
    return values


Spread = Callable[[FloatArray], FloatArray]
"""From λ to the rows Ξ_i λ, where the mean of the Ξ_i is W⁻¹."""


@attrs.frozen(eq=False)
class _Conditions:
    """A GMM fit's first-order conditions (Hall and Inoue 2003; Hwang, Kang and Lee 2022)."""

    fit: GmmFit
    kind: str
    model: MomentModel
    """The fit's model on the moments in use."""
    rows: MomentModel
    """The same, with sampling weights multiplied in."""

    @classmethod
    def of(cls, fit: GmmFit) -> "_Conditions":
        model, kind = fit.model, {"eval": "onestep"}.get(fit.type, fit.type)
        if one_variance(model) and kind in ("twostep", "iter"):
            kind = "tsls"
        homoskedastic = isinstance(model.vcov, IID) and iid_factor.raw(model, fit.estimate)
        if (
            not isinstance(model.vcov, (IID, MDS))
            or (homoskedastic and kind not in ("onestep", "tsls"))
            or kind not in ("onestep", "tsls", "twostep", "iter", "cue")
            or (kind == "twostep" and not (fit.first_step and fit.first_step.weights))
        ):
            raise SpecificationError(
                f"rob_to_miss and mom_fct do not cover {describe.raw(fit)} under "
                f"{describe.raw(model.vcov)}. They need vcov='MDS' and one-step, two-step (not "
                "from 'EbyE'), iterated or continuously updated GMM; or 2SLS under IID. For "
                "clusters or time series use gel_fit; for clusters also bootstrap(scheme='robust')."
            )
        if model.q > model.k and not (used := root_of(fit.weights, model).any(axis=0)).all():
            model = select_moments(model, np.flatnonzero(used))
        return cls(fit, kind, model, absorb_weights(model))

    def root(self, weights: MomentWeights) -> FloatArray:
        """A root of the weights that the moments in use bear, those set aside being their sums."""
        whole = self.fit.model
        root, at = root_of(weights, whole), [whole.mom_names.index(n) for n in self.model.mom_names]
        if not np.delete(root, at, axis=1).any():
            return root[:, at]
        rows = moments(whole, self.fit.estimate)
        return root @ (linalg.pseudo_inverse(rows[:, at]) @ rows).T

    def fixed(self, weights: MomentWeights, two_sls: bool) -> tuple[FloatArray, Spread]:
        """A root of the W of a step that estimates no S, and its Ξ_i."""
        if not two_sls:
            root = linalg.upper(self.root(weights))
            inverse = linalg.invert_upper(root)
            return root, lambda lambda_: inverse @ (lambda_ @ inverse)
        found = instrument_columns.raw(self.model)
        if found is None:
            raise SpecificationError("rob_to_miss after 2SLS weights needs unsmoothed moments.")
        (z, equations), scale = found, self.model.row_weights.scale
        members = np.equal.outer(equations, np.unique(equations))
        weighted = z if scale is None else z * scale[:, None]
        root = instrument_weights(self.model).root
        return root, lambda lambda_: weighted * (z @ (members * lambda_[:, None]) @ members.T)

    def own(self) -> tuple[FloatArray, Spread]:
        two_sls = self.kind == "tsls"
        return self.fixed(MomentWeights() if two_sls else self.fit.weights, two_sls)

    def first(self) -> tuple[FloatArray, Spread]:
        assert self.fit.first_step is not None and self.fit.first_step.weights is not None
        weights = self.fit.first_step.weights
        return self.fixed(weights, getattr(weights, "kind", None) == "2SLS")

    def eta(self) -> "pd.Series[float]":
        model, theta = self.model, self.fit.estimate

        def multipliers(root: Callable[[], FloatArray], at: FloatArray) -> FloatArray:
            if model.q == model.k:
                return np.zeros(model.q)
            half = root()
            return half.T @ (half @ mean_of(model, at))

        def last() -> FloatArray:
            if self.kind in ("iter", "cue"):
                plain = reconfigure(model, centered_vcov=False)
                return optimal_weights(plain, theta).root * float(np.sqrt(smoothing_scale(model)))
            return self.root(self.fit.weights) if self.kind == "twostep" else self.own()[0]

        blocks = {"": theta, "lambda.": multipliers(last, theta)}
        if self.kind == "twostep":
            assert self.fit.first_step is not None
            first = self.fit.first_step.theta
            blocks["first."] = first
            blocks["first.lambda."] = multipliers(lambda: self.first()[0], first)
            if model.centered_vcov:
                blocks["first.mean."] = mean_of(model, first)
        names = [
            prefix + name
            for prefix in blocks
            for name in (model.par_names if prefix in ("", "first.") else model.mom_names)
        ]
        return series(np.concatenate(list(blocks.values())), tuple(names))

    def evaluate(self, eta: Any) -> FloatArray:
        model, (k, q) = self.rows, (self.model.k, self.model.q)
        extra = (k + q + q * model.centered_vcov) * (self.kind == "twostep")
        eta = read_eta(eta, k + q + extra, "θ and λ" + ", then the first step's" * bool(extra))
        theta, lambda_, first, first_lambda, centre = np.split(eta, np.cumsum([k, q, k, q]))
        g, pull = moments(model, theta), jacobian_rows(model, theta, lambda_)
        if self.kind == "cue":
            return np.asarray(np.hstack([pull, g]) * (1 - g @ lambda_)[:, None])
        if self.kind == "iter":
            return np.hstack([pull, g - g * (g @ lambda_)[:, None]])
        if self.kind != "twostep":
            return np.hstack([pull, g - self.own()[1](lambda_)])
        before = moments(model, first)
        u = before - centre if centre.size else before
        blocks = [pull, g - u * (smoothing_scale(model) * (u @ lambda_))[:, None]]
        blocks.append(jacobian_rows(model, first, first_lambda))
        blocks.append(before - self.first()[1](first_lambda))
        return np.hstack([*blocks, u] if centre.size else blocks)


def _conditions(fit: GmmFit) -> _Conditions:
    return fit.memo.get(_Conditions, lambda: _Conditions.of(fit.regular))


@fit_eta.register(GmmFit)
def _gmm_eta(fit: GmmFit) -> "pd.Series[float]":
    return _conditions(fit).eta()


@mom_fct.register(object, GmmFit)
def _gmm_conditions(eta: Any, fit: GmmFit) -> FloatArray:
    return _conditions(fit).evaluate(eta)


def miss_robust_vcov(fit: Fit) -> FloatArray:
    """The covariance that studentises the bootstrap's draws where they are not recentred."""
    overidentified = fit.model.q > fit.model.k
    if overidentified and isinstance(fit, GmmFit) and isinstance(fit.model.vcov, Cluster):
        return lifted(fit, _clustered(fit.regular))
    # Without overidentification the moments cannot be false, and `vcov` need not know the option.
    options = {} if fit.model.q == fit.model.k else {"rob_to_miss": True}
    return np.asarray(vcov(fit, **options), dtype=np.float64)


def _clustered(fit: GmmFit) -> FloatArray:
    model = fit.model
    if fit.type not in ("twostep", "iter", "cue"):
        # The weights ignore the clusters, so the conditions are those of independent rows.
        by_row = attrs.evolve(fit, model=reconfigure(model, vcov=MDS()), weights=fit.weights)
        eta = fit_eta(by_row)
        conditions = _conditions_model(by_row, eta, model)
        return vcov(eval_gmm(conditions, eta)).to_numpy()[: model.k, : model.k]
    # On the clusters' sums this is the same estimator, but for the centring of unequal clusters
    # and the noise in 2SLS first-step weights. Percentile-t needs only that the sample and the
    # draws are scaled by one rule.
    sums, first = sum_clusters(model), fit.first_step
    assert first is not None
    if isinstance(first.weights, RootWeights):
        first = FirstStep(first.theta, attrs.evolve(first.weights, kind="given"))
    weights = eval_weights(sums, first.theta if fit.type == "twostep" else fit.estimate)
    summed = attrs.evolve(fit, model=sums, weights=weights, first_step=first)
    return vcov(summed, rob_to_miss=True).to_numpy()
