"""What tests return."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from scipy import special

from momentfit.options import plain, real


@attrs.frozen(kw_only=True, repr=False)
class TestResult:
    """The outcome of a test.

    Attributes
    ----------
    statistic, df, pvalue
        With `df == 0` there is nothing to test, and `pvalue` is NaN.
    name, null
        The test, and its null hypothesis in words.
    """

    __test__ = False  # Its name would otherwise make pytest collect it from users' test files.

    name: str
    null: str
    statistic: float = attrs.field(converter=float)
    df: float
    pvalue: float = attrs.field(converter=float)

    @classmethod
    def chi2(cls, name: str, null: str, statistic: float, df: int, **more: Any) -> Self:
        """Refer a statistic to χ²(df)."""
        pvalue = special.chdtrc(df, np.maximum(statistic, 0)) if df > 0 else np.nan
        return cls(name=name, null=null, statistic=statistic, df=int(df), pvalue=pvalue, **more)

    def __repr__(self) -> str:
        figures = f"statistic={self.statistic:.5g}, df={self.df:.4g}, pvalue={self.pvalue:.4g}"
        return f"<{self.name}: {figures}; H0: {self.null}>"


@attrs.frozen(kw_only=True, repr=False)
class FTest(TestResult):
    """A test referred to F(`df`, `df2`)."""

    df2: int

    def __repr__(self) -> str:
        return TestResult.__repr__(self).replace(", pvalue=", f", df2={self.df2}, pvalue=", 1)


@attrs.frozen(repr=False, eq=False)
class TestSet(Mapping[str, TestResult]):
    """Several tests, by key."""

    __test__ = False

    _tests: Mapping[str, TestResult]

    def __getitem__(self, key: str) -> TestResult:
        for known, test in self._tests.items():
            if plain(known) == plain(str(key)):
                return test
        raise KeyError(f"There is no test {key!r}; the keys are {', '.join(self._tests)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

    def to_frame(self) -> pd.DataFrame:
        """A row for each test, with the columns `statistic`, `df` and `pvalue`."""
        rows = [(test.statistic, test.df, test.pvalue) for test in self.values()]
        return pd.DataFrame(rows, index=list(self), columns=["statistic", "df", "pvalue"])

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))


@attrs.frozen(eq=False, repr=False)
class DeltaResult:
    """A function of the parameters, with its test of being zero.

    `estimate`, `std_error`, `statistic` and `pvalue` are numbers, or Series if the function has
    several values. `vcov` is their covariance. `df` is that of the t law, or None for the normal.
    """

    estimate: Any
    std_error: Any
    statistic: Any
    pvalue: Any
    vcov: pd.DataFrame
    df: int | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each value, like the table of a summary."""
        columns = ("estimate", "std_error", "statistic", "pvalue")
        values = {name: np.atleast_1d(getattr(self, name)) for name in columns}
        return pd.DataFrame(values, index=self.vcov.index)

    def __repr__(self) -> str:
        return self.to_frame().to_string()


def two_sided_quantile(level: float, df: int | None) -> float:
    """How many standard errors an interval reaches to each side, under t(df) or the normal."""
    share = (1 + real("level", level, 0, 1)) / 2
    return float(special.ndtri(share) if df is None else special.stdtrit(df, share))


def z_table(estimates: "pd.Series[float]", covariance: Any, df: int | None = None) -> pd.DataFrame:
    """Estimates with standard errors and normal or t(df) tests. One that is fixed has no test."""
    values = estimates.to_numpy()
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(np.asarray(covariance, dtype=np.float64)))
        z = np.where(errors > 0, values / errors, np.nan)
    columns = {"estimate": values, "std_error": errors, "statistic": z}
    tail = special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z))
    return pd.DataFrame(columns | {"pvalue": 2 * tail}, index=estimates.index)
