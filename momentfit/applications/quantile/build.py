"""`quantile_model`."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from momentfit.applications.quantile.model import QuantileModel
from momentfit.applications.quantile.starts import narrowed
from momentfit.covariance.specs import MomentCovariance, covariance_spec
from momentfit.data.obs_weights import ObsWeights
from momentfit.distributed.partitions import is_partitioned, needs_rows, table_of
from momentfit.errors import SpecificationError
from momentfit.generics.private import check_identified
from momentfit.keywords import keywords
from momentfit.models.base import Lineage, MomentModel, inherited
from momentfit.models.build import moment_model
from momentfit.models.linear import LinearModel
from momentfit.options import duplicates, listing, protected, real
from momentfit.remodel.merging import stack


@keywords
def quantile_model(
    formula: str,
    instruments: Any = None,
    *,
    data: object,
    tau: float | Sequence[float] = 0.5,
    bandwidth: float | Sequence[float] | None = None,
    vcov: str | MomentCovariance = "iid",
    vcov_options: Mapping[str, Any] | None = None,
    centered_vcov: bool = True,
    obs_weights: ObsWeights | None = None,
    missing: str = "drop",
) -> MomentModel:
    """Build a quantile regression, with or without instruments, from smoothed moments.

    The moments are z_i [τ − I(−e_i/h)], where I is a smooth step (Kaplan and Sun 2017). `IID`
    means `MDS`. Keywords that are not listed are those of `moment_model`.

    Parameters
    ----------
    formula, instruments
        One linear equation, as `moment_model` takes it.
    tau
        The quantile, which gives a `QuantileModel`. Several give a system, with equations
        `q25`, `q50`, ...
    bandwidth
        h, in the units of the response: one number, or one for each `tau`. By default it is
        chosen from the residuals, and only `update(data=...)` chooses it again.

    Examples
    --------
    >>> model = mf.quantile_model("LW ~ S", data=mf.datasets.load("wage"), tau=[0.25, 0.75])
    >>> mf.gmm_fit(model).params.index.to_list()
    ['q25.Intercept', 'q25.S', 'q75.Intercept', 'q75.S']
    """
    if is_partitioned(data):
        needs_rows("quantile_model")
    return _Builder()(
        formula=formula,
        instruments=protected(instruments),
        data=data,
        tau=protected(tau),
        bandwidth=protected(bandwidth),
        vcov=covariance_spec(vcov, vcov_options),
        centered_vcov=centered_vcov,
        obs_weights=obs_weights,
        missing=missing,
    )


def _numbers(option: str, given: Any, high: float) -> list[float]:
    return [real(option, each, 0, high) for each in (given if np.ndim(given) else [given])]


def _name(tau: float) -> str:
    return "q" + np.format_float_positional(100 * tau, 10, trim="-").replace(".", "_")


def _line(formula: object, instruments: Any, **options: Any) -> LinearModel:
    line = moment_model(formula, instruments, **options) if isinstance(formula, str) else None
    if not isinstance(line, LinearModel):
        raise SpecificationError(
            f"quantile_model takes one linear formula with one response, not {formula!r}."
        )
    check_identified.raw(line)
    return attrs.evolve(line, lineage=None)


@attrs.frozen(eq=False)
class _Builder:
    """Builds the model, and keeps the bandwidths that were chosen for as long as the data stay."""

    data: object = None
    chosen: Mapping[float, float] = attrs.field(factory=dict)

    def _held(self, taus: list[float], data: object) -> list[float | None]:
        chosen = self.chosen if data is self.data else {}
        only = next(iter(chosen.values())) if len(chosen) == len(taus) == 1 else None
        return [chosen.get(tau, only) for tau in taus]

    def __call__(self, *, tau: Any, bandwidth: Any, data: Any, **options: Any) -> MomentModel:
        taus, table = _numbers("tau", tau, 1), table_of(data)
        names = list(map(_name, taus))
        if not taus or duplicates(names):
            raise SpecificationError(
                f"tau needs one or more different quantiles, not {listing(taus) or 'none'}."
            )
        widths = (
            self._held(taus, data)
            if bandwidth is None
            else [*_numbers("bandwidth", bandwidth, np.inf)]
        )
        if len(widths) not in (1, len(taus)):
            raise SpecificationError(
                f"bandwidth has {len(widths)} values for {len(taus)} of tau. Give one, or one each."
            )
        line = _line(data=table, **options)
        parts = [
            narrowed(QuantileModel(equation=line, tau=each, bandwidth=1.0, **inherited(line)), h)
            for each, h in zip(taus, widths * (len(taus) // len(widths)), strict=True)
        ]

        def lineage(of: list[QuantileModel], tau: Any, given: Any) -> Lineage:
            chosen = {part.tau: part.bandwidth for part in of if bandwidth is None}
            arguments = options | {"data": table, "tau": tau, "bandwidth": given}
            return Lineage(_Builder(table, chosen), arguments, finds_start=True)

        parts = [
            attrs.evolve(p, lineage=lineage([p], p.tau, None if bandwidth is None else p.bandwidth))
            for p in parts
        ]
        return (
            stack(names, parts, lineage=lineage(parts, tau, bandwidth))
            if np.ndim(tau)
            else parts[0]
        )
