"""What a method of the backtest yields at the end of each month."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ...models.arrays import Floats
from ..ledger import Entry
from ..macro.messages import Forecast
from ..updates import IndexUpdate
from ..versions import Candidate


class BaselineValue(NamedTuple):
    """The fields of an `IndexUpdate` that a baseline has. None is unknown."""

    as_of: str
    market: str
    level: str
    area: str
    period: str
    value: float | None
    lower: float | None
    upper: float | None
    sales: int
    status: str


class Vintage(NamedTuple):
    market: str
    as_of: int
    updates: Sequence[IndexUpdate | BaselineValue]
    forecasts: list[Forecast]
    sold_next: list[Entry]  # in the month after
    valuations: Sequence[
        Floats
    ]  # their estimates, lower and upper ends; empty before the first fit
    refit: Candidate | None = None


class Method(Protocol):
    @property
    def months(self) -> range | None:
        """Those that the last vintage covers."""
        ...

    def vintage(self, as_of: int, sold_next: list[Entry], is_last: bool) -> Vintage:
        """Called once the market's engine has closed `as_of`."""
        ...
