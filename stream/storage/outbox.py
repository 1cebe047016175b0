"""Each kind of message that goes out, as its rows in the state and its place in the outbox."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import count, repeat
from typing import Any

from pydantic_core import to_json
from sqlalchemy import Table

from ...state import schema
from ...state.changes import Changes, Outgoing, Rejected
from ..engine.forecasts import AreaForecasts
from ..engine.index_table import Revisions, as_rows
from ..messages.batches import Reject
from ..messages.forecasts import Forecast
from ..messages.updates import Rejection, message_key

Columns = dict[str, list[Any]]


def note_updates(
    changes: Changes, updates: Revisions, sequence: int, partition: int, is_vintage: bool
) -> None:
    """`sequence` is the number of revisions that the market has had before these."""
    columns = updates.columns()
    rows = _send(changes, "index", schema.published, columns, partition)
    changes.published += zip(*rows, count(sequence + 1))
    if is_vintage:
        changes.vintages += _rows_of(schema.vintages, columns)
    if columns := updates.segment_columns():
        rows = _send(changes, "segments", schema.segment_published, columns, partition)
        changes.segment_published += zip(*rows, strict=True)
        if is_vintage:
            changes.segment_vintages += _rows_of(schema.segment_vintages, columns)


def note_outlook(changes: Changes, outlook: Iterable[AreaForecasts], partition: int) -> None:
    for horizon in outlook:
        for name, columns in zip(
            ("forecasts", "segment_forecasts"), horizon.columns(), strict=True
        ):
            _note_forecasts(changes, name, columns, partition)


def note_forecasts(changes: Changes, forecasts: Sequence[Forecast], partition: int) -> None:
    columns = {name: [getattr(each, name) for each in forecasts] for name in Forecast.model_fields}
    _note_forecasts(changes, "forecasts", columns, partition)


def _note_forecasts(changes: Changes, name: str, columns: Columns, partition: int) -> None:
    """`name` is that of the channel, of its table, and of that table's rows in `changes`."""
    if columns:
        rows = _send(changes, name, getattr(schema, name), columns, partition)
        getattr(changes, name).extend(zip(*rows, strict=True))


def _send(
    changes: Changes, channel: str, table: Table, columns: Columns, partition: int
) -> list[list[Any]]:
    """Put the messages in the outbox. Returns the columns of the table's key, and the messages."""
    messages = [to_json(fields).decode() for fields in as_rows(columns)]
    key = [columns[each.name] for each in table.primary_key]
    keys = map(message_key, *(map(str, part) for part in key))
    rows = zip(repeat(channel), keys, messages, repeat(partition), repeat(None))
    changes.outbox += map(Outgoing._make, rows)
    return [*key, messages]


def _rows_of(table: Table, columns: Columns) -> Iterable[tuple[Any, ...]]:
    return zip(*(columns[each.name] for each in table.columns), strict=True)


def note_reject(changes: Changes, reject: Reject, partition: int) -> None:
    fields = dataclasses.asdict(reject)
    changes.rejects.append(Rejected(**fields))
    key = message_key(reject.source, str(reject.position))
    changes.outbox.append(
        Outgoing("rejected", key, Rejection(**fields).model_dump_json(), partition)
    )
