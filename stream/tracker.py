"""Runs one model version's filters over a ledger, redoing as little as it can."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..models.arrays import Floats, Ints
from ..models.cells import Adjusted
from ..models.index_model import Group, group_of, group_weights
from ..models.sales import positions_in
from ..models.tracking import Checkpoint, Paths, track
from .ledger import Ledger, Month
from .months import parse_month
from .settings import IndexSettings
from .versions import ModelVersion, select_features

NO_SALES = Adjusted(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Estimate:
    """Every area's path from `first` to `as_of`, and any months forecast beyond."""

    version: ModelVersion
    first: int
    as_of: int
    base: range
    areas: list[tuple[str, str]]  # level and name: the tracts, then the market, then other groups
    paths: Paths
    typical: Floats  # (areas,) what the area's average home adds to its log price
    sales: Ints  # (months to `as_of`, areas)
    adjusted: list[Adjusted]  # the sales of those months

    @property
    def market(self) -> int:
        """The market's position among the areas, which is also the number of tracts."""
        return self.paths.own.shape[1]


class _Prepared(NamedTuple):
    source: Month
    adjusted: Adjusted
    by_zip: Counter[str]
    unfitted: Counter[tuple[str, str]]  # sales by ZIP and tract, where the model lacks either


class Tracker:
    """Keeps a checkpoint at the first month that is revised at once, and reruns from there.

    A tick therefore costs the same however long the history is. Only a change to an older month,
    to the areas or to the base period sends the filters back to the start.
    """

    def __init__(
        self, market: str, ledger: Ledger, version: ModelVersion, settings: IndexSettings
    ) -> None:
        self.market, self.ledger, self.version, self.settings = market, ledger, version, settings
        self._fitted_tracts = frozenset(version.model.tracts)
        self._fitted_zips = {
            "",
            *(group.name for group in version.model.groups if group.level == "zip"),
        }
        self._tracts = list(version.model.tracts)
        self._prepared: dict[int, _Prepared] = {}
        self._checkpoint: Checkpoint | None = None
        self._checkpoint_holds_for: object = None

    def estimate(self, as_of: int, closed: int, horizon: int = 0, whole: bool = False) -> Estimate:
        """From the checkpoint on, or with `whole` from the start of history."""
        model = self.version.model
        origin = model.first_month
        unfitted = self._prepare(range(origin, as_of + 1), as_of)
        groups = [*model.groups, *self._new_zips(unfitted)]
        areas = [("tract", name) for name in self._tracts]
        areas += [(group.level, group.name or self.market) for group in groups]
        base = self._base(origin, closed)
        keep = max(as_of - self.settings.revise_months + 1 - origin, 0)
        start = None if whole else self._checkpoint
        if start and (self._checkpoint_holds_for != (areas, base) or start.elapsed > keep):
            start = None

        first = origin + (start.elapsed if start else 0)
        months = [self._prepared[month] for month in range(first, as_of + 1)]
        adjusted = [month.adjusted for month in months]
        count = len(self._tracts)
        weights = group_weights(groups, count)
        filters = model.filters.extended(count)
        elapsed = range(base.start - origin, base.stop - origin)
        paths = track(filters, adjusted + [NO_SALES] * horizon, weights, elapsed, start, keep)
        self._checkpoint, self._checkpoint_holds_for = paths.checkpoint, (areas, base)

        typical = np.pad(model.typical, (0, count - len(model.tracts)))
        sales = np.array([_count_sales(month, count, groups) for month in months])
        typical = np.append(typical, weights @ typical)
        return Estimate(self.version, first, as_of, base, areas, paths, typical, sales, adjusted)

    def _prepare(self, months: range, as_of: int) -> Counter[tuple[str, str]]:
        """Bring every month's adjusted prices up to date, and find the areas that are new."""
        sources = {month: self.ledger.month(month, as_of) for month in months}
        known = self._prepared
        changed = [
            m for m, source in sources.items() if m not in known or known[m].source is not source
        ]
        fresh = {month: self._unfitted(sources[month]) for month in changed}
        unfitted: Counter[tuple[str, str]] = Counter()
        for month in months:
            unfitted.update(fresh[month] if month in fresh else known[month].unfitted)

        model = self.version.model
        tracts = [*model.tracts, *sorted({tract for _, tract in unfitted} - self._fitted_tracts)]
        if tracts != self._tracts:
            self._tracts = tracts
            fresh |= {m: known[m].unfitted for m in months if m not in fresh and known[m].unfitted}
            self._prepared = known = {month: known[month] for month in months if month in known}
        for month, pairs in fresh.items():
            sales = select_features(
                sources[month].sales, self.ledger.features, self.version.features
            )
            adjusted = model.pricing.adjust(sales, positions_in(tracts, sales.homes.tract))
            known[month] = _Prepared(sources[month], adjusted, Counter(sales.homes.zip), pairs)
        if self._checkpoint and min(fresh, default=as_of) < months.start + self._checkpoint.elapsed:
            self._checkpoint = None
        return unfitted

    def _unfitted(self, month: Month) -> Counter[tuple[str, str]]:
        pairs = zip(month.sales.homes.zip, month.sales.homes.tract, strict=True)
        return Counter(
            (code, tract)
            for code, tract in pairs
            if code not in self._fitted_zips or tract not in self._fitted_tracts
        )

    def _new_zips(self, unfitted: Counter[tuple[str, str]]) -> list[Group]:
        members: dict[str, dict[int, float]] = defaultdict(dict)
        for (code, tract), count in unfitted.items():
            if code not in self._fitted_zips:
                members[code][self._tracts.index(tract)] = count
        return [group_of("zip", code, members[code]) for code in sorted(members)]

    def _base(self, origin: int, closed: int) -> range:
        """As much of the base period as has closed; until any of it has, the first months."""
        length, chosen = self.settings.base_months, self.settings.base_start
        start = parse_month(chosen) if chosen else origin
        if not origin - length < start <= closed:
            start = origin
        return range(max(start, origin), min(start + length, closed + 1))


def _count_sales(month: _Prepared, tracts: int, groups: list[Group]) -> Ints:
    by_tract = np.bincount(month.adjusted.tract, minlength=tracts)
    by_group = [
        month.by_zip[group.name] if group.level == "zip" else by_tract[group.members].sum()
        for group in groups
    ]
    by_group[0] = by_tract.sum()  # The market counts its new tracts too.
    return np.append(by_tract, by_group)
