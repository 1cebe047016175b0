"""The markets that a daemon holds, which it loads from the state as it comes to them."""

import time
from collections.abc import Set

from ..state.backup import RESTORED
from ..state.changes import Changes
from ..state.records import unpack
from ..state.store import Store
from . import journal
from .allotment import Allotment
from .archive import TOTALS, StoredArchive
from .engine import Engine, Past
from .forecasts import ForecasterState
from .keeper import Keeper, KeptState
from .markets import Markets
from .patience import Patience
from .settings import Settings
from .status import MarketStatus
from .tracker import Bookmark

# Each turn of the loop spends about this long on loading markets, so that input need not wait.
LOADING_SECONDS = 0.5


class Roster:
    def __init__(self, settings: Settings, store: Store, patiently: Patience) -> None:
        self.settings, self.store = settings, store
        self.markets = Markets(
            settings.of_markets(), lambda name: Past(sales=StoredArchive(store, name, patiently))
        )
        self.allotment = Allotment(frozenset())
        self.keepers: dict[str, Keeper] = {}
        self.revision_floor = int(patiently(lambda: store.shared(RESTORED)) or 0)
        self._patiently = patiently

    def reallot(self, allotment: Allotment, kept: Set[int]) -> list[str]:
        """Forget, and return, the loaded markets that are or have been another daemon's."""
        dropped = [name for name, keeper in self.keepers.items() if keeper.share not in kept]
        for name in dropped:
            del self.keepers[name], self.markets.engines[name]
        held = filter(allotment.holds, self._patiently(self.store.market_names))
        self.allotment, self.markets.dormant = allotment, set(held) - self.keepers.keys()
        return dropped

    def load(self, changes: Changes, market: str) -> None:
        """If it is stored, and not yet in memory."""
        if market in self.markets.dormant:
            keeper = self.keepers[market] = self._patiently(lambda: self._restored(market))
            self.markets.engines[market] = keeper.engine
            self.markets.dormant.remove(market)
            keeper.take_up(changes, self.revision_floor)

    def load_some(self, changes: Changes) -> list[str]:
        deadline, loaded = time.monotonic() + LOADING_SECONDS, []
        while self.markets.dormant and time.monotonic() < deadline:
            loaded.append(min(self.markets.dormant))
            self.load(changes, loaded[-1])
        return loaded

    def keeper(self, changes: Changes, market: str) -> Keeper:
        """Of a market that is loaded, or new."""
        if market not in self.keepers:
            engine, share = self.markets.engine(market), self.allotment.share(market)
            self.keepers[market] = Keeper(engine, self.settings, share)
            self.keepers[market].take_up(changes, self.revision_floor)
        return self.keepers[market]

    def _restored(self, market: str) -> Keeper:
        store, stored = self.store, self.store.market(market)
        kept = unpack(KeptState, stored.state)
        status = MarketStatus.model_validate_json(stored.status)
        forecaster, bookmark = store.forecaster(market), store.bookmark(market)
        archive = StoredArchive(store, market, self._patiently)
        past = Past(
            kept.engine,
            status.model and journal.load_version(store, market, status.model.version),
            unpack(ForecasterState, forecaster) if forecaster else ForecasterState(),
            archive,
            TOTALS.validate_json(kept.totals),
            archive,
            unpack(Bookmark, bookmark) if bookmark else None,
        )
        engine = Engine(market, self.markets.settings, self.markets.macro, past)
        keeper = Keeper(engine, self.settings, self.allotment.share(market))
        keeper.resume(kept, status)
        return keeper
