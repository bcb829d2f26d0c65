"""The largest arrays that a panel makes."""

from momentfit.errors import DataError

MAX_LAG = 10**9
MAX_INSTRUMENTS = 3_000
MAX_CELLS = 100_000_000
"""The most numbers in one array, which then takes 800 MB."""

_FEWER = "Limit the lags in gmm_instruments, or pass collapse=True."


def check_size(count: int, what: str, advice: str = _FEWER, limit: int = MAX_CELLS) -> None:
    """Refuse an array before it is made."""
    if count > limit:
        raise DataError(f"The panel needs {count:,} {what}, and the limit is {limit:,}. {advice}")
