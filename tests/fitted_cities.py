"""Quick fits to simulated cities, and the index that they give."""

import numpy as np

from tractwise.models.index.fit import FitOptions, fit_index
from tractwise.models.index.model import group_weights
from tractwise.models.index.online import track
from tractwise.models.pricing.parts import by_month
from tractwise.models.sales import positions_in
from tractwise.models.simulation import FEATURES

LIGHT = {"clusters", "spatial_filter", "submarkets", "home_history", "comparables"}
QUICK = FitOptions((False,) * 3, names=FEATURES, **dict.fromkeys(LIGHT, False))


def fitted(sales, last=None, options=QUICK, previous=None):
    last = last or int(sales.month[-1])
    return fit_index(sales.take(sales.month <= last), last, options, 1, previous).model


def tracts_of(model, sales):
    return [*model.tracts, *sorted(set(sales.homes.tract).difference(model.tracts))]


def inputs(model, sales, groups=1):
    """`track`'s months, and its groups: by default the market alone."""
    tracts = tracts_of(model, sales)
    adjusted = model.pricing.adjust(sales, positions_in(tracts, sales.homes.tract))
    months = by_month(adjusted, sales.month, range(model.first_month, sales.month[-1] + 1))
    return months, group_weights(model.groups[:groups], len(tracts))


def areas_of(model, sales, groups=1):
    filters = model.filters.extended(len(tracts_of(model, sales)))
    return track(filters, *inputs(model, sales, groups), range(12)).areas


def market_index(model, sales):
    """In logs, with its standard deviation."""
    areas = areas_of(model, sales)
    return areas.based[:, -1], np.sqrt(areas.variance[:, -1])
