"""A GMM fit's first-order conditions (Hall and Inoue 2003; Hwang, Kang and Lee 2022).

They are the gradient in (θ, λ) of λ′g_i − ½λ′Ξ_iλ, where the mean of the Ξ_i is W⁻¹. Only the CUE
differentiates Ξ_i. Two steps take it at θ₁, whose own conditions follow.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.absorbed import inflation
from momentfit.covariance.base import is_standard, one_variance, row_scale, smoothing_scale
from momentfit.covariance.specs import MDS, Cluster, KernelCovariance, MomentCovariance
from momentfit.covariance.terms import Terms, is_homoskedastic, terms_of
from momentfit.covariance.weights import (
    MomentWeights,
    instrument_weights,
    optimal_weights,
    root_of,
)
from momentfit.errors import SpecificationError, warn
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.estimators.gmm.solver import is_diagonal
from momentfit.generics.doors import series
from momentfit.generics.inference import fit_eta, mom_fct
from momentfit.generics.models import freeze_vcov, linear_form
from momentfit.generics.private import check_conditions, describe, instrument_columns, moment_size
from momentfit.generics.remodel import select_moments
from momentfit.inference.vcov.misspecification import (
    has_own_conditions,
    influence_rows,
    long_run_vcov,
    read_eta,
)
from momentfit.inference.vcov.sandwich import solver_of
from momentfit.models.base import MomentModel, noise_of
from momentfit.models.defaults import (
    jacobian_of,
    jacobian_rows,
    mean_of,
    moments,
    whitened_jacobian,
)
from momentfit.numerics import derivatives, linalg
from momentfit.remodel.independence import absorb_weights
from momentfit.remodel.settings import reconfigure
from momentfit.types import FloatArray

Spread = Callable[[FloatArray], FloatArray]
"""From λ to the rows Ξ_i λ."""

_KINDS = {"eval": "onestep", "3sls": "twostep"}
_FIXED = ("onestep", "tsls")


def weights_spec(fit: GmmFit) -> MomentCovariance:
    """The covariance that the last weights invert, with the bandwidth of the first step."""
    at = fit.estimate if fit.first_step is None else fit.first_step.theta
    spec: MomentCovariance = freeze_vcov.raw(fit.weights_vcov or fit.model.vcov, fit.model, at)
    return spec


def _obstacle(fit: GmmFit, kind: str) -> str:
    """Why the weights' sampling error is not known, if it is not."""
    first = fit.first_step
    if fit.by_equation or (kind == "twostep" and first and not first.weights):
        return "its weights come from fitting each equation alone ('EbyE'). Use init_w='tsls'"
    if kind == "onestep" and fit.call and is_diagonal(fit.call.options.get("weights")):
        return "the noise in weights='diagonal' is not allowed for. Give them as a fixed matrix"
    if kind not in (*_FIXED, "twostep", "iter", "cue") or (kind == "twostep" and not first):
        return "how it was made is not known. Register mom_fct and fit_eta for it"
    if kind not in _FIXED and not is_standard(fit.model, fit.weights_vcov):
        return (
            f"each row's part in weights from {describe.raw(fit.model.vcov)} with a method of "
            "yours is not known. Use one step, such as tsls"
        )
    return ""


@attrs.frozen(eq=False)
class _Conditions:
    fit: GmmFit
    kind: str
    model: MomentModel
    """The fit's model on the moments in use."""
    rows: MomentModel
    """The same, with sampling weights multiplied in."""
    spec: MomentCovariance
    scale: float

    @classmethod
    def of(cls, fit: GmmFit) -> "_Conditions":
        model, kind = fit.model, _KINDS.get(fit.type, fit.type)
        if one_variance(model, fit.weights_vcov) and kind in ("twostep", "iter"):
            kind = "tsls"
        if obstacle := _obstacle(fit, kind):
            if model.q > model.k:
                raise SpecificationError(
                    f"rob_to_miss and mom_fct do not cover {describe.raw(fit)}: {obstacle}."
                )
            kind = "exact"  # The weights do not matter.
        if model.q > model.k and not (used := root_of(fit.weights, model).any(axis=0)).all():
            model = select_moments(model, np.flatnonzero(used))
        spec = MDS() if kind in (*_FIXED, "exact") else weights_spec(fit)
        if not (
            isinstance(spec, (Cluster, KernelCovariance))
            or is_homoskedastic(spec, model, fit.estimate)
        ):
            spec = MDS()
        if isinstance(spec, MDS) and kind in ("iter", "cue"):
            # Neither the centring nor the scale of S moves these estimates.
            model = reconfigure(model, centered_vcov=False)
            return cls(fit, kind, model, absorb_weights(model), spec, 1.0)
        return cls(fit, kind, model, absorb_weights(model), spec, smoothing_scale(model))

    @property
    def has_centre(self) -> bool:
        """Whether ḡ(θ₁) is part of η. Its error has no effect of the first order."""
        return self.kind == "twostep" and self.model.centered_vcov and isinstance(self.spec, MDS)

    def terms(self, theta: FloatArray, centre: FloatArray | None = None) -> Terms:
        return terms_of(self.spec, self.model, theta, self.scale, centre)

    def root(self, weights: MomentWeights) -> FloatArray:
        """A root of the weights that the moments in use bear, those set aside being their sums."""
        whole = self.fit.model
        root, at = root_of(weights, whole), [whole.mom_names.index(n) for n in self.model.mom_names]
        if not np.delete(root, at, axis=1).any():
            return root[:, at]
        rows = moments(whole, self.fit.estimate)
        return root @ (linalg.pseudo_inverse(rows[:, at]) @ rows).T

    def fixed(self) -> tuple[FloatArray, Spread]:
        """A root of the W of the step that estimates no S, and its Ξ_i."""
        weights, two_sls = None, self.kind == "tsls"
        if self.kind == "twostep":
            weights = self.fit.first_step and self.fit.first_step.weights
            two_sls = getattr(weights, "kind", None) == "2SLS"
        if self.kind == "exact":
            return np.eye(self.model.q), lambda lambda_: lambda_
        if not two_sls:
            root = linalg.upper(self.root(weights or self.fit.weights))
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

    def last_root(self) -> FloatArray:
        """A root of the W of the last step, without the φ that the terms lack."""
        held = reconfigure(self.model, vcov=self.spec)
        if self.kind == "twostep":
            return self.root(self.fit.weights) * float(np.sqrt(inflation(held)))
        if self.kind not in ("iter", "cue"):
            return self.fixed()[0]
        ratio = float(np.sqrt(row_scale(held) / self.scale))
        return optimal_weights(held, self.fit.estimate).root * ratio

    def multipliers(self, root: Callable[[], FloatArray], theta: FloatArray) -> FloatArray:
        if self.model.q == self.model.k:
            return np.zeros(self.model.q)
        half = root()
        return half.T @ (half @ mean_of(self.model, theta))

    def eta(self) -> "pd.Series[float]":
        model, theta = self.model, self.fit.estimate
        blocks = {"": theta, "lambda.": self.multipliers(self.last_root, theta)}
        if self.kind == "twostep":
            assert self.fit.first_step is not None
            blocks["first."] = first = self.fit.first_step.theta
            blocks["first.lambda."] = self.multipliers(lambda: self.fixed()[0], first)
            if self.has_centre:
                blocks["first.mean."] = mean_of(model, first)
        names = [
            prefix + name
            for prefix in blocks
            for name in (model.par_names if prefix in ("", "first.") else model.mom_names)
        ]
        return series(np.concatenate(list(blocks.values())), tuple(names))

    def split(self, eta: Any) -> list[FloatArray]:
        """θ, λ, θ₁, λ₁ and ḡ(θ₁); those that η lacks are empty."""
        k, q = self.model.k, self.model.q
        extra = (k + q + q * self.has_centre) * (self.kind == "twostep")
        eta = read_eta(eta, k + q + extra, "θ and λ" + ", then the first step's" * bool(extra))
        return np.split(eta, np.cumsum([k, q, k, q]))

    def evaluate(self, eta: Any) -> FloatArray:
        theta, lambda_, first, first_lambda, centre = self.split(eta)
        pull = jacobian_rows(self.rows, theta, lambda_)
        if self.kind in ("iter", "cue"):
            terms = self.terms(theta)
            pull = pull - terms.gradient(lambda_) if self.kind == "cue" else pull
            return np.hstack([pull, terms.g - terms.times(lambda_)])
        if self.kind != "twostep":
            return np.hstack([pull, moments(self.rows, theta) - self.fixed()[1](lambda_)])
        terms = self.terms(first, centre if self.has_centre else None)
        spread = terms.times(lambda_)
        blocks = [pull, moments(self.rows, theta) - spread]
        blocks.append(jacobian_rows(self.rows, first, first_lambda))
        blocks.append(terms.g - self.fixed()[1](first_lambda))
        return np.hstack([*blocks, terms.u] if self.has_centre else blocks)

    def curvature(self, theta: FloatArray, lambda_: FloatArray, cue: bool) -> FloatArray:
        """The second derivative in θ of λ′ḡ, less that of ½λ′Sλ for the CUE."""
        model = self.model
        if linear_form.raw(model) is not None:
            known = self.terms(theta).curvature(lambda_) if cue else np.zeros((model.k, model.k))
            if known is not None:
                return -known

        def gradient(at: FloatArray) -> FloatArray:
            bend = self.terms(at).slope(lambda_) / 2 if cue else 0.0
            return lambda_ @ (jacobian_of(model, at) - bend)

        # Along these directions each step moves the moments by the same share of their spread.
        size = linalg.nonzero(moment_size.raw(model, theta))
        metric = linalg.upper(jacobian_of(model, theta) / size[:, None])
        return (
            derivatives.along(gradient, theta, linalg.invert_upper(metric), noise_of(model))
            @ metric
        )

    def step_solver(
        self, theta: FloatArray, lambda_: FloatArray, root: FloatArray, kind: str
    ) -> FloatArray:
        """H⁻¹'s rows for θ, for one step's conditions. λ is eliminated, so the system is k × k."""
        jacobian = whitened_jacobian(self.model, theta, root)
        moving = root @ self.terms(theta).slope(lambda_) if kind in ("iter", "cue") else 0.0
        outer = jacobian - moving if kind == "cue" else jacobian
        if len(root) < self.model.q:
            warn("The weights are singular, so there are no standard errors with rob_to_miss.")
        elif np.isfinite(solver_of(outer)).all():
            span, basis = linalg.orthonormalise(outer)
            bent = basis.T @ self.curvature(theta, lambda_, kind == "cue")
            inverse = basis @ solver_of((bent + span.T @ (jacobian - moving)) @ basis)
            return inverse @ np.hstack([basis.T, span.T @ root])
        return np.full((self.model.k, self.model.k + self.model.q), np.nan)

    def solver(self) -> FloatArray:
        """H⁻¹'s rows for θ."""
        (k, q), eta = (self.model.k, self.model.q), self.eta().to_numpy()
        theta, lambda_, first, first_lambda, _ = self.split(eta)
        found = np.zeros((k, len(eta)))
        if q == k:
            form = linear_form.raw(self.model)
            root = np.eye(q) if form is None else linalg.pseudo_inverse(form.basis)
            found[:, k : 2 * k] = solver_of(whitened_jacobian(self.model, theta, root)) @ root
            return found
        found[:, : k + q] = self.step_solver(theta, lambda_, self.last_root(), self.kind)
        if self.kind == "twostep":
            carried = found[:, k : k + q] @ self.terms(first).slope(lambda_)
            before = self.step_solver(first, first_lambda, self.fixed()[0], "onestep")
            found[:, k + q : 2 * (k + q)] = carried @ before
        return found


def _conditions(fit: GmmFit) -> _Conditions:
    return fit.memo.get(_Conditions, lambda: _Conditions.of(fit.regular))


@fit_eta.register(GmmFit)
def _gmm_eta(fit: GmmFit) -> "pd.Series[float]":
    return _conditions(fit).eta()


@mom_fct.register(object, GmmFit)
def _gmm_conditions(eta: Any, fit: GmmFit) -> FloatArray:
    return _conditions(fit).evaluate(eta)


def robust_rows(fit: GmmFit) -> FloatArray:
    """The φ_i of a regular fit."""
    check_conditions.raw(fit.model, fit)
    known = not (has_own_conditions(fit) or fit.convergence.binding)
    return influence_rows(fit, _conditions(fit).solver() if known else None)


def robust_vcov(fit: GmmFit) -> FloatArray:
    """The covariance of a regular fit under `rob_to_miss`."""
    return long_run_vcov(fit.model, fit.estimate, robust_rows(fit))
