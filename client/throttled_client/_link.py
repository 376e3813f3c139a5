"""One non-blocking socket to the daemon, shared by all of a client's threads or tasks.

A call is a generator that yields wherever it has to wait, so threads, trio and asyncio differ only
in how they wait. Requests are pipelined: one caller at a time watches the socket, and wakes the
others as their answers come. The lock is never held during a wait, nor while the worker's own code
(a value's methods, a log handler) runs.
"""

import contextlib
import itertools
import logging
import os
import socket
import threading
import weakref
from collections.abc import Callable, Generator
from time import monotonic
from typing import NamedTuple

from throttled_client._calls import Call
from throttled_client._protocol import Protocol, Ticket

DEFAULT_TIMEOUT = 0.25

_MAX_TIMEOUT = 3600
_READ_SIZE = 16 * 1024
# Seconds. A daemon that never stops talking must not keep a caller from its deadline.
_MAX_READING = 0.01
_FULL_BUFFER_PAUSE = 0.005

log = logging.getLogger("throttled_client")


class Wait(NamedTuple):
    """Wait at most `seconds`: for input on `readable`, or if that is None, to be woken."""

    seconds: float
    readable: socket.socket | None


Waits = Generator[Wait, None, None]


class Link:
    def __init__(self, socket_path: str | os.PathLike[str], timeout: float) -> None:
        if not 0 < timeout <= _MAX_TIMEOUT:
            raise ValueError(f"timeout is in seconds, above 0 and up to {_MAX_TIMEOUT}: {timeout}")
        self._path = os.fspath(socket_path)
        self._timeout = timeout
        self._start_afresh()
        _links.add(self)

    def _start_afresh(self) -> None:
        # Re-entrant, because the garbage collector may end an abandoned call at any point.
        self._lock = threading.RLock()
        self._protocol = Protocol()
        self._socket: socket.socket | None = None
        self._watched: socket.socket | None = None

    def leave_to_parent(self) -> None:
        """After a fork, the connection and whoever holds the lock belong to the parent."""
        for inherited in (self._socket, self._watched):
            if inherited:
                with contextlib.suppress(OSError):
                    inherited.close()
        self._start_afresh()

    def close(self) -> None:
        with self._lock:
            self._protocol.disconnect()
            self._drop_ended_socket()

    def run(self, call: Call, wake: Callable[[], object]) -> Waits:
        """Fill in `call.answer`, if the daemon gives one in time. The caller closes the result."""
        protocol = self._protocol
        now = monotonic()
        if protocol.backing_off(now):
            return
        deadline = now + self._timeout
        rules = protocol.rules
        members = call.members(rules) if rules else None
        unmatched = rules is not None and members is None
        if unmatched and not protocol.take_look(now):
            return
        try:
            self._refresh()
            if not protocol.greeted:
                if unmatched and protocol.in_outage:
                    return  # Not worth a wait on a daemon that may still be hung.
                with self._lock:
                    ticket = protocol.expect_rules(deadline)
                yield from self._wait(ticket, wake)
            if protocol.rules and protocol.rules is not rules:
                members = call.members(protocol.rules)
            if members is not None and monotonic() < deadline:
                with self._lock:
                    ticket = protocol.request(call.kind, members, deadline)
                    self._send()
                yield from self._wait(ticket, wake)
                call.answer = ticket.answer
        finally:
            self._log_notices()

    def _refresh(self) -> None:
        """Learn of a reload or a restart before sending: afterwards it is too late to repeat."""
        with self._lock:
            self._drop_ended_socket()
            self._expire()  # The requests of cancelled calls have nobody else to time them.
            if not self._watched:
                self._receive()
            if not self._socket and not self._protocol.backing_off(monotonic()):
                self._connect()

    def _wait(self, ticket: Ticket, wake: Callable[[], object]) -> Waits:
        watching = None
        try:
            while True:
                with self._lock:
                    seconds = ticket.deadline - monotonic()
                    if seconds <= 0 and not ticket.settled:
                        self._expire(ticket)
                    if seconds <= 0 or ticket.settled:
                        return
                    ticket.wake = wake
                    if not self._watched:
                        watching = self._watched = self._socket
                    if watching and self._protocol.outgoing:
                        seconds = min(seconds, _FULL_BUFFER_PAUSE)
                yield Wait(seconds, watching)
                if watching:
                    with self._lock:
                        ticket.wake = None
                        self._stop_watching(watching)
                        watching = None
                        self._receive(until=ticket)
                        self._send()
        finally:
            with self._lock:
                ticket.wake = None
                if watching:
                    self._stop_watching(watching)
                if not self._watched:
                    self._protocol.wake_one()

    def _expire(self, ticket: Ticket | None = None) -> None:
        now = monotonic()
        if ticket or self._protocol.overdue(now):
            # If it was this process that stalled, the answer has long been there.
            self._receive(until=ticket)
            self._protocol.expire(now)
            self._drop_ended_socket()

    def _stop_watching(self, watched: socket.socket) -> None:
        self._watched = None
        if watched is not self._socket:
            watched.close()

    def _connect(self) -> None:
        try:
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.setblocking(False)
            self._socket.connect(self._path)  # On a unix socket this succeeds or fails at once.
        except OSError as error:
            self._protocol.fail(f"cannot connect: {error.strerror or error}", monotonic())
        else:
            self._protocol.connection_made()
        self._send()

    def _send(self) -> None:
        outgoing = self._protocol.outgoing
        if self._socket and outgoing:
            # Taken out first: a signal's exception may then lose a report, but not repeat one.
            data = outgoing[:]
            outgoing.clear()
            try:
                outgoing += data[self._socket.send(data, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                outgoing += data
            except OSError as error:
                self._protocol.fail(f"cannot send: {error.strerror}", monotonic())
        self._drop_ended_socket()

    def _receive(self, until: Ticket | None = None) -> None:
        stop_at = monotonic() + _MAX_READING
        for reads_done in itertools.count():
            if not self._socket or (until and until.settled):
                return
            # A stalled process still reads twice: the daemon's last words, and that it has gone.
            if reads_done >= 2 and monotonic() > stop_at:
                return
            try:
                data = self._socket.recv(_READ_SIZE)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if data:
                self._protocol.receive(data, monotonic())
            else:
                self._protocol.connection_lost(monotonic())
            self._drop_ended_socket()

    def _drop_ended_socket(self) -> None:
        if self._socket and not self._protocol.connected:
            ended, self._socket = self._socket, None
            with contextlib.suppress(OSError):
                if ended is self._watched:
                    # This wakes its watcher, which closes it. Closed here, its number could be
                    # reused while it is still being polled.
                    ended.shutdown(socket.SHUT_RDWR)
                else:
                    ended.close()

    def _log_notices(self) -> None:
        with contextlib.suppress(IndexError):  # Another thread may take the last one.
            while self._protocol.notices:
                level, text = self._protocol.notices.popleft()
                log.log(level, "throttled at %s: %s", self._path, text)


_links: weakref.WeakSet[Link] = weakref.WeakSet()


def _leave_links_to_parent() -> None:
    for link in _links:
        link.leave_to_parent()


os.register_at_fork(after_in_child=_leave_links_to_parent)
