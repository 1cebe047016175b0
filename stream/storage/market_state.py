"""A market as the state holds it, and an engine made from that."""

from dataclasses import dataclass, field, replace

from ...state.records import unpack
from ...state.store import Store
from ..engine.engine import Engine, EngineState, Resumed
from ..engine.filtering import Checkpoint, OnlineFilter
from ..engine.forecasts import ForecasterState
from ..engine.model_versions import Candidate, ModelVersion
from ..engine.refit_triggers import RefitAttempt
from ..macro.store import MacroStore
from ..messages.status import MarketStatus
from ..settings.market import MarketSettings
from . import queries
from .archive import TOTALS, StoredArchive
from .journal import load_version
from .retry import Retrier, once

MOST_READINGS = 10


@dataclass
class HistoryState:
    """What a replay of the market's past has to do."""

    published_on_time: list[int] = field(default_factory=list)  # months whose vintage was sent
    wanted: str | None = None  # why a replay is due
    is_model_chosen: bool = False  # by an operator, so that the replay's does not replace it
    macro_seen: tuple[int, int] | None = None  # a month, and the releases known to be out by then


@dataclass(frozen=True)
class MarketState:
    engine: EngineState
    versions: int  # how many have been fitted
    attempt: RefitAttempt | None
    sequence: int  # how many revisions have been published
    last_input_at: float | None = field(metadata={"stored_as": "heard"})  # as Unix time
    settings: str  # those last journalled, as JSON
    totals: str  # the ledger's, as JSON
    verdicts: list[tuple[int, int]]  # each month's checksum of its rows in the table `screened`
    history: HistoryState | None = None  # Schema 1 has none.


@dataclass(frozen=True)
class ReplayFit:
    inputs: int  # a checksum of its settings and sales, and of the inputs of the fits before it
    candidate: Candidate


def replay_fit(store: Store, market: str, last_month: int) -> ReplayFit | None:
    """The latest that a replay of history has fitted to no month after this."""
    stored = store.replay_model(market, last_month)
    return unpack(ReplayFit, stored) if stored else None


def load_market(
    store: Store, market: str, settings: MarketSettings, macro: MacroStore, retrying: Retrier
) -> tuple[Engine, MarketState, MarketStatus]:
    """For the daemon that holds it."""
    stored = store.market(market)
    state = unpack(MarketState, stored.state)
    status = MarketStatus.model_validate_json(stored.status)
    if state.history is None:
        sent = [m for m in queries.vintage_months(store, market) if m != state.engine.open_month]
        state = replace(state, history=HistoryState(sent, "upgrade" if status.model else None))
    forecaster, checkpoint = store.forecaster(market), store.checkpoint(market)
    archive = StoredArchive(store, market, retrying)
    resumed = Resumed(
        state.engine,
        status.model and load_version(store, market, status.model.version),
        unpack(ForecasterState, forecaster) if forecaster else ForecasterState(),
        archive,
        TOTALS.validate_json(state.totals),
        archive,
        unpack(Checkpoint, checkpoint) if checkpoint else None,
    )
    return Engine(market, settings, macro, resumed), state, status


class MarketReader:
    """A second engine on a market's stored sales, while the daemon goes on adding to them."""

    def __init__(
        self,
        store: Store,
        market: str,
        settings: MarketSettings,
        open_month: int | None,
        version: ModelVersion | None = None,
        macro: MacroStore | None = None,
    ) -> None:
        self._store, self._read = store, store.market(market).state
        state = unpack(MarketState, self._read)
        totals, self._events = TOTALS.validate_json(state.totals), state.engine.tally.accepted
        sales = StoredArchive(store, market, once)
        resumed = Resumed(EngineState(open_month), version, sales=sales, totals=totals)
        self.engine = Engine(market, settings, macro or MacroStore(settings.forecast), resumed)
        self.engine.ledger.keeps_columns = True

    def follow(self) -> bool:
        """Take in what the daemon has committed since. Whether there was anything."""
        before, self._read = self._read, self._store.market(self.engine.market).state
        if self._read != before:
            state = unpack(MarketState, self._read)
            self.engine.ledger.follow(TOTALS.validate_json(state.totals))
            self._events = state.engine.tally.accepted
        return self._read != before

    def prepared(self, version: ModelVersion, closed: int) -> OnlineFilter:
        """Its filter, with history worked out from the sales as they are by now.

        A month that is read may be newer than the totals. So they are read again until they show
        that none was, which makes the sales those after a known number of events.
        """
        engine, ledger, events = self.engine, self.engine.ledger, None
        self.follow()
        for _ in range(MOST_READINGS):
            stamps = ledger.stamps(closed)
            for month in range(version.model.first_month, closed + 1):
                ledger.month(month, closed)
            if not self.follow() or ledger.stamps(closed) == stamps:
                events = self._events
                break
        online = engine.filter_for(version)
        online.prepare(closed, engine.forecaster.furthest, events)
        return online
