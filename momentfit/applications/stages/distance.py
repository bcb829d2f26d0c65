"""Classical minimum distance: a model of some statistics, given their covariance."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Given, MomentCovariance
from momentfit.errors import (
    ConvergenceWarning,
    DataError,
    MomentfitError,
    SpecificationError,
    recording,
    warn,
)
from momentfit.estimators.fit import Fit
from momentfit.generics.doors import frame, series
from momentfit.generics.gel import eval_gel, eval_gel_obj, gel_fit, solve_gel
from momentfit.generics.inference import coef, vcov
from momentfit.generics.models import eval_moment, moment_vcov
from momentfit.generics.private import data_model, describe, moment_size
from momentfit.generics.remodel import kernapply, subset, update
from momentfit.generics.resampling import wild_test
from momentfit.inference.results import DeltaResult
from momentfit.inference.vcov.sandwich import whole_vector
from momentfit.keywords import keywords
from momentfit.models.base import BuiltModel, Lineage, MomentModel
from momentfit.models.build import moment_model
from momentfit.models.defaults import moments
from momentfit.numerics import factors
from momentfit.options import by_name, floats, listing, positions, protected, read_only
from momentfit.remodel.base import is_mapped
from momentfit.types import FloatArray, Theta

_ASYMMETRY = 1e-6  # In correlations: more than a printed or a computed covariance has.

Predictor = Callable[[FloatArray], Any]


def no_rows(what: str) -> NoReturn:
    """Refuse what needs observations."""
    raise SpecificationError(
        f"{what} needs rows of data, and a distance model has none: only its targets and their "
        "covariance. Apply it where the targets are estimated, or write moments for each row."
    )


@attrs.frozen(kw_only=True, eq=False, repr=False)
class DistanceModel(BuiltModel):
    """The moments target − predict(θ), whose covariance is given. `distance_model` builds it.

    `update` changes any argument of `distance_model`.

    Attributes
    ----------
    target, target_vcov
        The statistics that are matched, and their covariance.
    """

    predictor: Predictor
    values: FloatArray = attrs.field(converter=read_only)
    covariance: FloatArray = attrs.field(converter=read_only)
    source: Fit | None
    """The fit whose estimates are the targets, if any."""

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.vcov, Given):
            no_rows(f"The covariance {describe.raw(self.vcov)}")
        if self.obs_weights is not None:
            no_rows("obs_weights")
        super().__attrs_post_init__()

    @property
    def target(self) -> "pd.Series[float]":
        return series(self.values, self.mom_names)

    @property
    def target_vcov(self) -> pd.DataFrame:
        return frame(self.covariance, self.mom_names)


@keywords
def distance_model(
    predict: Predictor, target: Any, *, theta0: Theta, vcov: Any = None
) -> DistanceModel:
    """Match statistics that were estimated elsewhere to a model's predictions of them.

    The moments are ḡ(θ) = target − `predict(theta)`, with S = `vcov` and n = 1. `gmm_fit` is then
    optimal minimum distance, and `weights="diagonal"` or `"ident"` gives the other usual choices.

    Parameters
    ----------
    predict
        A function of θ, a 1-D array, that returns a value for each target. If it returns a dict
        or a Series, its labels choose the targets.
    target
        A vector; a Series or a dict, whose labels name the moments; or a fit, or what
        `delta_method` returns.
    vcov
        The covariance matrix of the targets themselves, not √n times them. A frame is read by
        its labels. For a fit or a `DeltaResult` the default is its own.

    Examples
    --------
    >>> target, v = {"a": 1.0, "b": 4.0}, np.diag([1.0, 2.0])
    >>> model = mf.distance_model(lambda t: [t[0], t[0]], target, vcov=v, theta0={"mean": 0})
    >>> mf.gmm_fit(model).params.round(6).to_dict()
    {'mean': 2.0}
    """
    return _build(predict, protected(target), theta0, protected(vcov))


def _first_prediction(predict: Predictor, start: FloatArray) -> Any:
    if not callable(predict):
        raise SpecificationError("predict must be a function of theta, and comes before target.")
    try:
        with np.errstate(all="ignore"):
            return predict(start.copy())
    except MomentfitError:
        raise
    except Exception as error:
        raise SpecificationError(
            f"predict(theta0) raised {type(error).__name__}: {error}"
        ) from error


def _labelled(values: Any) -> dict[str, Any] | None:
    """The entries of a dict or a Series, by their labels as text."""
    is_series = isinstance(values, pd.Series)
    return by_name(values.set_axis(list(map(str, values.index))) if is_series else values)


def _named(predicted: Any) -> dict[str, Any] | None:
    """Predictions by label, unless they are merely numbered from zero."""
    numbered = isinstance(predicted, pd.Series) and _is_numbered(predicted.index)
    return None if numbered else _labelled(predicted)


def _is_numbered(labels: "pd.Index[Any]") -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _sides(given: pd.DataFrame, every: list[str], named: bool) -> tuple[list[str], list[str]]:
    """The target that each row and each column of a frame stands for."""
    rows, columns = (list(map(str, labels)) for labels in given.axes)
    rows = columns if _is_numbered(given.index) and set(rows) != set(columns) else rows
    if set(every) <= set(columns) or (named and not _is_numbered(given.columns)):
        return rows, columns
    if len(columns) != len(every):
        return every, every
    # Only one side has names, so the targets are in the order of the columns, or of their numbers.
    numbers = list(map(str, range(len(columns))))
    target = dict(zip(numbers if set(columns) == set(numbers) else columns, every, strict=True))
    return [target.get(label, "") for label in rows], [target[label] for label in columns]


def _vector(values: Any, what: str) -> FloatArray:
    found = np.atleast_1d(
        floats(what, list(values.values()) if isinstance(values, Mapping) else values)
    )
    if not found.size or max(found.shape) != found.size:
        raise SpecificationError(f"{what} must be a vector, but has shape {found.shape}.")
    return found.ravel()


def _read_covariance(given: Any, every: list[str], names: list[str], named: bool) -> FloatArray:
    """The block for `names` of a covariance of the targets `every`, or of those alone."""
    if given is None or isinstance(given, (str, MomentCovariance, type)):
        raise SpecificationError(
            "vcov must be the covariance matrix of the targets: there are no rows to estimate it "
            "from. A fit as the target brings its own."
        )
    matrix, rows, columns = np.atleast_2d(floats("vcov", given)), every, every
    if isinstance(given, pd.DataFrame):
        rows, columns = _sides(given, every, named)
    if matrix.shape != (len(rows), len(columns)) or (np.ndim(given) < 2 and len(every) > 1):
        raise SpecificationError(
            f"vcov has shape {np.shape(given)}, but must be ({len(every)}, {len(every)}), a row "
            "and a column for each target. For independent targets, pass np.diag(std_errors**2)."
        )
    if absent := [name for name in names if rows.count(name) != 1 or columns.count(name) != 1]:
        raise SpecificationError(f"vcov needs one row and one column labelled {listing(absent)}.")
    matrix = matrix[np.ix_(list(map(rows.index, names)), list(map(columns.index, names)))]
    if not np.isfinite(matrix).all():
        raise DataError("vcov, the covariance of the targets, has entries that are not finite.")
    spread = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(spread, spread)).any():
        raise SpecificationError("vcov must be symmetric. Is it a Cholesky factor, or a triangle?")
    matrix = (matrix + matrix.T) / 2
    if not spread.any() or (matrix.diagonal() < 0).any() or not factors.is_semidefinite(matrix):
        raise SpecificationError(
            "vcov is no covariance matrix: it is zero, or gives some combination of the targets a "
            "negative variance."
        )
    return matrix


def _build(predict: Predictor, target: Any, theta0: Theta, target_vcov: Any) -> DistanceModel:
    arguments = {"predict": predict, "target": target, "theta0": theta0, "target_vcov": target_vcov}
    # A model of a constant reads theta0 in the usual way.
    start = moment_model(lambda theta, x: np.eye(len(theta) + 2), None, theta0=theta0).theta0
    assert start is not None
    predicted = _first_prediction(predict, start.to_numpy())
    chosen, source = _named(predicted), target if isinstance(target, Fit) else None
    if source is not None:
        target = coef(source, full=not set(chosen or ()) <= set(source.par_names))
        if target_vcov is None:
            whole, matrix = whole_vector(source, {})
            target_vcov = frame(matrix, tuple(whole.index))
    elif isinstance(target, DeltaResult):
        target_vcov = target.vcov if target_vcov is None else target_vcov
        target = target.to_frame()["estimate"]
    labelled, values = _labelled(target), _vector(target, "target")
    every = list(labelled or (f"m{j}" for j in range(len(values))))
    if chosen and not labelled and len(chosen) == len(values):
        every = list(chosen)
    names = list(chosen or every)
    if absent := [name for name in names if name not in every]:
        raise SpecificationError(
            f"predict gives {listing(absent)}, which is not among the targets ({listing(every)})."
        )
    values = values[positions(names, every, "target")]
    if (bad := ~np.isfinite(values)).any():
        raise DataError(f"The target {listing(np.array(names)[bad].tolist())} is not finite.")
    with recording() as notes:
        if source is not None and not source.converged:
            reason = source.convergence.reason
            warn(f"The fit that gives the targets did not converge: {reason}.", ConvergenceWarning)
    model = DistanceModel(
        n=1,
        par_names=start.index,
        mom_names=names,
        theta0=start,
        vcov=Given(),
        predictor=predict,
        values=values,
        covariance=_read_covariance(target_vcov, every, names, bool(labelled or chosen)),
        source=source,
        notes=tuple(notes),
        lineage=Lineage(_build, arguments),
    )
    if (bad := ~np.isfinite(_in_order(model, predicted))).any():
        raise DataError(
            f"predict(theta0) is not finite for {listing(np.array(names)[bad].tolist())}. "
            "Start elsewhere."
        )
    return model


def _in_order(model: DistanceModel, predicted: Any) -> FloatArray:
    if (labelled := _named(predicted)) is not None and labelled.keys() == set(model.mom_names):
        predicted, labelled = [labelled[name] for name in model.mom_names], None
    if len(found := _vector(predicted, "The result of predict")) != model.q or labelled:
        raise SpecificationError(
            f"predict gave {len(found)} values, but must give one for each of the {model.q} "
            f"targets ({listing(model.mom_names)}). To match only some, return a dict."
        )
    return found


@eval_moment.register(DistanceModel)
def _distances(model: DistanceModel, theta: FloatArray) -> FloatArray:
    return (model.values - _in_order(model, model.predictor(theta.copy())))[None]


@moment_size.register(DistanceModel)
def _distance_size(model: DistanceModel, theta: FloatArray) -> FloatArray:
    # The distance itself vanishes at a good fit, and is no unit.
    terms = model.covariance.diagonal() + model.values**2 + moments(model, theta)[0] ** 2
    return np.sqrt(terms)


def targets_of(model: MomentModel) -> tuple[DistanceModel, list[int]]:
    """The distance model beneath restrictions, shifts and selections, and its targets in use."""
    inner = model
    while is_mapped(inner) and not inner.step.moves_rows:
        inner = inner.parent
    if not isinstance(inner, DistanceModel):
        raise SpecificationError(
            f"The covariance of {describe.raw(model)} is not known: it is made from a distance "
            "model, which has no rows to estimate it from. Give one distance model all the targets."
        )
    return inner, [inner.mom_names.index(name) for name in model.mom_names]


@vcov.register(DistanceModel, remodelled=True)
def _given_vcov(model: MomentModel, theta: FloatArray | None = None) -> FloatArray:
    inner, at = targets_of(model)
    return inner.covariance[np.ix_(at, at)]


@moment_vcov.register(Given, MomentModel)
def _given_moment_vcov(spec: Given, model: MomentModel, theta: FloatArray) -> FloatArray:
    return _given_vcov(model)


@data_model.register(DistanceModel, remodelled=True)
def _targets_data(model: MomentModel) -> Any:
    source = targets_of(model)[0].source
    return no_rows("influence") if source is None else data_model.raw(source.model)


@update.register(DistanceModel, remodelled=True)
def _distance_update(model: MomentModel, **changes: Any) -> Any:
    if "data" in changes or changes.get("smooth") or changes.get("obs_weights") is not None:
        no_rows(f"update with {listing(changes)}")
    if "vcov" in changes and not isinstance(changes["vcov"], Given):
        changes["target_vcov"] = changes.pop("vcov")
    return update.dispatch(MomentModel)(model, **changes)


def _refusing(what: str) -> Callable[..., NoReturn]:
    def needs_rows(model: MomentModel, *args: Any, **options: Any) -> NoReturn:
        no_rows(what)

    return needs_rows


for _generic in (gel_fit, solve_gel, eval_gel, eval_gel_obj, subset, kernapply, wild_test):
    _generic.register(DistanceModel, remodelled=True)(_refusing(_generic.__name__))


@describe.register((DistanceModel, Given))
def _distance_description(thing: DistanceModel | Given) -> str:
    return "given with the targets" if isinstance(thing, Given) else "minimum distance"
