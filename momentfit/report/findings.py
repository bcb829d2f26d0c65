"""Everything that is reported about one fit, gathered once for summaries and comparisons."""

from collections.abc import Iterator
from typing import Any

import attrs

from momentfit.covariance.specs import covariance_spec
from momentfit.errors import MissingMethodError, recording
from momentfit.estimators.fit import Fit
from momentfit.estimators.gel.fits import balances_rows
from momentfit.generics.inference import spec_test
from momentfit.generics.private import describe
from momentfit.generics.report import summary_parts
from momentfit.inference.few.small import asks
from momentfit.inference.few.units import few_units
from momentfit.options import flag, plain
from momentfit.remodel.restricted import unrestricted
from momentfit.remodel.settings import with_covariance
from momentfit.report import facts
from momentfit.report.document import Block, Notes
from momentfit.report.estimates import Estimates, estimates_of, options_text
from momentfit.report.parts import WARNINGS, Options, Parts, attempt, blocks_of


@attrs.frozen(eq=False)
class Findings:
    """A fit's estimates, its specification test or why it has none, and the rest of its report."""

    fit: Fit
    estimates: Estimates
    test: Any
    untested: str
    lines: dict[str, str]
    sections: tuple[Block, ...]
    warnings: tuple[str, ...]


def findings_of(fit: Fit, full: bool, options: Options) -> Findings:
    """Compute every part of the report, keeping the warnings that this raises."""
    with recording() as raised:
        estimates = estimates_of(fit, flag("full", full), options)
        test, why = _specification(fit)
        lines, blocks = blocks_of(_parts(fit, options, [why] if why else test))
    added = [block for block in blocks if isinstance(block, Notes) and block.title == WARNINGS]
    warnings = [*facts.doubts(fit), *(item for block in added for item in block.items)]
    warnings += [*fit.model.notes, *fit.notes, *raised]
    sections = tuple(block for block in blocks if block not in added)
    return Findings(fit, estimates, test, why, lines, sections, tuple(dict.fromkeys(warnings)))


def _specification(fit: Fit) -> tuple[Any, str]:
    try:
        spec_test.dispatch(type(fit))
    except MissingMethodError:  # A class of fit that has no test owes no reason.
        return None, ""
    return attempt(lambda: spec_test(fit))


def _parts_of(thing: object, fit: Fit, options: Options) -> Parts:
    """What `thing` adds. If its method fails halfway, what came before is kept."""
    found: list[tuple[str, object]] = []
    _, why = attempt(lambda: found.extend(summary_parts(thing, fit, options)))
    yield from found
    if why:
        yield f"More about this {type(thing).__name__}", [why]


def _covariance(fit: Fit, options: Options) -> Parts:
    yield "Covariance", describe.raw(fit.model.vcov)
    yield from _parts_of(fit.model.vcov, fit, options)
    yield "Std. errors", options_text(fit, options) or None
    other = next((value for key, value in options.items() if plain(key) == "modelvcov"), None)
    if other is not None and (spec := covariance_spec(other)) != fit.model.vcov:
        # These standard errors have clusters or a bandwidth of their own.
        seen = Fit(model=with_covariance(fit.model, spec), theta=fit.estimate)
        for label, content in _parts_of(spec, seen, options):
            if label != "Covariance":
                yield f"{label} (model_vcov)", content


def _parts(fit: Fit, options: Options, test: object) -> Parts:
    yield from facts.model_facts(fit)
    yield from _covariance(fit, options)
    yield "Specification test", test
    yield from _parts_of(fit, fit, options)
    yield from _parts_of(unrestricted(fit.model)[0], fit, options)
    yield "Minima found", facts.minima(fit)
    yield WARNINGS, list(_few_units(fit, options))


def _few_units(fit: Fit, options: Options) -> Iterator[str]:
    other = next((value for key, value in options.items() if plain(key) == "modelvcov"), None)
    spec = None if other is None else covariance_spec(other)
    units = None if asks(fit, options, "jackknife") else attempt(lambda: few_units(fit, spec))[0]
    if units is not None and fit.convergence.status != "evaluated":
        size = round(units.effective_count)
        uneven = f", so unequal that they count as {size}," * (size < units.count)
        fact = (
            f"With {units.count} {units.word}{uneven} these standard errors tend to be too small."
        )
        yield (
            fact
            if fit.call is None
            # Without a call, nothing can be refitted.
            else (
                f"{fact} "
                + ("Pass" if spec is None else "Give the model that covariance, and pass")
                + f" jackknife=True{'' if balances_rows(fit.model) else ', or test by wild_test'}."
            )
        )
