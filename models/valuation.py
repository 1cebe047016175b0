"""What a valuation adds to the index: a home's latest sale, its comparables, its interval."""

from dataclasses import replace

import numpy as np

from .arrays import Z90, Flags, Floats, Ints
from .assessment import Errors
from .comparables import Described, Matches, fit_comparables, match
from .earlier_sales import home_numbers
from .index_model import IndexModel
from .repeat_sales import HomeHistory, consecutive
from .robust import clean, robust_weights

# Comparables and intervals are fitted to at least this many sales, and to the latest this many.
LEAST_SALES, MOST_SALES = 200, 6000


def history_effect(
    history: HomeHistory, residual: Floats, noise: Floats, gap: Floats | Ints
) -> tuple[Floats, Floats]:
    """From a home's last sale: what it adds to log price, and the share of noise that remains."""
    return history.predict(residual, robust_weights(residual / np.sqrt(noise)), gap)


def matches_among(sold: Described, residual: Floats, noise: Floats, homes: Described) -> Matches:
    value, weight, _ = clean(residual, noise)
    return match(sold, value, weight, homes)


def calibrated(
    model: IndexModel, judge: IndexModel, errors: Errors, rows: Flags, comparables: bool
) -> IndexModel:
    """`model` with comparables and intervals that suit these rows of `judge`'s errors."""
    latest = np.flatnonzero(rows)[-MOST_SALES:]
    if len(latest) < LEAST_SALES:
        return replace(model, error_range=(-Z90, Z90))
    month = errors.sales.month
    earlier, later = consecutive(home_numbers(errors.sales.homes.home), month)
    effect, remains = np.zeros(len(month)), np.ones(len(month))
    last = errors.residual[earlier], errors.noise[earlier], month[later] - month[earlier]
    effect[later], remains[later] = history_effect(model.pricing.history, *last)
    error, noise, doubt = (
        each[latest] for each in (errors.error - effect, remains * errors.noise, errors.doubt)
    )

    if comparables:
        sold = judge.pricing.describe(errors.sales, errors.tract)
        matches = matches_among(sold, errors.residual, errors.noise, sold.take(latest))
        model = replace(model, comparables=fit_comparables(matches, error, noise, doubt))
        if model.comparables is not None:
            effect, remains = model.comparables.predict(matches)
            error, noise = error - effect, remains * noise
    low, high = np.quantile(error / np.sqrt(noise + doubt), [0.05, 0.95]).tolist()
    return replace(model, error_range=(min(low, -1.0), max(high, 1.0)))
