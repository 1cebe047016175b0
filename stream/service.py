"""What the daemon does with a batch, from the events in it to the rows that are committed."""

import dataclasses
import datetime as dt
import logging

from ..state.store import Changes, Outgoing, Request, Step, Store
from . import journal
from .batches import Batch, Reject
from .keeper import Keeper
from .macro.messages import Forecast, MacroValue
from .markets import Markets
from .messages import BadInput, Event, encode_event
from .metrics import Metrics
from .refits import Refits
from .requests import answered, refit_answer, roll_back
from .series import SeriesKeeper
from .settings import Settings
from .updates import Rejection, message_key

log = logging.getLogger(__name__)

Input = Event | MacroValue


class Service:
    """Holds the markets in memory. Each method notes in `changes` what must then be committed."""

    def __init__(self, settings: Settings, store: Store, refits: Refits, metrics: Metrics) -> None:
        self.settings, self.store, self.refits, self.metrics = settings, store, refits, metrics
        self.markets = Markets(settings.of_markets())
        for value in journal.macro_values_in(store.journal(journal.SHARED)):
            self.markets.macro.add(value)
        self.series = SeriesKeeper(settings.forecast, self.markets.macro, store)
        self.keepers = {
            stored.market: Keeper.restored(stored, store, self.markets, settings)
            for stored in store.markets()
        }
        self._refit_requests: dict[str, list[Request]] = {}  # those that a running refit answers
        self._waiting_since: dict[str, dt.datetime] = {}  # of each market's oldest unpublished sale

    def start(self, changes: Changes, url: str) -> None:
        """Record the settings, if they are not those of the last run."""
        if (
            self.store.shared(journal.SETTINGS) is None
            or journal.stored_settings(self.store) != self.markets.settings
        ):
            text = self.markets.settings.model_dump_json()
            changes.journal.append(Step(journal.SHARED, journal.SETTINGS, text))
            changes.shared[journal.SETTINGS] = text.encode()
        for keeper in self.keepers.values():
            keeper.unsaved = True
        self.series.status.url = url

    def accept(self, changes: Changes, batch: Batch[Input], now: dt.datetime) -> None:
        changes.offsets |= batch.offsets
        rejects, today = list(batch.rejects), now.date()
        for arrival in batch.arrivals:
            event, where = arrival.event, (arrival.source, arrival.position)
            try:
                if isinstance(event, MacroValue):
                    if self.markets.macro.add(event):
                        changes.journal.append(
                            Step(journal.SHARED, journal.MACRO, event.model_dump_json(), *where)
                        )
                elif self.markets.admit(event, today):
                    changes.journal.append(journal.event_step(event, *where))
                    self._heard_from(event.market, now)
                else:
                    self.metrics.repeats.inc()
            except BadInput as refusal:
                content = (
                    event.model_dump_json()
                    if isinstance(event, MacroValue)
                    else encode_event(event)
                )
                rejects.append(Reject(*where, refusal.code, str(refusal), content))
        for reject in rejects:
            row = dataclasses.asdict(reject)
            changes.rejects.append(row)
            key = message_key(reject.source, str(reject.position))
            changes.outbox.append(Outgoing("rejected", key, Rejection(**row).model_dump_json()))
        if rejects:
            first = rejects[0]
            log.warning(
                "rejected %d, such as %r at %d: %r",
                len(rejects),
                first.source,
                first.position,
                first.reason,
            )

    def _heard_from(self, market: str, now: dt.datetime) -> None:
        if market not in self.keepers:
            self.keepers[market] = Keeper(self.markets.engine(market), self.settings)
        self.metrics.accepted.inc()
        keeper = self.keepers[market]
        keeper.heard, keeper.unsaved = now, True
        if keeper.engine.stale and keeper.engine.version:
            self._waiting_since.setdefault(market, now)

    def work(self, changes: Changes, now: dt.datetime, caught_up: bool) -> None:
        """Swap in finished refits, move the clocks, publish, and start the refits that are due."""
        for result in self.refits.finished():
            self.keepers[result.market].conclude(changes, result, now)
            changes.answers += [
                refit_answer(each, result) for each in self._refit_requests.pop(result.market, [])
            ]
        requests = self._take_requests(changes)
        for keeper in self.keepers.values():
            keeper.advance(changes, now, caught_up)
            self._publish(changes, keeper, now)
            asked = [request for request in requests if request.market == keeper.market]
            if self.refits.has_room() and (snapshot := keeper.wanted_refit(bool(asked))):
                self.refits.start(snapshot)
                self._refit_requests[keeper.market] = asked
            keeper.save(changes)
        months = [keeper.engine.open_month for keeper in self.keepers.values()]
        self.series.check_freshness(changes, max(filter(None, months), default=None), now)
        # Series that are still arriving would close their periods without their predictors.
        if caught_up:
            _send_forecasts(changes, self.series.forecast(changes))

    def finish(self, changes: Changes, now: dt.datetime) -> None:
        """Publish what is still held back. A running refit starts afresh with the next run."""
        for keeper in self.keepers.values():
            keeper.running, keeper.unsaved = None, True
            self._publish(changes, keeper, now, at_once=True)
            keeper.save(changes)

    def _take_requests(self, changes: Changes) -> list[Request]:
        """Answer what can be answered now, and return the refits that are yet to be started."""
        taken = {request.id for requests in self._refit_requests.values() for request in requests}
        taken |= {request.id for request in changes.answers}
        waiting = []
        for request in self.store.open_requests():
            keeper = self.keepers.get(request.market)
            if keeper is None or request.id in taken:
                continue
            if request.kind == journal.ROLLBACK:
                changes.answers.append(roll_back(request, keeper, self.store, changes))
            elif keeper.engine.closed_sales() is None:
                changes.answers.append(
                    answered(request, False, "there are too few sales in closed months")
                )
            else:
                waiting.append(request)
        return waiting

    def _publish(
        self, changes: Changes, keeper: Keeper, now: dt.datetime, at_once: bool = False
    ) -> None:
        publication = keeper.publish(changes, now, at_once)
        if publication is not None:
            _send_forecasts(changes, publication.forecasts)
            self.metrics.published(publication, self._waiting_since.pop(keeper.market, None))


def _send_forecasts(changes: Changes, forecasts: list[Forecast]) -> None:
    for forecast in forecasts:
        message = forecast.model_dump_json()
        where = {name: getattr(forecast, name) for name in ("market", "level", "area", "horizon")}
        changes.forecasts.append(where | {"message": message})
        changes.outbox.append(
            Outgoing("forecasts", message_key(*map(str, where.values())), message)
        )
