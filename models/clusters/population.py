"""Coefficients that tracts draw from a common normal: loadings and hedonic slopes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..arrays import Floats
from .compiled import kernel
from .priors import FREEDOM, log_scale_prior

# Random-walk steps on the log of a spread, from barely known to known within a few percent.
SPREAD_STEPS = (1.5, 0.5, 0.15)


class Population(NamedTuple):
    """Mean and standard deviation over tracts, with the scales of their Student priors."""

    mean: float
    spread: float
    mean_scale: float
    spread_scale: float


@kernel
def spread_log_density(
    information: Floats, score: Floats, population: Population, spread: float
) -> float:
    """Log posterior of log(spread) given the mean, with the coefficients integrated out."""
    total = log_scale_prior(spread, population.spread_scale)
    for tract in range(len(score)):
        inflation = 1.0 + spread * spread * information[tract]
        surprise = spread * (score[tract] - population.mean * information[tract])
        total += 0.5 * (surprise * surprise / inflation - math.log(inflation))
    return total


@kernel
def sample_population(
    information: Floats, score: Floats, population: Population, rng: Generator
) -> tuple[Floats, float, float]:
    """Draw (coefficients, mean, spread): (6.3) with (6.4), or 6.5 with (6.6).

    A coefficient c has log likelihood c score - c^2 information / 2. The mean and spread are
    updated with the coefficients integrated out, so they still move when the spread is near zero.
    """
    spread = population.spread
    current = spread_log_density(information, score, population, spread)
    for step in SPREAD_STEPS:
        proposal = spread * math.exp(step * rng.standard_normal())
        proposed = spread_log_density(information, score, population, proposal)
        if math.log(rng.random()) < proposed - current:
            spread, current = proposal, proposed
    # A Student prior is a normal one whose precision is drawn afresh given the mean.
    chi_square = 0.0
    for _ in range(int(FREEDOM) + 1):
        chi_square += rng.standard_normal() ** 2
    precision = chi_square / (FREEDOM * population.mean_scale**2 + population.mean**2)
    pull = 0.0
    for tract in range(len(score)):
        inflation = 1.0 + spread * spread * information[tract]
        precision += information[tract] / inflation
        pull += score[tract] / inflation
    mean = pull / precision + rng.standard_normal() / math.sqrt(precision)
    coefficients = np.empty(len(score))
    for tract in range(len(score)):
        doubt = spread * spread / (1.0 + spread * spread * information[tract])
        centre = mean + doubt * (score[tract] - mean * information[tract])
        coefficients[tract] = centre + math.sqrt(doubt) * rng.standard_normal()
    return coefficients, mean, spread
