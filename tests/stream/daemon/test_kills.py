"""The short version of benchmarks/kills.py: one SIGKILL in each phase."""

import kills
import pytest
from support import SteppedDaemon, small_city

from tractwise.stream.settings.daemon import Settings


def test_sigkills_lose_and_repeat_nothing_with_kafka(on_kafka, tmp_path):
    kills.run(Settings.model_validate(on_kafka | {"state": tmp_path / "state"}), kills=4, seed=1)


def test_sigkills_lose_and_repeat_nothing_with_the_inbox(tmp_path):
    kills.run(Settings(state=tmp_path / "state"), kills=4, seed=2)


def test_the_audit_notices_each_broken_promise(tmp_path):
    sales = small_city(months=8)
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed(sales[:-1])
        received = daemon.lines()
        kills.audit(daemon.store, [*received, received[0]], sales[:-1])
        for messages, sent, complaint in (
            (received, sales, "missing or doubled"),
            (received[1:], sales[:-1], "differs from a replay"),
            ([*received, received[0] | {"value": 1.0}], sales[:-1], "two values"),
        ):
            with pytest.raises(AssertionError, match=complaint):
                kills.audit(daemon.store, messages, sent)
