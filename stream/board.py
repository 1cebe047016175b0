"""The values that subscribers hold, and the revisions that bring them up to date."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from ..models.arrays import Floats, Ints
from . import figures
from .figures import (
    ABSENT,
    BASE_FIRST,
    BASE_LAST,
    CAUSES,
    CLOSED,
    FIELDS,
    MODEL,
    PROVISIONAL,
    RETIRED,
    REVISION,
    STATUS,
    VALUE,
    Revisions,
    is_live,
)
from .months import parse_month
from .tracker import Area, Estimate
from .updates import Cause, IndexUpdate

YEAR = 12


class Published(Protocol):
    """The latest revisions, as they were when the board was made."""

    def market_values(self) -> Iterable[IndexUpdate]: ...
    def values_in(self, month: int) -> Iterable[IndexUpdate]: ...


class Board:
    """One sheet of (fields, areas) for each month, read from `published` when first needed."""

    def __init__(
        self, market: str, published: Published | None = None, revision_floor: int = 0
    ) -> None:
        self.market, self.revision_floor, self._published = market, revision_floor, published
        self.areas: dict[Area, int] = {}  # each one's place on a sheet
        self._sheets: dict[int, Floats] = {}
        self._sent: dict[int, Floats] = {}  # what subscribers still hold of sheets that changed
        # The market's seasonally adjusted index, for every month that has a sheet.
        self._path = {
            parse_month(update.period): update.seasonally_adjusted
            for update in (published.market_values() if published else ())
        }
        latest = self._sheet(max(self._path, default=0))
        self._live = set(np.flatnonzero(is_live(latest)).tolist())

    @property
    def months(self) -> list[int]:
        return sorted(self._path)

    def market_path(self, first: int, last: int) -> Floats:
        """The market's seasonally adjusted log index."""
        return np.log([self._path[month] for month in range(first, last + 1)])

    def read(self, field: int, areas: Sequence[Area], months: Iterable[int]) -> Floats:
        """(months, areas) of one field; NaN where there is no value."""
        sheets = self._stack(months)
        values = np.where(is_live(sheets), sheets[field], np.nan)
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
        return values[:, [self.areas.get(area, -1) for area in areas]]

    def write(self, estimate: Estimate, closed: int, revise_from: int) -> None:
        """Take on an estimate. Older months stand, unless their model or base is another.

        A new area's older months stay provisional until the next closing, so that what stands
        afterwards does not depend on when in the month it was first published.
        """
        new, places = figures.figures_of(estimate), self._places(estimate.areas)
        self._retire(set(places.tolist()), estimate.version.model.first_month)
        months = range(estimate.first, estimate.as_of + 1)
        table = self._stack(range(months.start - YEAR, months.stop))
        held = table.take(places, axis=2)
        old, month = held[:, YEAR:], np.array(months)[:, None]
        settled = (month <= closed) & ((month >= revise_from) | (estimate.as_of == closed))
        new[STATUS], new[REVISION] = np.where(settled, CLOSED, PROVISIONAL), old[REVISION]
        footing = [MODEL, BASE_FIRST, BASE_LAST]
        stands = (month < revise_from) & (old[STATUS] == CLOSED)
        stands &= (old[footing] == new[footing]).all(axis=0)
        np.copyto(old, new, where=~stands)
        for field, gap in ((figures.MONTHLY, 1), (figures.YEARLY, YEAR)):
            change = figures.change(old[VALUE], held[:, YEAR - gap : -gap])
            np.copyto(old[field], change, where=~stands)
        table[:, YEAR:, places] = old
        for row in np.flatnonzero(~stands.all(axis=1)).tolist():
            self._put(months[row], table[:, YEAR + row])
            self._path[months[row]] = float(old[figures.ADJUSTED, row, estimate.market])

    def is_unsettled(self, month: int) -> bool:
        return bool(np.any(self._sheet(month)[STATUS] == PROVISIONAL))

    def renumber(self, floor: int) -> None:
        """After a restore, subscribers may hold revisions that this board has never seen."""
        self.revision_floor = floor
        for month in self._path:
            self._put(month, self._sheet(month))

    def revisions(self, as_of: int, new_model: Cause) -> tuple[Revisions, float]:
        """Everything that has changed since the last call, each with its next revision number.

        Also the largest relative change to a closed value on the same base.
        """
        months, names = sorted(self._sent), sorted(self.areas)
        order = self._places(names)
        new = self._stack(months)
        old = self._stacked([self._sent[month] for month in months])
        unseen = (old[STATUS] == ABSENT) & (new[STATUS] == RETIRED)  # It came and went.
        new[:, unseen] = 0
        is_due = (new != old).any(axis=0) | (old[REVISION] <= self.revision_floor)
        is_due &= new[STATUS] != ABSENT
        area, row = np.nonzero(is_due.T[order])
        before, after = old[:, row, order[area]], new[:, row, order[area]]
        causes = _causes(before, after, new_model)
        after[REVISION] = np.maximum(before[REVISION], self.revision_floor) + 1
        new[REVISION, row, order[area]] = after[REVISION]
        self._sheets |= {month: new[:, n].copy() for n, month in enumerate(months)}
        self._sent = {}
        month = np.array(months, dtype=np.int64)[row]
        updates = Revisions(self.market, as_of, names, area, month, after, causes)
        return updates, _largest_revision(before, after)

    def _retire(self, live: set[int], first_month: int) -> None:
        gone, self._live = sorted(self._live - live), live
        starts_later = is_live(self._sheet(first_month - 1)).any()
        for month in self._path:
            if gone or (starts_later and month < first_month):
                sheet = self._put(month, self._sheet(month))
                retired = is_live(sheet)
                if month >= first_month:
                    retired &= np.isin(np.arange(len(retired)), gone)
                sheet[STATUS, retired] = RETIRED

    def _places(self, areas: Iterable[Area]) -> Ints:
        places = [self.areas.setdefault(area, len(self.areas)) for area in areas]
        return np.array(places, dtype=np.int64)

    def _sheet(self, month: int) -> Floats:
        """Areas that came after it was last used may be missing from its end."""
        if month in self._sheets:
            return self._sheets[month]
        if month not in self._path or self._published is None:
            return np.zeros((FIELDS, 0))
        updates = list(self._published.values_in(month))
        places = self._places((update.level, update.area) for update in updates)
        sheet = self._sheets[month] = np.zeros((FIELDS, len(self.areas)))
        sheet.T[places] = [figures.cell_of(update) for update in updates]
        return sheet

    def _stack(self, months: Iterable[int]) -> Floats:
        return self._stacked([self._sheet(month) for month in months])

    def _stacked(self, sheets: list[Floats]) -> Floats:
        table = np.zeros((FIELDS, len(sheets), len(self.areas)))
        for row, sheet in enumerate(sheets):
            table[:, row, : sheet.shape[1]] = sheet
        return table

    def _put(self, month: int, sheet: Floats) -> Floats:
        """Returns the month's new sheet, which is a copy of this one."""
        self._sent.setdefault(month, self._sheet(month))
        self._sheets[month] = sheet.copy()
        return self._sheets[month]


def _causes(old: Floats, new: Floats, new_model: Cause) -> Ints:
    rules: list[tuple[Cause, object]] = [
        ("first", old[STATUS] == ABSENT),
        ("restore", (old == new).all(axis=0)),
        (new_model, old[MODEL] != new[MODEL]),
        ("closing", (old[STATUS] == PROVISIONAL) & (new[STATUS] == CLOSED)),
    ]
    conditions = [np.asarray(holds) for _, holds in rules]
    return np.select(conditions, [CAUSES.index(cause) for cause, _ in rules], CAUSES.index("sales"))


def _largest_revision(old: Floats, new: Floats) -> float:
    base = [BASE_FIRST, BASE_LAST]
    comparable = (old[STATUS] == CLOSED) & (old[base] == new[base]).all(axis=0)
    return float(np.abs(new[VALUE, comparable] / old[VALUE, comparable] - 1).max(initial=0))
