"""Work that is mostly fitting and compiling, beside the first release."""

import json
import os
import re
import tempfile
import time
from pathlib import Path

from harness import Comparison, Costs, Trial, megabytes, require
from release import CHECKOUT, ROOT, Build, release
from seattle import seattle_sales

# A score is kept if it is within this factor of the release's, which is about the sampler's noise.
KEPT_WITHIN = 1.01
ROUNDS = 3


def _backtest(build: Build, sales: Path) -> tuple[Costs, list[float]]:
    """With its median errors on valuations and on resales."""
    with tempfile.TemporaryDirectory() as scratch:
        flags = "--config", ROOT / "examples" / "seattle.toml", "--out"
        few = Path(scratch, "few.csv")
        few.write_text("".join(sales.read_text().splitlines(keepends=True)[:2000]))
        build.run("backtest", few, *flags, Path(scratch, "warm"))  # So that neither side compiles.
        costs = build.run("backtest", sales, *flags, Path(scratch, "out"))
        scores = json.loads(Path(scratch, "out", "summary.json").read_text())["markets"]["seattle"]
    return costs, [scores["valuations"]["overall"]["median_ape"], scores["pairs"]["median_error"]]


def backtest(data: Path) -> list[Comparison]:
    sales = seattle_sales(data)
    rounds = [[_backtest(build, sales) for build in (CHECKOUT, release())] for _ in range(ROUNDS)]
    (_, now), (_, before) = rounds[0]
    ours, theirs = (
        Costs([costs.seconds[0] for costs, _ in side], max(costs.megabytes for costs, _ in side))
        for side in zip(*rounds, strict=True)
    )
    finding = require(
        all(mine <= KEPT_WITHIN * old for mine, old in zip(now, before, strict=True)),
        "median errors on valuations and resales {:.4f} and {:.4f}; the release's {:.4f} and "
        "{:.4f}".format(*now, *before),
    )
    return [
        Comparison("Seattle's backtest, beside the release", ours, theirs, finding, at_most=0.5)
    ]


def _first_index(build: Build) -> Trial:
    """The wait for the demo's first row, the CPU time if it stops there, and that row's index."""
    began = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as cache,
        build.start("demo", "--pace", 3600, NUMBA_CACHE_DIR=cache) as demo,
    ):
        row = next((line for line in demo.stdout if re.match(r"\d{4}-\d\d ", line)), "")
        wait = time.perf_counter() - began
        demo.terminate()
        _, _, usage = os.wait4(demo.pid, 0)
    require(bool(row), "the demo ended without an index")
    return Trial(usage.ru_utime + usage.ru_stime, wait, megabytes(usage), float(row.split()[1]))


def first_index(_: Path) -> list[Comparison]:
    rounds = [list(map(_first_index, (CHECKOUT, release()))) for _ in range(ROUNDS)]
    sides, (now, before) = list(zip(*rounds, strict=True)), (each.answer for each in rounds[0])
    finding = require(abs(now / before - 1) < 0.01, f"an index of {now}; the release's is {before}")
    waits = (Costs([each.wall for each in side], 0) for side in sides)
    work = "The wait for the demo's first index with no compiled kernels, beside the release"
    return [
        Comparison(work, *waits, finding, at_most=0.5),
        Comparison("The same in CPU time", *map(Costs.of, sides), finding, is_cost=True),
    ]
