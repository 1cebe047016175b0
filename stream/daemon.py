"""The long-running process: read, compute, commit, acknowledge."""

import contextlib
import datetime as dt
import functools
import logging
import threading
import time
from pathlib import Path
from typing import Any

from sqlalchemy.exc import OperationalError
from threadpoolctl import threadpool_limits

from ..state.database import StateError
from ..state.lock import take_lock
from ..state.store import Changes, Store
from .batches import Batch, Source
from .files.inbox import Inbox
from .files.sales import read_sales
from .http import HttpServer, create_app
from .kafka.sink import KafkaSink
from .kafka.source import KafkaSource
from .macro.reader import read_macro
from .metrics import Metrics
from .refits import Refits
from .service import Service
from .settings import BadSetting, Settings
from .sinks import Courier, JsonLinesSink

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1
# Input waits while the outbox is deeper than this, so that it stays bounded when nothing leaves.
MOST_OUTBOX = 500_000
# A turn of the loop that takes this long is taken for a hang.
STUCK_SECONDS = 900
LAST_DELIVERY_SECONDS = 8


def wall_time() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


def _folder(name: str, path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadSetting(
            f"bad setting {name}: {path} cannot be a folder ({error.strerror})"
        ) from None
    return path


class Daemon:
    def __init__(
        self,
        settings: Settings,
        stopping: threading.Event,
        accept_gap: bool = False,
        refits: Refits | None = None,
    ) -> None:
        self.settings, self.stopping = settings, stopping
        self._trouble: str | None = "loading the state"
        self._turned_at = time.monotonic()
        with contextlib.ExitStack() as stack:
            stack.callback(take_lock(_folder("state", settings.state)).release)
            inbox = _folder("inbox", settings.inbox or settings.state / "inbox")
            self.store = Store(settings.state, create=True)
            stack.callback(self.store.close)
            self.metrics = Metrics(self.store)
            self.metrics.ready.set_function(lambda: float(self.unready() is None))

            self.kafka = KafkaSource(settings, accept_gap) if settings.kafka else None
            read = functools.partial(read_sales, options=settings.files, features=settings.features)
            self.sources: list[Source[Any]] = [
                Inbox(inbox / "macro", read_macro),
                Inbox(inbox, read),
            ]
            self.sources += [self.kafka] if self.kafka else []
            self.courier = Courier(
                self.store, KafkaSink(settings) if self.kafka else JsonLinesSink(settings.state)
            )
            refits = refits or Refits(settings.refit.timeout_seconds)
            for each in (*self.sources, refits):
                stack.callback(each.close)

            app = create_app(
                settings, self.store, self.metrics.registry, self.unhealthy, self.unready
            )
            self.http = stack.enter_context(
                contextlib.closing(HttpServer(app, settings.host, settings.port))
            )
            log.info("listening on %s; watching %s", self.http.url, inbox)
            self.service = Service(settings, self.store, refits, self.metrics)
            self.offsets = self.store.offsets()
            self._resources = stack.pop_all()

    def run(self) -> None:
        """Until `stopping` is set."""
        with self._resources, threadpool_limits(1):
            self.courier.start()
            self._resources.callback(self.courier.finish, LAST_DELIVERY_SECONDS)
            self.start()
            while not self.stopping.is_set():
                if not self.turn(wall_time()):
                    self.stopping.wait(IDLE_SECONDS)
            changes = Changes()
            self.service.finish(changes, wall_time())
            self._commit(changes)
        log.info("stopped")

    def start(self) -> None:
        changes = Changes()
        self.service.start(changes, self.http.url)
        self._commit(changes)

    def turn(self, now: dt.datetime) -> bool:
        """One batch from every source, in one transaction. False if there was nothing to do."""
        is_open = self.store.outbox_depth() < MOST_OUTBOX
        batches = [source.poll(self.offsets) if is_open else Batch() for source in self.sources]
        changes = Changes()
        for batch in batches:
            self.service.accept(changes, batch, now)
        caught_up = (
            is_open and not any(batches) and all(source.caught_up() for source in self.sources)
        )
        self.service.work(changes, now, caught_up)
        self._commit(changes)
        self.offsets |= changes.offsets
        for source, batch in zip(self.sources, batches, strict=True):
            if batch:
                source.acknowledge(batch)
        self.metrics.lag.set(self.kafka.lag() if self.kafka else 0)
        self._turned_at = time.monotonic()
        return bool(changes)

    def _commit(self, changes: Changes) -> None:
        """Until this succeeds, memory is ahead of the database, and nothing else may happen."""
        while changes:
            try:
                self.store.commit(changes, time.time())
                self.courier.wake()
                break
            except OperationalError as error:
                trouble = f"the state cannot be written: {error.orig}"
                if trouble != self._trouble:
                    log.error("%s; trying again, with input paused", trouble)
                self._trouble, self._turned_at = trouble, time.monotonic()
                if self.stopping.wait(1):
                    raise StateError(f"{trouble}. The last batch will be read again.") from None
        self._trouble = None

    def unhealthy(self) -> str | None:
        idle = time.monotonic() - self._turned_at
        return f"the loop has not turned for {idle:.0f} s" if idle > STUCK_SECONDS else None

    def unready(self) -> str | None:
        if self.stopping.is_set():
            return "stopping"
        if self.kafka and self.kafka.problem:
            return f"Kafka: {self.kafka.problem}"
        return self._trouble or (self.courier.problem and f"delivery: {self.courier.problem}")
