"""`compare`: fits side by side."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from momentfit.covariance.specs import Given
from momentfit.errors import SpecificationError
from momentfit.estimators.fit import Fit
from momentfit.generics.private import describe
from momentfit.generics.report import Plottable
from momentfit.inference.results import TestResult
from momentfit.keywords import keywords
from momentfit.options import duplicates, listing, positions
from momentfit.remodel.base import observed
from momentfit.report import facts, figures
from momentfit.report.document import Alert, Block, Facts, Figure, Group, Notes, Row, TextTable
from momentfit.report.estimates import Places, grouped, places
from momentfit.report.findings import Findings, findings_of
from momentfit.report.formats import Report
from momentfit.report.parts import WARNINGS, Options, figures_of, is_vacuous
from momentfit.types import Which

Columns = Mapping[str, Findings]
Entry = Fit | tuple[Fit, Options]


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Comparison(Report, Plottable):
    """What `compare` returns. It prints as text, and shows as HTML in a notebook.

    `to_html()`, `to_latex()`, `to_markdown()` and `to_frame()` export it.

    Attributes
    ----------
    coef
        A row for each parameter. Under each fit's name are the columns of its `summary().coef`,
        NaN where it lacks the parameter.
    converged
        Whether each fit converged.
    df
        By each fit's name, the `df` of its summary.
    """

    converged: "pd.Series[bool]"
    df: dict[str, int | None]


@keywords
def compare(
    fits: Iterable[Entry] | Mapping[Any, Entry],
    *,
    parm: Which | None = None,
    full: bool = False,
    **vcov_options: Any,
) -> Comparison:
    """Set fits side by side: estimates, standard errors and specification tests.

    Parameters are matched by name. Any fit that did not converge is named first.

    Parameters
    ----------
    fits
        A dict from column headings to fits, or a list, whose columns are (1), (2), ... A pair
        such as `(fit, {"windmeijer": True})` gives one fit its own keywords of `vcov`.
    parm
        The parameters to show, in this order. A note names the others.
    full
        Show the whole vector of each restricted fit.
    **vcov_options
        The keywords of `vcov`, for every fit.

    Examples
    --------
    >>> model = mf.moment_model("LW ~ [S ~ MED + KWW]", data=mf.datasets.load("wage"), vcov="MDS")
    >>> table = mf.compare({"2SLS": mf.tsls(model), "GMM": mf.gmm_fit(model)})
    >>> table.to_frame().xs("estimate", axis=1, level=1).round(3)
    fit         2SLS    GMM
    Intercept  3.759  3.752
    S          0.144  0.144
    """
    columns = {}
    for name, (fit, own) in _named(fits).items():
        try:
            columns[name] = findings_of(fit, full, {**vcov_options, **own})
        except (TypeError, SpecificationError) as error:
            error.add_note(f"This concerns the fit {name}: {describe.raw(fit)}.")
            raise
    tables = {name: found.estimates.table for name, found in columns.items()}
    coef = pd.concat(tables, axis=1, names=["fit", None], sort=False)
    every = list(coef.index)
    if parm is not None:
        coef = coef.iloc[positions(parm, every)]
    table = _table(columns, coef.index, [name for name in every if name not in coef.index])
    failed = [
        Alert(f"NOT CONVERGED: {name}. {facts.failure(found.fit)}")
        for name, found in columns.items()
        if not found.fit.converged
    ]
    document = (*failed, table, *_details(columns), *_warnings(columns))
    converged = pd.Series({name: found.fit.converged for name, found in columns.items()})
    df = {name: found.estimates.df for name, found in columns.items()}
    return Comparison(document=document, coef=coef, converged=converged, df=df)


def _named(fits: object) -> dict[str, tuple[Fit, Options]]:
    if isinstance(fits, Mapping):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    elif isinstance(fits, Iterable) and not isinstance(fits, str):
        pairs = [(f"({j})", fit) for j, fit in enumerate(fits, 1)]
    else:
        raise SpecificationError(
            f"compare takes a list or a dict of fits, not a {type(fits).__name__}: "
            "write compare([fit1, fit2])."
        )
    if not pairs:
        raise SpecificationError("compare needs at least one fit.")
    if repeated := duplicates(name for name, _ in pairs):
        raise SpecificationError(f"More than one fit is named {listing(repeated)}.")
    return {name: _entry(name, entry) for name, entry in pairs}


def _entry(name: str, entry: Any) -> tuple[Fit, Options]:
    paired = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)
    fit, options = entry if paired else (entry, {})
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"compare takes fits, but {name} is a {type(fit).__name__}. Pass what an estimator "
            "such as gmm_fit returns, alone or in a pair with a dict of keywords for vcov."
        )
    return fit, options


def _pair(name: str, label: str, columns: Columns) -> tuple[Row, Row]:
    """A parameter's estimates, and beneath them its standard errors, with the same decimals."""
    having = {key: f.estimates for key, f in columns.items() if name in f.estimates.table.index}
    values, errors = np.array([e.table.loc[name].to_numpy()[:2] for e in having.values()]).T
    texts = figures.column([*values, *errors], [*errors, *errors])
    above = dict(zip(having, texts[: len(having)], strict=True))
    below = {
        key: "(fixed)" if name in having[key].fixed else Figure(f"({text})")
        for key, text in zip(having, texts[len(having) :], strict=True)
    }
    return (
        (label, *(above.get(key, "") for key in columns)),
        ("", *(below.get(key, "") for key in columns)),
    )


def _tests(found: Findings) -> dict[str, TestResult]:
    tests = found.test.values() if isinstance(found.test, Mapping) else [found.test]
    return {t.name: t for t in tests if isinstance(t, TestResult) and not is_vacuous(t)}


def _size(fit: Fit) -> Figure:
    return figures.count(observed(fit.model).row_weights.size)


def _footer(columns: Columns) -> Iterator[Row]:
    fits = [found.fit for found in columns.values()]
    if not all(fit.converged for fit in fits):
        yield "Converged", *("yes" if fit.converged else "NO" for fit in fits)
    yield "n", *("" if isinstance(fit.model.vcov, Given) else _size(fit) for fit in fits)
    yield "Moments", *(figures.count(fit.model.q) for fit in fits)
    tests = [_tests(found) for found in columns.values()]
    for name in dict.fromkeys(name for own in tests for name in own):
        cells = [figures_of(own[name]) if name in own else ("", "", "") for own in tests]
        for j, label in enumerate((name, "(df)", "(p-value)")):
            yield label, *(cell[j] for cell in cells)


def _table(columns: Columns, names: Iterable[str], hidden: list[str]) -> TextTable:
    where: Places = {}
    for found in columns.values():
        where |= places(found.fit.model)
    groups = [
        Group(tuple(row for item in labels.items() for row in _pair(*item, columns)), title)
        for title, labels in grouped(names, where).items()
    ]
    footer = Group(tuple(_footer(columns)))
    notes = ["Standard errors are in parentheses."]
    if hidden:
        notes.append(f"Not shown: {listing(hidden, 6)}.")
    return TextTable("", ("", *columns), (*groups, footer), tuple(notes))


def _details(columns: Columns) -> Iterator[Block]:
    """What all the fits have in common, and then what sets each apart."""
    lines = {}
    for name, found in columns.items():
        lines[name] = {"Estimator": describe.raw(found.fit)} | found.lines
        del lines[name]["Parameters"]
        if found.lines.get("Observations") == _size(found.fit):
            del lines[name]["Observations"]
    first = next(iter(lines.values()))
    shared = {k: v for k, v in first.items() if all(own.get(k) == v for own in lines.values())}
    if shared:
        yield Facts(tuple(shared.items()))
    apart = {
        name: " ".join(f"{k}: {v.removesuffix('.')}." for k, v in own.items() if k not in shared)
        for name, own in lines.items()
    }
    if any(apart.values()):
        yield Facts(tuple((name, text) for name, text in apart.items() if text))


def _warnings(columns: Columns) -> Iterator[Block]:
    concerned: dict[str, list[str]] = {}
    for name, found in columns.items():
        untested = found.untested and f"Specification test: {found.untested}"
        optima = found.fit.convergence.optima
        several = optima is not None and len(optima) > 1
        minima = "The objective has several minima, which the fit's summary lists." * several
        notes = [b for b in found.sections if isinstance(b, Notes) and b.title == "Notes"]
        said = (*found.warnings, *(item for block in notes for item in block.items))
        for text in filter(None, (found.estimates.trouble, untested, minima, *said)):
            concerned.setdefault(text, []).append(name)
    if concerned:
        yield Notes(WARNINGS, tuple(f"{', '.join(n)}: {text}" for text, n in concerned.items()))
