"""Leading signs that any market has: its growth so far, and its volume of sales."""

import statistics

import numpy as np

from ..arrays import Floats

# Booms and crashes carry on less than in proportion, so yearly growth levels off at this rate.
# It was chosen on the FHFA's states and metros, and on Zillow's metros up to 2021.
GROWTH_LIMIT = 0.15
# This and the constants below are set by judgement, as are the spans in `market_signs`.
VOLUME_YEARS = 5
# Volume is usually within this much of its past, in logs; far more is a change in the feed.
VOLUME_SD, VOLUME_LIMIT = 0.2, 0.6
# A period with less than this share of the usual count is a gap in the feed, not a slump.
GAP_SHARE = 0.25
# Deeds are taken to be all recorded within this many months.
RECORDING_MONTHS = 6


def levelled(yearly_growth: Floats) -> Floats:
    return GROWTH_LIMIT * np.tanh(yearly_growth / GROWTH_LIMIT)


def market_signs(path: Floats, counts: Floats, per_year: int = 12) -> Floats:
    """A constant, yearly growth over a quarter, one year and three, and the two signs of volume.

    `path` is a log index. Where it is shorter than a span, growth is over what there is.
    """
    back = np.minimum([per_year // 4, per_year, 3 * per_year], len(path) - 1)
    growth = (path[-1] - path[-1 - back]) * per_year / np.maximum(back, 1)
    return np.concatenate([[1.0], levelled(growth), volume_signs(counts, per_year)])


def volume_signs(counts: Floats, per_year: int = 12) -> Floats:
    """The last year's sales against the year before, and against five years, as log ratios.

    `counts` run up to now, with NaN where unknown. Gaps are left out, and a sign that cannot be
    worked out is 0.
    """
    known = counts[-VOLUME_YEARS * per_year :]
    table = np.concatenate([np.full(VOLUME_YEARS * per_year - len(known), np.nan), known])
    if not (table > 0).any():
        return np.zeros(2)
    table[table < GAP_SHARE * np.median(table[table > 0])] = np.nan
    years = table.reshape(VOLUME_YEARS, per_year)
    return np.array([_against(years[-1], years[-2:-1]), _against(years[-1], years)])


def _against(year: Floats, others: Floats) -> float:
    """Each season is compared with itself, so that a gap does not pass for a change."""
    seen = np.isfinite(others)
    both = np.isfinite(year) & seen.any(axis=0)
    if 2 * both.sum() < len(year):
        return 0.0
    now = year[both].sum()
    usual = (np.nansum(others, axis=0)[both] / seen.sum(axis=0)[both]).sum()
    trust = VOLUME_SD**2 / (VOLUME_SD**2 + 1 / now + 1 / usual)  # Small counts vary by chance.
    return float(trust * VOLUME_LIMIT * np.tanh(np.log(now / usual) / VOLUME_LIMIT))


def completed(counts: Floats, ages: Floats, seen: Floats) -> Floats:
    """Monthly counts, with the latest scaled up for the deeds that are not recorded yet.

    Row i of `seen` holds the last `RECORDING_MONTHS` counts as they stood `ages[i]` months ago.
    Against the same months now, they show what share is in at each age.
    """
    rows = np.flatnonzero((ages >= RECORDING_MONTHS) & (ages < RECORDING_MONTHS + 12))
    padded = np.concatenate([np.full(2 * RECORDING_MONTHS + 12, np.nan), counts])
    now = padded[np.arange(-RECORDING_MONTHS, 0) - ages[rows, None].astype(int)]
    # The median passes over a month that came late because the feed had stopped.
    share = np.array([_median(each) for each in (seen[rows] / np.where(now > 0, now, np.nan)).T])
    padded[-RECORDING_MONTHS:] /= np.where(share >= GAP_SHARE, np.minimum(share, 1.0), np.nan)
    return padded[len(padded) - len(counts) :]


def _median(shares: Floats) -> float:
    known = shares[np.isfinite(shares)].tolist()
    return statistics.median(known) if known else 1.0
