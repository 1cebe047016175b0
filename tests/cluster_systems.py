"""A cluster of tracts as a system for the general Kalman filter: the twin of the fast smoother."""

import numpy as np

from tractwise.models.arrays import Floats, Ints
from tractwise.models.index.tracts import Grouping
from tractwise.models.kalman import Belief, Evidence, System


def cluster_model(
    grouping: Grouping, members: Ints, level_variance: float
) -> tuple[System, Belief]:
    """The system of one cluster, and its belief in the first month, before which x is zero."""
    n, loading = len(members), grouping.loading[members]
    identity = np.eye(n)
    shocks = np.zeros((2 * n, 2 * n))
    shocks[:n, :n] = np.outer(loading, loading) + grouping.own_variance * identity  # (3.6)
    transition = np.diag(np.append(grouping.persistence[members], np.ones(n)))
    covariance = shocks.copy()
    covariance[n:, n:] = level_variance * identity
    system = System(transition, shocks, np.hstack([identity, identity]))
    return system, Belief(np.zeros(2 * n), covariance)


def cluster_evidence(mean: Floats, precision: Floats, members: Ints) -> Evidence:
    return Evidence(
        np.eye(len(members))[None],
        np.ascontiguousarray(mean[:, members]),
        np.ascontiguousarray(precision[:, members]),
        np.zeros((len(mean), 0)),
    )
