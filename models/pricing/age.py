"""What an index holds constant: the homes, or their age.

Priced by the year they were built, the same homes are followed as they age, and wear lowers the
index. Priced by their age, each month's homes are as old as the last's. Either can be made from the
other with the date of the sale.
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..repeat_sales import consecutive
from ..sales import Sales, home_numbers

Held = Literal["homes", "age"]
# A year; an age at the sale; an age as of one date, whenever the sale; the years left of a lease.
Kind = Literal["year", "age", "fixed_age", "remaining"]

_AGE = re.compile(r"(?<![a-z])(age|edad|alter|idade|eta)(?![a-z])|(home|house|bldg|eff)age")
_REMAINING = re.compile(r"(remain|left).*lease|lease.*(remain|left)")
# Years in which something else happened to the home.
_OTHER_YEAR = re.compile(r"reno|remod|alter|sale|sold|tax|assess|roll")
_YEAR = re.compile(r"year|yr|buil|blt|constru|lease|vintage|jahr|jaar|ann[eéo]|año|^[ae]yb$")
# The limits of a plausible year or age. These and the next two are set by judgement.
EARLIEST_YEAR, YEARS_AHEAD, OLDEST = 1500, 5, 1000
# This share of a column must look the part; the rest may be typos.
USUAL = 0.95
LEAST_RESALES = 10


class AgeFeature(NamedTuple):
    column: int
    kind: Kind
    held: Held  # what the model holds constant by it
    last_year: int  # of the fitted sales

    @property
    def is_converted(self) -> bool:
        return self.held != _as_given(self.kind)

    def as_priced(self, numbers: Floats, month: Ints) -> Floats:
        if not self.is_converted:
            return numbers
        date = (month + 0.5) / 12
        if self.kind == "year":  # Registers write 0 for an unknown year.
            return np.where(numbers == 0, np.nan, date - numbers)
        if self.kind == "fixed_age":
            return numbers + date - self.last_year
        # A whole age is a difference of calendar years.
        date = np.where(numbers % 1 == 0, month // 12, date)
        return date - numbers if self.kind == "age" else date + numbers


def _as_given(kind: Kind) -> Held:
    return "homes" if kind in ("year", "fixed_age") else "age"


def are_years(values: Floats, last_year: int) -> bool:
    """For known values other than zero."""
    in_range = (values >= EARLIEST_YEAR) & (values <= last_year + YEARS_AHEAD)
    return len(values) > 0 and bool(in_range.mean() >= USUAL)


def _stands_still(numbers: Floats, sales: Sales) -> bool:
    """Whether a home keeps its value from one sale to a much later one."""
    earlier, later = consecutive(home_numbers(sales.homes.home), sales.month)
    change = (numbers[later] - numbers[earlier])[sales.month[later] - sales.month[earlier] > 12]
    change = change[np.isfinite(change)]
    return len(change) >= LEAST_RESALES and bool(np.mean(change == 0) > 0.5)


def _kind(name: str, numbers: Floats, sales: Sales, is_named: bool) -> Kind | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    values = numbers[np.isfinite(numbers) & (numbers != 0)]
    if are_years(values, int(sales.month[-1]) // 12):
        is_built = _YEAR.search(words) and not _OTHER_YEAR.search(words)
        return "year" if is_named or is_built else None
    if not len(values) or np.mean(np.abs(values) < OLDEST) < USUAL:
        return None
    if _REMAINING.search(words):
        return "remaining"
    if is_named or _AGE.search(words):
        return "fixed_age" if _stands_still(numbers, sales) else "age"
    return None


def find_ages(
    sales: Sales, names: Sequence[str], named: Sequence[str], wanted: Held | None
) -> tuple[AgeFeature, ...]:
    """The features that date a home: those `named`, or else any whose name and values say so.

    `names` has an empty one for a feature that is not an amount.
    """
    found = []
    for column, name in enumerate(names):
        if name and (name in named or not named):
            kind = _kind(name, sales.homes.numbers[:, column], sales, name in named)
            if kind:
                last_year = int(sales.month[-1]) // 12
                found.append(AgeFeature(column, kind, wanted or _as_given(kind), last_year))
    return tuple(found)


def held_constant(ages: Sequence[AgeFeature]) -> Held | Literal["mixed"] | None:
    held: set[Held] = {age.held for age in ages}
    return "mixed" if len(held) > 1 else next(iter(held), None)


def as_priced(sales: Sales, ages: Sequence[AgeFeature]) -> Floats:
    """The features' numbers, with ages and years in the form that the model prices."""
    numbers = sales.homes.numbers
    for age in ages:
        if age.is_converted:
            numbers = numbers.copy()
            numbers[:, age.column] = age.as_priced(numbers[:, age.column], sales.month)
    return numbers
