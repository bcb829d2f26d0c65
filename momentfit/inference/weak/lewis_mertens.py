"""Lewis and Mertens's (2022) test of weak instruments, for several endogenous regressors."""

import numpy as np
from scipy import special

from momentfit.covariance.clusters import independent_units
from momentfit.estimators.kclass import on_its_model
from momentfit.generics.weak import lewis_mertens_test
from momentfit.inference.weak.results import EffectiveF
from momentfit.inference.weak.strength import identified_form
from momentfit.models.base import MomentModel
from momentfit.numerics import linalg
from momentfit.options import flag, real
from momentfit.types import FloatArray

LARGEST_SIZE = 0.1
"""Imhof's approximation, and the bounds on its cumulants, are for the upper tail only."""

_STARTS = 200  # With three regressors about one start in seven finds the highest peak.
_ROUNDS = ((200, 40), (400, 8), (20_000, 1))  # The most steps, and how many starts then go on.
_SETTLED = 1e-13  # A climb ends when no value rises by this share.


def _climb(blocks: FloatArray, frames: FloatArray, push: float) -> tuple[FloatArray, FloatArray]:
    """‖F‖ at each L of `frames`, and the next L uphill. F_ij = tr LN_ijL′ + Σ_a (LN_ajL′)_ia."""
    left = np.einsum("sap,ijpq->sijaq", frames, blocks, optimize=True)
    right = np.einsum("saq,ijpq->sijap", frames, blocks, optimize=True)
    inner = np.einsum("sijaq,sbq->sijab", left, frames)
    u, values, vt = np.linalg.svd(np.einsum("sijaa->sij", inner) + np.einsum("sajia->sij", inner))
    alpha, beta = u[:, :, 0], vt[:, 0]
    left, right = (np.einsum("sijap,sj->siap", each, beta) for each in (left, right))
    gradient = np.einsum("siap,si->sap", left + right, alpha)
    gradient += alpha[:, :, None] * np.einsum("saap->sp", right)[:, None]
    gradient += np.einsum("saip,si->sap", left, alpha)
    return values[:, 0], _polar(gradient + push * frames)


def _polar(matrices: FloatArray) -> FloatArray:
    u, _, vt = np.linalg.svd(matrices, full_matrices=False)
    return np.asarray(u @ vt, dtype=np.float64)


def _sharp_bound(blocks: FloatArray) -> float:
    """The greatest ‖F‖ over the L with LL′ = I."""
    m, _, size, _ = blocks.shape
    # This much of L makes the objective convex, so that no step goes down.
    push = 4 * float(np.linalg.norm(np.linalg.norm(blocks, 2, axis=(2, 3))))
    frames = _polar(np.random.default_rng(0).standard_normal((_STARTS, m, size)))
    for steps, survivors in _ROUNDS:
        values: FloatArray = np.zeros(len(frames))
        for _ in range(steps):
            before, (values, frames) = values, _climb(blocks, frames, push)
            if (values - before <= _SETTLED * values).all():
                break
        frames = frames[np.argsort(-values)[:survivors]]
    return float(values.max())


def _bias_bound(psi: FloatArray, simplified: bool) -> float:
    """B, from the l × l blocks Ψ_ij."""
    m, _, size, _ = psi.shape

    def norm(blocks: FloatArray) -> float:
        return float(np.linalg.norm(np.moveaxis(blocks, 1, -1).reshape(-1, m + 1), 2))

    bound = min(norm(psi), 1.0) if m == 1 else norm(psi)
    if size <= m + 1:
        return bound
    blocks = np.einsum("ijpp->ij", psi)[:, :, None, None] * np.eye(size) / (m + 1) - psi
    if simplified:
        return min(bound, float(np.sqrt(2 * (m + 1) / size)) * norm(blocks))
    return _sharp_bound(blocks) / float(np.sqrt(size))


@lewis_mertens_test.register(MomentModel)
def _general_lewis_mertens_test(
    model: MomentModel, *, tau: float = 0.1, size: float = 0.05, simplified: bool = True
) -> EffectiveF:
    tau, simplified = real("tau", tau, 1e-4, 1, closed=True), flag("simplified", simplified)
    size = real("size", real("size", size, 0, 1), 0, LARGEST_SIZE, closed=True)
    form = identified_form(model, "lewis_mertens_test")
    m, count = form.m, form.excluded
    if len(form.loadings) <= m or independent_units(form.model)[0] <= count:
        form.singular((m + 1) * count)
    # The first m of the orthonormal residuals span the regressors', and any roots will do.
    omega = form.joint.transpose(0, 2, 1, 3)
    root = linalg.cholesky(np.einsum("ijpp->ij", omega), 1e-12)
    if root is None:
        form.singular((m + 1) * count)
    whiten = linalg.invert_upper(root)
    psi = np.einsum("ai,abpq,bj->ijpq", whiten, omega, whiten)[:m]
    means = np.linalg.solve(form.loadings[:m, :m].T, form.means[:, :m].T).T @ whiten[:m, :m]
    statistic = float(np.linalg.svd(means, compute_uv=False)[-1] ** 2)
    bound = _bias_bound(psi * np.sqrt(count), simplified)
    sigma = count * psi[:, :m].transpose(0, 2, 1, 3).reshape(m * count, -1)

    def cumulant(r: int) -> float:
        power = np.linalg.matrix_power(sigma, r).reshape(m, count, m, count)
        central = np.linalg.norm(np.einsum("ipjp->ij", power), 2)
        shift = r * count * bound * np.linalg.norm(sigma, 2) ** (r - 1) / tau
        return float(2 ** (r - 1) * special.gamma(r) * (central + shift))

    mean, variance, third = map(cumulant, (1, 2, 3))
    ratio = variance / third
    df = 8 * variance * ratio**2
    return EffectiveF(
        name="Lewis-Mertens test",
        null=f"the instruments are weak: the bias can exceed {100 * tau:g}% of its worst case",
        statistic=statistic,
        df=df,
        pvalue=special.chdtrc(df, max(df + 4 * ratio * (count * statistic - mean), 0)),
        critical_value=float(((special.chdtri(df, size) - df) / (4 * ratio) + mean) / count),
        tau=tau,
        size=size,
    )


on_its_model(lewis_mertens_test)
