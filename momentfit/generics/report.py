"""Generics that present results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from momentfit.dispatch import generic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from momentfit.estimators.fit import Fit
    from momentfit.report.summary import Summary


@generic
def summary(fit: Fit, **vcov_options: Any) -> Summary:
    """Summarise a fit: what was estimated and how, normal tests, and the specification test.

    A fit that did not converge says so first. A part that cannot be computed says why.

    Parameters
    ----------
    **vcov_options
        The keywords of `vcov`. They change the standard errors, not the specification test.
        `full=True` shows a restricted model's whole vector.

    Examples
    --------
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]})
    >>> mf.summary(mf.gmm_fit(model), df_adj=True).coef.round(3)
               estimate  std_error  statistic  pvalue
    Intercept       1.1      0.972      1.132   0.258
    x               1.1      0.520      2.117   0.034
    """


@generic
def summary_parts(
    thing: object, fit: Fit, vcov_options: Mapping[str, Any]
) -> Iterable[tuple[str, object]]:
    """Give what a class of model, covariance or fit adds to a summary, as (label, content) pairs.

    `summary` asks the unrestricted model, its covariance choice and the fit, in turn. Text or a
    number is a line of the heading, and replaces a line with the same label. A frame, a test or a
    set of tests is a table, and a list of texts is a list of notes; under the label `"Warnings"`
    it joins the warnings. None adds nothing. A function without arguments is called for its
    content; if it raises a `MomentfitError`, the summary shows the message instead.

    Examples
    --------
    >>> class Survey(mf.LinearModel):
    ...     pass
    >>> @mf.summary_parts.register(Survey)
    ... def _(model, fit, vcov_options):
    ...     yield from mf.summary_parts.dispatch(mf.LinearModel)(model, fit, vcov_options)
    ...     yield "Wave", "spring"
    >>> model = mf.moment_model("y ~ x", data={"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]})
    >>> "spring" in str(mf.summary(mf.gmm_fit(mf.convert(model, Survey))))
    True
    """


@generic
def plot(thing: object, kind: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a fit, a confidence region or set, or a comparison. It needs the extra `plot`.

    A region is drawn as its boundary (`label=`), a set as its test's p-value curve (`span=`,
    `npoints=`), and a comparison as estimates with Wald intervals (`parm=`, `level=`).

    Parameters
    ----------
    kind
        For a fit: `"residuals"` (against fitted values), `"qq"` (normal quantiles) and
        `"response"` (with the fit), which take `equation=`; `"profile"`, the least objective
        with one parameter held (`parm=`, `span=`, `npoints=`, `level=`); `"moments"`, the
        statistics of `moment_fit` (`level=`); for GEL `"probabilities"`, the implied ones against
        1/n; and for a distance model `"targets"` (`level=`). These two are their fits' defaults;
        otherwise it is the first. For a `Sensitivity`, the name of one of its frames.
    ax
        The axes to draw on, over whatever they hold. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> fit = mf.gmm_fit(mf.moment_model("LW ~ S", data=mf.datasets.load("wage")))
    >>> mf.plot(fit, "qq", ax=Figure().subplots()).get_xlabel()
    'Normal quantile'
    """


class Plottable:
    """A result that has `plot` as a method too."""

    __slots__ = ()

    def plot(self, *args: Any, **options: Any) -> Axes:
        """Forward to `plot`."""
        return plot(self, *args, **options)
