"""Turning the contents that `summary_parts` gives into the blocks of a document."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from momentfit.errors import MomentfitError
from momentfit.inference.results import TestResult, TestSet
from momentfit.report import figures
from momentfit.report.document import Block, Group, Notes, Row, TextTable

T = TypeVar("T")

Parts = Iterable[tuple[str, object]]
Options = Mapping[str, Any]

WARNINGS = "Warnings"
HEADERS = {
    "estimate": "Estimate",
    "std_error": "Std. error",
    "statistic": "Statistic",
    "pvalue": "p-value",
}


def attempt(compute: Callable[[], T]) -> tuple[T | None, str]:
    """The result, or None and the reason why there is none."""
    try:
        return compute(), ""
    except (MomentfitError, np.linalg.LinAlgError) as error:
        return None, f"Not available. {error}"


def blocks_of(parts: Parts) -> tuple[dict[str, str], list[Block]]:
    """The lines of the heading, and the blocks that follow the estimates."""
    lines: dict[str, str] = {}
    blocks: list[Block] = []
    for label, content in parts:
        if callable(content):
            content, why = attempt(content)
            content = [why] if why else content
        if isinstance(content, (str, numbers.Real)):
            lines[label] = cell(content)
        elif content is not None:
            blocks.append(block_of(content, label))
    return lines, blocks


def cell(value: object) -> str:
    """One value of any type."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    whole = isinstance(value, numbers.Integral)
    return figures.count(float(value)) if whole else figures.number(float(value))


def block_of(content: object, label: str) -> Block:
    """The block that shows `content` under the title `label`."""
    match content:
        case TextTable() | Notes():
            return attrs.evolve(content, title=label)
        case list():
            return Notes(label, tuple(map(str, content)))
        case pd.DataFrame():
            return frame_table(content, label)
        case TestResult():
            return _tests_block([content], label)
        case TestSet():
            return _tests_block(list(content.values()), label)
    raise TypeError(
        f"summary_parts gave a {type(content).__name__} for {label!r}. Give text, a number, a "
        "frame, a test or a list of texts."
    )


def frame_table(content: pd.DataFrame, label: str = "", df: int | None = None) -> TextTable:
    """A frame, with each column formatted as suits its name and type."""
    z = list(content.columns) == list(HEADERS)
    names = HEADERS | {"statistic": "z" if df is None else f"t({df})"} if z else HEADERS
    header = ("", *(names.get(name, name) for name in map(str, content.columns)))
    columns = [_cells(name, values, content) for name, values in content.items()]
    rows = tuple(zip(map(str, content.index), *columns, strict=True))
    return TextTable(label, header, (Group(rows),))


def _cells(name: object, values: "pd.Series[Any]", frame: pd.DataFrame) -> Iterable[str]:
    if values.dtype.kind != "f":
        return map(cell, values)
    found = values.to_numpy(np.float64, na_value=np.nan)
    if name == "pvalue":
        return map(figures.pvalue, found)
    if name == "statistic":
        return map(figures.statistic, found)
    return figures.column(found, frame.get("std_error") if name == "estimate" else None)


def is_vacuous(test: TestResult) -> bool:
    """Whether a test says nothing. Even with df = 0, a statistic can show unsolved moments."""
    return test.df == 0 and not abs(test.statistic) > 1e-6


def figures_of(test: TestResult) -> Row:
    """A test's statistic, degrees of freedom and p-value."""
    return figures.statistic(test.statistic), figures.count(test.df), figures.pvalue(test.pvalue)


def _tests_block(tests: list[TestResult], label: str) -> Block:
    if all(map(is_vacuous, tests)):
        return Notes(label, ("There is nothing to test: the model is just identified.",))
    rows = tuple((test.name, *figures_of(test)) for test in tests)
    nulls = tuple(dict.fromkeys(f"H0: {test.null}." for test in tests))
    return TextTable(label, ("", "Statistic", "df", "p-value"), (Group(rows),), nulls)
