"""Opening a connection, and saying why one failed.

We use coredis's connections but not its clients, which retry commands and treat a Cluster as up or
down as a whole.
"""

import contextlib
import logging
import ssl
from collections.abc import AsyncIterator

import anyio
import trio
from anyio.abc import ByteStream
from coredis import connection as wire
from coredis.exceptions import (
    AuthenticationError,
    ProtocolError,
    ReadOnlyError,
    RedisError,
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


class _Connection(wire.BaseConnection):
    """Made for a stream that is open already: coredis leaks its queues when it cannot connect."""

    def __init__(
        self, address: Address, stream: ByteStream, options: wire.BaseConnectionParams
    ) -> None:
        if isinstance(address, str):
            super().__init__(wire.UnixDomainSocketLocation(address), **options)
        else:
            super().__init__(wire.TCPLocation(*address), **options)
        self._opened = stream

    async def _connect(self) -> ByteStream:
        return self._opened

    def describe(self) -> str:
        return repr(self.location)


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
    ) -> AsyncIterator[wire.BaseConnection]:
        """The block is cancelled, and ConnectionError raised, when the server hangs up."""
        options = wire.BaseConnectionParams(
            username=None if sentinel else self._url.username,
            password=self._settings.sentinel_password if sentinel else self._password,
            db=0 if sentinel else self._url.database,
        )

        async def serve(connection: _Connection, task_status: trio.TaskStatus[None]) -> None:
            await connection.run(task_status=task_status)
            await trio.lowlevel.checkpoint()
            raise ConnectionError(_CLOSED)

        async with trio.open_nursery() as nursery:
            with trio.move_on_after(self.slow_timeout) as attempt:
                connection = _Connection(address, await self._open_stream(address), options)
                try:
                    await nursery.start(serve, connection)
                except RedisError:
                    # coredis reports a cancelled handshake as a failed one.
                    await trio.lowlevel.checkpoint()
                    raise
            if attempt.cancelled_caught:
                raise TimeoutError
            yield connection
            nursery.cancel_scope.cancel()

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

    async def _open_stream(self, address: Address) -> ByteStream:
        if isinstance(address, str):
            return await anyio.connect_unix(address)
        if not self._url.tls:
            return await anyio.connect_tcp(*address)
        context = await trio.to_thread.run_sync(self._tls_context)
        return await anyio.connect_tcp(*address, ssl_context=context, tls_standard_compatible=False)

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
