"""Serves many connections from one task, and has their requests answered in batches.

A task for each connection would spend more time in the scheduler than on the decision. Here one
wake-up drains every ready socket. Where the source may wait for a store, each batch is answered in
a task of its own. Neither that nor a held-back reply keeps the listener from reading.
"""

import contextlib
import errno
import ipaddress
import logging
import resource
import select
import socket
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar, cast

import trio

from throttled.sockets import DEFAULT_MAX_CONNECTIONS, LOOPBACK, AllowedNetwork
from throttled.sources.connection import BadRequestError, Connection, Wait

log = logging.getLogger(__name__)

UNFINISHED_REQUEST_SECONDS = 10
# Descriptors kept free for the store and the admin socket.
_SPARE_DESCRIPTORS = 32
_ACCEPTS_AT_ONCE = 128
# Bounds a batch, so that thousands of busy workers cannot keep Postfix's listener waiting.
_READS_AT_ONCE = 256
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

Peer = TypeVar("Peer", bound=Connection)


class Source(Protocol[Peer]):
    """Translates one protocol into the engine's requests and back. It decides nothing."""

    name: str

    def connect(self) -> Peer:
        """A new connection object, which the listener attaches to its socket."""

    async def answer(self, batch: list[Peer]) -> None:
        """Call `reply` once on each of these connections, which have a request in hand."""


class Listener(Generic[Peer]):
    """The caller owns the listening sockets, and the listener the connections."""

    def __init__(
        self,
        source: Source[Peer],
        sockets: Sequence[socket.socket],
        allow: Sequence[AllowedNetwork] = LOOPBACK,
        max_connections: int = DEFAULT_MAX_CONNECTIONS,
        may_wait: bool = True,
    ) -> None:
        self.allow = allow
        self.max_connections = max_connections
        self.connections: set[Peer] = set()
        self._source = source
        self._sockets = sockets
        self._batch: list[Any] = []  # of Peer
        self._draining = False
        self._may_wait = may_wait
        self._held: set[Connection] = set()
        self._by_descriptor: dict[int, Connection] = {}
        self._poller: select.epoll
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. A fault in one connection or batch ends nothing else."""
        with select.epoll() as self._poller:
            try:
                async with trio.open_nursery() as self._nursery:
                    for sock in self._sockets:
                        self._nursery.start_soon(self._accept, sock)
                    self._nursery.start_soon(self._drop_tricklers)
                    task_status.started()
                    while True:
                        await trio.lowlevel.wait_readable(self._poller.fileno())
                        await self._drain()
            finally:
                for connection in list(self.connections):
                    connection.close()

    def watch(self, connection: Connection, before: int, events: int) -> None:
        descriptor = connection.sock.fileno()
        if before:
            self._poller.unregister(descriptor)
            del self._by_descriptor[descriptor]
        if events:
            self._poller.register(descriptor, events)
            self._by_descriptor[descriptor] = connection

    def enqueue(self, connection: Connection) -> None:
        if not self._batch and not self._draining:
            self._nursery.start_soon(self._answer_batch)
        self._batch.append(connection)

    def send_later(
        self, connection: Connection, reply: bytes, seconds: float, once: Wait | None = None
    ) -> None:
        self._held.add(connection)
        self._nursery.start_soon(self._hold, connection, reply, seconds, once)

    def dismiss(self, connection: Connection, error: Exception) -> None:
        if isinstance(error, BadRequestError):
            log.warning("%s: disconnecting %s: %s", self._source.name, connection.peer, error)
            with contextlib.suppress(OSError):
                connection.sock.send(error.farewell)
        else:
            log.error("%s: cannot read a request", self._source.name, exc_info=error)
        connection.close()

    def forget(self, connection: Connection) -> None:
        self.connections.discard(cast(Peer, connection))

    async def _drain(self) -> None:
        """Goes on while requests keep coming, since a turn of the scheduler costs several."""
        room = _READS_AT_ONCE
        while room > 0 and (ready := self._poller.poll(0, room)):
            room -= len(ready)
            self._draining = True
            for descriptor, _ in ready:
                self._by_descriptor[descriptor].on_ready()
            self._draining = False
            if self._may_wait and self._batch:
                self._nursery.start_soon(self._answer_batch)
                return
            await self._answer_batch()

    async def _answer_batch(self) -> None:
        batch, self._batch = self._batch, []
        if not batch:
            return
        numbers = [connection.requests for connection in batch]
        try:
            await self._source.answer(batch)
        except Exception:
            log.exception("%s: cannot decide, so the mail passes", self._source.name)
            for connection, number in zip(batch, numbers, strict=True):
                unanswered = connection.busy and connection.requests == number
                if unanswered and connection not in self._held:
                    connection.reply(connection.fail_open())

    async def _hold(
        self, connection: Connection, reply: bytes, seconds: float, once: Wait | None
    ) -> None:
        try:
            await trio.sleep(seconds)
            if once:
                await once()
        finally:
            # Also at shutdown: the peer then gets its answer early, and not an error.
            self._held.discard(connection)
            connection.reply(reply)

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listening)
            try:
                for _ in range(_ACCEPTS_AT_ONCE):
                    self._admit(*listening.accept())
            except OSError as error:
                if error.errno in _OUT_OF_RESOURCES:
                    log.error("%s: cannot accept: %s", self._source.name, error.strerror)
                    await trio.sleep(0.1)

    def _admit(self, sock: socket.socket, address: tuple[str, int] | str) -> None:
        host = address[0] if isinstance(address, tuple) else None
        peer = host or "a local peer"
        with contextlib.ExitStack() as refusal:
            refusal.enter_context(sock)
            if reason := self._reason_to_refuse(sock, host):
                log.warning("%s: refusing %s: %s", self._source.name, peer, reason)
                return
            sock.setblocking(False)
            if host:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self.connections.add(self._source.connect().attach(self, sock, peer))
            refusal.pop_all()

    def _reason_to_refuse(self, sock: socket.socket, host: str | None) -> str | None:
        if host:
            address = ipaddress.ip_address(host)
            address = getattr(address, "ipv4_mapped", None) or address
            if not any(address in network for network in self.allow):
                return "its address is not in the allow list"
        if len(self.connections) >= self.max_connections:
            return f"max_connections ({self.max_connections}) is reached"
        # The kernel hands out the lowest free descriptor, so a high one means that few are left.
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if 0 < descriptors - min(_SPARE_DESCRIPTORS, descriptors // 4) <= sock.fileno():
            return f"out of file descriptors (the limit is {descriptors})"
        return None

    async def _drop_tricklers(self) -> None:
        waiting: dict[Peer, int] = {}
        while True:
            await trio.sleep(UNFINISHED_REQUEST_SECONDS)
            before = waiting
            waiting = {c: c.requests for c in self.connections if c.inbox and not c.busy}
            for connection, number in waiting.items():
                if before.get(connection) == number:
                    reason = f"its request is unfinished after {UNFINISHED_REQUEST_SECONDS} s"
                    self.dismiss(connection, BadRequestError(reason))
