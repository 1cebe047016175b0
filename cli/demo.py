"""`tractwise demo` and `tractwise simulate`"""

import contextlib
import csv
import logging
import os
import sys
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import Annotated

from typer import Option

from ..stream.months import month_label
from ..stream.settings import Settings
from .console import start_logging
from .options import with_settings
from .run import stop_on_signals

HEADING = "\nmonth     index  90% interval    truth  yearly  sales  model  best tract    worst"
WATCHED_PACE_SECONDS = 2.0

Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same city.")]


def _open_browser(url: str) -> None:
    """Without a display the choice would be a text browser, which would take the terminal."""
    has_display = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if has_display or sys.platform in ("darwin", "win32"):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


@with_settings("port")
def demo(
    settings: Settings,
    months: Annotated[int, Option(min=1, max=84, metavar="N", help="Months to stream.")] = 18,
    pace: Annotated[
        float | None,
        Option(
            min=0,
            max=3600,
            metavar="SECONDS",
            help="The pause after each month. Default: 2 on a terminal, and none elsewhere.",
        ),
    ] = None,
    browser: Annotated[bool, Option(help="On a terminal, open the dashboard.")] = True,
    seed: Seed = 5,
) -> None:
    """Stream a simulated city through the daemon, and watch its map and index move.

    Example: tractwise demo --months 36
    """
    stopping = stop_on_signals()
    start_logging(logging.WARNING)
    from ..stream.demo import HISTORY_MONTHS, Demo

    is_watched = sys.stdout.isatty()
    pace = WATCHED_PACE_SECONDS * is_watched if pace is None else pace
    if "port" not in settings.model_fields_set:  # Do not collide with a daemon that is at work.
        settings = settings.model_copy(update={"port": 0})
    with (
        tempfile.TemporaryDirectory(prefix="tractwise-demo-") as folder,
        contextlib.closing(Demo(settings, Path(folder), months, seed, stopping)) as show,
    ):
        url = show.daemon.http.url
        print(f"A simulated city of {len(show.city.tracts)} tracts. The dashboard is at {url}")
        if browser and is_watched:
            _open_browser(url)
        print(f"Fitting its first {HISTORY_MONTHS} months. A first run also compiles its kernels.")
        print(HEADING, flush=True)
        for market, truth, *tracts in show.scenes():
            print(
                f"{market.period}  {market.value:6.1f}  {market.lower:5.1f} to {market.upper:5.1f}",
                f"{truth:5.1f}  {market.yearly_change:+6.1%}  {market.sales:5d}",
                f"{market.model_version:5d}",
                *(f"{each.area} {each.yearly_change:+6.1%}" for each in tracts),
                sep="  ",
                flush=True,
            )
            if stopping.wait(pace):
                break
        if is_watched and not stopping.is_set():
            print(f"\nThe sales have ended. The dashboard stays up at {url} until Ctrl-C.")
            stopping.wait()


@with_settings()
def simulate(
    settings: Settings,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The CSV to write. Default: print it.")
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each tract's true index.")
    ] = None,
    tracts: Annotated[int, Option(min=1, max=10_000, metavar="N", help="Tracts in the city.")] = 48,
    months: Annotated[
        int, Option(min=1, max=600, metavar="N", help="Months, ending in 2020-12.")
    ] = 72,
    rate: Annotated[
        float, Option(min=0.05, max=500, metavar="N", help="Sales a tract and month.")
    ] = 4.0,
    market: Annotated[str, Option(metavar="NAME", help="The market's name.")] = "simulated",
    seed: Seed = 1,
) -> None:
    """Write the sales of a simulated city, with the features living_sqft, age and kind.

    Example: tractwise simulate --tracts 100 --out sales.csv --truth truth.csv
    """
    from ..models.simulation import FEATURES, CityPlan, simulate_city
    from ..stream.files.export import write_sales
    from ..stream.simulation import city_sales

    plan = CityPlan(tracts=tracts, months=months, first_month=12 * 2021 - months, sales_rate=rate)
    city = simulate_city(plan, seed)
    with (
        out.open("w", encoding="utf-8", newline="")
        if out
        else contextlib.nullcontext(sys.stdout) as file
    ):
        write_sales(city_sales(city, market, seed), FEATURES, file)
    if truth is not None:
        with truth.open("w", encoding="utf-8", newline="") as file:
            rows = csv.writer(file, lineterminator="\n")
            rows.writerow(["area", "period", "value"])
            for tract, values in zip(
                city.tracts, city.true_index(settings.index.base_months).T, strict=True
            ):
                rows.writerows(
                    (tract, month_label(t), f"{v:.4f}")
                    for t, v in enumerate(values, plan.first_month)
                )
