"""A Gaussian mixture that chooses its own number of components (Figueiredo and Jain).

The values are first gathered into narrow bins that keep their count, mean and variance. The values
of a bin share their responsibilities, so a step of EM costs the same however many sales there are.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from ..arrays import Floats

PARAMETERS = 2  # N of (16): a mean and a variance
MOST_COMPONENTS = 10
BINS = 150  # of equal count, cut again by as many of equal width
# Below 12 sales, (17) pays a component for existing. Twice that keeps chance clumps out.
LEAST_SUPPORT = 24.0
# No component is narrower than this share of the values' standard deviation.
LEAST_WIDTH = 0.03
# A component must shorten the message by this many nats: odds of about 20 to 1.
MARGIN = 3.0
TOLERANCE, MOST_STEPS, TRIAL_STEPS = 1e-3, 500, 5


class Mixture(NamedTuple):
    share: Floats  # (K,)
    mean: Floats
    variance: Floats

    def responsibilities(self, values: Floats) -> Floats:
        """(8), as (K, N). They depend on a sale's own price, so must never be used to value it."""
        scores = log_density(values - self.mean[:, None], self.variance)
        return normalised(scores + np.log(self.share)[:, None])


class Bins(NamedTuple):
    sales: Floats
    mean: Floats
    variance: Floats


def log_density(errors: Floats, variance: Floats) -> Floats:
    """Of (K, N) errors, under each component's variance."""
    return -0.5 * (np.log(2 * np.pi * variance)[:, None] + errors**2 / variance[:, None])


def normalised(scores: Floats) -> Floats:
    """Probabilities down each column, from their logarithms up to a constant."""
    odds = np.exp(scores - scores.max(axis=0))
    return odds / odds.sum(axis=0)


def gather(values: Floats) -> Bins:
    ordered = np.sort(values)
    by_width = np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], BINS, endpoint=False))
    starts = np.union1d(np.arange(BINS) * len(values) // BINS, by_width)
    sales = np.diff(starts, append=len(values))
    mean = np.add.reduceat(ordered, starts) / sales
    squares = np.add.reduceat((ordered - np.repeat(mean, sales)) ** 2, starts)
    return Bins(sales * 1.0, mean, squares / sales)


@njit(cache=True)
def message_length(share: Floats, sales: float, log_likelihood: float) -> float:
    """(17), with the last penalty as Figueiredo and Jain have it: k (N + 1) / 2."""
    alive = share[share > 0]
    each = 0.5 * math.log(sales / 12) + (PARAMETERS + 1) / 2
    return PARAMETERS / 2 * np.log(sales * alive / 12).sum() + len(alive) * each - log_likelihood


@njit(cache=True)
def _density(bins: Bins, mean: float, variance: float) -> Floats:
    squares = (bins.mean - mean) ** 2 + bins.variance
    return np.exp(-0.5 * squares / variance) / math.sqrt(2 * math.pi * variance) + 1e-200


@njit(cache=True)
def update_components(bins: Bins, mixture: Mixture, density: Floats, floor: float) -> float:
    """One round of component-wise EM, (18) to (21), in place. Returns the message length.

    `density` is (K, bins), and is kept up to date. A component that dies gets a share of zero.
    """
    share, mean, variance = mixture
    sales = bins.sales.sum()
    for m in range(len(share)):
        if share[m] == 0:
            continue
        owned = bins.sales * share[m] * density[m] / (share @ density)
        support, alive = owned.sum(), np.count_nonzero(share)
        if support < LEAST_SUPPORT and alive > 1:
            share[m] = 0.0
        else:
            if alive > 1:
                share[m] = (support - PARAMETERS / 2) / (sales - alive * PARAMETERS / 2)
            mean[m] = owned @ bins.mean / support
            variance[m] = max(owned @ ((bins.mean - mean[m]) ** 2 + bins.variance) / support, floor)
            density[m] = _density(bins, mean[m], variance[m])
        share /= share.sum()
    return message_length(share, sales, np.sum(bins.sales * np.log(share @ density)))


def _settle(bins: Bins, start: Mixture, floor: float, steps: int) -> tuple[float, Mixture]:
    """The message length after up to `steps` rounds, and the survivors in order of their means."""
    mixture = Mixture(start.share / start.share.sum(), start.mean.copy(), start.variance.copy())
    density = np.array([_density(bins, *component) for component in zip(*start[1:], strict=True)])
    length = np.inf
    for _ in range(steps):
        before, length = length, update_components(bins, mixture, density, floor)
        if abs(before - length) < TOLERANCE:
            break
    alive = np.flatnonzero(mixture.share)
    order = alive[np.argsort(mixture.mean[alive])]
    return length, Mixture._make(column[order] for column in mixture)


def _shortest(found: list[tuple[float, Mixture]], spread: float) -> Mixture:
    """(17) omits that a narrow component's mean takes more digits, so it favours chance spikes."""

    def total(length: float, mixture: Mixture) -> float:
        return length + float(
            np.sum(MARGIN + 0.5 * np.log(np.maximum(spread / mixture.variance, 1)))
        )

    return min(found, key=lambda entry: total(*entry))[1]


def fit_mixture(values: Floats, rng: np.random.Generator) -> Mixture:
    """Start with too many components, drop one at a time, and keep the shortest message.

    The one dropped is the one least missed. The smallest may be real while a large one is split.
    """
    bins, spread = gather(values), max(float(values.var()), 1e-10)
    floor = LEAST_WIDTH**2 * spread
    count = int(np.clip(len(values) // LEAST_SUPPORT, 1, MOST_COMPONENTS))
    means = np.quantile(values, (np.arange(count) + rng.random(count)) / count)
    start = Mixture(np.ones(count), means, np.full(count, spread / 10))
    found = [_settle(bins, start, floor, MOST_STEPS)]
    while len((last := found[-1][1]).share) > 1:
        fewer = [Mixture._make(np.delete(c, m) for c in last) for m in range(len(last.share))]
        start = _shortest([_settle(bins, mixture, floor, TRIAL_STEPS) for mixture in fewer], spread)
        found.append(_settle(bins, start, floor, MOST_STEPS))
    return _shortest(found, spread)
