"""What absorbed effects cost: degrees of freedom, and the factor φ on the moments' covariance."""

import attrs

from momentfit.covariance.clusters import groupings
from momentfit.covariance.specs import Cluster, DriscollKraay
from momentfit.data.effects import Absorbed, Effects
from momentfit.generics.private import count_effects
from momentfit.models.base import MomentModel, counts_of_effects
from momentfit.remodel.base import observed
from momentfit.types import IntArray


def clusterings(model: MomentModel) -> list[IntArray]:
    """Each row's cluster, for each clustering variable of the model's covariance."""
    spec = model.vcov
    found = groupings(spec, model)[: len(spec.cluster)] if isinstance(spec, Cluster) else []
    return [grouping.codes for grouping in found]


@count_effects.register(Absorbed)
def _settled_count(effects: Absorbed, model: MomentModel) -> Absorbed:
    return attrs.evolve(effects, levels=dict(effects.levels))


@count_effects.register(Effects)
def _count_on_rows(effects: Effects, model: MomentModel) -> Absorbed:
    key = model.vcov if isinstance(model.vcov, Cluster) else None
    return _settled_count(effects.memo.get(key, lambda: effects.account(clusterings(model))), model)


def inflation(model: MomentModel) -> float:
    """φ: residuals from the effects are smaller than the errors, and S makes up for that."""
    return 1.0 if (found := counts_of_effects(model)) is None else found.factor


def rows_left(model: MomentModel, whole_rank: bool = False) -> int:
    """n − a, or n − `rank`. Sums of clusters or of periods lose none of their own number."""
    found, n = counts_of_effects(model), model.row_weights.size
    if found is None or (isinstance(model._absorbed_effects, Absorbed) and model.smoothing is None):
        return n
    if model.smoothing is not None and isinstance(observed(model).vcov, DriscollKraay):
        return n
    return n - (found.rank if whole_rank else found.df)


def is_nested(model: MomentModel) -> bool:
    """Whether any effects lie within the clusters, so that each cluster is projected alone."""
    effects = model._absorbed_effects
    return effects is None or (
        isinstance(effects, Effects) and not effects.crossing(clusterings(model))
    )
