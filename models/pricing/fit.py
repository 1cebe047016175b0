"""Fitting the parts of a home's price, each to what the parts before it leave."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..robust import LEAST_NOISE, clean, robust_scale, robust_weights
from ..spatial import fit_spatial_filter
from ..submarkets import Submarkets, fit_submarkets
from .comparables import Described
from .parts import Location, Pricing, SubmarketPart

# A tract's noise is shrunk toward the market's as if by this many sales. Set by judgement.
NOISE_PRIOR_SALES = 30
NOISE_ROUNDS = 5  # a bound on cost


def tract_means(tract: Ints, values: Floats, weight: Floats) -> Floats:
    return np.bincount(tract, weight * values) / np.maximum(np.bincount(tract, weight), 1e-300)


def fit_noise(tract: Ints, residual: Floats, unknown: Floats, parameters: float) -> Floats:
    """Each tract's noise, from its cleaned residuals, allowing for what fitting took of them.

    `unknown` is the variance that each home's missing features and coordinates add to its tract's.
    """
    # The floor of 0.3, for markets with nearly as many parameters as sales, is set by judgement.
    residual = residual / np.sqrt(max(1 - parameters / len(tract), 0.3))
    ordinary = robust_scale(residual) ** 2
    relative, noise = (ordinary + unknown) / ordinary, np.full(tract.max() + 1, ordinary)
    for _ in range(NOISE_ROUNDS):
        value, weight, _ = clean(residual / np.sqrt(relative), noise[tract])
        squares, counts = np.bincount(tract, weight * value**2), np.bincount(tract, weight)
        pooled = NOISE_PRIOR_SALES * squares.sum() / counts.sum()
        noise = np.maximum((squares + pooled) / (counts + NOISE_PRIOR_SALES), LEAST_NOISE**2)
    return noise


def with_location(
    pricing: Pricing,
    homes: Described,
    residual: Floats,
    weight: Floats,
    share: float,
    seed: int,
) -> Pricing:
    """`residual` still holds the tracts' levels, so that the map is smooth at their edges."""
    tract, _, _, points, effects = homes
    spatial = fit_spatial_filter(points, effects, residual, weight, seed=seed)
    if spatial is None:
        return pricing
    effect, located = spatial.effect(points, effects), weight * np.isfinite(points).all(axis=1)
    means = tract_means(tract, effect, located)
    variance = float(np.average((effect - means[tract]) ** 2, weights=located))
    return replace(pricing, location=Location(spatial, means, share**2 * variance, share))


def with_submarkets(
    pricing: Pricing,
    homes: Described,
    residual: Floats,
    share: float,
    seed: int,
    previous: Submarkets | None,
) -> Pricing:
    tract, _, _, points, effects = homes
    weight = robust_weights(residual / robust_scale(residual))
    submarkets = fit_submarkets(
        points, effects, tract, residual, weight, seed=seed, previous=previous
    )
    mixed = submarkets.mix(points, effects, tract)
    means = tract_means(tract, mixed.effect, weight)
    variances = tract_means(tract, mixed.variance(), np.ones(len(tract)))
    return replace(pricing, submarket_part=SubmarketPart(submarkets, means, variances, share))
