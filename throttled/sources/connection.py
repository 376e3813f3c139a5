"""One peer of a listener: its buffers, and the rule that it has one request in hand at a time.

While a request is unanswered, or its reply unsent, no further request is taken. Replies therefore
keep their order, and a peer that never reads costs one reply and one full inbox.
"""

import contextlib
import select
import socket
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Protocol, Self

_READ_SIZE = 32 * 1024
MAX_INBOX = 128 * 1024

Wait = Callable[[], Awaitable[None]]


class BadRequestError(Exception):
    """The peer broke the protocol or a limit. It is sent `farewell`, and disconnected."""

    def __init__(self, reason: str, farewell: bytes = b"") -> None:
        super().__init__(reason)
        self.farewell = farewell


class Host(Protocol):
    """What a connection asks of its listener."""

    def watch(self, connection: "Connection", before: int, events: int) -> None: ...
    def enqueue(self, connection: "Connection") -> None: ...
    def send_later(
        self, connection: "Connection", reply: bytes, seconds: float, once: Wait | None
    ) -> None: ...
    def dismiss(self, connection: "Connection", error: Exception) -> None: ...
    def forget(self, connection: "Connection") -> None: ...


class Connection(ABC):
    """A protocol subclasses this, and keeps the request in hand on the instance."""

    def attach(self, host: Host, sock: socket.socket, peer: str) -> Self:
        self.sock = sock
        self.peer = peer
        self.inbox = b""
        self.busy = False
        self.requests = 0
        self._host = host
        self._outbox = b""
        self._replying = False
        self._ended = False
        self._events = 0
        self._update_events()
        return self

    @abstractmethod
    def take_request(self) -> bool:
        """Move one whole request out of `inbox`, if it holds one. May raise BadRequestError."""

    @abstractmethod
    def fail_open(self) -> bytes:
        """The reply that lets mail pass, for when answering has failed."""

    def is_local(self) -> bool:
        """Whether the peer runs on this host."""
        if self.sock.family == socket.AF_UNIX:
            return True
        with contextlib.suppress(OSError):
            own = self.sock.getsockname()[0]
            return self.peer == own or self.peer.startswith(("127.", "::ffff:127."))
        return False

    def reply_lost(self) -> None:  # noqa: B027
        """Called when the peer went away without reading the reply to its last request."""

    def closed(self) -> None:  # noqa: B027
        """Called once, at the end."""

    def reply(self, data: bytes, after: float = 0, once: Wait | None = None) -> None:
        """Answer the request in hand, now or after some seconds, and `once` that has ended."""
        if after or once:
            self._host.send_later(self, data, after, once)
            return
        if not (self._outbox or self.inbox or self._ended):
            # Nearly always, one send is all there is to do.
            try:
                data = data[self.sock.send(data) :]
            except BlockingIOError:
                pass
            except OSError:
                self._break()
                return
            if not data:
                self.busy = False
                return
        self._replying = True
        self._outbox += data
        self._flush()

    def end_after_reply(self) -> None:
        self._ended, self.inbox = True, b""
        self._update_events()

    def push(self, data: bytes) -> None:
        """Send unasked. A peer that has not even read what came before is disconnected."""
        if self._outbox:
            self.close()
        else:
            self._outbox = data
            self._flush()

    def on_ready(self) -> None:
        if self._outbox:
            self._flush()
            return
        try:
            data = self.sock.recv(_READ_SIZE)
        except BlockingIOError:
            return
        except OSError:
            self._break()
            return
        if data:
            self.inbox += data
        else:
            # The peer may only have shut its sending side, and still wait for replies.
            self._ended = True
            if self.busy:
                self.reply_lost()
            self._update_events()
        if self.busy:
            self._update_events()
        else:
            self._proceed()

    def close(self) -> None:
        if self.sock.fileno() >= 0:
            self._ended = True
            self.inbox = self._outbox = b""
            self._update_events()
            self.sock.close()
            self._host.forget(self)
            self.closed()

    def _proceed(self) -> None:
        try:
            if self.take_request():
                self.busy = True
                self.requests += 1
                self._host.enqueue(self)
            elif self._ended:
                self.close()
        except Exception as error:
            self._host.dismiss(self, error)

    def _flush(self) -> None:
        try:
            self._outbox = self._outbox[self.sock.send(self._outbox) :]
        except BlockingIOError:
            pass
        except OSError:
            self._break()
            return
        if self._replying and not self._outbox:
            self.busy = self._replying = False
            if self.inbox or self._ended:
                self._proceed()
        if self._outbox or self._events != select.EPOLLIN:
            self._update_events()

    def _break(self) -> None:
        if self.requests and self.sock.fileno() >= 0:
            self.reply_lost()
        self._outbox = b""
        self.close()

    def _update_events(self) -> None:
        if self._outbox:
            events = select.EPOLLOUT
        elif self._ended or len(self.inbox) >= MAX_INBOX:
            events = 0
        else:
            events = select.EPOLLIN
        if events != self._events:
            self._host.watch(self, self._events, events)
            self._events = events
