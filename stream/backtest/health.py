"""A market's health check at every closing of a backtest, and the spans in which it warned."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..engine.engine import Engine
from ..health.benchmark import MarketPath
from ..health.monitor import RECENT_MONTHS, HealthMonitor
from ..messages.health import Health, HealthWarning
from ..messages.months import month_label

# The headlines name this many of the latest spans. The report has them all.
NAMED_SPANS = 6


@dataclass
class Span:
    first: int
    last: int
    worst: HealthWarning


class HealthLog:
    def __init__(self, engine: Engine) -> None:
        self._monitor = HealthMonitor(engine)
        self._last: Health | None = None
        self._spans: list[Span] = []

    def check(self, path: MarketPath | None) -> None:
        """A lapse of under a quarter, as near a limit, does not end a span."""
        if path is None:
            return
        self._last, month = self._monitor.check(path), path.months[-1]
        going = {
            span.worst.kind: span for span in self._spans if month - span.last <= RECENT_MONTHS
        }
        for warning in self._last.warnings:
            if span := going.get(warning.kind):
                span.last = month
                span.worst = max(span.worst, warning, key=lambda each: each.severity)
            else:
                self._spans.append(Span(month, month, warning))

    def summary(self) -> dict[str, Any] | None:
        """The last check, with the spans."""
        spans = [
            {"first_period": month_label(span.first), "last_period": month_label(span.last)}
            | span.worst.model_dump()
            for span in self._spans
        ]
        return self._last.model_dump() | {"spans": spans} if self._last else None


def health_lines(health: dict[str, Any]) -> Iterator[str]:
    """The headlines of a `summary`."""
    spans = sorted(health["spans"], key=lambda span: span["last_period"])
    if len(spans) > NAMED_SPANS:
        yield f"Warning: the report has {len(spans) - NAMED_SPANS} older warnings."
    for span in spans[-NAMED_SPANS:]:
        months = " to ".join(dict.fromkeys([span["first_period"], span["last_period"]]))
        yield f"Warning, {months}: {span['text']}."
    yield from (f"Benchmark: {line}." for line in Health.model_validate(health).comparisons())
