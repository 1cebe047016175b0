"""What a home's last sale says about its next: the AR(1) of (1), seen through noise.

A residual is the home's lasting deviation plus noise that belongs to that one sale. A short hold
is a case apart: the home was often bought cheaply to be repaired, so it resells at a premium and
its low price says little.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..arrays import Floats, Ints
from ..robust import FREEDOM
from .records import consecutive

# With fewer resales there is no effect. Set by judgement.
LEAST_PAIRS = 20
# Six parameters need no more than this. The latest resales are used. A bound on cost.
MOST_PAIRS = 10_000


class HomeHistory(NamedTuple):
    """The defaults are no effect at all."""

    signal: float = 0.0  # the share of a residual's variance that belongs to the home
    persistence: float = 0.995  # φ, per month
    hold_months: float = 12.0  # how short a short hold is
    discount_below: float = 0.0  # how much of a low price an immediate resale forgets
    discount_above: float = 0.0  # and of a high price
    premium: float = 0.0  # in log price, of an immediate resale

    def predict(
        self, last_residual: Floats, last_weight: Floats, gap_months: Floats | Ints
    ) -> tuple[Floats, Floats]:
        """The next residual's mean, as in (7), and the share of its variance that remains.

        A home with no earlier sale, marked by a NaN, gets 0 and 1.
        """
        known = np.isfinite(last_residual) & np.isfinite(gap_months) & np.isfinite(last_weight)
        residual, weight = np.where(known, last_residual, 0.0), np.where(known, last_weight, 0.0)
        gap = np.where(known, np.maximum(gap_months, 0), 0.0)
        short = known * np.exp(-gap / self.hold_months)
        lasting = np.exp(gap * np.log(self.persistence))
        kept = 1 - short * np.where(residual < 0, self.discount_below, self.discount_above)
        correlation = self.signal * lasting * kept
        # The weight divides the variance of the earlier sale, so an outlier is not believed.
        mean = correlation * weight * residual + self.premium * short
        return mean, 1 - weight * correlation**2


# Priors, and the search's units. They hold each effect near zero until pairs show otherwise.
# They, their centres (the defaults above) and the bounds are set by judgement.
_PRIOR_SD = HomeHistory(0.3, 0.005, 6.0, 0.5, 0.5, 0.03)
_LOWEST = HomeHistory(0.0, 0.9, 1.0, 0.0, 0.0, -0.5)
_HIGHEST = HomeHistory(0.98, 1.0, 60.0, 1.0, 1.0, 0.5)


def _student_scale(residual: Floats) -> float:
    """The squared scale of a centred Student's t, by EM."""
    squares = residual**2 + 1e-12
    scale = float(np.median(squares))
    # The number of steps is a bound on cost.
    for _ in range(20):
        scale = float(np.mean(squares * (FREEDOM + 1) / (FREEDOM + squares / scale)))
    return scale


def fit_home_history(home: Ints, month: Ints, residual: Floats, weight: Floats) -> HomeHistory:
    """The posterior mode, from each home's consecutive sales. A negative `home` is unknown."""
    earlier, later = consecutive(home, month)
    if len(later) < LEAST_PAIRS:
        return HomeHistory()
    latest = np.argsort(month[later], kind="stable")[-MOST_PAIRS:]
    earlier, later = earlier[latest], later[latest]
    last = residual[earlier], weight[earlier], month[later] - month[earlier]
    outcome, scale = residual[later], _student_scale(residual[later])
    centre, unit = np.array(HomeHistory()), np.array(_PRIOR_SD)

    def cost(standardised: Floats) -> float:
        mean, _ = HomeHistory(*(centre + unit * standardised)).predict(*last)
        tails = (FREEDOM + 1) * np.log1p((outcome - mean) ** 2 / (FREEDOM * scale))
        return float(tails.sum() + standardised @ standardised) / len(later)

    bounds = (np.array([_LOWEST, _HIGHEST]) - centre) / unit
    best = minimize(cost, np.zeros(len(unit)), method="SLSQP", bounds=bounds.T, tol=1e-7)
    return HomeHistory(*(centre + unit * best.x).tolist())
