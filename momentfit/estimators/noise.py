"""Finding that a function is noisy, and fitting it as such."""

import attrs
import numpy as np
from scipy import special

from momentfit.dispatch import Composite
from momentfit.models.base import MomentModel
from momentfit.models.defaults import moments, root_mean_squares
from momentfit.models.function import FunctionModel
from momentfit.models.system import SystemModel
from momentfit.numerics import linalg
from momentfit.numerics.derivatives import attempt
from momentfit.remodel.base import Remodel
from momentfit.remodel.parts import parts_at
from momentfit.types import FloatArray

_ORDER, _POINTS = 6, 9  # Sixth differences over nine points (Moré and Wild 2011),
_SPACING = 1e-4  # so near together, relatively, that a smooth function leaves none.
_LEAST, _MOST = 1e-12, 1e-4  # Less is ordinary rounding, and more may be jumps.
_KEPT = 0.01  # Ten times nearer, noise keeps this share at least, and curvature a millionth.
_WIDESPREAD = 0.25  # Noise is in at least this share of a column's rows; kinks are in a few.
_LOOSEST = 0.05  # In standard errors: the check never accepts a longer step.


class NoiseFound(BaseException):
    """The fit must begin again, with this relative error allowed for."""

    def __init__(self, noise: float) -> None:
        self.noise = noise


def tolerance_for(noise: float | None, size: int) -> float:
    """How long a step, in standard errors, the error of the differences may feign."""
    return 0.0 if noise is None else min(_LOOSEST, float(np.sqrt(size)) * noise ** (2 / 3))


def _functions(model: object) -> list[FunctionModel]:
    if isinstance(model, Composite):
        return [each for part in model.made_from for each in _functions(part)]
    if (inner := getattr(model, "_differentiated", None)) is not None:
        return _functions(inner)
    return [model] if isinstance(model, FunctionModel) else []


def look_for_noise(model: MomentModel, theta: FloatArray) -> None:
    """Raise `NoiseFound` if functions that are taken to be exact are noisy near θ."""
    functions = _functions(model)
    exact = functions and not any(each.noise for each in functions)
    if exact and (found := measured_noise(model, theta)):
        raise NoiseFound(found)


def measured_noise(model: MomentModel, theta: FloatArray) -> float | None:
    """The relative error of the moments near θ, if it is neither rounding nor jumps."""
    parts = parts_at(model, theta)
    if not any(hasattr(part, "_differentiated") for part, _ in parts):
        return _confirmed(model, theta)
    # Scores have the errors of their differences too. The noise is that of the loss.
    each = (_confirmed(getattr(part, "_differentiated", part), at) for part, at in parts)
    return max(filter(None, each), default=None)


def _confirmed(model: MomentModel, theta: FloatArray) -> float | None:
    """Noise that nearer points show too. Under large coefficients, curvature can pass for it."""
    if (found := _measured(model, theta, _SPACING)) is None:
        return None
    return found if (_measured(model, theta, _SPACING / 10) or 0) > found * _KEPT else None


def _measured(model: MomentModel, theta: FloatArray, spacing: float) -> float | None:
    step = (
        spacing * np.where(theta == 0, 1, theta) * np.random.default_rng(0).uniform(1, 2, model.k)
    )
    rows = []
    for j in range(_POINTS):
        point = theta + (j - _POINTS // 2) * step
        if (found := attempt(lambda at: np.array(moments(model, at)), point)) is None:
            return None
        rows.append(found)
    centre = rows[_POINTS // 2]
    with np.errstate(all="ignore"):
        gaps = np.diff(rows, _ORDER, axis=0) / linalg.nonzero(root_mean_squares(centre))
        levels = np.sqrt((gaps**2).mean(axis=(0, 1)) / special.comb(2 * _ORDER, _ORDER))
    touched = (np.abs(gaps) > _LEAST).any(axis=0).sum(axis=0)
    noisy = levels[touched >= _WIDESPREAD * np.count_nonzero(centre, axis=0)]
    return float(noisy.max()) if noisy.max(initial=0) > _LEAST and levels.max() < _MOST else None


def with_noise(model: MomentModel, noise: float) -> MomentModel:
    """The model with that noise in each of its functions."""
    if isinstance(model, SystemModel):
        return attrs.evolve(model, equations=tuple(with_noise(e, noise) for e in model.equations))
    if isinstance(model, Remodel):
        return attrs.evolve(model, parent=with_noise(model.parent, noise))
    if (inner := getattr(model, "_differentiated", None)) is not None:
        return attrs.evolve(model, inner=with_noise(inner, noise))  # type: ignore[call-arg]
    return attrs.evolve(model, noise=noise) if isinstance(model, FunctionModel) else model
