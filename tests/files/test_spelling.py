from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmend.files.spelling import Spelling

EVENING = datetime(2026, 1, 15, 18, 2, 11, 250_000, UTC)


@pytest.mark.parametrize(
    "written",
    [
        "2026-01-15T18:02:11.250Z",
        "2026-01-15t18:02:11.250000000z",
        "2026-01-15 18:02:11,25",
        "2026-01-15 18:02:11:250",
        "2026-01-15T19:02:11.25+01:00",
        "2026-01-15 13:02:11.250 -0500",
        "2026-01-15 18:02:11.250 UTC",
        "2026-01-15 20:02:11.250 GMT+2",
        "2026-01-15T18:02:11.250000Z+0000",
        "2026/1/15 18:02:11.25",
        "20260115T180211.25Z",
        "15/01/2026 18:02:11.250",
        "1/15/2026 6:02:11.250 PM",
        "1/15/26  6:02:11.25\u202fp.m.",
        "15.01.2026 18:02:11,250",
        "15-Jan-26 18:02:11.250",
        "15JAN2026:18:02:11.25",
        "Thursday, January 15th, 2026 at 6:02:11.25 pm",
        "Thu, 15 Jan 2026 18:02:11.25 GMT",
        "1768500131.25",
        "1768500131250",
        "1768500131250000",
        "46037.751519097",
    ],
)
def test_the_usual_spellings_of_a_time(written):
    assert Spelling().instant(written) == EVENING


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("03/04/2026 10:00", "--date-order"),
        ("26-01-15 10:00", "year could come first"),
        ("2026-01-15 10:00 EST", "not an offset"),
        ("2026-02-30 10:00", "day is out of range"),
        ("2026-01-15 13:00 PM", "hour is over 12"),
        ("2026-01-15", "time of day"),
        ("02:11.3", "time of day"),
        ("1.76850E+12", "time of day"),
        ("12", "neither a Unix time"),
    ],
)
def test_a_time_that_is_ambiguous_or_wrong_says_why(written, cause):
    with pytest.raises(ValueError, match=cause):
        Spelling().instant(written)


def test_noon_and_midnight():
    assert [Spelling().instant(f"2026-01-15 12:30 {half}").hour for half in ("AM", "PM")] == [0, 12]


def test_the_order_of_day_and_month_can_be_given():
    assert [Spelling(date_order=order).instant("03/04/2026 10:00").month for order in ("dmy", "mdy")] == [4, 3]


def test_a_local_time_is_read_in_the_given_zone_unless_the_clocks_changed_in_it():
    paris = Spelling(ZoneInfo("Europe/Paris"))
    assert paris.instant("2026-01-15 19:02:11.25") == EVENING
    for twice_or_never in ("2026-10-25 02:30", "2026-03-29 02:30"):
        with pytest.raises(ValueError, match="clocks of Europe/Paris changed"):
            paris.instant(twice_or_never)


@pytest.mark.parametrize(
    "written",
    ["-1850.5", "-1850,5", "-1,850.5", "-1.850,5", "\u22121\u00a0850,5", "-1'850.5", "(1850.5)", "-1.8505E+03"],
)
def test_the_usual_spellings_of_a_number(written):
    assert Spelling().number(written) == -1850.5


def test_a_number_that_could_be_two_needs_the_decimal_mark():
    with pytest.raises(ValueError, match=r"1\.85 or 1850.*--decimal-mark"):
        Spelling().number("1,850")
    assert [Spelling(decimal_mark=mark).number("1,850") for mark in ("point", "comma")] == [1850, 1.85]


@given(st.text("0123456789-/.:, +TZe", max_size=30))
def test_nonsense_raises_only_value_error(written):
    for read, kind in ((Spelling().instant, datetime), (Spelling().number, float)):
        try:
            value = read(written)
        except ValueError as error:
            assert repr(written) in str(error)
        else:
            assert isinstance(value, kind)
