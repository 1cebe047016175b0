"""The filter and smoother of `kalman`, worked out for the clusters of `tracts`, where time goes.

A cluster of n tracts has 3n states: the signals s = x + level, the levels, and the sums of the
signals over the base period. Then a month's sales observe the first n states directly, and

    s[t+1] = a · s[t] + (1 − a) · level + shock                                       (3.3)

A belief is one matrix, [covariance | mean], so that a month is a few matrix products. The smoother
is de Jong's, from the filtered side: with U the filtered covariance of s with the states, and p the
precisions of the month's means, the gain is U' diag(p).
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from .arrays import Flags, Floats, Ints
from .tracts import Grouping

# The fields of `tracking.Moments`.
LEVEL, BASED, VARIANCE, PREDICTED, PREDICTED_VARIANCE = range(5)

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class _Cluster(NamedTuple):
    members: Ints
    persistence: Floats
    shocks: Floats  # (n, n) of (3.6)
    value: Floats  # (months, n)
    precision: Floats
    weights: Floats  # (groups, n) of the groups that have a member here
    groups: Ints  # their positions among the areas


def _shocks(grouping: Grouping, members: Ints) -> Floats:
    loading = grouping.loading[members]
    return loading[:, None] * loading + grouping.own_variance * np.eye(len(members))


def first_beliefs(grouping: Grouping, level_variance: float) -> tuple[Floats, ...]:
    """Of each cluster, in the first month, before which x is zero."""
    beliefs = []
    for members in grouping.clusters():
        n = len(members)
        belief, level = np.zeros((3 * n, 3 * n + 1)), level_variance * np.eye(n)
        belief[:n, :n] = _shocks(grouping, members) + level
        belief[:n, n : 2 * n] = belief[n : 2 * n, :n] = belief[n : 2 * n, n : 2 * n] = level
        beliefs.append(belief)
    return tuple(beliefs)


@_compiled
def _add_scaled(target: Floats, scale: float, source: Floats) -> None:
    for j in range(len(source)):
        target[j] += scale * source[j]


@_compiled
def _mirror(matrix: Floats, rows: int, columns: int) -> None:
    """Copy these rows into the first columns. Left alone, a lack of symmetry doubles each month."""
    for i in range(rows):
        for j in range(i + 1, columns):
            matrix[j, i] = matrix[i, j]


@_compiled
def _inverse_innovation_covariance(belief: Floats, precision: Floats) -> Floats:
    """Of the tracts that had sales, by Gauss and Jordan; zero for the others."""
    n = len(precision)
    inverse, row = np.zeros((n, n)), np.empty(n)
    for i in range(n):
        if precision[i] > 0:
            for j in range(n):
                inverse[i, j] = belief[i, j] * (precision[j] > 0)
            inverse[i, i] += 1 / precision[i]
    for k in range(n):
        if precision[k] > 0:
            pivot, inverse[k, k] = 1 / inverse[k, k], 1.0
            for j in range(n):
                row[j] = pivot * inverse[k, j]
            for i in range(n):
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(n):
                    inverse[i, j] -= factor * row[j]
            for j in range(n):
                inverse[k, j] = row[j]
    return inverse


@_compiled
def _observe(belief: Floats, value: Floats, precision: Floats) -> None:
    n = len(value)
    rows = belief[:n].copy()
    for i in range(n):
        rows[i, 3 * n] -= value[i]
    learnt = rows.T @ (_inverse_innovation_covariance(belief, precision) @ rows)
    _add_scaled(belief.ravel(), -1.0, learnt[: 3 * n].ravel())
    _mirror(belief, n, n)


@_compiled
def _predict(belief: Floats, cluster: _Cluster, in_base: bool) -> None:
    a, n = cluster.persistence, len(cluster.persistence)
    for i in range(n):
        signal, level = belief[i], belief[n + i]
        if in_base:
            _add_scaled(belief[2 * n + i], 1.0, signal)
        kept = a[i]
        for j in range(len(signal)):
            signal[j] = kept * signal[j] + (1 - kept) * level[j]
    for i in range(3 * n):
        signal, level = belief[i, :n], belief[i, n : 2 * n]
        if in_base:
            _add_scaled(belief[i, 2 * n :], 1.0, signal)
        for j in range(n):
            signal[j] = a[j] * signal[j] + (1 - a[j]) * level[j]
        if i < n:
            _add_scaled(signal, 1.0, cluster.shocks[i])


@_compiled
def _predict_back(future: Floats, a: Floats, in_base: bool) -> None:
    """The transpose of `_predict`. `future` is [N | H | r], over the signals and the levels.

    N and r are de Jong's. H gives the covariance with the base period's sums, as r gives the mean.
    """
    n = len(a)
    for i in range(n):
        signal, level, kept = future[i], future[n + i], a[i]
        for j in range(len(signal)):
            level[j] += (1 - kept) * signal[j]
            signal[j] *= kept
        signal[2 * n + i] += in_base
    for i in range(2 * n):
        signal, level = future[i, :n], future[i, n : 2 * n]
        for j in range(n):
            level[j] += (1 - a[j]) * signal[j]
            signal[j] *= a[j]


@_compiled
def _smooth_month(rows: Floats, future: Floats, value: Floats, precision: Floats) -> None:
    """Turn the signals' filtered `rows` into smoothed ones, and carry `future` back past the month.

    Their covariance with the levels is not needed, and is left as it was.
    """
    n = len(value)
    across = np.empty((n, 2 * n))
    for i in range(n):
        for j in range(2 * n):
            across[i, j] = rows[i, j]
    pulled = across @ future
    shrunk = np.empty((n, 2 * n))
    for i in range(n):
        for j in range(2 * n):
            shrunk[i, j] = pulled[i, j]
    learnt = shrunk @ across.T
    for i in range(n):
        _add_scaled(rows[i], -1.0, learnt[i])
        _add_scaled(rows[i, 2 * n :], 1.0, pulled[i, 2 * n :])
        own, p = future[i], precision[i]
        for j in range(n):
            own[j] -= p * (shrunk[i, j] + rows[i, j] * precision[j]) + shrunk[j, i] * precision[j]
        _add_scaled(own[n:], -p, shrunk[i, n:])
        _add_scaled(own[2 * n :], -p, rows[i, 2 * n :])
        own[i] += p
        own[3 * n] += p * value[i]
    _mirror(future, n, 2 * n)


@_compiled
def _add_to_areas(cluster: _Cluster, rows: Floats, means: Floats, variances: Floats) -> None:
    """`rows` start with the tracts' covariance, and end with their mean."""
    n = len(cluster.members)
    for i in range(n):
        means[cluster.members[i]], variances[cluster.members[i]] = rows[i, -1], rows[i, i]
    for g in range(len(cluster.groups)):
        weights, mean, variance = cluster.weights[g], 0.0, 0.0
        for i in range(n):
            if weights[i] != 0:
                mean += weights[i] * rows[i, -1]
                for j in range(n):
                    variance += weights[i] * rows[i, j] * weights[j]
        means[cluster.groups[g]] += mean
        variances[cluster.groups[g]] += variance


@_compiled
def _smooth(
    cluster: _Cluster, start: Floats, in_base: Flags, base_months: int, keep: int, moments: Floats
) -> Floats:
    months, n = cluster.value.shape
    belief, checkpoint, last_heard = start.copy(), start, -1
    filtered = np.zeros((months, n, 3 * n + 1))
    for t in range(months):
        if t == keep:
            checkpoint = belief.copy()
        _add_to_areas(cluster, belief, moments[PREDICTED, t], moments[PREDICTED_VARIANCE, t])
        if cluster.precision[t].any():
            _observe(belief, cluster.value[t], cluster.precision[t])
        if cluster.precision[t].any() or in_base[t]:
            last_heard = t
        _add_scaled(filtered[t].ravel(), 1.0, belief[:n].ravel())
        _predict(belief, cluster, in_base[t])

    future, sums, share = np.zeros((2 * n, 3 * n + 1)), belief[2 * n :], 1 / base_months
    unused = np.zeros(moments.shape[2])
    for t in range(months - 1, -1, -1):
        rows = filtered[t]
        if t <= last_heard:
            _predict_back(future, cluster.persistence, in_base[t])
            _smooth_month(rows, future, cluster.value[t], cluster.precision[t])
        for i in range(n):
            # Only its quadratic forms are read, so the covariance need not be symmetric.
            _add_scaled(rows[i], -2 * share, rows[i, 2 * n : 3 * n])
            _add_scaled(rows[i], share**2, sums[i, 2 * n : 3 * n])
        _add_to_areas(cluster, rows, moments[LEVEL, t], unused)
        for i in range(n):
            rows[i, -1] -= share * sums[i, -1]
        _add_to_areas(cluster, rows, moments[BASED, t], moments[VARIANCE, t])
    return checkpoint


def smooth_tracts(
    grouping: Grouping,
    starts: tuple[Floats, ...],
    cells: tuple[Floats, Floats],
    groups: Floats,
    base: range,
    keep: int,
) -> tuple[Floats, tuple[Floats, ...]]:
    """The fields of `tracking.Moments`, stacked, and each cluster's belief at month `keep`.

    `cells` are the (months, tracts) means and precisions. Months count from that of `starts`.
    """
    (months, tracts), checkpoints = cells[0].shape, []
    moments = np.zeros((5, months, tracts + len(groups)))
    in_base = (np.arange(months) >= base.start) & (np.arange(months) < base.stop)
    for members, start in zip(grouping.clusters(), starts, strict=True):
        weights = groups.take(members, axis=1)
        touched = np.flatnonzero(weights.any(axis=1))
        cluster = _Cluster(
            members,
            grouping.persistence[members],
            _shocks(grouping, members),
            cells[0].take(members, axis=1),
            cells[1].take(members, axis=1),
            weights[touched],
            tracts + touched,
        )
        checkpoints.append(_smooth(cluster, start, in_base, len(base), keep, moments))
    return moments, tuple(checkpoints)
