"""Maximum likelihood for y = Xβ + Zτ + ε of (2), where a home's errors are correlated.

The autoregressive and the mixed effects model differ only in that correlation. Given it, one pass
over the resales yields the cross products of [X y Z]. A home lies in one area, so Z's own block is
diagonal, and β and the variances are found without returning to the sales.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.optimize import minimize_scalar

from ..arrays import Flags, Floats, Ints
from .records import PeriodIndex, Transactions, indicators, last_in_period, rebased

# The search range for the log of the areas' variance over the errors'.
# Both this and the floor below are numerical tolerances.
LOG_RATIO_BOUNDS = (-12.0, 8.0)
LEAST_VARIANCE = 1e-12


class Panel(NamedTuple):
    """Sales in order of home and period, with at most one per home and period."""

    sales: Transactions
    resale: Flags  # the row before is the same home's previous sale
    periods: Ints  # those with sales
    centre: float
    design: sparse.csr_array  # [X, y - centre, Z]


class Products(NamedTuple):
    """Cross products under the inverse of the errors' correlation matrix."""

    fixed: Floats  # (T + 1, T + 1) of [X y]
    crossed: Floats  # (T + 1, Z)
    areas: Floats  # (Z,)
    log_determinant: float  # of that matrix
    sales: int


class Solution(NamedTuple):
    log_likelihood: float
    effects: Floats  # (T,) μ + β, less the panel's centre
    variance: float  # of an error
    ratio: float  # the areas' variance over that
    precision: Floats  # of the effects, times the variance


def arrange(sales: Transactions) -> Panel:
    """A home recorded in two areas counts as two homes."""
    areas = int(sales.area.max()) + 1
    home = np.where(sales.home < 0, -1, sales.home * areas + sales.area)
    rows = last_in_period(home, sales.period)
    sales, home = sales.take(rows), home[rows]
    periods, position = np.unique(sales.period, return_inverse=True)
    centre = float(sales.log_price.mean())
    price = sparse.csr_array(sales.log_price[:, None] - centre)
    blocks = [indicators(position, len(periods)), price, indicators(sales.area, areas)]
    resale = np.append(False, (np.diff(home) == 0) & (home[1:] >= 0))
    return Panel(sales, resale, periods, centre, sparse.csr_array(sparse.hstack(blocks)))


def products_of(panel: Panel, gram: sparse.csr_array, log_determinant: float) -> Products:
    size = len(panel.periods) + 1
    top = gram[:size].toarray()
    areas = np.asarray(gram.diagonal()[size:], np.float64)
    return Products(top[:, :size], top[:, size:], areas, log_determinant, len(panel.resale))


def solve(products: Products, ratio: float) -> Solution:
    """β of (19) and the variance of (20), and the log of (5) at them."""
    shrunk = products.crossed * np.sqrt(ratio / (1 + ratio * products.areas))
    reduced = products.fixed - shrunk @ shrunk.T
    effects = np.asarray(np.linalg.solve(reduced[:-1, :-1], reduced[:-1, -1]), np.float64)
    squares = float(reduced[-1, -1] - effects @ reduced[:-1, -1])
    variance = max(squares / products.sales, LEAST_VARIANCE)
    log_determinant = products.log_determinant + np.log1p(ratio * products.areas).sum()
    deviance = products.sales * (np.log(2 * np.pi * variance) + 1) + log_determinant
    return Solution(-0.5 * float(deviance), effects, variance, ratio, reduced[:-1, :-1])


def _best(score: Callable[[float], float], bounds: tuple[float, float]) -> float:
    found = minimize_scalar(lambda x: -score(x), bounds=bounds, options={"xatol": 1e-3})
    return float(found.x)  # pyright: ignore[reportAttributeAccessIssue]


def _solve_ratio(products: Products) -> Solution:
    """(21)."""
    best = _best(lambda x: solve(products, np.exp(x)).log_likelihood, LOG_RATIO_BOUNDS)
    return solve(products, float(np.exp(best)))


def maximise(
    products_at: Callable[[float], Products], bounds: tuple[float, float]
) -> tuple[float, Solution, Floats]:
    """The correlation's parameter, the solution there, and Henderson's τ of (23)."""
    best = _best(lambda x: _solve_ratio(products_at(x)).log_likelihood, bounds)
    products = products_at(best)
    solution = _solve_ratio(products)
    left = np.append(-solution.effects, 1.0) @ products.crossed
    return best, solution, left / (1 / solution.ratio + products.areas)


def index_of(panel: Panel, solution: Solution, periods: int) -> PeriodIndex:
    variance = solution.variance if len(panel.resale) > len(panel.periods) else np.nan
    covariance = variance * scipy.linalg.inv(solution.precision)
    return rebased(periods, panel.periods, solution.effects, covariance)
