"""The columns that describe a home to the submarket models. None of them knows its price."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints

# Standardised values stop here, so that a mansion or a bad geocode is not extrapolated to.
# Set by judgement.
FARTHEST = 4.0


class Design(NamedTuple):
    """One row per column and one column per home, which is the faster layout here."""

    linear: Floats  # 1, then the features
    hedonic: Floats  # those, then the quadratic in the coordinates of (23)
    gate: Floats  # those, then the features' sizes: unusual homes are harder to price
    products: Floats  # of each pair of features
    area: Ints  # an unseen area is one past the last


class Scaling(NamedTuple):
    centre: Floats  # (2 + H,) of the coordinates, then the features
    spread: Floats
    areas: int

    def design(self, points: Floats, features: Floats, area: Ints) -> Design:
        standard = (np.column_stack([points, features]) - self.centre) / self.spread
        standard = np.ascontiguousarray(np.clip(standard, -FARTHEST, FARTHEST).T)
        east, north = np.where(np.isfinite(points).all(axis=1), standard[:2], 0.0)
        traits = standard[2:]
        linear = np.vstack([np.ones(len(area)), traits])
        hedonic = np.vstack([linear, east, north, east**2, east * north, north**2])
        one, other = np.triu_indices(len(traits))
        seen = np.where((area >= 0) & (area < self.areas), area, self.areas)
        gate = np.vstack([hedonic, np.abs(traits)])
        return Design(linear, hedonic, gate, traits[one] * traits[other], seen)


def choose_scaling(points: Floats, features: Floats, area: Ints) -> Scaling:
    located = points[np.isfinite(points).all(axis=1)]
    centre, spread = np.zeros(2), np.zeros(2)
    if len(located):
        low, centre, high = np.quantile(located, [0.16, 0.5, 0.84], axis=0)
        spread = (high - low) / 2
    spread = np.append(spread, features.std(axis=0))
    # What never varied in the fit has no effect afterwards.
    spread[spread < 1e-9] = np.inf
    return Scaling(np.append(centre, features.mean(axis=0)), spread, max(int(area.max()) + 1, 0))
