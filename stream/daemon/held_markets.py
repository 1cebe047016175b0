"""The markets that a daemon holds, which it loads from the state as it comes to them."""

import time
from collections.abc import Set

from ...state.changes import Changes
from ...state.store import Store
from ..engine.engine import Engine, Resumed
from ..engine.markets import Markets
from ..messages.partitions import Assignment
from ..messages.status import MarketStatus
from ..settings.daemon import Settings
from ..storage.archive import StoredArchive
from ..storage.held_forecasts import HeldForecasts
from ..storage.market_state import MarketState, load_market
from ..storage.retry import Retrier
from .market import LiveMarket

# Each turn of the loop spends about this long on loading markets, so that input need not wait.
LOADING_SECONDS = 0.5


class HeldMarkets:
    def __init__(self, settings: Settings, store: Store, retrying: Retrier) -> None:
        self.settings, self.store = settings, store
        self.markets = Markets(
            settings.of_markets(),
            lambda name: Resumed(sales=StoredArchive(store, name, retrying)),
            settings.benchmark,
        )
        self.assignment = Assignment(frozenset())
        self.live_markets: dict[str, LiveMarket] = {}
        self.revision_floor = 0
        self._retrying = retrying

    def reassign(self, assignment: Assignment, kept: Set[int]) -> list[str]:
        """Forget, and return, the loaded markets that are or have been another daemon's."""
        dropped = [name for name, live in self.live_markets.items() if live.partition not in kept]
        for name in dropped:
            del self.live_markets[name], self.markets.engines[name]
            self.markets.macro.remove_market(name)
        self.revision_floor = self._retrying(self.store.revision_floor)
        held = filter(assignment.holds, self._retrying(lambda: self.store.market_names(True)))
        self.assignment, self.markets.unloaded = assignment, set(held) - self.live_markets.keys()
        return dropped

    def load(self, changes: Changes, market: str) -> None:
        """If it is stored, and not yet in memory."""
        if market in self.markets.unloaded:
            live = self.live_markets[market] = self._retrying(lambda: self._restored(market))
            self.markets.engines[market] = live.engine
            self.markets.unloaded.remove(market)
            live.catch_up(changes, self.revision_floor)

    def load_some(self, changes: Changes) -> list[str]:
        deadline, loaded = time.monotonic() + LOADING_SECONDS, []
        while self.markets.unloaded and time.monotonic() < deadline:
            loaded.append(min(self.markets.unloaded))
            self.load(changes, loaded[-1])
        return loaded

    def live(self, changes: Changes, market: str) -> LiveMarket:
        """Of a market that is loaded, or new."""
        if market not in self.live_markets:
            self.live_markets[market] = self._around(self.markets.engine(market))
            self.live_markets[market].catch_up(changes, self.revision_floor)
        return self.live_markets[market]

    def _restored(self, market: str) -> LiveMarket:
        settings, macro = self.markets.settings, self.markets.macro
        return self._around(*load_market(self.store, market, settings, macro, self._retrying))

    def _around(
        self, engine: Engine, state: MarketState | None = None, status: MarketStatus | None = None
    ) -> LiveMarket:
        partition, horizons = self.assignment.partition(engine.market), engine.forecaster.horizons
        forecasts = HeldForecasts(self.store, self._retrying, engine.market, horizons, partition)
        return LiveMarket(engine, self.settings, partition, forecasts, state, status)
