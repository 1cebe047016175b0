"""The commands that look after a daemon's state: `status`, `refit`, `backup` and the like."""

import contextlib
import csv
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from ..state.errors import TractwiseError
from ..stream.settings import Settings
from .options import Json, with_settings

if TYPE_CHECKING:
    from ..state.store import Store
    from ..stream.status import MarketStatus

Market = Annotated[str | None, Option(metavar="NAME", help="The market, where there are several.")]
NoWait = Annotated[bool, Option("--no-wait", help="Leave the request with the daemon and return.")]


@contextlib.contextmanager
def opened(settings: Settings, create: bool = False) -> Iterator["Store"]:
    """The state, in SQLite or PostgreSQL as the settings say."""
    from sqlalchemy.exc import DBAPIError

    from ..state.database import place_of, reason_of
    from ..state.store import Store

    with contextlib.closing(Store(settings.state, create, settings.database_url())) as store:
        try:
            yield store
        except DBAPIError as error:
            place = place_of(store.database)
            raise TractwiseError(f"{place} cannot be used: {reason_of(error)}") from None


def _market_lines(market: "MarketStatus") -> Iterator[str]:
    account = market.account
    yield f"\n{market.market}: {market.sales} sales in {market.tracts} tracts"
    counts = account.model_dump(exclude={"screened"}) | account.screened
    parts = [f"{n} {name.replace('_', ' ')}" for name, n in counts.items() if n]
    yield f"  sales    {', '.join(parts) or 'none'}"
    if market.awaiting:
        yield f"  awaiting {market.awaiting}"
    if market.index is not None:
        yield f"  index    {market.index:.2f} in {market.open_period}, which is open"
    if model := market.model:
        yield f"  model    version {model.version}, on {model.first_period} to {model.last_period}"
    if market.refitting:
        yield f"  refit    running ({market.refitting})"
    if last := market.last_refit:
        detail = f": {last.detail}" if last.detail else ""
        yield f"  refit    {last.outcome} ({last.trigger}, {last.seconds:.0f} s){detail}"


def _write_rejected(store: "Store", markets: list[str]) -> None:
    from ..stream.files.export import spreadsheet_safe

    rows = csv.writer(sys.stdout, lineterminator="\n")
    rows.writerow(["source", "row", "code", "reason", "content"])
    for source, position, *texts in store.rejects():
        rows.writerow([spreadsheet_safe(source), position, *map(spreadsheet_safe, texts)])
    for market in markets:
        for sale, (code, reason) in store.screened(market).items():
            rows.writerow([f"market {market}", "", code, spreadsheet_safe(reason), f"sale {sale}"])


@with_settings("state")
def status(
    settings: Settings,
    json: Json = False,
    rejected: Annotated[
        bool, Option("--rejected", help="List what was rejected or screened out, as CSV.")
    ] = False,
    versions: Annotated[
        bool, Option("--versions", help="List the model versions, as JSON Lines.")
    ] = False,
) -> None:
    """Say what a daemon has taken in, what it serves and what it awaits.

    Example: tractwise status --state tractwise-state --json
    """
    from ..stream.status import read_status

    with opened(settings) as store:
        found = read_status(store)
        found.url = found.url if store.has_daemon() else None
        if rejected:
            _write_rejected(store, [market.market for market in found.markets])
        elif versions:
            for summary in (
                each for market in found.markets for each in store.model_summaries(market.market)
            ):
                print(summary)
        elif json:
            print(found.model_dump_json(indent=2))
        else:
            print(
                f"The daemon is running at {found.url}."
                if found.url
                else "The daemon is not running."
            )
            print(f"{found.sales} sales, {found.rejected} rejected, {found.outbox} in the outbox")
            for code, count in found.rejected_by_code.items():
                print(f"  rejected {count}: {code}")
            for series in found.macro:
                print(f"  {series.series}: {series.state} ({series.latest_period or 'no data'})")
            for market in found.markets:
                print("\n".join(_market_lines(market)))


def chosen_markets(store: "Store", market: str | None, several: bool = False) -> list[str]:
    from ..stream.status import read_status

    names = [each.market for each in read_status(store).markets]
    if not names:
        raise TractwiseError("the state holds no sales yet")
    if market is None and (several or len(names) == 1):
        return names
    if market is None or market not in names:
        raise TractwiseError(f"choose a market with --market; there are: {', '.join(names)}")
    return [market]


def _ask(
    settings: Settings, kind: str, market: str | None, version: int | None, wait: bool
) -> None:
    failed = False
    with opened(settings) as store:
        markets = chosen_markets(store, market, several=kind == "refit")
        for number in [store.ask(name, kind, version) for name in markets]:
            while (request := store.request(number)).answer is None and wait and store.has_daemon():
                time.sleep(0.3)
            when = "is with the daemon" if store.has_daemon() else "waits for `tractwise run`"
            print(f"{request.market}: {request.answer or f'the request {when}'}")
            failed |= request.succeeded is False
    if failed:
        raise Exit(1)


@with_settings("state")
def refit(settings: Settings, market: Market = None, no_wait: NoWait = False) -> None:
    """Have the daemon fit a new model version, for one market or for all.

    Example: tractwise refit --market seattle
    """
    _ask(settings, "refit", market, None, not no_wait)


@with_settings("state")
def rollback(
    settings: Settings,
    market: Market = None,
    to: Annotated[
        int | None,
        Option(min=1, max=2**31 - 1, metavar="N", help="The version. Default: the one before."),
    ] = None,
    no_wait: NoWait = False,
) -> None:
    """Have the daemon return to an earlier model version, and restate the index under it.

    Example: tractwise rollback --to 3
    """
    _ask(settings, "rollback", market, to, not no_wait)


@with_settings("state")
def backup(settings: Settings, file: Annotated[Path, Argument(help="The file to write.")]) -> None:
    """Copy the state to one file. The daemon may keep running.

    Example: tractwise backup monday.db --state tractwise-state
    """
    from ..state.backup import back_up

    with opened(settings) as store:
        back_up(store, file)
    print(f"wrote {file} ({file.stat().st_size / 1e6:.1f} MB)")


@with_settings("state")
def restore(
    settings: Settings, file: Annotated[Path, Argument(help="What `tractwise backup` wrote.")]
) -> None:
    """Fill a new state folder, or an empty database, from a backup.

    Example: tractwise restore monday.db --state restored
    """
    from ..state.backup import restore as restore_into
    from ..stream.status import read_status

    if not file.is_file():
        raise TractwiseError(f"there is no backup {file}")
    settings.state.mkdir(parents=True, exist_ok=True)
    with opened(settings, create=True) as store:
        if store.has_daemon():
            raise TractwiseError("a daemon is running on this state: stop it first")
        restore_into(file, store, time.time())
        sales = read_status(store).sales
    print(f"restored {sales} sales; `tractwise run` reads on from there, and publishes all again")


@with_settings("state")
def republish(
    settings: Settings,
    market: Annotated[str | None, Option(metavar="NAME", help="Only this market.")] = None,
) -> None:
    """Have the daemon send every current index value and forecast again.

    Example: tractwise republish --market seattle
    """
    from ..stream.republish import republish as enqueue

    with opened(settings) as store:
        count = enqueue(store, market and chosen_markets(store, market)[0])
        who = "the daemon" if store.has_daemon() else "`tractwise run`"
    print(f"{count} messages are in the outbox, for {who} to deliver")


COMMANDS = (status, refit, rollback, backup, restore, republish)
