"""The HTTP routes: /metrics, /healthz and /feedback. One request for each connection."""

import contextlib
import hmac
import json
import re
import socket
from collections.abc import Iterator
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple

import h11
import trio

from throttled.daemon.daemon import Daemon
from throttled.daemon.metrics import exposition
from throttled.daemon.streams import MAX_CONNECTIONS, serve_streams
from throttled.rules.event import checked_event

MAX_HEAD_BYTES = 16 * 1024
MAX_BODY_BYTES = 64 * 1024
_REQUEST_SECONDS = 5
_MAX_SLOW_PEERS = MAX_CONNECTIONS // 2
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_METHODS = {b"/metrics": b"GET, HEAD", b"/healthz": b"GET, HEAD", b"/feedback": b"POST"}


class _Response(NamedTuple):
    status: int
    body: bytes
    headers: tuple[tuple[bytes, bytes], ...]


def _json(code: int, /, *headers: tuple[bytes, bytes], **content: object) -> _Response:
    body = json.dumps(content).encode() + b"\n"
    return _Response(code, body, ((b"content-type", b"application/json"), *headers))


class _SlowPeers:
    """Connections that wait for their peer. The oldest gives way, so they never fill the server."""

    def __init__(self) -> None:
        self._scopes: list[trio.CancelScope] = []

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        if len(self._scopes) >= _MAX_SLOW_PEERS:
            self._scopes.pop(0).cancel()
        with trio.CancelScope() as scope:
            self._scopes.append(scope)
            try:
                yield
            finally:
                if not scope.cancel_called:
                    self._scopes.remove(scope)
        if scope.cancelled_caught:
            raise trio.TooSlowError


async def serve(daemon: Daemon, sockets: list[socket.socket]) -> None:
    await serve_streams("http", partial(_exchange, daemon, _SlowPeers()), sockets)


async def _exchange(daemon: Daemon, peers: _SlowPeers, stream: trio.SocketStream) -> None:
    # h11 refuses an unfinished head that is longer than this.
    connection = h11.Connection(h11.SERVER, MAX_HEAD_BYTES - 1)
    with trio.fail_after(_REQUEST_SECONDS):
        try:
            with peers.waiting():
                request, body = await _read(connection, stream)
        except h11.RemoteProtocolError as error:
            with peers.waiting():
                await _refuse(connection, stream, error.error_status_hint)
            return
        if request:
            response = await _route(daemon, request, body)
            with peers.waiting():
                await stream.send_all(_encode(connection, response, request.method != b"HEAD"))


async def _refuse(connection: h11.Connection, stream: trio.SocketStream, status: int) -> None:
    await stream.send_all(_encode(connection, _json(status, error=HTTPStatus(status).phrase)))
    await stream.send_eof()
    # Closing on unread data resets the connection, and the peer might never see the answer.
    while await stream.receive_some():
        pass


def _encode(connection: h11.Connection, response: _Response, with_body: bool = True) -> bytes:
    status, body, headers = response
    headers += ((b"content-length", b"%d" % len(body)), (b"connection", b"close"))
    head = h11.Response(status_code=status, headers=list(headers), reason=HTTPStatus(status).phrase)
    return connection.send(head) + (body if with_body else b"")


async def _read(
    connection: h11.Connection, stream: trio.SocketStream
) -> tuple[h11.Request | None, bytes]:
    request, body = None, b""
    while True:
        event = connection.next_event()
        if event is h11.NEED_DATA:
            if connection.they_are_waiting_for_100_continue:
                await stream.send_all(
                    connection.send(h11.InformationalResponse(status_code=100, headers=[]))
                )
            room = MAX_HEAD_BYTES - len(connection.trailing_data[0])
            connection.receive_data(await stream.receive_some(room))
        elif isinstance(event, h11.Request):
            request = event
        elif isinstance(event, h11.Data):
            body += event.data
        else:
            return request, body
        declared = int(dict(request.headers).get(b"content-length", 0)) if request else 0
        if max(declared, len(body)) > MAX_BODY_BYTES:
            raise h11.RemoteProtocolError("the body is too large", error_status_hint=413)


async def _route(daemon: Daemon, request: h11.Request, body: bytes) -> _Response:
    path = request.target.partition(b"?")[0]
    if path not in _METHODS:
        return _json(404, error="there are /metrics, /healthz and /feedback")
    if request.method not in _METHODS[path].split(b", "):
        return _json(405, (b"allow", _METHODS[path]), error=f"use {_METHODS[path].decode()}")
    if path == b"/metrics":
        kind = b"text/plain; version=0.0.4; charset=utf-8"
        return _Response(200, exposition(daemon), ((b"content-type", kind),))
    if path == b"/healthz":
        # A degraded daemon still decides, so nothing should restart it or route around it.
        return _json(200, status="degraded" if daemon.engine.store.status().error else "ok")
    return await _feedback(daemon, request, body)


async def _feedback(daemon: Daemon, request: h11.Request, body: bytes) -> _Response:
    token = daemon.config.settings.http_token
    if token is None:
        return _json(403, error="feedback is off until [http] has a token")
    scheme, _, given = dict(request.headers).get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), token.encode()):
        return _json(401, (b"www-authenticate", b"Bearer"), error="the token is missing or wrong")
    try:
        content = _parse(body)
        if type(content) is not dict or content.get("verdict") not in ("ham", "spam"):
            raise ValueError('send {"verdict": "ham" or "spam", "event": {...}}')
        event = checked_event(content.get("event"))
        return _json(
            200, keys_changed=await daemon.engine.feedback(event, content["verdict"] == "spam")
        )
    except ValueError as error:
        return _json(400, error=str(error)[:200])


def _parse(body: bytes) -> Any:
    """Bytes that are not UTF-8 are spelled as the other sources spell them, so keys agree."""
    text = body.decode("utf-8-sig", "surrogateescape")
    try:
        content = json.loads(_UNDECODED_BYTE.sub(lambda m: rf"\\x{ord(m[0]) & 0xFF:02x}", text))
        # JSON can spell a lone surrogate, which no key may hold.
        json.dumps(content, ensure_ascii=False).encode()
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the body is not JSON in UTF-8: {error}") from None
    return content
