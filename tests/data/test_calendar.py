"""Periods from numbers, Periods and dates, and the warning of rows out of their dates' order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import momentfit as mf
from momentfit.data.calendar import read_calendar

T = np.array([7, 0, 1, 2, 3, 4, 4, 9, 10, 11, 12])
MONTHS = pd.period_range("2019-09", periods=13, freq="M")[T]
QUARTERS = pd.period_range("2019Q3", periods=13, freq="Q")[T]
ENDS = MONTHS.to_timestamp(how="end").normalize()


def dates(start, freq, **options):
    return pd.date_range(start, periods=13, freq=freq, **options)[T]


@pytest.mark.parametrize(
    ("times", "length"),
    [
        (1000 + 5.0 * T, "5"),
        (100 * (1976 + T) + 12, "100"),
        (pd.Categorical(T), "1"),
        (MONTHS, "1 month"),
        (MONTHS.astype(object), "1 month"),
        (pd.period_range("2019-09", periods=13, freq="2M")[T], "2 months"),
        (ENDS, "1 month"),
        (ENDS.tz_localize("Asia/Tokyo"), "1 month"),
        (ENDS.date, "1 month"),
        (pd.Categorical(ENDS), "1 month"),
        (pd.Series(ENDS.date, dtype="date32[pyarrow]"), "1 month"),
        (dates("1700-01-01", "40YS", unit="ns"), "40 years"),
        (dates("2019-01-01", "6MS"), "2 quarters"),
        (dates("2020-01-03", "W-FRI") - pd.to_timedelta(1 * (T == 3), unit="D"), "1 week"),
        (dates("2021-01-04", "B"), "1 weekday"),
        (dates("2000-01-01", "45D"), "45 days"),
        (dates("2021-03-27 22:00", "h", tz="Europe/Paris"), "0 days 01:00:00"),
        (pd.to_timedelta(2 * T, unit="D"), "2 days 00:00:00"),
    ],
)
def test_periods(times, length):
    calendar, periods = read_calendar(pd.Series(times), "when")
    assert_array_equal(periods, T)
    assert calendar.length == length


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (100 * MONTHS.year + MONTHS.month, "yyyymm. As numbers, 201912 and 202001 are 89"),
        (10 * QUARTERS.year + QUARTERS.quarter, "yyyyq"),
        (100 * QUARTERS.year + QUARTERS.quarter, "yyyymm"),
        (ENDS.strftime("%Y%m%d").astype(int), "yyyymmdd"),
        (dates("2019-11-04", "7D").strftime("%G%V").astype(int), "yyyyww"),
        (dates("2019-12-25", "D").strftime("%Y%j").astype(int), "yyyyddd"),
        (dates("2019-12-31 18:00", "h").strftime("%Y%m%d%H").astype(int), "yyyymmddhh"),
        (dates("2019-12-31 18:00", "15min").strftime("%Y%m%d%H%M%S").astype(int), "yyyymmddhhmmss"),
        (pd.to_datetime(100 * MONTHS.year + MONTHS.month), "format"),
        (MONTHS.astype(str), "text"),
        ([2019, "2019", 2020], "text in 1 of 3 rows .first at index 1, where it is '2019'"),
        (T / 4, "whole number"),
        ([MONTHS[0], QUARTERS[0]], "one kind"),
        ([[1], [2]], "times"),
    ],
)
def test_refusals(times, words):
    with pytest.raises(mf.DataError, match=f"when .*{words}"):
        read_calendar(pd.Series(times), "when")


def test_mostly_gaps_warn_unless_the_times_are_what_they_seem():
    with pytest.warns(mf.NumericalWarning, match="period of when is taken to be 1, but 3 of the 4"):
        read_calendar(pd.Series([1990, 1991, 1995, 2000, 2005]), "when")
    assert read_calendar(pd.Series([201901, 201902, 201903]), "when")[1].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (MONTHS.strftime("%y%m"), "yymm, .* 2001 does not follow 1912"),
        ((MONTHS - 240).strftime("%y%m"), "yymm, .* 1 does not follow 9912"),
        (QUARTERS.strftime("%y%q"), "yyq, .* 201 does not follow 194"),
        (dates("2019-11-04", "7D").strftime("%g%V"), "yyww"),
        (dates("1989-12-29", "D").strftime("%y%j"), "yyddd"),
        (dates("1989-12-29", "D").strftime("%y%m%d"), "yymmdd"),
        ((1997 + T) % 100, "yy, .* 0 does not follow 99"),
        ((1994 + 2 * T) % 100, "yy, .* 0 does not follow 98"),
    ],
)
def test_two_digit_years_warn(times, words):
    with pytest.warns(mf.NumericalWarning, match=f"when looks like codes of the form {words}"):
        read_calendar(pd.Series(times.astype(int)), "when")


@pytest.mark.parametrize(
    "times",
    [
        np.r_[:40, 50:100],
        np.r_[1901:1913],
        np.r_[1901:1913, 2005:2010],
        np.r_[1:51, 101:151],
        np.r_[76:85],
        np.r_[1902, 1906, 1908],
        1_600_000_000 + 60 * np.arange(50),
    ],
)
def test_plain_numbers_do_not_pass_for_codes(times):
    read_calendar(pd.Series(times), "when")


def test_a_day_of_the_week_that_never_occurs_warns():
    days = pd.bdate_range("2021-01-04", periods=30, tz="Asia/Tokyo")
    with pytest.warns(mf.NumericalWarning, match="every Friday and Saturday counts as a gap"):
        read_calendar(pd.Series(days.tz_convert("UTC")), "when")
    read_calendar(pd.Series(days.delete(3)), "when")


MACRO = mf.datasets.load("us_macro")
MACRO = MACRO.set_index(pd.period_range("1950Q1", periods=204, freq="Q")).dropna()
NW = mf.HAC("bartlett", bw=5, prewhite=0)


def model(data, vcov=NW):
    return mf.moment_model("tbill ~ inflation", data=data, vcov=vcov)


@pytest.mark.parametrize(
    "run",
    [
        lambda data: mf.tsls(model(data)).bse,
        lambda data: mf.gel_fit(model(data)).bse,
        lambda data: mf.update(mf.tsls(model(data, "MDS")), vcov=NW).bse,
        lambda data: mf.classic.smooth_g(data[["tbill"]], bw=3).smoothx.sum(),
    ],
)
def test_dates_out_of_order_warn(run):
    assert_allclose(run(MACRO[::-1]), run(MACRO))
    with pytest.warns(mf.NumericalWarning, match="out of order"):
        run(MACRO.sample(frac=1, random_state=0))


def test_any_index_of_dates_is_heeded():
    stamps = MACRO.index.to_timestamp()
    order = np.r_[100:203, :100]
    levels = pd.MultiIndex.from_arrays([["US"] * 203, stamps])
    for index in (stamps, pd.Index(stamps.date), stamps.astype(str), levels):
        data = MACRO.set_index(index)
        mf.vcov(model(data), [0, 1])
        for disordered in (model(data.iloc[order]), mf.subset(model(data), order)):
            with pytest.warns(mf.NumericalWarning, match="1950-04-01.* follows 2000-10-01"):
                mf.vcov(disordered, [0, 1])
    with pytest.warns(mf.NumericalWarning, match="repeat"):
        mf.vcov(model(MACRO.set_index(MACRO.index.asfreq("Y"))), [0, 1])


def test_blocks_warn_of_the_sample_and_never_of_a_draw():
    # With two blocks in eight rows, some draws are rotations, in which no row repeats.
    few = mf.tsls(model(MACRO[:8]))
    assert not mf.bootstrap(few, 30, block_length=4, seed=0).notes
    mf.vcov(mf.subset(model(MACRO), np.r_[50:150, 20:120]), [0, 1])
    shuffled = mf.tsls(model(MACRO.sample(frac=1, random_state=0), "MDS"))
    with pytest.warns(mf.NumericalWarning, match="out of order"):
        assert not mf.bootstrap(shuffled, 3, scheme="blocks", seed=0).notes
