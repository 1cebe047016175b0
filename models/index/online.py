"""The online step: with parameters fixed, from monthly sales to every area's index.

The market and the shared factors are filtered first. Each cluster is then filtered on what they
leave, once for every posterior draw of the partition, and the draws are mixed. The cost is linear
in months and, with clusters of bounded size, in tracts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..pricing.drift import MixDoubt
from ..sales import Adjusted
from .cells import Cells, Levels, Weighed, weigh
from .kalman import Belief, Smoothed, smooth, with_base_sums
from .market import SEASON, Market
from .own_share import first_doubts, own_shares, seen_shares
from .tract_smoother import first_beliefs, smooth_tracts
from .tracts import Grouping
from .widening import Widening


@dataclass(frozen=True)
class Filters:
    """The fitted parameters of all the filters."""

    market: Market
    levels: Levels
    groupings: tuple[Grouping, ...]
    # What the models of schema 1 have for `widening`: a factor for the variance of all areas' own.
    understated: float = 1.0
    widening: Widening | None = None
    mix_doubt: MixDoubt | None = None
    link: Floats | None = None  # of `chain_link`, for the first group, which is the market

    def extended(self, tracts: int) -> "Filters":
        """With new tracts at the end, which start from the prior."""
        groupings = tuple(grouping.extended(tracts) for grouping in self.groupings)
        return replace(self, levels=self.levels.extended(tracts), groupings=groupings)


class FilterState(NamedTuple):
    """Every filter's belief, `elapsed` months into history."""

    elapsed: int
    market: Belief
    clusters: tuple[Floats, ...]  # by grouping
    surprise: float = 0.0
    alone: Floats | None = None  # of `seen_shares`


class Moments(NamedTuple):
    """(months, areas) arrays in logs. The areas are the tracts, then the groups of tracts."""

    level: Floats  # the price of the market's average home
    based: Floats  # the same, less its mean over the base period
    variance: Floats  # of that, which is the log index
    predicted: Floats  # the level, given earlier months only
    predicted_variance: Floats


class Paths(NamedTuple):
    areas: Moments
    season: Floats  # (months,) to take from an index for its seasonally adjusted twin
    own: Floats  # (months, tracts) each tract against the market and the shared factors
    cells: Cells
    checkpoint: FilterState
    signals: Smoothed  # of the market's filter
    own_share: Floats  # (months, areas) how much of the index rests on the area's own sales


def first_checkpoint(filters: Filters) -> FilterState:
    system = filters.market.system()
    clusters = tuple(first_beliefs(each, filters.levels.variance) for each in filters.groupings)
    return FilterState(
        0, with_base_sums(filters.market.prior(system), len(system.readout)), clusters
    )


def _spread(weights: Floats, covariance: Floats) -> Floats:
    """(months, rows): the variance of each row of `weights` times the signals."""
    products = (weights[:, :, None] * weights[:, None]).reshape(len(weights), -1)
    return covariance.reshape(len(covariance), -1) @ products.T


def chain_link(level: Floats, sold: Floats) -> Floats:
    """(months,) what chains the market's level, from (months, tracts) levels and counts of sales.

    Each month's change weights the tracts by their sales up to the end of that year of history.
    With the weights of all history, a tract that grows busy would restate the market's past.
    """
    ends = np.minimum(np.arange(1, len(sold)) // 12 * 12 + 11, len(sold) - 1)
    so_far = sold.cumsum(axis=0)
    shares = so_far / np.maximum(so_far.sum(axis=1, keepdims=True), 1)
    link = np.append(0, np.sum((shares[ends] - shares[-1]) * np.diff(level, axis=0), axis=1))
    return link.cumsum() - link.sum()


def _loading_doubt(filters: Filters, market: Smoothed, groups: Floats, seen: Floats) -> Floats:
    """(months, areas) the variance from what is unknown about the tracts' loadings."""
    squares = market.based**2 + np.einsum("tii->ti", market.based_covariance)
    # A tract's own sales make up for a wrong loading.
    of_tracts = (1 - seen) * (squares @ filters.market.exposure_doubt(groups.shape[1]).T)
    return np.hstack([of_tracts, of_tracts @ groups.T**2])


def track(
    filters: Filters,
    months: Sequence[Adjusted | Weighed],
    groups: Floats,
    base: range,
    start: FilterState | None = None,
    keep: int = 0,
    wanted: Flags | None = None,
) -> Paths:
    """Filter and smooth `months`, the first of which is that of `start`, or of history.

    `groups` (groups, tracts) has the weights of larger areas, the market first. `base` and `keep`,
    the month of the checkpoint returned, count from the start of history. Empty months at the end
    are forecasts. With `wanted`, the paths hold only for those tracts and for groups of them.
    """
    start = start or first_checkpoint(filters)
    span, whole_base = range(start.elapsed, start.elapsed + len(months)), base
    base = range(base.start - start.elapsed, base.stop - start.elapsed)
    kept = keep - start.elapsed
    cells = weigh(
        filters.market, filters.levels, start.market, months, start.elapsed, start.surprise
    )
    market = smooth(filters.market.system(), start.market, cells.evidence, base, kept)
    exposure = filters.market.exposure(groups.shape[1])
    exposure = np.vstack([exposure, groups @ exposure])

    by_draw, beliefs, left = [], [], (cells.mean - cells.shared, cells.precision)
    for grouping, starts in zip(filters.groupings, start.clusters, strict=True):
        moments, checkpoints = smooth_tracts(grouping, starts, left, groups, base, kept, wanted)
        by_draw.append(moments)
        beliefs.append(checkpoints)
    draws = Moments(*np.stack(by_draw, axis=1))
    own = Moments(*np.mean(by_draw, axis=0))
    # The doubt about the partition: the draws' variance, and the error in a mean of so few.
    few = (len(by_draw) + 1) / max(len(by_draw) - 1, 1)
    variance = filters.understated * (own.variance + few * draws.based.var(axis=0))
    predicted_variance = own.predicted_variance + few * draws.predicted.var(axis=0)
    tracts, based = groups.shape[1], market.based @ exposure.T + own.based
    alone = first_doubts(tracts, filters.levels.variance) if start.alone is None else start.alone
    seen, alone = seen_shares(filters.groupings, alone, cells.precision, kept)
    shares = own_shares(seen, groups)
    if widening := filters.widening:
        variance *= 1 + widening.unseen * (1 - shares)
        scale = np.outer(widening.signals, widening.signals)
        market = market._replace(based_covariance=scale * market.based_covariance)
    variance += _loading_doubt(filters, market, groups, seen)
    if filters.mix_doubt:
        variance += filters.mix_doubt.variance(span, whole_base)[:, None]
    areas = Moments(
        market.signal @ exposure.T + own.level,
        based,
        _spread(exposure, market.based_covariance) + variance,
        market.predicted @ exposure.T + own.predicted,
        _spread(exposure, market.predicted_covariance) + predicted_variance,
    )
    if filters.link is not None and len(groups):
        link, at_base = (filters.link.take(each, mode="clip") for each in (span, whole_base))
        areas.level[:, tracts] += link
        areas.predicted[:, tracts] += link
        areas.based[:, tracts] += link - at_base.mean()
    surprise = cells.months[kept - 1].surprise if 0 < kept < len(months) else start.surprise
    checkpoint = FilterState(keep, market.checkpoint, tuple(beliefs), surprise, alone)
    season = market.based[:, SEASON]
    return Paths(areas, season, own.level[:, :tracts], cells, checkpoint, market, shares)
