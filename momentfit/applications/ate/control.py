"""Which rows are the control group, and whether sorting has made the wrong ones so."""

import re
from collections.abc import Hashable, Sequence

from momentfit.data.cells import declared_levels
from momentfit.data.tables import Table
from momentfit.errors import MomentfitWarning, warn
from momentfit.formulas.encoding import Encoder
from momentfit.formulas.factors import Categories, Column

_CONTROL = re.compile(
    r"\b(controls?|ctrl|ctl|placebo|sham|vehicle|comparison|comparator|reference|baseline|"
    r"standard|usual|wait ?list|holdout|before|pre|off|false|absent|nothing|none|never|"
    r"no(?! ?\d)|not|non|without|(un|non)(treat|expos|particip|vaccin)\w*)\b"
)
_TREATED = re.compile(
    r"\b(treat\w*|trt|intervention|experimental|exposed|active|after|post|yes|true)\b"
)
_NEGATIONS = ("un", "in", "non", "not", "no", "dis")


def control_of(treatments: Encoder, table: Table) -> str:
    """Say in words which rows have no treatment, and warn if sorting chose them badly."""
    said: dict[str, str] = {}
    for name, recipe in zip(treatments.names[1:], treatments.recipes[1:], strict=True):
        factor, _, contrast = recipe[0]
        if len(recipe) > 1 or contrast or not isinstance(factor, Categories):
            said[name] = f"{name} = 0"
        elif factor.key not in said:
            levels = treatments.states[factor.key]
            arms = {r[0].at for r in treatments.recipes if len(r) == 1 and r[0].factor == factor}
            base = next(level for j, level in enumerate(levels) if j not in arms)
            if _is_by_sorting(factor, table):
                _check_base(factor.inner.label, base, levels)
            said[factor.key] = f"{factor.inner.label} = {base!r}"
    return " and ".join(said.values())


def _is_by_sorting(factor: Categories, table: Table) -> bool:
    """Whether nothing that the user wrote has chosen the control."""
    if factor.levels or "base" in dict(factor.options) or not isinstance(factor.inner, Column):
        return False
    cells = table.cells(factor.variables[0])
    declared = [str(level) for level in declared_levels(cells) or ()]
    return declared == sorted(declared) and not getattr(cells, "ordered", False)


def _check_base(name: str, base: Hashable, levels: Sequence[Hashable]) -> None:
    def words(level: Hashable) -> str:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(level))
        return re.sub(r"[\W_]+", " ", spaced).casefold().strip()

    opposites = {prefix + words(base).replace(" ", "") for prefix in _NEGATIONS}

    def sounds_untreated(level: Hashable) -> int:
        text = words(level)
        if _CONTROL.search(text) or text.replace(" ", "") in opposites:
            return 1
        return -1 if _TREATED.search(text) else 0

    likeliest = max(levels, key=sounds_untreated)
    if sounds_untreated(likeliest) > sounds_untreated(base):
        warn(
            f"The control group of {name} is {base!r}, only because it sorts first, so "
            f"{likeliest!r} counts as a treatment. Say which is the control, as in "
            f"C({name}, base={likeliest!r}).",
            MomentfitWarning,
        )
