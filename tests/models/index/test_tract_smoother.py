"""The clusters' own smoother against the general one, which test_kalman.py holds to brute force."""

import numpy as np
import pytest
from cluster_systems import cluster_evidence, cluster_model

from tractwise.models.index.tract_smoother import first_beliefs, smooth_tracts
from tractwise.models.index.tracts import Grouping
from tractwise.models.kalman import smooth, with_base_sums

MONTHS, TRACTS, LEVEL_VARIANCE = 14, 12, 0.05
rng = np.random.default_rng(2)
GROUPING = Grouping(
    rng.permutation([0] * 7 + [1] * 3 + [2, 3]),
    rng.uniform(0.5, 1, TRACTS),
    rng.normal(0, 0.03, TRACTS),
    1e-4,
)
MEAN = rng.normal(0, 0.2, (MONTHS, TRACTS))
PRECISION = rng.poisson(1.0, MEAN.shape) * 50.0
PRECISION[[0, 5, -2, -1]] = PRECISION[:, 3] = 0
GROUPS = rng.uniform(size=(4, TRACTS)) * (rng.uniform(size=(4, TRACTS)) < [[1], [0.5], [0.2], [0]])


def in_general(base):
    moments, weights = np.zeros((5, MONTHS, TRACTS + 4)), np.vstack([np.eye(TRACTS), GROUPS])
    for members in GROUPING.clusters():
        system, prior = cluster_model(GROUPING, members, LEVEL_VARIANCE)
        evidence, own = cluster_evidence(MEAN, PRECISION, members), weights[:, members]
        found = smooth(system, with_base_sums(prior, len(members)), evidence, base, 0)
        moments += [
            found.signal @ own.T,
            found.based @ own.T,
            np.einsum("ai,tij,aj->ta", own, found.based_covariance, own),
            found.predicted @ own.T,
            np.einsum("ai,tij,aj->ta", own, found.predicted_covariance, own),
        ]
    return moments


@pytest.mark.parametrize("keep", [0, 2, 9])
@pytest.mark.parametrize("base", [range(1), range(4), range(3, 7), range(8, MONTHS)])
def test_every_moment_equals_the_general_smoothers_from_the_start_or_a_checkpoint(base, keep):
    expected, starts = in_general(base), first_beliefs(GROUPING, LEVEL_VARIANCE)
    whole, checkpoints = smooth_tracts(GROUPING, starts, (MEAN, PRECISION), GROUPS, base, keep)
    np.testing.assert_allclose(whole, expected, rtol=0, atol=1e-12)
    rest, shifted = (MEAN[keep:], PRECISION[keep:]), range(base.start - keep, base.stop - keep)
    resumed, _ = smooth_tracts(GROUPING, checkpoints, rest, GROUPS, shifted, 0)
    np.testing.assert_array_equal(resumed, whole[:, keep:])


def test_rounding_does_not_build_up_over_a_century_of_precise_means():
    rng, months = np.random.default_rng(3), 1200
    mean, precision = rng.normal(0, 0.01, (months, TRACTS)), rng.poisson(2, (months, TRACTS)) * 4e4
    starts, members = first_beliefs(GROUPING, LEVEL_VARIANCE), next(GROUPING.clusters())
    found, _ = smooth_tracts(GROUPING, starts, (mean, precision), GROUPS, range(12), 0)
    system, prior = cluster_model(GROUPING, members, LEVEL_VARIANCE)
    evidence = cluster_evidence(mean, precision, members)
    expected = smooth(system, with_base_sums(prior, len(members)), evidence, range(12), 0)
    np.testing.assert_allclose(found[1][:, members], expected.based, rtol=0, atol=1e-9)
    variance = np.diagonal(expected.based_covariance, axis1=1, axis2=2)
    np.testing.assert_allclose(found[2][:, members], variance, rtol=1e-5)
