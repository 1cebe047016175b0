"""The period that a macro value describes: `2014`, `2014H1`, `2014Q1`, `2014-03` or a day."""

import calendar
import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

from .months import month_label, month_of

DAY = 86_400.0
_EPOCH = dt.date(1970, 1, 1).toordinal()
_QUARTER = re.compile(r"(\d{4})[-:/ ]?Q([1-4])", re.ASCII)
_QUARTER_FIRST = re.compile(r"Q([1-4])[-/ ]?(\d{4})", re.ASCII)
_HALF = re.compile(r"(\d{4})[-:/ ]?[HS]([12])", re.ASCII)
_MONTH = re.compile(r"(\d{4})(?:[-/]|[-: ]?M)(0?[1-9]|1[0-2])", re.ASCII)
YEARS = range(1600, 2400)
# The spacing of so few dates does not show a series' frequency: they may be a scatter of revisions.
FEW_DATES = 12


class Period(NamedTuple):
    label: str
    last_month: int
    months: int  # 12, 6, 3 or 1; 0 for a day, which also stands for the week that it ends
    end: float  # the midnight that ends it, in seconds since 1970 (UTC)


def end_of_month(month: int) -> float:
    year, number = divmod(month, 12)
    last = dt.date(year, number + 1, calendar.monthrange(year, number + 1)[1])
    return (last.toordinal() + 1 - _EPOCH) * DAY


def period_label(index: int, months: int) -> str:
    """The label of the period that starts in month `index × months`."""
    if months == 12:
        return f"{index:04d}"
    if months == 6:
        return f"{index // 2:04d}H{index % 2 + 1}"
    return f"{index // 4:04d}Q{index % 4 + 1}" if months == 3 else month_label(index)


@lru_cache(maxsize=65_536)
def parse_period(text: str) -> Period:
    text = text.strip().upper()
    if match := _QUARTER.fullmatch(text):
        return _whole(4 * int(match[1]) + int(match[2]) - 1, 3)
    if match := _QUARTER_FIRST.fullmatch(text):
        return _whole(4 * int(match[2]) + int(match[1]) - 1, 3)
    if match := _HALF.fullmatch(text):
        return _whole(2 * int(match[1]) + int(match[2]) - 1, 6)
    if match := _MONTH.fullmatch(text):
        return _whole(12 * int(match[1]) + int(match[2]) - 1, 1)
    if re.fullmatch(r"\d{4}", text, re.ASCII):
        return _whole(int(text), 12)
    try:
        day = dt.datetime.fromisoformat(text).date()
    except ValueError:
        raise ValueError("expected a period such as 2014Q1, 2014-03 or 2014-03-27") from None
    _check_year(day.year)
    return Period(day.isoformat(), month_of(day), 0, (day.toordinal() + 1 - _EPOCH) * DAY)


def period_holding(period: Period, months: int) -> Period:
    """The period of so many months in which this one ends; with 0, itself."""
    return parse_period(period_label(period.last_month // months, months)) if months else period


def _whole(index: int, months: int) -> Period:
    last_month = (index + 1) * months - 1
    _check_year(last_month // 12)
    return Period(period_label(index, months), last_month, months, end_of_month(last_month))


def _check_year(year: int) -> None:
    if year not in YEARS:
        raise ValueError(f"expected a year from {YEARS[0]} to {YEARS[-1]}")
