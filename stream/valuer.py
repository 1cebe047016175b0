"""What a home is worth in a month after the last closed one, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..models.arrays import Floats, Ints
from ..models.assessment import history_effect
from ..models.sales import Sales, positions_in
from .engine import Engine
from .ledger import Entry, as_columns
from .tracker import Estimate
from .versions import select_features


class Valuations(NamedTuple):
    """Prices, then the parts that add up to the log of `estimate`."""

    estimate: Floats
    lower: Floats
    upper: Floats
    market: Floats  # the log price of its average home
    tract: Floats
    features: Floats  # with the submarkets' corrections
    location: Floats  # within the tract
    history: Floats


def _described(engine: Engine, estimate: Estimate, entries: Sequence[Entry]) -> tuple[Sales, Ints]:
    """As the model takes them. A tract with no sales yet gets the market's position."""
    columns = as_columns(entries, len(engine.ledger.features))
    sales = select_features(columns, engine.ledger.features, estimate.version.features)
    tract = positions_in([name for _, name in estimate.areas[: estimate.market]], sales.homes.tract)
    return sales, np.where(tract < 0, estimate.market, tract)


def value_homes(engine: Engine, homes: Sequence[Entry], ahead: int = 1) -> Valuations:
    """`ahead` months after the last closing or swap. The homes' prices are not read."""
    estimate = engine.latest
    assert estimate is not None, "no model is in service"
    model, areas, row = (
        estimate.version.model,
        estimate.paths.areas,
        estimate.as_of + ahead - estimate.first,
    )
    described, tract = _described(engine, estimate, homes)
    features, location, submarket, _, noise = model.pricing.parts(described.homes, tract)
    history, remains = _own_history(engine, estimate, homes, ahead)
    market = np.full(len(homes), areas.level[row, estimate.market])
    own = areas.level[row, tract] + model.pricing.skew(tract) - market
    unknown_level = (tract == estimate.market) * model.filters.levels.variance
    spread = np.sqrt(remains * noise + areas.predicted_variance[row, tract] + unknown_level)
    log_price = market + own + features + submarket + location + history
    lower, upper = (np.exp(log_price + end * spread) for end in model.error_range)
    return Valuations(
        np.exp(log_price), lower, upper, market, own, features + submarket, location, history
    )


def _own_history(
    engine: Engine, estimate: Estimate, homes: Sequence[Entry], ahead: int
) -> tuple[Floats, Floats]:
    model, resold, earlier = estimate.version.model, [], []
    for position, home in enumerate(homes):
        known = engine.ledger.sales_of_home(home.property_id or "", estimate.as_of)
        others = (sale for sale in known if sale.key != home.key)
        if last := max(others, key=lambda sale: (sale.date, sale.price, sale.key), default=None):
            resold.append(position)
            earlier.append(last)
    sales, tract = _described(engine, estimate, earlier)
    # The board holds every month's level, as a typical price; the estimate only the latest months'.
    held = (
        engine.board.figures.get(("tract", sale.tract), {}).get(month)
        for sale, month in zip(earlier, sales.month.tolist(), strict=True)
    )
    level = (
        np.log([figures.typical_price if figures else np.nan for figures in held])
        - estimate.typical[tract]
    )
    parts = model.pricing.parts(sales.homes, tract)
    value, noise = parts.taken_from(sales, tract).value, parts.own_noise
    residual, gap = value - model.pricing.skew(tract) - level, estimate.as_of + ahead - sales.month
    effect, remains = np.zeros(len(homes)), np.ones(len(homes))
    effect[resold], remains[resold] = history_effect(model.history, residual, noise, gap)
    return effect, remains
