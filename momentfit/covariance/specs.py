"""The ways of estimating the moments' covariance, as the objects that users choose among."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.data.sample import Reference, label_of, snapshot
from momentfit.errors import SpecificationError
from momentfit.generics.private import describe
from momentfit.keywords import Keywords, init_keywords
from momentfit.numerics.kernels import kernel_named
from momentfit.options import choose, flag, plain, real, spelling, whole
from momentfit.types import FloatArray

MAX_CLUSTERINGS = 6
"""Inclusion-exclusion over c clustering variables takes 2^c − 1 terms."""

Bandwidth = float | str | Callable[[FloatArray], float]


@attrs.frozen
class MomentCovariance:
    """The base of all covariance choices. A subclass needs a method of `moment_vcov`."""

    @property
    def references(self) -> tuple[Reference, ...]:
        """The columns that it reads. A row that lacks one of them is incomplete."""
        return ()


@attrs.frozen
class IID(MomentCovariance):
    """Independent rows and homoskedastic errors: S = (e′e/n) Z′Z/n.

    For a model without instruments, and under sampling weights, this means `MDS`.
    """


@attrs.frozen
class MDS(MomentCovariance):
    """Uncorrelated rows, as in a martingale difference sequence: S = Σ u_i u_i′/n (White 1980).

    u_i is g_i − ḡ, or g_i if the model has `centered_vcov=False`.
    """


@attrs.frozen
class PanelIID(MomentCovariance):
    """A panel's errors homoskedastic, and uncorrelated in levels: S = σ̂² Σ Z_i′H_iZ_i/n.

    It gives a `panel_model` the non-robust errors of Stata's xtabond, and Sargan's test.
    """


def _kernel(name: str) -> str:
    if not isinstance(name, str) or plain(name) in ("neweywest", "nw"):
        raise SpecificationError(
            f"kernel={name!r} is not the name of a kernel. Newey and West's estimator with L lags "
            "is HAC('bartlett', bw=L + 1, prewhite=0, adjust=False)."
        )
    return kernel_named(name).name


def _bandwidth(bw: Bandwidth) -> Bandwidth:
    if isinstance(bw, str):
        return spelling("bw", bw, ("andrews", "newey-west", "wilhelm"))
    return bw if callable(bw) else real("bw", bw, 0, closed=True)


def _order(prewhite: int) -> int:
    return whole("prewhite", prewhite)


def _approx(approx: str) -> str:
    return spelling("approx", approx, ("AR(1)", "ARMA(1,1)"))


def _adjust(adjust: bool) -> bool:
    return flag("adjust", adjust)


def _tol(tol: float) -> float:
    return real("tol", tol, 0, 1, closed=True)


@init_keywords
@attrs.frozen
class HAC(MomentCovariance):
    """Serially correlated rows: a kernel-weighted sum of autocovariances (Andrews 1991).

    Parameters
    ----------
    kernel
        `"quadratic spectral"`, `"bartlett"`, `"parzen"`, `"tukey-hanning"` or `"truncated"`.
    bw
        Lag j has weight K(j/bw), so L Newey-West lags are `bw=L + 1`. A number, a function of
        the (n, q) moments, or the rule `"andrews"`, `"newey-west"` or `"wilhelm"`.
    prewhite
        The order of the autoregression that is filtered out first (Andrews and Monahan 1992).
    approx
        The model behind Andrews' and Wilhelm's rules: `"AR(1)"` or `"ARMA(1,1)"`.
    adjust
        Multiply by n/(n − q).
    tol
        Lags beyond the last weight above this are left out.
    """

    kernel: str = attrs.field(default="quadratic spectral", converter=_kernel)
    bw: Bandwidth = attrs.field(default="andrews", converter=_bandwidth)
    prewhite: int = attrs.field(default=1, converter=_order)
    approx: str = attrs.field(default="AR(1)", converter=_approx)
    adjust: bool = attrs.field(default=True, converter=_adjust)
    tol: float = attrs.field(default=1e-7, converter=_tol)


def _formula_columns(formula: str) -> list[str]:
    terms, name = formula.strip()[1:], r"\s*(?:`[^`]+`|[\w.]+)\s*"
    if not re.fullmatch(rf"{name}(?:\+{name})*", terms):
        raise SpecificationError(
            f"A formula of clusters is a sum of columns, such as '~ firm + year', not {formula!r}."
        )
    return list(dict.fromkeys(term.strip().strip("`") for term in re.findall(name, terms)))


def _clusterings(cluster: Any) -> tuple[Reference, ...]:
    if isinstance(cluster, str) and cluster.lstrip().startswith("~"):
        cluster = _formula_columns(cluster)
    elif isinstance(cluster, Mapping):
        cluster = list(cluster.values())
    elif isinstance(cluster, pd.DataFrame):
        cluster = [column for _, column in cluster.items()]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        cluster = list(cluster.T)
    if not hasattr(cluster, "__len__") or not len(cluster):
        raise SpecificationError(
            f"Cluster takes a column's name, its values, or a list of either, not {cluster!r}."
        )
    several = isinstance(cluster, (list, tuple)) and all(hasattr(c, "__len__") for c in cluster)
    if several and all(isinstance(c, str) for c in cluster):
        # A long or repetitive list of text holds the rows' labels, not the names of columns.
        several = len(set(cluster)) == len(cluster) <= 2 * MAX_CLUSTERINGS
    if several and len(cluster) > MAX_CLUSTERINGS:
        raise SpecificationError(
            f"At most {MAX_CLUSTERINGS} clustering variables are supported, not {len(cluster)}."
        )
    return tuple(map(snapshot, cluster if several else [cluster]))


def _same_columns(these: tuple[Reference, ...], those: tuple[Reference, ...]) -> bool:
    return len(these) == len(those) and all(
        a is b or pd.Series(np.atleast_1d(a)).equals(pd.Series(np.atleast_1d(b)))
        for a, b in zip(these, those, strict=True)
    )


def _cluster_names(references: tuple[Reference, ...]) -> str:
    return " and ".join(label_of(reference, "an array") for reference in references)


def _cadjust(cadjust: bool) -> bool:
    return flag("cadjust", cadjust)


@init_keywords
@attrs.frozen
class Cluster(MomentCovariance):
    """Rows correlated within clusters: S = c/(c − 1) Σ s s′/n over the c clusters' sums s.

    Parameters
    ----------
    cluster
        A column's name or values; or a list of them, or `"~ firm + year"`, which are combined by
        inclusion and exclusion (Cameron, Gelbach and Miller 2011).
    cadjust
        Whether to apply the factor c/(c − 1).
    """

    cluster: tuple[Reference, ...] = attrs.field(
        converter=_clusterings,
        eq=attrs.cmp_using(eq=_same_columns),
        hash=False,
        repr=lambda columns: repr([label_of(column, "<array>") for column in columns]),
    )
    cadjust: bool = attrs.field(default=True, converter=_cadjust)

    @property
    def references(self) -> tuple[Reference, ...]:
        return self.cluster


_NAMED: dict[str, type[MomentCovariance]] = {
    "iid": IID,
    "MDS": MDS,
    "HAC": HAC,
    "CL": Cluster,
    "cluster": Cluster,
}

# Other packages' names. The nearest spelling would mislead: "HC1" is not "HAC".
_FOREIGN = {
    **dict.fromkeys(
        ("robust", "white", "hc", "hc0", "hc1", "hc2", "hc3"),
        "For heteroskedasticity use 'MDS', which is HC0; df_adj=True in summary makes it HC1",
    ),
    **dict.fromkeys(("unadjusted", "nonrobust", "classical"), "For homoskedastic errors use 'iid'"),
    **dict.fromkeys(("neweywest", "nw", "kernel"), "For serial correlation use HAC(...)"),
}


def covariance_spec(
    vcov: str | MomentCovariance, options: Mapping[str, Any] | None = None
) -> MomentCovariance:
    """Turn `vcov` and `vcov_options` into one object."""
    if isinstance(vcov, type) and issubclass(vcov, MomentCovariance):
        raise SpecificationError(f"vcov needs an instance: write {vcov.__name__}(...).")
    if isinstance(vcov, str) and plain(vcov) in _FOREIGN:
        raise SpecificationError(f"vcov={vcov!r} is not known here. {_FOREIGN[plain(vcov)]}.")
    cls = type(vcov) if isinstance(vcov, MomentCovariance) else choose("vcov", vcov, _NAMED)
    if options is not None and not isinstance(options, Mapping):
        raise SpecificationError(
            f"vcov_options must be a dict of the keywords of {cls.__name__}, not {options!r}."
        )
    given = Keywords.of(cls, cls.__name__).respell(options) if options else {}
    if isinstance(vcov, MomentCovariance):
        return attrs.evolve(vcov, **given) if given else vcov
    if cls is Cluster and "cluster" not in given:
        raise SpecificationError("Say what the clusters are: vcov=Cluster('firm').")
    return cls(**given)


@describe.register(MomentCovariance)
def _general_description(thing: MomentCovariance) -> str:
    return repr(thing).removesuffix("()")


@describe.register(HAC)
def _hac_description(thing: HAC) -> str:
    rule = getattr(thing.bw, "__name__", thing.bw)
    bandwidth = f"{rule:.4g}" if isinstance(rule, float) else rule
    prewhitened = f", prewhitened by a VAR({thing.prewhite})" if thing.prewhite else ""
    return f"HAC ({thing.kernel} kernel, bandwidth {bandwidth}{prewhitened})"


@describe.register(Cluster)
def _cluster_description(thing: Cluster) -> str:
    return f"clustered by {_cluster_names(thing.cluster)}"
