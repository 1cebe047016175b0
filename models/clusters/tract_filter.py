"""One tract's Kalman filter on monthly means (A.8)-(A.9), and its backward sampler (B.1).

Given its cluster's factor path a tract is a scalar state-space model. The gains depend on
neither the factor nor the tract's constant level, so both enter as regressors on the innovations:
one pass of the filter serves every candidate factor, and the level integrates out exactly.

Log likelihoods omit sum(log(precision / 2 pi)) / 2 and the within-month term. Both depend on R
and beta alone, which are never updated from these likelihoods.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..arrays import Floats
from .compiled import kernel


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
    """A pass of the filter with the factor at zero. Arrays are (T,)."""

    innovation: Floats  # of the monthly means
    unit: Floats  # innovations that a level of 1 would cause
    precision: Floats  # of the innovations; 0 without sales
    carry: Floats  # share of a prediction's error that reaches the next month
    variance: Floats  # of the filtered state, given the level
    level_mean: float  # posterior of the level
    level_variance: float
    log_likelihood: float


@kernel
def filter_tract(cells: Cells, tract: int, persistence: float, shock_variance: float) -> Filtered:
    """Filter a tract whose state starts from zero and takes shocks of the given variance."""
    months = cells.mean.shape[1]
    rows = np.empty((5, months))
    predicted, unit, variance = 0.0, 1.0, shock_variance
    squares, cross, unit_squares = 0.0, 0.0, 0.0
    determinant, log_determinant = 1.0, 0.0
    for t in range(months):
        inflation = 1.0 + variance * cells.precision[tract, t]
        retained = 1.0 / inflation
        precision = cells.precision[tract, t] * retained
        innovation = cells.mean[tract, t] - predicted
        rows[0, t], rows[1, t], rows[2, t] = innovation, unit, precision
        rows[3, t], rows[4, t] = persistence * retained, variance * retained
        squares += precision * innovation * innovation
        cross += precision * innovation * unit
        unit_squares += precision * unit * unit
        predicted = persistence * (predicted + variance * precision * innovation)
        unit = 1.0 - persistence + persistence * retained * unit
        variance = persistence * persistence * variance * retained + shock_variance
        # A logarithm a month would cost more than the rest of the loop.
        determinant *= inflation
        if determinant > 1e100:
            log_determinant += math.log(determinant)
            determinant = 1.0
    inflation = 1.0 + cells.level_variance * unit_squares
    level_variance = cells.level_variance / inflation
    level = level_variance * cross
    log_likelihood = -0.5 * (
        log_determinant + math.log(determinant * inflation) + squares - level * cross
    )
    return Filtered(
        rows[0], rows[1], rows[2], rows[3], rows[4], level, level_variance, log_likelihood
    )


@kernel
def factor_evidence(filtered: Filtered, factor: Floats) -> tuple[float, float, float]:
    """Return (information, score, overlap) of a factor path for a tract.

    A loading l adds l score - l^2 information / 2 to the log likelihood, and takes
    l overlap times the level's posterior variance off the level's posterior mean.
    """
    response, information, score, overlap = 0.0, 0.0, 0.0, 0.0
    for t in range(len(factor)):
        response += factor[t]
        weighted = filtered.precision[t] * response
        information += weighted * response
        score += weighted * filtered.innovation[t]
        overlap += weighted * filtered.unit[t]
        response *= filtered.carry[t]
    information -= filtered.level_variance * overlap * overlap
    return information, score - filtered.level_mean * overlap, overlap


@kernel
def sample_path(
    cells: Cells,
    tract: int,
    persistence: float,
    shock_variance: float,
    drive: Floats,
    rng: Generator,
) -> Floats:
    """Draw a tract's states given `drive`, the known part of its shocks (B.1).

    The level is drawn first, with the states integrated out, and then dropped.
    """
    filtered = filter_tract(cells, tract, persistence, shock_variance)
    level = filtered.level_mean - filtered.level_variance * factor_evidence(filtered, drive)[2]
    level += math.sqrt(filtered.level_variance) * rng.standard_normal()
    path = np.empty(len(drive))
    state = 0.0
    for t in range(len(path)):
        state = persistence * state + drive[t]
        gain = filtered.variance[t] * cells.precision[tract, t]
        state += gain * (cells.mean[tract, t] - level - state)
        path[t] = state
    for t in range(len(path) - 1, -1, -1):
        variance = filtered.variance[t]
        if t < len(path) - 1:
            share = variance / (persistence * persistence * variance + shock_variance)
            path[t] += persistence * share * (path[t + 1] - persistence * path[t] - drive[t + 1])
            variance = share * shock_variance
        path[t] += math.sqrt(variance) * rng.standard_normal()
    return path


@kernel
def sample_lone_factor(
    cells: Cells, dynamics: Dynamics, tract: int, factor: Floats, rng: Generator
) -> None:
    """Overwrite `factor` with a draw for a cluster of one: its states, then (6.2)."""
    persistence, loading = dynamics.persistence[tract], dynamics.loading[tract]
    total = loading * loading + dynamics.own_variance
    path = sample_path(cells, tract, persistence, total, np.zeros(len(factor)), rng)
    doubt = math.sqrt(dynamics.own_variance / total)
    previous = 0.0
    for t in range(len(factor)):
        shock = path[t] - persistence * previous
        factor[t] = loading * shock / total + doubt * rng.standard_normal()
        previous = path[t]
