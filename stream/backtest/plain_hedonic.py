"""What a plain hedonic model makes of the sales that a backtest valued: the yardstick for its own.

    log price = the features' effects + the tract's constant + the month's constant

The effects are refitted once a year, and the constants each month, on the sales that had been
recorded by the end of the month before.
"""

import numpy as np
import pandas as pd

from ...models.arrays import Floats, Ints
from ...models.pricing.hedonics import fit_hedonics
from ...models.robust import robust_scale, robust_weights
from ...models.sales import Sales, join_sales, positions_in
from ..engine.engine import Engine
from ..engine.sale_versions import as_columns

WINDOW_MONTHS, REFIT_MONTHS = 36, 12
# The effects come from at most so many of the latest sales, and the level from at least so many.
FITTED_SALES, LEVEL_SALES = 10_000, 100


def _constants(left: Floats, tract: Ints, month: Ints) -> tuple[Floats, float]:
    """Each tract's, then 0 for an unknown one; and the latest level. Outliers are weighted down."""
    weight, by_tract, by_month = np.ones(len(left)), np.zeros(tract.max() + 2), np.zeros(1)
    for _ in range(4):
        by_month = np.bincount(month, weight * (left - by_tract[tract]))
        by_month /= np.bincount(month, weight) + 1e-9
        by_tract[:-1] = np.bincount(tract, weight * (left - by_month[month]))
        by_tract[:-1] /= np.bincount(tract, weight) + 0.5
        residual = left - by_tract[tract] - by_month[month]
        weight = robust_weights(residual / robust_scale(residual))
    latest = month[month >= month[-LEVEL_SALES:][0]]
    return by_tract, float(by_month[latest].mean())


class _Fitted:
    """The features' effects, as fitted in one month."""

    def __init__(self, month: int, window: list[Sales], categorical: list[bool]) -> None:
        known = join_sales(window)
        latest = known.take(np.arange(len(known.month))[-FITTED_SALES:])
        self.month = month
        self._hedonics = fit_hedonics(latest, pd.factorize(latest.homes.tract)[0], categorical)[0]
        self._priced: dict[int, tuple[Sales, Floats]] = {}

    def left(self, month: int, sales: Sales) -> Floats:
        """A month's log prices less the effects. The next window has most of the same months."""
        if month not in self._priced or self._priced[month][0] is not sales:
            self._priced[month] = sales, sales.log_price - self._hedonics.effects(sales).sum(axis=1)
        return self._priced[month][1]


def hedonic_errors(engine: Engine, valued: pd.DataFrame) -> Floats:
    """Estimate over price, less one, for each `sale_id` and `month` of `valued`."""
    ledger, errors, fitted = engine.ledger, [np.empty(0)], None
    categorical = [name in engine.settings.categorical for name in ledger.features]
    for month in sorted(valued["month"].unique().tolist()):
        months = range(month - WINDOW_MONTHS, month)
        window = [ledger.month(each, month - 1).sales for each in months]
        place = np.concatenate([sales.month for sales in window]) - months.start
        keys = valued.loc[valued["month"] == month, "sale_id"].tolist()
        sold = as_columns([s for key in keys if (s := ledger.sale_as_of(key))], ledger.features)
        if not len(place) or not len(sold.month):
            continue
        if fitted is None or month >= fitted.month + REFIT_MONTHS:
            fitted = _Fitted(month, window, categorical)
        tract, names = pd.factorize(np.concatenate([sales.homes.tract for sales in window]))
        left = np.concatenate(list(map(fitted.left, months, window)))
        by_tract, level = _constants(left, tract, place)
        own = by_tract[positions_in(list(names), sold.homes.tract)]
        errors.append(np.expm1(level + own - fitted.left(month, sold)))
    return np.concatenate(errors)
