"""One label in two spellings, and marks for a missing value that pass for labels."""

import unicodedata
from collections.abc import Hashable, Sequence

from momentfit.errors import MomentfitWarning, warn
from momentfit.options import listing

_MARKS = {"", ".", "..", "...", "?", "-", "--", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "na"}


def spelling_key(label: Hashable) -> Hashable:
    """What a label comes to without its case, its spacing, or its being a number kept as text."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if not isinstance(label, str):
        return label
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    whole = text.removesuffix(".0").removeprefix("-")
    return int(text.removesuffix(".0")) if whole.isdecimal() and len(whole) < 40 else text


def missing_marks(labels: Sequence[Hashable]) -> list[str]:
    """The labels that other programs write for a missing value."""
    texts = [label for label in labels if isinstance(label, str)]
    marks = [text for text in texts if len(text) < 9 and text.strip().lower() in _MARKS]
    if "+" in texts:  # Signs.
        marks = [mark for mark in marks if mark not in ("-", "--")]
    if any(
        len(text) in (2, 3) and text.isalpha() and text.isupper() for text in {*texts} - {*marks}
    ):
        marks = [mark for mark in marks if mark != "NA"]  # Namibia, or North America.
    return marks


def check_labels(name: str, labels: Sequence[Hashable]) -> None:
    """Warn if some of the distinct `labels` of a column are probably one, or mean none."""
    if not any(isinstance(label, (str, bytes)) for label in labels):
        return
    first: dict[Hashable, Hashable] = {}
    twins = [
        (first[key], a) for a in labels if first.setdefault(key := spelling_key(a), a) is not a
    ]
    if twins:
        pairs = listing((f"{one!r} and {other!r}" for one, other in twins), 3)
        warn(
            f"{name} has labels that differ only in case, in spaces or in being text: {pairs}. "
            "They count as different. If they are not, spell each in one way.",
            MomentfitWarning,
        )
    if marks := missing_marks(labels):
        warn(
            f"{name} has the label {listing(map(repr, marks))}, which counts like any other. If it "
            "marks a missing value, replace it with NaN, as na_values does in pd.read_csv.",
            MomentfitWarning,
        )
