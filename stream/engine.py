"""The life of a sale, for one market. It touches neither network, disk nor clock.

A sale is added to the ledger. It counts once the market's clock reaches the month in which it was
recorded. Closing a month, swapping a model and refreshing put new values on the board, and
`publish` turns those into revisions. The daemon, the backtest and a journal's replay differ only
in when they call these steps.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..models.sales import join_sales
from .board import Board
from .clock import first_month, months_reached
from .forecasts import AreaForecaster, ForecasterState
from .ledger import Ledger, known_month
from .macro.messages import Forecast
from .macro.store import MacroStore
from .messages import BadInput, Event, Sale
from .months import month_of
from .quality import Quality, assess
from .settings import MarketSettings
from .tracker import Estimate, Tracker
from .updates import Cause, IndexUpdate
from .versions import ModelVersion, Snapshot

# A sale with less than this weight is reported as weighted down: it is 3 standard deviations off.
WEIGHTED_DOWN_BELOW = 0.5


class Tally(NamedTuple):
    """Running totals, from which refits are triggered."""

    accepted: int = 0
    backfilled: int = 0  # too old to be revised at once


@dataclass(frozen=True)
class EngineState:
    """What a restart needs besides the sales, the models and the published values."""

    open_month: int | None = None
    tally: Tally = Tally()
    quality: Quality | None = None
    revision_floor: int = 0


class Publication(NamedTuple):
    updates: list[IndexUpdate]
    forecasts: list[Forecast]
    largest_revision: float = 0.0  # relative, among values that were closed


class Account(NamedTuple):
    """Where each accepted sale has ended up."""

    used: int
    weighted_down: int
    screened: dict[str, BadInput]
    before_start: list[str]
    waiting: int  # for the first fit, or for the clock to reach the month of their recording


class Engine:
    def __init__(
        self,
        market: str,
        settings: MarketSettings,
        macro: MacroStore,
        state: EngineState | None = None,
        published: Iterable[IndexUpdate] = (),
        version: ModelVersion | None = None,
        forecaster: ForecasterState | None = None,
    ) -> None:
        state = state or EngineState()
        self.market, self.settings = market, settings
        self.open_month, self.tally, self.quality = state.open_month, state.tally, state.quality
        # The model in service may have been fitted under other settings, with other features.
        features = dict.fromkeys([*settings.features, *(version.features if version else ())])
        self.ledger = Ledger(tuple(features), settings.screening)
        self.board = Board(market, published, state.revision_floor)
        self.forecaster = AreaForecaster(
            market, settings.forecast, macro, forecaster or ForecasterState()
        )
        self.tracker = version and Tracker(market, self.ledger, version, settings.index)
        self.latest: Estimate | None = None
        self.stale = True  # whether the board lags behind the ledger or the clock
        self._cause: Cause = "refit"
        self._weighted_down: dict[int, int] = {}

    @property
    def version(self) -> ModelVersion | None:
        return self.tracker.version if self.tracker else None

    def state(self) -> EngineState:
        return EngineState(self.open_month, self.tally, self.quality, self.board.revision_floor)

    def restore(self, events: Iterable[Event]) -> None:
        """After a restart, take back the events that the stored state already counts."""
        for event in events:
            self.ledger.add(event)

    def add(self, event: Event) -> bool:
        """Take in a sale, a correction or a withdrawal. False for a repeat."""
        before = self.ledger.standing(event.key)
        if not self.ledger.add(event):
            return False
        dates = [sale.date for sale in (before, event if isinstance(event, Sale) else None) if sale]
        is_old = self.open_month is not None and any(
            month_of(day) < self._revised_from() for day in dates
        )
        self.tally = Tally(self.tally.accepted + 1, self.tally.backfilled + is_old)
        self.stale |= (
            before is not None or self.open_month is None or known_month(event) <= self.open_month
        )
        return True

    def next_month(self) -> int | None:
        """The month to open next, if the stream has moved past the one that is open."""
        quorum = self.settings.index.quorum
        if self.open_month is None:
            return next(iter(months_reached(self.ledger.recorded, quorum)), None)
        moved_on = months_reached(self.ledger.recorded, quorum, after=self.open_month)
        return self.open_month + 1 if moved_on else None

    def open(self, month: int) -> None:
        """Start the clock, or close the open month on what was recorded by its end."""
        if self.tracker and self.open_month is not None:
            estimate = self._estimate(self.tracker, self.open_month, closed=self.open_month)
            self.quality = assess(estimate)
            self.forecaster.issue(estimate, self.board)
        self.open_month, self.stale = month, True

    def closed_sales(self) -> range | None:
        """The months that a fit would use now, if they hold enough sales."""
        if self.open_month is None:
            return None
        last = self.open_month - 1
        counts = {
            m: len(self.ledger.month(m, last).sales.month)
            for m in self.ledger.months()
            if m <= last
        }
        first = first_month(counts, last)
        if (
            first is None
            or sum(n for m, n in counts.items() if m >= first) < self.settings.model.min_sales
        ):
            return None
        return range(first, last + 1)

    def snapshot(self, months: range, number: int, tolerance: float) -> Snapshot:
        sales = join_sales([self.ledger.month(month, months[-1]).sales for month in months])
        features = self.ledger.features
        return Snapshot(
            self.market, number, self.settings, tolerance, features, sales, months[-1], self.version
        )

    def swap(self, version: ModelVersion, cause: Cause = "refit") -> None:
        """Put a model in service, and restate the closed months with every sale known for them."""
        assert self.open_month is not None, "a model is fitted to closed months"
        tracker = Tracker(self.market, self.ledger, version, self.settings.index)
        self._weighted_down.clear()
        estimate = self._estimate(tracker, self.open_month - 1, closed=self.open_month - 1)
        self.quality = assess(estimate)
        self.forecaster.issue(estimate, self.board)
        self.tracker, self._cause, self.stale = tracker, cause, True

    def restate(self) -> None:
        """Work the closed months out again with the model in service, as new settings need."""
        if self.version is not None:
            self.swap(self.version, self._cause)

    def renumber(self, floor: int) -> None:
        """Publish every value again, and from now on number revisions above `floor`."""
        self.board.renumber(floor)
        self.forecaster.revision = max(self.forecaster.revision, floor)

    def refresh(self) -> None:
        """Bring the open month, and the closed ones that are still revised, up to date."""
        if self.tracker and self.open_month is not None and self.stale:
            self._estimate(self.tracker, self.open_month, closed=self.open_month - 1)
        self.stale = False

    def publish(self) -> Publication:
        if self.latest is None:
            return Publication([], [])
        largest = self.board.largest_revision()
        updates = self.board.revisions(self.latest.as_of, self._cause)
        return Publication(updates, self.forecaster.take(), largest)

    def account(self) -> Account:
        """As of the values on the board."""
        if self.latest is None:
            return Account(0, 0, {}, [], len(self.ledger))
        as_of, origin = self.latest.as_of, self.latest.version.model.first_month
        months = {m: self.ledger.month(m, as_of) for m in self.ledger.months() if m <= as_of}
        screened = {key: why for month in months.values() for key, why in month.screened.items()}
        early = [key for m, month in months.items() if m < origin for key in month.keys]
        counted = sum(len(month.keys) for m, month in months.items() if m >= origin)
        down = sum(self._weighted_down.values())
        waiting = max(len(self.ledger) - counted - len(screened) - len(early), 0)
        return Account(counted - down, down, screened, early, waiting)

    def _revised_from(self) -> int:
        assert self.open_month is not None
        origin = self.tracker.version.model.first_month if self.tracker else 0
        return max(self.open_month - self.settings.index.revise_months + 1, origin)

    def _estimate(self, tracker: Tracker, as_of: int, closed: int) -> Estimate:
        horizon = self.forecaster.furthest if as_of == closed else 0
        whole = self.board.is_unsettled(tracker.version.model.first_month)
        self.latest = estimate = tracker.estimate(as_of, closed, horizon, whole)
        self.board.write(estimate, closed, as_of - self.settings.index.revise_months + 1)
        for month, sales in enumerate(estimate.paths.cells.cleaned, estimate.first):
            self._weighted_down[month] = int(np.sum(sales.influence < WEIGHTED_DOWN_BELOW))
        return estimate
