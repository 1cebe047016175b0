"""After a restore or a failover: what subscribers hold, and the state has never had.

Such values and forecasts are found by reading back what was delivered, beside the loop, and are
then retired.
"""

import contextlib
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from pydantic import ValidationError
from sqlalchemy import select, tuple_
from sqlalchemy.exc import DBAPIError

from ...state.changes import Changes
from ...state.errors import TractwiseError
from ...state.store import Store
from ..messages.forecasts import Forecast
from ..messages.partitions import LEADING_PARTITION, Assignment
from ..messages.segments import SegmentUpdate
from ..messages.updates import IndexUpdate
from ..storage import held_forecasts
from ..storage.republish import TABLES

log = logging.getLogger(__name__)

RETRY_SECONDS = 5
KEYS_PER_QUERY = 500

Held = IndexUpdate | Forecast
KINDS: dict[str, type[Held]] = {
    "index": IndexUpdate,
    "segments": SegmentUpdate,
    **held_forecasts.KINDS,
}

Key = tuple[str | int, ...]
ReadBack = Callable[[str], Iterator[Sequence[bytes]]]


def _searched(partition: int) -> str:
    """In `shared`: the revision floor for which this partition's leftovers have been retired."""
    return f"leftovers:{partition}"


def needs_search(store: Store, assignment: Assignment, floor: int) -> bool:
    return any(int(store.shared(_searched(p)) or 0) < floor for p in assignment.partitions)


def _updates(channel: str, messages: Iterable[bytes]) -> Iterator[tuple[Key, Held]]:
    names = [column.name for column in TABLES[channel].primary_key]
    for message in messages:
        with contextlib.suppress(ValidationError):
            update = KINDS[channel].model_validate_json(message)
            yield tuple(getattr(update, name) for name in names), update


class Search(threading.Thread):
    def __init__(
        self, store: Store, assignment: Assignment, floor: int, read_back: ReadBack
    ) -> None:
        super().__init__(name="leftovers", daemon=True)
        self.store, self.assignment, self.floor = store, assignment, floor
        self.warnings: list[str] = []  # one for each channel that may not be read
        self._read_back = read_back
        self._found: dict[str, dict[Key, Held]] | None = None  # by channel
        self._cancelled = threading.Event()

    def run(self) -> None:
        found: dict[str, dict[Key, Held]] = {}
        while (unread := [c for c in KINDS if c not in found]) and not self._cancelled.is_set():
            try:
                found[unread[0]] = self._search(unread[0])
            except (OSError, DBAPIError) as error:  # The loop reports what has gone away.
                log.debug("the search for leftover values starts again: %s", error)
                self._cancelled.wait(RETRY_SECONDS)
            except TractwiseError as error:
                found[unread[0]] = {}
                self.warnings.append(f"values that the state has lost cannot be retired: {error}")
                log.warning("%s", self.warnings[-1])
        self._found = None if unread else found

    def cancel(self) -> None:
        self._cancelled.set()
        self.join(RETRY_SECONDS)

    def _search(self, channel: str) -> dict[Key, Held]:
        latest: dict[Key, Held] = {}
        for messages in self._read_back(channel):
            if self._cancelled.is_set():
                raise InterruptedError
            own, read = self.assignment.partitions, _updates(channel, messages)
            ours = [(key, each) for key, each in read if self._partition(each) in own]
            unknown = self._unknown(channel, {key for key, _ in ours})
            for key, update in ours:
                if key in unknown and update.revision > latest.setdefault(key, update).revision:
                    latest[key] = update
        return {key: each for key, each in latest.items() if each.status != "retired"}

    def _partition(self, held: Held) -> int:
        is_series = held.level == "series"
        return LEADING_PARTITION if is_series else self.assignment.partition(held.market)

    def _unknown(self, channel: str, keys: set[Key]) -> set[Key]:
        columns, ordered = tuple(TABLES[channel].primary_key), sorted(keys)
        for start in range(0, len(ordered), KEYS_PER_QUERY):
            some = ordered[start : start + KEYS_PER_QUERY]
            # Each column's own condition lets SQLite use the index.
            parts = [column.in_({key[n] for key in some}) for n, column in enumerate(columns)]
            query = select(*columns).where(*parts, tuple_(*columns).in_(some))
            keys = keys - set(map(tuple, self.store.rows(query)))
        return keys

    def take(self, changes: Changes) -> dict[str, list[IndexUpdate]]:
        """Once, when it is over: retire the forecasts, and return the index values by market.

        The caller must retire those with the same `changes`, which has no publication yet.
        """
        if self._found is None:
            return {}
        # The daemon has gone on meanwhile, and may have come to some of these keys.
        left = [
            found[key]
            for channel, found in self._found.items()
            for key in sorted(self._unknown(channel, set(found)))
        ]
        by_market = defaultdict(list)
        for held in left:
            if isinstance(held, Forecast):
                held_forecasts.note_retired(changes, [held], self._partition(held), self.floor)
            else:
                by_market[held.market].append(held)
        if not self.warnings:  # Otherwise the next start searches again.
            changes.shared |= {_searched(p): b"%d" % self.floor for p in self.assignment.partitions}
        self._found = None
        return by_market
