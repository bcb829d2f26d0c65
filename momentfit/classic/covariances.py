"""The moments' covariance as the R package gmm estimates it."""

from typing import Any, ClassVar

import attrs
import numpy as np

from momentfit.covariance.specs import HAC, IID, MomentCovariance
from momentfit.errors import SpecificationError
from momentfit.generics.models import freeze_vcov, model_matrix, moment_vcov, residuals
from momentfit.generics.remodel import update
from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.remodel.base import Remodel
from momentfit.types import FloatArray


@attrs.frozen
class CentredIID(IID):
    """One equation's S = s² Z′Z/n, where s² is the variance of the residuals about their mean."""

    _rows_independent: ClassVar[bool] = True


@attrs.frozen
class CondHom(IID):
    """A system's blocks σ_jl Z_j′Z_l/n, where σ is the residuals' covariance about their means."""

    _rows_independent: ClassVar[bool] = True


def _errors(model: MomentModel, theta: FloatArray) -> FloatArray | None:
    """The residuals, a column for each equation; None wherever `IID` means `MDS`."""
    if not model.row_weights.keeps_iid:
        return None
    try:
        return np.asarray(residuals(model, theta), dtype=np.float64).reshape(model.n, -1)
    except SpecificationError:
        return None


@moment_vcov.register(CentredIID, MomentModel)
def _centred_iid_moment_vcov(spec: CentredIID, model: MomentModel, theta: FloatArray) -> Any:
    about_zero, errors = moment_vcov.raw(IID(), model, theta), _errors(model, theta)
    if errors is None or not errors.any():
        return about_zero
    shares = model.row_weights.all_shares()
    return about_zero * (shares @ (errors - shares @ errors) ** 2 / (shares @ errors**2))


@moment_vcov.register(CondHom, MomentModel)
def _cond_hom_moment_vcov(spec: CondHom, model: MomentModel, theta: FloatArray) -> Any:
    system, errors = source_of(model), _errors(model, theta)
    if errors is None or not isinstance(system, SystemModel):
        return moment_vcov.raw(CentredIID(), model, theta)
    owners = np.repeat(np.arange(errors.shape[1]), [part.q for part in system.equations])
    at = owners[[system.mom_names.index(name) for name in model.mom_names]]
    shares = model.row_weights.all_shares()
    z = model_matrix(model, "instruments")[list(model.mom_names)].to_numpy()
    u = errors - shares @ errors
    return ((u.T * shares) @ u)[np.ix_(at, at)] * ((z.T * shares) @ z)


def source_of(model: MomentModel) -> MomentModel:
    """As `original`, but a system of one equation stays a system, as it does in R."""
    return source_of(model.parent) if isinstance(model, Remodel) else model


@attrs.frozen
class MovingHAC(HAC):
    """A `HAC` whose bandwidth iterated GMM chooses anew at every step."""


@freeze_vcov.register(MovingHAC, MomentModel)
def _moving_hac_frozen(spec: MovingHAC, model: MomentModel, theta: FloatArray) -> MovingHAC:
    return spec


@moment_vcov.register(MovingHAC, MomentModel)
def _moving_hac_moment_vcov(spec: MovingHAC, model: MomentModel, theta: FloatArray) -> Any:
    return moment_vcov.raw(HAC(**attrs.asdict(spec)), model, theta)


def is_automatic(spec: MomentCovariance) -> bool:
    """Whether this is a `HAC` that chooses its bandwidth from the data."""
    return isinstance(spec, HAC) and not isinstance(spec.bw, float)


def bandwidth_at(spec: MomentCovariance, model: MomentModel, theta: Any) -> float | None:
    """The bandwidth that `spec` takes at θ; None if it has none."""
    frozen = freeze_vcov(spec, model, theta)
    return frozen.bw if isinstance(frozen, HAC) and isinstance(frozen.bw, float) else None


def with_bandwidth(model: MomentModel, bw: float | None) -> MomentModel:
    """The model with its bandwidth fixed, if there is one to fix."""
    if bw is None or not isinstance(model.vcov, HAC):
        return model
    return update(model, vcov=attrs.evolve(model.vcov, bw=bw))
