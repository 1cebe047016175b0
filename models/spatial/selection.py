"""Which candidates belong in the regression: the ADMH-LR sampler, and stepwise search.

Both hold the Gram matrix of [Z, y] swept on the current model's columns. Its last row then has the
coefficients and the residual sum of squares, and a model that differs in j columns is scored from
a (j + 1) × (j + 1) corner of it. Only an accepted move touches the whole matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import fdtrc

from ..arrays import Flags, Floats, Ints

# K, ξ₀ and the target acceptance rate of section 4.2.
MOST_CHANGES, FIRST_BREADTH, TARGET_ACCEPTANCE = 4, 0.5, 0.3
BURN_IN_SHARE = 0.1
P_TO_ENTER, P_TO_LEAVE = 0.05, 0.10
# Stepwise search skips a column if the model already explains all but this share of it.
COLLINEAR_BELOW = 1e-8


class Selection(NamedTuple):
    inclusion: Floats  # (P,) probabilities
    coefficients: Floats  # (P,) averaged over models


@njit(cache=True)
def sweep(matrix: Floats, column: int, entering: bool) -> None:
    """Sweep a column into or out of the model, in place. Only the lower triangle is kept."""
    size, pivot = len(matrix), matrix[column, column]
    line = np.empty(size)
    for i in range(size):
        line[i] = matrix[max(i, column), min(i, column)]
    for i in range(size):
        factor, row = line[i] / pivot, matrix[i]
        for j in range(i + 1):
            row[j] -= factor * line[j]
    for i in range(size):
        matrix[max(i, column), min(i, column)] = line[i] / (pivot if entering else -pivot)
    matrix[column, column] = -1 / pivot


@njit(cache=True)
def log_bayes_factor(swept: Floats, included: Flags, changed: Ints, sales: int) -> float:
    """The change in the log of (11) if the `changed` columns were flipped, for V = I."""
    count, last = len(changed), len(swept) - 1
    corner = np.zeros((count + 1, count + 1))
    for i in range(count + 1):
        a = changed[i] if i < count else last
        for j in range(i + 1):
            b = changed[j] if j < count else last
            corner[i, j] = swept[max(a, b), min(a, b)]
    log_determinant = 0.0
    for i in range(count):
        log_determinant += math.log(abs(corner[i, i]))
        sweep(corner, i, not included[changed[i]])
    return -0.5 * (log_determinant + (sales - 1) * math.log(corner[-1, -1] / swept[-1, -1]))


@njit(cache=True)
def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@njit(cache=True)
def _propose(included: Flags, breadth: float, rng: np.random.Generator) -> tuple[Ints, float]:
    """Steps 3 and 4: the columns to flip, and the log of q(back) / q(forth).

    A move that the model is too small or too full for flips nothing, which keeps q exact.
    """
    count = 1
    for _ in range(MOST_CHANGES - 1):
        count += rng.random() < breadth
    move = int(3 * rng.random())
    adding, deleting = count * (move != 1), count * (move != 0)
    inside = int(included.sum())
    outside = len(included) - inside
    if adding > outside or deleting > inside:
        return np.empty(0, np.int64), -np.inf
    changed, found = np.empty(adding + deleting, np.int64), 0
    while found < len(changed):
        column = int(len(included) * rng.random())
        if included[column] == (found >= adding) and column not in changed[:found]:
            changed[found] = column
            found += 1
    net = adding - deleting
    forth = _log_choose(outside, adding) + _log_choose(inside, deleting)
    return changed, forth - _log_choose(inside + net, adding) - _log_choose(outside - net, deleting)


@njit(cache=True)
def _admh_lr(
    swept: Floats, sales: int, iterations: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    size = len(swept) - 1
    included = rng.random(size) < 0.5
    for column in range(size):
        if included[column]:
            sweep(swept, column, True)
    visits, sums = np.zeros(size), np.zeros(size)
    breadth, burn_in = FIRST_BREADTH, int(BURN_IN_SHARE * iterations)
    for step in range(1, iterations + 1):
        changed, log_odds = _propose(included, breadth, rng)
        acceptance = math.exp(min(log_odds + log_bayes_factor(swept, included, changed, sales), 0))
        if rng.random() < acceptance:
            for column in changed:
                included[column] = not included[column]
                sweep(swept, column, bool(included[column]))
        breadth += FIRST_BREADTH / step * (acceptance - TARGET_ACCEPTANCE)
        breadth = min(max(breadth, 0.0), 1.0)
        if step > burn_in:
            for column in range(size):
                visits[column] += included[column]
                sums[column] += included[column] * swept[size, column]
    return visits / (iterations - burn_in), sums / (iterations - burn_in)


def sample_models(
    gram: Floats, variance: Floats, sales: int, iterations: int, rng: np.random.Generator
) -> Selection:
    """ADMH-LR on the centred Gram matrix of [Z, y], with V = diag(variance) in (7).

    The coefficients are the posterior mean of the mixture (12).
    """
    root = np.append(np.sqrt(variance), 1.0)
    # The last term keeps the logarithm finite where y is constant.
    scaled = gram * np.outer(root, root) + np.diag(np.append(np.ones(len(variance)), 1e-12))
    inclusion, coefficients = _admh_lr(scaled, sales, iterations, rng)
    return Selection(inclusion, coefficients * root[:-1])


def stepwise(gram: Floats, sales: int) -> Selection:
    """Least squares on the columns that partial F tests admit: procedure (b) of section 4.2."""
    swept, included = gram.copy(), np.zeros(len(gram) - 1, np.bool_)
    least_pivot = COLLINEAR_BELOW * np.maximum(np.diag(gram)[:-1], 1.0)
    while swept[-1, -1] > COLLINEAR_BELOW * gram[-1, -1]:
        pivot, squares = np.abs(np.diag(swept)[:-1]), swept[-1, -1]
        change = swept[-1, :-1] ** 2 / np.maximum(pivot, 1e-300)
        gain = np.where(~included & (pivot > least_pivot), change, 0.0)
        loss = np.where(included, change, np.inf)
        best, worst = int(gain.argmax()), int(loss.argmin())
        freedom = sales - 1 - int(included.sum())
        entering = gain[best] * (freedom - 1) / max(squares - gain[best], 1e-12)
        if freedom > 1 and fdtrc(1, freedom - 1, entering) < P_TO_ENTER:
            column = best
        elif fdtrc(1, freedom, loss[worst] * freedom / squares) > P_TO_LEAVE:
            column = worst
        else:
            break
        included[column] = not included[column]
        sweep(swept, column, bool(included[column]))
    return Selection(included.astype(np.float64), np.where(included, swept[-1, :-1], 0.0))
