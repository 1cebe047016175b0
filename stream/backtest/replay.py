"""One market's history through its engine, month by month, with refits on schedule."""

import datetime as dt
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..batches import Arrival, Reject
from ..engine import Publication
from ..history import Timed
from ..ledger import Entry, entry_of
from ..markets import Markets
from ..messages import BadInput, Event, Sale
from ..months import month_label, month_of
from ..settings import RefitSettings
from ..triggers import Attempt, attempt_now, scheduled
from ..valuer import Valuations, value_homes
from ..versions import Candidate, refit

log = logging.getLogger(__name__)


class Vintage(NamedTuple):
    """What the daemon would have published by the end of a month."""

    market: str
    as_of: int
    publication: Publication
    refit: Candidate | None
    sold_next: list[Entry]  # in the month after
    valuations: Valuations | None  # of those


class MarketReplay:
    def __init__(
        self, markets: Markets, market: str, today: dt.date, settings: RefitSettings
    ) -> None:
        self.markets, self.engine = markets, markets.engine(market)
        self.today, self.settings = today, settings
        self.unused: list[Reject] = []
        self._standing: dict[str, Arrival[Event]] = {}  # the row behind each sale
        self._sold: dict[int, list[Entry]] = defaultdict(list)
        self._attempt: Attempt | None = None
        self._fits = 0

    def run(self, arrivals: Sequence[Timed]) -> Iterator[Vintage]:
        engine = self.engine
        for event in {each.arrival.event.key: each.arrival.event for each in arrivals}.values():
            if isinstance(event, Sale):
                self._sold[month_of(event.date)].append(entry_of(event, engine.ledger.features))
        for _, month in itertools.groupby(arrivals, key=lambda each: month_of(each.known_at)):
            for each in month:
                self._take(each.arrival)
            while (reached := engine.next_month()) is not None:
                yield from self._open(reached, may_refit=True)
        # The input has ended: close its last month, and any that were too thin to be reached.
        while engine.open_month is not None:
            is_last = not engine.ledger.recorded[engine.open_month + 1]
            yield from self._open(
                engine.open_month + 1, may_refit=not is_last or engine.version is None
            )
            if is_last:
                break
        self._account()

    def _take(self, arrival: Arrival[Event]) -> None:
        key = arrival.event.key
        before = self.engine.ledger.standing(key)
        try:
            is_news = self.markets.admit(arrival.event, self.today)
        except BadInput as refusal:
            return self._drop(arrival, refusal.code, str(refusal))
        after = self.engine.ledger.standing(key)
        if not is_news or (after is before and isinstance(arrival.event, Sale)):
            return self._drop(arrival, "repeat", f"repeat: sale {key} is already known")
        if earlier := self._standing.pop(key, None):
            change = "corrected" if after else "withdrawn"
            self._drop(earlier, change, f"{change} by {arrival.source} row {arrival.position}")
        if after is not None:
            self._standing[key] = arrival

    def _drop(self, arrival: Arrival[Event], code: str, reason: str) -> None:
        self.unused.append(Reject(arrival.source, arrival.position, code, reason))

    def _open(self, month: int, may_refit: bool) -> Iterator[Vintage]:
        engine, starts_clock = self.engine, self.engine.open_month is None
        engine.open(month)
        if starts_clock:
            return
        candidate = self._refit() if may_refit else None
        sold = sorted(self._sold[month], key=lambda entry: entry.key)
        valuations = value_homes(engine, sold) if engine.version and sold else None
        yield Vintage(engine.market, month - 1, engine.publish(), candidate, sold, valuations)

    def _refit(self) -> Candidate | None:
        engine = self.engine
        months = engine.closed_sales() if scheduled(engine, self._attempt, self.settings) else None
        if months is None:
            return None
        self._attempt, self._fits = attempt_now(engine, months), self._fits + 1
        candidate = refit(engine.snapshot(months, self._fits, self.settings.tolerance))
        if candidate.objection:
            log.warning(
                "the refit to %s was rejected: %s", month_label(months[-1]), candidate.objection
            )
        else:
            engine.swap(candidate.version)
        return candidate

    def _account(self) -> None:
        """Name every row that is not behind the last vintage."""
        account, latest = self.engine.account(), self.engine.latest
        early = set(account.before_start)
        for key, arrival in self._standing.items():
            if latest is None:
                least = self.engine.settings.model.min_sales
                self._drop(
                    arrival, "too_few", f"its market has under {least} sales (model.min_sales)"
                )
            elif why := account.screened.get(key):
                self._drop(arrival, why.code, str(why))
            elif key in early:
                first = month_label(latest.version.model.first_month)
                self._drop(arrival, "before_start", f"a stray date: history starts in {first}")
            elif self.engine.ledger.standing(key, latest.as_of) is None:
                self._drop(
                    arrival,
                    "after_end",
                    f"a stray date: history ends in {month_label(latest.as_of)}",
                )
