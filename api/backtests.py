"""A DataFrame of sales in, and a backtest's results out."""

import contextlib
import json
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..state.errors import TractwiseError
from ..stream.files.config import load_settings
from ..stream.messages.updates import Level
from ..stream.storage.frames import read_result
from .jobs import Jobs, Table, readable
from .keywords import names_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..stream.jobs.sources import Source


class Backtest(Jobs):
    """The results in a folder that `backtest` or `tractwise backtest` wrote."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        try:
            self.summary: dict[str, Any] = json.loads((self.folder / "summary.json").read_bytes())
        except (OSError, ValueError):
            raise TractwiseError(
                f"{self.folder} has no readable summary.json: give a finished backtest's folder"
            ) from None

    def __repr__(self) -> str:
        return f"Backtest({str(self.folder)!r})"

    @cached_property
    def vintages(self) -> pd.DataFrame:
        """Each value when first published, and whenever it changed."""
        return read_result(self.folder, "index")

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        return read_result(self.folder, "forecasts")

    @cached_property
    def segments(self) -> pd.DataFrame:
        """With the setting `segment_by`, the same as `vintages` for each segment."""
        return read_result(self.folder, "segments")

    @cached_property
    def valuations(self) -> pd.DataFrame:
        """Every sale after warm-up, valued as of the month before."""
        return read_result(self.folder, "valuations")

    @cached_property
    def rejected(self) -> pd.DataFrame:
        return read_result(self.folder, "rejected")

    @cached_property
    def _files(self) -> "Source":
        from ..stream.jobs.sources import BacktestSource

        return BacktestSource(self.folder)

    def _source(self) -> "contextlib.AbstractContextManager[Source]":
        return contextlib.nullcontext(self._files)

    def plot_index(
        self,
        area: str | None = None,
        *,
        level: Level = "tract",
        market: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """An area's index with its interval and forecast, beside the market's. Or that alone."""
        from .plots import plot_index

        markets = list(self.summary["markets"])
        if market is None and len(markets) == 1:
            market = markets[0]
        if market is None or market not in markets:
            raise TractwiseError(f"market: choose one of {markets}")
        index, forecasts = (
            table.loc[table["market"] == market] for table in (self.index(), self.forecasts)
        )
        chosen = ("market", market) if area is None else (level, str(area))
        return plot_index(index, forecasts, *chosen, ax)

    def plot_errors(self, *, ax: "Axes | None" = None) -> "Axes":
        """The median valuation error in each tenth of the sales by price."""
        from .plots import plot_errors

        return plot_errors(self.summary["markets"], ax)


@names_keywords
def backtest(
    sales: Table,
    *,
    features: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    series: Table | Sequence[Table] = (),
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
) -> Backtest:
    """Replay `sales` through the daemon's engine, as `tractwise backtest` does.

    `columns` maps a field to its name in the table. `settings` has the shape of the config file,
    and beats it. Without `out`, the files last as long as the result.
    """
    from ..stream.backtest.run import run_backtest
    from ..stream.files.history import read_history

    given = dict(settings or {})
    if features is not None:
        given["features"] = features if isinstance(features, str) else list(features)
    if columns:
        given["files"] = {**given.get("files", {}), "columns": dict(columns)}
    chosen = load_settings(Path(config) if config else None, **given)
    tables = [series] if isinstance(series, pd.DataFrame | str | Path) else series
    # rejected.csv has always given a DataFrame's rows these sources.
    history = read_history([readable(sales, "sales.parquet")], chosen)
    macro = [readable(each, f"series{n}.parquet") for n, each in enumerate(tables, 1)]
    # A failed run leaves its folder, since the error points to the rejected.csv in it.
    folder = Path(out or tempfile.mkdtemp(prefix="tractwise-backtest-"))
    run_backtest(history, macro, chosen, folder)
    result = Backtest(folder)
    if not out:
        weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
    return result
