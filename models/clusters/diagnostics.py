"""Split, rank-normalised R-hat and effective sample size of a (chains, draws) trace."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats


def _normal_scores(trace: Floats) -> Floats:
    """Cut each chain in two and replace values by normal quantiles of their ranks, ties shared."""
    half = trace.shape[1] // 2
    halves = np.vstack([trace[:, :half], trace[:, -half:]])
    _, position, ties = np.unique(halves.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[position].reshape(halves.shape)
    # The offsets are those of Blom's normal scores.
    return ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))


def _variances(scores: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the whole posterior's."""
    within = float(scores.var(axis=1, ddof=1).mean())
    return within, float(scores.var(axis=1).mean() + scores.mean(axis=1).var(ddof=1))


def split_rhat(trace: Floats) -> float:
    """The larger R-hat of the values and of their distances from the median; always finite."""
    worst = 1.0
    for values in (trace, np.abs(trace - np.median(trace))):
        within, total = _variances(_normal_scores(values))
        worst = max(worst, (total / max(within, 1e-12)) ** 0.5)
    return worst


def effective_size(trace: Floats) -> float:
    """Bulk effective sample size by Geyer's initial monotone sequence, at most the real size."""
    scores = _normal_scores(trace)
    within, total = _variances(scores)
    if total < 1e-12:
        return float(scores.size)
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1.0
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum() - 1
    return scores.size / max(float(time), 1.0)
