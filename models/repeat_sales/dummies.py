"""The time-dummy hedonic index."""

import numpy as np
import scipy.linalg
from scipy import sparse

from .records import PeriodIndex, Transactions, best_connected, indicators, rebased, unknown_index

# A combination of features is dropped if areas and periods explain all but this share of it.
# A numerical tolerance.
COLLINEAR_BELOW = 1e-9


def time_dummy(sales: Transactions, periods: int) -> PeriodIndex:
    """Least squares of log price on the features and a dummy for each period and each area.

    Periods are connected through the areas that have sales in both.
    """
    if not len(sales.period):
        return unknown_index(periods)
    sales = sales.take(best_connected(sales.period, periods + sales.area))
    known, period = np.unique(sales.period, return_inverse=True)
    areas, area, counts = np.unique(sales.area, return_inverse=True, return_counts=True)
    in_period, in_area = indicators(period, len(known))[:, 1:], indicators(area, len(areas))
    values = np.column_stack([sales.features, sales.log_price])
    values = values - values.mean(axis=0)
    lengths = np.maximum(np.linalg.norm(values, axis=0), 1e-6)
    values[:, :-1] /= lengths[:-1]

    # Absorb the areas, then the periods, and regress what is left of price on the features.
    values -= (in_area.T @ values / counts[:, None])[area]
    table = sparse.csr_array(in_period.T @ in_area).toarray()
    inverse = scipy.linalg.pinvh(np.diag(table.sum(axis=1)) - table / counts @ table.T)
    by_period = in_period.T @ values
    explained = inverse @ by_period
    left = values.T @ values - by_period.T @ explained
    spread, rank = scipy.linalg.pinvh(left[:-1, :-1], atol=COLLINEAR_BELOW, return_rank=True)
    slopes = spread @ left[:-1, -1]

    freedom = len(period) - len(areas) - len(known) + 1 - rank
    variance = (left[-1, -1] - slopes @ left[:-1, -1]) / freedom if freedom > 0 else np.nan
    effects = explained[:, -1] - explained[:, :-1] @ slopes
    covariance = variance * (inverse + explained[:, :-1] @ spread @ explained[:, :-1].T)
    return rebased(periods, known, np.append(0.0, effects), np.pad(covariance, ((1, 0), (1, 0))))
