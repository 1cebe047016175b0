"""Where a ledger's sales are: in memory, or in an archive from which they are read as needed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from .entries import ALWAYS, Versions

# With an archive, at most this many months stay in memory, and fewer if they hold more sales than
# this. A tick seldom needs more than the last six, with the four before them in which flips began.
KEPT_MONTHS, KEPT_SALES, LEAST_KEPT_MONTHS = 30, 100_000, 6

Folder = dict[str, Versions]  # by key; empty where a sale has moved to another month


class Archive(Protocol):
    """The sales as they were last saved."""

    def find(self, keys: Sequence[str]) -> Folder: ...
    def month(self, month: int) -> Folder: ...


def months_of(versions: Versions) -> list[int]:
    """A sale is filed under the month of each of its versions; a lone withdrawal, under none."""
    return [sale.month for _, _, sale in versions if sale] or [ALWAYS]


class Filing:
    def __init__(self, archive: Archive | None, is_empty: bool) -> None:
        """`is_empty` says that nothing has been saved yet."""
        self.archive, self._is_empty = archive, is_empty
        self._by_key: Folder = {}
        self._unsaved: dict[int, Folder] = defaultdict(dict)
        self.folders: dict[int, Folder] = {}  # whole months, the last used last

    def recall(self, keys: Iterable[str]) -> None:
        """Read these in one go, since they are about to be looked up."""
        if self.archive is not None:
            if not self._unsaved:
                self._by_key.clear()
            wanted = {key: () for key in keys if key not in self._by_key}
            self._by_key |= wanted | self.archive.find(list(wanted))

    def versions(self, key: str) -> Versions:
        if key not in self._by_key and self.archive is not None and not self._is_empty:
            self._by_key[key] = self.archive.find([key]).get(key, ())
        return self._by_key.get(key, ())

    def replace(self, key: str, old: Versions, new: Versions) -> None:
        self._by_key[key] = new
        if old:
            self._file(key, months_of(old), ())
        self._file(key, months_of(new), new)

    def _file(self, key: str, months: list[int], versions: Versions) -> None:
        for month in months:
            self._unsaved[month][key] = versions
            if month in self.folders:
                self.folders[month][key] = versions

    def folder(self, month: int) -> Folder:
        if self.archive is None:
            return self._unsaved[month]
        folder = self.folders.pop(month, None)
        if folder is None:
            folder = self.archive.month(month) | self._unsaved.get(month, {})
        self.folders[month] = folder
        while len(self.folders) > KEPT_MONTHS or (
            len(self.folders) > LEAST_KEPT_MONTHS
            and sum(map(len, self.folders.values())) > KEPT_SALES
        ):
            del self.folders[next(iter(self.folders))]
        return folder

    def unsaved(self) -> Iterator[tuple[int, Folder]]:
        return iter(self._unsaved.items())

    def mark_saved(self) -> None:
        """The archive now has all that was unsaved."""
        self._by_key, self._unsaved, self._is_empty = {}, defaultdict(dict), False
