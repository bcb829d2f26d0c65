"""Numbers that were read as text, and would pass for categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable

import numpy as np

from momentfit.data.cells import (
    Cells,
    declared_levels,
    distinct,
    is_real,
    not_numbers,
    reads_as_number,
)
from momentfit.data.labels import missing_marks
from momentfit.errors import DataError, MomentfitWarning, warn
from momentfit.options import listing

_FEW_LABELS = 20  # So many may be meant as categories even if most rows have their own.
_MANY_AMOUNTS = 10  # Fewer, such as "1 year" to "5 years", are as likely to be a survey's answers.

_UNIT = re.compile(r"(?<=\d)(\s[^\W\d][\w/]{0,7}|(?!th$)[a-z]{1,3}|[KM])$")
_CURRENCY = re.compile(
    r"(?<![A-Za-z])(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|RUB|ZAR"
    r"|(US|AU|CA|NZ|HK|[ACRS])\$|kr\.?|Rs\.?|Fr\.|zł|Kč|円|元)(?![A-Za-z])"
)
_SIGN = r"[-+\u2010-\u2015\u2212]"
_NUMBER = re.compile(
    rf"""(\()? \s* {_SIGN}? \s*
    ( \d{{1,3}} ([\s,.'\u2019]\d{{3}})+ ([.,]\d*)?  # in groups of thousands
    | \d+ ([.,]\d*)? | [.,]\d+ )
    ([eE]{_SIGN}?\d+)? \s* {_SIGN}? (?(1)\))""",
    re.VERBOSE,
)


def _is_formatted_number(label: Hashable) -> bool:
    """Say whether a label is a number as a spreadsheet, a ledger or another language writes it."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if not isinstance(label, str):
        return True
    if len(label) > 40 or not any(map(str.isdecimal, label)):
        return False
    text = _CURRENCY.sub("", unicodedata.normalize("NFKC", label))
    bare = (c for c in text if c not in "%‰" and unicodedata.category(c) not in ("Sc", "Cf"))
    return bool(_NUMBER.fullmatch("".join(bare).strip(" \t\r\n='\"")))


def _without_units(labels: list[Hashable]) -> list[Hashable]:
    """Strip what follows the last digit in many labels alike, as " kg" does."""
    found = [_UNIT.search(label) if isinstance(label, str) else None for label in labels]
    uses = Counter(unit[0] for unit in found if unit)
    return [
        unit.string[: unit.start()] if unit and uses[unit[0]] >= _MANY_AMOUNTS else label
        for label, unit in zip(labels, found, strict=True)
    ]


def check_text(name: str, cells: Cells) -> None:
    """Check a column that is about to become categories, although the formula did not ask.

    It is refused if it can hardly be meant so, and warned of if it may be.
    """
    if declared_levels(cells) is not None:
        levels = distinct(name, cells)[1]
        _check_amounts(name, levels, len(cells))
        return _check_value_labels(name, levels)
    if cells.dtype.kind in "mMc":
        raise not_numbers(name, cells)
    codes, values = distinct(name, cells)
    if not all(isinstance(value, (str, bytes)) or is_real(value) for value in values):
        raise not_numbers(name, cells)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    plain = np.array([reads_as_number(value) for value in values], dtype=bool)
    if 2 * counts[plain].sum() > counts.sum():
        stray = "" if plain.all() else f" (but not {values[int(plain.argmin())]!r})"
        raise DataError(
            f"{name} is text, yet most of its values read as numbers{stray}. Convert it with "
            f"pd.to_numeric(..., errors='coerce'), or write C({name}) if it holds categories."
        )
    # Whatever marks the gaps, it is one label however many rows have it.
    marks = set(missing_marks(values))
    real = np.array([value not in marks for value in values], dtype=bool)
    numeric = real & np.array([*map(_is_formatted_number, _without_units(values))], dtype=bool)
    if 2 * counts[numeric].sum() <= counts[real].sum() and 2 * numeric.sum() <= real.sum():
        return None
    shown = [*np.flatnonzero(numeric)[:2], *np.flatnonzero(~numeric)[:1]]
    message = (
        f"{name} is text, so each of its {len(values)} values would be a category, yet it seems to "
        f"hold numbers: {listing(repr(values[j]) for j in shown)}. Convert it, as thousands, "
        f"decimal and na_values do in pd.read_csv, or write C({name}) if it holds categories."
    )
    if numeric.sum() > max(_FEW_LABELS, counts[numeric].sum() / 2):
        raise DataError(message)
    return warn(message, MomentfitWarning)


def _check_amounts(name: str, levels: list[Hashable], n: int) -> None:
    """Warn of a categorical whose levels are amounts written as text.

    Digits alone are taken for codes, such as years, unless most rows have their own: Polars has no
    other way to declare those.
    """
    marks = missing_marks(levels)
    texts = [level for level in levels if isinstance(level, str) and level not in marks]
    if len(texts) < max(_MANY_AMOUNTS, len(levels) - len(marks)):
        return
    are_codes = all(map(str.isdecimal, texts)) and len(texts) <= max(_FEW_LABELS, n / 2)
    if not are_codes and all(map(_is_formatted_number, texts)):
        warn(
            f"{name} is categorical, so each of its {len(levels)} values is a category, yet they "
            f"are numbers written as text: {listing(map(repr, texts), 3)}. Convert it to numbers, "
            f"or write C({name}) if it holds categories.",
            MomentfitWarning,
        )


def _check_value_labels(name: str, levels: list[Hashable]) -> None:
    """Warn of numbers of which some have a label, which `pd.read_stata` makes categorical."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts and (numbers := [level for level in levels if is_real(level)]):
        warn(
            f"{name} is categorical, with both numbers ({listing(map(str, numbers), 3)}) and text "
            f"({listing(map(repr, texts), 3)}), so each value is a category. If it is a number "
            "with some value labels, read it with pd.read_stata(..., convert_categoricals=False). "
            f"Write C({name}) if it holds categories.",
            MomentfitWarning,
        )
