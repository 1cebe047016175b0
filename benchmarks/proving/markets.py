"""The seven real markets: their sales, their configs, and the flags for scoring them."""

from pathlib import Path
from typing import NamedTuple

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


class Market(NamedTuple):
    sales: Path
    config: Path
    scoring: list[str]


def real_markets(shared: Path) -> dict[str, Market]:
    """The slowest come first, so that workers end together."""
    data = shared.resolve() / "data"

    def city(name: str, config: Path | None, start: str, *more: str) -> Market:
        config = config or data / name / "config.toml"
        return Market(data / name / "sales.csv", config, ["--start", start, *more])

    def singapore(name: str, start: str) -> Market:
        file = data / "singapore" / name
        return Market(file.with_suffix(".parquet"), file.with_suffix(".toml"), ["--start", start])

    zillow = "--pairs-start", "2012-01", "--zhvi", str(data / "seattle" / "zhvi_by_zip.csv")
    return {
        "singapore": singapore("since_2015", "2017-01"),
        "staten_island": city("staten_island", EXAMPLES / "staten_island.toml", "2008-01"),
        "singapore_tenth": singapore("tenth", "1995-01"),
        "charlottesville": city("charlottesville", None, "2008-01"),
        "seattle": city("seattle", EXAMPLES / "seattle.toml", "2013-01", *zillow),
        "king_county": city("king_county", None, "2008-01"),
        "melbourne": city("melbourne", None, "2016-10"),
    }
