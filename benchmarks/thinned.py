"""Whether the intervals from a random share of real sales hold the index of them all.

python benchmarks/thinned.py SALES --config FILE.toml [--share 0.08] [--samples 12]

It needs no truth. The whole index has an error of its own, but from twelve times the sales.
"""

import argparse
from pathlib import Path

import numpy as np
from holdout import screened_sales
from threadpoolctl import threadpool_limits

from tractwise.models.arrays import Z90, Floats
from tractwise.models.index.fit import FitOptions, fit_index
from tractwise.models.index.model import group_weights
from tractwise.models.index.online import track
from tractwise.models.pricing.parts import by_month
from tractwise.models.sales import Sales, positions_in
from tractwise.stream.engine.model_versions import fit_options
from tractwise.stream.files.config import load_settings

BASE = 12
# A tract with fewer sales a month than this, in all the data, has too rough an index to judge by.
BUSY = 5

Index = dict[tuple[str, str], Floats]  # by level and area, (2, months) its log and its variance


def index_of(sales: Sales, months: range, options: FitOptions) -> Index:
    model = fit_index(sales, months[-1], options, 0).model
    adjusted = model.pricing.adjust(sales, positions_in(model.tracts, sales.homes.tract))
    weights = group_weights(model.groups, len(model.tracts))
    areas = track(
        model.filters, by_month(adjusted, sales.month, months), weights, range(BASE)
    ).areas
    names = [("tract", name) for name in model.tracts] + [group[:2] for group in model.groups]
    return dict(zip(names, np.stack([areas.based.T, areas.variance.T], axis=1), strict=True))


def held(
    sales: Sales, whole: Index, share: float, seed: int, options: FitOptions
) -> dict[str, float]:
    months = range(sales.month[0], sales.month[-1] + 1)
    sample = sales.take(np.random.default_rng(seed).random(len(sales.month)) < share)
    names, counts = np.unique(sales.homes.tract, return_counts=True)
    busy = set(names[counts >= BUSY * len(months)])
    inside: dict[str, list[Floats]] = {"market": [], "zip": [], "tract": []}
    for (level, name), (log, variance) in index_of(sample, months, options).items():
        if level in inside and (level != "tract" or name in busy):
            inside[level].append(np.abs(log - whole[level, name][0]) <= Z90 * np.sqrt(variance))
    return {level: float(np.mean(flags)) for level, flags in inside.items() if flags}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("sales", type=Path)
    parser.add_argument("--config", type=Path, required=True)
    parser.add_argument("--share", type=float, default=0.08)
    parser.add_argument("--samples", type=int, default=12)
    args = parser.parse_args()
    settings = load_settings(args.config)
    sales, options = screened_sales(args.sales, settings), fit_options(settings.of_markets())
    with threadpool_limits(1):
        whole = index_of(sales, range(sales.month[0], sales.month[-1] + 1), options)
        found = [held(sales, whole, args.share, seed, options) for seed in range(args.samples)]
    for level in found[0]:
        shares = [each[level] for each in found]
        print(f"{level}: {np.mean(shares):.3f} ({min(shares):.3f} to {max(shares):.3f})")


if __name__ == "__main__":
    main()
