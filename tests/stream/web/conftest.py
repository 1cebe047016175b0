import itertools

import httpx
import pytest
from support import SteppedDaemon, small_city


def client_of(daemon):
    return httpx.Client(base_url=daemon.http.url, trust_env=False, timeout=None)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """A town of 10 tracts up to 2016-08, whose last 6 months came one at a time."""
    with SteppedDaemon(tmp_path_factory.mktemp("state")) as daemon:
        arrivals = small_city(months=20)
        for _, month in itertools.groupby(
            arrivals, lambda sale: max(f"{sale.recorded_at:%Y-%m}", "2016-02")
        ):
            daemon.feed(list(month))
        yield daemon


@pytest.fixture
def client(daemon):
    with client_of(daemon) as client:
        yield client


@pytest.fixture
def empty(tmp_path):
    """A daemon that has had no sale, and a client of it."""
    with SteppedDaemon(tmp_path / "state") as daemon, client_of(daemon) as client:
        yield daemon, client
