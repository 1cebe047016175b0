"""Troubles put into real sales, and how far each moves the index from where it should be."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .backtests import CACHE, Variant, backtest
from .markets import Market

# Each market's first month, a feature of size, and a feature and value that mark a kind of home.
HOSTS = {
    "seattle": ("2013-01", "living_sqft", ("use_type", "townhouse")),
    "king_county": ("2008-01", "living_sqft", ("kind", "Single Family")),
    "charlottesville": ("2012-01", "living_sqft", ("use", "Single Family")),
}
# Of these months, a trouble starts in the 24th: between refits, and four months before the next.
MONTHS, ONSET = 30, 23
# A move is looked for in this many months. Later on, other areas or homes really grow differently.
WATCHED_MONTHS = 3
INFLATION = 0.03  # a month, in logs


class Host(NamedTuple):
    sales: pd.DataFrame  # with `month`, which counts from 0
    size: str
    kind: tuple[str, str]

    @property
    def later(self) -> pd.Series:
        return self.sales["month"] >= ONSET

    @property
    def is_cheap(self) -> pd.Series:
        """Whether a sale's tract is in the cheaper half of the city."""
        level = self.sales.groupby("tract")["price"].transform("median")
        return level < level.median()

    def with_copies(self, count: int, share: float, **columns: object) -> pd.DataFrame:
        """With more sales in the month of the onset, at a share of the price of real ones."""
        month = self.sales.loc[self.sales["month"] == ONSET]
        copies = month.sample(count, replace=True, random_state=0)
        names = [f"added-{number}" for number in range(count)]
        copies = copies.assign(sale_id=names, property_id=names, price=copies["price"] * share)
        return pd.concat([self.sales, copies.assign(**columns)])

    def scaled(self, column: str, factor: pd.Series) -> pd.DataFrame:
        return self.sales.assign(**{column: self.sales[column].astype(float) * factor})


class Troubled(NamedTuple):
    sales: pd.DataFrame
    sound: pd.DataFrame | None = None  # the sales whose index is right, if not the host's
    growth: float = 0.0  # what prices really gain each month from the onset on


def _block(host: Host, share: float) -> Troubled:
    """Twice a month's sales, in one building of the busiest tract, over the whole month."""
    month = host.sales.loc[host.sales["month"] == ONSET]
    flat = month.loc[month["tract"] == month["tract"].mode()[0]].iloc[0]
    same = flat.drop(["sale_id", "property_id", "date", "price"])
    prices = flat["price"] * share * np.random.default_rng(0).lognormal(0, 0.03, 2 * len(month))
    return Troubled(host.with_copies(len(prices), 1, **same, price=prices.round()))


def _portfolio(host: Host) -> Troubled:
    month = host.sales.loc[host.sales["month"] == ONSET]
    return Troubled(host.with_copies(2 * len(month), 0.75, date=month["date"].iloc[0]))


def _land(host: Host) -> Troubled:
    """Lots make up a third of the month's sales."""
    month = host.sales.loc[host.sales["month"] == ONSET]
    built = {"age": "-1"} if "age" in month else {"year_built": int(month["date"].iloc[0][:4]) + 1}
    return Troubled(host.with_copies(len(month) // 2, 0.35, **built))


def _thinned(host: Host) -> Troubled:
    is_kept = np.random.default_rng(0).random(len(host.sales)) < 0.2
    return Troubled(host.sales.loc[~host.later | is_kept])


def _one_kind(host: Host) -> Troubled:
    """The smaller homes of one kind."""
    size, (column, kind) = host.sales[host.size].astype(float), host.kind
    is_kept = (host.sales[column] == kind) & (size < size.median())
    return Troubled(host.sales.loc[(host.sales["month"] != ONSET) | is_kept])


def _inflation(host: Host) -> Troubled:
    months = np.maximum(host.sales["month"] - ONSET + 1, 0)
    return Troubled(host.scaled("price", np.exp(INFLATION * months)), growth=INFLATION)


TROUBLES: dict[str, Callable[[Host], Troubled]] = {
    "a block at half price": lambda host: _block(host, 0.5),
    "a block at 15% off": lambda host: _block(host, 0.85),
    "a portfolio on one day": _portfolio,
    "the cheaper half joins": lambda host: Troubled(
        host.sales.loc[host.later | ~host.is_cheap], host.sales.loc[~host.is_cheap]
    ),
    "the cheaper half leaves": lambda host: Troubled(host.sales.loc[~host.later | ~host.is_cheap]),
    "a fifth of the sales stay": _thinned,
    "a month of one kind": _one_kind,
    "land": _land,
    "a new currency": lambda host: Troubled(host.scaled("price", 7.5345 ** (-1.0 * host.later))),
    "sizes in square metres": lambda host: Troubled(
        host.scaled(host.size, 0.0929 ** (1.0 * host.later))
    ),
    "inflation of 3% a month": _inflation,
}


def read_host(name: str, market: Market) -> Host:
    first, size, kind = HOSTS[name]
    sales = pd.read_csv(market.sales, dtype=str).astype({"price": float})
    month = pd.PeriodIndex(sales["date"], freq="M").astype(int) - pd.Period(first).ordinal
    is_kept = (month >= 0) & (month < MONTHS) & (sales["price"] >= 10_000)
    return Host(sales.assign(month=month).loc[is_kept], size, kind)


def _log_index(sales: pd.DataFrame, file: Path, config: Path, variant: Variant) -> pd.DataFrame:
    """Each month's first value and last value, for the market and its ZIP codes."""
    file.parent.mkdir(parents=True, exist_ok=True)
    sales.drop(columns="month").sort_values(["date", "sale_id"]).to_csv(file, index=False)
    index = pd.read_csv(backtest(file, config, variant) / "index.csv", dtype={"area": str})
    index = index.loc[index["level"].isin(["market", "zip"])]
    index = index.assign(last=np.log(index["value"]))
    index["first"] = index["last"].where(index["as_of"] == index["period"])
    return index.groupby(["level", "area", "period"])[["first", "last"]].last()


def sound_index(name: str, market: Market, variant: Variant) -> pd.DataFrame:
    sales = read_host(name, market).sales
    return _log_index(sales, CACHE / "sales" / f"{name}.csv", market.config, variant)


def moves(
    name: str, market: Market, trouble: str, sound: pd.DataFrame, variant: Variant
) -> dict[str, float]:
    """The largest log errors of the first months. A region's is that of the median ZIP code."""
    troubled, folder = TROUBLES[trouble](read_host(name, market)), CACHE / "sales" / name / trouble
    if troubled.sound is not None:
        sound = _log_index(troubled.sound, folder / "sound.csv", market.config, variant)
    error = _log_index(troubled.sales, folder / "troubled.csv", market.config, variant) - sound
    periods = pd.PeriodIndex(error.index.get_level_values("period"), freq="M")
    since = np.asarray(periods.astype(int) - pd.Period(HOSTS[name][0]).ordinal - ONSET + 1)
    error = (
        error.sub(troubled.growth * since, axis=0)
        .loc[(since > 0) & (since <= WATCHED_MONTHS)]
        .abs()
    )
    largest = error.groupby(["level", "area"]).max().groupby("level").median()
    found = largest.reindex(["market", "zip"])
    return {"first": found["first"]["market"], "last": found["last"]["market"]} | {
        "region": found.loc["zip"].max()
    }
