"""Each tract's Kalman filter on monthly means (A.8)-(A.9), and its backward sampler (B.1).

Given its cluster's factor path a tract is a scalar state-space model. The gains depend on
neither the factor nor the tract's constant level, so both enter as regressors on the innovations:
one pass of the filter serves every candidate factor, and the level integrates out exactly.

Log likelihoods omit sum(log(precision / 2 pi)) / 2 and the within-month term. Both depend on R
and beta alone, which are never updated from these likelihoods.

The kernels take all tracts through a month before the next. One tract's steps would each wait for
the last, whereas the processor overlaps those of different tracts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..arrays import Floats
from ..compiled import lean_kernel

# What the filter leaves for each month: the innovation of the monthly mean, that which a level of 1
# would cause, their precision (0 without sales), the share of a prediction's error that reaches the
# next month, and the variance of the filtered state given the level.
INNOVATION, UNIT, PRECISION, CARRY, VARIANCE = range(5)
# And for each tract: the posterior of its level, and its log likelihood.
LEVEL_MEAN, LEVEL_VARIANCE, LOG_LIKELIHOOD = range(3)


class Cells(NamedTuple):
    """Sufficient statistics of each tract and month, given R and beta."""

    mean: Floats  # (p, T) weighted mean of the sales less their hedonics; 0 without sales
    precision: Floats  # (p, T) total weight over R
    level_variance: float


class Dynamics(NamedTuple):
    """The parameters of the state equation (3.3), (3.5)."""

    persistence: Floats
    loading: Floats
    own_variance: float


class Filtered(NamedTuple):
    """A pass of every tract's filter with the factor at zero."""

    monthly: Floats  # (T, 5, p)
    overall: Floats  # (3, p)

    @property
    def log_likelihoods(self) -> Floats:
        return self.overall[LOG_LIKELIHOOD]


def by_month(values: Floats) -> Floats:
    """(p, T) values as the (T, p) that kernels take. It is free if they were made that way."""
    return np.ascontiguousarray(values.T)


@lean_kernel
def _filter(
    mean: Floats, weight: Floats, persistence: Floats, prior: float, out: Floats, sums: Floats
) -> None:
    """`sums` comes with the shocks' variances as its last row, and ends with `overall` first.

    Each loop over the tracts touches few arrays, so that it compiles to vector instructions.
    """
    tracts = len(persistence)
    predicted, unit, variance, shocks = sums[0], sums[1], sums[2], sums[7]
    squares, cross, unit_squares, determinant = sums[3], sums[4], sums[5], sums[6]
    for i in range(tracts):
        unit[i] = determinant[i] = 1.0
        variance[i] = shocks[i]
    for t in range(len(mean)):
        for i in range(tracts):
            inflation = 1.0 + variance[i] * weight[t, i]
            determinant[i] *= inflation
            out[t, CARRY, i] = 1.0 / inflation
        for i in range(tracts):
            out[t, PRECISION, i] = weight[t, i] * out[t, CARRY, i]
        for i in range(tracts):
            out[t, VARIANCE, i] = variance[i] * out[t, CARRY, i]
            out[t, CARRY, i] *= persistence[i]
        for i in range(tracts):
            innovation = out[t, INNOVATION, i] = mean[t, i] - predicted[i]
            predicted[i] = persistence[i] * mean[t, i] - out[t, CARRY, i] * innovation
        for i in range(tracts):
            before = out[t, UNIT, i] = unit[i]
            unit[i] = 1.0 - persistence[i] + out[t, CARRY, i] * before
        for i in range(tracts):
            variance[i] = persistence[i] * persistence[i] * out[t, VARIANCE, i] + shocks[i]
        for i in range(tracts):
            precision, innovation = out[t, PRECISION, i], out[t, INNOVATION, i]
            level = out[t, UNIT, i]
            squares[i] += precision * innovation * innovation
            cross[i] += precision * innovation * level
            unit_squares[i] += precision * level * level
        for i in range(tracts):  # A logarithm a month would cost more than all the rest.
            if determinant[i] > 1e100:
                squares[i] += math.log(determinant[i])
                determinant[i] = 1.0
    for i in range(tracts):
        inflation = 1.0 + prior * unit_squares[i]
        sums[LEVEL_VARIANCE, i] = prior / inflation
        level = sums[LEVEL_MEAN, i] = prior / inflation * cross[i]
        fit = math.log(determinant[i] * inflation) + squares[i] - level * cross[i]
        sums[LOG_LIKELIHOOD, i] = -0.5 * fit


def filter_tracts(cells: Cells, persistence: Floats, shock_variance: Floats | float) -> Filtered:
    """Filter tracts whose states start from zero and take shocks of the given variance."""
    tracts, months = cells.mean.shape
    monthly, sums = np.empty((months, 5, tracts)), np.zeros((8, tracts))
    sums[7] = shock_variance
    mean, weight = by_month(cells.mean), by_month(cells.precision)
    _filter(mean, weight, persistence, float(cells.level_variance), monthly, sums)
    return Filtered(monthly, sums[:3])


def filter_own(cells: Cells, dynamics: Dynamics) -> Filtered:
    """The pass that serves every factor: with the tracts' own shocks alone."""
    return filter_tracts(cells, dynamics.persistence, dynamics.own_variance)


@lean_kernel
def _respond(monthly: Floats, paths: Floats, sums: Floats) -> None:
    for t in range(len(paths)):
        for i in range(paths.shape[1]):
            response = sums[3, i] + paths[t, i]
            weighted = monthly[t, PRECISION, i] * response
            sums[0, i] += weighted * response
            sums[1, i] += weighted * monthly[t, INNOVATION, i]
            sums[2, i] += weighted * monthly[t, UNIT, i]
            sums[3, i] = response * monthly[t, CARRY, i]


def factor_evidence(filtered: Filtered, paths: Floats) -> tuple[Floats, Floats, Floats]:
    """Return (information, score, overlap) of each tract's factor path; `paths` is (p, T).

    A loading l adds l score - l^2 information / 2 to the log likelihood, and takes
    l overlap times the level's posterior variance off the level's posterior mean.
    """
    sums = np.zeros((4, len(paths)))
    _respond(filtered.monthly, by_month(paths), sums)
    information, score, overlap, _ = sums
    level, level_variance, _ = filtered.overall
    return information - level_variance * overlap**2, score - level * overlap, overlap


@lean_kernel
def _sample_paths(
    pulls: Floats,
    kept: Floats,
    variances: Floats,
    persistence: Floats,
    shock_variance: float,
    drives: Floats,
    noise: Floats,
) -> None:
    """All are (T, p). `pulls`, what each month's sales add to the state, become the states."""
    months, path = len(pulls), pulls
    for t in range(months):
        for i in range(len(persistence)):
            before = persistence[i] * path[t - 1, i] if t else 0.0
            path[t, i] += kept[t, i] * (before + drives[t, i])
    for t in range(months - 1, -1, -1):
        for i in range(len(persistence)):
            a, variance = persistence[i], variances[t, i]
            if t < months - 1:
                share = variance / (a * a * variance + shock_variance)
                path[t, i] += a * share * (path[t + 1, i] - a * path[t, i] - drives[t + 1, i])
                variance = share * shock_variance
            path[t, i] += math.sqrt(variance) * noise[t, i]


def sample_states(cells: Cells, dynamics: Dynamics, drives: Floats, rng: Generator) -> Floats:
    """Draw x, (p, T), given `drives`, each tract's loading times its factor path (B.1).

    The levels are drawn first, with the states integrated out, and then dropped.
    """
    filtered = filter_own(cells, dynamics)
    level, level_variance, _ = filtered.overall
    level = level - level_variance * factor_evidence(filtered, drives)[2]
    level += np.sqrt(level_variance) * rng.standard_normal(len(level))
    variances = filtered.monthly[:, VARIANCE].copy()
    gain = variances * by_month(cells.precision)
    states, noise = gain * (by_month(cells.mean) - level), rng.standard_normal(gain.shape)
    a, own = dynamics.persistence, dynamics.own_variance
    _sample_paths(states, 1 - gain, variances, a, own, by_month(drives), noise)
    return states.T
