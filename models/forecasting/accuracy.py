"""Forecasts against what happened, and against their rivals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..arrays import Z90, Floats

# With fewer forecasts the test's normal approximation means nothing. Set by judgement.
FEWEST_FOR_TEST = 8


def clark_west(actual: Floats, benchmark: Floats, forecast: Floats, horizon: int) -> float | None:
    """The one-sided p-value of Clark and West's test that `forecast` improves on `benchmark`.

    Errors beyond one step overlap, so the variance is Newey and West's, with horizon − 1 lags.
    """
    gain = (actual - benchmark) ** 2 - (actual - forecast) ** 2 + (benchmark - forecast) ** 2
    if len(gain) < max(FEWEST_FOR_TEST, horizon + 1):
        return None
    centred = gain - gain.mean()
    variance = centred @ centred
    for lag in range(1, horizon):
        variance += 2 * (1 - lag / horizon) * (centred[lag:] @ centred[:-lag])
    return float(ndtr(-gain.sum() / np.sqrt(variance))) if variance > 0 else None


def compare(
    actual: Floats, mean: Floats, variance: Floats, rivals: Mapping[str, Floats], horizon: int
) -> dict[str, Any]:
    """JSON-ready scores over the rows whose `actual` is known. `rivals` must include `ar1`."""
    rows = np.isfinite(actual) & np.isfinite(mean)
    if not rows.any():
        return {"count": 0}
    actual, mean, benchmark = actual[rows], mean[rows], rivals["ar1"][rows]
    reference = float(np.mean((actual - benchmark) ** 2))

    def score(forecast: Floats) -> dict[str, float | None]:
        msfe = float(np.mean((actual - forecast) ** 2))
        return {
            "msfe": msfe,
            "msfe_ratio": msfe / reference if reference else None,
            "clark_west_p": clark_west(actual, benchmark, forecast, horizon),
        }

    return {
        "count": len(actual),
        "coverage": float(np.mean(np.abs(actual - mean) <= Z90 * np.sqrt(variance[rows]))),
        **score(mean),
        "rivals": {name: score(forecast[rows]) for name, forecast in rivals.items()},
    }
