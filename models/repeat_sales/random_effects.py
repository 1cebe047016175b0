"""The paper's autoregressive model (1), and its mixed effects baseline (11)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .likelihood import Panel, Products, Solution, arrange, index_of, maximise, products_of
from .records import PeriodIndex, Transactions, indicators, unknown_index

# Search ranges: for log(-log φ), and for the log of the homes' variance over the errors'.
# They are numerical tolerances.
LOG_DECAY_BOUNDS = (-10.0, 2.5)
LOG_HOME_RATIO_BOUNDS = (-8.0, 8.0)


@dataclass(frozen=True)
class Means:
    """μ + β + τ, which both models have."""

    index: PeriodIndex
    base: float  # μ + β in the index's first period
    areas: Floats  # τ
    area_variance: float

    def at(self, period: Ints, area: Ints) -> Floats:
        """An area that the fit never saw is taken to be average."""
        known = np.where((area >= 0) & (area < len(self.areas)), area, -1)
        return self.base + self.index.log_index[period] + np.append(self.areas, 0.0)[known]


@dataclass(frozen=True)
class Autoregressive:
    means: Means
    persistence: float  # φ, per period
    innovation_variance: float  # σ_ε², per period
    log_likelihood: float
    mean_squared_residual: float  # (9) adds half of it to a log price

    def predict(self, period: Ints, area: Ints, last_period: Ints, last_price: Floats) -> Floats:
        """(7). `last_price` is a log price, and NaN for a home that has not sold before."""
        last_period = np.where(np.isnan(last_price), period, last_period)
        deviation = np.nan_to_num(last_price - self.means.at(last_period, area))
        return self.means.at(period, area) + self.persistence ** (period - last_period) * deviation


@dataclass(frozen=True)
class MixedEffects:
    means: Means
    homes: Ints  # sorted
    home_effects: Floats  # α of (12)
    home_variance: float
    noise_variance: float
    log_likelihood: float
    mean_squared_residual: float

    def predict(self, period: Ints, area: Ints, home: Ints) -> Floats:
        """(14)."""
        row = np.minimum(np.searchsorted(self.homes, home), len(self.homes) - 1)
        seen = (self.homes[row] == home) & (home >= 0)
        return self.means.at(period, area) + np.where(seen, self.home_effects[row], 0.0)


def _means(panel: Panel, solution: Solution, areas: Floats, periods: int) -> tuple[Means, Floats]:
    """With what they leave of each sale."""
    index, base = index_of(panel, solution, periods), panel.centre + float(solution.effects[0])
    means = Means(index, base, areas, solution.ratio * solution.variance)
    return means, panel.sales.log_price - means.at(panel.sales.period, panel.sales.area)


def autoregressive_products(panel: Panel) -> Callable[[float], Products]:
    """As a function of log(-log φ): the rows transformed by (3), and scaled by (4)."""
    later = np.flatnonzero(panel.resale)
    gap = panel.sales.period[later] - panel.sales.period[later - 1]
    first, now, before = panel.design[~panel.resale], panel.design[later], panel.design[later - 1]
    of_first_sales = first.T @ first

    def products(log_decay: float) -> Products:
        kept = np.exp(-np.exp(log_decay) * gap)
        remains = 1 - kept**2
        rows = sparse.diags_array(remains**-0.5) @ (now - sparse.diags_array(kept) @ before)
        gram = sparse.csr_array(of_first_sales + rows.T @ rows)
        return products_of(panel, gram, float(np.log(remains).sum()))

    return products


def mixed_products(panel: Panel) -> Callable[[float], Products]:
    """As a function of log(σ_α² / σ_ε²). A home's block inverts by Sherman–Morrison."""
    home = np.cumsum(~panel.resale) - 1
    counts = np.bincount(home)
    sums = sparse.csr_array(indicators(home, len(counts)).T @ panel.design)
    plain = panel.design.T @ panel.design
    by_count = [(n, sums[counts == n].T @ sums[counts == n]) for n in np.unique(counts)]

    def products(log_ratio: float) -> Products:
        ratio = np.exp(log_ratio)
        gram = plain - sum(part * (ratio / (1 + n * ratio)) for n, part in by_count)
        return products_of(panel, sparse.csr_array(gram), float(np.log1p(counts * ratio).sum()))

    return products


def fit_autoregressive(sales: Transactions, periods: int) -> Autoregressive:
    """Maximise (5) over at least one sale. With no resale, φ is as good as 0."""
    panel = arrange(sales)
    slowest, fastest = LOG_DECAY_BOUNDS
    bounds = (slowest if panel.resale.any() else fastest, fastest)
    log_decay, solution, areas = maximise(autoregressive_products(panel), bounds)
    persistence = float(np.exp(-np.exp(log_decay)))
    means, left = _means(panel, solution, areas, periods)
    later, period = np.flatnonzero(panel.resale), panel.sales.period
    left[later] -= persistence ** (period[later] - period[later - 1]) * left[later - 1]
    innovation = solution.variance * (1 - persistence**2)
    squares = float(np.mean(left**2))
    return Autoregressive(means, persistence, innovation, solution.log_likelihood, squares)


def fit_mixed_effects(sales: Transactions, periods: int) -> MixedEffects:
    """Maximum likelihood for (11) over at least one sale. With no resale, σ_α² is as good as 0."""
    panel = arrange(sales)
    least, most = LOG_HOME_RATIO_BOUNDS
    bounds = (least, most if panel.resale.any() else least)
    log_ratio, solution, areas = maximise(mixed_products(panel), bounds)
    means, left = _means(panel, solution, areas, periods)
    ratio, home = float(np.exp(log_ratio)), np.cumsum(~panel.resale) - 1
    effects = np.bincount(home, left) / (1 / ratio + np.bincount(home))
    names = panel.sales.home[~panel.resale]
    order = np.argsort(names, kind="stable")
    return MixedEffects(
        means,
        names[order],
        effects[order],
        ratio * solution.variance,
        solution.variance,
        solution.log_likelihood,
        float(np.mean((left - effects[home]) ** 2)),
    )


def autoregressive(sales: Transactions, periods: int) -> PeriodIndex:
    """The index of model (1). It knows every period that has a sale."""
    if not len(sales.period):
        return unknown_index(periods)
    return fit_autoregressive(sales, periods).means.index


def mixed_effects(sales: Transactions, periods: int) -> PeriodIndex:
    """The index of model (11). It knows every period that has a sale."""
    if not len(sales.period):
        return unknown_index(periods)
    return fit_mixed_effects(sales, periods).means.index
