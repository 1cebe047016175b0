"""What one batch changes, and the statements that write it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, Table, bindparam, func, select
from sqlalchemy.dialects import postgresql, sqlite

from . import schema
from .database import is_postgres

Row = dict[str, Any]


class Step(NamedTuple):
    """One line of the journal."""

    market: str
    kind: str
    payload: str = ""
    source: str = ""
    position: int = 0


class Outgoing(NamedTuple):
    channel: str  # index, forecasts or rejected; `sales:3` is input passed on to that partition
    key: str
    message: str
    share: int = 0  # Its owner delivers the message.
    read_at: float | None = None  # on a publication's last message, when its oldest sale was read


class StoredMarket(NamedTuple):
    market: str
    status: str
    state: bytes


class StoredModel(NamedTuple):
    market: str
    number: int
    accepted: bool
    summary: str
    model: bytes


class StoredPage(NamedTuple):
    """Part of a market's ledger. Number 0 starts the pages afresh."""

    market: str
    number: int
    content: bytes


class Request(NamedTuple):
    id: int
    market: str
    kind: str
    version: int | None
    succeeded: bool | None
    answer: str | None


@dataclass
class Changes:
    """Rows to write, by table."""

    journal: list[Step] = field(default_factory=list)
    offsets: dict[str, int] = field(default_factory=dict)
    rejects: list[Row] = field(default_factory=list)
    screened: list[Row] = field(default_factory=list)
    unscreened: list[Row] = field(default_factory=list)
    markets: list[StoredMarket] = field(default_factory=list)
    pages: list[StoredPage] = field(default_factory=list)
    forecasters: dict[str, bytes] = field(default_factory=dict)
    shared: dict[str, bytes] = field(default_factory=dict)
    models: list[StoredModel] = field(default_factory=list)
    published: list[Row] = field(default_factory=list)  # with the columns of `vintages` too
    forecasts: list[Row] = field(default_factory=list)
    outbox: list[Outgoing] = field(default_factory=list)
    answers: list[Request] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


def insert_into(table: Table, connection: Connection) -> postgresql.Insert | sqlite.Insert:
    """An insert that can say what to do on a conflict."""
    return (postgresql if is_postgres(connection) else sqlite).insert(table)


def upsert(table: Table, connection: Connection, add: bool = False) -> Executable:
    """Insert, or else replace the row's values; with `add`, add to them."""
    insert = insert_into(table, connection)
    values = {
        column.name: insert.excluded[column.name] + column if add else insert.excluded[column.name]
        for column in table.columns
        if not column.primary_key
    }
    return insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=values)


def _rows(table: Table, values: Iterable[tuple[Any, ...]]) -> list[Row]:
    names = table.columns.keys()
    return [dict(zip(names, row, strict=True)) for row in values]


def _only(table: Table, rows: list[Row]) -> list[Row]:
    names = table.columns.keys()
    return [{name: row[name] for name in names} for row in rows]


def _removals(changes: Changes) -> Iterator[tuple[Executable, list[Row]]]:
    screened, pages = schema.screened, schema.ledger_pages
    same_sale = screened.c.market == bindparam("market"), screened.c.sale_id == bindparam("sale_id")
    yield screened.delete().where(*same_sale), changes.unscreened
    afresh = [{"market": page.market} for page in changes.pages if page.number == 0]
    yield pages.delete().where(pages.c.market == bindparam("market")), afresh


def _additions(changes: Changes, now: float) -> Iterator[tuple[Executable, list[Row]]]:
    at, journal = {"at": now}, schema.journal
    yield journal.insert(), [step._asdict() | at for step in changes.journal]
    yield schema.rejects.insert(), [row | at for row in changes.rejects]
    yield schema.models.insert(), [model._asdict() for model in changes.models]
    yield schema.outbox.insert(), [message._asdict() for message in changes.outbox]
    for page in changes.pages:
        last_step = select(func.max(journal.c.id)).where(journal.c.market == page.market)
        insert = schema.ledger_pages.insert().values(through=last_step.scalar_subquery())
        yield insert, [page._asdict()]


def _replacements(changes: Changes) -> Iterator[tuple[Table, list[Row]]]:
    yield schema.screened, changes.screened
    yield schema.forecasts, changes.forecasts
    for table in (schema.published, schema.vintages):
        yield table, _only(table, changes.published)
    for table, values in (
        (schema.offsets, sorted(changes.offsets.items())),
        (schema.markets, changes.markets),
        (schema.forecasters, changes.forecasters.items()),
        (schema.shared, changes.shared.items()),
        (schema.requests, changes.answers),
    ):
        yield table, _rows(table, values)


def write(connection: Connection, changes: Changes, now: float) -> None:
    for statement, rows in (*_removals(changes), *_additions(changes, now)):
        if rows:
            connection.execute(statement, rows)
    for table, rows in _replacements(changes):
        if rows:
            connection.execute(upsert(table, connection), rows)
    # Every daemon writes these rows, so they are locked last, and in one order.
    if counts := sorted(Counter(row["code"] for row in changes.rejects).items()):
        table = schema.reject_counts
        connection.execute(upsert(table, connection, add=True), _rows(table, counts))
