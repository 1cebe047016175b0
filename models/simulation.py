"""A simulated city whose true index is known."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .sales import Homes, Sales

FEATURES = ("living_sqft", "age", "kind")
CENTRE = np.array([45.0, -100.0])
# Every number in this file is set by judgement, to make a plausible city.
TRACT_DEGREES = 0.012
TRACTS_PER_ZIP = 6
MONTHS_BETWEEN_SALES = 120


@dataclass(frozen=True)
class CityPlan:
    tracts: int = 48
    months: int = 72
    first_month: int = 12 * 2015
    sales_rate: float = 4.0  # per tract and month; the busiest tracts have ten times the thinnest
    clusters: int = 4
    # Monthly standard deviations of shocks, in log price.
    cluster_sd: float = 0.006
    own_sd: float = 0.003
    price_drift_sd: float = 0.0003  # cheap tracts against dear ones
    noise_sd: float = 0.12


class City(NamedTuple):
    sales: Sales
    tracts: tuple[str, ...]
    true_level: Floats  # (months, tracts) the log price of a fixed home
    rate: Floats  # expected sales a month
    cluster: Ints
    position: Floats  # (tracts, 2) latitude and longitude of each tract's centre

    def true_index(self, base_months: int = 12) -> Floats:
        return 100 * np.exp(self.true_level - self.true_level[:base_months].mean(axis=0))

    def true_market(self, base_months: int = 12) -> Floats:
        """The geometric mean of the tracts' indexes, weighted by their sales."""
        return np.exp(np.log(self.true_index(base_months)) @ self.rate / self.rate.sum())


def _autoregress(shocks: Floats, decay: float) -> Floats:
    path = shocks.copy()
    for t in range(1, len(path)):
        path[t] += decay * path[t - 1]
    return path


def _true_levels(plan: CityPlan, level: Floats, cluster: Ints, rng: np.random.Generator) -> Floats:
    months = plan.months
    slope = 0.002 + _autoregress(rng.normal(0, 0.001, months), 0.95)
    season = 0.012 * np.sin(2 * np.pi * (plan.first_month + np.arange(months) - 2) / 12)
    market = np.cumsum(slope + rng.normal(0, 0.002, months)) + season
    by_price = np.cumsum(_autoregress(rng.normal(0, plan.price_drift_sd, months), 0.93))
    shocks = rng.normal(0, plan.cluster_sd, (months, plan.clusters))[:, cluster]
    own = _autoregress(shocks + rng.normal(0, plan.own_sd, shocks.shape), 0.99)
    return np.log(350_000) + level + market[:, None] + np.outer(by_price, level / 0.25) + own


def simulate_city(plan: CityPlan, seed: int) -> City:
    rng = np.random.default_rng(seed)
    count, side = plan.tracts, int(np.ceil(np.sqrt(plan.tracts)))
    grid = np.column_stack(np.divmod(np.arange(count), side)) - (side - 1) / 2
    level = 0.3 * np.cos(np.pi * np.hypot(*grid.T) / side * 1.5) + rng.normal(0, 0.15, count)
    level -= level.mean()
    cluster = rng.integers(plan.clusters, size=count)
    rate = 10 ** rng.uniform(0, 1, count)
    rate *= plan.sales_rate / rate.mean()
    true_level = _true_levels(plan, level, cluster, rng)

    stock = np.ceil(rate * MONTHS_BETWEEN_SALES).astype(np.int64)
    home_tract = np.repeat(np.arange(count), stock)
    homes = len(home_tract)
    size = np.round(np.exp(rng.normal(7.4 + 0.3 * level[home_tract], 0.3)), -1)
    age = rng.integers(1, 100, homes).astype(np.float64)
    attached = rng.random(homes) < 0.2
    quality = rng.normal(0, plan.noise_sd * np.sqrt(0.4), homes)
    worth = 0.6 * (np.log(size) - 7.4) + 0.15 * np.exp(-age / 20) - 0.1 * attached + quality
    place = CENTRE + TRACT_DEGREES * (grid[home_tract] + rng.uniform(-0.5, 0.5, (homes, 2)))

    sold = [np.flatnonzero(rng.random(homes) < (rate / stock)[home_tract]) for _ in true_level]
    month = np.repeat(np.arange(plan.months), [len(homes) for homes in sold])
    home = np.concatenate(sold)
    tract = home_tract[home]
    noise = rng.normal(0, plan.noise_sd * np.sqrt(0.6), len(home))
    names = np.array([f"T{number + 1:04d}" for number in range(count)], dtype=object)
    blank = np.full(len(home), "", dtype=object)
    described = Homes(
        tract=names[tract],
        zip=np.array([f"{90001 + i // TRACTS_PER_ZIP}" for i in tract], dtype=object),
        home=np.array([f"H{number}" for number in home], dtype=object),
        position=place[home].round(6),
        numbers=np.column_stack([size[home], age[home], np.full(len(home), np.nan)]),
        labels=np.column_stack([blank, blank, np.where(attached[home], "attached", "detached")]),
    )
    price = np.exp(true_level[month, tract] + worth[home] + noise).round(-2)
    sales = Sales(plan.first_month + month, np.log(price), described)
    return City(sales, tuple(names), true_level, rate, cluster, CENTRE + TRACT_DEGREES * grid)
