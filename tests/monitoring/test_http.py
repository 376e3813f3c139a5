"""The routes, and what a slow or wrong request may and may not do."""

import contextlib
import socket
from pathlib import Path

import pytest

from throttled.daemon.streams import MAX_CONNECTIONS
from throttled.sources.http_protocol import MAX_BODY_BYTES, MAX_HEAD_BYTES


def connect(web):
    return socket.create_connection(("127.0.0.1", web.port), timeout=30)


def exchange(web, request):
    with connect(web) as peer, peer.makefile("rb") as answer:
        peer.sendall(request)
        return answer.read()


def listening_tcp_sockets(daemon):
    process = Path(f"/proc/{daemon.process.pid}")
    own = set()
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            own.add(str(descriptor.readlink()))
    tables = (table.read_text() for table in (process / "net").glob("tcp*"))
    rows = (line.split() for table in tables for line in table.splitlines())
    return [row for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]


def test_http_is_off_unless_it_is_set(start_daemon, start_web):
    assert listening_tcp_sockets(start_daemon("")) == []
    assert len(listening_tcp_sockets(start_web().daemon)) == 1


def test_routes_and_methods(start_web):
    web = start_web()
    answer = web.request("/healthz?probe=1")
    assert (answer.status, answer.json) == (200, {"status": "ok"})
    assert web.request("/").status == 404
    for path, method, allowed in (("/metrics", "POST", "GET, HEAD"), ("/feedback", "GET", "POST")):
        answer = web.request(path, method)
        assert (answer.status, answer.headers["allow"]) == (405, allowed)
    head = exchange(web, b"HEAD /healthz HTTP/1.0\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 200 OK\r\n")
    assert head.endswith(b"\r\n\r\n")


def test_wrong_and_oversized_requests_are_told_why(start_web):
    web = start_web()
    post = b"POST /feedback HTTP/1.1\r\nHost: x\r\n"
    chunk = b"1000\r\n" + b"x" * 0x1000 + b"\r\n"

    def head_of(size):
        return b"GET /healthz HTTP/1.0\r\nX: ".ljust(size - 4, b"x") + b"\r\n\r\n"

    for request, status in (
        (b"\x16\x03\x01 not HTTP\r\n\r\n", 400),
        (post + b"Content-Length: -1\r\n\r\n", 400),
        (head_of(MAX_HEAD_BYTES), 200),
        (head_of(MAX_HEAD_BYTES + 1), 431),
        (post + b"Content-Length: %d\r\nExpect: 100-continue\r\n\r\n" % (MAX_BODY_BYTES + 1), 413),
        (post + b"Content-Length: 8000000\r\n\r\n" + bytes(8_000_000), 413),
        (post + b"Transfer-Encoding: chunked\r\n\r\n" + chunk * 100, 413),
    ):
        assert exchange(web, request).startswith(b"HTTP/1.1 %d " % status), request[:80]
    assert web.request("/healthz").status == 200
    assert "error" not in web.daemon.log


@pytest.mark.parametrize("start", [b"", b"GET /metr"], ids=["silent", "unfinished"])
def test_slow_peers_keep_nobody_else_out(start_web, start):
    web = start_web()
    with contextlib.ExitStack() as peers:
        for _ in range(2 * MAX_CONNECTIONS):
            peers.enter_context(connect(web)).sendall(start)
        assert web.request("/metrics").status == 200
        assert web.daemon.send(event="read", user="ann")["action"] == "allow"
    assert "error" not in web.daemon.log


def test_a_request_that_never_ends_is_dropped(start_web):
    assert exchange(start_web(), b"GET /healthz HTTP/1.1\r\n") == b""
