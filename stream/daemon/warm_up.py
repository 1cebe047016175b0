"""Compile, or read from the cache, the kernels that a model in service needs.

A daemon does so in a thread as it starts. On a new installation the worker that makes the first
fit then finds the slowest of its kernels already in the cache.
"""

import threading

import numpy as np

from ...models.forecasting.bank import Bank, Forgetting, subsets
from ...models.index.tract_smoother import first_beliefs, smooth_tracts
from ...models.index.tracts import alone
from ...models.pricing.comparables import Described, match


def _smoother() -> None:
    grouping, one = alone(1, 0.9, 0.01), np.ones((1, 1))
    smooth_tracts(grouping, first_beliefs(grouping, 1.0), (one, one), one, range(1), 0)


def _comparables() -> None:
    first = np.zeros(1, np.int64)
    home = Described(first, first, np.array([""], object), np.zeros((1, 2)), np.zeros((1, 1)))
    match(home, np.zeros(1), np.ones(1), home)


def _forecasts() -> None:
    Bank(subsets(1, 0), np.ones(1), Forgetting()).predict(np.ones(1))


def warm_up(stopping: threading.Event) -> None:
    """In the order in which a first index needs them."""
    for run in _smoother, _comparables, _forecasts:
        if not stopping.is_set():
            run()
