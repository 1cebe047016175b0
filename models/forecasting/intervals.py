"""Forecast variances from the errors really made. ConfHedge itself gives only a point."""

import numpy as np

from ..arrays import Z90, Floats

# Errors count half after this long: volatility comes and goes within a housing cycle.
HALF_LIFE_YEARS = 1.0
# How far one miss widens the next interval, for a forecast of one quarter.
WIDENING_PER_MISS = 0.07


def recent_mean(squares: Floats, prior: float, half_life: float, prior_weight: float) -> float:
    """The discounted mean of `squares` (oldest first, NaN skipped), with `prior` before them."""
    known = squares[np.isfinite(squares)]
    weights = 0.5 ** (np.arange(len(known), -1, -1) / half_life)
    weights[0] *= prior_weight
    return float(weights @ np.append(prior, known) / weights.sum())


def recent_variance(errors: Floats, prior: float, horizon: int, per_year: int) -> float:
    """The recent mean squared error. Overlapping errors tell less, so memory grows with horizon."""
    half_life = HALF_LIFE_YEARS * per_year + horizon
    return recent_mean(errors**2, prior, half_life, prior_weight=horizon)


def widening(scores: Floats, horizon: int, per_year: int) -> float:
    """A factor on the variance, never below 1, that rises with each miss and falls with each hit.

    It rests where one interval in ten misses. `scores` are the errors so far, oldest first, over
    the standard deviations that were given with them.
    """
    misses = np.abs(scores[np.isfinite(scores)]) > Z90
    surplus = np.cumsum(np.append(0.0, misses - 0.1))
    pace = WIDENING_PER_MISS / np.sqrt(horizon * per_year / 4)
    return float(np.exp(2 * pace * (surplus[-1] - surplus.min())))
