"""`GelFit`, and its implied probabilities."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Cluster
from momentfit.dispatch import cached
from momentfit.estimators.fit import Fit, Solution
from momentfit.estimators.gel.multipliers import Inner
from momentfit.estimators.gel.rho import Rho
from momentfit.generics.doors import by_row, series
from momentfit.generics.gel import get_imp_prob
from momentfit.generics.private import describe
from momentfit.generics.remodel import drop_moments, select_moments
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments
from momentfit.numerics import blocks, linalg
from momentfit.options import flag
from momentfit.remodel.base import observed
from momentfit.remodel.reduction import Reduction, by_names
from momentfit.remodel.updating import as_given
from momentfit.types import FloatArray, IntArray


def on_moments(model: MomentModel, used: IntArray) -> MomentModel:
    """The model on the moments at these positions; itself, if they are all."""
    return model if len(used) == model.q else select_moments(model, used)


def balances_rows(model: MomentModel) -> bool:
    """Whether GEL's purpose is to reweight single rows, so that it must not sum or scale them.

    The probabilities then start from any sampling weights, and clusters enter only the errors.
    """
    return bool(getattr(observed(model), "_balances_rows", False))


def has_plain_rows(model: MomentModel) -> bool:
    """Whether a GEL fit's rows are independent and count alike, as its own statistics presume."""
    return not isinstance(model.vcov, Cluster) and model.row_weights.scale is None


@attrs.frozen(eq=False)
class GelSolution(Solution):
    """What `solve_gel` returns: `theta`, `lambda_` and their `convergence`."""

    lambda_: "pd.Series[float]" = attrs.field(kw_only=True)
    objective: float | None = attrs.field(default=None, repr=False, kw_only=True)
    """Q, if it is not the criterion of ρ at these values."""
    used: IntArray | None = attrs.field(default=None, repr=False, kw_only=True)
    """The positions of the moments in use, if any was found to be redundant."""
    reduction: Reduction | None = attrs.field(default=None, repr=False, kw_only=True)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class GelFit(Fit):
    """A fit by generalized empirical likelihood. It has the attributes of `Fit`, and these.

    Attributes
    ----------
    lambda_
        The multipliers; zero for a moment that is left out, NaN outside the convex hull.
    rho, gel_type
        The criterion, and its name.
    objective
        Q at the estimate.
    """

    multipliers: FloatArray = attrs.field(alias="lambda_", repr=False)
    objective: float
    inner: Inner = attrs.field(repr=False)
    used: IntArray = attrs.field(repr=False)
    """The positions of the moments in use."""

    @property
    def lambda_(self) -> "pd.Series[float]":
        return series(self.multipliers, self.model.mom_names)

    @property
    def rho(self) -> Rho:
        return self.inner.rho

    @property
    def gel_type(self) -> str:
        return describe(self.rho)

    @property
    def nu(self) -> FloatArray:
        """kλ, for the moments in use."""
        return self.inner.k * np.asarray(self.multipliers)[self.used]

    @property
    def regular(self) -> Self:
        # Moments that were only dropped are already left out by `used`.
        same = self.reduction is None or self._regular.model.k == self.model.k
        return self if same else self._regular

    def fields_on(self, model: MomentModel) -> dict[str, Any]:
        names, others = self.model.mom_names, model.mom_names
        used = np.array([others.index(names[j]) for j in self.used], dtype=np.intp)
        lambda_ = by_names(np.asarray(self.multipliers), names, others)
        return Fit.fields_on(self, model) | {"lambda_": lambda_, "used": used}

    @property
    def _tested(self) -> MomentModel:
        unused = self.call.options.get("restricted_lam", ()) if self.call else ()
        return drop_moments(as_given(self.model), unused) if np.size(unused) else self.model

    @cached
    def active(self) -> MomentModel:
        """The model on the moments in use."""
        return on_moments(self.model, self.used)

    @cached
    def distinct(self) -> IntArray:
        """The positions, among the moments in use, of those that do not repeat earlier ones."""
        every = np.arange(len(self.used))
        # Newton's method sets redundant moments aside. No other source of λ does.
        if self.inner.is_saddle_point and self.convergence.status == "converged":
            return every
        g = moments(self.active, self.estimate)
        if not np.isfinite(g).all():
            return every
        return linalg.independent(blocks.gram_root(g, self.model.row_weights.all_shares()))


@describe.register(GelFit)
def _gel_description(thing: GelFit) -> str:
    regularised = "" if thing.inner.alpha is None else f", alpha={thing.inner.alpha:g}"
    return f"GEL ({thing.gel_type}{regularised})"


@attrs.frozen(eq=False, repr=False)
class ImpliedProbabilities:
    """What `get_imp_prob` returns.

    Attributes
    ----------
    pt
        One probability for each row. Under frequency weights it covers all the row's repeats.
    conv_mom, conv_prob
        Σ p_i g_i and |Σ p_i − 1|.
    """

    pt: "pd.Series[float]"
    conv_mom: "pd.Series[float]"
    conv_prob: float

    def __repr__(self) -> str:
        span = f"{len(self.pt)} from {self.pt.min():.3g} to {self.pt.max():.3g}"
        largest = self.conv_mom.abs().max()
        return f"<ImpliedProbabilities: {span}; largest mean moment {largest:.2g}>"


def probabilities(fit: GelFit, g: FloatArray, pos_prob: bool, normalize: bool = True) -> FloatArray:
    """The implied probabilities, given the moments in use at the estimate."""
    shares = fit.model.row_weights.all_shares()
    ratios = -fit.inner.at(g, fit.nu).terms[1]
    if pos_prob:
        lift = -min(0.0, float(ratios.min()))
        ratios = (ratios + lift) / (1 + lift)
    found: FloatArray = shares * ratios
    with np.errstate(all="ignore"):
        return found / found.sum() if normalize else found


@get_imp_prob.register(GelFit)
def _gel_probabilities(fit: GelFit, pos_prob: bool = False, normalize: bool = True) -> Any:
    g = moments(fit.model, fit.estimate)
    pos_prob, normalize = flag("pos_prob", pos_prob), flag("normalize", normalize)
    pt = probabilities(fit, g[:, fit.used], pos_prob, normalize)
    balance = series(pt @ g, fit.model.mom_names)
    return ImpliedProbabilities(by_row(fit.model, pt), balance, float(abs(pt.sum() - 1)))
