"""The Gibbs sampler of Ren, Fox and Bruce (section 6), written plainly in numba.

It has the paper's conjugate priors, at the scales of ours. It filters monthly means (A.2) one
tract at a time, so it inverts nothing there, and it keeps each cluster's likelihood between moves.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator

from tractwise.models.arrays import Floats, Ints
from tractwise.models.clusters import TractSales

TRACES = ("clusters", "persistence", "loading", "own_variance", "noise", "movement")
compiled = njit(cache=True, error_model="numpy")


class Model(NamedTuple):
    mean: Floats  # (T, p) of the sales less their hedonics
    variance: Floats  # of that mean; infinite without sales
    a: Floats
    loading: Floats
    own: float


@compiled
def kalman(model: Model, members: Ints, means: Floats, covariances: Floats) -> float:
    """A cluster's log likelihood (A.1). Fills `means` and `covariances` if they have room."""
    n, a, loading = len(members), model.a[members], model.loading[members]
    m, v, column, total = np.zeros(n), np.zeros((n, n)), np.empty(n), 0.0
    for t in range(len(model.mean)):
        for i in range(n):
            m[i] *= a[i]
            for j in range(n):
                v[i, j] = a[i] * a[j] * v[i, j] + loading[i] * loading[j]
            v[i, i] += model.own
        for k in range(n):
            spread = v[k, k] + model.variance[t, members[k]]
            if spread < math.inf:
                error = model.mean[t, members[k]] - m[k]
                total -= 0.5 * (math.log(spread) + error * error / spread)
                for i in range(n):
                    column[i] = v[k, i]
                for i in range(n):
                    gain = column[i] / spread
                    m[i] += gain * error
                    for j in range(n):
                        v[i, j] -= gain * column[j]
        if len(means):
            means[t], covariances[t] = m, v
    return total


@compiled
def likelihood(model: Model, labels: Ints, label: int) -> float:
    return kalman(model, np.flatnonzero(labels == label), np.empty((0, 0)), np.empty((0, 0, 0)))


@compiled
def sample_labels(model: Model, labels: Ints, alpha: float, prior: Floats, rng: Generator) -> None:
    """6.1: a tract's loading in every cluster but its own is a draw from the prior (6.3)."""
    p = len(labels)
    totals, joined, loadings = np.zeros(p), np.zeros(p), np.zeros(p)
    for label in np.unique(labels):
        totals[label] = likelihood(model, labels, label)
    for i in range(p):
        old, labels[i] = labels[i], -1
        joined[old], loadings[old] = totals[old], model.loading[i]
        totals[old] = likelihood(model, labels, old)
        sizes = np.bincount(labels + 1, minlength=p + 1)[1:]
        fresh, weights = old if sizes[old] == 0 else np.argmin(sizes), np.full(p, -math.inf)
        for k in range(p):
            if sizes[k] == 0 and k != fresh:
                continue
            if k != old:
                loadings[k] = rng.normal(prior[0], math.sqrt(prior[1]))
                labels[i], model.loading[i] = k, loadings[k]
                joined[k] = likelihood(model, labels, k)
            weights[k] = math.log(sizes[k] if sizes[k] else alpha) + joined[k] - totals[k]
        cumulative = np.cumsum(np.exp(weights - weights.max()))
        new = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
        labels[i], model.loading[i], totals[new] = new, loadings[new], joined[new]


@compiled
def sample_states(model: Model, members: Ints, rng: Generator) -> Floats:
    """6.2: forward filtering and backward sampling (B.1)."""
    months, n, a, loading = len(model.mean), len(members), model.a[members], model.loading[members]
    means, covariances, x = np.empty((months, n)), np.empty((months, n, n)), np.empty((months, n))
    kalman(model, members, means, covariances)
    shocks, decay = np.outer(loading, loading) + model.own * np.eye(n), np.outer(a, a)
    for t in range(months - 1, -1, -1):
        m, v = means[t], covariances[t]
        if t < months - 1:
            cross = v * a
            gain = np.linalg.solve(decay * v + shocks, cross.T).T
            m, v = m + gain @ (x[t + 1] - a * m), v - gain @ cross.T
        x[t] = m + np.linalg.cholesky(v) @ rng.standard_normal(n)
    return x


@compiled
def coefficient(square: float, cross: float, prior: Floats, rng: Generator) -> float:
    """A conjugate normal draw; `prior` holds a mean and a variance."""
    precision = 1 / prior[1] + square
    return rng.normal((prior[0] / prior[1] + cross) / precision, precision**-0.5)


@compiled
def variance(shape: float, scale: float, residuals: Floats, rng: Generator) -> float:
    return (scale + np.sum(residuals**2) / 2) / rng.gamma(shape + residuals.size / 2)


@compiled
def sample_prior(values: Floats, prior: Floats, hyper: Floats, rng: Generator) -> None:
    """6.6. `hyper` is the mean's mean and variance, then a typical standard deviation."""
    prior[0] = coefficient(len(values) / prior[1], values.sum() / prior[1], hyper, rng)
    prior[1] = variance(1.0, hyper[2] ** 2 / 2, values - prior[0], rng)


@compiled
def sample_alpha(alpha: float, clusters: int, tracts: int, rng: Generator) -> float:
    """6.7, by Escobar and West's method, under Gamma(2, rate 0.5)."""
    rate = 0.5 - math.log(rng.beta(alpha + 1, tracts))
    odds = (1 + clusters) / (tracts * rate)
    return rng.gamma(1.0 + clusters + (rng.random() < odds / (1 + odds))) / rate


@compiled
def run_chain(
    sales: TractSales, sweeps: int, burn_in: int, rng: Generator
) -> tuple[Floats, Floats]:
    """The `TRACES` after burn-in, and the mean of x."""
    p, months, h = sales.tracts, sales.months, sales.covariates.shape[1]
    rows = [np.flatnonzero(sales.tract == i) for i in range(p)]
    covariates = [np.ascontiguousarray(sales.covariates[each].T) for each in rows]
    left, when = [sales.value[each] for each in rows], [sales.month[each] for each in rows]
    labels, alpha, own = np.arange(p), 4.0, 0.0025**2
    a, loading, noise = np.full(p, 0.98), np.full(p, 0.005), np.full(p, 0.02)
    a_prior, loading_prior = np.array([0.98, 0.01**2]), np.array([0.005, 0.002**2])
    slopes, slope_prior = np.zeros((h, p)), np.zeros((h, 2)) + np.array([0.0, 0.03**2])
    traces, states = np.empty((sweeps, len(TRACES))), np.zeros((months, p))
    for sweep in range(sweeps):
        counts, sums = np.zeros((months, p)), np.zeros((months, p))
        for i in range(p):
            for sale in range(len(rows[i])):
                counts[when[i][sale], i] += 1
                sums[when[i][sale], i] += left[i][sale]
        model = Model(sums / np.maximum(counts, 1), noise / counts, a, loading, own)
        sample_labels(model, labels, alpha, loading_prior, rng)
        x, residuals = np.zeros((p, months + 1)), np.empty((p, months))
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            x[members, 1:] = sample_states(model, members, rng).T
            shocks = x[members, 1:] - a[members].reshape(-1, 1) * x[members, :-1]
            precision = 1 + np.sum(loading[members] ** 2) / own
            factor = loading[members] @ shocks / own / precision  # (6.2)
            factor += rng.standard_normal(months) / math.sqrt(precision)
            for place, i in enumerate(members):  # 6.3 and 6.4
                cross = shocks[place] @ factor / own
                loading[i] = coefficient(factor @ factor / own, cross, loading_prior, rng)
                before, after = x[i, :-1], x[i, 1:] - loading[i] * factor
                a[i] = coefficient(before @ before / own, before @ after / own, a_prior, rng)
                residuals[i] = after - a[i] * before
        own = variance(0.5, 0.005**2 / 8, residuals, rng)  # 6.5
        for i in range(p):
            state = x[i, 1:][when[i]]
            noise[i] = variance(5.0, 0.1, left[i] - state, rng)
            for k in range(h):
                u = covariates[i][k]
                left[i] += slopes[k, i] * u
                cross = u @ (left[i] - state) / noise[i]
                slopes[k, i] = coefficient(u @ u / noise[i], cross, slope_prior[k], rng)
                left[i] -= slopes[k, i] * u
        sample_prior(a, a_prior, np.array([0.98, 0.05**2, 0.005]), rng)
        sample_prior(loading, loading_prior, np.array([0.0, 0.01**2, 0.002]), rng)
        for k in range(h):
            sample_prior(slopes[k], slope_prior[k], np.array([0.0, 0.2**2, 0.03]), rng)
        clusters = len(np.unique(labels))
        alpha = sample_alpha(alpha, clusters, p, rng)
        scalars = float(clusters), a_prior[0], loading @ loading, own, noise.sum(), np.sum(x**2)
        traces[sweep] = np.array(scalars)
        if sweep >= burn_in:
            states += x[:, 1:].T / (sweeps - burn_in)
    return traces[burn_in:], states
