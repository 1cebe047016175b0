"""Forecast variances from the errors really made. ConfHedge itself gives only a point."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Z90, Floats, Ints

# Errors count half after this long: volatility comes and goes within a housing cycle.
# This and the next were chosen on the FHFA and Case-Shiller data.
HALF_LIFE_YEARS = 1.0
# How far one miss widens the next interval, for a forecast of one quarter.
WIDENING_PER_MISS = 0.07
# Misses come in runs, and by the end of one the recent errors have widened the interval already.
# Set by judgement.
MOST_WIDENING = 2.0
# A market's own errors move its standard deviation no further than this from the expected one.
# `WIDEST` is set by judgement.
NARROWEST, WIDEST = 0.5, 2.0
# The most that a market's standard deviation can be a year ahead. It goes with the horizon's root.
# Set by judgement.
LARGEST_YEARLY_SD = 0.2
# One city's errors are this many times those of the prior's states, whose indexes are smoother.
# benchmarks/forecast_constants.py chooses this and `NARROWEST`.
CITY_SPREAD = 1.5
LEAST_VARIANCE = 1e-10  # a numerical tolerance
# The probability of an outcome below each of a forecast's numbers.
QUANTILES = {
    **{"value": 0.5, "lower": 0.05, "upper": 0.95},
    **{"q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9},
}
_SCORES = ndtri(list(QUANTILES.values()))


def quantiles(mean: Floats, deviation: Floats) -> Floats:
    """Those of `QUANTILES`, along a new last axis."""
    return mean[..., None] + deviation[..., None] * _SCORES


def probability_below(level: Floats | float, mean: Floats, deviation: Floats) -> Floats:
    return ndtr((level - mean) / np.maximum(deviation, np.finfo(float).tiny ** 0.5))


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
    """A factor on the variance, at least 1, that rises with each miss and falls with each hit.

    It rests where one interval in ten misses. `scores` are the errors so far, oldest first, over
    the standard deviations that were given with them.
    """
    misses = np.abs(scores[np.isfinite(scores)]) > Z90
    surplus = np.cumsum(np.append(0.0, misses - 0.1))
    pace = WIDENING_PER_MISS / np.sqrt(horizon * per_year / 4)
    return float(np.exp(2 * min(pace * (surplus[-1] - surplus.min()), np.log(MOST_WIDENING))))


def _largest_variance(horizons: Ints | int) -> Floats:
    return LARGEST_YEARLY_SD**2 * np.asarray(horizons) / 12


def expected_variance(own: Floats, elsewhere: Floats | None, horizons: Ints) -> Floats:
    """Of a market's errors, before any is seen. `own[h - 1]` is what its trend claims h months
    ahead, and `elsewhere` the standard deviation of errors in the prior's markets.

    The trend's claim is too small after calm years and too large after wild ones. Given a prior, it
    only says how well the index itself is known.
    """
    variance = own[horizons - 1] if elsewhere is None else own[0] + (CITY_SPREAD * elsewhere) ** 2
    return np.clip(variance, LEAST_VARIANCE, _largest_variance(horizons))


def market_variance(errors: Floats, expected: Floats, horizon: int) -> float:
    """The last of `expected`, scaled by how the recent errors compare with what was expected."""
    ratio = recent_variance(errors / np.sqrt(expected), 1.0, horizon, 12)
    variance = expected[-1] * np.clip(ratio, NARROWEST**2, WIDEST**2)
    return float(min(variance, _largest_variance(horizon)))
