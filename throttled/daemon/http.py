"""The HTTP routes: /metrics, /healthz and /feedback. One request for each connection."""

import contextlib
import socket
from collections.abc import Iterator
from functools import partial

import h11
import trio

from throttled.daemon.daemon import Daemon
from throttled.daemon.metrics import exposition
from throttled.daemon.streams import MAX_CONNECTIONS, serve_streams
from throttled.rules.event import checked_event
from throttled.sources.http_protocol import (
    CLOSE,
    CONTINUE,
    HttpReader,
    HttpRequest,
    json_response,
    refusal_of,
    response,
    wrong_token,
)

_REQUEST_SECONDS = 5
_MAX_SLOW_PEERS = MAX_CONNECTIONS // 2
_METHODS = {b"/metrics": "GET, HEAD", b"/healthz": "GET, HEAD", b"/feedback": "POST"}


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
    with trio.fail_after(_REQUEST_SECONDS):
        try:
            with peers.waiting():
                request = await _read(stream)
        except h11.RemoteProtocolError as error:
            with peers.waiting():
                await _refuse(stream, error)
            return
        if request:
            head, gap, body = (await _route(daemon, request)).partition(b"\r\n\r\n")
            with peers.waiting():
                await stream.send_all(
                    head + gap + (b"" if request.head.method == b"HEAD" else body)
                )


async def _refuse(stream: trio.SocketStream, error: h11.RemoteProtocolError) -> None:
    await stream.send_all(refusal_of(error))
    await stream.send_eof()
    # Closing on unread data resets the connection, and the peer might never see the answer.
    while await stream.receive_some():
        pass


async def _read(stream: trio.SocketStream) -> HttpRequest | None:
    reader, has_continued = HttpReader(), False
    while data := await stream.receive_some():
        if request := reader.feed(bytes(data)):
            return request
        if reader.awaits_continue and not has_continued:
            has_continued = True
            await stream.send_all(CONTINUE)
    if reader.has_begun:
        raise h11.RemoteProtocolError("the request is cut short")
    return None


async def _route(daemon: Daemon, request: HttpRequest) -> bytes:
    path = request.head.target.partition(b"?")[0]
    if path not in _METHODS:
        return json_response(404, CLOSE, error="there are /metrics, /healthz and /feedback")
    if request.head.method.decode() not in _METHODS[path].split(", "):
        return json_response(405, f"allow: {_METHODS[path]}", CLOSE, error=f"use {_METHODS[path]}")
    if path == b"/metrics":
        return response(200, exposition(daemon), "text/plain; version=0.0.4; charset=utf-8", CLOSE)
    if path == b"/healthz":
        # A degraded daemon still decides, so nothing should restart it or route around it.
        health = "degraded" if daemon.engine.store.status().error else "ok"
        return json_response(200, CLOSE, status=health)
    return await _feedback(daemon, request)


async def _feedback(daemon: Daemon, request: HttpRequest) -> bytes:
    token = daemon.config.settings.http_token
    if token is None:
        return json_response(403, CLOSE, error="feedback is off until [http] has a token")
    if not request.has_token(token):
        return wrong_token(CLOSE)
    try:
        content = request.json()
        if type(content) is not dict or content.get("verdict") not in ("ham", "spam"):
            raise ValueError('send {"verdict": "ham" or "spam", "event": {...}}')
        event = checked_event(content.get("event"))
        changed = await daemon.engine.feedback(event, content["verdict"] == "spam")
    except ValueError as error:
        return json_response(400, CLOSE, error=str(error)[:200])
    return json_response(200, CLOSE, keys_changed=changed)
