"""`Summary`: the report on one fit."""

from typing import Any

import attrs

from momentfit.estimators.fit import Fit
from momentfit.generics.private import describe
from momentfit.generics.report import summary
from momentfit.inference.results import TestResult, TestSet
from momentfit.options import listing
from momentfit.report import facts
from momentfit.report.document import Alert, Block, Facts, Group, Heading, Notes
from momentfit.report.estimates import Estimates, grouped, places
from momentfit.report.findings import findings_of
from momentfit.report.formats import Report
from momentfit.report.parts import WARNINGS, frame_table


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Summary(Report):
    """What `summary` returns. It prints as text, and shows as HTML in a notebook.

    `to_html()`, `to_latex()`, `to_markdown()` and `to_frame()` export it.

    Attributes
    ----------
    coef
        A row for each parameter, with `estimate`, `std_error`, `statistic` and `pvalue`. A fixed
        parameter has a standard error of zero and no test.
    spec_test
        What `spec_test(fit)` gives, or None if it cannot be computed.
    df
        The degrees of freedom of the t tests under `small` or `jackknife`; otherwise None.
    """

    spec_test: TestResult | TestSet | None
    df: int | None = None


def _coefficients(fit: Fit, estimates: Estimates) -> Block:
    if estimates.table.empty:
        return Notes("Estimates", ("No parameter is free. full=True shows the fixed values.",))
    table = frame_table(estimates.table, df=estimates.df)
    cells = {name: tuple(rest) for name, *rest in table.groups[0].rows}
    for name in estimates.fixed:
        cells[name] = (cells[name][0], "fixed", "", "")
    groups = tuple(
        Group(tuple((label, *cells[name]) for name, label in labels.items()), title)
        for title, labels in grouped(cells, places(fit.model)).items()
    )
    notes = [estimates.trouble] if estimates.trouble else []
    if estimates.tied:
        notes.append(f"The restrictions give {listing(estimates.tied)} from the others.")
    return attrs.evolve(table, groups=groups, notes=tuple(notes))


@summary.register(Fit)
def _fit_summary(fit: Fit, *, full: bool = False, **vcov_options: Any) -> Summary:
    found = findings_of(fit, full, vcov_options)
    document = (
        *([] if fit.converged else [Alert(f"NOT CONVERGED. {facts.failure(fit)}")]),
        Heading(facts.capital(describe.raw(fit))),
        Facts((*found.lines.items(), ("Convergence", facts.convergence_text(fit)))),
        _coefficients(fit, found.estimates),
        *found.sections,
        *([Notes(WARNINGS, found.warnings)] if found.warnings else []),
    )
    table, df = found.estimates.table, found.estimates.df
    return Summary(document=document, coef=table, spec_test=found.test, df=df)
