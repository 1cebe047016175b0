"""One market's sales: those that stand and pass screening, as known at the end of any month."""

import functools
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from ..models.sales import Sales
from .entries import EVER, Entry, Version, Versions, as_columns, revised, standing
from .filing import Archive, Filing
from .messages import BadInput
from .screening import ScreeningRules, flip_reach, screen_month

# Names a month's sales as known at some time: the last month at whose end they looked different,
# and how many edits they had had by then.
Edition = tuple[int, int]
# Names the sales of a month that pass screening: its edition, and a checksum of the verdicts.
Mark = tuple[int, int, int]
NO_VERDICTS = zlib.crc32(b"")


@dataclass(frozen=True)
class Month:
    """The sales of one month that pass screening, in the order of their keys."""

    keys: list[str]
    sales: Sales


class Count(NamedTuple):
    """What screening made of one month."""

    editions: tuple[Edition, ...]  # of the months in which a flip can have begun, then its own
    verdicts: int  # their checksum
    used: int
    screened: dict[str, int]  # by code

    @property
    def mark(self) -> Mark:
        return (*self.editions[-1], self.verdicts)


@dataclass
class Totals:
    """All that a ledger knows without reading a sale."""

    rules: ScreeningRules
    tracts: Counter[str] = field(default_factory=Counter)  # standing sales by tract
    recorded: Counter[int] = field(default_factory=Counter)  # and by the month they became known
    # For each month of sale, its edits by the month at whose end they show.
    edits: dict[int, Counter[int]] = field(default_factory=dict)
    counts: dict[int, Count] = field(default_factory=dict)


@dataclass
class _View:
    """One edition of a month, and what has been worked out from it."""

    edition: Edition
    sales: list[Entry]
    screened: tuple[tuple[Edition, ...], dict[str, BadInput]] | None = None
    month: tuple[Mark, Month] | None = None


class Ledger:
    def __init__(
        self,
        features: Sequence[str],
        rules: ScreeningRules,
        archive: Archive | None = None,
        totals: Totals | None = None,
    ) -> None:
        """`totals` are those of the sales in `archive`. With no archive, all stay in memory."""
        self.features, self.filing = tuple(features), Filing(archive, is_empty=totals is None)
        self.totals = totals or Totals(rules)
        if self.totals.rules != rules:
            self.totals.rules, self.totals.counts = rules, {}
        self.tracts, self.recorded = self.totals.tracts, self.totals.recorded
        self._views: dict[int, _View] = {}
        self._by_home: dict[str, set[str]] | None = None

    def __len__(self) -> int:
        return self.recorded.total()

    def add(self, key: str, new: Version) -> Versions | None:
        """Take in a sale, correction or withdrawal. Returns what it replaces; None for a repeat."""
        old = self.filing.versions(key)
        versions = revised(old, new) if old else (new,)
        if versions is None:
            return None
        self.filing.replace(key, old, versions)
        if old:
            self._count(old[-1], -1)
        self._count(versions[-1], +1)
        involved, edits = (*old, new), self.totals.edits
        for _, _, sale in involved:
            if sale is not None:
                own = edits.get(sale.month) or edits.setdefault(sale.month, Counter())
                for version in involved:
                    own[version.known] += 1
        if self._by_home is not None and new.sale and new.sale.property_id:
            self._by_home[new.sale.property_id].add(key)
        return old

    def _count(self, version: Version, change: int) -> None:
        if version.sale is not None:
            self.tracts[version.sale.tract] += change
            self.recorded[version.known] += change

    def standing(self, key: str, as_of: int = EVER) -> Entry | None:
        return standing(self.filing.versions(key), as_of)

    def sales_of_home(self, home: str, as_of: int) -> Iterator[Entry]:
        """The first call reads every month."""
        if self._by_home is None:
            self._by_home = defaultdict(set)
            for month in self.months():
                for _, _, sale in chain.from_iterable(self.filing.folder(month).values()):
                    if sale and sale.property_id:
                        self._by_home[sale.property_id].add(sale.key)
        for key in self._by_home.get(home, ()):
            if (sale := self.standing(key, as_of)) and sale.property_id == home:
                yield sale

    def months(self) -> list[int]:
        """Those in which there is, or was, a sale."""
        return sorted(self.totals.edits)

    def counts(self, months: Iterable[int], as_of: int) -> dict[int, Count]:
        """Sales are only read for the months that have changed since they were last counted."""
        edition = functools.cache(lambda month: self._edition(month, as_of))
        counts, found = self.totals.counts, {}
        for month in months:
            editions = tuple(map(edition, flip_reach(month, self.totals.rules.flip_days)))
            if month not in counts or counts[month].editions != editions:
                screened = self.screened(month, as_of)
                verdicts = "\n".join(f"{key} {screened[key]}" for key in sorted(screened))
                used = len(self._view(month, as_of).sales) - len(screened)
                codes = dict(Counter(why.code for why in screened.values()))
                counts[month] = Count(editions, zlib.crc32(verdicts.encode()), used, codes)
            found[month] = counts[month]
        return found

    def screened(self, month: int, as_of: int) -> dict[str, BadInput]:
        """The month's sales that are left out, as known at the end of `as_of`."""
        reach = flip_reach(month, self.totals.rules.flip_days)
        editions = tuple(self._edition(each, as_of) for each in reach)
        view = self._view(month, as_of)
        if view.screened is None or view.screened[0] != editions:
            earlier = (self._view(each, as_of).sales for each in reach[:-1])
            verdicts = screen_month(view.sales, chain.from_iterable(earlier), self.totals.rules)
            view.screened = editions, verdicts
        return view.screened[1]

    def month(self, month: int, as_of: int) -> Month:
        """As known at the end of `as_of`. With no archive, the same object until that changes."""
        count, view = self.counts([month], as_of)[month], self._view(month, as_of)
        if view.month is None or view.month[0] != count.mark:
            screened = self.screened(month, as_of) if count.screened else {}
            used = [sale for sale in view.sales if sale.key not in screened]
            keys = [sale.key for sale in used]
            view.month = count.mark, Month(keys, as_columns(used, self.features))
        return view.month[1]

    def _edition(self, month: int, as_of: int) -> Edition:
        edits = self.totals.edits.get(month, {})
        shown = [known for known in edits if known <= as_of]
        return max(shown, default=-1), sum(map(edits.__getitem__, shown))

    def _view(self, month: int, as_of: int) -> _View:
        if month not in self.totals.edits:
            return self._views.setdefault(month, _View((-1, 0), []))
        edition, folder = self._edition(month, as_of), self.filing.folder(month)
        if month not in self._views or self._views[month].edition != edition:
            found = (standing(folder[key], as_of) for key in sorted(folder))
            self._views[month] = _View(edition, [s for s in found if s and s.month == month])
        if self.filing.archive is not None:
            for forgotten in self._views.keys() - self.filing.folders.keys():
                del self._views[forgotten]
        return self._views[month]
