"""Posts alerts to the admin's URL, off the path of decisions."""

import contextlib
import http.client
import json
import logging
import socket
import string
import threading
from collections.abc import Iterator
from urllib.parse import quote, urlsplit

import trio

from throttled import __version__
from throttled.engine.alerts import Alert

log = logging.getLogger(__name__)

MAX_WAITING = 1000
_TIMEOUT = 5
_PAUSES_BEFORE_ATTEMPTS = (0, 1, 5)


class Webhook:
    def __init__(self) -> None:
        self.url: str | None = None
        self.failures = 0
        self._send, self._waiting = trio.open_memory_channel[Alert](MAX_WAITING)

    def post_later(self, alert: Alert) -> None:
        if self.url:
            try:
                self._send.send_nowait(alert)
            except trio.WouldBlock:
                self.failures += 1
                log.error("webhook: an alert is dropped, as %d are waiting", MAX_WAITING)

    async def run(self) -> None:
        async for alert in self._waiting:
            if url := self.url:
                await self._deliver(url, json.dumps(alert).encode())

    async def _deliver(self, url: str, body: bytes) -> None:
        for pause in _PAUSES_BEFORE_ATTEMPTS:
            await trio.sleep(pause)
            problem, may_retry = await trio.to_thread.run_sync(
                _post, url, body, abandon_on_cancel=True
            )
            if not may_retry:
                break
        if problem:
            self.failures += 1
            # The URL's path is often a secret.
            log.error("webhook: cannot post to %s: %s", urlsplit(url).hostname, problem)


def _post(url: str, body: bytes) -> tuple[str | None, bool]:
    """What went wrong, and whether the alert has surely not been taken. Follows no redirect."""
    parts = urlsplit(url)
    kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    headers = {"Content-Type": "application/json", "User-Agent": f"throttled/{__version__}"}
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    sent = False
    try:
        with contextlib.closing(kind(parts.netloc, timeout=_TIMEOUT)) as connection:
            connection.request("POST", quote(target, string.punctuation), body, headers)
            sent = True
            with _time_limit(connection.sock), connection.getresponse() as response:
                status = response.status
    except OSError as error:
        return str(error), not sent
    except (http.client.HTTPException, ValueError) as error:
        return type(error).__name__, False
    return (None, False) if status < 300 else (f"HTTP status {status}", status >= 500)


@contextlib.contextmanager
def _time_limit(sock: socket.socket) -> Iterator[None]:
    """A socket's timeout is for each read, so an answer that drips would hold up every alert."""

    def cut_off() -> None:
        with contextlib.suppress(OSError):
            # Beneath TLS, whose state belongs to the thread that is reading.
            socket.socket.shutdown(sock, socket.SHUT_RDWR)

    timer = threading.Timer(2 * _TIMEOUT, cut_off)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
