"""The index beside the classic ones, and its forecasts beside simple rules.

python benchmarks/accuracy.py SHARED [--out DIR] [--methods tractwise hedonic ...]

SHARED holds data/ and the scoring script tools/score.py, which shares no code with tractwise.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from proving.markets import real_markets

from tractwise.models.repeat_sales.baselines import BASELINES

# The baselines need resales, which Singapore lacks.
CITIES = "seattle", "staten_island"


def output_of(*arguments: str | Path) -> str:
    return subprocess.check_output([sys.executable, *arguments], text=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("shared", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--methods", nargs="+", default=["tractwise", *BASELINES])
    parser.add_argument("--cities", nargs="+", choices=real_markets(Path()), default=CITIES)
    args = parser.parse_args()
    for method in args.methods:
        for city in args.cities:
            sales, config, scoring = real_markets(args.shared)[city]
            out = args.out / f"{city}-{method}"
            flags = "--config", config, "--method", method, "--out", out, "--json"
            summary = json.loads(output_of("-m", "tractwise.cli", "backtest", sales, *flags))
            scorer = args.shared / "tools" / "score.py"
            scores = output_of(scorer, sales, out, *scoring)
            print(city, method, f"{summary['seconds']:.0f} s", scores.strip(), flush=True)
            [market] = summary["markets"].values()
            if year := market["forecasts"].get("12"):
                rivals = {
                    name: year["rivals"][name] for name in ("baseline", "last_year", "no_change")
                }
                errors = {
                    name: round(each["msfe"] ** 0.5, 4)
                    for name, each in ({"ours": year} | rivals).items()
                }
                print(
                    f"  12-month forecasts: RMS error {errors}, coverage {year['coverage']:.2f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
