"""The proving ground: seven real markets against the last release, and troubles put into sales.

python benchmarks/prove.py SHARED [--only scores|troubles] [--markets NAME ...] [--quick]
                           [--release] [--vary models.index.shocks.RARITY=60,1e9]

SHARED holds data/, released/ and tools/score.py, which shares no code with tractwise. Results are
kept in .cache/proving, and worked out again only where code, settings or sales have changed.
"""

import argparse
import json
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from proving import troubles
from proving.backtests import Variant, scores
from proving.markets import Market, real_markets

RELEASE = "7c2ae5c"
# Less is better, and each is shown over the release's.
RATIOS = [
    *("pair_error", "median_ape", "market_first_score", "tract_first_score", "market_swing_12"),
    *("revision", "market_rmse_1", "market_rmse_12", "market_rmse_24", "tract_rmse_12"),
    *("market_interval_score_12", "tract_brier_1", "cpu_seconds"),
]
# More is better, and each is shown as it is.
SHARES = ["market_kept", "tract_kept", "market_coverage_12", "coverage_90", "local_signal"]
# A variant is chosen by the geometric mean of these.
CHOSEN_BY = RATIOS[:5]
LEAST_PAIRS = 500
HEAVY_PARTS = "CLUSTERS", "SPATIAL_FILTER", "SUBMARKETS", "COMPARABLES"


def over_release(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Both have a row for each market."""
    ratios = ours[RATIOS] / theirs.reindex(index=ours.index, columns=RATIOS)
    return ratios.assign(pair_error=ratios["pair_error"].where(ours["pairs"] >= LEAST_PAIRS))


def summarised(ratios: pd.DataFrame) -> pd.DataFrame:
    ratios = ratios.dropna(axis=1, how="all")
    return ratios.T.assign(mean=np.exp(np.log(ratios).mean()), worst=ratios.idxmax())


def left_out(variants: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Each market's ratios under the variant that does best in all the others; and that variant."""
    markets = next(iter(variants.values())).index

    def choice(market: str) -> str:
        return min(
            variants, key=lambda v: np.log(variants[v].drop(market)[CHOSEN_BY]).mean().mean()
        )

    chosen = {market: choice(market) for market in markets}
    return pd.DataFrame([variants[name].loc[market] for market, name in chosen.items()]), chosen


def show(title: str, table: pd.DataFrame, spec: str = ".3f") -> None:
    text = table.to_string(float_format=lambda number: format(number, spec), na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def score_markets(
    markets: Mapping[str, Market], args: argparse.Namespace, pool: ThreadPoolExecutor
) -> None:
    variants = {"checkout": Variant()}
    for name, _, values in (each.partition("=") for each in args.vary):
        variants |= {f"{name}={v}": Variant({name: json.loads(v)}) for v in values.split(",")}
    # The stored scores are of the default settings, and have no CPU times.
    variants |= {RELEASE: Variant(commit=RELEASE)} if args.release or args.quick else {}
    scorer = args.shared / "tools" / "score.py"
    jobs = {
        (variant, name): pool.submit(scores, market, variants[variant], scorer)
        for name, market in markets.items()
        for variant in variants
    }
    found = pd.DataFrame({key: job.result() for key, job in jobs.items()}, dtype=float).T
    stored = pd.read_json(args.shared / "released" / RELEASE / "scores.json", orient="index")
    theirs = found.loc[RELEASE] if variants.pop(RELEASE, None) else stored
    ratios = {variant: over_release(found.loc[variant], theirs) for variant in variants}
    for variant, table in ratios.items():
        show(f"{variant}, over release {RELEASE}", summarised(table))
        shares = found.loc[variant].reindex(columns=SHARES).dropna(axis=1, how="all")
        show(f"{variant}, as shares", shares.T.assign(worst=shares.idxmin()))
    if "cpu_seconds" in theirs:
        seconds = found.loc["checkout", "cpu_seconds"].sum(), theirs["cpu_seconds"].sum()
        print("\nCPU seconds in all: {:.0f}, and the release's {:.0f}".format(*seconds))
    if len(ratios) > 1 and len(markets) > 1:
        table, chosen = left_out(ratios)
        show("Each market under the variant that the others choose", summarised(table))
        print(*(f"{market}: {name}" for market, name in chosen.items()), sep="\n")


def try_troubles(
    markets: Mapping[str, Market], variants: Sequence[Variant], pool: ThreadPoolExecutor
) -> None:
    hosts = {name: markets[name] for name in troubles.HOSTS if name in markets}
    for variant in variants if hosts else ():
        sound = {
            name: pool.submit(troubles.sound_index, name, hosts[name], variant) for name in hosts
        }
        jobs = {
            (name, each): pool.submit(
                troubles.moves, name, host, each, sound[name].result(), variant
            )
            for name, host in hosts.items()
            for each in troubles.TROUBLES
        }
        found = pd.DataFrame({key: job.result() for key, job in jobs.items()}).T
        table = pd.concat({name: found.loc[name] for name in hosts}, axis=1)
        about = "the market's first values, its last values, and the median ZIP code"
        title = f"{variant.commit or 'checkout'}: the largest error in {about}"
        show(title, np.expm1(table.dropna(axis=1, how="all")), ".1%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path)
    parser.add_argument("--only", choices=["scores", "troubles"])
    parser.add_argument("--markets", nargs="+", choices=real_markets(Path()))
    parser.add_argument("--quick", action="store_true", help="leave out the model's heavy parts")
    parser.add_argument("--release", action="store_true", help="run the release too, and time it")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="CONSTANT=A,B",
        help="try other values, and choose among them with each market left out",
    )
    args = parser.parse_args()
    if args.quick:
        os.environ |= {f"TRACTWISE_MODEL__{part}": "false" for part in HEAVY_PARTS}
    markets = real_markets(args.shared)
    markets = {name: own for name, own in markets.items() if name in (args.markets or markets)}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if args.only != "troubles":
            score_markets(markets, args, pool)
        if args.only != "scores":
            try_troubles(markets, [Variant(), *[Variant(commit=RELEASE)] * args.release], pool)


if __name__ == "__main__":
    main()
