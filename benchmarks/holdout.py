"""What each part of the model adds, on sales that its fit has not seen.

python benchmarks/holdout.py split SALES.csv --config FILE.toml
python benchmarks/holdout.py parts SALES.csv --config FILE.toml --years 2015 2016

`split` is the test of Ren, Fox and Bruce: 75% of each tract's sales predict the rest. `parts`
fits to the sales before each year, and values that year's from the months before each.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tractwise.models.arrays import Flags, Floats
from tractwise.models.index.assessment import one_step_errors
from tractwise.models.index.fit import FitOptions, fit_index
from tractwise.models.index.model import IndexModel
from tractwise.models.index.online import track
from tractwise.models.index.tracts import alone
from tractwise.models.index.valuation import valuation_errors
from tractwise.models.pricing.parts import by_month
from tractwise.models.repeat_sales import Transactions, case_shiller
from tractwise.models.robust import robust_scale, robust_weights
from tractwise.models.sales import Sales, home_numbers, join_sales, positions_in
from tractwise.stream.engine.ledger import Ledger
from tractwise.stream.engine.model_versions import fit_options
from tractwise.stream.engine.sale_versions import EVER, version_of
from tractwise.stream.engine.screening import screen
from tractwise.stream.files.config import load_settings
from tractwise.stream.files.history import read_history
from tractwise.stream.settings.daemon import Settings

PARTS = (
    "shared_factors",
    "clusters",
    "spatial_filter",
    "submarkets",
    "home_history",
    "comparables",
)


def screened_sales(path: Path, settings: Settings) -> Sales:
    ledger = Ledger(settings.features, settings.screening)
    for moment, arrival in read_history([path], settings).arrivals:
        if screen(arrival.event, settings.screening, moment.date()) is None:
            ledger.add(arrival.event.key, version_of(arrival.event))
    return join_sales([ledger.month(month, EVER).sales for month in ledger.months()])


def only(options: FitOptions, *parts: str) -> FitOptions:
    return replace(options, drifting_prices=False, **{part: part in parts for part in PARTS})


def smoothed_prices(model: IndexModel, train: Sales, test: Sales) -> Floats:
    ours, theirs = (positions_in(model.tracts, each.homes.tract) for each in (train, test))
    months = range(model.first_month, model.last_month + 1)
    adjusted = by_month(model.pricing.adjust(train, ours), train.month, months)
    level = track(model.filters, adjusted, np.empty((0, len(model.tracts))), range(1)).areas.level
    of_home = test.log_price - model.pricing.adjust(test, theirs).value + model.pricing.skew(theirs)
    return level[test.month - model.first_month, theirs] + of_home


def case_shiller_prices(model: IndexModel, train: Sales, test: Sales) -> Floats:
    """As in the paper: the index of the tract, else of its ZIP code, else of the city, whichever
    first connects every month; then the same hedonics, and a level for the tract."""
    periods, tract = (
        model.last_month - model.first_month + 1,
        positions_in(model.tracts, train.homes.tract),
    )
    period, home = train.month - model.first_month, home_numbers(train.homes.home)
    sales = Transactions(home, period, tract, train.log_price, np.empty((len(home), 0)))
    value, wanted = (
        model.pricing.adjust(train, tract).value,
        positions_in(model.tracts, test.homes.tract),
    )
    prices = test.log_price - model.pricing.adjust(test, wanted).value
    for position in np.unique(wanted):
        own, rows = tract == position, wanted == position
        codes, counts = np.unique(train.homes.zip[own], return_counts=True)
        for area in (own, train.homes.zip == codes[counts.argmax()], tract >= 0):
            if np.isfinite(index := case_shiller(sales.take(area), periods).log_index).all():
                break
        left = value[own] - index[period[own]]
        weight = robust_weights((left - np.median(left)) / robust_scale(left - np.median(left)))
        prices[rows] += index[test.month[rows] - model.first_month] + np.average(
            left, weights=weight
        )
    return prices


def split(sales: Sales, options: FitOptions) -> None:
    rng, held = np.random.default_rng(0), np.zeros(len(sales.month), dtype=bool)
    _, tract, counts = np.unique(sales.homes.tract, return_inverse=True, return_counts=True)
    for position, count in enumerate(counts):
        held[rng.choice(np.flatnonzero(tract == position), count // 4, replace=False)] = True
    train, test, last = sales.take(~held), sales.take(held), int(sales.month[-1])
    independent = fit_index(train, last, only(options), 0).model
    frozen = replace(independent.filters, groupings=(alone(len(counts), 0.0, 0.0),))
    papers = replace(options, cluster_share=1)
    clustered = fit_index(train, last, only(papers, "clusters"), 0).model
    models = {
        "Default": fit_index(train, last, options, 0).model,
        "Shared factors and clusters": fit_index(train, last, only(papers, *PARTS[:2]), 0).model,
        "The paper's clusters": clustered,
        "Independent tracts": independent,
        "City-wide": replace(independent, filters=frozen),
    }
    prices = {name: smoothed_prices(model, train, test) for name, model in models.items()}
    prices["Case-Shiller"] = case_shiller_prices(clustered, train, test)
    rate = (counts / (last - sales.month[0] + 1))[tract[held]]
    groups: dict[str, Flags] = {
        "all": rate > 0,
        "under 2": rate < 2,
        "2 to 5": (rate >= 2) & (rate < 5),
        "5 or more": rate >= 5,
    }
    print(
        "RMSE in price and median error, by sales a month:",
        {g: int(r.sum()) for g, r in groups.items()},
    )
    for name, log_price in prices.items():
        miss, share = (
            np.exp(log_price) - np.exp(test.log_price),
            np.abs(np.expm1(log_price - test.log_price)),
        )
        cells = (
            f"{np.sqrt(np.mean(miss[r] ** 2)):,.0f}; {np.median(share[r]):.2%}"
            for r in groups.values()
        )
        print("|", name, "|", " | ".join(cells), "|")


def parts(sales: Sales, options: FitOptions, years: range) -> None:
    for count, name in enumerate(("hedonics and independent tracts", *PARTS)):
        errors, model = [], None
        for year in range(years.start - 1, years.stop):  # The first only teaches the next.
            last, chosen = 12 * year - 1, only(options, *PARTS[:count])
            model = fit_index(sales.take(sales.month <= last), last, chosen, 0, model).model
            if year in years:
                record = one_step_errors(model, sales.take(sales.month <= last + 12))
                errors.append(
                    valuation_errors(model, record, np.flatnonzero(record.sales.month > last))[0]
                )
        print(
            f"| {name} | {np.median(np.abs(np.expm1(-np.concatenate(errors)))):.2%} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("test", choices=["split", "parts"])
    parser.add_argument("sales", type=Path)
    parser.add_argument("--config", type=Path, required=True)
    parser.add_argument(
        "--years", type=int, nargs=2, metavar=("FIRST", "LAST"), default=(2015, 2016)
    )
    args = parser.parse_args()
    settings = load_settings(args.config)
    sales, options = screened_sales(args.sales, settings), fit_options(settings)
    with threadpool_limits(1):
        if args.test == "split":
            split(sales, options)
        else:
            parts(sales, options, range(args.years[0], args.years[1] + 1))


if __name__ == "__main__":
    main()
