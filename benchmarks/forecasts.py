"""Forecast accuracy on public house price series, and the speed of the bank.

python benchmarks/forecasts.py DATA_DIR [uk] [fhfa] [case_shiller] [metros] [ingredients] [bank]
"""

import argparse
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from tractwise.models.arrays import Z90
from tractwise.models.forecasting.bank import Bank, Forgetting, subsets
from tractwise.models.forecasting.series import LOCAL, SeriesModel
from tractwise.stream.backtest.forecasts import backtest_series
from tractwise.stream.macro.reader import read_macro
from tractwise.stream.macro.store import MacroStore
from tractwise.stream.macro.targets import SeriesForecaster
from tractwise.stream.messages.batches import Arrival
from tractwise.stream.messages.macro import MacroValue
from tractwise.stream.settings.forecast import ForecastSettings

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
US_MACRO = ["us/fred_md.csv", "us/MORTGAGE30US.csv"]
FILES = {
    "uk": ["uk/house_prices.csv", "uk/real_income.csv", "uk/macro.csv"],
    "fhfa": ["us/fhfa_states.csv", *US_MACRO],
    "case_shiller": ["us/case_shiller_nsa.csv", *US_MACRO],
}
# The folder of metros on which the method was developed. The others are scored.
DEVELOPMENT, DEVELOPED_FROM = "2021-06", 12 * 2005


def example(name: str) -> ForecastSettings:
    return ForecastSettings(**tomllib.loads((EXAMPLES / f"{name}.toml").read_text())["forecast"])


def values_in(folder: Path, files: list[str]) -> list[MacroValue]:
    items = (item for file in files for item in read_macro(folder / file))
    return [item.event for item in items if isinstance(item, Arrival)]


def report_series(folder: Path, name: str) -> None:
    summary = backtest_series(values_in(folder, FILES[name]), example(name)).summary
    for horizons in summary["targets"].values():
        for horizon, score in horizons.items():
            print(f"{name}, horizon {horizon}: coverage {score['coverage']:.3f}")
            for method, own in ({summary["method"]: score} | score["rivals"]).items():
                wins = f"{own['areas_beating_ar1']} of {len(score['areas'])}"
                print(f"  {method:<10} MSFE over AR(1)'s {own['msfe_ratio']:.3f}, wins in {wins}")


def metro_values(folder: Path, origin: str) -> list[MacroValue]:
    files = [f"metros/{origin}/{name}.csv" for name in ("zhvi", "inventory")]
    return values_in(folder, [*files, "us/MORTGAGE30US.csv"])


def replayed(values: list[MacroValue], settings: ForecastSettings) -> list[SeriesModel]:
    store, forecaster = MacroStore(settings), SeriesForecaster(settings)
    for value in values:
        store.add(value)
    forecaster.step(store)
    return [area.model for area in forecaster.targets["metros"].areas.values()]


def report_metros(folder: Path) -> None:
    """From each origin's own download, beside what Zillow published then."""
    table = pd.read_csv(folder / "metros/outcomes.csv").set_index(["origin", "area"])
    for origin in table.index.unique("origin"):
        for model in replayed(metro_values(folder, origin), example("metros")):
            last = {name: model.record[name][-1, 0] for name in ("mean", "variance", LOCAL)}
            table.loc[(origin, model.area), list(last)] = list(last.values())
    table = table.dropna(subset="outcome").assign(no_change=0)
    errors = table[["mean", LOCAL, "zillow", "no_change"]].sub(table["outcome"], axis=0) ** 2
    held = errors["mean"] <= Z90**2 * table["variance"]
    rows = (errors.groupby("origin").mean() ** 0.5).assign(coverage=held.groupby("origin").mean())
    rows.loc["all"] = [*errors.mean() ** 0.5, held.mean()]
    print(f"metros, RMS error in points\n{rows.round(2)}")


def report_ingredients(folder: Path) -> None:
    """On the development folder, with one thing left out at a time."""
    values, whole = metro_values(folder, DEVELOPMENT), example("metros")
    target = whole.targets["metros"]
    changes = {"nothing": {}} | {
        name: {"predictors": {n: v for n, v in target.predictors.items() if n != name}}
        for name in target.predictors
    }
    for name, change in changes.items():
        settings = whole.model_copy(
            update={"targets": {"metros": target.model_copy(update=change)}}
        )
        records = [model.record for model in replayed(values, settings)]
        origin = np.concatenate([record["origin"] for record in records])
        for label, kind in ({name: "mean"} | ({} if change else {"the panel": LOCAL})).items():
            errors = np.concatenate([(each["outcome"] - each[kind])[:, 0] for each in records])
            since = [np.nanmean(errors[origin >= at] ** 2) for at in (DEVELOPED_FROM, 12 * 2019)]
            print(f"without {label}: RMS error from 2005 and from 2019 {np.sqrt(since).round(2)}")


def report_bank() -> None:
    rng = np.random.default_rng(0)
    for predictors, steps in ((10, 1000), (16, 20)):
        bank = Bank(subsets(1, predictors), np.full(predictors + 1, 100.0), Forgetting(), 1.0)
        seconds = []
        for x in rng.normal(size=(steps, predictors + 2)):
            started = time.perf_counter()
            bank.update(x[1:], x[0])
            seconds.append(time.perf_counter() - started)
        print(
            f"bank of {2**predictors:,} models: {1e3 * np.median(seconds):.2f} ms an update on "
            f"{bank.threads} thread(s), {bank.state.nbytes / 1e6:.1f} MB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds uk/, us/ and metros/")
    parser.add_argument("parts", nargs="*", help="which to run; by default, all")
    arguments, parts = parser.parse_args(), [*FILES, "metros", "ingredients", "bank"]
    if unknown := set(arguments.parts).difference(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    for part in arguments.parts or parts:
        if part in FILES:
            report_series(arguments.data, part)
        elif part == "metros":
            report_metros(arguments.data)
        elif part == "ingredients":
            report_ingredients(arguments.data)
        else:
            report_bank()


if __name__ == "__main__":
    main()
