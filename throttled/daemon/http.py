"""The HTTP routes: /metrics, /healthz and /feedback. One request for each connection."""

import hmac
import json
import socket
from functools import partial
from http import HTTPStatus
from typing import NamedTuple

import h11
import trio

from throttled.daemon.daemon import Daemon
from throttled.daemon.metrics import exposition
from throttled.daemon.streams import serve_streams
from throttled.rules.event import checked_event
from throttled.stores.base import StoreError

MAX_HEAD_BYTES = 16 * 1024
MAX_BODY_BYTES = 64 * 1024
_REQUEST_SECONDS = 5
_METHODS = {b"/metrics": b"GET, HEAD", b"/healthz": b"GET, HEAD", b"/feedback": b"POST"}


class _Response(NamedTuple):
    status: int
    body: bytes
    headers: tuple[tuple[bytes, bytes], ...]


def _json(code: int, /, *headers: tuple[bytes, bytes], **content: object) -> _Response:
    body = json.dumps(content).encode() + b"\n"
    return _Response(code, body, ((b"content-type", b"application/json"), *headers))


async def serve(daemon: Daemon, sockets: list[socket.socket]) -> None:
    await serve_streams("http", partial(_exchange, daemon), sockets)


async def _exchange(daemon: Daemon, stream: trio.SocketStream) -> None:
    connection = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
    with trio.fail_after(_REQUEST_SECONDS):
        request = None
        try:
            request, body = await _read(connection, stream)
            if request is None:
                return
            response = await _route(daemon, request, body)
        except h11.RemoteProtocolError as error:
            response = _json(
                error.error_status_hint, error=HTTPStatus(error.error_status_hint).phrase
            )
        status, body, headers = response
        headers += ((b"content-length", b"%d" % len(body)), (b"connection", b"close"))
        head = h11.Response(
            status_code=status, headers=list(headers), reason=HTTPStatus(status).phrase
        )
        await stream.send_all(
            connection.send(head) + (b"" if request and request.method == b"HEAD" else body)
        )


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
            connection.receive_data(await stream.receive_some(MAX_HEAD_BYTES))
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
        content = json.loads(body.decode("utf-8-sig", "backslashreplace"))
        # JSON can spell a lone surrogate, which no key may hold.
        json.dumps(content, ensure_ascii=False).encode()
        if type(content) is not dict or content.get("verdict") not in ("ham", "spam"):
            raise ValueError('send {"verdict": "ham" or "spam", "event": {...}}')
        event = checked_event(content.get("event"))
        return _json(
            200, keys_changed=await daemon.engine.feedback(event, content["verdict"] == "spam")
        )
    except (ValueError, RecursionError) as error:
        return _json(400, error=str(error)[:200])
    except StoreError as error:
        return _json(503, error=str(error))
