"""Opening a state and choosing among its markets. It loads quickly: there is no pandas here."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ...state.errors import TractwiseError
from ...state.spelling import option

if TYPE_CHECKING:
    from ...state.store import Store


class NotThere(TractwiseError):
    """No such market, area or series."""


class NoRows(NotThere):
    """The question is sound, but nothing answers it yet."""


@contextlib.contextmanager
def open_store(folder: Path, url: str | None, create: bool = False) -> Iterator["Store"]:
    """The state in `folder`, or in the PostgreSQL at `url`."""
    from sqlalchemy.exc import DBAPIError

    from ...state.database import place_of, reason_of
    from ...state.store import Store

    with contextlib.closing(Store(folder, create, url)) as store:
        try:
            yield store
        except DBAPIError as error:
            place = place_of(store.database)
            raise TractwiseError(f"{place} cannot be used: {reason_of(error)}") from None


def choose_markets(names: list[str], market: str | None, several: bool = False) -> list[str]:
    """The one asked for; else the only one, or with `several` all."""
    if not names:
        raise NotThere("the state holds no sales yet")
    if market is None and (several or len(names) == 1):
        return names
    if market is None or market not in names:
        raise NotThere(f"choose a market with {option('market')}; there are: {', '.join(names)}")
    return [market]
