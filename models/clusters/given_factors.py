"""Updates that hold the factor paths fixed and integrate the states out, at O(T) a tract."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..arrays import Floats, Ints
from .priors import PERSISTENCE_BOUND
from .tract_filter import Cells, Dynamics, Filtered, factor_evidence, filter_own


class Evidence(NamedTuple):
    """Each tract's log likelihood as a parabola in its loading. Arrays are (p,)."""

    at_zero: Floats
    information: Floats
    score: Floats

    def log_likelihoods(self, loading: Floats) -> Floats:
        """Each tract's log likelihood at the given loadings."""
        return self.at_zero + loading * (self.score - 0.5 * loading * self.information)


def weigh_loadings(filtered: Filtered, paths: Floats) -> Evidence:
    """Set every tract against its cluster's factor path; `paths` is (p, T)."""
    information, score, _ = factor_evidence(filtered, paths)
    return Evidence(filtered.log_likelihoods, information, score)


def sample_persistence(
    cells: Cells,
    dynamics: Dynamics,
    filtered: Filtered,
    paths: Floats,
    prior: tuple[float, float],
    rng: Generator,
) -> Floats:
    """Update every a_i (6.4) by a Metropolis step that leaves the prior of artanh(a) invariant.

    `prior` is its mean and spread. The stride is random, from a small nudge to a fresh draw.
    """
    mean, spread = prior
    stride = rng.random(len(paths)) ** 0.5
    angle = mean + np.sqrt(1 - stride**2) * (np.arctanh(dynamics.persistence) - mean)
    angle += stride * spread * rng.standard_normal(len(paths))
    proposal = np.where(np.abs(angle) < PERSISTENCE_BOUND, np.tanh(angle), dynamics.persistence)
    before, after = (
        weigh_loadings(each, paths).log_likelihoods(dynamics.loading)
        for each in (filtered, filter_own(cells, dynamics._replace(persistence=proposal)))
    )
    return np.where(np.log(rng.random(len(paths))) < after - before, proposal, dynamics.persistence)


def rescale_clusters(
    loading: Floats, labels: Ints, factors: Floats, prior: tuple[float, float], rng: Generator
) -> Floats:
    """Propose for each cluster to multiply its loadings, and divide its factor, by one number.

    The likelihood does not change, so this moves along the ridge on which loadings and factors,
    drawn in turn, would crawl. A negative number frees a cluster that formed upside down.
    Returns the multiplier under each label, 1 where the proposal failed.
    """
    mean, spread = prior
    slots, months = factors.shape
    sizes = np.bincount(labels, minlength=slots)
    # The stride of 2 standard deviations and the 0.2 of sign flips are set by judgement. They
    # affect only how fast the chain mixes.
    log_size = 2 * rng.standard_normal(slots) / np.sqrt(2 * months + sizes * (mean / spread) ** 2)
    multiplier = np.exp(log_size) * np.where(rng.random(slots) < 0.2, -1.0, 1.0)
    strain = (multiplier[labels] * loading - mean) ** 2 - (loading - mean) ** 2
    log_ratio = (
        (sizes - months) * log_size
        - 0.5 * np.bincount(labels, strain, slots) / spread**2
        - 0.5 * np.einsum("kt,kt->k", factors, factors) * (multiplier**-2 - 1)
    )
    return np.where(np.log(rng.random(slots)) < log_ratio, multiplier, 1.0)
