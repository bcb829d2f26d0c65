"""A system's equations fitted one at a time."""

from typing import Any

import attrs
import numpy as np

from momentfit.covariance.weights import MomentWeights, RootWeights, root_of
from momentfit.errors import SpecificationError
from momentfit.estimators.feasible import on_whole_vector
from momentfit.estimators.fit import Call, Convergence
from momentfit.estimators.gmm.fits import GmmFit
from momentfit.generics.estimators import gmm_fit
from momentfit.generics.inference import coef
from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.remodel.restricted import restrict, unrestricted
from momentfit.remodel.restriction import restriction_of
from momentfit.types import FloatArray, IntArray


def separable(model: MomentModel, option: str) -> list[tuple[MomentModel, IntArray]]:
    """Each equation under its own restrictions, with the positions of its parameters."""
    system, h = unrestricted(model)
    if not isinstance(system, SystemModel):
        raise SpecificationError(f"{option} fits each equation alone, so it needs a system.")
    owners = [set(at.tolist()) for at in system.positions]
    tied = [c.text for c in h.conditions if not any(set(c.written) <= own for own in owners)]
    if tied or sum(map(len, owners)) > system.k:
        raise SpecificationError(
            f"{option} fits each equation alone, but the equations are tied by "
            f"{tied[0] if tied else 'a shared parameter'}. Fit them jointly, from init_w='tsls' "
            "or 'ident'."
        )
    found = []
    for part, at in zip(system.equations, system.positions, strict=True):
        own = [c.renumbered(at) for c in h.conditions if set(c.written) <= set(at.tolist())]
        if own:
            part = restrict(part, restriction_of(own, part.par_names, lambda: h.anchor[at]))  # noqa: B023
        found.append((part, at))
    return found


def _block(weights: Any, model: MomentModel, part: MomentModel, first: int) -> Any:
    """One equation's part of an option for weights. Its moments start at position `first`."""
    if not isinstance(weights, MomentWeights):
        return weights
    root, own = root_of(weights, model), np.arange(first, first + part.q)
    unit = root / linalg.nonzero(linalg.norms(root))
    if np.abs(unit[:, own].T @ np.delete(unit, own, axis=1)).max(initial=0) > 1e-10:
        raise SpecificationError("To fit each equation alone, the weights must be block-diagonal.")
    return RootWeights(linalg.upper(root[:, own]), part.mom_names)


def each_equation(
    model: MomentModel, option: str, start: FloatArray | None, bounds: Any = None, **options: Any
) -> tuple[FloatArray, Convergence, list[GmmFit]]:
    """The free parameters, the worst of the accounts, and the equations' own fits."""
    h, fits, first = unrestricted(model)[1], [], 0
    start = None if start is None else h.expand(start)
    limits = on_whole_vector(model, bounds, None)[0]
    whole = np.empty(len(h.names))
    for part, at in separable(model, option):
        own = {name: _block(value, model, part, first) for name, value in options.items()}
        own |= {} if bounds is None else {"bounds": limits[at]}
        fits.append(gmm_fit(part, theta0=None if start is None else start[at], **own))
        whole[at], first = coef(fits[-1], full=True), first + part.q
    accounts = [fit.convergence for fit in fits]
    worst = max(accounts, key=lambda found: (not found, found.undercut, found.residual))
    binding = any(found.binding for found in accounts)
    return whole[h.free], attrs.evolve(worst, binding=binding, optima=None), fits


def fit_apart(model: MomentModel, call: Call, type: str, **options: Any) -> GmmFit:
    """`gmm_fit` with `e_by_e=True`."""
    if options.pop("constraints") is not None:
        raise SpecificationError(
            "e_by_e=True takes bounds, but no constraints. Fit equation(model, j) under them."
        )
    theta, convergence, fits = each_equation(model, "e_by_e=True", type=type, **options)
    root = linalg.block_diagonal(*(root_of(fit.weights, fit.model) for fit in fits))
    types = {fit.type for fit in fits}
    return GmmFit(
        model=model,
        theta=theta,
        convergence=convergence,
        call=call,
        type=types.pop() if len(types) == 1 else type,
        weights=RootWeights(root, model.mom_names, "each equation's own"),
        by_equation=True,
    )
