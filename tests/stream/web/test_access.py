import contextlib
import http.client
import socket

import httpx
import pytest
from support import SteppedDaemon

from tractwise.stream.web.access import MAX_BODY_BYTES


def test_a_body_over_the_limit_is_refused_before_any_of_it_is_sent(empty):
    url = empty[1].base_url
    with contextlib.closing(http.client.HTTPConnection(url.host, url.port, timeout=60)) as link:
        link.request("POST", "/v1/valuations", headers={"Content-Length": str(108 * 10**6)})
        answer = link.getresponse()
        assert (answer.status, b"8 MiB" in answer.read()) == (413, True)


@pytest.mark.parametrize(("extra", "status"), [(0, 404), (1, 413)])
def test_a_body_of_unstated_length_is_held_to_the_same_limit(empty, extra, status):
    home = b'[{"tract": "a"}]'
    parts = iter([home, b" " * (MAX_BODY_BYTES - len(home) + extra)])
    headers = {"Content-Type": "application/json"}
    assert empty[1].post("/v1/valuations", content=parts, headers=headers).status_code == status


def test_a_daemon_on_loopback_answers_only_under_its_own_names(tmp_path):
    with SteppedDaemon(tmp_path, allowed_hosts="Index.example") as daemon:

        def status(host, path="/v1/status"):
            url = daemon.http.url + path
            return httpx.get(url, headers={"Host": host}, trust_env=False).status_code

        for host in "localhost:8750", "127.0.0.1", "[::1]:80", "[::1]", "index.example:443":
            assert status(host) == 200, host
        for host in "other.example", "localhost.example", "127.0.0.1.example:8750":
            assert {status(host, path) for path in ("/", "/v1/status", "/metrics")} == {403}
        assert status("other.example", "/healthz") == 200


def test_a_token_serves_under_any_name(tmp_path):
    with SteppedDaemon(tmp_path, token="s3cret") as daemon:
        headers = {"Host": "other.example", "Authorization": "Bearer s3cret"}
        assert httpx.get(
            f"{daemon.http.url}/v1/status", headers=headers, trust_env=False
        ).is_success


@pytest.mark.parametrize(
    ("path", "detail"),
    [
        ("index?asof=2016-01", "asof: there is no such parameter (is it as_of?)"),
        ("index?frequency=quarterly", "frequency: there is no such parameter; this route takes"),
        ("index?area=A&area=B", "area: it has several values"),
        ("events?start=2016-01", "start: there is no such parameter"),
        ("status?market=town", "this route takes none"),
    ],
)
def test_a_parameter_is_never_ignored(empty, path, detail):
    answer = empty[1].get(f"/v1/{path}")
    assert answer.status_code == 422 and detail in answer.json()["detail"]


def test_an_answers_body_does_not_wait_for_its_head_to_be_acknowledged(tmp_path):
    with SteppedDaemon(tmp_path) as daemon, httpx.Client(trust_env=False) as client:
        client.get(f"{daemon.http.url}/v1/status").raise_for_status()
        [connection] = daemon.http._server.server_state.connections
        accepted = connection.transport.get_extra_info("socket")
        assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_clients_cache_busting_parameter_is_let_pass(empty):
    assert empty[1].get("/v1/status?_=1712").status_code == 200
    assert empty[1].get("/v1/status?_=1712&_x=1").status_code == 422
