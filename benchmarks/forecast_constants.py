"""Chooses the constants of a market's forecasts, and scores the choice on a market left out.

python benchmarks/forecast_constants.py DATA_DIR CACHE_DIR

The markets are those of market_forecasts.py, with a sample of the stand-ins. Each real market
counts as much as each kind of stand-in. What ships is the choice with nothing left out.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from unittest import mock

import numpy as np
from market_forecasts import BASELINE, Market, errors, folders, groups, intervals, rms

from tractwise.models.arrays import Floats
from tractwise.models.forecasting import growth
from tractwise.models.forecasting import intervals as variances

# First these are chosen, by the RMS error at both horizons.
OF_MEANS = {
    "EVEN_HORIZON": (6, 12, 24),
    "PULL_PRIOR": (0.1, 0.3, 1.0),
    "SHARES": ((0.475, 0.375, 0.125, 0.025), (0.8, 0.15, 0.04, 0.01)),
}
# And then these, by the interval score. Until then they have their middle values.
OF_INTERVALS = {"CITY_SPREAD": (1.0, 1.5, 2.0), "NARROWEST": (0.5, 0.7, 1.0)}
HORIZONS = (3, 12)
# All that comes from one city is left out together.
FOLDS = [("seattle",), ("staten_island",), ("singapore", "singapore_tenth", "towns"), ()]

Constants = tuple[tuple[str, object], ...]


def scores(markets: list[Market], constants: Constants) -> dict[str, Floats]:
    with contextlib.ExitStack() as patches:
        for name, value in constants:
            module = growth if name in OF_MEANS else variances
            patches.enter_context(mock.patch.object(module, name, np.array(value)))
        found = errors(markets, horizons=HORIZONS)
    error = rms(found)
    return {"RMS error": error, "over the trend's": error / rms(found, BASELINE)} | intervals(found)


def chosen(scores_of: Callable[[str, Constants], dict[str, Floats]], names: list[str]) -> Constants:
    """Those with the least geometric mean score in these groups of markets."""
    best: Constants = tuple((name, values[1]) for name, values in OF_INTERVALS.items())
    for grid, score in ((OF_MEANS, "RMS error"), (OF_INTERVALS, "interval score")):
        tried = [
            tuple((dict(best) | dict(zip(grid, values, strict=True))).items())
            for values in itertools.product(*grid.values())
        ]
        losses = [np.log([scores_of(name, each)[score] for name in names]).mean() for each in tried]
        best = tried[np.argmin(losses)]
    return best


def main() -> None:
    markets = {
        name: own[:: 2 if name == "walks" else 6] for name, own in groups(*folders(__doc__)).items()
    }
    scores_of = functools.cache(lambda name, constants: scores(markets[name], constants))
    for left_out in FOLDS:
        constants = chosen(scores_of, [name for name in markets if name not in left_out])
        print(f"without {', '.join(left_out) or 'nothing'}: {dict(constants)}")
        for name in left_out or markets:
            own = scores_of(name, constants).items()
            print(f"  {name}:", ", ".join(f"{label} {x[-1]:.4f}" for label, x in own), flush=True)


if __name__ == "__main__":
    main()
