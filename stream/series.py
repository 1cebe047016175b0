"""Macro series inside the daemon: their freshness, and the forecasts of plain series targets."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from ..state.records import pack, unpack
from ..state.store import Changes, Store
from .macro.messages import Forecast
from .macro.settings import ForecastSettings
from .macro.store import MacroStore
from .macro.targets import SeriesForecaster
from .months import month_of
from .status import SeriesStatus, SharedStatus

STATE = "series"


@dataclass(frozen=True)
class SeriesState:
    forecaster: dict[str, np.ndarray]
    revision: int


class SeriesKeeper:
    def __init__(self, settings: ForecastSettings, macro: MacroStore, store: Store) -> None:
        stored = store.shared(STATE)
        state = unpack(SeriesState, stored) if stored else SeriesState({}, 0)
        self.macro, self.revision = macro, state.revision
        self.forecaster = SeriesForecaster.load(settings, state.forecaster)
        self.status = SharedStatus()
        self._checked: tuple[int, int] | None = None

    def forecast(self, changes: Changes) -> list[Forecast]:
        forecasts = self.forecaster.step(self.macro)
        for position, forecast in enumerate(forecasts):
            self.revision += 1
            forecasts[position] = forecast.model_copy(update={"revision": self.revision})
        if forecasts:
            changes.shared[STATE] = pack(SeriesState(self.forecaster.dump(), self.revision))
        return forecasts

    def check_freshness(self, changes: Changes, open_month: int | None, now: dt.datetime) -> None:
        """By the furthest market's clock, so that a replay is judged in its own time."""
        month = month_of(now) if open_month is None else open_month
        if self._checked != (month, self.macro.changes):
            self._checked = month, self.macro.changes
            self.status.macro = [
                SeriesStatus(
                    series=each.series,
                    latest_period=each.latest,
                    state="missing" if each.missing else "stale" if each.stale else "fresh",
                )
                for each in self.macro.freshness(month)
            ]
            changes.shared["status"] = self.status.model_dump_json().encode()
