"""How well the groups are balanced, as tables, in a summary and in a plot."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from momentfit.applications.ate.fit import AteFit
from momentfit.applications.ate.model import CONTROL, AteModel
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.ate import check_balance, marginal
from momentfit.generics.gel import get_imp_prob
from momentfit.generics.report import Plottable, plot, summary_parts
from momentfit.options import listing, plain, real, spelling
from momentfit.report.parts import Options, Parts
from momentfit.report.result_plots import draw_balance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Balance(Plottable):
    """What `check_balance` returns.

    Attributes
    ----------
    means, raw_means
        A row for each covariate and a column for each group, the control first: its mean within
        the group under the implied probabilities, and without them.
    target, scale
        The means aimed at, and each covariate's standard deviation in the sample.
    balanced
        Whether every weighted mean is within the tolerance of its target.
    """

    means: pd.DataFrame
    raw_means: pd.DataFrame
    target: "pd.Series[float]"
    scale: "pd.Series[float]"
    balanced: bool

    def __repr__(self) -> str:
        parts = {"raw": self.raw_means, "weighted": self.means, "target": self.target.to_frame("")}
        verdict = "The groups are balanced." if self.balanced else "The groups are NOT balanced."
        return f"{pd.concat(parts, axis=1).to_string()}\n{verdict}"


@check_balance.register(AteFit)
def _ate_check_balance(fit: AteFit, tol: float = 1e-4) -> Balance:
    c, pt = fit.design.columns, get_imp_prob(fit).pt.to_numpy()
    names, shares = list(c.covariates), fit.design.row_weights.all_shares()

    def within(weights: Any) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            means = c.x.T @ weights / weights.sum(axis=0)
        return pd.DataFrame(means, names, [CONTROL, *c.treatments])

    means = within(c.groups * pt[:, None])
    target = pt @ c.x if fit.design.target is None else fit.design.target
    gaps = np.abs(means.to_numpy() - target[:, None])
    return Balance(
        means=means,
        raw_means=within(c.groups * shares[:, None]),
        target=pd.Series(target, names, copy=True),
        scale=pd.Series(np.sqrt(shares @ (c.x - shares @ c.x) ** 2), names),
        balanced=bool((gaps <= real("tol", tol, 0, closed=True)).all()),
    )


@check_balance.register(object)
def _general_check_balance(fit: object, tol: float = 1e-4) -> Balance:
    raise SpecificationError(
        "check_balance needs the result of ate_gel. For other GEL fits, get_imp_prob(fit).conv_mom "
        "has the weighted means of the moments."
    )


@plot.register(Balance)
def _balance_plot(thing: Balance, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    spelling("kind", kind or "balance", ("balance",))
    return draw_balance(ax, thing.raw_means, thing.means, thing.target, thing.scale)


_TARGETS = {
    "bal": "the groups' common mean",
    "balSample": "the sample's mean, which is estimated",
    "ATT": "the mean of the treated, which is estimated",
}


@summary_parts.register(AteModel)
def _ate_summary(thing: AteModel, fit: Fit, vcov_options: Options) -> Parts:
    c = thing.columns
    further = "" if thing.w is None else f", with {thing.w.strip().removeprefix('~').strip()}"
    counts = thing.row_weights.counts
    totals = c.groups.sum(axis=0) if counts is None else counts @ c.groups
    sizes = zip((CONTROL, *c.treatments), totals, strict=True)
    yield "Model", f"treatment effects ({thing.family}): {thing.g}{further}"
    yield "Groups", listing(f"{name} {size:,.0f}" for name, size in sizes)
    yield CONTROL, c.control
    yield "Balanced on", listing(c.covariates) or "nothing"
    yield "Target", _TARGETS[thing.mom_type] if thing.pop_mom is None else "the population's mean"
    if not isinstance(fit, AteFit):
        return
    if not any(plain(name) != "robtomiss" or not on for name, on in vcov_options.items()):
        yield "Std. errors", "robust to misspecification"
    if thing.family != "linear":
        yield "Effects on the probability", lambda: marginal(fit, **vcov_options)
    if (c.treated.sum(axis=1) > 1).any() and c.covariates:
        overlap = (
            "Some rows have several treatments. Each treatment's rows are balanced against all "
            "the others, so those with none need not be. To balance every combination, give the "
            "treatments as one column of categories."
        )
        yield "Warnings", [overlap]
