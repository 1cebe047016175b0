"""A market's sales and published values in the state, read back as its engine needs them."""

from collections.abc import Iterable, Sequence

from pydantic import TypeAdapter
from pydantic_core import to_json

from ..state.changes import Changes
from ..state.store import Store
from .entries import Versions
from .filing import Filing, Folder
from .ledger import Totals
from .months import month_label
from .patience import Patience
from .updates import IndexUpdate

TOTALS = TypeAdapter(Totals)
_VERSIONS = TypeAdapter(list[Versions])


def _folder(rows: Sequence[tuple[str, str]]) -> Folder:
    decoded = _VERSIONS.validate_json(f"[{','.join(versions for _, versions in rows)}]")
    return dict(zip((key for key, _ in rows), decoded, strict=True))


class StoredArchive:
    def __init__(self, store: Store, market: str, patiently: Patience) -> None:
        self.store, self.market, self._patiently = store, market, patiently

    def find(self, keys: Sequence[str]) -> Folder:
        return _folder(self._patiently(lambda: self.store.sales_by_key(self.market, keys)))

    def month(self, month: int) -> Folder:
        return _folder(self._patiently(lambda: self.store.sales_in(self.market, month)))

    def market_values(self) -> Iterable[IndexUpdate]:
        return self._published(level="market")

    def values_in(self, month: int) -> Iterable[IndexUpdate]:
        return self._published(period=month_label(month))

    def _published(self, **where: str) -> Iterable[IndexUpdate]:
        messages = self._patiently(lambda: self.store.published(self.market, **where))
        return map(IndexUpdate.model_validate_json, messages)


def note_unsaved(changes: Changes, market: str, filing: Filing) -> None:
    for month, folder in filing.unsaved():
        for key in sorted(folder):  # in the table's own order, which is the quickest to write
            if versions := folder[key]:
                changes.sales.append((market, month, key, to_json(versions).decode()))
            else:
                changes.moved_sales.append((market, month, key))
