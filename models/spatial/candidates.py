"""The regression (4) as cross products, and the prior (7) on its coefficients.

Candidates are the broad eigenvectors, the features, and their products. The remaining, fine
eigenvectors vary the intercept only. They are orthonormal, so they integrate out in closed form.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ..arrays import Floats
from .moran import Eigenvectors

ROWS_AT_ONCE = 4096
EVIDENCE_STEPS = 12  # a bound on cost
# A pattern's prior variance falls as its rank to this power. Set by judgement.
DECAY = 0.75
# Features are effects on log price, so a slope of 1 doubles one. No pattern's prior is wider than
# this, or one odd sale with a rare feature would set that feature's worth over the whole map.
# Set by judgement.
MOST_PRIOR_SD = 0.3
# A common feature's prior is that of an effect with at least this spread, in log price.
# These three are set by judgement.
LEAST_SPREAD, MOST_STRETCH = 0.1, 1000.0
COMMON_FROM_SALES = 50


class Products(NamedTuple):
    """Weighted, centred cross products of [Z, y].

    Column k · (L + 1) + j of Z is regressor k (the constant, then the features) times pattern j
    (the constant, then L eigenvectors). Column 0 is the intercept, which centring makes zero.
    """

    gram: Floats  # (P + 1, P + 1)
    fine: Floats  # (F, P + 1) with the fine eigenvectors
    means: Floats  # (P + 1,)
    sales: int

    def without_fine(self, variance: Floats) -> Floats:
        """The Gram matrix once the fine eigenvectors, with these prior variances, are noise."""
        explained = self.fine * np.sqrt(variance / (1 + variance))[:, None]
        return self.gram - explained.T @ explained


class Prior(NamedTuple):
    """Variances of the coefficients over σ²: the diagonal of V in (7)."""

    candidates: Floats
    fine: Floats


def feature_stretches(features: Floats) -> Floats:
    """(H,) what to multiply each feature by, so that its prior leaves room for its local worth.

    Location can hide a feature from the city-wide regression: lots are large where land is cheap.
    Its effect is then tiny, and its true slope far beyond `MOST_PRIOR_SD`. A feature whose variance
    comes from a few sales is not stretched, since they cannot be trusted with such a slope.
    """
    squares = (features - np.median(features, axis=0)) ** 2
    is_common = squares.sum(axis=0) ** 2 > COMMON_FROM_SALES * np.sum(squares**2, axis=0)
    spread = np.sqrt(np.mean(features**2, axis=0))
    stretch = LEAST_SPREAD / np.clip(spread, LEAST_SPREAD / MOST_STRETCH, LEAST_SPREAD)
    return np.where(is_common, stretch, 1.0)


def broad_patterns(eigenvectors: Eigenvectors, count: int, total_weight: float) -> Floats:
    """(M, L + 1) the constant and the first eigenvectors at the knots, with unit mean square."""
    broad = eigenvectors.at_knots[:, :count] * np.sqrt(total_weight)
    return np.column_stack([np.ones(len(broad)), broad])


def cross_products(
    ties: sparse.csr_array, broad: Floats, fine: Floats, observed: Floats, weight: Floats
) -> Products:
    """Accumulate over blocks of sales. `observed` has columns 1, the features, and y."""
    size = (observed.shape[1] - 1) * broad.shape[1] + 1
    gram, by_knot, sums = np.zeros((size, size)), np.zeros((len(broad), size)), np.zeros(size)
    for first in range(0, len(weight), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        root = np.sqrt(weight[rows])
        scaled, patterns = observed[rows] * root[:, None], ties[rows] @ broad
        columns = (scaled[:, :-1, None] * patterns[:, None, :]).reshape(len(root), -1)
        block = np.column_stack([columns, scaled[:, -1]])
        gram += block.T @ block
        by_knot += (ties[rows].T * root) @ block
        sums += root @ block
    means = sums / weight.sum()
    return Products(gram - sums[:, None] * means, fine.T @ by_knot, means, len(weight))


def estimate_prior(products: Products, eigenvalues: Floats, patterns: int) -> Prior:
    """The scales of the prior, by MacKay's evidence updates.

    A regressor has one for its city-wide slope and one for that slope's variation, since a large
    slope need not vary. The fine eigenvectors share one. The scales are those of the full model. A
    candidate is in the model half of the time, so it gets twice that variance.
    """
    spectrum = eigenvalues / np.arange(1, len(eigenvalues) + 1) ** DECAY
    regressor, pattern = np.divmod(np.arange(len(products.means) - 1), patterns)
    shape, fine_shape = np.append(1.0, spectrum)[pattern], spectrum[patterns - 1 :]
    group = 2 * regressor + (pattern > 0)
    # The starting scales, and the limits in `_step`, are set by judgement.
    scales, fine_scale = np.full(group[-1] + 1, 0.1), 0.1 * products.sales
    for _ in range(EVIDENCE_STEPS):
        variance, fine_variance = scales[group] * shape, fine_scale * fine_shape
        gram, root = products.without_fine(fine_variance), np.sqrt(variance)
        precision = gram[:-1, :-1] * np.outer(root, root) + np.eye(len(root))
        covariance = scipy.linalg.inv(precision)
        standardised = covariance @ (root * gram[:-1, -1])
        noise = max(gram[-1, -1] - standardised @ (root * gram[:-1, -1]), 1e-12) / products.sales
        size = np.bincount(group, standardised**2 / noise)
        determined = np.bincount(group, 1 - np.diag(covariance))
        scales = np.minimum(scales * _step(size, determined), MOST_PRIOR_SD**2 / noise)

        # The candidates take up few of the fine eigenvectors' degrees of freedom.
        share = fine_variance / (1 + fine_variance)
        left = products.fine @ np.append(-root * standardised, 1.0)
        fine_scale *= _step(np.sum(share * (1 - share) * left**2) / noise, share.sum())
    return Prior(2 * scales[group] * shape, fine_scale * fine_shape)


def _step(size: Floats | float, determined: Floats | float) -> Floats:
    """MacKay's factor, bounded so that a feature that never varies keeps a finite scale."""
    return np.clip((size + 1e-6) / (determined + 1e-6), 0.1, 3.0)
