"""One vintage of one market's index as arrays, with its forecasts and its errors."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Z90, Floats, Ints
from ...models.marking.index_errors import Part, fit_part, fit_shared, movement_patterns
from ...state.spelling import option
from ..messages.months import month_label, parse_month
from .sources import Source
from .stored import NoRows

Area = tuple[str, str]  # its level and name
# So many areas, whose mean is 100 over the same months, leave no doubt about the base.
AREAS_FOR_BASE = 8


def months_of(periods: Any) -> Ints:
    codes, labels = pd.factorize(periods)
    return np.array([parse_month(label) for label in labels], dtype=np.int64)[codes]


def nothing_published(as_of: str | None) -> NoRows:
    return NoRows(
        f"no index had been published by {as_of}: choose a later {option('as_of')}"
        if as_of
        else "no index has been published yet; `tractwise status` says what is awaited"
    )


def _variance(rows: pd.DataFrame) -> Floats:
    return (np.log((rows["upper"] / rows["lower"]).to_numpy(float)) / (2 * Z90)) ** 2


class MarketIndex:
    """Arrays are (months, areas). `log` and `variance` go on through the forecast months."""

    def __init__(self, market: str, rows: pd.DataFrame, forecasts: pd.DataFrame | None) -> None:
        self.market, self.rows = market, rows
        month = months_of(rows["period"])
        self.first, self.last = int(month.min()), int(month.max())
        self.published = self.last + 1 - self.first
        self.as_of: str = max(rows["as_of"].unique())
        column, self._keys = pd.MultiIndex.from_frame(rows.loc[:, ["level", "area"]]).factorize()
        self.areas: list[Area] = self._keys.tolist()
        self.column = {area: at for at, area in enumerate(self.areas)}
        self.whole = self.column["market", market]
        self.tracts = np.flatnonzero([level == "tract" for level, _ in self.areas])
        self._cells = month - self.first, column
        self.log, self.variance = np.log(self.table("value")), self.spread(_variance(rows))
        self.has_intervals = bool(np.isfinite(self.variance).any())
        if forecasts is not None:
            self._add_forecasts(forecasts)
        self.variance = np.nan_to_num(self.variance)

    @classmethod
    def read(cls, source: Source, market: str, as_of: str | None, ahead: bool) -> "MarketIndex":
        rows = source.index(market, as_of)
        if rows.empty:
            raise nothing_published(as_of)
        return cls(market, rows, source.forecasts(market, as_of) if ahead else None)

    def spread(self, values: Floats) -> Floats:
        table = np.full((self.published, len(self.areas)), np.nan)
        table[self._cells] = values
        return table

    def table(self, name: str) -> Floats:
        """A column of the export, for the published months."""
        return self.spread(self.rows[name].to_numpy(float))

    def _add_forecasts(self, rows: pd.DataFrame) -> None:
        """Months between two horizons are interpolated."""
        step = months_of(rows["period"]) - self.last
        column = self._keys.get_indexer(pd.MultiIndex.from_frame(rows.loc[:, ["level", "area"]]))
        usable = (step > 0) & (column >= 0)

        def extended(table: Floats, values: Floats) -> Floats:
            ahead = np.full((step.max(initial=0) + 1, len(self.areas)), np.nan)
            ahead[0], ahead[step[usable], column[usable]] = table[-1], values[usable]
            filled = pd.DataFrame(ahead).interpolate(limit_area="inside").to_numpy()
            return np.vstack([table, filled[1:]])

        self.log = extended(self.log, np.log(rows["value"].to_numpy(float)))
        self.variance = extended(self.variance, _variance(rows))

    def extend(self, growth: Floats, doubt: Floats) -> None:
        """With further months, by their log growth and added variance since the last."""
        self.log = np.vstack([self.log, self.log[-1] + growth])
        self.variance = np.vstack([self.variance, self.variance[-1] + np.nan_to_num(doubt)])

    @property
    def span(self) -> str:
        return f"{month_label(self.first)} to {month_label(self.first + len(self.log) - 1)}"

    @cached_property
    def _loose(self) -> dict[Area, int]:
        names = pd.Series([(level, name.lstrip("0").casefold()) for level, name in self.areas])
        unique = names.drop_duplicates(keep=False)
        return dict(zip(unique, unique.index, strict=True))

    def find(self, level: str, name: str) -> int:
        """An area's column, or -1. A spreadsheet may have taken a code's leading zeros."""
        found = self.column.get((level, name), -1)
        if found < 0 and name:
            return self._loose.get((level, name.lstrip("0").casefold()), -1)
        return found

    @cached_property
    def base(self) -> range:
        """The rows over which every area's geometric mean is 100."""
        some = np.linspace(0, len(self.areas) - 1, AREAS_FOR_BASE).astype(int)
        sums = np.pad(
            np.nancumsum(self.log[: self.published, some] - np.log(100), 0), [(1, 0), (0, 0)]
        )
        start, stop = np.triu_indices(len(sums), 1)
        best = np.argmin(np.abs(sums[stop] - sums[start]).max(axis=1) / (stop - start))
        return range(start[best], stop[best])

    @cached_property
    def own_variance(self) -> Floats:
        return np.maximum(self.variance - self.variance[:, [self.whole]], 0)

    @cached_property
    def market_error(self) -> Part:
        return fit_part(self.variance[:, [self.whole]], self.published, self.base)

    @cached_property
    def own_error(self) -> Part:
        return fit_part(self.own_variance, self.published, self.base)

    @cached_property
    def deviation(self) -> Floats:
        return np.nan_to_num(self.log - self.log[:, [self.whole]])[: self.published]

    @cached_property
    def patterns(self) -> Floats:
        return movement_patterns(self.deviation)

    @cached_property
    def market_weights(self) -> Floats:
        sales = np.nansum(self.table("sales"), axis=0)[self.tracts]
        return sales / max(sales.sum(), 1)

    def shared(self, sales: pd.DataFrame) -> float:
        """How far tracts' own errors move together, as the ZIP codes' intervals show it."""
        codes = {name: at for at, (level, name) in enumerate(self.areas) if level == "zip"}
        used = sales.loc[~sales["screened"] & sales["zip"].isin(list(codes))]
        counts = used.groupby(["zip", "tract"]).size().unstack(fill_value=0)
        counts = counts.reindex(columns=[self.areas[at][1] for at in self.tracts], fill_value=0)
        counts = counts.loc[counts.sum(axis=1) > 0]
        own = self.own_variance[: self.published : 1 + self.published // 8]
        groups = counts.div(counts.sum(axis=1), axis=0).to_numpy(float)
        known = own[:, [codes[name] for name in counts.index]]
        tracts = own[:, self.tracts], self.patterns[self.tracts], self.market_weights
        return fit_shared(*tracts, groups, known)

    def variance_of_change(self, start: Ints, end: Ints, column: Ints) -> Floats:
        of_market = self.market_error.of_change(start, end, 0)
        return of_market + self.own_error.of_change(start, end, column)
