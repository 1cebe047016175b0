"""Estimating the parameters of the market's filter and of independent tracts."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..sales import Adjusted
from .cells import Cells, Levels, first_ahead, weigh
from .market import Market, fit_dynamics
from .online import Filters
from .tract_smoother import LEVEL, own_paths
from .tracts import fit_independent

# However alike the known tracts are, a new one may differ by this much in log price.
# Set by judgement.
LEAST_LEVEL_SD = 0.1
# The ordinary shocks are fitted without those large ones that would stand out even if the ordinary
# were this many times their size. Left to themselves, large shocks explain every turn away, and the
# filter is then slow at the next. Of 1, 3 and 10, this predicted seven markets' next months best.
LIVELIER = 3


def tract_centres(points: Floats, tract: Ints) -> Floats:
    """The median position of each tract's sales; NaN where none has one."""
    located = np.isfinite(points).all(axis=1)
    centres = np.full((tract.max() + 1, 2), np.nan)
    if located.any():
        order = np.flatnonzero(located)[np.argsort(tract[located], kind="stable")]
        names, firsts = np.unique(tract[order], return_index=True)
        centres[names] = [np.median(own, axis=0) for own in np.split(points[order], firsts[1:])]
    return centres


def levels_of(path: Floats, cells: tuple[Floats, Floats], shared_error: float = 0.0) -> Levels:
    """From each tract's path against the market, and its monthly means with their precisions.

    The mean level is not shrunk. Otherwise thin tracts that are all cheap would lower the market
    in the months in which they sell.
    """
    left, precision = cells
    total = np.maximum(precision.sum(axis=0), 1e-300)
    mean, of_path = (np.sum(precision * each, axis=0) / total for each in (left, path))
    wander = np.sum(precision * (path - of_path) ** 2) / total.sum()
    variance = max(float(np.mean(of_path**2)), LEAST_LEVEL_SD**2)
    return Levels(path, mean, wander + np.minimum(1 / total, variance), variance, shared_error)


def fit_filters(
    market: Market, levels: Levels, months: list[Adjusted], keeps_dynamics: bool = False
) -> tuple[Filters, Cells]:
    """The market's dynamics and large shocks, then independent tracts on what the market leaves."""
    cells = weigh(market, levels, first_ahead(market), months)
    if not keeps_dynamics:
        trend, slope = (LIVELIER * sd for sd in market.dynamics[:2])
        lively = replace(market, dynamics=market.dynamics._replace(trend_sd=trend, slope_sd=slope))
        dynamics = fit_dynamics(market, _with_shocks(lively, cells).evidence_of(cells.evidence))
        market = _with_shocks(replace(market, dynamics=dynamics), cells)
    left, sold = cells.mean - cells.shared, cells.precision
    sold = sold / (1 - sold * levels.shared_error)
    alone, shared_error = fit_independent(left, sold, levels.variance)
    filters, seen = Filters(market, levels, (alone,)), (left, sold / (1 + sold * shared_error))
    path = own_paths(alone, levels.variance, seen)[LEVEL]
    return replace(filters, levels=levels_of(path, seen, shared_error)), cells


def _with_shocks(market: Market, cells: Cells) -> Market:
    return replace(market, shocks=replace(market, shocks=None).all_shocks(cells.common))
