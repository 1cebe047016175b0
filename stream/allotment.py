"""The part of the work that is one daemon's: all of it, unless it is in a group."""

import functools
from dataclasses import dataclass

from .limits import MAX_MARKETS

# Its owner also looks after what belongs to no market: macro series and their forecasts.
LEADING_SHARE = 0


@functools.lru_cache(2 * MAX_MARKETS)
def share_of(market: str, count: int | None) -> int:
    """The partition, of `count`, to which Kafka's own producers send this key."""
    if count is None:
        return LEADING_SHARE
    from kafka.partitioner.default import murmur2  # Slow to import, and only needed in a group.

    return (murmur2(market.encode()) & 0x7FFFFFFF) % count


@dataclass(frozen=True)
class Allotment:
    """A share is a partition of the sales topic, with the markets whose key leads there."""

    shares: frozenset[int] = frozenset({LEADING_SHARE})
    count: int | None = None  # over how many shares the markets are spread; None for a sole daemon

    @property
    def is_everything(self) -> bool:
        return self.count is None

    @property
    def leads(self) -> bool:
        return LEADING_SHARE in self.shares

    def share(self, market: str) -> int:
        return share_of(market, self.count)

    def holds(self, market: str) -> bool:
        return self.share(market) in self.shares

    def reads(self, partition: int, is_macro: bool) -> bool:
        return self.leads if is_macro or self.is_everything else partition in self.shares
