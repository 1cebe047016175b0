"""Estimating the parameters of the market's filter and of independent tracts."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..sales import Adjusted
from .cells import Cells, Levels, weigh
from .market import Market, fit_dynamics
from .online import Filters, track
from .tracts import fit_independent

# However alike the known tracts are, a new one may differ by this much in log price.
LEAST_LEVEL_SD = 0.1


def tract_centres(points: Floats, tract: Ints) -> Floats:
    """The median position of each tract's sales; NaN where none has one."""
    located = np.isfinite(points).all(axis=1)
    centres = np.full((tract.max() + 1, 2), np.nan)
    if located.any():
        order = np.flatnonzero(located)[np.argsort(tract[located], kind="stable")]
        names, firsts = np.unique(tract[order], return_index=True)
        centres[names] = [np.median(own, axis=0) for own in np.split(points[order], firsts[1:])]
    return centres


def levels_of(path: Floats, precision: Floats) -> Levels:
    """Summarise each tract's path against the market, given the precision of its monthly means."""
    total = np.maximum(precision.sum(axis=0), 1e-300)
    mean = np.sum(precision * path, axis=0) / total
    wander = np.sum(precision * (path - mean) ** 2) / total.sum()
    variance = max(float(np.mean(mean**2)), LEAST_LEVEL_SD**2)
    return Levels(path, mean, wander + 1 / (total + 1 / variance), variance)


def fit_filters(market: Market, levels: Levels, months: list[Adjusted]) -> tuple[Filters, Cells]:
    """The market's dynamics, then independent tracts on what the market leaves."""
    # The variances must allow for turns themselves, or a turn's first months would be missed.
    steady = replace(market, follows_turns=False)
    cells = weigh(steady, levels, market.prior(market.system()), months)
    market = replace(market, dynamics=fit_dynamics(market, cells.evidence), follows_turns=True)
    cells = weigh(market, levels, market.prior(market.system()), months)
    alone = fit_independent(cells.mean - cells.shared, cells.precision, levels.variance)
    filters = Filters(market, levels, (alone,))
    paths = track(filters, months, np.empty((0, len(levels.mean))), range(1))
    return replace(filters, levels=levels_of(paths.own, cells.precision)), cells
