"""A cluster with its states, levels and factor integrated out (A.1).

The tracts are independent given the factor path, so each adds its own terms to the path's
precision. The multivariate Kalman likelihood is then the tracts' own likelihoods plus one Cholesky
factorisation of a semiseparable matrix: O(n^2 T) for n tracts, in place of O(n^3 T).
"""

import math
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from ..arrays import Floats, Ints
from ..compiled import kernel
from .semiseparable import Semiseparable, cholesky, solve_lower, solve_upper
from .tract_filter import (
    CARRY,
    INNOVATION,
    LEVEL_MEAN,
    LEVEL_VARIANCE,
    LOG_LIKELIHOOD,
    PRECISION,
    UNIT,
    Filtered,
)

_NO_DRAW = np.empty(0)


@kernel
def _integrate(
    monthly: Floats, overall: Floats, loading: Floats, members: Ints, noise: Floats
) -> float:
    """The cluster's log likelihood. Standard normal `noise`, if any, becomes a factor path.

    A tract gives the path's precision one term for its states, which fades as its filter forgets,
    and one for its level, which never fades.
    """
    months, tracts = len(monthly), len(members)
    shape = (months, 2 * tracts if overall[LEVEL_VARIANCE, 0] > 0 else tracts)
    late, early, fading = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    score, total = np.zeros(months), 0.0
    for place in range(tracts):
        tract = members[place]
        total += overall[LOG_LIKELIHOOD, tract]
        information = overlap = pull = 0.0  # of a shock in month t, over all later months
        for t in range(months - 1, -1, -1):
            carry, weight = monthly[t, CARRY, tract], loading[tract] * monthly[t, PRECISION, tract]
            information = weight * loading[tract] + carry * carry * information
            overlap = weight * monthly[t, UNIT, tract] + carry * overlap
            pull = weight * monthly[t, INNOVATION, tract] + carry * pull
            score[t] += pull - overall[LEVEL_MEAN, tract] * overlap
            late[t, place] = information
            early[t, place] = 1.0
            fading[t, place] = carry
            if shape[1] > tracts:
                late[t, tracts + place] = -overall[LEVEL_VARIANCE, tract] * overlap
                early[t, tracts + place] = overlap
                fading[t, tracts + place] = 1.0
    root = cholesky(Semiseparable(late, early, fading))
    whitened = solve_lower(root, score)
    for t in range(months):
        total += 0.5 * whitened[t] * whitened[t] - math.log(root.diagonal[t])
    if len(noise):
        for t in range(months):
            whitened[t] += noise[t]
        path = solve_upper(root, whitened)
        for t in range(months):
            noise[t] = path[t]
    return total


def members_of(labels: Ints, label: int) -> Ints:
    """The tracts that carry a label, in order."""
    return (labels == label).nonzero()[0]


def _clusters(labels: Ints) -> list[tuple[int, Ints]]:
    order, sizes = labels.argsort(kind="stable"), np.bincount(labels)
    used = sizes.nonzero()[0]
    edges = pairwise([0, *sizes[used].cumsum().tolist()])
    return [(k, order[first:last]) for k, (first, last) in zip(used.tolist(), edges, strict=True)]


def cluster_log_likelihood(filtered: Filtered, loading: Floats, members: Ints) -> float:
    """Log likelihood of the monthly means of a cluster's tracts (A.1); 0 if there are none."""
    return _integrate(*filtered, loading, members, _NO_DRAW) if len(members) else 0.0


def cluster_log_likelihoods(filtered: Filtered, loading: Floats, labels: Ints) -> Floats:
    """The log likelihood under each label from 0 to p - 1."""
    totals = np.zeros(len(labels))
    for label, members in _clusters(labels):
        totals[label] = _integrate(*filtered, loading, members, _NO_DRAW)
    return totals


def sample_factor(filtered: Filtered, loading: Floats, members: Ints, rng: Generator) -> Floats:
    """Draw a cluster's factor path, states integrated out."""
    path = rng.standard_normal(len(filtered.monthly))
    _integrate(*filtered, loading, members, path)
    return path


def sample_factors(filtered: Filtered, loading: Floats, labels: Ints, rng: Generator) -> Floats:
    """Every cluster's factor path, (p, T). Rows of unused labels are zero."""
    months, clusters = len(filtered.monthly), _clusters(labels)
    paths, factors = rng.standard_normal((len(clusters), months)), np.zeros((months, len(labels))).T
    for (_, members), path in zip(clusters, paths, strict=True):
        _integrate(*filtered, loading, members, path)
    factors[[label for label, _ in clusters]] = paths
    return factors
