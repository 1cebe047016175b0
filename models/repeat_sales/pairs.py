"""The indexes that use only pairs of sales: Bailey–Muth–Nourse and Case-Shiller."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..arrays import Floats, Ints
from .records import PeriodIndex, Transactions, best_connected, consecutive, rebased, unknown_index

# No pair's variance is taken to be below this share of the average. Set by judgement.
LEAST_VARIANCE_SHARE = 1e-3


class Pairs(NamedTuple):
    """The best-connected set of pairs. `bought` and `sold` are positions in `periods`."""

    periods: Ints
    bought: Ints
    sold: Ints
    paid: Floats  # log price
    fetched: Floats

    def instrumented(self, at_purchase: Floats, at_sale: Floats) -> Floats:
        """Z'X of section 5.2, where a row of X is -`at_purchase` and +`at_sale`."""
        size = len(self.periods)
        rows = np.concatenate([self.bought, self.bought, self.sold, self.sold])
        columns = np.concatenate([self.bought, self.sold, self.bought, self.sold])
        entries = np.concatenate([at_purchase, -at_sale, -at_purchase, at_sale])
        sums = np.bincount(rows * size + columns, entries, size * size)
        return np.asarray(sums, np.float64).reshape(size, size)

    def residual_variance(self, squares: Floats) -> float:
        freedom = len(squares) - len(self.periods) + 1
        return float(squares.sum()) / freedom if freedom else np.nan


def connected_pairs(sales: Transactions) -> Pairs | None:
    earlier, later = consecutive(sales.home, sales.period)
    if not len(later):
        return None
    linked = best_connected(sales.period[earlier], sales.period[later])
    rows = np.array([earlier[linked], later[linked]])
    periods, position = np.unique(sales.period[rows], return_inverse=True)
    return Pairs(periods, *position, *sales.log_price[rows])


def _inverse_from_base(matrix: Floats) -> Floats:
    """The inverse with the first period held fixed, which leaves zeros in its row and column."""
    return np.pad(np.asarray(np.linalg.inv(matrix[1:, 1:]), np.float64), ((1, 0), (1, 0)))


def bailey_muth_nourse(sales: Transactions, periods: int) -> PeriodIndex:
    """The geometric index: least squares on the log price changes of (16), unweighted."""
    if (pairs := connected_pairs(sales)) is None:
        return unknown_index(periods)
    growth, size = pairs.fetched - pairs.paid, len(pairs.periods)
    inverse = _inverse_from_base(pairs.instrumented(np.ones(len(growth)), np.ones(len(growth))))
    net = np.bincount(pairs.sold, growth, size) - np.bincount(pairs.bought, growth, size)
    effects = inverse @ net
    variance = pairs.residual_variance((growth - effects[pairs.sold] + effects[pairs.bought]) ** 2)
    return rebased(periods, pairs.periods, effects, variance * inverse)


def variance_by_gap(gap: Ints, residual: Floats) -> Floats:
    """(17) with both coefficients non-negative, relative to the mean squared residual."""
    squares = residual**2 / max(float(np.mean(residual**2)), 1e-18)
    columns = np.column_stack([np.ones(len(gap)), gap])
    return np.maximum(columns @ nnls(columns, squares)[0], LEAST_VARIANCE_SHARE)


def case_shiller(sales: Transactions, periods: int, *, weighted: bool = True) -> PeriodIndex:
    """The arithmetic index: the three steps of section 5.2, or only the first."""
    if (pairs := connected_pairs(sales)) is None:
        return unknown_index(periods)
    paid, fetched = np.exp(np.array([pairs.paid, pairs.fetched]) - np.median(pairs.paid))

    def solve(weight: Floats) -> tuple[Floats, Floats, Floats]:
        products = pairs.instrumented(weight * paid, weight * fetched)
        inverse = _inverse_from_base(products)
        reciprocal = np.append(1.0, -inverse[1:] @ products[:, 0])
        residual = fetched * reciprocal[pairs.sold] - paid * reciprocal[pairs.bought]
        return reciprocal, residual, inverse

    weight = np.ones(len(paid))
    reciprocal, residual, inverse = solve(weight)
    if weighted:
        gap = pairs.periods[pairs.sold] - pairs.periods[pairs.bought]
        weight = 1 / variance_by_gap(gap, residual)
        reciprocal, residual, inverse = solve(weight)
    # A pair's error grows with its price. Its own residual would say 0 in a period with one pair.
    size = paid * reciprocal[pairs.bought] * fetched * reciprocal[pairs.sold]
    spread = weight * size * pairs.residual_variance(weight * residual**2 / size)
    covariance = inverse @ pairs.instrumented(spread, spread) @ inverse.T
    relative = covariance / (reciprocal[:, None] * reciprocal)
    return rebased(periods, pairs.periods, -np.log(reciprocal), relative)
