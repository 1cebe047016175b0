"""Which candidates belong in the regression: the ADMH-LR sampler, and stepwise search.

Both hold the Gram matrix of [Z, y] swept on the current model's columns. Its last row then has the
coefficients and the residual sum of squares, and a model that differs in j columns is scored from
a (j + 1) × (j + 1) corner of it. Only an accepted move touches the whole matrix.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..arrays import Flags, Floats, Ints
from ..compiled import inner, kernel

# K, ξ₀, the target acceptance rate, the burn-in and the stepwise p-values of section 4.2.
MOST_CHANGES, FIRST_BREADTH, TARGET_ACCEPTANCE = 4, 0.5, 0.3
BURN_IN_SHARE = 0.1
P_TO_ENTER, P_TO_LEAVE = 0.05, 0.10
# Stepwise search skips a column if the model already explains all but this share of it.
# A numerical tolerance.
COLLINEAR_BELOW = 1e-8


class Selection(NamedTuple):
    inclusion: Floats  # (P,) probabilities
    coefficients: Floats  # (P,) averaged over models


@kernel
def sweep(matrix: Floats, column: int, entering: bool) -> None:
    """Sweep a column into or out of the model, in place. Only the lower triangle is kept."""
    size, pivot = len(matrix), matrix[column, column]
    line = np.zeros(size)
    for i in range(size):
        line[i] = matrix[column, i] if i < column else matrix[i, column]
    for i in range(size):
        factor = line[i] / pivot
        for j in range(i + 1):
            matrix[i, j] -= factor * line[j]
    divisor = pivot if entering else -pivot
    for i in range(column):
        matrix[column, i] = line[i] / divisor
    for i in range(column, size):
        matrix[i, column] = line[i] / divisor
    matrix[column, column] = -1 / pivot


@inner
def log_bayes_factor(swept: Floats, included: Flags, changed: Ints, sales: int) -> float:
    """The change in the log of (11) if the `changed` columns were flipped, for V = I."""
    count, last = len(changed), len(swept) - 1
    corner = np.zeros((count + 1, count + 1))
    for i in range(count + 1):
        a = changed[i] if i < count else last
        for j in range(i + 1):
            b = changed[j] if j < count else last
            corner[i, j] = swept[a, b] if b < a else swept[b, a]
    log_determinant = 0.0
    for i in range(count):
        log_determinant += math.log(abs(corner[i, i]))
        sweep(corner, i, not included[changed[i]])
    return -0.5 * (log_determinant + (sales - 1) * math.log(corner[-1, -1] / swept[-1, -1]))


@inner
def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@inner
def _propose(
    included: Flags, breadth: float, rng: np.random.Generator, changed: Ints
) -> tuple[int, float]:
    """Steps 3 and 4: how many columns to flip, and the log of q(back) / q(forth).

    The columns are left at the start of `changed`. A move that the model is too small or too full
    for flips nothing, which keeps q exact.
    """
    count, inside = 1, 0
    for _ in range(MOST_CHANGES - 1):
        count += rng.random() < breadth
    move = int(3 * rng.random())
    adding, deleting = count * (move != 1), count * (move != 0)
    for column in range(len(included)):
        inside += included[column]
    outside, found = len(included) - inside, 0
    if adding > outside or deleting > inside:
        return found, -math.inf
    while found < adding + deleting:
        column = changed[found] = int(len(included) * rng.random())
        is_usable = included[column] == (found >= adding)
        for earlier in range(found):
            is_usable &= changed[earlier] != column
        found += is_usable
    net = adding - deleting
    forth = _log_choose(outside, adding) + _log_choose(inside, deleting)
    return found, forth - _log_choose(inside + net, adding) - _log_choose(outside - net, deleting)


@kernel
def _admh_lr(
    swept: Floats,
    included: Flags,
    changed: Ints,
    sales: int,
    iterations: int,
    burn_in: int,
    rng: np.random.Generator,
) -> Floats:
    """The sum over the visited models of each column's inclusion, and of its coefficient."""
    size, breadth = len(included), FIRST_BREADTH
    sums = np.zeros((2, size))
    for step in range(1, iterations + 1):
        count, log_odds = _propose(included, breadth, rng, changed)
        log_odds += log_bayes_factor(swept, included, changed[:count], sales)
        acceptance = 1.0 if log_odds > 0 else math.exp(log_odds)
        if rng.random() < acceptance:
            for place in range(count):
                column = changed[place]
                included[column] = not included[column]
                sweep(swept, column, bool(included[column]))
        breadth += FIRST_BREADTH / step * (acceptance - TARGET_ACCEPTANCE)
        breadth = 0.0 if breadth < 0 else 1.0 if breadth > 1 else breadth
        if step > burn_in:
            for column in range(size):
                sums[0, column] += included[column]
                sums[1, column] += included[column] * swept[size, column]
    return sums


def sample_models(
    gram: Floats, variance: Floats, sales: int, iterations: int, rng: np.random.Generator
) -> Selection:
    """ADMH-LR on the centred Gram matrix of [Z, y], with V = diag(variance) in (7).

    The coefficients are the posterior mean of the mixture (12).
    """
    root = np.append(np.sqrt(variance), 1.0)
    # The last term keeps the logarithm finite where y is constant.
    scaled = gram * np.outer(root, root) + np.diag(np.append(np.ones(len(variance)), 1e-12))
    included, burn_in = rng.random(len(variance)) < 0.5, int(BURN_IN_SHARE * iterations)
    for column in np.flatnonzero(included).tolist():
        sweep(scaled, column, True)
    changed = np.zeros(2 * MOST_CHANGES, np.int64)
    sums = _admh_lr(scaled, included, changed, sales, iterations, burn_in, rng)
    inclusion, coefficients = sums / (iterations - burn_in)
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
