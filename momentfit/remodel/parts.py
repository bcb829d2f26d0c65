"""The models that a composite is made from, each at its own parameters."""

from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.remodel.base import Mapped, Remodel
from momentfit.types import FloatArray


def parts_at(model: MomentModel, theta: FloatArray) -> list[tuple[MomentModel, FloatArray]]:
    """The innermost models whose parameters θ is known to give, with those parameters."""
    if isinstance(model, SystemModel):
        pairs = zip(model.equations, model.positions, strict=True)
        return [each for part, at in pairs for each in parts_at(part, theta[at])]
    if isinstance(model, Mapped):
        return parts_at(model.parent, model.step.expand(theta))
    if isinstance(model, Remodel) and model.par_names == model.parent.par_names:
        return parts_at(model.parent, theta)
    return [(model, theta)]
