"""The Prometheus metrics. Labels are markets, configured series and fixed codes, so are bounded."""

import datetime as dt
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..state.store import Store
from .engine import Publication
from .months import first_day, parse_month
from .status import MarketStatus, Outcome, read_status

OUTCOMES: tuple[Outcome, ...] = ("accepted", "rejected", "crashed", "timed_out")


def _start_of(period: str | None) -> float | None:
    if period is None:
        return None
    return dt.datetime.combine(first_day(parse_month(period)), dt.time(), dt.UTC).timestamp()


# Name, help and value. A market has no sample while the value is None.
MARKET_GAUGES: list[tuple[str, str, Callable[[MarketStatus], float | None]]] = [
    ("sales", "Distinct sales that stand.", lambda m: m.sales),
    ("tracts", "Tracts with a sale.", lambda m: m.tracts),
    ("index", "The market's index in the open month.", lambda m: m.index),
    (
        "open_period_timestamp_seconds",
        "Start of the open month.",
        lambda m: _start_of(m.open_period),
    ),
    (
        "last_publication_timestamp_seconds",
        "When a value last changed.",
        lambda m: m.published_at and m.published_at.timestamp(),
    ),
    (
        "model_version",
        "The model in service; 0 before the first.",
        lambda m: m.model.version if m.model else 0,
    ),
    (
        "model_timestamp_seconds",
        "When the model in service was fitted.",
        lambda m: m.model and m.model.fitted_at.timestamp(),
    ),
    (
        "model_rhat",
        "Its cluster sampler's worst R-hat.",
        lambda m: m.model and m.model.diagnostics.get("rhat"),
    ),
    ("refit_running", "1 while a refit runs.", lambda m: float(m.refitting is not None)),
    (
        "last_refit_duration_seconds",
        "How long the last refit took.",
        lambda m: m.last_refit and m.last_refit.seconds,
    ),
    (
        "last_refit_success",
        "1 if the last refit went into service.",
        lambda m: m.last_refit and float(m.last_refit.outcome == "accepted"),
    ),
    (
        "innovation_drift_ratio",
        "Recent squared innovations over those expected.",
        lambda m: m.drift,
    ),
    (
        "valuation_error_ratio",
        "Median error in predicting recent sales.",
        lambda m: m.valuation_error,
    ),
    (
        "interval_coverage_ratio",
        "Share of recent sales in their 90% interval.",
        lambda m: m.interval_coverage,
    ),
    (
        "forecast_error_ratio",
        "Mean error of the last year's shortest market forecasts.",
        lambda m: m.forecast_error,
    ),
]


class StateCollector(Collector):
    """Reads what has been committed, so a restart resets nothing and ingest is not held up."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def collect(self) -> Iterator[Metric]:
        status = read_status(self.store)
        for name, text, value_of in MARKET_GAUGES:
            family = GaugeMetricFamily(f"tractwise_{name}", text, labels=["market"])
            for market in status.markets:
                if (value := value_of(market)) is not None:
                    family.add_metric([market.market], value)
            yield family
        refits = CounterMetricFamily(
            "tractwise_refits", "Refits that ended.", labels=["market", "outcome"]
        )
        screened = GaugeMetricFamily(
            "tractwise_sales_screened", "Sales left out by a rule.", labels=["market", "reason"]
        )
        for market in status.markets:
            for outcome in OUTCOMES:
                refits.add_metric([market.market, outcome], market.refits.get(outcome, 0))
            for code, count in market.account.screened.items():
                screened.add_metric([market.market, code], count)
        rejected = CounterMetricFamily(
            "tractwise_rejected", "Messages and rows rejected.", labels=["reason"]
        )
        for code, count in status.rejected_by_code.items():
            rejected.add_metric([code], count)
        fresh = GaugeMetricFamily(
            "tractwise_macro_fresh", "0 if a series is stale or missing.", labels=["series"]
        )
        for series in status.macro:
            fresh.add_metric([series.series], float(series.state == "fresh"))
        yield from (refits, screened, rejected, fresh)
        yield GaugeMetricFamily(
            "tractwise_outbox_messages", "Messages yet to be delivered.", status.outbox
        )


class Metrics:
    def __init__(self, store: Store) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(StateCollector(store))
        self.accepted = Counter(
            "tractwise_accepted", "Sales, corrections and withdrawals taken in.", registry=registry
        )
        self.repeats = Counter(
            "tractwise_repeats", "Messages that changed nothing.", registry=registry
        )
        self.updates = Counter("tractwise_updates", "Index updates published.", registry=registry)
        self.lag = Gauge(
            "tractwise_input_lag_messages", "Messages in Kafka yet to be read.", registry=registry
        )
        self.ready = Gauge("tractwise_ready", "1 while /readyz answers 200.", registry=registry)
        self.delay = Histogram(
            "tractwise_publication_delay_seconds",
            "From reading the oldest sale of a publication to its updates being ready to send.",
            buckets=(0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120),
            registry=registry,
        )
        self.revision = Histogram(
            "tractwise_revision_ratio",
            "The largest relative change to a closed value, for each publication that made one.",
            buckets=(0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
            registry=registry,
        )

    def published(self, publication: Publication, waiting_since: dt.datetime | None) -> None:
        self.updates.inc(len(publication.updates))
        if publication.largest_revision:
            self.revision.observe(publication.largest_revision)
        if waiting_since is not None:
            self.delay.observe((dt.datetime.now(dt.UTC) - waiting_since).total_seconds())
