"""Algorithm 1 of Yusupova, Pavlidis and Pavlidis, for `LANES` models of one size at a time.

A block is a run of rows in `state`, with one model in each column, so that every inner loop runs
along contiguous memory and compiles to vector instructions. For d coefficients its rows are the six
scalars named below, θ (d), ∂θ/∂λ (d), then the lower triangles of C and ∂C/∂λ, row by row; storing
one triangle keeps both symmetric. A row of `blocks` is (d, first state row, first `columns` row,
first model, number of models); `columns` says which regressor each coefficient belongs to.
"""

import numpy as np
from numba import njit

from ..arrays import Floats, Ints

LANES = 64
LAMBDA, NOISE, D_NOISE, MOMENT, SQUARE, THETA = range(6)
BETA, EPSILON = 0.8, 1e-8  # ADAM's two decay rates, which the paper sets equal, and its ε
# S shrinks for ever on a target that never moves, and Q is divided by.
LEAST_NOISE = 1e-12

_compiled = njit(cache=True, nogil=True, error_model="numpy")


def block_rows(size: int) -> int:
    return THETA + 2 * size + size * (size + 1)


@_compiled
def predict_blocks(state: Floats, columns: Ints, blocks: Ints, x: Floats, out: Floats) -> None:
    """out[0] is each model's forecast (line 16), out[1] its derivative in λ, and out[2] is λ."""
    for b in range(len(blocks)):
        d, row, column, first, lanes = blocks[b]
        mean, slope = out[0, first : first + lanes], out[1, first : first + lanes]
        mean[:], slope[:] = 0.0, 0.0
        for i in range(d):
            theta, d_theta = state[row + THETA + i], state[row + THETA + d + i]
            which = columns[column + i]
            for k in range(lanes):
                mean[k] += x[which[k]] * theta[k]
                slope[k] += x[which[k]] * d_theta[k]
        for k in range(lanes):
            out[2, first + k] = state[row + LAMBDA, k]


@_compiled
def _unwind(s: Floats, d: int, k: int, i: int, ceiling: float) -> None:
    """Bring C[i, i] of lane k under the ceiling, by observing that coefficient at its estimate.

    θ stays, and so does C in the directions that the data pin down.
    """
    c, dc = THETA + 2 * d, THETA + 2 * d + d * (d + 1) // 2
    gain, cross = np.empty(d), np.empty(d)
    own = i * (i + 3) // 2
    total, d_total = s[c + own, k] + ceiling, s[dc + own, k]
    for j in range(d):
        at = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
        gain[j], cross[j] = s[c + at, k] / total, s[dc + at, k]
    for j in range(d):
        for m in range(j + 1):
            at = j * (j + 1) // 2 + m
            s[c + at, k] -= gain[j] * gain[m] * total
            s[dc + at, k] += gain[j] * gain[m] * d_total - gain[j] * cross[m] - cross[j] * gain[m]


@_compiled
def _project(s: Floats, c: int, d: int, lanes: int, x: Floats, out: Floats) -> None:
    """out = M x, for the symmetric M whose lower triangle starts at row c."""
    for i in range(d):
        diagonal = s[c + i * (i + 3) // 2]
        x_i, out_i = x[i], out[i]
        for k in range(lanes):
            out_i[k] = diagonal[k] * x_i[k]
        for j in range(i):
            entry, x_j, out_j = s[c + i * (i + 1) // 2 + j], x[j], out[j]
            for k in range(lanes):
                out_i[k] += entry[k] * x_j[k]
                out_j[k] += entry[k] * x_i[k]


@_compiled
def update_blocks(
    state: Floats,
    columns: Ints,
    blocks: Ints,
    regressors: Floats,
    y: float,
    n: float,
    ceiling: Floats,
    out: Floats,
) -> None:
    """Lines 15–28. out[0] is each model's error, out[1] is Q, and out[2] is ∂J/∂λ."""
    most = len(regressors)
    x, a, da = np.empty((most, LANES)), np.empty((most, LANES)), np.empty((most, LANES))
    inverse, slope, dq = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    lowest_ceiling = ceiling.min()
    for b in range(len(blocks)):
        d, row, column, first, lanes = blocks[b]
        s = state[row:]
        c, dc = THETA + 2 * d, THETA + 2 * d + d * (d + 1) // 2
        error, q = out[0, first : first + lanes], out[1, first : first + lanes]
        gradient, noise, d_noise = out[2, first : first + lanes], s[NOISE], s[D_NOISE]
        for i in range(d):
            for k in range(lanes):
                x[i, k] = regressors[columns[column + i, k]]
        _project(s, c, d, lanes, x, a)
        _project(s, dc, d, lanes, x, da)
        for k in range(lanes):
            inverse[k], error[k], slope[k] = 1 / s[LAMBDA, k], y, 0.0
        for k in range(lanes):
            q[k], dq[k] = noise[k], d_noise[k]
        for i in range(d):  # a becomes R x and da its derivative, where R = C / λ
            x_i, a_i, da_i, theta, d_theta = x[i], a[i], da[i], s[THETA + i], s[THETA + d + i]
            for k in range(lanes):
                a_i[k] *= inverse[k]
                da_i[k] = (da_i[k] - a_i[k]) * inverse[k]
                q[k] += x_i[k] * a_i[k]
                dq[k] += x_i[k] * da_i[k]
            for k in range(lanes):
                error[k] -= x_i[k] * theta[k]
                slope[k] += x_i[k] * d_theta[k]
        for k in range(lanes):  # lines 20, 23 and 24
            q[k] = max(q[k], noise[k])  # Rounding can make x'Cx negative where x is huge.
            gradient[k] = -error[k] * slope[k]
            surprise = error[k] ** 2 / q[k]
            d_surprise = (2 * gradient[k] - surprise * dq[k]) / q[k]
            d_noise[k] += (d_noise[k] * (surprise - 1) + noise[k] * d_surprise) / n
            noise[k] = max(noise[k] * (1 + (surprise - 1) / n), LEAST_NOISE)
        for i in range(d):  # lines 21, 22, 25 and 26; x becomes A, and da becomes Q ∂A + A ∂Q / 2
            gain, a_i, da_i, theta, d_theta = x[i], a[i], da[i], s[THETA + i], s[THETA + d + i]
            for k in range(lanes):
                gain[k] = a_i[k] / q[k]
                da_i[k] -= gain[k] * dq[k] / 2
            for k in range(lanes):
                d_gain = (da_i[k] - gain[k] * dq[k] / 2) / q[k]
                theta[k] += gain[k] * error[k]
                d_theta[k] += error[k] * d_gain - slope[k] * gain[k]
        for i in range(d):  # lines 27 and 28
            gain_i, da_i = x[i], da[i]
            for j in range(i + 1):
                at = i * (i + 1) // 2 + j
                entry, d_entry, gain_j, a_j, da_j = s[c + at], s[dc + at], x[j], a[j], da[j]
                for k in range(lanes):
                    prior = entry[k] * inverse[k]
                    shrink = da_i[k] * gain_j[k] + gain_i[k] * da_j[k]
                    d_entry[k] = (d_entry[k] - prior) * inverse[k] - shrink
                    entry[k] = prior - gain_i[k] * a_j[k]
        for i in range(d):
            diagonal = s[c + i * (i + 3) // 2]
            for k in range(lanes):
                if diagonal[k] > lowest_ceiling:
                    limit = ceiling[int(columns[column + i, k])]
                    if diagonal[k] > limit:
                        _unwind(s, d, k, i, limit)


@_compiled
def adapt_blocks(
    state: Floats, blocks: Ints, gradient: Floats, t: int, step: float, low: float, high: float
) -> None:
    """Lines 30–32: one step of ADAM on each model's λ."""
    debias = 1 / (1 - BETA**t)
    for b in range(len(blocks)):
        _, row, _, first, lanes = blocks[b]
        factor, moment, square = state[row + LAMBDA], state[row + MOMENT], state[row + SQUARE]
        own = gradient[first : first + lanes]
        for k in range(lanes):
            moment[k] = BETA * moment[k] + (1 - BETA) * own[k]
            square[k] = BETA * square[k] + (1 - BETA) * own[k] ** 2
            move = step * moment[k] * debias / (np.sqrt(square[k] * debias) + EPSILON)
            factor[k] = min(max(factor[k] - move, low), high)
