"""What the daemon does with a batch, from the events in it to the rows that are committed."""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Set
from itertools import chain

from ..state.changes import Changes, Outgoing, Request
from ..state.store import Store
from . import journal
from .allotment import LEADING_SHARE, Allotment
from .batches import Arrival, Batch, Pace, Reject
from .keeper import Keeper
from .macro.messages import MacroValue
from .messages import BadInput, Event, encode_event
from .metrics import Metrics
from .outgoing import note_forecasts, note_reject
from .patience import Patience
from .refits import Refits
from .requests import answered, refit_answer, roll_back
from .roster import Roster
from .screening import screen
from .series import SeriesKeeper
from .settings import Settings

log = logging.getLogger(__name__)

Input = Event | MacroValue

# How often markets at rest are asked whether wall time has closed their month.
SWEEP = dt.timedelta(seconds=10)


class Service:
    """Holds the markets in memory. Each method notes in `changes` what must then be committed."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        refits: Refits,
        metrics: Metrics,
        patiently: Patience,
    ) -> None:
        self.settings, self.store, self.refits, self.metrics = settings, store, refits, metrics
        self.roster = Roster(settings, store, patiently)
        self.markets = self.roster.markets
        self.series = SeriesKeeper(settings.forecast, self.markets.macro, store, patiently)
        self._patiently = patiently
        self._active: set[str] = set()  # the markets that may have something to do
        self._swept: dt.datetime | None = None
        self._refit_requests: dict[str, list[Request]] = {}  # those that a running refit answers

    @property
    def keepers(self) -> dict[str, Keeper]:
        return self.roster.keepers

    @property
    def allotment(self) -> Allotment:
        return self.roster.allotment

    def take_on(self, changes: Changes, allotment: Allotment, kept: Set[int], url: str) -> None:
        """Work on these shares from now on. Nobody else has written to those that are `kept`."""
        has_led = self.allotment.leads and LEADING_SHARE in kept
        for market in self.roster.reallot(allotment, kept):
            self.refits.abandon(market)
            self._refit_requests.pop(market, None)
            self._active.discard(market)
        self.series.catch_up()
        if allotment.leads and not has_led:
            self.series.lead(url, self.roster.revision_floor)
            changes.shared[journal.SETTINGS] = self.markets.settings.model_dump_json().encode()

    def committed(self, changes: Changes) -> None:
        for stored in changes.markets:
            self.keepers[stored.market].engine.ledger.filing.mark_saved()

    def abandon(self) -> None:
        for market in self.keepers:
            self.refits.abandon(market)

    def accept(self, changes: Changes, batch: Batch[Input], now: dt.datetime) -> None:
        changes.offsets |= batch.offsets
        rejects, is_sole = list(batch.rejects), self.allotment.is_everything
        self._recall(changes, batch)
        for arrival in batch.arrivals:
            event = arrival.event
            try:
                if is_sole or not self._passed_on(changes, arrival, now):
                    self._admit(changes, arrival, now)
            except BadInput as refusal:
                where = arrival.source, arrival.position
                rejects.append(Reject(*where, refusal.code, str(refusal), _encoded(event)))
        for reject in rejects:
            note_reject(changes, reject, self._share_of(reject.source))
        if rejects:
            source, position, reason = rejects[0].source, rejects[0].position, rejects[0].reason
            log.warning("rejected %d, such as %r at %d: %r", len(rejects), source, position, reason)

    def _recall(self, changes: Changes, batch: Batch[Input]) -> None:
        """Load the batch's markets, and in one query each, what they know of its sales."""
        keys: dict[str, list[str]] = defaultdict(list)
        for arrival in batch.arrivals:
            if isinstance(event := arrival.event, Event):
                keys[event.market].append(event.key)
        for market, own in keys.items():
            if market in self.markets.dormant:
                self.roster.load(changes, market)
                self._active.add(market)
            if market in self.keepers:
                self.keepers[market].engine.ledger.filing.recall(own)

    def _admit(self, changes: Changes, arrival: Arrival[Input], now: dt.datetime) -> None:
        event = arrival.event
        if not isinstance(event, Event):
            self.series.add(changes, event, arrival.source, arrival.position)
        elif self.markets.admit(event, now.date()):
            self.roster.keeper(changes, event.market).heard_at(now)
            changes.journal.append(journal.event_step(event, arrival.source, arrival.position))
            self._active.add(event.market)
        else:
            self.metrics.repeats.inc()

    def _passed_on(self, changes: Changes, arrival: Arrival[Input], now: dt.datetime) -> bool:
        """In a group, input from a file or another partition is sent on to where it belongs."""
        event, topics = arrival.event, self.settings.topics
        if isinstance(event, MacroValue):
            if arrival.source.startswith(f"{topics.macro}:"):
                return False
            channel, key = "macro:0", event.series
        else:
            home = self.allotment.share(event.market)
            if arrival.source == f"{topics.sales}:{home}":
                return False
            if refusal := screen(event, self.settings.screening, now.date()):
                raise refusal  # Here it is still known which row it was.
            channel, key = f"sales:{home}", event.market
        share = self._share_of(arrival.source)
        changes.outbox.append(Outgoing(channel, key, _encoded(event), share))
        return True

    def _share_of(self, source: str) -> int:
        """The share that delivers what a source gives rise to, so that it stays in order."""
        topic, _, partition = source.partition(":")
        is_dealt = topic == self.settings.topics.sales and not self.allotment.is_everything
        return int(partition) if is_dealt and partition.isdigit() else min(self.allotment.shares)

    def work(self, changes: Changes, now: dt.datetime, pace: Pace) -> None:
        """Swap in finished refits, move the clocks, publish, and start the refits that are due."""
        caught_up = pace is Pace.IDLE
        if not self.allotment.leads:
            self.series.catch_up()
        self._active.update(self.roster.load_some(changes))
        for result in self.refits.finished():
            self.keepers[result.market].conclude(changes, result, now)
            self._active.add(result.market)
            changes.answers += [
                refit_answer(each, result) for each in self._refit_requests.pop(result.market, [])
            ]
        requests = self._take_requests(changes)
        if caught_up and (self._swept is None or abs(now - self._swept) >= SWEEP):
            self._swept = now
            self._active.update(self.keepers)
            if self.allotment.leads and not self.allotment.is_everything:
                self.series.survey_clocks()
        for market in sorted(self._active):
            asked = [request for request in requests if request.market == market]
            self._tend(changes, self.keepers[market], asked, now, pace)
        if self.allotment.leads:
            self.series.check_freshness(changes, now)
            # Series that are still arriving would close their periods without their predictors.
            if caught_up:
                note_forecasts(changes, self.series.forecast(changes), LEADING_SHARE)

    def _tend(
        self,
        changes: Changes,
        keeper: Keeper,
        asked: list[Request],
        now: dt.datetime,
        pace: Pace,
    ) -> None:
        keeper.advance(changes, now, pace is Pace.IDLE)
        if keeper.is_due(now, pace is Pace.BEHIND):
            self._publish(changes, keeper, now)
        if self.refits.has_room() and (snapshot := keeper.wanted_refit(bool(asked))):
            self.refits.start(snapshot)
            self._refit_requests[keeper.market] = asked
        keeper.save(changes)
        self.series.note_clock(keeper.engine.open_month)
        if keeper.is_at_rest():
            self._active.remove(keeper.market)

    def finish(self, changes: Changes, now: dt.datetime) -> None:
        """Publish what is still held back. A running refit starts afresh with the next run."""
        for keeper in self.keepers.values():
            keeper.unsaved |= keeper.running is not None
            keeper.running = None
            if keeper.engine.stale:
                self._publish(changes, keeper, now)
            keeper.save(changes)

    def _take_requests(self, changes: Changes) -> list[Request]:
        """Answer what can be answered now, and return the refits that are yet to be started."""
        taken = {request.id for requests in self._refit_requests.values() for request in requests}
        taken |= {request.id for request in changes.answers}
        waiting = []
        for request in self._patiently(self.store.open_requests):
            keeper = self.keepers.get(request.market)
            if keeper is None or request.id in taken:
                continue
            self._active.add(request.market)
            if request.kind == journal.ROLLBACK:
                answer = roll_back(request, keeper, self.store, changes, self._patiently)
                changes.answers.append(answer)
            elif keeper.engine.closed_sales() is None:
                changes.answers.append(
                    answered(request, False, "there are too few sales in closed months")
                )
            else:
                waiting.append(request)
        return waiting

    def _publish(self, changes: Changes, keeper: Keeper, now: dt.datetime) -> None:
        publication = keeper.publish(changes, now)
        note_forecasts(changes, chain(*publication.forecasts), keeper.share)
        if publication.largest_revision:
            self.metrics.revision.observe(publication.largest_revision)


def _encoded(event: Input) -> str:
    return event.model_dump_json() if isinstance(event, MacroValue) else encode_event(event)
