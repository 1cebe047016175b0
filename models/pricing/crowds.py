"""Crowds: far more sales at one spot, on one day or in one tract than such a month has had.

They are a block of flats or a portfolio, whose prices were set together and often only allocated.
So a crowd counts as one sale. Prices play no part in finding one.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Floats, Ints
from ..sales import Sales

# A group's usual size is its third largest in the 13 months around, so that neither a busy season
# nor a block that is sold over two months passes for the other. Both are set by judgement.
WINDOW_MONTHS, RANK = 13, 3
# A crowd has more than this many times the usual sales, plus a margin. Both are set by judgement.
# With simulated Poisson counts, chance makes a crowd of under one tract-month in 10,000 given a
# full window, whatever the tract's size. A history of under six months takes a higher rank.
TIMES_USUAL, MARGIN = 2, 4


class Crowds(NamedTuple):
    """Columns are the month's busiest spot, its busiest day, each tract, and then a new tract."""

    first_month: int
    usual: Floats  # (months, columns) sales
    others: Floats  # (months, columns) the month's usual sales outside that group

    def of_tracts(self, tracts: Ints) -> "Crowds":
        """With these alone, numbered in their order."""
        columns = [0, 1, *(2 + tracts), -1]
        return Crowds(self.first_month, self.usual[:, columns], self.others[:, columns])

    def counts(self, sales: Sales, tract: Ints) -> Floats:
        """What each sale counts for, among all the sales of its month."""
        count, month = np.ones(len(tract)), sales.month - self.first_month
        if len(tract) <= MARGIN:
            return count
        row, month = np.clip(month, 0, len(self.usual) - 1), month - month.min()
        columns = 0, 1, np.minimum(2 + tract, self.usual.shape[1] - 1)
        for group, column in zip(_groups(sales, month, tract), columns, strict=True):
            size = np.bincount(group, count)[group]
            if size.max() > MARGIN:
                # Where the rest of the month is busy too, or there never is a rest, it is no crowd.
                others, usual = np.bincount(month, count)[month] - size, self.others[row, column]
                busier = np.maximum(others / np.maximum(usual, 1), 1)
                limit = TIMES_USUAL * self.usual[row, column] * busier + MARGIN
                count = np.where((size > limit) & (usual > 0), count / size, count)
        return count


def _groups(sales: Sales, month: Ints, tract: Ints) -> list[Ints]:
    """Each sale's group in its month: by spot, by day and by tract. An unknown one is alone."""
    # As whole numbers, to about a metre.
    north, east = np.nan_to_num((sales.homes.position + 180) * 1e5, nan=-1).astype(np.int64).T
    spot = np.where(north < 0, -1 - np.arange(len(tract)), (month << 51) + (north << 26) + east)
    spot = np.unique(spot, return_inverse=True)[1]
    day = np.arange(len(tract)) if sales.day is None else 32 * month + sales.day
    return [spot, day, (tract.max() + 1) * month + tract]


def _usual(counts: Floats) -> Floats:
    months = len(counts)
    length = min(WINDOW_MONTHS, months)
    ranked = np.sort(sliding_window_view(counts, length, axis=0))[:, :, -min(RANK, length // 2)]
    return ranked[np.clip(np.arange(months) - length // 2, 0, months - length)]


def fit_crowds(sales: Sales, tract: Ints) -> Crowds | None:
    """For sales sorted by month. None while months are too few to tell."""
    month = sales.month - sales.month[0]
    if len(np.unique(month)) < RANK:
        return None
    counts = np.zeros((month[-1] + 1, 2 + tract.max() + 1))
    np.add.at(counts, (month, 2 + tract), 1)
    for column, group in enumerate(_groups(sales, month, tract)[:2]):
        np.maximum.at(counts[:, column], month, np.bincount(group)[group])
    usual, others = _usual(counts), _usual(np.bincount(month)[:, None] - counts)
    # A tract that has only just joined, like a new one, may be as busy as the busiest.
    is_new = np.append(~counts[: len(counts) - RANK + 1].any(axis=0), True)
    busiest = np.arange(len(usual)), 2 + usual[:, 2:].argmax(axis=1)
    usual, others = (
        np.where(is_new, each[busiest][:, None], np.pad(each, ((0, 0), (0, 1))))
        for each in (usual, others)
    )
    return Crowds(int(sales.month[0]), usual, others)
