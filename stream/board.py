"""The values that subscribers hold, and the revisions that bring them up to date."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..models.arrays import Z90, Floats
from .months import month_label, parse_month
from .tracker import Estimate
from .updates import Cause, IndexUpdate, Status

# Rounding decides what counts as a change. A hundredth of a point is far inside any interval.
INDEX_DECIMALS, CHANGE_DECIMALS, PRICE_DIGITS = 2, 5, 5

Area = tuple[str, str]


class Figures(NamedTuple):
    """The fields of an update whose change makes a revision."""

    value: float
    lower: float
    upper: float
    seasonally_adjusted: float
    typical_price: float
    sales: int
    monthly_change: float | None
    yearly_change: float | None
    status: Status
    base_period: str
    cluster: str | None
    cluster_probability: float | None
    model_version: int


def as_index(log: Floats) -> Floats:
    return np.maximum(np.round(100 * np.exp(log), INDEX_DECIMALS), 10.0**-INDEX_DECIMALS)


def _change(value: float, earlier: Figures | None) -> float | None:
    if earlier is None or earlier.status == "retired":
        return None
    return round(value / earlier.value - 1, CHANGE_DECIMALS)


def _numbers(estimate: Estimate) -> list[list[list[float]]]:
    """By area and month: value, lower, upper, seasonally adjusted value and typical price."""
    areas = estimate.paths.areas
    margin = Z90 * np.sqrt(np.maximum(areas.variance, 0))
    logs = areas.based, areas.based - margin, areas.based + margin
    adjusted = areas.based - estimate.paths.season[:, None]
    price = np.exp(areas.level + estimate.typical)
    unit = 10 ** (np.floor(np.log10(price)) + 1 - PRICE_DIGITS)
    table = np.stack(
        [*map(as_index, (*logs, adjusted)), np.round(np.round(price / unit) * unit, 8)]
    )
    if not np.isfinite(table).all():
        raise FloatingPointError("the filters gave a value that is not finite")
    return table[:, : len(estimate.sales)].T.tolist()


class Board:
    def __init__(
        self, market: str, published: Iterable[IndexUpdate] = (), revision_floor: int = 0
    ) -> None:
        self.market, self.revision_floor = market, revision_floor
        self.figures: dict[Area, dict[int, Figures]] = defaultdict(dict)
        self._revisions: dict[Area, dict[int, int]] = defaultdict(dict)
        self._unsent: dict[tuple[Area, int], Figures | None] = {}  # to what subscribers still hold
        for update in published:
            area, month = (update.level, update.area), parse_month(update.period)
            self.figures[area][month] = Figures._make(getattr(update, f) for f in Figures._fields)
            self._revisions[area][month] = update.revision

    def write(self, estimate: Estimate, closed: int, revise_from: int) -> None:
        """Take on an estimate. Older months stand, unless their model or base is another.

        A new area's older months stay provisional until the next closing, so that what stands
        afterwards does not depend on when in the month it was first published.
        """
        model, number = estimate.version.model, estimate.version.number
        base = f"{month_label(estimate.base[0])}/{month_label(estimate.base[-1])}"
        self._retire(set(estimate.areas), model.first_month)
        counts = estimate.sales.T.tolist()
        for position, (area, rows) in enumerate(
            zip(estimate.areas, _numbers(estimate), strict=True)
        ):
            cluster, firmness, held = None, None, self.figures[area]
            if model.clusters is not None and position < len(model.tracts):
                cluster = str(model.clusters.ids[position])
                firmness = round(float(model.clusters.firmness[position]), 2)
            for month, (row, count) in enumerate(
                zip(rows, counts[position], strict=True), estimate.first
            ):
                old = held.get(month)
                stands = month < revise_from and old is not None and old.status == "closed"
                if stands and old and (old.model_version, old.base_period) == (number, base):
                    continue
                value, lower, upper, adjusted, price = row
                changes = _change(value, held.get(month - 1)), _change(value, held.get(month - 12))
                settled = month <= closed and (month >= revise_from or estimate.as_of == closed)
                status = "closed" if settled else "provisional"
                new = Figures(
                    value,
                    lower,
                    upper,
                    adjusted,
                    price,
                    count,
                    *changes,
                    status,
                    base,
                    cluster,
                    firmness,
                    number,
                )
                if new != old:
                    self._set(area, month, new)

    def is_unsettled(self, month: int) -> bool:
        held = (figures.get(month) for figures in self.figures.values())
        return any(figures and figures.status == "provisional" for figures in held)

    def _retire(self, areas: set[Area], first_month: int) -> None:
        for area, held in self.figures.items():
            earliest = held.get(first_month - 1)
            if area not in areas or (earliest and earliest.status != "retired"):
                for month, old in held.items():
                    if old.status != "retired" and (area not in areas or month < first_month):
                        self._set(area, month, old._replace(status="retired"))

    def _set(self, area: Area, month: int, figures: Figures) -> None:
        self._unsent.setdefault((area, month), self.figures[area].get(month))
        self.figures[area][month] = figures

    def renumber(self, floor: int) -> None:
        """After a restore, subscribers may hold revisions that this board has never seen."""
        self.revision_floor = floor
        for area, held in self.figures.items():
            for month, figures in held.items():
                self._unsent.setdefault((area, month), figures)

    def largest_revision(self) -> float:
        """The largest relative change, not yet sent, to a closed value on the same base."""
        pairs = ((old, self.figures[area][month]) for (area, month), old in self._unsent.items())
        return max(
            (
                abs(new.value / old.value - 1)
                for old, new in pairs
                if old and old.status == "closed" and old.base_period == new.base_period
            ),
            default=0.0,
        )

    def revisions(self, as_of: int, new_model: Cause) -> list[IndexUpdate]:
        """Everything that has changed since the last call, each with its next revision number."""
        updates = []
        for (area, month), old in sorted(self._unsent.items(), key=lambda item: item[0]):
            new, last = self.figures[area][month], self._revisions[area].get(month, 0)
            if old is None and new.status == "retired":
                del self.figures[area][month]  # It came and went unseen.
            elif new != old or last <= self.revision_floor:
                revision = self._revisions[area][month] = max(last, self.revision_floor) + 1
                update = {
                    "market": self.market,
                    "level": area[0],
                    "area": area[1],
                    "period": month_label(month),
                    "revision": revision,
                    "as_of": month_label(as_of),
                    "cause": _cause(old, new, new_model),
                }
                updates.append(IndexUpdate.model_validate(update | new._asdict()))
        self._unsent.clear()
        return updates


def _cause(old: Figures | None, new: Figures, new_model: Cause) -> Cause:
    if old is None:
        return "first"
    if old == new:  # It is sent again, because the state has been restored.
        return "rollback"
    if old.model_version != new.model_version:
        return new_model
    return "closing" if (old.status, new.status) == ("provisional", "closed") else "sales"
