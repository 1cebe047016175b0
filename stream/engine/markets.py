"""The engines of all markets, and the macro series that they share."""

import datetime as dt
from collections.abc import Callable

from ..macro.store import MacroStore
from ..messages import limits
from ..messages.sales import BadInput, Event, Sale
from ..settings.market import MarketSettings
from .engine import Engine, Resumed
from .screening import screen


class Markets:
    def __init__(
        self,
        settings: MarketSettings,
        resume: Callable[[str], Resumed] = lambda market: Resumed(),
        benchmark: str | None = None,
    ) -> None:
        self.settings, self._resume = settings, resume
        self.macro = MacroStore(settings.forecast, benchmark)
        self.engines: dict[str, Engine] = {}
        self.unloaded: set[str] = set()  # stored markets that have no engine yet

    def engine(self, market: str) -> Engine:
        if market not in self.engines:
            self.engines[market] = Engine(market, self.settings, self.macro, self._resume(market))
        return self.engines[market]

    def admit(self, event: Event, today: dt.date, sent: int | None = None) -> bool:
        """Add an event to its market; False for a repeat. Raises `BadInput` to refuse it."""
        if refusal := screen(event, self.settings.screening, today):
            raise refusal
        engine = self.engines.get(event.market)
        if engine is None:
            if self._is_full(isinstance(event, Sale)):
                raise BadInput(
                    "limit",
                    f"market: {event.market!r} is past the limit of {limits.MAX_MARKETS} markets; "
                    "check that this field holds markets",
                )
            engine = self.engine(event.market)
        tracts = engine.ledger.totals.tracts
        if (
            len(tracts) >= limits.MAX_TRACTS
            and isinstance(event, Sale)
            and not tracts[event.tract]
            and len(+tracts) >= limits.MAX_TRACTS
        ):
            raise BadInput(
                "limit",
                f"tract: {event.tract!r} would be one more than the {limits.MAX_TRACTS} allowed in "
                "a market; check that this field holds areas, or split the market",
            )
        return engine.add(event, sent)

    def _is_full(self, for_sale: bool) -> bool:
        """Markets that have no sale keep out no market that has one."""
        counted = (bool(len(each.ledger)) or not for_sale for each in self.engines.values())
        return sum(counted) + len(self.unloaded) >= limits.MAX_MARKETS
