"""One market's sales: which version of each stands, as known at the end of any month."""

import datetime as dt
import functools
import math
import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..models.sales import Homes, Sales
from .messages import BadInput, Event, Sale
from .months import month_of
from .screening import ScreeningRules, screen_month

ALWAYS, EVER = 0, sys.maxsize


class Entry(NamedTuple):
    """A sale, as compact as a long history needs."""

    key: str
    date: dt.date
    price: float
    tract: str
    property_id: str | None
    zip: str
    latitude: float
    longitude: float
    features: tuple[float | str | None, ...]


class Version(NamedTuple):
    known: int  # the month from whose end on it counts
    recorded_at: dt.datetime | None
    sale: Entry | None  # None once withdrawn
    other_features: int  # a checksum, so that a change in a feature not in use is still a change


@dataclass(frozen=True)
class Month:
    """The sales of one month, in the order of their keys."""

    keys: list[str]
    sales: Sales
    screened: dict[str, BadInput]


@functools.lru_cache(2**16, typed=True)
def _shared(value: Any) -> Any:
    """One object for a value that many sales have, to save memory."""
    return value


def entry_of(sale: Sale, features: Sequence[str]) -> Entry:
    north, east = sale.latitude, sale.longitude
    if north is None or east is None or north == east == 0:
        north = east = math.nan
    return Entry(
        sale.key,
        _shared(sale.date),
        sale.price,
        sys.intern(sale.tract),
        sale.property_id,
        sys.intern(sale.zip or ""),
        north,
        east,
        tuple(_shared(sale.features.get(name)) for name in features),
    )


def as_columns(entries: Sequence[Entry], features: int) -> Sales:
    shape = (len(entries), features)
    values = [value for entry in entries for value in entry.features]
    homes = Homes(
        tract=np.array([entry.tract for entry in entries], dtype=object),
        zip=np.array([entry.zip for entry in entries], dtype=object),
        home=np.array([entry.property_id or "" for entry in entries], dtype=object),
        position=np.array([(entry.latitude, entry.longitude) for entry in entries]).reshape(-1, 2),
        numbers=np.array([v if isinstance(v, float) else math.nan for v in values]).reshape(shape),
        labels=np.array([v if isinstance(v, str) else "" for v in values], dtype=object).reshape(
            shape
        ),
    )
    month = np.array([month_of(entry.date) for entry in entries], dtype=np.int64)
    return Sales(month, np.log([entry.price for entry in entries]), homes)


def known_month(event: Event) -> int:
    recorded = month_of(event.recorded_at) if event.recorded_at else ALWAYS
    return max(recorded, month_of(event.date)) if isinstance(event, Sale) else recorded


class Ledger:
    def __init__(self, features: Sequence[str], rules: ScreeningRules) -> None:
        self.features, self.rules = tuple(features), rules
        self.tracts: Counter[str] = Counter()  # standing sales by tract
        self.recorded: Counter[int] = Counter()  # standing sales by the month they became known
        self.versions: dict[str, list[Version]] = {}  # later ones take precedence
        self._by_month: dict[int, set[str]] = defaultdict(set)
        self._by_home: dict[str, list[str]] = defaultdict(list)
        # For each month of sale, the months at whose end its sales look different.
        self.changes: dict[int, set[int]] = defaultdict(set)
        self._cache: dict[int, tuple[int, Month]] = {}

    def __len__(self) -> int:
        return self.recorded.total()

    def add(self, event: Event) -> bool:
        """Take in a sale, correction or withdrawal. False if it changes nothing.

        The later arrival stands, unless both versions say when they were recorded.
        """
        sale = entry_of(event, self.features) if isinstance(event, Sale) else None
        others = zlib.crc32(repr(event.features).encode()) if isinstance(event, Sale) else 0
        new = Version(_shared(known_month(event)), event.recorded_at, sale, others)
        key = sale.key if sale else event.key
        old = self.versions.get(key, [])
        place = len(old)
        while place and _recorded_before(new, old[place - 1]):
            place -= 1
        if place and _is_repeat(new, old[place - 1]):
            return False
        if any(later.known <= new.known for later in old[place:]):
            return False  # It was out of date by the time that it was known.
        versions = [*(each for each in old[:place] if each.known < new.known), new, *old[place:]]
        self.versions[key] = versions
        self._count(old[-1:], -1)
        self._count(versions[-1:], +1)
        self._index(sale)
        involved = [*old, new, *self._neighbours([*old, new])]
        for month in {month_of(version.sale.date) for version in involved if version.sale}:
            self.changes[month].update(version.known for version in involved)
            self._cache.pop(month, None)
        return True

    def fill(self, versions: dict[str, list[Version]], changes: dict[int, set[int]]) -> None:
        """Make an empty ledger the equal of one that had these."""
        self.versions = versions
        self.changes.update(changes)
        self._by_month.update((month, set()) for month in changes)
        for own in versions.values():
            self._count(own[-1:], +1)
            for version in own:
                self._index(version.sale)

    def _index(self, sale: Entry | None) -> None:
        if sale is not None:
            self._by_month[month_of(sale.date)].add(sale.key)
            if sale.property_id and sale.key not in self._by_home[sale.property_id]:
                self._by_home[sale.property_id].append(sale.key)

    def _count(self, versions: list[Version], change: int) -> None:
        for version in versions:
            if version.sale is not None:
                self.tracts[version.sale.tract] += change
                self.recorded[version.known] += change

    def _neighbours(self, versions: list[Version]) -> Iterator[Version]:
        """Every version of the same home's sales that are near enough to make a flip with these."""
        for sale in (version.sale for version in versions if version.sale):
            for key in self._by_home.get(sale.property_id or "", ()):
                days = (each.sale.date - sale.date for each in self.versions[key] if each.sale)
                if key != sale.key and any(abs(gap.days) <= self.rules.flip_days for gap in days):
                    yield from self.versions[key]

    def standing(self, key: str, as_of: int = EVER) -> Entry | None:
        for version in reversed(self.versions.get(key, ())):
            if version.known <= as_of:
                return version.sale
        return None

    def sales_of_home(self, home: str, as_of: int) -> Iterator[Entry]:
        for key in self._by_home.get(home, ()):
            if (sale := self.standing(key, as_of)) and sale.property_id == home:
                yield sale

    def month(self, month: int, as_of: int) -> Month:
        """The month as known at the end of `as_of`: the same object until that changes."""
        stamp = max((known for known in self.changes.get(month, ()) if known <= as_of), default=-1)
        if month not in self._cache or self._cache[month][0] != stamp:
            standing = (self.standing(key, as_of) for key in sorted(self._by_month.get(month, ())))
            sales = [sale for sale in standing if sale and month_of(sale.date) == month]
            screened = screen_month(sales, lambda home: self.sales_of_home(home, as_of), self.rules)
            used = [sale for sale in sales if sale.key not in screened]
            keys, columns = [sale.key for sale in used], as_columns(used, len(self.features))
            self._cache[month] = stamp, Month(keys, columns, screened)
        return self._cache[month][1]

    def months(self) -> list[int]:
        """Those in which there is, or was, a sale."""
        return sorted(self._by_month)


def _recorded_before(one: Version, other: Version) -> bool:
    return bool(one.recorded_at and other.recorded_at and one.recorded_at < other.recorded_at)


def _is_repeat(new: Version, old: Version) -> bool:
    """The same content, and no news of when it was recorded."""
    same = new.sale == old.sale and new.other_features == old.other_features
    return same and new.recorded_at in (None, old.recorded_at)
