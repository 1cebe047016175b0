"""The CSV files of a backtest, written as it goes."""

import contextlib
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from ..engine.forecasts import NUMBERS, AreaForecasts
from ..files.export import spreadsheet_safe
from ..messages.batches import Reject
from ..messages.forecasts import Forecast
from ..messages.months import month_label
from .vintage import Vintage

KEY = ("as_of", "market", "level", "area", "period")
INTERVAL = ("value", "lower", "upper")
COLUMNS = {
    "index": (
        *(*KEY, *INTERVAL, "sales", "seasonally_adjusted", "typical_price"),
        *("status", "cluster", "model_version", "cause"),
    ),
    "forecasts": (*KEY, "horizon", *INTERVAL, "method", *NUMBERS[len(INTERVAL) :]),
    "contributions": ("as_of", "market", "period", "horizon", "part", "growth"),
    "drivers": (*KEY[:-1], "horizon", "forgetting", "predictor", "inclusion"),
    "valuations": (
        *("sale_id", "period", "price", "estimate", "lower", "upper"),
        *("market", "tract", "property_id", "date"),
    ),
    "rejected": ("source", "row", "reason", "code"),
}
# These are only written where segments are asked for.
OF_SEGMENTS = {
    "segments": (*COLUMNS["index"], "segment"),
    "segment_forecasts": (*COLUMNS["forecasts"], "segment"),
}
COLUMNS |= OF_SEGMENTS

_NUMBERS = {float, int, type(None)}
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


@functools.lru_cache(maxsize=100_000, typed=True)
def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = spreadsheet_safe(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: Sequence[Any]) -> Iterable[str]:
    """JSON writes numbers as Python does, in a fifth of the time. A NaN is left empty."""
    if not column or not _NUMBERS.issuperset(map(type, column)):
        return map(_cell, column)
    return to_json(column, inf_nan_mode="null").decode()[1:-1].replace("null", "").split(",")


class BacktestFiles(contextlib.ExitStack):
    def __init__(self, folder: Path, has_segments: bool = False) -> None:
        super().__init__()
        folder.mkdir(parents=True, exist_ok=True)
        # Those of an earlier run must not pass for this one's, should it fail.
        for name in ("summary.json", "report.html", *(f"{name}.csv" for name in OF_SEGMENTS)):
            (folder / name).unlink(missing_ok=True)
        self._files = {}
        for name, columns in COLUMNS.items():
            if has_segments or name not in OF_SEGMENTS:
                path = folder / f"{name}.csv"
                self._files[name] = self.enter_context(path.open("w", encoding="utf-8", newline=""))
                self._write_rows(name, [columns])

    def _write(self, name: str, columns: Mapping[str, Sequence[Any]]) -> None:
        """A column that is not given is left empty."""
        if rows := len(next(iter(columns.values()), ())):
            cells = (_cells(columns.get(each) or [None] * rows) for each in COLUMNS[name])
            self._files[name].write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")

    def _write_rows(self, name: str, rows: Iterable[Sequence[Any]]) -> None:
        self._write(name, dict(zip(COLUMNS[name], zip(*rows, strict=True), strict=False)))

    def write_vintage(self, vintage: Vintage) -> None:
        self._write("index", vintage.updates)
        self.write_forecasts(vintage.forecasts)
        for of_horizon in vintage.outlook:
            self._write_areas(of_horizon)
        if "segments" in self._files:
            self._write("segments", vintage.segments)
        if vintage.valuations:
            period, prices = month_label(vintage.as_of + 1), np.round(vintage.valuations, 2).T
            rows = (
                (s.key, period, s.price, *own, vintage.market, s.tract, s.property_id, s.date)
                for s, own in zip(vintage.sold_next, prices.tolist(), strict=True)
            )
            self._write_rows("valuations", rows)

    def _write_areas(self, forecasts: AreaForecasts) -> None:
        """The most numerous rows, so no messages are made for them."""
        of_areas, of_segments = forecasts.columns()
        self._write("forecasts", of_areas)
        self._write("segment_forecasts", of_segments)
        said, as_of, market = forecasts.forecast, month_label(forecasts.as_of), forecasts.market
        when, parts = (
            (month_label(forecasts.as_of + said.horizon), said.horizon),
            forecasts.contributions.items(),
        )
        self._write_rows("contributions", ((as_of, market, *when, *part) for part in parts))
        where = as_of, market, "market", market, said.horizon, said.forgetting
        self._write_rows("drivers", ((*where, *weight) for weight in said.inclusion.items()))

    def write_forecasts(self, forecasts: list[Forecast]) -> None:
        self._write_rows("forecasts", map(attrgetter(*COLUMNS["forecasts"]), forecasts))
        rows = (
            (each.as_of, each.market, each.level, each.area, each.horizon, each.forgetting, *weight)
            for each in forecasts
            for weight in each.inclusion.items()
        )
        self._write_rows("drivers", rows)

    def write_rejects(self, rejects: list[Reject]) -> None:
        rows = sorted((r.source, r.position, r.reason, r.code) for r in rejects)
        self._write_rows("rejected", rows)
