"""A bank of adaptive-forgetting dynamic linear models, one for each subset of the predictors."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .kernels import LAMBDA, LEAST_NOISE, NOISE, THETA, block_rows, predict_blocks, update_blocks
from .simd import LANES, Places, aligned_rows

# A bound on cost: each predictor doubles the number of models.
MAX_PREDICTORS = 16
# A coefficient's variance may grow to this many times its prior's, and no further.
# Set by judgement.
WIND_UP_LIMIT = 10.0
# With fewer rows of state each, starting threads costs more than they save.
ROWS_PER_THREAD = 40_000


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
    blocks: Ints  # (blocks, 4)
    columns: Places  # (coefficients of all blocks, LANES)
    used: Flags  # like `columns`; false where a model is smaller than its block
    rows: int

    def coefficients(self) -> tuple[Ints, Ints, Ints]:
        """For each row of `columns`: its block, and the state rows of its θ and of its variance."""
        block, size, row, column = np.repeat(self.blocks, self.blocks[:, 1], axis=0).T
        i = np.arange(len(block)) - column
        return block, row + THETA + i, row + THETA + 2 * size + i * (i + 3) // 2


class Forecasts(NamedTuple):
    mean: Floats
    sensitivity: Floats  # ∂mean/∂λ
    forgetting: Floats


class Errors(NamedTuple):
    error: Floats  # (14)
    variance: Floats  # (13)
    gradient: Floats  # (22)


def _in_blocks(values: np.ndarray) -> np.ndarray:
    """(models, …) as (blocks, LANES, …). The spare lanes repeat the last model."""
    spare = values[-1:].repeat(-len(values) % LANES, axis=0)
    return np.concatenate([values, spare]).reshape(-1, LANES, *values.shape[1:])


@cache
def subsets(fixed: int, optional: int, empty: bool = True) -> Layout:
    """Models with the first `fixed` regressors and any subset of the rest, smallest first."""
    if optional > MAX_PREDICTORS:
        raise ValueError(f"a bank takes at most {MAX_PREDICTORS} predictors; drop or average some")
    codes = np.arange(0 if empty else 1, 2**optional)
    chosen = (codes[:, None] >> np.arange(optional)) & 1 == 1
    members = np.hstack([np.ones((len(codes), fixed), dtype=bool), chosen])
    members = members[np.argsort(members.sum(axis=1), kind="stable")]
    has = _in_blocks(members).transpose(0, 2, 1)  # (blocks, regressors, LANES)
    size = has.sum(axis=1).max(axis=1)
    rows, kept = block_rows(size), np.arange(fixed + optional) < size[:, None]
    starts = np.cumsum(rows) - rows, np.cumsum(size) - size
    own_first = np.argsort(~has, axis=1, kind="stable")
    used = np.take_along_axis(has, own_first, axis=1)[kept]
    # An unused coefficient takes the model's first regressor: zero times another might be NaN.
    first = np.repeat(own_first[:, 0], size, axis=0)
    columns = np.where(used, own_first[kept], first).astype(np.int16, order="C")
    blocks = np.column_stack([np.arange(len(size)), size, *starts])
    return Layout(members, blocks, columns, used, int(rows.sum()))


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
        self.state, self._room = aligned_rows(layout.rows), aligned_rows(len(prior))
        self.state[layout.blocks[:, 2] + LAMBDA] = forgetting.start
        self.state[layout.blocks[:, 2] + NOISE] = noise or 1.0
        self._block, self._theta, variances = layout.coefficients()
        self.state[variances] = prior[layout.columns] * layout.used
        self._ceiling = WIND_UP_LIMIT * prior
        self._tuning = np.array([forgetting.step, forgetting.low, forgetting.high], np.float64)

    def predict(self, x: Floats) -> Forecasts:
        members, blocks, columns, _, _ = self.layout
        out = np.empty((3, len(blocks), LANES))
        predict_blocks(self.state, blocks, columns, np.array(x, np.float64), self._room, out)
        return Forecasts(*out.reshape(3, -1)[:, : len(members)])

    def mean_coefficients(self, weights: Floats) -> Floats:
        """For each regressor, its θ averaged over the models. One that lacks it counts as 0."""
        lanes = np.append(weights, np.zeros(-len(weights) % LANES)).reshape(-1, LANES)
        weighted = self.state[self._theta] * lanes[self._block] * self.layout.used
        sums = np.bincount(self.layout.columns.ravel(), weighted.ravel(), len(self.prior))
        return sums.astype(float)

    def update(self, x: Floats, y: float, gradient: Floats | None = None) -> Errors:
        """Learn from one observation. `gradient`, if given, stands in for (22) in tuning λ."""
        self.steps += 1
        if self.steps == 1:
            return self._start(x, y)
        members, blocks, columns, _, rows = self.layout
        out = np.empty((3, len(blocks), LANES))
        descent = out[2] if gradient is None else _in_blocks(gradient)
        shared = columns, x, float(y), self.steps, self._ceiling, self._tuning, descent, out
        if self.threads == 1:
            update_blocks(self.state, blocks, *shared)
        else:
            cuts = np.searchsorted(blocks[:, 2], np.arange(1, self.threads) * rows / self.threads)
            shares = np.split(blocks, cuts)
            with ThreadPoolExecutor(self.threads) as pool:
                list(pool.map(lambda share: update_blocks(self.state, share, *shared), shares))
        found, count = out.reshape(3, -1), len(members)
        return Errors(found[0, :count], found[1, :count], found[2, :count])

    def _start(self, x: Floats, y: float) -> Errors:
        members, blocks, columns, used, _ = self.layout
        variance = members @ (self.prior * x**2)
        q = _in_blocks(variance)
        self.state[self._theta] = y * (self.prior * x)[columns] * used / q[self._block]
        self.state[blocks[:, 2] + NOISE] = np.maximum((y**2 + y**2 / q) / 2, LEAST_NOISE)
        return Errors(np.full(len(variance), float(y)), variance, np.zeros(len(variance)))
