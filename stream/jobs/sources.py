"""Where a job reads from: a daemon's state or a backtest's folder, behind the same questions."""

import abc
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic_core import from_json
from sqlalchemy import select

from ...state import schema
from ...state.spelling import option
from ...state.store import Store
from ..macro.store import MacroStore
from ..messages.macro import MacroValue
from ..messages.months import parse_month
from ..settings.market import MarketSettings
from ..storage import queries
from ..storage.backtest_record import BacktestRecord
from ..storage.frames import COLUMNS, known_at, read_columns, read_result, stored_index
from .stored import NoRows, NotThere, choose_markets, open_store

SALE_COLUMNS = [
    *("sale_id", "month", "date", "price", "tract", "property_id", "zip"),
    *("latitude", "longitude", "features"),
]
FORECAST_COLUMNS = ["as_of", "level", "area", "period", "value", "lower", "upper"]


class Source(abc.ABC):
    """`as_of` is a month's label, or None for all that is known."""

    segment: str = ""  # whose index and forecasts are read; empty for those of all homes
    _whole: "Source | None" = None

    @abc.abstractmethod
    def markets(self) -> list[str]:
        """With a segment, those that have it."""

    @abc.abstractmethod
    def _of_segment(self, segment: str) -> "Source": ...

    def of_segment(self, segment: str | None) -> "Source":
        if not segment:
            return self
        part = self._of_segment(segment)
        part._whole = self
        return part

    def all_markets(self) -> list[str]:
        """Those without the segment too."""
        return (self._whole or self).markets()

    @abc.abstractmethod
    def index(self, market: str, as_of: str | None) -> pd.DataFrame:
        """A row for each area and month, with the export's columns and `model_version`."""

    @abc.abstractmethod
    def releases(self, market: str) -> tuple[pd.DataFrame, int]:
        """Each value whenever it changed, by vintage; and the last vintage that is final."""

    @abc.abstractmethod
    def forecasts(self, market: str, as_of: str | None) -> pd.DataFrame:
        """The latest that had been made by then, if they are kept."""

    @abc.abstractmethod
    def sales(self, market: str, as_of: str | None) -> pd.DataFrame:
        """`SALE_COLUMNS`, and whether each is `screened` out, in the order of their dates."""

    @abc.abstractmethod
    def settings(self) -> MarketSettings: ...

    @abc.abstractmethod
    def macro(self) -> MacroStore: ...

    @abc.abstractmethod
    def model(self, market: str, as_of: str) -> dict[str, Any]:
        """The summary of the latest accepted model of no later month; empty if there is none."""

    def pruned_before(self, market: str) -> str | None:
        """The first vintage that is kept, if earlier ones have been deleted."""
        return None

    def choose(self, market: str | None, several: bool = False) -> list[str]:
        return choose_markets(self.markets(), market, several)


def _sales_known(
    versions: Sequence[str], screened: Any, as_of: str | None, settings: MarketSettings
) -> pd.DataFrame:
    """From the JSON of each sale's versions, as the state and a backtest's record hold it."""
    last = parse_month(as_of or "9999-12")
    known = (
        next((version[2] for version in reversed(own) if version[0] <= last), None)
        for own in from_json(f"[{','.join(versions)}]")
    )
    rows = [sale[: len(SALE_COLUMNS)] for sale in known if sale]
    # A sale whose date was corrected is stored under both months.
    sales = pd.DataFrame(rows, columns=SALE_COLUMNS).drop_duplicates("sale_id")
    sales = sales.astype({"month": int, "price": float})
    for first, rate in settings.index.currency_changes.items():
        sales.loc[sales["date"] < first.isoformat(), "price"] /= rate
    sales["screened"] = sales["sale_id"].isin(screened)
    return sales.sort_values(["date", "sale_id"], ignore_index=True)


def _latest_of_areas(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A market's latest forecasts, without those of a series target that has its name."""
    rows = forecasts.loc[forecasts["level"] != "series"]
    return rows.loc[rows["as_of"] == rows["as_of"].max()]


def _latest_model(summaries: list[dict[str, Any]], as_of: str) -> dict[str, Any]:
    known = (s for s in reversed(summaries) if s["accepted"] and s["last_period"] <= as_of)
    return next(known, {})


def macro_store(settings: MarketSettings, values: Iterable[MacroValue]) -> MacroStore:
    macro = MacroStore(settings.forecast)
    for value in values:
        macro.add(value)
    return macro


class StateSource(Source):
    def __init__(self, store: Store, segment: str = "") -> None:
        self.store, self.segment = store, segment

    def _of_segment(self, segment: str) -> Source:
        return StateSource(self.store, segment)

    def markets(self) -> list[str]:
        names = self.store.market_names()
        if not self.segment or not names:
            return names
        problems = {name: queries.segment_problem(self.store, name, self.segment) for name in names}
        if all(problems.values()):
            raise NotThere(f"{option('segment')}: {problems[names[0]]}")
        return [name for name in names if not problems[name]]

    def index(self, market: str, as_of: str | None) -> pd.DataFrame:
        return stored_index(self.store, market, as_of, self.segment)

    def releases(self, market: str) -> tuple[pd.DataFrame, int]:
        """Only those that were sent: reconstructed ones change when history is replayed again."""
        areas = queries.Areas(market, segment=self.segment)
        table = areas.vintages
        query = select(table).where(*areas.within(table)).order_by(table.c.as_of)
        rows = pd.DataFrame(self.store.rows(query), columns=query.selected_columns.keys())
        # The latest vintage is still being written to.
        return rows, parse_month(max(rows["as_of"].unique(), default="0000-01")) - 1

    def last_closed(self, market: str) -> int:
        return parse_month(queries.market_status(self.store, market).open_period or "0000-01") - 1

    def pruned_before(self, market: str) -> str | None:
        return queries.market_status(self.store, market).history.kept_from

    def forecasts(self, market: str, as_of: str | None) -> pd.DataFrame:
        stored = self.store.rows(
            queries.current_forecasts(queries.Areas(market, segment=self.segment))
        )
        rows = pd.DataFrame([from_json(row.message) for row in stored], columns=FORECAST_COLUMNS)
        rows = _latest_of_areas(rows)
        return rows if as_of is None else rows.loc[rows["as_of"] <= as_of]

    def sales(self, market: str, as_of: str | None) -> pd.DataFrame:
        query = select(schema.sales.c.versions).where(schema.sales.c.market == market)
        versions = [text for (text,) in self.store.rows(query)]
        return _sales_known(versions, list(self.store.screened(market)), as_of, self.settings())

    def model(self, market: str, as_of: str) -> dict[str, Any]:
        summaries = [from_json(text) for text in self.store.model_summaries(market)]
        return _latest_model(summaries, as_of)

    def settings(self) -> MarketSettings:
        return queries.stored_settings(self.store)

    def macro(self) -> MacroStore:
        from ..storage import journal

        steps = self.store.journal(journal.SHARED)
        values = (MacroValue.model_validate_json(step.payload) for step in steps)
        return macro_store(self.settings(), values)


class BacktestSource(Source):
    def __init__(self, folder: Path, segment: str = "") -> None:
        self.folder, self.record, self.segment = folder, BacktestRecord(folder), segment

    def _of_segment(self, segment: str) -> Source:
        if not (self.folder / "segments.csv").is_file():
            raise NotThere(
                f"{option('segment')}: {self.folder} has none; backtest with "
                f"{option('segment_by', 'FEATURE')}"
            )
        return BacktestSource(self.folder, segment)

    def _read(self, of_all: str, of_segments: str, columns: list[str]) -> pd.DataFrame:
        if not self.segment:
            return read_columns(self.folder, of_all, columns)
        rows = read_columns(self.folder, of_segments, [*columns, "segment"])
        if self.segment not in (names := rows["segment"].unique().tolist()):
            choice = f"choose from {', '.join(sorted(names))}" if names else "it has no segments"
            raise NotThere(f"{option('segment')}: {self.folder} has no {self.segment!r}; {choice}")
        return rows.loc[rows["segment"] == self.segment, columns]

    @cached_property
    def _vintages(self) -> pd.DataFrame:
        return self._read("index", "segments", [*COLUMNS, "model_version"])

    @cached_property
    def _forecasts(self) -> pd.DataFrame:
        return self._read("forecasts", "segment_forecasts", ["market", *FORECAST_COLUMNS])

    def markets(self) -> list[str]:
        if read_result(self.folder, "index", rows=1).empty:
            raise NoRows(f"{self.folder} holds no index; any forecasts are in its forecasts.csv")
        return self._vintages["market"].unique().tolist()

    def index(self, market: str, as_of: str | None) -> pd.DataFrame:
        return known_at(self.releases(market)[0], as_of)

    def releases(self, market: str) -> tuple[pd.DataFrame, int]:
        rows = self._vintages.loc[self._vintages["market"] == market]
        return rows, parse_month(rows["as_of"].iloc[-1])

    def forecasts(self, market: str, as_of: str | None) -> pd.DataFrame:
        rows = self._forecasts
        is_wanted = (rows["market"] == market) & (rows["as_of"] <= (as_of or "9999"))
        return _latest_of_areas(rows.loc[is_wanted])

    def _summary(self, market: str) -> dict[str, Any]:
        return from_json((self.folder / "summary.json").read_bytes())["markets"][market]

    def scored_months(self, market: str) -> range:
        first, last = (self._summary(market)[name] for name in ("scored_from", "last_period"))
        return range(parse_month(first), parse_month(last) + 1)

    def valuations(self, market: str) -> pd.DataFrame:
        rows = read_result(self.folder, "valuations")
        return rows.loc[rows["market"] == market]

    def sales(self, market: str, as_of: str | None) -> pd.DataFrame:
        if self.record.exists():
            rows = self.record.sales(market)
            screened = rows.loc[rows["screened"], "sale_id"]
            return _sales_known(rows["versions"].tolist(), screened, as_of, self.settings())
        # A folder of version 0.1.0 has only the sales that it valued.
        rows = self.valuations(market)
        rows = rows.loc[rows["period"] <= (as_of or "9999")]
        rows = rows.assign(month=rows["period"].map(parse_month), zip="", screened=False)
        return rows.reindex(columns=[*SALE_COLUMNS, "screened"]).sort_values(["date", "sale_id"])

    def model(self, market: str, as_of: str) -> dict[str, Any]:
        return _latest_model(self._summary(market)["versions"], as_of)

    def settings(self) -> MarketSettings:
        return self.record.settings()

    def macro(self) -> MacroStore:
        return macro_store(self.record.settings(), self.record.macro_values())


def is_backtest(folder: Path) -> bool:
    return (folder / "summary.json").is_file() and (folder / "index.csv").is_file()


@contextlib.contextmanager
def open_source(folder: Path, database: str | None = None) -> Iterator[Source]:
    """Whichever of the two `folder` is; else the state in the PostgreSQL at `database`."""
    if is_backtest(folder):
        yield BacktestSource(folder)
        return
    with open_store(folder, database) as store:
        yield StateSource(store)
