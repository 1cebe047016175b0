"""A cluster with its states, levels and factor integrated out (A.1).

The tracts are independent given the factor path, so each adds its own terms to the path's
precision. The multivariate Kalman likelihood is then the tracts' own likelihoods plus one Cholesky
factorisation of a semiseparable matrix: O(n^2 T) for n tracts, in place of O(n^3 T).
"""

import math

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

_NO_DRAWS = np.empty((0, 0))


@kernel
def _integrate(
    monthly: Floats, overall: Floats, loading: Floats, order: Ints, sizes: Ints, noise: Floats
) -> Floats:
    """The log likelihood of each cluster. Their tracts follow each other in `order`.

    If there is standard normal `noise`, a row for each cluster with tracts, it becomes their factor
    paths. A tract gives a path's precision one term for its states, which fades as its filter
    forgets, and one for its level, which never fades.
    """
    months, totals, first, drawn = len(monthly), np.zeros(len(sizes)), 0, 0
    for cluster in range(len(sizes)):
        tracts = sizes[cluster]
        if tracts == 0:
            continue
        shape = (months, 2 * tracts if overall[LEVEL_VARIANCE, 0] > 0 else tracts)
        late, early, fading = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        score, total = np.zeros(months), 0.0
        for place in range(tracts):
            tract = order[first + place]
            total += overall[LOG_LIKELIHOOD, tract]
            information = overlap = pull = 0.0  # of a shock in month t, over all later months
            for t in range(months - 1, -1, -1):
                carry = monthly[t, CARRY, tract]
                weight = loading[tract] * monthly[t, PRECISION, tract]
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
                whitened[t] += noise[drawn, t]
            path = solve_upper(root, whitened)
            for t in range(months):
                noise[drawn, t] = path[t]
        totals[cluster] = total
        first += tracts
        drawn += 1
    return totals


def members_of(labels: Ints, label: int) -> Ints:
    """The tracts that carry a label, in order."""
    return (labels == label).nonzero()[0]


def cluster_sizes(labels: Ints) -> Ints:
    """The number of tracts under each label from 0 to p - 1."""
    return np.bincount(labels, minlength=len(labels))


def cluster_log_likelihood(filtered: Filtered, loading: Floats, members: Ints) -> float:
    """Log likelihood of the monthly means of a cluster's tracts (A.1); 0 if there are none."""
    return float(_integrate(*filtered, loading, members, np.array([len(members)]), _NO_DRAWS)[0])


def cluster_log_likelihoods(filtered: Filtered, loading: Floats, labels: Ints) -> Floats:
    """The log likelihood under each label from 0 to p - 1."""
    order = labels.argsort(kind="stable")
    return _integrate(*filtered, loading, order, cluster_sizes(labels), _NO_DRAWS)


def sample_factor(filtered: Filtered, loading: Floats, members: Ints, rng: Generator) -> Floats:
    """Draw a cluster's factor path, states integrated out."""
    paths = rng.standard_normal((1, len(filtered.monthly)))
    _integrate(*filtered, loading, members, np.array([len(members)]), paths)
    return paths[0]


def sample_factors(filtered: Filtered, loading: Floats, labels: Ints, rng: Generator) -> Floats:
    """Every cluster's factor path, (p, T). Rows of unused labels are zero."""
    months, sizes = len(filtered.monthly), cluster_sizes(labels)
    paths = rng.standard_normal((np.count_nonzero(sizes), months))
    _integrate(*filtered, loading, labels.argsort(kind="stable"), sizes, paths)
    factors = np.zeros((months, len(labels))).T
    factors[sizes > 0] = paths
    return factors
