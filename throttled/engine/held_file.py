"""The records of held mail on disk: a SQLite file of its own, written from a thread.

It is this host's alone, as the hold queue is. It is made when the first message is held.
"""

import contextlib
import json
import logging
import os
import sqlite3
import time
from pathlib import Path

import trio

from throttled.engine.held import Debt, HeldMessage, Journal, State
from throttled.stores.base import StoreError

log = logging.getLogger(__name__)

FILE_NAME = "held.sqlite"
VERSION = 1
_PATIENCE_SECONDS = 3  # less than Postfix has
_SYNC_SECONDS = 1
_RETRY_SECONDS = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS held (
    queue_id TEXT PRIMARY KEY, number INTEGER NOT NULL, held_at REAL NOT NULL,
    is_queued INTEGER NOT NULL, state TEXT NOT NULL, changed_ns INTEGER NOT NULL,
    missing_since REAL NOT NULL, details TEXT NOT NULL
) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""


class HeldFile(Journal):
    """Owns the connection, and the changes that are not written yet."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._connection: sqlite3.Connection | None = None
        self._changes: dict[str, HeldMessage | None] = {}
        self._changed = trio.Event()
        self._written = trio.Event()  # set when `_changes` are on disk
        self._writing: trio.Event | None = None
        self._is_behind = False
        self._will_sync = False
        self._unread: str | None = None

    def load(self) -> list[HeldMessage]:
        """Blocks. A file that cannot be read stops no mail, and is never overwritten."""
        try:
            if not self.path.exists():
                return []
            rows = self._connect().execute("SELECT * FROM held ORDER BY number")
            return [_message(*row) for row in rows]
        except (sqlite3.OperationalError, OSError, StoreError) as error:
            self.error = self._unread = f"cannot read {self.path}: {error}"
            log.error("%s; until it is read at a restart, its mail stays on hold", self.error)
            return []
        except (sqlite3.DatabaseError, ValueError, TypeError, KeyError) as error:
            self.close()
            aside = self.path.with_name(f"{FILE_NAME}.damaged-{int(time.time())}")
            for suffix in ("", "-wal", "-shm"):
                with contextlib.suppress(OSError):
                    Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
            log.error(
                "%s is damaged (%s), and was moved to %s. The mail that it listed stays on hold: "
                "find it with `postqueue -p`, and release it with `postsuper -H`",
                *(self.path, error, aside.name),
            )
            return []

    def put(self, queue_id: str, message: HeldMessage | None) -> None:
        self._changes[queue_id] = message
        self._changed.set()

    async def saved(self) -> None:
        """Once the disk has been too slow, nobody waits until it has caught up."""
        written = self._written if self._changes else self._writing
        if written is not None and not self._is_behind and not self.error:
            with trio.move_on_after(_PATIENCE_SECONDS) as patience:
                await written.wait()
            self._is_behind = patience.cancelled_caught

    async def run(self) -> None:
        """Write until cancelled, and then what is left."""
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    await self._changed.wait()
                    await self._write_changes()
                    if self.error:
                        await trio.sleep(_RETRY_SECONDS)
                    elif not self._will_sync:
                        self._will_sync = True
                        nursery.start_soon(self._sync_soon)
        finally:
            with trio.CancelScope(shield=True):
                if self._changes:
                    await self._write_changes()
                if self._connection:
                    await trio.to_thread.run_sync(self.close)

    async def _sync_soon(self) -> None:
        """A commit only reaches the kernel. This takes it through a loss of power."""

        def sync() -> None:
            with contextlib.suppress(OSError), open(f"{self.path}-wal", "rb") as file:
                os.fsync(file.fileno())

        await trio.sleep(_SYNC_SECONDS)
        self._will_sync = False
        await trio.to_thread.run_sync(sync, abandon_on_cancel=True)

    async def _write_changes(self) -> None:
        changes, self._changes, self._changed = self._changes, {}, trio.Event()
        self._writing, self._written = self._written, trio.Event()
        try:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._write, changes)
            if self.error and not self._unread:
                log.info("%s is being written again", self.path)
            self.error = self._unread
        except (sqlite3.Error, OSError, StoreError) as error:
            if not self.error:
                log.error("cannot write %s, so `queue` defers SMTP mail: %s", self.path, error)
            self.error = f"cannot write {self.path}: {error}"
            self._changes = changes | self._changes
            self._changed.set()
        self._writing.set()
        self._writing, self._is_behind = None, False

    def _write(self, changes: dict[str, HeldMessage | None]) -> None:
        # No room is left to the mail here, since it is stranded without its record.
        with self._connect() as connection:
            connection.executemany(
                "DELETE FROM held WHERE queue_id = ?",
                [(queue_id,) for queue_id, message in changes.items() if message is None],
            )
            connection.executemany(
                "INSERT OR REPLACE INTO held VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                [_row(message) for message in changes.values() if message],
            )

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            if not self.path.exists():
                self.path.touch(0o600)
            connection = sqlite3.connect(self.path, check_same_thread=False)
            with contextlib.ExitStack() as failure:
                failure.callback(connection.close)
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                if version > VERSION:
                    raise StoreError(f"it is from a newer release (version {version})")
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = NORMAL")
                if not version:
                    connection.executescript(_SCHEMA)
                failure.pop_all()
            self._connection = connection
        return self._connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None


def _row(message: HeldMessage) -> tuple[object, ...]:
    names = ("key", "throttle", "reason", "event", "debts", "lines")
    details = json.dumps({name: getattr(message, name) for name in names}, default=bytes.hex)
    return (
        *(message.queue_id, message.number, message.held_at, message.is_queued),
        *(message.state.value, message.changed_ns, message.missing_since, details),
    )


def _message(
    queue_id: str,
    number: int,
    held_at: float,
    is_queued: int,
    state: str,
    changed_ns: int,
    missing_since: float,
    details: str,
) -> HeldMessage:
    fields = json.loads(details)
    fields["debts"] = tuple(
        Debt(throttle, key, cost, tuple(map(bytes.fromhex, digests)))
        for throttle, key, cost, digests in fields["debts"]
    )
    fields["lines"] = tuple((throttle, key) for throttle, key in fields["lines"])
    return HeldMessage(
        queue_id,
        held_at,
        bool(is_queued),
        state=State(state),
        changed_ns=changed_ns,
        missing_since=missing_since,
        number=number,
        **fields,
    )
