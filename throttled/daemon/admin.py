"""The admin socket: throttlectl's commands."""

import contextlib
import inspect
import pwd
import socket
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import trio

from throttled import __version__
from throttled.admin_protocol import MAX_REQUEST, VERSION
from throttled.daemon.daemon import Daemon
from throttled.daemon.held_commands import HeldCommands
from throttled.daemon.status import status_of
from throttled.daemon.streams import serve_streams
from throttled.engine import control, explanation, listing
from throttled.engine.interventions import Kind
from throttled.engine.request import HOLD, LOGIN, REFUSE, WAIT, Request
from throttled.rules.event import checked_event
from throttled.rules.known_events import POSTFIX_EVENTS, SENDMAIL_MESSAGE, is_login
from throttled.rules.requirements import hint_for_event
from throttled.sources.postfix import postfix_request
from throttled.stores.base import StoreError
from throttled_client._wire import ProtocolError, decode, encode

_REQUEST_SECONDS = 10
_READER_SECONDS = 300
_MAX_TOP = 1000


async def serve(daemon: Daemon, sockets: list[socket.socket]) -> None:
    await serve_streams("admin", partial(_answer, daemon), sockets)


async def _answer(daemon: Daemon, stream: trio.SocketStream) -> None:
    try:
        request = await _read_request(stream)
        if request is not None:
            await _send(stream, ["ok", await _Commands(daemon, stream).call(request)])
    except (ValueError, ProtocolError, StoreError) as error:
        await _send(stream, ["error", str(error)])


async def _read_request(stream: trio.SocketStream) -> list[Any] | None:
    buffer = b""
    with trio.fail_after(_REQUEST_SECONDS):
        while (frame := decode(buffer, MAX_REQUEST)) is None:
            if not (data := await stream.receive_some()):
                return None
            buffer += data
    return frame[0]


async def _send(stream: trio.SocketStream, message: list[Any]) -> None:
    with trio.fail_after(_READER_SECONDS):
        await stream.send_all(encode(message))


def _request(fields: Any, can_refuse: bool = True) -> Request:
    """As the event's own source would ask."""
    event = checked_event(fields)
    request = Request(event, REFUSE)
    if event.get("event") in POSTFIX_EVENTS:
        request = postfix_request(event)
    elif event.get("event") == SENDMAIL_MESSAGE:
        return Request(event, HOLD)
    elif is_login(event):
        # Dovecot is that event's source, and can refuse.
        return Request(event, LOGIN)
    if not can_refuse:
        request.ability = WAIT
    return request


@contextlib.contextmanager
def _holding_unsaved() -> Iterator[None]:
    """From the store's error alone, an admin would take it that nobody was blocked."""
    try:
        yield
    except StoreError as error:
        raise StoreError(f"the change holds on this host, but is not saved yet: {error}") from None


class _Commands:
    def __init__(self, daemon: Daemon, stream: trio.SocketStream) -> None:
        self._daemon = daemon
        self._engine = daemon.engine
        self._stream = stream

    async def call(self, request: list[Any]) -> Any:
        name, version, arguments = request if len(request) == 3 else (request[0], 0, {})
        if name == "hello":
            raise ValueError("this is the admin socket; workers connect to socket_path")
        held = HeldCommands(self._engine, self._send_page, self._who)
        command = getattr(self, f"do_{name}", None) or getattr(held, f"do_{name}", None)
        try:
            if version != VERSION or command is None:
                raise TypeError
            inspect.signature(command).bind(**arguments)
        except TypeError:
            raise ValueError(
                f"the running daemon ({__version__}) does not know this request; "
                "after an upgrade, restart it"
            ) from None
        return await command(**arguments)

    async def do_status(self) -> Any:
        return status_of(self._daemon)

    async def do_needs_restart(self, settings: dict[str, str]) -> Any:
        return self._daemon.started_with.changes_that_need_restart(settings)

    async def do_reload(self) -> Any:
        warnings = await self._daemon.reload()
        return {"throttles": list(self._engine.ruleset.throttles), "warnings": warnings}

    async def do_send(self, event: Any, can_refuse: bool) -> Any:
        return await explanation.send(self._engine, _request(event, can_refuse))

    async def do_explain(self, event: Any, can_refuse: bool) -> Any:
        answer = await explanation.explain(self._engine, _request(event, can_refuse))
        hint = hint_for_event(self._engine.ruleset, event.get("event", ""))
        return {**answer, "warnings": [*filter(None, [hint]), *await self.do_warnings()]}

    async def do_warnings(self) -> Any:
        """About the figures that `list` and `explain` show."""
        if self._engine.store.status().stand_in:
            return ["Redis is down, so these are only the counts that this host has made meanwhile"]
        return []

    async def do_feedback(self, event: Any, spam: bool) -> Any:
        return {"keys_changed": await self._engine.feedback(_request(event).event, spam)}

    async def do_list(self, throttle: str | None, key: str | None, over: bool) -> Any:
        async def send(rows: list[listing.Row]) -> None:
            await _send(self._stream, ["page", rows])

        throttles = control.chosen_throttles(self._engine, throttle)
        await listing.list_rows(self._engine, throttles, send, key, over)
        return await self.do_interventions()

    async def do_interventions(self) -> Any:
        return [entry.as_json() for entry in self._engine.interventions.current()]

    async def do_top(self, throttle: str | None, count: int) -> Any:
        throttles = control.chosen_throttles(self._engine, throttle)
        return await listing.fullest_rows(self._engine, throttles, min(count, _MAX_TOP))

    async def do_peaks(self, throttle: str | None) -> Any:
        for chosen in control.chosen_throttles(self._engine, throttle):
            await _send(self._stream, ["page", [listing.peaks_of(self._engine, chosen)]])

    async def do_reset(self, key: str, throttle: str | None, login: str | None) -> Any:
        return await control.reset(self._engine, key, throttle, self._who(login))

    async def do_intervene(
        self,
        kind: Kind,
        key: str,
        throttle: str | None,
        seconds: float | None,
        settings: dict[str, Any],
        login: str | None,
        logins: bool = False,
    ) -> Any:
        by = self._who(login)
        with _holding_unsaved():
            entry = await control.intervene(
                self._engine, kind, key, throttle, seconds, settings, by, logins
            )
        return entry.as_json()

    async def do_lift(
        self,
        key: str | None,
        login: str | None,
        throttle: str | None = None,
        only: Kind | None = None,
    ) -> Any:
        with _holding_unsaved():
            lifted = await control.lift(self._engine, key, self._who(login), throttle, only)
        return [{**entry.as_json(), "reset": reset} for entry, reset in lifted]

    async def _send_page(self, rows: list[Any]) -> None:
        await _send(self._stream, ["page", rows])

    def _who(self, login: str | None) -> str:
        """The kernel vouches for the user. The name behind sudo is only what throttlectl says."""
        user = "unknown"
        with contextlib.suppress(AttributeError, OSError, KeyError):
            credentials = self._stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            user = str(uid := struct.unpack("3i", credentials)[1])
            user = pwd.getpwuid(uid).pw_name
        return f"{user} (sudo by {login[:64]})" if login else user
