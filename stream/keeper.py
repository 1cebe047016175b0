"""One market inside the daemon: takes its engine through each step, and notes what to store."""

import datetime as dt
import logging
import time
from collections import Counter
from dataclasses import dataclass

from ..state.records import pack, unpack
from ..state.store import Changes, Outgoing, Step, Store, StoredMarket, StoredModel
from . import journal
from .clock import over_by_wall_time
from .engine import Engine, EngineState, Publication
from .forecasts import ForecasterState
from .markets import Markets
from .months import month_label
from .refits import Result
from .settings import Settings
from .status import MarketStatus, RefitReport, SalesAccount, VersionSummary
from .triggers import Attempt, attempt_now, refit_reason, scheduled
from .updates import IndexUpdate, message_key
from .versions import Candidate, ModelVersion, Snapshot

log = logging.getLogger(__name__)

# A crashed or hung refit is tried again after this wait, which doubles up to the longest.
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 5, 3600
# A market waits this many times as long as its last publication took, so a backlog keeps moving.
PUBLISH_DUTY = 3


@dataclass(frozen=True)
class KeptState:
    engine: EngineState
    versions: int  # how many have been fitted
    attempt: Attempt | None
    sequence: int  # how many revisions have been published
    heard: float | None  # the wall time of the last event


class Keeper:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings, self.market = engine, settings, engine.market
        self.versions = self.sequence = 0
        self.attempt: Attempt | None = None
        self.heard: dt.datetime | None = None
        self.running: tuple[str, Attempt] | None = None  # a refit's trigger, and what it was given
        self.unsaved = False
        self.status = MarketStatus.model_validate(
            dict.fromkeys(MarketStatus.model_fields)
            | {"market": self.market, "sales": 0, "tracts": 0, "account": {}, "refits": {}}
        )
        self._screened: dict[str, tuple[str, str]] = {}
        self._must_publish = False
        self.publish_after = self.retry_after = 0.0
        self._failures = 0

    @classmethod
    def restored(
        cls, stored: StoredMarket, store: Store, markets: Markets, settings: Settings
    ) -> "Keeper":
        name, kept = stored.market, unpack(KeptState, stored.state)
        status = MarketStatus.model_validate_json(stored.status)
        version = status.model and journal.load_version(store, name, status.model.version)
        published = map(IndexUpdate.model_validate_json, store.published(name))
        stored_forecaster = store.forecaster(name)
        forecaster = unpack(ForecasterState, stored_forecaster) if stored_forecaster else None
        engine = Engine(
            name, markets.settings, markets.macro, kept.engine, published, version, forecaster
        )
        engine.restore(journal.events_in(store.journal(name)))
        markets.engines[name] = engine
        keeper = cls(engine, settings)
        keeper.versions, keeper.attempt, keeper.status = kept.versions, kept.attempt, status
        keeper.heard = None if kept.heard is None else dt.datetime.fromtimestamp(kept.heard, dt.UTC)
        keeper.sequence = kept.sequence
        keeper._screened = store.screened(name)
        return keeper

    def advance(self, changes: Changes, now: dt.datetime, caught_up: bool) -> None:
        """Close the months that are over. Wall time counts only once no input is waiting."""
        while not self._awaits_refit():
            month = self.engine.next_month()
            if month is None and caught_up:
                month = self._next_by_wall_time(now)
            if month is None:
                return
            self.engine.open(month)
            self._note(changes, journal.OPEN, month_label(month))

    def _next_by_wall_time(self, now: dt.datetime) -> int | None:
        month, grace = self.engine.open_month, dt.timedelta(days=self.settings.index.grace_days)
        if (
            month is None
            or self.heard is None
            or not over_by_wall_time(month, self.heard, now, grace)
        ):
            return None
        return month + 1

    def _awaits_refit(self) -> bool:
        refit = self.settings.refit
        due = refit.lockstep and scheduled(self.engine, self.attempt, refit)
        return due and self.engine.closed_sales() is not None

    def wanted_refit(self, requested: bool) -> Snapshot | None:
        """The snapshot to fit, if a refit is due. The caller must start it."""
        if self.running or (time.monotonic() < self.retry_after and not requested):
            return None
        reason = (
            "request" if requested else refit_reason(self.engine, self.attempt, self.settings.refit)
        )
        months = self.engine.closed_sales() if reason else None
        if reason is None or months is None:
            return None
        log.info("%r: refit to %s started (%s)", self.market, month_label(months[-1]), reason)
        self.running, self.unsaved = (reason, attempt_now(self.engine, months)), True
        return self.engine.snapshot(months, self.versions + 1, self.settings.refit.tolerance)

    def conclude(self, changes: Changes, result: Result, now: dt.datetime) -> None:
        assert self.running is not None
        (trigger, attempt), self.running, self.unsaved = self.running, None, True
        self.status.refits[result.outcome] = self.status.refits.get(result.outcome, 0) + 1
        self.status.last_refit = RefitReport(
            outcome=result.outcome,
            trigger=trigger,
            detail=result.detail,
            seconds=result.seconds,
            ended_at=now,
        )
        if result.outcome != "accepted":
            log.warning("%r: refit %s: %s", self.market, result.outcome, result.detail)
        if result.candidate is None:
            wait = min(FIRST_RETRY_SECONDS * 2**self._failures, LONGEST_RETRY_SECONDS)
            self.retry_after, self._failures = time.monotonic() + wait, self._failures + 1
            return
        version, summary = (
            result.candidate.version,
            summarise(self.market, result.candidate, trigger, now),
        )
        self.versions, self.attempt, self._failures = version.number, attempt, 0
        row = StoredModel(
            self.market, version.number, summary.accepted, summary.model_dump_json(), pack(version)
        )
        changes.models.append(row)
        if summary.accepted:
            self.serve(changes, version, summary, rollback=False)

    def serve(
        self, changes: Changes, version: ModelVersion, summary: VersionSummary, rollback: bool
    ) -> None:
        kind = journal.ROLLBACK if rollback else journal.REFIT
        self.engine.swap(version, kind)
        self.status.model = summary
        self._note(changes, kind, str(version.number))
        log.info("%r: model version %d is in service (%s)", self.market, version.number, kind)

    def _note(self, changes: Changes, kind: str, payload: str) -> None:
        """A step that changed the board. It is published in the same transaction."""
        changes.journal.append(Step(self.market, kind, payload))
        self._must_publish = True

    def publish(
        self, changes: Changes, now: dt.datetime, at_once: bool = False
    ) -> Publication | None:
        began = time.monotonic()
        if not self._must_publish and not (
            self.engine.stale and (at_once or began >= self.publish_after)
        ):
            return None
        self.engine.refresh()
        publication = self.engine.publish()
        changes.journal.append(Step(self.market, journal.PUBLISH))
        for update in publication.updates:
            message = update.model_dump_json()
            self.sequence += 1
            changes.published.append(vars(update) | {"message": message, "sequence": self.sequence})
            key = message_key(update.market, update.level, update.area, update.period)
            changes.outbox.append(Outgoing("index", key, message))
        self._take_account(changes)
        if publication.forecasts and (version := self.engine.version):
            forecaster = self.engine.forecaster
            changes.forecasters[self.market] = pack(forecaster.state())
            self.status.forecast_error = forecaster.recent_error(
                self.engine.board, version.model.first_month
            )
        if publication.updates:
            self.status.published_at = now
        self._must_publish, self.unsaved = False, True
        took = time.monotonic() - began
        self.publish_after = began + max(self.settings.publish_seconds, PUBLISH_DUTY * took)
        return publication

    def _take_account(self, changes: Changes) -> None:
        account = self.engine.account()
        screened = {key: (why.code, str(why)) for key, why in account.screened.items()}
        for key in self._screened.keys() - screened.keys():
            changes.unscreened.append({"market": self.market, "sale_id": key})
        for key, (code, reason) in screened.items() - self._screened.items():
            changes.screened.append(
                {"market": self.market, "sale_id": key, "code": code, "reason": reason}
            )
        self._screened = screened
        self.status.account = SalesAccount(
            used=account.used,
            weighted_down=account.weighted_down,
            screened=Counter(code for code, _ in screened.values()),
            before_start=len(account.before_start),
        )

    def save(self, changes: Changes) -> None:
        if self.unsaved:
            self._update_status()
            heard = self.heard and self.heard.timestamp()
            state = pack(
                KeptState(self.engine.state(), self.versions, self.attempt, self.sequence, heard)
            )
            changes.markets.append(StoredMarket(self.market, self.status.model_dump_json(), state))
            self.unsaved = False

    def _update_status(self) -> None:
        engine, status, account = self.engine, self.status, self.status.account
        placed = (
            account.used
            + account.weighted_down
            + account.before_start
            + sum(account.screened.values())
        )
        status.sales, status.tracts = len(engine.ledger), len(+engine.ledger.tracts)
        account.waiting = max(status.sales - placed, 0)
        status.open_period = None if engine.open_month is None else month_label(engine.open_month)
        status.refitting = self.running and self.running[0]
        status.awaiting = self._awaiting()
        latest = engine.board.figures.get(("market", self.market), {}).get(engine.open_month or 0)
        status.index = latest and latest.value
        status.drift, status.valuation_error, status.interval_coverage = (
            engine.quality or (None,) * 3
        )

    def _awaiting(self) -> str | None:
        if self.engine.version:
            return None
        if self.running or self.status.last_refit:
            return "the first fit" if self.running else "another try at the first fit"
        needed, quorum = self.settings.model.min_sales, self.settings.index.quorum
        month = self.engine.open_month or 0
        closed = sum(count for known, count in self.engine.ledger.recorded.items() if known < month)
        return (
            f"{needed} usable sales in closed months, where there are {closed} in all; "
            f"a month closes once {quorum} later sales have come"
        )


def summarise(market: str, candidate: Candidate, trigger: str, now: dt.datetime) -> VersionSummary:
    version = candidate.version
    return VersionSummary(
        market=market,
        version=version.number,
        accepted=candidate.objection is None,
        objection=candidate.objection,
        trigger=trigger,
        seed=version.seed,
        features=version.features,
        first_period=month_label(version.model.first_month),
        last_period=month_label(version.model.last_month),
        sales=version.sales,
        tracts=len(version.model.tracts),
        seconds=round(version.seconds, 2),
        fitted_at=now,
        diagnostics=version.diagnostics,
    )
