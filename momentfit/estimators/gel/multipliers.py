"""From a matrix of moments to its multipliers, by Newton's method or by the user's solver."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from momentfit.errors import ConvergenceWarning, DataError, SpecificationError, warn
from momentfit.estimators.gel.rho import EL, NAMED, Rho, Tilted, gel_criterion, read_rho, rho_terms
from momentfit.generics.doors import series
from momentfit.generics.private import describe
from momentfit.keywords import keywords
from momentfit.numerics.optimize import dual
from momentfit.numerics.optimize.dual import Dual
from momentfit.options import finite_vector, floats, listing, positions, real, spelling
from momentfit.types import FloatArray, IntArray, Theta, Which


@attrs.frozen(eq=False)
class Inner:
    """How λ(θ) and Q are found."""

    rho: Rho
    k: float = 1.0
    alpha: float | None = None
    solver: Callable[..., Any] | None = None

    def __attrs_post_init__(self) -> None:
        if self.alpha is not None and (isinstance(self.rho, Tilted) or self.solver):
            raise SpecificationError("alpha cannot be combined with ETEL, ETHD or lam_slv.")
        if self.solver is not None and not callable(self.solver):
            raise SpecificationError(f"lam_slv must be a function, not {self.solver!r}.")

    @property
    def is_saddle_point(self) -> bool:
        """Whether λ maximises mean ρ, so that its effect on the gradient in θ is known."""
        return self.alpha is None and self.solver is None

    @property
    def failure(self) -> str:
        """Why there may be no λ."""
        if self.rho.needs_hull and self.is_saddle_point:
            return "zero is not inside the convex hull of the moments, so no weights balance them"
        return "the multipliers have no solution"

    def solve(
        self, g: FloatArray, shares: FloatArray, start: FloatArray | None = None
    ) -> tuple[Dual, float] | None:
        """The multipliers ν = kλ and the criterion Q; None where there are none."""
        terms = functools.partial(rho_terms.dispatch(type(self.rho)), self.rho)
        with np.errstate(all="ignore"):
            if self.solver is not None:
                return self._by_user(g, start)
            if self.alpha is not None:
                found = dual.regularised(g, shares, terms, self.alpha / self.k**2)
            else:
                rho = dual.continued_log(terms, shares.min()) if self.rho == EL else terms
                found = dual.maximise(g, shares, rho, self.rho.needs_hull, start)
            if found is None:
                return None
            return found, gel_criterion(self.rho, found.v, found.terms[0], shares)

    def at(self, g: FloatArray, nu: FloatArray) -> Dual:
        """The terms of the criterion at given multipliers."""
        v, q = g @ nu, len(nu)
        with np.errstate(all="ignore"):
            return Dual(nu, v, rho_terms.raw(self.rho, v), np.arange(q), np.eye(q))

    def _by_user(self, g: FloatArray, start: FloatArray | None) -> tuple[Dual, float] | None:
        assert self.solver is not None
        function, name = getattr(self.rho, "function", None), describe.raw(self.rho)
        result = self.solver(
            g.copy(),
            np.zeros(g.shape[1]) if start is None else start / self.k,
            gel_type="EL" if function else name if name in NAMED else self.rho,
            rho_fct=function,
            k=self.k,
            restricted_lam=(),
        )
        try:
            lambda_, value, converged = (
                result[key] if isinstance(result, Mapping) else getattr(result, key)
                for key in ("lambda_", "obj", "converged")
            )
        except (KeyError, AttributeError) as error:
            raise SpecificationError(
                "lam_slv must return lambda_, obj and converged, in a dict or as attributes."
            ) from error
        nu = floats("The lambda_ of lam_slv", lambda_).ravel() * self.k
        if nu.shape != g.shape[1:]:
            raise SpecificationError(
                f"lam_slv returned {nu.size} multipliers for {g.shape[1]} moments."
            )
        if not converged:
            return None
        objective = floats("The obj of lam_slv", value)
        if objective.size != 1:
            raise SpecificationError(f"The obj of lam_slv must be one number, not {value!r}.")
        return (self.at(g, nu), objective.item()) if np.isfinite(objective).all() else None


def free_multipliers(restricted_lam: Which, names: tuple[str, ...]) -> IntArray:
    """The positions of the moments that `restricted_lam` leaves in."""
    kept = np.arange(len(names))
    if restricted_lam is not None and (held := positions(restricted_lam, names, "moment")).size:
        kept = np.delete(kept, held)
    if not kept.size:
        raise SpecificationError("restricted_lam leaves no moment.")
    return kept


def warn_of_redundant(names: tuple[str, ...], offered: IntArray, used: IntArray) -> None:
    """Say which of the moments `offered` were set aside."""
    if len(used) < len(offered):
        aside = listing(names[j] for j in np.setdiff1d(offered, used))
        warn(
            f"Redundant moments were set aside: {aside}. Each is a linear combination of "
            "earlier ones."
        )


@attrs.frozen(eq=False)
class Multipliers:
    """What `get_lambda` returns: `lambda_`, the criterion `obj`, and `converged`."""

    lambda_: "pd.Series[float]"
    obj: float
    converged: bool


@keywords
def get_lambda(
    gmat: ArrayLike | pd.DataFrame,
    lambda0: Theta | None = None,
    gel_type: str | Rho = "EL",
    *,
    rho_fct: Callable[..., ArrayLike] | None = None,
    k: float = 1,
    algo: str | None = None,
    restricted_lam: Which = (),
) -> Multipliers:
    """Find the λ that maximises mean ρ(kλ′g_i) for an (n, q) matrix of moments.

    If zero is not inside the convex hull of the rows there is none: `obj` is infinite, λ is
    NaN, and a `ConvergenceWarning` says so. `algo` takes R's names and changes nothing, since
    damped Newton steps serve for every ρ.

    Examples
    --------
    >>> found = mf.get_lambda([[-1.0], [3.0]])
    >>> found.lambda_.round(6).to_list(), round(found.obj, 6)
    ([-0.333333], 0.143841)
    """
    if algo is not None:
        spelling("algo", algo, ("nlminb", "optim", "Wu", "iter", "newton"))
    g = floats("gmat", gmat)
    g = g[:, None] if g.ndim == 1 else g
    if g.ndim != 2 or not g.size or not np.isfinite(g).all():
        raise DataError("gmat must be a matrix of finite numbers, with one row per observation.")
    labels = getattr(gmat, "columns", [f"moment_{j}" for j in range(g.shape[1])])
    names, inner = tuple(map(str, labels)), Inner(read_rho(gel_type, rho_fct), real("k", k, 0))
    kept = free_multipliers(restricted_lam, names)
    given = None if lambda0 is None else finite_vector(lambda0, names, "lambda0", "moment")
    start = None if given is None else given[kept] * k
    found = inner.solve(g[:, kept], np.full(len(g), 1 / len(g)), start)
    lambda_ = np.zeros(len(names))
    lambda_[kept] = np.nan if found is None else found[0].nu / inner.k
    if found is None:
        warn(f"There is no λ: {inner.failure}.", ConvergenceWarning)
        return Multipliers(series(lambda_, names), np.inf, False)
    warn_of_redundant(names, kept, kept[found[0].used])
    return Multipliers(series(lambda_, names), found[1], True)
