"""The statistics of a ratio study, as the IAAO's Standard on Ratio Studies defines them."""

import numpy as np

from ..arrays import Flags, Floats

STATISTICS = ("median", "cod", "prd", "prb")
# The Standard's ranges for homes. Some kinds of property are allowed a COD of up to 20 or 25.
RANGES = {"median": (0.9, 1.1), "cod": (5.0, 15.0), "prd": (0.98, 1.03), "prb": (-0.05, 0.05)}
EXTREME = 3.0  # interquartile ranges beyond a quartile; the Standard's 1.5 marks a mere outlier
# A bound on cost.
RESAMPLES = 1_000
CELLS_AT_ONCE = 500_000


def within_fences(ratio: Floats, reach: float = EXTREME) -> Flags:
    low, high = np.quantile(ratio, [0.25, 0.75])
    # Where half of the ratios are the same, as when values chase sales, every other would go.
    if high == low:
        return np.ones(len(ratio), dtype=bool)
    return (ratio >= low - reach * (high - low)) & (ratio <= high + reach * (high - low))


def value_proxy(assessed: Floats, price: Floats, median: Floats) -> Floats:
    """Ranking by price alone would show regressivity where there is none."""
    return (price + assessed / median) / 2


def ratio_statistics(assessed: Floats, price: Floats) -> Floats:
    """`STATISTICS` over the last axis. PRB is NaN where all the values are the same."""
    ratio = assessed / price
    median = np.median(ratio, axis=-1, keepdims=True)
    apart = ratio / median - 1
    prd = ratio.mean(axis=-1) * price.sum(axis=-1) / assessed.sum(axis=-1)
    doublings = np.log2(value_proxy(assessed, price, median))
    doublings -= doublings.mean(axis=-1, keepdims=True)
    spread = np.sum(doublings**2, axis=-1)
    prb = np.sum(doublings * apart, axis=-1) / np.where(spread > 1e-18, spread, np.nan)
    return np.array([median[..., 0], 100 * np.abs(apart).mean(axis=-1), prd, prb])


def bootstrap_intervals(assessed: Floats, price: Floats, seed: int = 0) -> Floats:
    """(2, statistics): the 5% and 95% points, over resamples of the sales."""
    random, count = np.random.default_rng(seed), len(price)
    order, step = np.lexsort((assessed, price)), max(CELLS_AT_ONCE // count, 1)
    draws = (
        order[random.integers(count, size=(min(step, RESAMPLES - done), count))]
        for done in range(0, RESAMPLES, step)
    )
    found = np.hstack([ratio_statistics(assessed[rows], price[rows]) for rows in draws])
    known = [own[np.isfinite(own)] for own in found]
    return np.array([np.quantile(k, [0.05, 0.95]) if len(k) else [np.nan] * 2 for k in known]).T
