"""Which segment a home is in: by the value of a feature, or by what it was expected to fetch.

A price tier must not depend on the sale's own price. A home that fetched too much by chance would
then land in a higher tier, and every tier's index would stay within its own bounds.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..sales import Sales, positions_in
from .hedonics import Hedonics, as_labels

PRICE_TIER = -1  # in place of a feature's position
NO_SEGMENT = -1  # of a home whose feature is missing, or has a value that no segment covers
THIRDS, OTHER = ("low", "middle", "high"), "other"
# Each segment adds two states to the market's filter, and a set of indexes to publish.
# A bound on cost.
MOST_SEGMENTS = 12
LEAST_SEGMENT_SALES = 30  # set by judgement


@dataclass(frozen=True)
class Segmentation:
    feature: int
    names: tuple[str, ...]
    bounds: Floats  # where each segment after the first begins, if amounts are cut into thirds
    tract_levels: Floats  # (tracts,) in log price, against the market; for price tiers

    def of(self, hedonics: Hedonics, sales: Sales, tract: Ints) -> Ints:
        """Each home's position among `names`."""
        if len(self.bounds):
            amounts = _amounts(self.feature, self.tract_levels, hedonics, sales, tract)
            third = np.searchsorted(self.bounds, amounts, side="right")
            return np.where(np.isnan(amounts), NO_SEGMENT, third)
        labels = as_labels(
            sales.homes.numbers[:, self.feature], sales.homes.labels[:, self.feature]
        )
        named = positions_in(self.names, labels)
        rest = self.names.index(OTHER) if OTHER in self.names else NO_SEGMENT
        return np.where((named < 0) & (labels != ""), rest, named)


def _amounts(feature: int, levels: Floats, hedonics: Hedonics, sales: Sales, tract: Ints) -> Floats:
    if feature == PRICE_TIER:
        level = np.append(levels, 0.0)[np.minimum(tract, len(levels))]
        return level + hedonics.effects(sales).sum(axis=1)
    # Registers write zero for an amount that they do not know.
    return np.where(sales.homes.numbers[:, feature] == 0, np.nan, sales.homes.numbers[:, feature])


def _in_thirds(feature: int, levels: Floats, amounts: Floats) -> Segmentation | None:
    """Where many homes tie, there may only be a low and a high segment."""
    amounts = amounts[np.isfinite(amounts)]
    if len(amounts) < len(THIRDS) * LEAST_SEGMENT_SALES:
        return None
    bounds = np.unique(np.quantile(amounts, [1 / 3, 2 / 3], method="nearest"))
    bounds = bounds[bounds > amounts.min()]
    if not len(bounds):
        bounds = np.unique(amounts)[1:2]
    names = THIRDS if len(bounds) == 2 else THIRDS[::2]
    return Segmentation(feature, names, bounds, levels) if len(bounds) else None


def choose_segments(
    feature: int, hedonics: Hedonics, sales: Sales, tract: Ints, levels: Floats
) -> Segmentation | None:
    """From the homes that have sold, and their tracts' `levels`. None if they are too few."""
    none = np.empty(0)
    if feature == PRICE_TIER:
        levels = levels - levels[tract].mean()
        return _in_thirds(feature, levels, _amounts(feature, levels, hedonics, sales, tract))
    labels = as_labels(sales.homes.numbers[:, feature], sales.homes.labels[:, feature])
    names, counts = np.unique(labels[labels != ""], return_counts=True)
    order = np.argsort(-counts, kind="stable")
    # An amount that takes a few values, as bedrooms do, is as good as a label.
    # The 1% is set by judgement.
    is_varied = counts[order[MOST_SEGMENTS - 1 :]].sum() > 0.01 * counts.sum()
    if len(hedonics.terms[feature].knots) and is_varied:
        return _in_thirds(feature, none, _amounts(feature, none, hedonics, sales, tract))
    common = order[counts[order] >= LEAST_SEGMENT_SALES][:MOST_SEGMENTS]
    chosen = set(names[common].tolist())
    if counts.sum() - counts[common].sum() >= LEAST_SEGMENT_SALES:
        chosen = {*names[common[: MOST_SEGMENTS - 1]].tolist(), OTHER}
    return Segmentation(feature, tuple(sorted(chosen)), none, none) if chosen else None
