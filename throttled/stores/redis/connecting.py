"""Opening a connection, and saying why one failed.

coredis connects, logs in and speaks the protocol. We hold one connection of its pool, and not its
`Redis` client, which would reconnect unseen while a decision waits: the notes must be read again
after a reconnection, and no decision may wait for a handshake.
"""

import contextlib
import logging
import ssl
from collections.abc import AsyncIterator
from typing import Any

import trio
from coredis import BaseConnection, ConnectionPool
from coredis.connection import TCPLocation, UnixDomainSocketLocation
from coredis.exceptions import (
    AuthenticationError,
    ProtocolError,
    ReadOnlyError,
    UnknownCommandError,
)

from throttled.stores.redis.url import RedisUrl
from throttled.stores.settings import StoreSettings
from throttled.text import printable

_SLOW_TIMEOUT = 2.0
_CLOSED = "the connection was closed"

Address = tuple[str, int] | str

# It logs a traceback for every failed attempt. We log an outage once.
logging.getLogger("coredis").disabled = True


def address_text(address: Address) -> str:
    return address if isinstance(address, str) else f"{address[0]}:{address[1]}"


class Connector:
    def __init__(self, url: RedisUrl, settings: StoreSettings) -> None:
        self.sharded = url.topology == "cluster"
        self._url = url
        self._settings = settings
        self._password = settings.password or url.password
        self.slow_timeout = max(_SLOW_TIMEOUT, settings.timeout)  # where no decision waits

    @contextlib.asynccontextmanager
    async def connected(
        self, address: Address, sentinel: bool = False
    ) -> AsyncIterator[BaseConnection]:
        url, settings = self._url, self._settings
        location: Any = (
            UnixDomainSocketLocation(address) if isinstance(address, str) else TCPLocation(*address)
        )
        pool: ConnectionPool[Any] = ConnectionPool(
            location=location,
            timeout=self.slow_timeout,
            username=None if sentinel else url.username,
            password=settings.sentinel_password if sentinel else self._password,
            db=0 if sentinel else url.database,
            ssl_context=await trio.to_thread.run_sync(self._tls_context) if url.tls else None,
        )
        async with pool, pool.acquire() as connection:
            yield connection

    def explain(self, error: BaseException) -> str:
        """The root cause, without any password."""
        while cause := _cause_of(error):
            error = cause
        if isinstance(error, AuthenticationError):
            return "the password is missing or wrong"
        if isinstance(error, UnknownCommandError | ProtocolError):
            # The server's own words would repeat the command, which may hold the password.
            return "a command is unknown there; it must be Redis 6 or later, of the kind in the URL"
        if isinstance(error, ReadOnlyError):
            return "it is a read-only replica"
        if isinstance(error, TimeoutError | trio.TooSlowError):
            return "no answer in time"
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if text.startswith(("Connection not usable", "Connection lost")):
            return _CLOSED
        for secret in filter(None, (self._password, self._settings.sentinel_password)):
            text = text.replace(secret, "***")
        return printable(text.partition(" script: ")[0][:300])

    def _tls_context(self) -> ssl.SSLContext:
        """Made for each connection, so that renewed certificates need no restart."""
        settings = self._settings
        files = f"tls_ca_file {settings.tls_ca_file}"
        try:
            context = ssl.create_default_context(cafile=settings.tls_ca_file)
            if settings.tls_cert_file:
                files = f"tls_cert_file {settings.tls_cert_file} with its unencrypted key"
                context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, "")
        except OSError as error:
            raise OSError(f"cannot use {files}: {error.strerror}") from None
        return context


def _cause_of(error: BaseException) -> BaseException | None:
    if isinstance(error, BaseExceptionGroup):
        return error.exceptions[0]
    cause = error.__cause__
    while cause is not None and not str(cause):
        cause = cause.__cause__
    return None if isinstance(error, TimeoutError | trio.TooSlowError) else cause
