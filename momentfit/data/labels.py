"""One label in two spellings, and marks for a missing value that pass for labels."""

import string
import unicodedata
from collections.abc import Collection, Hashable, Sequence

from momentfit.errors import MomentfitWarning, warn
from momentfit.options import listing

_MARKS = {"", ".", "..", "...", "?", "-", "--", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "na"}
# Those of spreadsheets and databases; dashes; and Stata's .a to .z.
_MARKS |= {"#value!", "#div/0!", "#null!", "#num!", "#ref!", "\\n", "\u2013", "\u2014"}
_MARKS |= {f".{letter}" for letter in string.ascii_lowercase}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def spelling_key(label: Hashable) -> Hashable:
    """What a label comes to without its case, its spacing, or its being a number kept as text."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, bool) or (isinstance(label, float) and not label.is_integer()):
        label = str(label)
    if not isinstance(label, str):
        return label
    label = label if label.isascii() else label.translate(_INVISIBLE)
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
    _warn_of(name, twins, missing_marks(labels))


def check_match(
    name: str, text: str, labels: Sequence[Hashable], checked: Collection[Hashable] = ()
) -> None:
    """Warn of the `labels` that a comparison with `text` may misjudge, unless already `checked`."""
    if new := [label for label in labels if label != text and label not in checked]:
        key, marks = spelling_key(text), missing_marks([text, *labels, *checked])
        twins: list[tuple[Hashable, Hashable]] = [(text, a) for a in new if spelling_key(a) == key]
        _warn_of(name, twins, [a for a in new if a in marks])


def _warn_of(name: str, twins: list[tuple[Hashable, Hashable]], marks: Sequence[Hashable]) -> None:
    if twins:
        pairs = listing((f"{one!r} and {other!r}" for one, other in twins), 3)
        warn(
            f"{name} has labels that differ only in case, in spaces or in being text: {pairs}. "
            "They count as different. If they are not, spell each in one way.",
            MomentfitWarning,
        )
    if marks:
        warn(
            f"{name} has the label {listing(map(repr, marks))}, which counts like any other. If it "
            "marks a missing value, replace it with NaN, as na_values does in pd.read_csv.",
            MomentfitWarning,
        )
