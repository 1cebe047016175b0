"""A ledger in stored pages, so that a restart reads the sales that stand and not every message.

A page holds the sales that changed since the page before it. Once most of what is stored has been
superseded, the pages are written afresh.
"""

import datetime as dt
import functools
import gc
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic_core import from_json, to_json

from ..state.changes import StoredPage
from ..state.store import Store
from .journal import events_in
from .ledger import Entry, Ledger, Version

# A restart replays fewer events of the journal than this.
PAGE_EVENTS = 10_000
PAGE_SALES = 50_000
# Pages are derived from the journal, so raising this has them rebuilt with no migration.
FORMAT = 1

_day = functools.cache(dt.date.fromisoformat)
_moment = functools.lru_cache(1024)(dt.datetime.fromisoformat)


def _layout(ledger: Ledger) -> list[Any]:
    """Pages written under another are of no use."""
    return [FORMAT, list(ledger.features), ledger.rules.flip_days]


def _version(key: str, known: int, recorded_at: str | None, sale: Any, others: int) -> Version:
    if sale is not None:
        day, price, tract, home, code, north, east, features = sale
        if north is None:
            north = east = math.nan
        sale = Entry(key, _day(day), price, tract, home, code, north, east, tuple(features))
    return Version(known, _moment(recorded_at) if recorded_at else None, sale, others)


def _encode(ledger: Ledger, keys: Sequence[str]) -> bytes:
    sales = {
        key: [
            (known, recorded_at, sale and sale[1:], others)
            for known, recorded_at, sale, others in ledger.versions[key]
        ]
        for key in keys
    }
    page = _layout(ledger), ledger.changes, sales
    return zlib.compress(to_json(page, inf_nan_mode="null"), level=1)


class Pager:
    def __init__(self, market: str, ledger: Ledger) -> None:
        self.market, self.ledger = market, ledger
        self.pages = self.sales = 0  # that are stored
        self._events, self._changed = 0, set[str]()

    def note(self, key: str) -> None:
        self._events += 1
        self._changed.add(key)

    def due(self) -> Iterator[StoredPage]:
        """To be committed with, or after, every event that has been noted."""
        if self._events < PAGE_EVENTS:
            return
        keys = sorted(self._changed)
        if self.sales + len(keys) > 2 * len(self.ledger.versions):
            keys, self.pages, self.sales = list(self.ledger.versions), 0, 0
        for first in range(0, len(keys), PAGE_SALES):
            content = _encode(self.ledger, keys[first : first + PAGE_SALES])
            yield StoredPage(self.market, self.pages, content)
            self.pages += 1
        self.sales, self._events, self._changed = self.sales + len(keys), 0, set()


def _read_pages(store: Store, pager: Pager) -> int:
    """Returns the last line of the journal that they take in."""
    versions, changes, last_line = {}, {}, 0
    for through, content in store.ledger_pages(pager.market):
        layout, changes, sales = from_json(zlib.decompress(content))
        if layout != _layout(pager.ledger):
            return 0
        for key, own in sales.items():
            versions[key] = [_version(key, *version) for version in own]
        pager.pages, pager.sales, last_line = pager.pages + 1, pager.sales + len(sales), through
    pager.ledger.fill(versions, {int(month): set(known) for month, known in changes.items()})
    return last_line


def load_ledger(store: Store, market: str, ledger: Ledger) -> Pager:
    """Fill an empty ledger from its pages, and from the journal after them."""
    pager = Pager(market, ledger)
    gc.disable()  # It would search the growing ledger for cycles again and again.
    try:
        for event in events_in(store.journal(market, after=_read_pages(store, pager))):
            ledger.add(event)
            pager.note(event.key)
    finally:
        gc.enable()
    return pager
