"""Reading and writing the state. Everything that one batch changes is one transaction."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, Table, bindparam, func, select
from sqlalchemy.dialects import sqlite

from . import schema
from .database import open_database

Row = dict[str, Any]


class Step(NamedTuple):
    """One line of the journal."""

    market: str
    kind: str
    payload: str = ""
    source: str = ""
    position: int = 0


class Outgoing(NamedTuple):
    channel: str  # index, forecasts or rejected
    key: str
    message: str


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
    forecasters: dict[str, bytes] = field(default_factory=dict)
    shared: dict[str, bytes] = field(default_factory=dict)
    models: list[StoredModel] = field(default_factory=list)
    published: list[Row] = field(default_factory=list)  # with the columns of `vintages` too
    forecasts: list[Row] = field(default_factory=list)
    outbox: list[Outgoing] = field(default_factory=list)
    answers: list[Request] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


def _upsert(table: Table, add: bool = False) -> Executable:
    """Insert, or else replace the row's values; with `add`, add to them."""
    insert = sqlite.insert(table)
    values = {
        column.name: insert.excluded[column.name] + column if add else insert.excluded[column.name]
        for column in table.columns
        if not column.primary_key
    }
    return insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=values)


def _only(table: Table, rows: Sequence[Row]) -> list[Row]:
    names = table.columns.keys()
    return [{name: row[name] for name in names} for row in rows]


class Store:
    def __init__(self, folder: Path, create: bool = False) -> None:
        self.database = open_database(folder, create)
        self._writer = self.database.execution_options(writes=True)

    def close(self) -> None:
        self.database.dispose()

    def commit(self, changes: Changes, now: float) -> None:
        with self._writer.begin() as connection:
            for statement, rows in self._writes(changes, now):
                if rows:
                    connection.execute(statement, rows)

    def _writes(self, changes: Changes, now: float) -> Iterator[tuple[Executable, list[Row]]]:
        at, screened = {"at": now}, schema.screened
        yield schema.journal.insert(), [step._asdict() | at for step in changes.journal]
        yield (
            _upsert(schema.offsets),
            [{"source": s, "position": p} for s, p in changes.offsets.items()],
        )
        yield schema.rejects.insert(), [row | at for row in changes.rejects]
        counts = Counter(row["code"] for row in changes.rejects)
        yield (
            _upsert(schema.reject_counts, add=True),
            [{"code": c, "count": n} for c, n in counts.items()],
        )
        same_sale = (
            screened.c.market == bindparam("market"),
            screened.c.sale_id == bindparam("sale_id"),
        )
        yield screened.delete().where(*same_sale), changes.unscreened
        yield _upsert(screened), changes.screened
        yield _upsert(schema.markets), [market._asdict() for market in changes.markets]
        yield (
            _upsert(schema.forecasters),
            [{"market": m, "state": s} for m, s in changes.forecasters.items()],
        )
        yield _upsert(schema.shared), [{"name": n, "content": c} for n, c in changes.shared.items()]
        yield schema.models.insert(), [model._asdict() for model in changes.models]
        yield _upsert(schema.published), _only(schema.published, changes.published)
        yield _upsert(schema.vintages), _only(schema.vintages, changes.published)
        yield _upsert(schema.forecasts), changes.forecasts
        yield _upsert(schema.requests), [request._asdict() for request in changes.answers]
        yield schema.outbox.insert(), [message._asdict() for message in changes.outbox]

    def _rows(self, query: Executable) -> Iterator[Any]:
        connection: Connection
        with self.database.connect() as connection:
            yield from connection.execution_options(yield_per=10_000).execute(query)

    def _values(self, query: Executable) -> list[Any]:
        return [row[0] for row in self._rows(query)]

    def offsets(self) -> dict[str, int]:
        return dict(self._rows(schema.offsets.select()))

    def journal(self, market: str | None = None) -> Iterator[Step]:
        table = schema.journal
        query = select(*(table.c[name] for name in Step._fields)).order_by(table.c.id)
        return map(
            Step._make,
            self._rows(query if market is None else query.where(table.c.market == market)),
        )

    def markets(self) -> list[StoredMarket]:
        return [
            StoredMarket(*row) for row in self._rows(schema.markets.select().order_by("market"))
        ]

    def statuses(self) -> list[str]:
        return self._values(select(schema.markets.c.status).order_by(schema.markets.c.market))

    def shared(self, name: str) -> bytes | None:
        table = schema.shared
        return next(iter(self._values(select(table.c.content).where(table.c.name == name))), None)

    def forecaster(self, market: str) -> bytes | None:
        table = schema.forecasters
        return next(iter(self._values(select(table.c.state).where(table.c.market == market))), None)

    def model(self, market: str, number: int) -> bytes:
        table = schema.models
        return self._values(
            select(table.c.model).where(table.c.market == market, table.c.number == number)
        )[0]

    def model_summaries(self, market: str) -> list[str]:
        table = schema.models
        return self._values(
            select(table.c.summary).where(table.c.market == market).order_by(table.c.number)
        )

    def published(self, market: str) -> Iterator[str]:
        table = schema.published
        return (
            row[0] for row in self._rows(select(table.c.message).where(table.c.market == market))
        )

    def reject_counts(self) -> dict[str, int]:
        return dict(self._rows(schema.reject_counts.select()))

    def rejects(self) -> Iterator[tuple[str, int, str, str, str]]:
        columns = schema.rejects.c
        names = "source", "position", "code", "reason", "content"
        return self._rows(select(*(columns[name] for name in names)).order_by(columns.id))

    def screened(self, market: str) -> dict[str, tuple[str, str]]:
        rows = self._rows(schema.screened.select().where(schema.screened.c.market == market))
        return {row.sale_id: (row.code, row.reason) for row in rows}

    def outbox_depth(self) -> int:
        return self._values(select(func.count()).select_from(schema.outbox))[0]

    def outgoing(self, limit: int) -> dict[int, Outgoing]:
        rows = self._rows(schema.outbox.select().order_by(schema.outbox.c.id).limit(limit))
        return {row[0]: Outgoing(*row[1:]) for row in rows}

    def delivered(self, ids: Sequence[int]) -> None:
        with self._writer.begin() as connection:
            connection.execute(schema.outbox.delete().where(schema.outbox.c.id.in_(ids)))

    def ask(self, market: str, kind: str, version: int | None = None) -> int:
        insert = schema.requests.insert().values(market=market, kind=kind, version=version)
        with self._writer.begin() as connection:
            return connection.execute(insert.returning(schema.requests.c.id)).scalar_one()

    def open_requests(self) -> list[Request]:
        table = schema.requests
        query = table.select().where(table.c.answer.is_(None)).order_by(table.c.id)
        return [Request(*row) for row in self._rows(query)]

    def request(self, number: int) -> Request:
        (row,) = self._rows(schema.requests.select().where(schema.requests.c.id == number))
        return Request(*row)
