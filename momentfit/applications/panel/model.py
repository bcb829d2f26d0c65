"""`PanelModel`: its moments, its weights and its residuals."""

import functools
from collections.abc import Iterable, Mapping, Sized
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.panel.arguments import LagLimits
from momentfit.applications.panel.equations import Arrays
from momentfit.applications.panel.instruments import Key, Source
from momentfit.applications.panel.places import Places
from momentfit.applications.panel.sizes import check_size
from momentfit.covariance.specs import PanelIID
from momentfit.covariance.weights import MomentWeights, RootWeights
from momentfit.data.calendar import Calendar
from momentfit.data.tables import Table
from momentfit.errors import DataError, IdentificationError, SpecificationError, warn
from momentfit.estimators.gmm.solver import is_optimal
from momentfit.generics.estimators import first_step_weights
from momentfit.generics.inference import vcov
from momentfit.generics.models import (
    d_residuals,
    eval_d_moment,
    eval_moment,
    eval_weights,
    fitted,
    linear_form,
    mean_moment,
    model_matrix,
    model_response,
    predict,
    residuals,
    set_coef,
)
from momentfit.models.base import BuiltModel, MomentModel
from momentfit.models.linear_form import LinearForm, RoundedRegressors
from momentfit.numerics import linalg
from momentfit.options import spelling
from momentfit.types import FloatArray, Theta, Which


@attrs.frozen(eq=False, repr=False)
class PanelOrigin:
    """The user's data, and what the builder learnt of them."""

    table: Table
    calendar: Calendar
    places: Places
    entities: pd.DataFrame
    """A row for each entity, with an equation or not."""
    response: str
    keys: tuple[Key, ...]
    moments: Mapping[str, Source]


@attrs.frozen(kw_only=True, eq=False, repr=False)
class PanelModel(BuiltModel):
    """The moments Z_i′(y_i − X_iθ) of a dynamic panel, a row per entity. `panel_model` builds it.

    It has the arguments of `panel_model` as attributes, and `update` changes any of them. A mask
    given as `sample` is held as a Series by entity and time, and so follows its rows to new data.

    Attributes
    ----------
    groups
        The moments in each group that `spec_test`, `select_moments` and `drop_moments` take by
        name: `"gmm(x)"` for all that come from the key x of `gmm_instruments`, `"levels(x)"` for
        those of them in the level equations, `"levels"` for these of every key, and `"standard"`.
    data
        A row for each entity, with the columns that vary within none. Clusters may name them.
    """

    formula: str
    entity: str
    time: str
    gmm_instruments: LagLimits | None
    instruments: str | Mapping[str, str] | None
    transform: str
    time_effects: bool
    collapse: bool | list[str]
    gmm_level_instruments: LagLimits | None
    h: int
    sample: "str | pd.Series[bool] | None"
    data: pd.DataFrame
    arrays: Arrays
    source: PanelOrigin

    names_from_data: ClassVar[bool] = True
    _rows_are_entities: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if isinstance(self.vcov, PanelIID) and not self.row_weights.keeps_iid:
            raise SpecificationError(
                "PanelIID needs a panel_model without sampling weights, under which no covariance "
                "is homoskedastic. Use MDS, or AnalyticWeights."
            )
        for given in (*self.vcov.references, getattr(self.obs_weights, "column", None)):
            if isinstance(given, pd.Series):
                self.refuse_by_row(given)

    def refuse_by_row(self, given: object) -> None:
        """Refuse clusters, coordinates or weights that belong to the data's rows."""
        table = self.source.table
        if isinstance(given, str):
            if given in table and given not in self.data:
                raise DataError(
                    f"A panel's clusters, coordinates and weights need one value for each "
                    f"{self.entity}, but {given} varies within some, or is missing in some of "
                    "their rows. Make it constant within entities."
                )
        elif isinstance(given, Sized) and self._is_by_row(given):
            raise DataError(
                f"A panel's clusters, coordinates and weights need one value for each "
                f"{self.entity}, not for each row. Give the name of a column that is constant "
                f"within entities, or a Series whose index is named {self.entity!r}."
            )

    def _is_by_row(self, given: Sized) -> bool:
        """Matching such values by index would mistake the data's row labels for entities."""
        table = self.source.table
        if not isinstance(given, pd.Series):
            return len(given) == table.n
        if len(given) == table.n:
            return not given.index.equals(self.data.index)
        # It may come from the frame before some rows were filtered out, or have lost some itself.
        labels = given.index
        if labels.names != table.index.names or labels.name == self.entity or not labels.is_unique:
            return False
        at = labels.get_indexer(table.index)
        if labels[at[at >= 0]].isin(self.source.entities.index).all():
            return False
        if isinstance(given.name, str) and given.name in table:
            return True
        values = pd.Series(pd.factorize(given)[0][at[at >= 0]])
        entities = values.groupby(pd.factorize(table.series(self.entity))[0][at >= 0])
        return bool(
            entities.ngroups < len(values) and entities.nunique().max() == 1 < values.nunique()
        )

    @property
    def groups(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.mom_names:
            for group in self.source.moments[name].groups:
                found.setdefault(group, []).append(name)
        return found

    @functools.cached_property
    def _gram(self) -> FloatArray:
        shares = self.row_weights.shares
        return self.arrays.mean_gram if shares is None else self.arrays.gram(shares)

    @functools.cached_property
    def _form(self) -> LinearForm:
        arrays = self.arrays
        products = arrays.products(self.row_weights.all_shares())
        form = LinearForm.of(products[:, 0], -products[:, 1:])
        # A difference keeps the rounding error of its levels, however much smaller it is.
        errors = linalg.rounding_errors(arrays.levels[:, 1:], arrays.regressor_rounding)
        if errors is None:
            return form
        root = linalg.upper(arrays.stacked[:, 1:])
        return attrs.evolve(form, rounded=RoundedRegressors(root, errors))


def ungrouped(model: PanelModel, which: Which) -> Which:
    """Put the moments of each group that `which` names in its place."""
    items: Any = [which] if isinstance(which, str) else which
    if not isinstance(items, Iterable):
        return which
    items, groups = list(items), model.groups
    groups = {name: members for name, members in groups.items() if name not in model.mom_names}
    if not any(isinstance(item, str) and item in groups for item in items):
        return items
    return list(dict.fromkeys(name for item in items for name in groups.get(item, [item])))


@eval_moment.register(PanelModel)
def _panel_moments(model: PanelModel, theta: FloatArray) -> FloatArray:
    return model.arrays.by_entity(model.arrays.errors(theta))


@linear_form.register(PanelModel, relies_on=[eval_moment])
def _panel_form(model: PanelModel) -> LinearForm:
    return model._form


@mean_moment.register(PanelModel, relies_on=[eval_moment])
def _panel_mean(model: PanelModel, theta: FloatArray) -> FloatArray:
    return model._form.mean(theta)


@eval_d_moment.register(PanelModel, relies_on=[eval_moment])
def _panel_jacobian(
    model: PanelModel,
    theta: FloatArray,
    imp_prob: FloatArray | None = None,
    lambda_: FloatArray | None = None,
) -> FloatArray:
    arrays = model.arrays
    if lambda_ is None:
        return model._form.jacobian if imp_prob is None else -arrays.products(imp_prob)[:, 1:]
    shares = model.row_weights.all_shares() if imp_prob is None else imp_prob
    along, owner = arrays.instruments @ lambda_, arrays.equations.owner
    sums = [np.bincount(owner, along * column, model.n) for column in arrays.stacked.T[1:]]
    return -np.column_stack(sums) * shares[:, None]


def _inverse(model: MomentModel, matrix: FloatArray) -> MomentWeights:
    """The inverse, or Moore and Penrose's on a unit diagonal, so that units do not matter."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = values > 1e-13 * values[-1]
    half = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    if kept.all():
        return eval_weights.dispatch(MomentModel)(model, w=half @ half.T)
    return RootWeights(half.T, model.mom_names, "GeneralizedInverse")


@first_step_weights.register(PanelModel)
def _panel_first_weights(model: PanelModel) -> MomentWeights:
    return _inverse(model, model._gram)


def lacks_entities(model: MomentModel) -> bool:
    """Whether S is singular because the instruments outnumber the entities."""
    return model.q > model.n and not isinstance(model.vcov, PanelIID)


@eval_weights.register(PanelModel, remodelled=True)
def _panel_weights(model: MomentModel, theta: FloatArray | None = None, w: Any = "optimal") -> Any:
    usual = eval_weights.dispatch(MomentModel)
    if theta is None or not is_optimal(w) or not lacks_entities(model):
        return usual(model, theta, w)
    if model.n <= model.k:
        raise IdentificationError(
            f"{model.n} entities are too few to weight the moments of {model.k} parameters. "
            "Fit with type='onestep'."
        )
    warn(
        f"The covariance of {model.q} moments cannot be inverted with {model.n} entities, so a "
        "generalised inverse was used. Hansen's J and two-step errors are then unreliable."
    )
    return _inverse(model, vcov(model, theta).to_numpy())


def _index(model: PanelModel, levels: bool) -> pd.MultiIndex:
    equations = model.arrays.equations
    at = equations.in_levels if levels else equations.transformed
    times = model.source.calendar.times_of(equations.period[at])
    parts = [model.data.index[equations.entity[at]], times]
    return pd.MultiIndex.from_arrays(parts, names=[model.entity, model.time])


def _observed(model: PanelModel, columns: Any, names: Iterable[str]) -> pd.DataFrame:
    """Label columns of the stacked equations, on those that count as observations."""
    equations = model.arrays.equations
    index = _index(model, equations.is_system)
    return pd.DataFrame(columns[equations.counted], index=index, columns=list(names), copy=True)


@model_response.register(PanelModel)
def _panel_response(model: PanelModel) -> "pd.Series[float]":
    return _observed(model, model.arrays.stacked[:, :1], [model.source.response]).iloc[:, 0]


@model_matrix.register(PanelModel)
def _panel_matrix(model: PanelModel, type: str = "regressors") -> pd.DataFrame:
    arrays = model.arrays
    if spelling("type", type, ("regressors", "instruments")) == "regressors":
        return _observed(model, arrays.stacked[:, 1:], model.par_names)
    advice = "Take fewer columns with select_moments, or fewer entities with subset."
    check_size(len(arrays.stacked) * model.q, "numbers for a dense matrix of instruments", advice)
    z, names = arrays.instruments.toarray(), list(model.mom_names)
    if not arrays.equations.is_system:
        return _observed(model, z, names)
    differences = pd.DataFrame(z[: arrays.equations.counted.start], _index(model, False), names)
    kind = "deviation" if arrays.equations.transform.deviates else "difference"
    parts = {kind: differences, "level": _observed(model, z, names)}
    return pd.concat(parts, names=["equation"])


@fitted.register(PanelModel)
def _panel_fitted(model: PanelModel, theta: Theta | None = None) -> "pd.Series[float]":
    values = model.arrays.stacked[:, 1:] @ set_coef(model, theta).to_numpy()  # type: ignore[arg-type]
    return _observed(model, values, ["fitted"]).iloc[:, 0].rename(None)


@residuals.register(PanelModel)
def _panel_residuals(model: PanelModel, theta: FloatArray | None = None) -> Any:
    return (model_response(model) - fitted(model, theta).to_numpy()).rename(None)


@d_residuals.register(PanelModel, relies_on=[residuals, fitted])
def _panel_d_residuals(model: PanelModel, theta: FloatArray) -> pd.DataFrame:
    return -model_matrix(model)


@predict.register(PanelModel)
def _panel_prediction(model: PanelModel, data: object = None, theta: Theta | None = None) -> Any:
    if data is not None:
        raise SpecificationError(
            "A panel model does not predict new data, since it estimates no entity's effect. "
            "For the right side on other data, use fitted(update(model, data=...), theta)."
        )
    return fitted(model, theta)
