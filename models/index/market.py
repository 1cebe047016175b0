"""What tracts share: the market's trend and season, and factors for price level and location.

    trend[t+1]  = trend[t] + slope[t] + shock        slope[t+1] = decay · slope[t] + shock
    factor[t+1] = factor[t] + drift[t] + shock       drift[t+1] = decay · drift[t] + shock

The season is two harmonics that may change slowly. The signals are trend plus season, the season
alone, and the factors; tract i sees the first, plus loadings[i] · factors.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.special import expit, logit

from ..arrays import Floats, Ints
from .kalman import Belief, Evidence, System, log_likelihood

HARMONICS = 2
TREND_STATES = 2 + 2 * HARMONICS
MARKET, SEASON, FACTORS = 0, 1, 2  # positions among the signals
# Prior standard deviations of the first month's state, in log price.
START_SD, SEASON_SD, FACTOR_START_SD, SEGMENT_START_SD = 0.5, 0.015, 0.05, 0.1


class Dynamics(NamedTuple):
    """Monthly standard deviations of shocks and rates of decay. The defaults centre the prior."""

    trend_sd: float = 0.003
    slope_sd: float = 0.001
    season_sd: float = 0.0002
    price_sd: float = 0.001
    price_drift_sd: float = 0.0002
    location_sd: float = 0.001
    location_drift_sd: float = 0.0002
    segment_sd: float = 0.002
    segment_drift_sd: float = 0.0003
    roughness: float = 1.0  # a factor's variance goes with its eigenvalue to this power
    slope_decay: float = 0.95
    drift_decay: float = 0.93


# The prior's standard deviation for each field, on the log scale or, for decays, the logit scale.
PRIOR_SD = np.array([1.0, 1.0, 1.0, 1.5, 1.5, 1.5, 1.5, 1.5, 1.5, 0.5, 1.0, 1.0])
PRICE, LOCATION, SEGMENT = range(3)
STEP = 1e-5  # of a finite difference, on those scales


class Factors(NamedTuple):
    loadings: Floats  # (tracts, K), each column but those of segments with a mean square of one
    kind: Ints  # (K,) PRICE, LOCATION or, at the end, SEGMENT
    eigenvalue: Floats  # (K,) against the largest of its kind
    doubt: Floats | None = None  # (tracts, K) the variance of each loading


@dataclass(frozen=True)
class Market:
    start: float  # the log price around which the first month is expected
    dynamics: Dynamics
    factors: Factors
    segment_shares: Floats = field(default_factory=lambda: np.empty(0))  # see `segments.py`
    follows_turns: bool = False

    def exposure(self, tracts: int) -> Floats:
        """(tracts, signals): how each tract sees the signals. New tracts see only the market."""
        loadings = self.factors.loadings
        exposure = np.zeros((tracts, FACTORS + loadings.shape[1]))
        exposure[:, MARKET] = 1
        exposure[: len(loadings), FACTORS:] = loadings
        return exposure

    def exposure_doubt(self, tracts: int) -> Floats:
        """(tracts, signals) the variance of `exposure`. A new tract's loadings could be any."""
        doubt = np.zeros((tracts, FACTORS + len(self.factors.kind)))
        if (known := self.factors.doubt) is not None:
            doubt[:, FACTORS:] = self.factors.kind != SEGMENT
            doubt[: len(known), FACTORS:] = known
        return doubt

    def system(self) -> System:
        p, (_, kind, eigenvalue, _) = self.dynamics, self.factors
        count = len(kind)
        value, drift = TREND_STATES + np.arange(count), TREND_STATES + count + np.arange(count)
        transition = np.eye(TREND_STATES + 2 * count)
        transition[0, 1], transition[1, 1] = 1, p.slope_decay
        for harmonic in range(1, HARMONICS + 1):
            cos, sin = np.cos(np.pi * harmonic / 6), np.sin(np.pi * harmonic / 6)
            pair = slice(2 * harmonic, 2 * harmonic + 2)
            transition[pair, pair] = [[cos, sin], [-sin, cos]]
        transition[value, drift], transition[drift, drift] = 1, p.drift_decay
        size = eigenvalue ** (p.roughness / 2)
        sd = np.concatenate(
            [
                [p.trend_sd, p.slope_sd, *[p.season_sd] * 2 * HARMONICS],
                size * np.array([p.price_sd, p.location_sd, p.segment_sd])[kind],
                size * np.array([p.price_drift_sd, p.location_drift_sd, p.segment_drift_sd])[kind],
            ]
        )
        readout = np.zeros((FACTORS + count, len(sd)))
        readout[MARKET, 0] = 1
        readout[[MARKET, SEASON], 2:TREND_STATES:2] = 1
        readout[FACTORS + np.arange(count), value] = 1
        return System(transition, np.diag(sd**2), readout)

    def prior(self, system: System) -> Belief:
        """Slope and drifts start from their stationary spread; the rest is vague."""
        count, shocks = len(self.factors.kind), np.diag(system.shocks)
        variance = np.concatenate(
            [
                [START_SD**2, shocks[1] / (1 - self.dynamics.slope_decay**2)],
                np.repeat((SEASON_SD / np.arange(1, HARMONICS + 1)) ** 2, 2),
                np.where(self.factors.kind == SEGMENT, SEGMENT_START_SD, FACTOR_START_SD) ** 2,
                shocks[TREND_STATES + count :] / (1 - self.dynamics.drift_decay**2),
            ]
        )
        mean = np.zeros(len(variance))
        mean[0] = self.start
        return Belief(mean, np.diag(variance))


def collapse(exposure: Floats, mean: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """One month's tract means as the design, values and precisions of one observation a signal.

    They say the same about the state, so the filter's cost does not grow with the tracts.
    """
    weighted = exposure.T * precision
    strength, directions = np.linalg.eigh(weighted @ exposure)
    strength = np.where(strength > 1e-10 * strength[-1], strength, 0.0)
    value = directions.T @ (weighted @ mean) / np.where(strength > 0, strength, 1.0)
    return directions.T, value, strength


def unconstrained(dynamics: Dynamics) -> Floats:
    return np.concatenate([np.log(dynamics[:-2]), logit(dynamics[-2:])])


def constrained(free: Floats) -> Dynamics:
    return Dynamics(*np.exp(free[:-2]).tolist(), *expit(free[-2:]).tolist())


def fit_dynamics(market: Market, evidence: Evidence) -> Dynamics:
    """The posterior mode of the dynamics, searched from those that `market` has."""
    centre = unconstrained(Dynamics())

    def model(free: Floats) -> tuple[System, Belief]:
        trial = Market(market.start, constrained(free), market.factors)
        system = trial.system()
        return system, trial.prior(system)

    def cost(free: Floats) -> tuple[float, Floats]:
        system, prior = model(free)
        fit, slopes = log_likelihood(system, prior, evidence)

        def along(system: System, prior: Belief) -> float:
            matrices = system.transition, system.shocks, prior.covariance
            return sum(float(np.vdot(*pair)) for pair in zip(slopes, matrices, strict=True))

        # The matrices are cheap to build, so their own derivatives can be differences.
        moved = np.array([along(*model(free + step)) for step in STEP * np.eye(len(free))])
        off = (free - centre) / PRIOR_SD
        return 0.5 * float(off @ off) - fit, off / PRIOR_SD - (moved - along(system, prior)) / STEP

    found = scipy.optimize.minimize(
        cost,
        unconstrained(market.dynamics),
        method="L-BFGS-B",
        jac=True,
        bounds=centre[:, None] + np.outer(PRIOR_SD, [-4, 4]),
        options={"gtol": 0.02, "maxiter": 60},
    )
    return constrained(found.x)
