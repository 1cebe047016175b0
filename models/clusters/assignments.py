"""Moves between partitions (6.1). Labels lie in 0..p-1, may have gaps, and change in place."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..arrays import Floats, Ints
from .compiled import kernel
from .likelihood import cluster_log_likelihood, members_of
from .tract_filter import Cells, Dynamics, factor_evidence, filter_tract, sample_lone_factor


class Restaurant(NamedTuple):
    """The prior of a tract's cluster (4.3) and of its loading there (4.5)."""

    opening: Floats  # (p,) weight of a new cluster, by the number of other clusters
    largest: int
    loading_mean: float
    loading_spread: float


@kernel
def cluster_sizes(labels: Ints) -> Ints:
    """The number of tracts under each label from 0 to p - 1."""
    sizes = np.zeros(len(labels), np.int64)
    for label in labels:
        sizes[label] += 1
    return sizes


@kernel
def count_clusters(sizes: Ints) -> int:
    """The number of labels in use."""
    count = 0
    for size in sizes:
        count += size > 0
    return count


@kernel
def free_label(sizes: Ints) -> int:
    """The first label without tracts. There is one unless every tract is alone."""
    label = 0
    while sizes[label] > 0:
        label += 1
    return label


@kernel
def propose_transfer(labels: Ints, tract: int, opening: Floats, rng: Generator) -> int:
    """Move a tract to a cluster drawn from the prior (4.3), and return that cluster's label."""
    sizes = cluster_sizes(labels)
    sizes[labels[tract]] -= 1
    other = int(rng.random() * (len(labels) - 1 + opening[count_clusters(sizes)]))
    if other < len(labels) - 1:
        labels[tract] = labels[other + (other >= tract)]
    elif sizes[labels[tract]] > 0:
        labels[tract] = free_label(sizes)
    return labels[tract]


@kernel
def propose_split_or_merge(
    labels: Ints, tract: int, opening: Floats, rng: Generator
) -> tuple[int, float]:
    """Part a tract from a random other, or unite their clusters if they are apart.

    A split sends each further member along with a probability that is itself uniform. Its chance,
    (n_1 - 1)! (n_2 - 1)! / (n - 1)!, cancels the cluster sizes' part of the prior. Returns the
    label that gained tracts and the log of prior ratio times proposal ratio.
    """
    other = int(rng.random() * (len(labels) - 1))
    other += other >= tract
    source, target = labels[tract], labels[other]
    sizes = cluster_sizes(labels)
    clusters = count_clusters(sizes)
    share, log_ratio = 1.0, -math.log(opening[clusters - 1])
    if source == target:
        target = free_label(sizes)
        share, log_ratio = rng.random(), math.log(opening[clusters])
    for member in members_of(labels, source):
        if member == tract or (member != other and rng.random() < share):
            labels[member] = target
    return target, log_ratio


@kernel
def move_collapsed(
    cells: Cells,
    dynamics: Dynamics,
    labels: Ints,
    totals: Floats,
    prior: Restaurant,
    split_merge: bool,
    rng: Generator,
) -> None:
    """One Metropolis move on the collapsed likelihood, keeping `totals` by label up to date.

    A transfer is Neal's algorithm 5 for (6.1); the alternative is a split or a merge.
    """
    tract = int(rng.random() * len(labels))
    source, proposed = labels[tract], labels.copy()
    if split_merge:
        target, log_ratio = propose_split_or_merge(proposed, tract, prior.opening, rng)
    else:
        target, log_ratio = propose_transfer(proposed, tract, prior.opening, rng), 0.0
    joined = members_of(proposed, target)
    if target == source or len(joined) > prior.largest:
        return
    at_target = cluster_log_likelihood(cells, dynamics, joined)
    at_source = cluster_log_likelihood(cells, dynamics, members_of(proposed, source))
    log_ratio += at_source + at_target - totals[source] - totals[target]
    if math.log(rng.random()) < log_ratio:
        totals[source], totals[target] = at_source, at_target
        for member in joined:
            labels[member] = target


@kernel
def choose(log_weights: Floats, rng: Generator) -> int:
    """Draw an index in proportion to exp(log_weights), which is overwritten."""
    top, total = -math.inf, 0.0
    for log_weight in log_weights:
        top = max(top, log_weight)
    for index in range(len(log_weights)):
        total += math.exp(log_weights[index] - top)
        log_weights[index] = total
    point, index = rng.random() * total, 0
    while log_weights[index] < point:
        index += 1
    return index


@kernel
def reassign_given_factors(
    cells: Cells,
    dynamics: Dynamics,
    labels: Ints,
    factors: Floats,
    prior: Restaurant,
    rng: Generator,
) -> None:
    """Gibbs-sample every tract's cluster and loading (6.1), (6.3), at O(T) a candidate.

    In an existing cluster the factor is given and the loading integrated out. In a new one the
    factor is integrated out, and the loading is the auxiliary draw of Neal's algorithm 8.
    """
    sizes = cluster_sizes(labels)
    options = np.empty(len(labels), np.int64)
    log_weights = np.empty(len(labels))
    mean, variance = prior.loading_mean, prior.loading_spread**2
    for tract in range(len(labels)):
        sizes[labels[tract]] -= 1
        if sizes[labels[tract]] > 0:
            dynamics.loading[tract] = mean + prior.loading_spread * rng.standard_normal()
        persistence, own = dynamics.persistence[tract], dynamics.own_variance
        filtered = filter_tract(cells, tract, persistence, own)
        alone = filter_tract(cells, tract, persistence, own + dynamics.loading[tract] ** 2)
        options[0] = free_label(sizes)
        log_weights[0] = alone.log_likelihood - filtered.log_likelihood
        log_weights[0] += math.log(prior.opening[count_clusters(sizes)])
        count = 1
        for label in range(len(sizes)):
            if 0 < sizes[label] < prior.largest:
                information, score, _ = factor_evidence(filtered, factors[label])
                inflation, surprise = 1.0 + variance * information, score - mean * information
                options[count] = label
                log_weights[count] = (
                    math.log(sizes[label] / math.sqrt(inflation))
                    + mean * (score - 0.5 * mean * information)
                    + 0.5 * variance * surprise * surprise / inflation
                )
                count += 1
        label = options[choose(log_weights[:count], rng)]
        if sizes[label] == 0:
            sample_lone_factor(cells, dynamics, tract, factors[label], rng)
        else:
            information, score, _ = factor_evidence(filtered, factors[label])
            doubt = variance / (1.0 + variance * information)
            centre = mean + doubt * (score - mean * information)
            dynamics.loading[tract] = centre + math.sqrt(doubt) * rng.standard_normal()
        labels[tract] = label
        sizes[label] += 1
