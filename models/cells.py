"""From sales to the sufficient statistics of each tract and month.

A sale is cleaned against what earlier months predict, so the statistics come out of
one forward pass of the market's filter. They depend on the set of sales, never on their order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .kalman import Belief, Evidence, observe, predict
from .market import MARKET, Market, collapse
from .robust import Cleaned, clean

# From this many sales on, a month's median residual is the centre against which each is cleaned:
# when the whole market moves, no sale is an outlier.
SALES_TO_CENTRE = 8
# A median this many standard deviations off, over this many sales and tracts, is a break. The
# trend then follows at once and not over several months.
BREAK_SD, BREAK_SALES, BREAK_TRACTS = 5.0, 20, 5


class Adjusted(NamedTuple):
    """Sales with what the home itself adds taken out."""

    tract: Ints
    value: Floats  # log price
    noise: Floats  # its variance


@dataclass(frozen=True)
class Levels:
    """Where the last fit left each tract, against the market and the shared factors."""

    path: Floats  # (months fitted, tracts)
    mean: Floats  # (tracts,) over time
    doubt: Floats  # (tracts,) the variance of a month's position around that mean
    variance: float  # of levels across tracts: the prior of a new one

    def extended(self, tracts: int) -> "Levels":
        new = (0, tracts - len(self.mean))
        doubt = np.pad(self.doubt, new, constant_values=self.variance)
        return Levels(
            np.pad(self.path, ((0, 0), new)), np.pad(self.mean, new), doubt, self.variance
        )


class Cells(NamedTuple):
    """(months, tracts) statistics, and what the market's filter made of them."""

    mean: Floats
    precision: Floats
    shared: Floats  # the market and factors as each tract sees them, given sales up to that month
    evidence: Evidence  # the same cells, as the market's filter takes them
    cleaned: list[Cleaned]  # each month's sales, as they were counted


def weigh(
    market: Market, levels: Levels, start: Belief, months: Sequence[Adjusted], elapsed: int = 0
) -> Cells:
    """`start` is the market's belief for the first of `months`, `elapsed` months into history."""
    tracts, system = len(levels.mean), market.system()
    exposure, states = market.exposure(tracts), len(system.transition)
    belief = Belief(start.mean[:states].copy(), start.covariance[:states, :states].copy())
    mean, precision, shared = np.zeros((3, len(months), tracts))
    signals = exposure.shape[1]
    evidence = Evidence(
        np.zeros((len(months), signals, signals)),
        np.zeros((len(months), signals)),
        np.zeros((len(months), signals)),
        np.zeros(len(months)),
    )
    cleaned = []
    for t, sales in enumerate(months):
        counted = Cleaned(*np.empty((3, 0)))
        if len(sales.value):
            position = levels.path[min(elapsed + t, len(levels.path) - 1)]
            expected = exposure @ (system.readout @ belief.mean) + position
            doubt = system.readout[MARKET] @ belief.covariance @ system.readout[MARKET]
            counted, evidence.jump[t] = _clean_month(sales, expected, levels.doubt, doubt)
            precision[t] = np.bincount(sales.tract, counted.weight / sales.noise, tracts)
            total = np.bincount(sales.tract, counted.weight / sales.noise * counted.value, tracts)
            np.divide(total, precision[t], out=mean[t], where=precision[t] > 0)
            # To the market, a tract's own movement is more noise.
            diluted = precision[t] / (1 + precision[t] * levels.doubt)
            collapsed = collapse(exposure, mean[t] - levels.mean, diluted)
            evidence.design[t], evidence.value[t], evidence.precision[t] = collapsed
            belief.covariance[0, 0] += evidence.jump[t]
            rows = evidence.design[t] @ system.readout
            observe(belief, rows, evidence.value[t], evidence.precision[t])
        cleaned.append(counted)
        shared[t] = exposure @ (system.readout @ belief.mean)
        belief = predict(system, belief, False)
    return Cells(mean, precision, shared, evidence, cleaned)


def _clean_month(
    sales: Adjusted, expected: Floats, tract_doubt: Floats, market_doubt: float
) -> tuple[Cleaned, float]:
    """The cleaned log prices, and the variance that a break in the market adds to the trend."""
    centre, doubt, jump = expected[sales.tract], tract_doubt[sales.tract], 0.0
    count = len(centre)
    if count < SALES_TO_CENTRE:
        doubt = doubt + market_doubt
    else:
        shift = float(np.median(sales.value - centre))
        centre, sold_in = centre + shift, np.count_nonzero(np.bincount(sales.tract))
        variance = market_doubt + np.pi / 2 * (sales.noise.mean() / count + doubt.mean() / sold_in)
        is_broad = count >= BREAK_SALES and sold_in >= min(BREAK_TRACTS, len(expected))
        if is_broad and shift**2 > BREAK_SD**2 * variance:
            jump = shift**2
    cleaned = clean(sales.value - centre, sales.noise, doubt)
    return cleaned._replace(value=centre + cleaned.value), jump
