"""Forecast variances from the errors really made. ConfHedge itself gives only a point."""

import numpy as np

from ..arrays import Z90, Floats

# Errors count half after this long: volatility comes and goes within a housing cycle.
HALF_LIFE_YEARS = 2.0
# How many independent errors the prior variance, and the Gaussian quantile, are each worth.
PRIOR_ERRORS, GAUSSIAN_ERRORS = 1.0, 10.0


def recent_mean(squares: Floats, prior: float, half_life: float, prior_weight: float) -> float:
    """The discounted mean of `squares` (oldest first, NaN skipped), with `prior` before them."""
    known = squares[np.isfinite(squares)]
    weights = 0.5 ** (np.arange(len(known), -1, -1) / half_life)
    weights[0] *= prior_weight
    return float(weights @ np.append(prior, known) / weights.sum())


def recent_variance(errors: Floats, prior: float, horizon: int, per_year: int) -> float:
    """The recent mean squared error. Overlapping errors tell less, so memory grows with horizon."""
    half_life = HALF_LIFE_YEARS * per_year + horizon
    return recent_mean(errors**2, prior, half_life, PRIOR_ERRORS * horizon)


def widening(scores: Floats, horizon: int) -> float:
    """The factor on a variance with which past intervals would have covered 90%.

    `scores` are errors over the standard deviations then given. With few, the factor is near 1.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    if not len(sizes):
        return 1.0
    trust = len(sizes) / (len(sizes) + GAUSSIAN_ERRORS * np.sqrt(horizon))
    return float(1 + trust * (np.quantile(sizes, 0.9) / Z90 - 1)) ** 2
