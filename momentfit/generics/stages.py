"""Generics for what moves an estimate: each row, and each moment."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from momentfit.dispatch import door, generic
from momentfit.generics.private import labelled_influence

if TYPE_CHECKING:
    from momentfit.estimators.fit import Fit
    from momentfit.report.diagnostics import Sensitivity

NOT_BY_ROW = ("bread_only", "model_vcov", "of", "with_imp_prob", "small", "jackknife")
"""The options of `vcov` that no influence stands for."""


def _influence_door(method: Callable[..., Any], fit: Any, /, **options: Any) -> Any:
    return labelled_influence.raw(fit, method, options)


@door(_influence_door, takes=("full", "df_adj", *NOT_BY_ROW))
@generic
def influence(fit: Fit, **vcov_options: Any) -> pd.DataFrame:
    """Return each row's part d_i in the error of the estimates: θ̂ − θ ≈ Σ d_i.

    The frame has the data's index, or a panel's entities. Under `MDS`, Σ d_i d_i′ is
    `vcov(fit, **vcov_options)`. Under frequency weights d_i covers all of a row's f_i repeats, so
    that the variance is Σ d_i d_i′/f_i. Homoskedasticity is never used.

    A method returns an (n, k) array, with any observation weights multiplied in, and the root of
    any factor for absorbed effects. That is all that `joint` and `plug_in` need, and it gives a
    `vcov` to a fit that has none.

    Parameters
    ----------
    **vcov_options
        `sandwich`, `rob_to_miss` and `windmeijer`, which reach the method; and `full` and
        `df_adj`, which are applied for it unless it has a keyword of that name.

    Examples
    --------
    >>> mf.influence(mf.gmm_fit(mf.moment_model("y ~ 1", data={"y": [0, 4]})))
       Intercept
    0       -1.0
    1        1.0
    """


@generic
def sensitivity(fit: Fit) -> Sensitivity:
    """Say which moments determine which estimates, after GMM or GEL.

    With M = (G′WG)⁻¹G′W, a shift in ḡ moves the estimates by Λ = −M times as much (Andrews,
    Gentzkow and Shapiro 2017). The result also says what each moment adds to the precision
    (Honoré, Jørgensen and de Paula 2020).

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.sensitivity(mf.gmm_fit(model)).drop_optimal.shape
    (2, 3)
    """


@generic
def moment_fit(fit: Fit) -> pd.DataFrame:
    """Say which moments a fit by GMM or GEL misses, with a normal test of each.

    The columns are `mean`, which is ḡ; `std_error`, the root of the diagonal of PSP′/n with
    P = I − G(G′WG)⁻¹G′W; `statistic`, which is Pḡ over that; and `pvalue`. A moment that the fit
    meets in every sample has an error of zero and no test.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"))
    >>> mf.moment_fit(mf.gmm_fit(model)).index.to_list()
    ['Intercept', 'MED', 'KWW']
    """
