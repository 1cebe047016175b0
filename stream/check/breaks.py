"""Months in which a file's prices change their units. With no model, only medians can tell."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from ...models.index.shocks import BREAK_FACTOR
from ..engine.currency import Rates, describe_step, rate_on, real_steps
from ..messages.months import month_of
from .outcome import Kept

# A month needs this many sales to have a median, and a break must hold in so many on either side.
LEAST_SALES, MONTHS_AROUND = 5, 3


def break_warnings(sales: Sequence[Kept], rates: Rates) -> Iterator[str]:
    rows = ((s.market, month_of(s.date), s.tract, s.price / rate_on(s.date, rates)) for s in sales)
    table = pd.DataFrame(rows, columns=["market", "month", "tract", "price"])
    for market, own in table.groupby("market"):
        # Each tract has one vote in a month, so that a block of flats makes no break.
        by_tract = own.groupby(["month", "tract"])["price"].median()
        is_busy = own.groupby("month").size() >= LEAST_SALES
        medians = pd.Series(by_tract.groupby("month").median()).loc[is_busy]
        months, level = medians.index.tolist(), np.log(medians.to_numpy(float))
        steps = np.abs(np.diff(level, prepend=level[:1]))
        # A change in the middle of a month makes two steps. The larger one names it.
        for at in np.flatnonzero(
            (steps > 0) & (steps == maximum_filter1d(steps, MONTHS_AROUND + 2))
        ):
            before, after = level[:at][-MONTHS_AROUND:], level[at:][:MONTHS_AROUND]
            change = float(np.median(after) - np.median(before))
            # After a gap of years, prices may well have moved so far.
            is_sudden = months[at] - months[at - 1] <= MONTHS_AROUND
            is_break = is_sudden and abs(change) > np.log(BREAK_FACTOR)
            if is_break and months[at] not in real_steps(rates):
                text = describe_step(months[at], change, "the index will leave that out")
                yield f"in market {market}, {text}" if len(own) < len(table) else text
