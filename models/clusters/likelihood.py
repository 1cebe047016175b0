"""A cluster with its states, levels and factor integrated out (A.1).

The tracts are independent given the factor path, so each adds its own terms to the path's
precision. The multivariate Kalman likelihood is then the tracts' own likelihoods plus one Cholesky
factorisation of a semiseparable matrix: O(n^2 T) for n tracts, in place of O(n^3 T).
"""

import math

import numpy as np
from numpy.random import Generator

from ..arrays import Floats, Ints
from .compiled import kernel
from .semiseparable import Semiseparable, cholesky, solve_lower, solve_upper
from .tract_filter import Cells, Dynamics, filter_tract, sample_lone_factor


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
def factor_posterior(
    cells: Cells, dynamics: Dynamics, members: Ints
) -> tuple[Semiseparable, Floats, float]:
    """Return the factor path's precision and score, and the log likelihood with the path at zero.

    A tract gives the precision one term for its states, which fades as its filter forgets, and one
    for its level, which never fades.
    """
    months, tracts = cells.mean.shape[1], len(members)
    has_levels = cells.level_variance > 0
    terms = np.ones((3, months, 2 * tracts if has_levels else tracts))
    late, early, fading = terms[0], terms[1], terms[2]
    score, total = np.zeros(months), 0.0
    for place in range(tracts):
        tract = int(members[place])
        filtered = filter_tract(cells, tract, dynamics.persistence[tract], dynamics.own_variance)
        total += filtered.log_likelihood
        loading = dynamics.loading[tract]
        information, overlap, pull = 0.0, 0.0, 0.0  # of a shock in month t, over all later months
        for t in range(months - 1, -1, -1):
            carry, weight = filtered.carry[t], loading * filtered.precision[t]
            information = weight * loading + carry * carry * information
            overlap = weight * filtered.unit[t] + carry * overlap
            pull = weight * filtered.innovation[t] + carry * pull
            score[t] += pull - filtered.level_mean * overlap
            late[t, place], fading[t, place] = information, carry
            if has_levels:
                late[t, tracts + place] = -filtered.level_variance * overlap
                early[t, tracts + place] = overlap
    return Semiseparable(late, early, fading), score, total


@kernel
def cluster_log_likelihood(cells: Cells, dynamics: Dynamics, members: Ints) -> float:
    """Log likelihood of the monthly means of a cluster's tracts (A.1); 0 if there are none."""
    if len(members) == 0:
        return 0.0
    if len(members) == 1:
        tract = int(members[0])
        variance = dynamics.loading[tract] ** 2 + dynamics.own_variance
        return filter_tract(cells, tract, dynamics.persistence[tract], variance).log_likelihood
    precision, score, total = factor_posterior(cells, dynamics, members)
    root = cholesky(precision)
    whitened = solve_lower(root, score)
    for t in range(len(whitened)):
        total += 0.5 * whitened[t] * whitened[t] - math.log(root.diagonal[t])
    return total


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
        precision, score, _ = factor_posterior(cells, dynamics, members)
        root = cholesky(precision)
        whitened = solve_lower(root, score)
        for t in range(len(factor) - 1, -1, -1):
            whitened[t] += rng.standard_normal()
        solve_upper(root, whitened, factor)
    return factors
