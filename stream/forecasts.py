"""Every area's forecast: the market's outlook, plus the area's own filtered deviation."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..models.arrays import Z90
from .board import Board
from .figures import as_index
from .macro.market import MarketForecaster, Prospect
from .macro.messages import Forecast
from .macro.settings import ForecastSettings
from .macro.store import MacroStore
from .months import month_label
from .tracker import Estimate

# The live forecast error is a mean over this many months.
SCORED_MONTHS = 12


@dataclass(frozen=True)
class ForecasterState:
    ensemble: dict[str, np.ndarray] = field(default_factory=dict)
    month: int | None = None  # the last one closed
    outlook: tuple[Prospect, ...] = ()
    revision: int = 0


class AreaForecaster:
    def __init__(
        self, market: str, settings: ForecastSettings, macro: MacroStore, state: ForecasterState
    ) -> None:
        self.market, self.macro, self.horizons = market, macro, settings.horizons
        self.furthest = max(settings.horizons)
        self.ensemble = MarketForecaster.load(settings, state.ensemble)
        self.month, self.outlook, self.revision = state.month, state.outlook, state.revision
        self._unsent: list[Forecast] = []

    def state(self) -> ForecasterState:
        return ForecasterState(self.ensemble.dump(), self.month, self.outlook, self.revision)

    def issue(self, estimate: Estimate, board: Board) -> None:
        """Forecast from a month that has just closed, or again from it under a new model."""
        areas, now, market = estimate.paths.areas, estimate.as_of - estimate.first, estimate.market
        adjusted = areas.based[now:, market] - estimate.paths.season[now:]
        baseline = adjusted[1:] - adjusted[0]
        if self.month != estimate.as_of or not len(self.ensemble.model.record):
            path = board.market_path(estimate.version.model.first_month, estimate.as_of)
            variance = areas.variance[now + 1 :, market]
            self.outlook = self.ensemble.step(estimate.as_of, path, baseline, variance, self.macro)
            self.month = estimate.as_of
        self.revision += 1
        self._unsent = []
        for prospect in self.outlook:
            row = now + prospect.horizon
            log = areas.based[row] + prospect.mean - baseline[prospect.horizon - 1]
            own_variance = np.maximum(areas.variance[row] - areas.variance[row, market], 0)
            margin = Z90 * np.sqrt(prospect.variance + own_variance)
            numbers = as_index(np.column_stack([log, log - margin, log + margin])).tolist()
            self._unsent += self._messages(estimate, prospect, numbers)

    def _messages(
        self, estimate: Estimate, prospect: Prospect, numbers: list[list[float]]
    ) -> Iterator[Forecast]:
        as_of, period = month_label(estimate.as_of), month_label(estimate.as_of + prospect.horizon)
        for (level, area), (value, lower, upper) in zip(estimate.areas, numbers, strict=True):
            fields = {
                "as_of": as_of,
                "market": self.market,
                "level": level,
                "area": area,
                "period": period,
                "horizon": prospect.horizon,
                "value": value,
                "lower": lower,
                "upper": upper,
                "method": prospect.method,
                "note": prospect.note,
                "inclusion": prospect.inclusion if level == "market" else {},
                "forgetting": prospect.forgetting if level == "market" else None,
                "revision": self.revision,
            }
            yield Forecast.model_validate(fields)

    def take(self) -> list[Forecast]:
        unsent, self._unsent = self._unsent, []
        return unsent

    def recent_error(self, board: Board, first: int) -> float | None:
        """The mean absolute error in log growth of the market's latest shortest forecasts."""
        model = self.ensemble.model
        if self.month is None or not len(model.record):
            return None
        errors = (
            model.realised(0, board.market_path(first, self.month), self.month)
            - model.record["mean"][:, 0]
        )
        errors = errors[np.isfinite(errors)][-SCORED_MONTHS:]
        return float(np.abs(errors).mean()) if len(errors) else None
