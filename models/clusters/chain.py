"""One Markov chain: the order of a sweep (section 6).

A sweep goes from most integrated to least. Whatever a stage integrates out is drawn afresh before
a later stage conditions on it, which keeps the posterior invariant.
"""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..arrays import Floats
from .assignments import Restaurant, move_collapsed, reassign_given_factors
from .concentration import concentration_of
from .emissions import Sums, monthly_cells, sample_emissions
from .given_factors import rescale_clusters, sample_persistence, weigh_loadings
from .hyperparameters import (
    Proposal,
    sample_persistence_prior,
    scale_loadings,
    scale_own,
    shift_persistence,
    slide_persistence,
    stretch_persistence,
    trade_persistence,
    trade_shocks,
)
from .likelihood import cluster_log_likelihoods, sample_factors
from .population import Population, sample_population
from .priors import Priors
from .records import Draw
from .tract_filter import Cells, Dynamics, Filtered, filter_own, sample_states

# A log likelihood in independent terms, by cluster or by tract.
Likelihood = Callable[[Draw, Filtered], Floats]

# The partition mixes slowest, so a sweep redraws it and the factors this many times.
# Set by judgement.
ROUNDS = 3

# Collapsed moves cost a hundred times more than moves given the factors. They are there to leave
# the modes in which the cheap ones stick, for which a few a sweep are enough. Set by judgement.
TRACTS_PER_COLLAPSED_MOVE = 40

# The usual target for a random walk in one dimension, derived for a Gaussian posterior.
TARGET_ACCEPTANCE = 0.44


def dynamics_of(draw: Draw) -> Dynamics:
    """The part of a draw that the filters need."""
    return Dynamics(draw.persistence, draw.loading, draw.own_variance)


def _collapsed(draw: Draw, filtered: Filtered) -> Floats:
    return cluster_log_likelihoods(filtered, draw.loading, draw.labels)


def _given(paths: Floats) -> Likelihood:
    return lambda draw, filtered: weigh_loadings(filtered, paths).log_likelihoods(draw.loading)


class Chain:
    """A chain's state. `draw` is replaced, never changed, so callers may keep it."""

    _cells: Cells  # of this sweep
    _filtered: Filtered  # their pass under `draw`

    def __init__(
        self, sums: Sums, draw: Draw, largest: int, priors: Priors, rng: Generator
    ) -> None:
        self.sums, self.draw, self.priors, self.rng = sums, draw, priors, rng
        self.largest = min(largest, len(draw.labels))
        self._concentration = concentration_of(len(draw.labels), self.largest, priors)
        self.states = np.zeros(sums.monthly[:, 0].shape)  # (p, T)
        self.levels = np.zeros(len(draw.labels))
        # The first step size, and the cap of 2 in `_metropolis`, are set by judgement.
        self._steps: dict[tuple[str, Proposal], float] = defaultdict(lambda: 0.5)
        self._tuning = 0.0

    def sweep(self, tuning: float = 0.0) -> None:
        """Update everything once. `tuning` is the rate at which step sizes adapt, for burn-in."""
        self._tuning = tuning
        cells = self._cells = monthly_cells(self.sums, self.draw.slopes, self.draw.noise)
        self._filtered = filter_own(cells, dynamics_of(self.draw))
        self._update_collapsed()
        for _ in range(ROUNDS - 1 if self.largest > 1 else 0):
            self._update_clusters()
        paths = self._update_clusters()
        self._update_persistence(paths)
        drives = self.draw.loading[:, None] * paths
        self.states = sample_states(cells, dynamics_of(self.draw), drives, self.rng)
        draw, self.levels = sample_emissions(
            self.sums, self.draw, self.states, self.priors, self.rng
        )
        used, labels = np.unique(draw.labels, return_inverse=True)
        # Loadings and factors are known only up to one common sign.
        self.draw = draw._replace(
            labels=labels,
            loading=draw.loading * math.copysign(1.0, draw.loading_mean),
            loading_mean=abs(draw.loading_mean),
            alpha=self._concentration.sample(len(used), self.rng),
        )

    def _update_collapsed(self) -> None:
        """Shared scales and the partition, with states, levels and factors integrated out."""
        proposals = (scale_loadings, trade_shocks, trade_persistence, slide_persistence)
        totals = self._metropolis("collapsed", proposals, _collapsed)
        if self.largest == 1:
            return
        labels, loading, prior = self.draw.labels.copy(), self.draw.loading, self._prior()
        filtered = self._filtered
        for _ in range(math.ceil(len(labels) / TRACTS_PER_COLLAPSED_MOVE)):
            for split_merge in (False, True):
                move_collapsed(filtered, loading, labels, totals, prior, split_merge, self.rng)
        self.draw = self.draw._replace(labels=labels)

    def _update_clusters(self) -> Floats:
        """Draw the factors, partition, loadings and sigma_0. Returns each tract's factor path."""
        draw = self.draw._replace(labels=self.draw.labels.copy(), loading=self.draw.loading.copy())
        labels, dynamics, rng = draw.labels, dynamics_of(draw), self.rng
        cells, filtered = self._cells, self._filtered
        factors = sample_factors(filtered, draw.loading, labels, rng)
        if self.largest > 1:
            reassign_given_factors(cells, dynamics, filtered, labels, factors, self._prior(), rng)
        prior = draw.loading_mean, draw.loading_spread
        multiplier = rescale_clusters(draw.loading, labels, factors, prior, rng)
        paths = (factors.T.take(labels, axis=1) / multiplier[labels]).T
        evidence = weigh_loadings(filtered, paths)
        population = Population(*prior, self.priors.loading_mean, self.priors.loading_spread)
        loading, mean, spread = sample_population(
            evidence.information, evidence.score, population, rng
        )
        self.draw = draw._replace(loading=loading, loading_mean=mean, loading_spread=spread)
        terms = evidence.log_likelihoods(loading)
        self._metropolis("given factors", (scale_own,), _given(paths), terms)
        return paths

    def _update_persistence(self, paths: Floats) -> None:
        """Every a and their prior given the factors, with states and levels integrated out."""
        prior = self.draw.persistence_mean, self.draw.persistence_spread
        current = self._cells, dynamics_of(self.draw), self._filtered
        persistence = sample_persistence(*current, paths, prior, self.rng)
        self.draw = sample_persistence_prior(
            self.draw._replace(persistence=persistence), self.priors, self.rng
        )
        self._filtered = filter_own(self._cells, dynamics_of(self.draw))
        self._metropolis("given factors", (shift_persistence, stretch_persistence), _given(paths))

    def _prior(self) -> Restaurant:
        draw, opening = self.draw, self._concentration.opening
        return Restaurant(opening, self.largest, draw.loading_mean, draw.loading_spread)

    def _metropolis(
        self,
        stage: str,
        proposals: tuple[Proposal, ...],
        likelihood: Likelihood,
        terms: Floats | None = None,
    ) -> Floats:
        """Try each proposal in turn. Takes and returns the current draw's log likelihood terms."""
        terms = likelihood(self.draw, self._filtered) if terms is None else terms
        for propose in proposals:
            step = self._steps[stage, propose]
            # Heavy tails cross the plateaus near a = 1 and near zero variance in a few strides.
            draw, log_ratio = propose(self.draw, step * self.rng.laplace(), self.priors)
            filtered = self._filtered
            if propose is not scale_loadings:  # which the tracts' own filters do not see
                filtered = filter_own(self._cells, dynamics_of(draw))
            proposed = likelihood(draw, filtered)
            acceptance = math.exp(min(log_ratio + float(proposed.sum() - terms.sum()), 0.0))
            if self.rng.random() < acceptance:
                self.draw, self._filtered, terms = draw, filtered, proposed
            step *= math.exp(self._tuning * (acceptance - TARGET_ACCEPTANCE))
            self._steps[stage, propose] = min(step, 2.0)
        return terms
