"""Each kind of message that goes out, as its rows in the state and its place in the outbox."""

import dataclasses
from collections.abc import Iterable
from itertools import count, repeat

from pydantic_core import to_json

from ..state import schema
from ..state.changes import Changes, Outgoing, Rejected
from .batches import Reject
from .figures import Revisions, as_rows
from .macro.messages import Forecast
from .updates import Rejection, message_key


def note_updates(changes: Changes, updates: Revisions, sequence: int, share: int) -> None:
    """`sequence` is the number of revisions that the market has had before these."""
    columns = updates.columns()
    messages = [to_json(fields).decode() for fields in as_rows(columns)]
    key = [columns[name] for name in ("market", "level", "area", "period")]
    changes.published += zip(*key, messages, count(sequence + 1))
    changes.vintages += zip(*(columns[each.name] for each in schema.vintages.columns), strict=True)
    rows = zip(repeat("index"), map(message_key, *key), messages, repeat(share), repeat(None))
    changes.outbox += map(Outgoing._make, rows)


def note_forecasts(changes: Changes, forecasts: Iterable[Forecast], share: int) -> None:
    for forecast in forecasts:
        message, where = (
            forecast.model_dump_json(),
            (forecast.market, forecast.level, forecast.area),
        )
        changes.forecasts.append((*where, forecast.horizon, message))
        key = message_key(*where, str(forecast.horizon))
        changes.outbox.append(Outgoing("forecasts", key, message, share))


def note_reject(changes: Changes, reject: Reject, share: int) -> None:
    fields = dataclasses.asdict(reject)
    changes.rejects.append(Rejected(**fields))
    key = message_key(reject.source, str(reject.position))
    changes.outbox.append(Outgoing("rejected", key, Rejection(**fields).model_dump_json(), share))
