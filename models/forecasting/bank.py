"""A bank of adaptive-forgetting dynamic linear models, one for each subset of the predictors."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .kernels import (
    LAMBDA,
    LANES,
    LEAST_NOISE,
    NOISE,
    THETA,
    adapt_blocks,
    block_rows,
    predict_blocks,
    update_blocks,
)

MAX_PREDICTORS = 16
# A coefficient's variance may grow to this many times its prior's, and no further.
WIND_UP_LIMIT = 10.0
# With fewer rows of state each, starting threads costs more than they save.
ROWS_PER_THREAD = 10_000


class Forgetting(NamedTuple):
    """The first λ, its bounds and ADAM's step size. The defaults are Algorithm 1's."""

    start: float = 0.99
    low: float = 0.9
    high: float = 0.999
    step: float = 5e-3

    @classmethod
    def constant(cls, factor: float) -> "Forgetting":
        return cls(factor, factor, factor, 0.0)

    def slowed(self, times: float) -> "Forgetting":
        """The same memory and pace of tuning, with `times` updates in place of each one."""
        power = 1 / times
        return Forgetting(self.start**power, self.low**power, self.high**power, self.step * power)


class Layout(NamedTuple):
    """Which regressors each model has, and where the kernels keep it."""

    members: Flags  # (models, regressors)
    columns: Ints
    blocks: Ints
    rows: int


class Forecasts(NamedTuple):
    mean: Floats
    sensitivity: Floats  # ∂mean/∂λ
    forgetting: Floats


class Errors(NamedTuple):
    error: Floats  # (14)
    variance: Floats  # (13)
    gradient: Floats  # (22)


@cache
def subsets(fixed: int, optional: int, empty: bool = True) -> Layout:
    """Models with the first `fixed` regressors and any subset of the rest, smallest first."""
    if optional > MAX_PREDICTORS:
        raise ValueError(f"a bank takes at most {MAX_PREDICTORS} predictors; drop or average some")
    codes = np.arange(0 if empty else 1, 2**optional)
    chosen = (codes[:, None] >> np.arange(optional)) & 1 == 1
    members = np.hstack([np.ones((len(codes), fixed), dtype=bool), chosen])
    members = members[np.argsort(members.sum(axis=1), kind="stable")]
    sizes = members.sum(axis=1)
    blocks, columns, rows = [], [], 0
    for size in np.unique(sizes).tolist():
        models = np.flatnonzero(sizes == size)
        for lanes in np.split(models, range(LANES, len(models), LANES)):
            blocks.append((size, rows, len(columns), lanes[0], len(lanes)))
            which = np.nonzero(members[lanes])[1].reshape(len(lanes), size).T
            columns.extend(np.pad(which, ((0, 0), (0, LANES - len(lanes)))))
            rows += block_rows(size)
    return Layout(members, np.array(columns, np.int64), np.array(blocks, np.int64), rows)


class Bank:
    """`prior` is the variance of each regressor's coefficient: the paper's g.

    Given the noise variance to start from, the first observation is an ordinary update. Without
    it, that observation starts θ and S as in lines 1–13 of Algorithm 1.
    """

    def __init__(
        self, layout: Layout, prior: Floats, forgetting: Forgetting, noise: float | None = None
    ) -> None:
        self.layout, self.prior, self.forgetting = layout, prior, forgetting
        self.steps = 0 if noise is None else 1
        self.threads = max(1, min(os.cpu_count() or 1, layout.rows // ROWS_PER_THREAD))
        self.state = np.zeros((layout.rows, LANES))
        for size, row, column, _, _ in layout.blocks.tolist():
            self.state[row + LAMBDA], self.state[row + NOISE] = forgetting.start, noise or 1.0
            diagonal = np.arange(size) * (np.arange(size) + 3) // 2
            which = layout.columns[column : column + size]
            self.state[row + THETA + 2 * size + diagonal] = prior[which]

    def predict(self, x: Floats) -> Forecasts:
        out = np.empty((3, len(self.layout.members)))
        predict_blocks(self.state, self.layout.columns, self.layout.blocks, x, out)
        return Forecasts(out[0], out[1], out[2])

    def update(self, x: Floats, y: float, gradient: Floats | None = None) -> Errors:
        """Learn from one observation. `gradient`, if given, stands in for (22) in tuning λ."""
        self.steps += 1
        if self.steps == 1:
            return self._start(x, y)
        out = np.empty((3, len(self.layout.members)))
        ceiling, (_, low, high, step) = WIND_UP_LIMIT * self.prior, self.forgetting
        descent = out[2] if gradient is None else gradient

        def run(blocks: Ints) -> None:
            columns = self.layout.columns
            update_blocks(self.state, columns, blocks, x, float(y), self.steps + 1.0, ceiling, out)
            if step:
                adapt_blocks(self.state, blocks, descent, self.steps, step, low, high)

        if self.threads == 1:
            run(self.layout.blocks)
        else:
            shares = [self.layout.blocks[i :: self.threads].copy() for i in range(self.threads)]
            with ThreadPoolExecutor(self.threads) as pool:
                list(pool.map(run, shares))
        return Errors(out[0], out[1], out[2])

    def _start(self, x: Floats, y: float) -> Errors:
        variance = self.layout.members @ (self.prior * x**2)
        for size, row, column, first, lanes in self.layout.blocks.tolist():
            q, which = variance[first : first + lanes], self.layout.columns[column : column + size]
            gain = (self.prior * x)[which[:, :lanes]] / q
            self.state[row + THETA : row + THETA + size, :lanes] = y * gain
            self.state[row + NOISE, :lanes] = np.maximum((y**2 + y**2 / q) / 2, LEAST_NOISE)
        return Errors(np.full(len(variance), float(y)), variance, np.zeros(len(variance)))
