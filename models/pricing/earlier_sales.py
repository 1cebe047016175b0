"""A home's earlier sale in the index: what it says about the home is taken out of the next."""

import functools
import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..repeat_sales import HomeHistory, fit_home_history
from ..robust import robust_weights
from ..sales import Sales, home_numbers

# A sale's key is a digest of its home, with its month in these low bits.
MONTH_BITS = 15
KEPT_DIGESTS = 2**16


@functools.lru_cache(KEPT_DIGESTS)
def _digest(home: str) -> bytes:
    return hashlib.blake2b(home.encode(), digest_size=8).digest()


def _keys(sales: Sales) -> Ints:
    digests = b"".join(map(_digest, sales.homes.home.tolist()))
    return np.frombuffer(digests, "<i8") >> MONTH_BITS << MONTH_BITS | sales.month


@dataclass(frozen=True)
class EarlierSales:
    """The residuals that a fit left, as parameters: each month's sales then stand on their own."""

    history: HomeHistory
    keys: Ints  # sorted
    residual: Floats
    weight: Floats
    # The mean effect of any resale, and more of a quick one. It is left in the index: early in a
    # history few resales are known as such, so taking it out would tilt the trend.
    centre: Floats

    def effect(self, sales: Sales) -> Floats:
        effect, basis = self._uncentred(_keys(sales))
        return effect - basis @ self.centre

    def _uncentred(self, keys: Ints) -> tuple[Floats, Floats]:
        """From each home's last fitted sale before this one's month; and the terms of `centre`."""
        last = np.maximum(np.searchsorted(self.keys, keys) - 1, 0)
        resold = (self.keys[last] >> MONTH_BITS == keys >> MONTH_BITS) & (self.keys[last] < keys)
        gap = np.where(resold, keys - self.keys[last], 0)
        residual = np.where(resold, self.residual[last], np.nan)
        basis = np.column_stack([resold, resold * np.exp(-gap / self.history.hold_months)])
        return self.history.predict(residual, self.weight[last], gap)[0], basis


def fit_earlier_sales(sales: Sales, residual: Floats, noise: Floats) -> EarlierSales:
    """Some sale must name its home."""
    named = np.flatnonzero(sales.homes.home != "")
    weight = robust_weights(residual / np.sqrt(noise))
    history = fit_home_history(home_numbers(sales.homes.home), sales.month, residual, weight)
    keys = _keys(sales)
    order = named[np.argsort(keys[named], kind="stable")]
    earlier = EarlierSales(history, keys[order], residual[order], weight[order], np.zeros(2))
    effect, basis = earlier._uncentred(keys)
    # The ridge of one sale, set by judgement, keeps this solvable without resales.
    return replace(earlier, centre=np.linalg.solve(basis.T @ basis + np.eye(2), basis.T @ effect))
