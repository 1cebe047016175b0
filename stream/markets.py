"""The engines of all markets, and the macro series that they share."""

import datetime as dt

from . import limits
from .engine import Engine
from .macro.store import MacroStore
from .messages import BadInput, Event, Sale
from .screening import screen
from .settings import MarketSettings


class Markets:
    def __init__(self, settings: MarketSettings) -> None:
        self.settings = settings
        self.macro = MacroStore(settings.forecast)
        self.engines: dict[str, Engine] = {}
        self.dormant: set[str] = set()  # stored markets that have no engine yet

    def engine(self, market: str) -> Engine:
        if market not in self.engines:
            self.engines[market] = Engine(market, self.settings, self.macro)
        return self.engines[market]

    def admit(self, event: Event, today: dt.date) -> bool:
        """Add an event to its market; False for a repeat. Raises `BadInput` to refuse it."""
        if refusal := screen(event, self.settings.screening, today):
            raise refusal
        count = len(self.engines) + len(self.dormant)
        if event.market not in self.engines and count >= limits.MAX_MARKETS:
            raise BadInput(
                "limit",
                f"market: {event.market!r} is past the limit of {limits.MAX_MARKETS} markets; "
                "check that this field holds markets",
            )
        engine = self.engine(event.market)
        tracts = engine.ledger.tracts
        if (
            isinstance(event, Sale)
            and event.tract not in tracts
            and len(tracts) >= limits.MAX_TRACTS
        ):
            raise BadInput(
                "limit",
                f"tract: {event.tract!r} would be one more than the {limits.MAX_TRACTS} allowed in "
                "a market; check that this field holds areas, or split the market",
            )
        return engine.add(event)
