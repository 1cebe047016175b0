"""How the errors of a published index hang together, over months and across tracts.

A published interval is that of one area in one month, against the base period. A change between
two months, a quarter or a region needs covariances too. They are recovered from the intervals:

    error[t, area] = market[t] + own[t, area] + what is yet to happen, in a forecast month

Each of the first two is an AR(1) over months with a slowly changing size. Its persistence shows in
how fast the intervals open up around the base period.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints

# The grid that is searched. Its range is set by judgement.
PERSISTENCES = 1 - np.geomspace(0.8, 0.01, 40)
# The months on either side of the base period from which persistence is read. Set by judgement.
NEAR_BASE = 36
# The share of a tract's own error that follows the patterns in which tracts are seen to move,
# where no published group of tracts shows it. Set by judgement.
SHARED = 0.25
PATTERNS = 20  # the number of those patterns, set by judgement


def against_base(months: int, base: range, persistence: float) -> Floats:
    """The covariance of an AR(1) of unit variance, less its mean over the base period."""
    steps = np.arange(months)
    plain = persistence ** np.abs(steps[:, None] - steps)
    with_base = plain[:, base].mean(axis=1)
    return plain - with_base - with_base[:, None] + with_base[base].mean()


def _fit_persistence(variance: Floats, base: range) -> float:
    first = max(base.start - NEAR_BASE, 0)
    near, base = (
        variance[first : base.stop + NEAR_BASE],
        range(base.start - first, base.stop - first),
    )

    def misfit(persistence: float) -> float:
        shape = np.diag(against_base(len(near), base, persistence))
        usable = (near > 0) & (shape > 1e-9)
        return float(np.log(near[usable] / shape[usable]).var()) if usable.any() else 0.0

    return min(PERSISTENCES.tolist(), key=misfit)


class Part(NamedTuple):
    """The market's error, or the areas' own. Arrays are (months, areas), forecasts included."""

    size: Floats  # the standard deviation; in a forecast month, that of the last published one
    ahead: Floats  # the variance that a forecast adds
    persistence: float
    last: int  # the last published month

    def correlation(self, one: Ints, other: Ints) -> Floats:
        return self.persistence ** np.abs(np.minimum(one, self.last) - np.minimum(other, self.last))

    def of_change(self, start: Ints, end: Ints, area: Ints | int) -> Floats:
        one, other = self.size[start, area], self.size[end, area]
        published = one**2 + other**2 - 2 * one * other * self.correlation(start, end)
        return np.maximum(published, 0) + np.abs(self.ahead[end, area] - self.ahead[start, area])

    def of_sum(self, exposure: Floats, patterns: Floats, shared: float) -> float:
        """The variance of the sum of `exposure` (months, areas) times the errors."""
        steps = np.arange(len(exposure))
        now = exposure * self.size
        # What happens in a forecast month stays in all the later ones.
        news = np.sqrt(np.diff(self.ahead, axis=0, prepend=0)) * exposure[::-1].cumsum(0)[::-1]

        def variance(now: Floats, news: Floats) -> float:
            return np.sum(now * (self.correlation(steps[:, None], steps) @ now)) + np.sum(news**2)

        together = variance(now @ patterns, news @ patterns)
        return float(shared * together + (1 - shared) * variance(now, news))


def fit_part(variance: Floats, published: int, base: range) -> Part:
    """From the variances of the first `published` months, and then of the forecasts."""
    known = variance[:published]
    persistence = _fit_persistence(np.median(known, axis=1), base)
    shape = np.diag(against_base(published, base, persistence))
    # A base of one month has no error against itself, so it takes its neighbour's.
    months = np.arange(published)
    rows = np.where(shape > 1e-9, months, np.where(months > 0, months - 1, min(1, published - 1)))
    size = np.sqrt(known[rows] / np.maximum(shape[rows], 1e-9)[:, None])
    ahead = np.maximum(variance - known[-1], 0)
    ahead[:published] = 0
    size = np.pad(size, [(0, len(variance) - published), (0, 0)], mode="edge")
    return Part(size, np.maximum.accumulate(ahead), persistence, published - 1)


def movement_patterns(deviation: Floats) -> Floats:
    """(areas, K) with rows of length one. Their products are the correlations of areas' moves."""
    moves = np.diff(deviation, axis=0, prepend=deviation[:1])
    _, strength, directions = np.linalg.svd(moves, full_matrices=False)
    patterns = directions[:PATTERNS].T * strength[:PATTERNS]
    return patterns / np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-12)


def own_variance_of_regions(
    own: Floats, patterns: Floats, market: Floats, regions: Floats, shared: float
) -> Floats:
    """(months, regions), from the tracts' own variances and the weights (regions, tracts).

    Own errors are measured against the market, whose weights are `market`. So a region with those
    weights has none, and a region of one tract has that tract's.
    """
    size = np.sqrt(own)
    # The number of rounds and the limits on a step are numerical tolerances.
    for _ in range(12):
        held = size * market
        with_market = size * (shared * (held @ patterns) @ patterns.T + (1 - shared) * held)
        against = size**2 - 2 * with_market + (with_market @ market)[:, None]
        size = size * np.sqrt(own / np.maximum(against, 1e-18)).clip(0.5, 2)
    gaps = regions - market
    together = np.array([np.sum(((gaps * row) @ patterns) ** 2, axis=1) for row in size])
    return shared * together + (1 - shared) * size**2 @ (gaps**2).T


def fit_shared(
    own: Floats, patterns: Floats, market: Floats, groups: Floats, of_groups: Floats
) -> float:
    """The share with which groups of tracts get the own variances that they are known to have."""
    # A group that is mostly one tract tells little. The 0.6 and the 3 are set by judgement.
    telling = (np.sum(groups**2, axis=1) < 0.6) & (of_groups.min(axis=0) > 0)
    if telling.sum() < 3:
        return SHARED

    def misfit(shared: float) -> float:
        found = own_variance_of_regions(own, patterns, market, groups[telling], shared)
        return float(np.mean(np.log(np.maximum(found, 1e-18) / of_groups[:, telling]) ** 2))

    return min(np.linspace(0, 1, 21).tolist(), key=misfit)


def variance_of_means(variance: Floats, persistence: float, base: range, spans: Ints) -> Floats:
    """(spans, areas): that of the mean over each row of `spans`, which lists months."""
    covariance = against_base(len(variance), base, persistence)
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-18))
    correlation = (covariance / scale / scale[:, None])[spans[:, :, None], spans[:, None]]
    size = np.sqrt(variance)[spans]
    return np.maximum(np.sum(size * (correlation @ size), axis=1), 0) / spans.shape[1] ** 2
