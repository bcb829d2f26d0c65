"""The Anderson-Rubin and conditional likelihood ratio tests of a linear equation."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from momentfit.errors import IdentificationError, SpecificationError, quietly
from momentfit.estimators.kclass import on_its_model
from momentfit.generics.weak import ar_test, clr_test
from momentfit.inference.results import FTest, TestResult
from momentfit.inference.weak.ratio import Ratio
from momentfit.inference.weak.reduced_form import ReducedForm
from momentfit.models.base import MomentModel
from momentfit.numerics import linalg
from momentfit.options import by_name, finite_vector, listing, position, positions
from momentfit.types import FloatArray


def read_values(values: Any, names: Sequence[str], option: str, kind: str) -> dict[int, float]:
    """Read a value for each name, or a dict for some, into values by position."""
    at = list(range(len(names)))
    if (named := by_name(values)) == {}:
        raise SpecificationError(f"{option} is empty. Give a value for one of {listing(names)}.")
    if named:
        at, values = positions(list(named), names, kind).tolist(), list(named.values())
    numbers = finite_vector(values, [names[j] for j in at], option, kind)
    return dict(zip(at, numbers.tolist(), strict=True))


def null_of(fixed: Mapping[int, float], names: Sequence[str]) -> str:
    """The hypothesis in words."""
    return listing(f"{names[j]} = {value:.6g}" for j, value in fixed.items())


def endogenous_position(form: ReducedForm, name: str) -> int:
    """Where a regressor stands among the endogenous ones."""
    if name in form.model.par_names and name not in form.names:
        raise SpecificationError(
            f"{form.purpose} is for the endogenous regressors ({listing(form.names)}), and {name} "
            "is an instrument. k_test and the K and S sets take any parameter."
        )
    return position(name, form.names, "endogenous regressor")


def _beta0(form: ReducedForm, beta0: Any) -> dict[int, float]:
    for name in by_name(beta0) or ():
        endogenous_position(form, name)
    return read_values(beta0, form.names, "beta0", "endogenous regressor")


def folded(ratio: Ratio, fixed: Mapping[int, float]) -> FloatArray:
    """The axes of the free coefficients, then the response's with the fixed ones folded in."""
    axes = np.eye(ratio.means.shape[1])
    axes[list(fixed), -1] = [-value for value in fixed.values()]
    axes[:, -1] /= np.abs(axes[:, -1]).max()
    basis = np.delete(axes, list(fixed), axis=1)
    return basis / linalg.norms(np.vstack([ratio.means, ratio.loadings]) @ basis)


@attrs.frozen(eq=False)
class AndersonRubin:
    """The test of `count` endogenous coefficients."""

    form: ReducedForm
    ratio: Ratio
    df: int
    df2: int

    @classmethod
    def of(cls, form: ReducedForm, count: int) -> "AndersonRubin":
        form.require_errors()
        df = form.excluded - (form.m - count)
        if df < 1:
            raise IdentificationError(
                f"{form.excluded} excluded instruments leave nothing to test once "
                f"{form.m - count} of {listing(form.names)} are free. Add instruments."
            )
        return cls(form, form.ratio(), df, form.df2)

    def statistic(self, fixed: Mapping[int, float]) -> float:
        """The statistic on the F scale; infinite where Ω is singular."""
        ratio = self.ratio.on(folded(self.ratio, fixed))
        if ratio.means.shape[1] == 1:
            return ratio.value(np.ones(1)) / self.df
        with quietly():
            best = ratio.least()[1]
        return ratio.value(best) / self.df

    def pvalue(self, statistic: float) -> float:
        return float(special.fdtrc(self.df, self.df2, statistic))


@ar_test.register(MomentModel)
def _general_ar_test(model: MomentModel, beta0: Any) -> FTest:
    form = ReducedForm.of(model, "ar_test")
    fixed = _beta0(form, beta0)
    test = AndersonRubin.of(form, len(fixed))
    statistic = test.statistic(fixed)
    if not np.isfinite(statistic):
        form.singular(form.excluded)
    name, null = "Anderson-Rubin test", null_of(fixed, form.names)
    pvalue = test.pvalue(statistic)
    return FTest(name=name, null=null, statistic=statistic, df=test.df, df2=test.df2, pvalue=pvalue)


@functools.cache
def _quadrature() -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre panels on (0, π/2), which shrink toward 0, where a small statistic acts."""
    edges = np.pi / 2 * np.r_[0, 2 ** np.arange(-30, -4, 0.5), np.arange(2, 33) / 32]
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def conditional_pvalue(statistic: float, strength: float, excluded: int) -> float:
    """P[CLR > statistic] given the rank statistic (Andrews, Moreira and Stock 2007)."""
    if excluded == 1 or statistic == 0:
        return float(special.chdtrc(1, statistic))
    angles, weights = _quadrature()
    weights = weights * np.cos(angles) ** (excluded - 2)
    bound = statistic * (strength + statistic) / (statistic + strength * np.sin(angles) ** 2)
    return float(weights @ special.chdtrc(excluded, bound) / weights.sum())


@attrs.frozen(eq=False)
class LikelihoodRatio:
    """The conditional test. Ω(V̊) is held as its inverse's root, and as itself once repaired."""

    ratio: Ratio
    whiten: FloatArray

    @classmethod
    def of(cls, form: ReducedForm) -> "LikelihoodRatio":
        form.require_one("Use ar_test or k_test, or their sets.")
        form.require_errors()
        size = 2 * form.excluded
        if len(form.loadings) < 2:
            form.singular(size)
        whiten = form.whiten(form.joint.reshape(size, size))
        colour = np.linalg.inv(whiten)
        joint = (colour @ colour.T).reshape(form.joint.shape)
        return cls(Ratio(form.means, form.loadings, joint), whiten.reshape(size, 2, -1))

    def evaluate(self, beta: float) -> tuple[float, float, float]:
        """The statistic, its p-value, and the signed root of K."""
        ratio = self.ratio
        b = folded(ratio, {0: beta})[:, 0]
        u = ratio.loadings @ b
        # Any second residual will do. One at right angles stays distinct however large β is.
        other = np.array([-u[1], u[0]])
        found = ratio.purged(b)
        assert found is not None
        g, d = found[0], found[1] @ np.linalg.solve(ratio.loadings, other)
        total = float(g @ g)
        score = float(g @ d / np.linalg.norm(d)) if d.any() else 0.0
        if len(g) == 1:
            return total, conditional_pvalue(total, 0.0, 1), score
        # r is what the second residual adds to the Wald statistic of the whole reduced form.
        whole = np.linalg.solve(ratio.loadings.T, ratio.means.T)
        span = np.linalg.qr(other @ self.whiten)[0]
        strength = float(np.sum((np.tensordot(self.whiten, whole, 2) @ span) ** 2))
        gap, product = total - strength, 4 * score**2 * strength
        root = float(np.sqrt(gap**2 + product))
        statistic = (gap + root) / 2 if gap >= 0 else product / (2 * (root - gap))
        return statistic, conditional_pvalue(statistic, strength, len(g)), score


@clr_test.register(MomentModel)
def _general_clr_test(model: MomentModel, beta0: Any) -> TestResult:
    form = ReducedForm.of(model, "clr_test")
    test, fixed = LikelihoodRatio.of(form), _beta0(form, beta0)
    statistic, pvalue, _ = test.evaluate(fixed[0])
    name, null = "Conditional likelihood ratio test", null_of(fixed, form.names)
    return TestResult(name=name, null=null, statistic=statistic, df=1, pvalue=pvalue)


for _function in (ar_test, clr_test):
    on_its_model(_function)
