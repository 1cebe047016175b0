"""A cluster with its states, levels and factor integrated out (A.1).

The tracts are independent given the factor path, so each adds a T x T term to the path's
precision. The multivariate Kalman likelihood is then the tracts' own likelihoods plus one
Cholesky factorisation: O(n T^2 + T^3) for n tracts, in place of O(n^3 T).
"""

import math

import numpy as np
from numpy.random import Generator

from ..arrays import Floats, Ints
from .compiled import kernel
from .tract_filter import Cells, Dynamics, Filtered, filter_tract, sample_lone_factor


@kernel
def members_of(labels: Ints, label: int) -> Ints:
    """The tracts that carry a label, in order."""
    members = np.empty(len(labels), np.int64)
    size = 0
    for tract in range(len(labels)):
        if labels[tract] == label:
            members[size] = tract
            size += 1
    return members[:size]


@kernel
def add_tract(filtered: Filtered, loading: float, precision: Floats, score: Floats) -> None:
    """Add what a tract says about the factor path to its precision (lower triangle) and score."""
    months = len(score)
    information, overlap, reach = np.empty(months), np.empty(months), np.empty(months)
    later_information, later_overlap, later_score = 0.0, 0.0, 0.0
    for t in range(months - 1, -1, -1):
        carry, weight = filtered.carry[t], filtered.precision[t]
        later_information = weight + carry * carry * later_information
        later_overlap = weight * filtered.unit[t] + carry * later_overlap
        later_score = weight * filtered.innovation[t] + carry * later_score
        information[t], overlap[t] = loading * loading * later_information, loading * later_overlap
        score[t] += loading * later_score - filtered.level_mean * overlap[t]
    for t in range(months):
        reach[t] = 1.0  # reach[s]: how much of a shock in month s is still unexplained in month t
        direct, through_level = information[t], filtered.level_variance * overlap[t]
        carry = filtered.carry[t]
        for s in range(t + 1):
            precision[t, s] += direct * reach[s] - through_level * overlap[s]
            reach[s] *= carry


@kernel
def factor_posterior(
    cells: Cells, dynamics: Dynamics, members: Ints
) -> tuple[Floats, Floats, float]:
    """Return (root, whitened, log likelihood) of a cluster.

    The factor path has precision root root' and mean solve(root', whitened).
    """
    months = cells.mean.shape[1]
    precision, whitened = np.zeros((months, months)), np.zeros(months)
    for t in range(months):
        precision[t, t] = 1.0
    total = 0.0
    for place in range(len(members)):
        tract = int(members[place])
        filtered = filter_tract(cells, tract, dynamics.persistence[tract], dynamics.own_variance)
        add_tract(filtered, dynamics.loading[tract], precision, whitened)
        total += filtered.log_likelihood
    root = np.asarray(np.linalg.cholesky(precision), np.float64)
    for t in range(months):
        known = 0.0
        for s in range(t):
            known += root[t, s] * whitened[s]
        whitened[t] = (whitened[t] - known) / root[t, t]
        total += 0.5 * whitened[t] * whitened[t] - math.log(root[t, t])
    return root, whitened, total


@kernel
def cluster_log_likelihood(cells: Cells, dynamics: Dynamics, members: Ints) -> float:
    """Log likelihood of the monthly means of a cluster's tracts (A.1); 0 if there are none."""
    if len(members) == 0:
        return 0.0
    if len(members) == 1:
        tract = int(members[0])
        variance = dynamics.loading[tract] ** 2 + dynamics.own_variance
        return filter_tract(cells, tract, dynamics.persistence[tract], variance).log_likelihood
    return factor_posterior(cells, dynamics, members)[2]


@kernel
def cluster_log_likelihoods(cells: Cells, dynamics: Dynamics, labels: Ints) -> Floats:
    """The log likelihood under each label from 0 to p - 1."""
    totals = np.zeros(len(labels))
    done = np.zeros(len(labels))
    for label in labels:
        if not done[label]:
            totals[label] = cluster_log_likelihood(cells, dynamics, members_of(labels, label))
            done[label] = 1.0
    return totals


@kernel
def sample_factors(cells: Cells, dynamics: Dynamics, labels: Ints, rng: Generator) -> Floats:
    """Draw each cluster's factor path, states integrated out. Rows of unused labels are zero."""
    factors = np.zeros(cells.mean.shape)
    done = np.zeros(len(labels))
    for label in labels:
        if done[label]:
            continue
        done[label] = 1.0
        members, factor = members_of(labels, label), factors[label]
        if len(members) == 1:
            sample_lone_factor(cells, dynamics, members[0], factor, rng)
            continue
        root, whitened, _ = factor_posterior(cells, dynamics, members)
        for t in range(len(factor) - 1, -1, -1):
            factor[t] = (whitened[t] + rng.standard_normal()) / root[t, t]
            for s in range(t):
                whitened[s] -= root[t, s] * factor[t]
    return factors
