"""The AF-DLM bank beside a plain numba loop over its models."""

from pathlib import Path

import numpy as np
from harness import Comparison, Costs, Stopwatch, in_turns, require
from numba import njit

from tractwise.models.arrays import Flags, Floats
from tractwise.models.forecasting.bank import Bank, Forgetting, subsets

PREDICTORS, STEPS, PRIOR, REPEATS = 10, 400, 100.0, 3


@njit(cache=True, error_model="numpy")
def one_model(xs: Floats, ys: Floats, forgetting: Forgetting, errors: Floats) -> None:
    """Algorithm 1 of Yusupova, Pavlidis and Pavlidis, at O(d²) a step and with no temporaries."""
    (lam, low, high, gamma), d = forgetting, xs.shape[1]
    c, dc = PRIOR * np.eye(d), np.zeros((d, d))
    q = PRIOR * np.sum(xs[0] ** 2)
    theta, d_theta, gain, d_gain = ys[0] * PRIOR * xs[0] / q, np.zeros(d), np.empty(d), np.empty(d)
    s, ds, moment, square, decayed = (ys[0] ** 2 + ys[0] ** 2 / q) / 2, 0.0, 0.0, 0.0, 0.8
    errors[0] = ys[0]
    for t in range(1, len(ys)):
        x, n, inverse = xs[t], t + 2, 1 / lam
        q, dq, error, slope = s, ds, ys[t], 0.0
        for i in range(d):
            cx, dcx = 0.0, 0.0
            for j in range(d):
                cx += c[i, j] * x[j]
                dcx += dc[i, j] * x[j]
            gain[i], d_gain[i] = cx * inverse, (dcx - cx * inverse) * inverse
            q += x[i] * gain[i]
            dq += x[i] * d_gain[i]
            error -= x[i] * theta[i]
            slope += x[i] * d_theta[i]
        errors[t], gradient = error, -error * slope
        ds += (ds * (error**2 - q) - s * (2 * error * slope + error**2 / q * dq)) / (n * q)
        s += s / n * (error**2 / q - 1)
        for i in range(d):
            gain[i] /= q
            d_gain[i] = (d_gain[i] - gain[i] * dq) / q
            theta[i] += gain[i] * error
            d_theta[i] += error * d_gain[i] - slope * gain[i]
        for i in range(d):
            for j in range(d):
                prior, outer = c[i, j] * inverse, gain[i] * gain[j]
                d_outer = d_gain[i] * gain[j] + gain[i] * d_gain[j]
                dc[i, j] = (dc[i, j] - prior) * inverse - d_outer * q - outer * dq
                c[i, j] = prior - outer * q
        moment, square = 0.8 * moment + 0.2 * gradient, 0.8 * square + 0.2 * gradient**2
        decayed *= 0.8
        move = gamma * moment / ((1 - decayed) * (np.sqrt(square / (1 - decayed)) + 1e-8))
        lam = min(max(lam - move, low), high)


@njit(cache=True)
def every_model(members: Flags, xs: Floats, ys: Floats, forgetting: Forgetting) -> Floats:
    errors = np.empty((len(members), len(ys)))
    for model in range(len(members)):
        one_model(np.ascontiguousarray(xs[:, members[model]]), ys, forgetting, errors[model])
    return errors.T


def bank(_: Path) -> list[Comparison]:
    rng, layout = np.random.default_rng(0), subsets(1, PREDICTORS)
    xs = np.column_stack([np.ones(STEPS), rng.normal(size=(STEPS, PREDICTORS))])
    ys = (xs * rng.normal(0, 0.05, xs.shape).cumsum(axis=0)).sum(axis=1) + rng.normal(size=STEPS)

    def ours(watch: Stopwatch) -> Floats:
        for _ in range(REPEATS):
            with watch:
                models = Bank(layout, np.full(1 + PREDICTORS, PRIOR), Forgetting())
                models.threads = 1
                errors = np.empty((STEPS, len(layout.members)))
                for t in range(STEPS):
                    errors[t] = models.update(xs[t], ys[t]).error
        return errors

    def peer(watch: Stopwatch) -> Floats:
        for _ in range(REPEATS):
            with watch:
                errors = every_model(layout.members, xs, ys, Forgetting())
        return errors

    gap = float(np.abs(ours(Stopwatch()) - peer(Stopwatch())).max())
    finding = require(gap < 1e-5, f"every model's forecasts agree to {gap:.0e}")
    mine, theirs = (Costs.of(trials, REPEATS * STEPS) for trials in in_turns(ours, peer, rounds=7))
    work = f"A step of an AF-DLM bank of {len(layout.members):,} models, beside a plain numba loop"
    return [Comparison(work, mine, theirs, finding, at_least=5)]
