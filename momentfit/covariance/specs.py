"""The ways of estimating the moments' covariance, as the objects that users choose among."""

import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from momentfit.data.sample import Key, Reference, label_of, snapshot
from momentfit.errors import SpecificationError
from momentfit.generics.private import describe
from momentfit.keywords import Keywords, init_keywords
from momentfit.numerics.kernels import kernel_named
from momentfit.options import choose, flag, plain, real, spelling, whole
from momentfit.types import FloatArray

MAX_CLUSTERINGS = 6
"""Inclusion-exclusion over c clustering variables takes 2^c − 1 terms."""

TOLERANCE = 1e-7
"""The weight below which distant lags are left out, by default."""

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
class Given(MomentCovariance):
    """S is a matrix that came with the model, which has no rows to estimate it from."""


@attrs.frozen
class PanelIID(MomentCovariance):
    """A panel's errors homoskedastic, and uncorrelated in levels: S = σ̂² Σ Z_i′H_iZ_i/n.

    It gives a `panel_model` the non-robust errors of Stata's xtabond, and Sargan's test.
    """


def _same_columns(these: tuple[Reference, ...], those: tuple[Reference, ...]) -> bool:
    return len(these) == len(those) and all(
        a is b or pd.Series(np.atleast_1d(a)).equals(pd.Series(np.atleast_1d(b)))
        for a, b in zip(these, those, strict=True)
    )


def _column(reference: Reference) -> Reference:
    if isinstance(reference, str):
        return reference if isinstance(reference, Key) else Key(reference)
    if reference is not None and not hasattr(reference, "__len__"):
        raise SpecificationError(
            f"Times, entities and coordinates are given by a column's name or by its values, not "
            f"as {reference!r}."
        )
    return None if reference is None else snapshot(reference)


def _column_text(reference: Reference) -> str:
    return "None" if reference is None else repr(label_of(reference, "<array>"))


_COLUMN: dict[str, Any] = {
    "eq": attrs.cmp_using(eq=lambda one, other: _same_columns((one,), (other,))),
    "hash": False,
    "repr": _column_text,
}
"""How a field that holds a column's name or values is compared and shown."""


@attrs.frozen
class KernelCovariance(MomentCovariance):
    """S = Σ K_ij u_i u_j′/n, where K_ij falls as rows i and j lie further apart."""

    _columns: ClassVar[tuple[str, ...]] = ()
    """The fields that say where a row lies."""

    @property
    def _placed_by(self) -> dict[str, Reference]:
        return {name: at for name in self._columns if (at := getattr(self, name)) is not None}

    @property
    def references(self) -> tuple[Reference, ...]:
        return tuple(self._placed_by.values())

    def _mapping(self, change: Callable[[Reference, str], Reference]) -> Self:
        """The same with each column changed, given it and the name of its field."""
        return attrs.evolve(self, **{n: change(at, n) for n, at in self._placed_by.items()})

    def _require(self, *names: str) -> None:
        if absent := [name for name in names if getattr(self, name) is None]:
            raise SpecificationError(
                f"{type(self).__name__} needs {absent[0]}: a column's name, or its values."
            )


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
class HAC(KernelCovariance):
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
    time
        Each row's time, as whole numbers, dates or Periods: the name of a column or of a level of
        the index, `"index"`, or the values. Rows may then come in any order, and a missing period
        is a gap. Without it, the rows are consecutive periods in the order given.
    entity
        In a panel, whose series each row belongs to. Different entities are uncorrelated. It
        needs `time`, a numeric `bw` and `prewhite=0`.

    Examples
    --------
    >>> within = mf.HAC("bartlett", bw=3, prewhite=0, time="year", entity="firm")
    >>> firms = mf.datasets.load("empl_uk")
    >>> mf.tsls(mf.moment_model("log(emp) ~ log(wage)", data=firms, vcov=within)).nobs
    1031
    """

    kernel: str = attrs.field(default="quadratic spectral", converter=_kernel)
    bw: Bandwidth = attrs.field(default="andrews", converter=_bandwidth)
    prewhite: int = attrs.field(default=1, converter=_order)
    approx: str = attrs.field(default="AR(1)", converter=_approx)
    adjust: bool = attrs.field(default=True, converter=_adjust)
    tol: float = attrs.field(default=TOLERANCE, converter=_tol)
    time: Reference = attrs.field(default=None, kw_only=True, converter=_column, **_COLUMN)
    entity: Reference = attrs.field(default=None, kw_only=True, converter=_column, **_COLUMN)

    _columns: ClassVar[tuple[str, ...]] = ("time", "entity")

    def __attrs_post_init__(self) -> None:
        if self.entity is None:
            return
        if self.time is None:
            raise SpecificationError("HAC with entity needs time too, to order each entity's rows.")
        if self.prewhite or not isinstance(self.bw, float):
            raise SpecificationError(
                "HAC with entity needs a numeric bw and prewhite=0: the rules for a bandwidth, and "
                "prewhitening, are for one long series. L lags are HAC('bartlett', bw=L + 1, "
                "prewhite=0, time=..., entity=...)."
            )


def _fixed_bandwidth(bw: float | None) -> float | None:
    return None if bw is None else real("bw", bw, 0, closed=True)


@init_keywords
@attrs.frozen
class DriscollKraay(KernelCovariance):
    """Rows correlated within a period, and with nearby periods (Driscoll and Kraay 1998).

    It is `HAC`, without prewhitening or a factor, on the periods' sums. It needs many periods.

    Parameters
    ----------
    time, kernel
        As in `HAC`, but a period may hold any number of rows.
    bw
        Lag j has weight K(j/bw). By default it is ⌊4(P/100)^(2/9)⌋ + 1, for P periods with rows.

    Examples
    --------
    >>> countries = mf.datasets.load("growth")
    >>> model = mf.moment_model("log(GDP) ~ SavRate", data=countries, vcov=mf.DriscollKraay("Year"))
    >>> mf.freeze_vcov(model.vcov, model, [0, 0]).bw
    3.0
    """

    time: Reference = attrs.field(converter=_column, **_COLUMN)
    kernel: str = attrs.field(default="bartlett", converter=_kernel)
    bw: float | None = attrs.field(default=None, converter=_fixed_bandwidth)

    _columns: ClassVar[tuple[str, ...]] = ("time",)

    def __attrs_post_init__(self) -> None:
        self._require("time")


def _cutoff(cutoff_km: float) -> float:
    return real("cutoff_km", cutoff_km, 0)


@init_keywords
@attrs.frozen
class Conley(KernelCovariance):
    """Rows correlated with those nearby: a pair at distance d weighs K(d/cutoff_km) (Conley 1999).

    Parameters
    ----------
    lat, lon
        Latitude and longitude in degrees, each a column's name or its values. Distances are along
        great circles, on a sphere of radius 6371 km.
    cutoff_km
        Rows further apart than this are uncorrelated.
    kernel
        `"truncated"`, which is one up to the cutoff, `"bartlett"`, `"parzen"` or `"tukey-hanning"`.

    Examples
    --------
    >>> towns = {"y": [1, 2, 6, 7], "lat": [50, 50.1, 55, 55.1], "lon": [8, 8, 8, 8]}
    >>> model = mf.moment_model("y ~ 1", data=towns, vcov=mf.Conley("lat", "lon", 50))
    >>> mf.gmm_fit(model).bse.round(3).to_list()
    [1.768]
    """

    lat: Reference = attrs.field(converter=_column, **_COLUMN)
    lon: Reference = attrs.field(converter=_column, **_COLUMN)
    cutoff_km: float = attrs.field(converter=_cutoff)
    kernel: str = attrs.field(default="truncated", converter=_kernel)

    _columns: ClassVar[tuple[str, ...]] = ("lat", "lon")

    def __attrs_post_init__(self) -> None:
        self._require("lat", "lon")
        if not kernel_named(self.kernel).compact:
            raise SpecificationError(
                f"The {self.kernel} kernel is not zero beyond cutoff_km, so it would pair every "
                "row with every other. Use 'truncated', 'bartlett', 'parzen' or 'tukey-hanning'."
            )


SERIAL = (HAC, DriscollKraay)
"""The covariances of rows that are correlated over time."""


def time_of(spec: MomentCovariance) -> Reference:
    """The rows' times, if the covariance has any."""
    return spec.time if isinstance(spec, SERIAL) else None


def is_same_series(one: Any, other: MomentCovariance) -> bool:
    """Whether both estimate one long-run covariance, whatever their kernels and bandwidths."""
    serial = isinstance(one, SERIAL) and isinstance(other, SERIAL)
    return serial and _same_columns(one.references, other.references)


def require_one_series(spec: MomentCovariance, purpose: str) -> None:
    """Refuse dependence that does not run along one axis of time."""
    if isinstance(spec, Conley):
        fault, remedy = "neighbours in space", "regions that are far wider than the cutoff"
    elif isinstance(spec, HAC) and spec.entity is not None:
        fault, remedy = "many separate series", "entity, which allows for any serial correlation"
    else:
        return
    raise SpecificationError(
        f"{purpose} needs independent units or one series in time, and under {describe.raw(spec)} "
        f"the rows are {fault}. Cluster by {remedy}; or use GMM with its usual errors."
    )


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
    "DriscollKraay": DriscollKraay,
    "Conley": Conley,
}

# Other packages' names. The nearest spelling would mislead: "HC1" is not "HAC".
_FOREIGN = {
    **dict.fromkeys(
        ("robust", "white", "hc", "hc0", "hc1", "hc2", "hc3"),
        "For heteroskedasticity use 'MDS', which is HC0; df_adj=True in summary makes it HC1",
    ),
    **dict.fromkeys(("unadjusted", "nonrobust", "classical"), "For homoskedastic errors use 'iid'"),
    **dict.fromkeys(("neweywest", "nw", "kernel"), "For serial correlation use HAC(...)"),
    **dict.fromkeys(("dk", "dkraay", "scc"), "For Driscoll and Kraay's use DriscollKraay(time)"),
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
    if absent := [
        f.name for f in attrs.fields(cls) if f.default is attrs.NOTHING and f.name not in given
    ]:
        raise SpecificationError(
            f"Say more: vcov={cls.__name__}({', '.join(f'{name}=...' for name in absent)})."
        )
    return cls(**given)


@describe.register(MomentCovariance)
def _general_description(thing: MomentCovariance) -> str:
    return repr(thing).removesuffix("()")


@describe.register(HAC)
def _hac_description(thing: HAC) -> str:
    rule = getattr(thing.bw, "__name__", thing.bw)
    bandwidth = f"{rule:.4g}" if isinstance(rule, float) else rule
    prewhitened = f", prewhitened by a VAR({thing.prewhite})" if thing.prewhite else ""
    over = "" if thing.time is None else f" over {label_of(thing.time, 'an array of times')}"
    within = "" if thing.entity is None else f" within {label_of(thing.entity, 'entities')}"
    return f"HAC{over}{within} ({thing.kernel} kernel, bandwidth {bandwidth}{prewhitened})"


@describe.register(DriscollKraay)
def _driscoll_kraay_description(thing: DriscollKraay) -> str:
    bandwidth = "" if thing.bw is None else f", bandwidth {thing.bw:.4g}"
    time = label_of(thing.time, "an array of times")
    return f"Driscoll-Kraay over {time} ({thing.kernel} kernel{bandwidth})"


@describe.register(Conley)
def _conley_description(thing: Conley) -> str:
    return f"Conley ({thing.kernel} kernel, cutoff {thing.cutoff_km:g} km)"


@describe.register(Cluster)
def _cluster_description(thing: Cluster) -> str:
    return f"clustered by {_cluster_names(thing.cluster)}"
