"""The server, as a peer sees it."""

import contextlib
import http.client
import json
import socket

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.logins.rules import BY_ADDRESS, BY_USER, TOKEN, listening
from tests.servers.process import free_port
from tests.servers.redis import Redis
from throttled.sources.http_protocol import MAX_BODY_BYTES, MAX_HEAD_BYTES, HttpReader
from throttled.sources.logins import login_request

FAILURE = {"login": "ann", "remote": "192.0.2.1", "pwhash": "5ec7", "success": False}


def post(port, command, body, token=TOKEN):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as peer:
        data = body if isinstance(body, bytes) else json.dumps(body)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        peer.request("POST", f"/?command={command}", data, headers)
        response = peer.getresponse()
        return response.status, json.loads(response.read())


def raw(body, head=""):
    lines = f"POST /?command=report HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n{head}"
    return f"{lines}Content-Length: {len(body)}\r\n\r\n".encode() + body


def exchange(port, data):
    with socket.create_connection(("127.0.0.1", port), 60) as peer, peer.makefile("rb") as replies:
        peer.sendall(data)
        return replies.read()


@pytest.fixture
def served(start_daemon):
    port = free_port()
    return start_daemon(listening(port) + BY_ADDRESS), port


def test_what_is_refused_charges_nothing_and_no_hash_is_logged(served):
    daemon, port = served
    assert [post(port, "report", FAILURE, token)[0] for token in (None, "wrong")] == [401] * 2
    for body in (
        b'{"pwhash": "5ec7", ',
        b"[" * 50_000,
        [FAILURE],
        FAILURE | {"login": 5},
        FAILURE | {"login": "a" * 1025},
        FAILURE | {"login": "\ud800"},
        FAILURE | {"success": "no"},
    ):
        assert post(port, "report", body)[0] == 400
    assert post(port, "other", FAILURE)[0] == 400
    too_long = raw(b"x" * (MAX_BODY_BYTES + 1))[:300]
    assert exchange(port, too_long).startswith(b"HTTP/1.1 413")
    assert exchange(port, b"POST /" + b"a" * MAX_HEAD_BYTES).startswith(b"HTTP/1.1 431")
    assert exchange(port, b"request=smtpd_access_policy\n\n").startswith(b"HTTP/1.1 400")
    assert daemon.counts() == {}
    assert daemon.json("status")["logins"]["requests"] == {"wrong_token": 2, "malformed": 8}
    daemon.stop()
    assert "5ec7" not in daemon.log


def test_requests_share_a_connection_until_one_asks_to_close_it(served):
    daemon, port = served
    bodies = [json.dumps(FAILURE | {"pwhash": str(n)}).encode() for n in range(3)]
    replies = exchange(
        port, raw(bodies[0]) + raw(bodies[1], "Connection: close\r\n") + raw(bodies[2])
    )
    assert replies.count(b"200 OK") == 2
    assert daemon.counts() == {("guessing", "192.0.2.1", 0): 2}


def test_send_and_explain_take_the_path_of_a_login(served):
    daemon, port = served
    fields = {"event": "login_failed", "user": "ann", "remote_ip": "192.0.2.1"}
    actions = [daemon.send(**fields, password_hash=n)["action"] for n in range(4)]
    assert actions == ["allow"] * 3 + ["reject"]
    typed = [f"{name}={value}" for name, value in fields.items()]
    explained = daemon.json("explain", *typed, "password_hash=5ec7")
    assert post(port, "allow", FAILURE) == (200, {"status": -1, "msg": explained["message"]})
    assert daemon.json("suggest")


def test_known_pairs_are_shared_through_redis_and_outlast_a_restart(folder, start_daemon):
    with Redis(folder) as redis:
        ports = [free_port() for _ in range(3)]
        shared = f'[store]\nurl = "{redis.url}"\ntimeout = "10s"\n'
        daemons = [
            start_daemon(store + listening(port) + BY_USER)
            for port, store in zip(ports, (shared, shared, ""), strict=True)
        ]
        for port in (ports[0], ports[2]):
            post(port, "report", FAILURE | {"success": True})
            for _ in range(3):
                post(port, "report", FAILURE | {"remote": "198.51.100.1"})
        daemons[2].stop()
        daemons[2].start()
        for port in ports[1:]:
            asked = [FAILURE, FAILURE | {"remote": "192.0.2.2"}]
            assert [post(port, "allow", body)[1]["status"] for body in asked] == [0, -1]


@given(st.binary(max_size=200), st.lists(st.integers(1, 40), min_size=1), st.binary(max_size=20))
def test_a_request_reads_the_same_in_any_pieces(body, sizes, trailing):
    data, reader, request = raw(body) + trailing, HttpReader(), None
    while request is None:
        sizes.append(size := sizes.pop(0))
        request, data = reader.feed(data[:size]), data[size:]
    assert (request.body, reader.rest() + data) == (body, trailing)
    assert request.has_token(TOKEN)


@given(st.integers(0, 200), st.integers(0, 5), st.binary(max_size=10))
def test_a_damaged_request_is_read_or_refused(at, cut, inserted):
    whole = raw(json.dumps(FAILURE).encode())
    with contextlib.suppress(h11.RemoteProtocolError, ValueError):
        if asked := HttpReader().feed(whole[:at] + inserted + whole[at + cut :]):
            request = login_request(b"report", asked.json())
            assert all(type(value) is str for value in request.event.values())
