"""One label in two spellings, and marks for a missing value that pass for labels."""

import contextlib
import html
import re
import string
import unicodedata
from collections.abc import Collection, Hashable, Sequence
from typing import TypeAlias

from momentfit.errors import MomentfitWarning, warn
from momentfit.options import listing

_MARKS = {"", ".", "..", "...", "?", "-", "--", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "na"}
# Those of spreadsheets and databases; dashes; and Stata's .a to .z.
_MARKS |= {"#value!", "#div/0!", "#null!", "#num!", "#ref!", "\\n", "\u2013", "\u2014"}
_MARKS |= {f".{letter}" for letter in string.ascii_lowercase}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_WORDS = {"Na", "Nan"}  # Sodium, and a province of Thailand. No program writes a gap so.

_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|[\x00-\x08]|</?(?:[abipu]|br|em|strong|span|font|div|td)(?: [^<>]*)?/?>", re.I
)
_WRAPPED = re.compile(r"""(["'`]|\*+|_+)(.+)\1|'(.+)""")
# Only what cannot carry meaning: "A" is not "A+" or "A*", nor "1.5" "15".
_STOPS = re.compile(r"[.,;](?= |$)|(?<=\b[^\W\d])\.(?=[^\W\d]\b)")
_JOINS = re.compile(r"(?<=[^\W\d]{3})[-_](?=[^\W\d]{3})")
_MAY_CHANGE = re.compile(r"""[\x00-\x1b<&"'`*.,;]|[-_](?:[A-Za-z]{3}|$)""")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
_MISDECODED = re.compile(r"[\xc2-\xf4][^\x00-\x7f]")  # UTF-8 that was read a byte at a time.
_ACCENTS = re.compile("[\u0300-\u036f]")
_FIELD_END = re.compile(r"[\t\r\n]")
_RARE_TWINS = 0.1  # Among many names some differ by an accent alone, as Ipirá and Ipira do.

_Twins: TypeAlias = list[tuple[Hashable, Hashable]]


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


def _is_plain(label: str) -> bool:
    return label.isascii() and not _MAY_CHANGE.search(label)


def _tidied(label: Hashable) -> Hashable:
    """A label without what typing, copying and a wrong encoding add to it."""
    if not isinstance(label, str) or _is_plain(label):
        return label
    text = label
    if _MISDECODED.search(label):
        for codec in ("cp1252", "latin-1"):
            with contextlib.suppress(UnicodeError):
                text = label.encode(codec).decode()
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    text = " ".join(_MARKUP.sub("", html.unescape(text) if ";" in text else text).split())
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[2] or wrapped[3]
    return _JOINS.sub(" ", _STOPS.sub("", text)) or label


def _unaccented(label: Hashable) -> Hashable:
    if not isinstance(label, str) or label.isascii():
        return label
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", label))
    return bare if bare.isascii() else label


def likeness_key(label: Hashable) -> Hashable:
    """What a label comes to without its punctuation, accents and markup either."""
    return spelling_key(_unaccented(_tidied(label)))


def missing_marks(labels: Sequence[Hashable]) -> list[str]:
    """The labels that other programs write for a missing value."""
    texts = [label for label in labels if isinstance(label, str)]
    marks = [text for text in texts if len(text) < 9 and text.strip().lower() in _MARKS]
    marks = [mark for mark in marks if mark not in _WORDS] + ["NaT"] * ("NaT" in texts)
    if "+" in texts:  # Signs.
        marks = [mark for mark in marks if mark not in ("-", "--")]
    if any(
        len(text) in (2, 3) and text.isalpha() and text.isupper() for text in {*texts} - {*marks}
    ):
        marks = [mark for mark in marks if mark != "NA"]  # Namibia, or North America.
    return marks


def _twins(labels: Sequence[Hashable], loosely: bool = True) -> tuple[_Twins, _Twins]:
    """The pairs of labels with one spelling key, and those that are only alike."""
    first: dict[Hashable, Hashable] = {}
    same = [(first[key], a) for a in labels if first.setdefault(key := spelling_key(a), a) is not a]
    if not loosely:
        return same, []
    texts = [label for label in first.values() if isinstance(label, str)]
    tidy = {label: _tidied(label) for label in texts if not _is_plain(label)}
    alike: _Twins = [
        (first[key], label)
        for label, new in tidy.items()
        if first.setdefault(key := spelling_key(new), label) is not label
    ]

    def found(changed: dict[str, Hashable]) -> _Twins:
        pairs = ((first.get(spelling_key(new), label), label) for label, new in changed.items())
        return [(other, label) for other, label in pairs if other is not label]

    # A second line, or the next field of the file, may have come with the label.
    alike += found({a: _FIELD_END.split(a.strip())[0] for a in tidy if not a.isprintable()})
    bare = {label: plain for label, new in tidy.items() if (plain := _unaccented(new)) != new}
    if len(accents := found(bare)) >= _RARE_TWINS * len(bare):
        alike += accents
    return same, alike


def check_labels(name: str, labels: Sequence[Hashable], loosely: bool = True) -> None:
    """Warn if some of the distinct `labels` of a column are probably one, or mean none.

    Without `loosely`, labels that differ in punctuation, accents or markup are taken as meant.
    """
    if any(isinstance(label, (str, bytes)) for label in labels):
        _warn_of(name, *_twins(labels, loosely), missing_marks(labels))


def check_match(
    name: str, text: str, labels: Sequence[Hashable], checked: Collection[Hashable] = ()
) -> None:
    """Warn of the `labels` that a comparison with `text` may misjudge, unless already `checked`."""
    if new := [label for label in labels if label != text and label not in checked]:
        marks = missing_marks([text, *labels, *checked])
        same, alike = ([pair for pair in each if text in pair] for each in _twins([text, *new]))
        _warn_of(name, same, alike, [a for a in new if a in marks])


def _warn_of(name: str, same: _Twins, alike: _Twins, marks: Sequence[Hashable]) -> None:
    kinds = {"case, in spaces or in being text": same, "punctuation, accents or markup": alike}
    for difference, twins in kinds.items():
        if twins:
            pairs = listing((f"{one!r} and {other!r}" for one, other in twins), 3)
            warn(
                f"{name} has labels that differ only in {difference}: {pairs}. "
                "They count as different. If they are not, spell each in one way.",
                MomentfitWarning,
            )
    if marks:
        warn(
            f"{name} has the label {listing(map(repr, marks))}, which counts like any other. If it "
            "marks a missing value, replace it with NaN, as na_values does in pd.read_csv.",
            MomentfitWarning,
        )
