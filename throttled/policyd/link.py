"""One connection to the database: opening it, trying again, and cutting it when it hangs."""

import contextlib
import functools
import os
import socket
import sqlite3
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from throttled.dsn import DRIVERS, TIMEOUT_SECONDS, Database, SetupError
from throttled.policyd.table import RateLimitTable, mysql_code

_FIRST_STATEMENTS = {
    # For each transaction, since a pooler may hand the session on. sqlx keeps rdate in UTC.
    "postgresql": "SET LOCAL TIME ZONE 'UTC'; SET LOCAL lock_timeout = '1s'; "
    "SET LOCAL statement_timeout = '5s'; SET LOCAL idle_in_transaction_session_timeout = '5s'",
    # SQLite has no FOR UPDATE.
    "sqlite": "BEGIN IMMEDIATE",
}
_ATTEMPTS = 3
_RETRY_SECONDS = TIMEOUT_SECONDS * 0.9
# Shorter than a firewall remembers an idle connection.
_RECONNECT_SECONDS = 300
_MYSQL_DEADLOCK = 1213

Result = TypeVar("Result")


class Link:
    """`check` and `charge` block, and are for one thread at a time. `cut` is for any other."""

    def __init__(self, database: Database, table: RateLimitTable) -> None:
        self._database = database
        self._table = table
        self._was_cut = False
        self._socket: socket.socket | None = None
        self._socket_lock = threading.Lock()
        driver, extra = DRIVERS[database.dialect]
        try:
            self._engine = sa.create_engine(
                f"{database.dialect}+{driver}://",
                creator=self._connect,
                poolclass=sa.QueuePool,
                pool_size=1,
                pool_recycle=-1 if database.dialect == "sqlite" else _RECONNECT_SECONDS,
                pool_reset_on_return=None,
                isolation_level="READ COMMITTED" if database.dialect == "postgresql" else None,
            )
        except ImportError as error:
            raise SetupError(
                f"this DSN needs {driver} ({error}): "
                f"install throttled with its extra, mail-throttled[{extra}]"
            ) from None
        sa.event.listen(self._engine, "begin", self._begin)
        sa.event.listen(self._engine, "close", lambda *_: self._hold_socket(None))

    def check(self) -> None:
        self._transact(self._table.check)

    def charge(self, batch: Mapping[str, int]) -> dict[str, int]:
        """As the table's. An error that one of several logins may have caused leaves all out."""
        committing = False

        def work(connection: sa.Connection) -> dict[str, int]:
            nonlocal committing
            passed = self._table.charge(connection, batch)
            committing = True
            return passed

        try:
            return self._transact(work)
        except DBAPIError as error:
            if len(batch) == 1 or committing or _sqlite_is_locked(error):
                raise
            return {}

    def cut(self) -> None:
        """Wake a thread that waits for the server, and start the next call on a new connection."""
        self._was_cut = self._database.dialect != "sqlite"
        with self._socket_lock, contextlib.suppress(OSError):
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Close the connection, unless a thread is using it."""
        self._engine.dispose()

    def _connect(self) -> Any:
        connect = self._engine.dialect.loaded_dbapi.connect
        if self._database.dialect == "mysql":
            connect = _with_shared_tls_context(connect)
        connection = connect(**self._database.connect_arguments)
        if self._database.dialect == "postgresql":
            # psycopg has no read timeout. The copy stays valid even when it closes its own.
            self._hold_socket(socket.socket(fileno=os.dup(connection.fileno())))
        return connection

    def _hold_socket(self, sock: socket.socket | None) -> None:
        with self._socket_lock:
            if self._socket:
                self._socket.close()
            self._socket = sock

    def _transact(self, work: Callable[[sa.Connection], Result]) -> Result:
        if self._was_cut:
            self._was_cut = False
            self.close()
        deadline = time.monotonic() + _RETRY_SECONDS
        failures = 0
        while True:
            with self._engine.connect() as connection:
                started, committing = time.monotonic(), False
                try:
                    result = work(connection)
                    committing = True
                    connection.commit()
                    return result
                except DBAPIError as error:
                    if _lost_a_race(error):
                        # After a failed COMMIT, SQLite's transaction is still open.
                        connection.connection.rollback()
                    else:
                        failures += 1
                        self._table.forget_shape()
                        # It may lead to a former primary, or to a file that was replaced.
                        connection.invalidate()
                        if committing:
                            raise  # it may have been counted
                    now = time.monotonic()
                    if failures == _ATTEMPTS or now + (now - started) > deadline or self._was_cut:
                        raise

    def _begin(self, connection: sa.Connection) -> None:
        if statement := _FIRST_STATEMENTS.get(self._database.dialect):
            connection.exec_driver_sql(statement)


@functools.cache
def _with_shared_tls_context(pymysql_connection: Any) -> Any:
    """For optional TLS, PyMySQL loads every public authority at each connect, to verify nothing.

    When all links connect at once on a busy host, that alone can take up the timeout.
    """
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unverified.check_hostname = False
    unverified.verify_mode = ssl.CERT_NONE
    methods = {"_create_ssl_ctx": lambda _, given: given or unverified}
    return type("Connection", (pymysql_connection,), methods)


def _sqlite_is_locked(error: DBAPIError) -> bool:
    return getattr(error.orig, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _lost_a_race(error: DBAPIError) -> bool:
    """Whether nothing was counted, and the same transaction may well succeed at once."""
    return (
        _sqlite_is_locked(error)
        or getattr(error.orig, "sqlstate", None) in ("40001", "40P01")
        or mysql_code(error) == _MYSQL_DEADLOCK
    )
