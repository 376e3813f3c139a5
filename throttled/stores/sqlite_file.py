"""The SQLite file: its schema, and blocking reads and writes for a worker thread.

Counters are a log of pages, each a msgpack map of throttle name to key to record, in which the
newest record of a key wins. Appending a page costs the same for a million keys as for ten, whereas
a row for each key would rewrite most of a large table every second.
"""

import contextlib
import fcntl
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from throttled.disk import require_room
from throttled.stores.base import Note, StoreError

SCHEMA_VERSION = 1
FILE_NAME = "throttled.sqlite3"
_APPLICATION_ID = int.from_bytes(b"thrt")
_SCHEMA = f"""
    PRAGMA auto_vacuum = INCREMENTAL;
    BEGIN;
    CREATE TABLE counter_pages (id INTEGER PRIMARY KEY, crc32 INTEGER NOT NULL, page BLOB NOT NULL);
    CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT NOT NULL, expires_at REAL);
    CREATE TABLE note_stamps (name TEXT PRIMARY KEY, at REAL NOT NULL, shared INTEGER NOT NULL);
    CREATE TABLE history (name TEXT PRIMARY KEY, blob BLOB NOT NULL);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {SCHEMA_VERSION};
    COMMIT;
"""
# Deleting is spread over many writes, so that none holds up the saving of new counts.
_PAGES_DELETED_AT_ONCE = 16
_JOURNAL_SIZE = 8_000_000
_NOTE_SIZE = 400  # with its stamp and both indexes


class NewerSchemaError(StoreError):
    pass


class CorruptFileError(Exception):
    pass


class Stamp(NamedTuple):
    """When a note was last set or removed, and whether the other hosts have been told."""

    at: float
    shared: bool


@dataclass
class Update:
    pages: list[bytes] = field(default_factory=list)
    notes: dict[str, Note | None] = field(default_factory=dict)
    stamps: dict[str, Stamp | None] = field(default_factory=dict)
    history: dict[str, bytes | None] = field(default_factory=dict)
    obsolete_through: int = 0
    delete_at_once: bool = False
    durable: bool = False  # survive a power cut too, at the price of an fsync


@contextlib.contextmanager
def _corruption_apart() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise CorruptFileError(str(error)) from error
        raise
    except UnicodeDecodeError as error:
        raise CorruptFileError("it holds garbled text") from error


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


class SqliteFile:
    """Methods raise CorruptFileError, sqlite3.Error or OSError. One thread at a time may call."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.first_page = 1
        self.last_page = 0
        self._inode = 0
        self._resources = contextlib.ExitStack()
        self._connection: sqlite3.Connection

    @_corruption_apart()
    def open(self) -> None:
        self.close()
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock_folder()
        if not self.path.exists():
            self.require_room(0)
            self.path.touch(mode=0o600)
        self._inode = self.path.stat().st_ino
        database = sqlite3.connect(self.path, timeout=1, check_same_thread=False)
        self._connection = self._resources.enter_context(contextlib.closing(database))
        # Any Python string can be a name, even one that is not valid Unicode.
        database.text_factory = lambda data: data.decode("utf-8", "surrogatepass")
        if not self._number("SELECT count(*) FROM sqlite_master"):
            database.executescript(_SCHEMA)
        if self._number("PRAGMA application_id") != _APPLICATION_ID:
            raise CorruptFileError("it is not a throttled database")
        version = self._number("PRAGMA user_version")
        if version > SCHEMA_VERSION:
            raise NewerSchemaError(
                f"{self.path} has schema version {version}, from a newer release; this release "
                f"reads version {SCHEMA_VERSION}. Upgrade throttled, or move the file away"
            )
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise CorruptFileError(verdict)
        self.first_page = self._number("SELECT ifnull(min(id), 1) FROM counter_pages")
        self.last_page = self._number("SELECT ifnull(max(id), 0) FROM counter_pages")

    def require_room(self, size: int) -> None:
        """What is written takes room twice for a while: in the journal, and in the file."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        require_room(self.path.parent, size + min(size, _JOURNAL_SIZE))

    def close(self) -> None:
        self._resources.close()

    def finish(self) -> None:
        """Leave WAL mode, in which the file could not be read from a full or read-only disk."""
        with contextlib.suppress(sqlite3.Error):
            self._connection.execute("PRAGMA journal_mode = DELETE")

    def set_aside(self) -> Path:
        """Rename the file and its journal, under a name that nothing has yet."""
        stem = f"{self.path}.corrupt-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        while os.path.lexists(stem):
            stem += "_"
        # Renamed before closing, since closing would merge the journal into the file.
        for suffix in ("", "-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{self.path}{suffix}", stem + suffix)
        self.close()
        return Path(stem)

    @_corruption_apart()
    def read_pages(self, below: int) -> list[tuple[int, bytes]]:
        """A few of the newest pages with an id under `below`, newest first."""
        query = "SELECT id, crc32, page FROM counter_pages WHERE id < ? ORDER BY id DESC LIMIT 16"
        rows = self._connection.execute(query, (below,)).fetchall()
        for number, checksum, page in rows:
            if not isinstance(page, bytes) or zlib.crc32(page) != checksum:
                raise CorruptFileError(f"counter page {number} fails its checksum")
        return [(number, page) for number, _, page in rows]

    @_corruption_apart()
    def read_notes_and_history(self) -> tuple[dict[str, Note], dict[str, bytes]]:
        notes = self._connection.execute("SELECT name, text, expires_at FROM notes").fetchall()
        history = self._connection.execute("SELECT name, blob FROM history").fetchall()
        return {name: Note(text, until) for name, text, until in notes}, dict(history)

    @_corruption_apart()
    def read_stamps(self) -> dict[str, Stamp]:
        rows = self._connection.execute("SELECT name, at, shared FROM note_stamps")
        return {name: Stamp(at, bool(shared)) for name, at, shared in rows}

    @_corruption_apart()
    def write(self, update: Update) -> None:
        self._check_still_there()
        blobs = (*update.pages, *filter(None, update.history.values()))
        self.require_room(sum(map(len, blobs)) + _NOTE_SIZE * len(update.notes))
        database = self._connection
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA journal_size_limit = {_JOURNAL_SIZE}")
        database.execute("PRAGMA secure_delete = FAST")
        database.execute(f"PRAGMA synchronous = {'FULL' if update.durable else 'NORMAL'}")
        keep_from = update.obsolete_through + 1
        if not update.delete_at_once:
            keep_from = min(keep_from, self.first_page + _PAGES_DELETED_AT_ONCE)
        with database:
            for number, page in enumerate(update.pages, self.last_page + 1):
                database.execute(
                    "INSERT INTO counter_pages VALUES (?, ?, ?)", (number, zlib.crc32(page), page)
                )
            database.execute("DELETE FROM counter_pages WHERE id < ?", (keep_from,))
            for name, note in update.notes.items():
                row = note and (_utf8(note.text), note.expires_at)
                self._replace("notes", name, "CAST(? AS TEXT), ?", row)
            for name, stamp in update.stamps.items():
                self._replace("note_stamps", name, "?, ?", stamp)
            for name, blob in update.history.items():
                self._replace("history", name, "?", None if blob is None else (blob,))
            # Touches the file even in an empty update, which then shows whether it is writable.
            database.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
        self.last_page += len(update.pages)
        self.first_page = max(self.first_page, keep_from)
        if self._number("PRAGMA freelist_count") > 0.75 * self._number("PRAGMA page_count"):
            database.executescript("PRAGMA incremental_vacuum(2000)")

    def _replace(self, table: str, name: str, columns: str, row: tuple[object, ...] | None) -> None:
        if row is None:
            query = f"DELETE FROM {table} WHERE name = CAST(? AS TEXT)"
        else:
            query = f"REPLACE INTO {table} VALUES (CAST(? AS TEXT), {columns})"
        self._connection.execute(query, (_utf8(name), *(row or ())))

    def _check_still_there(self) -> None:
        """SQLite would go on writing to a file that has been deleted or replaced."""
        if self.path.stat().st_ino != self._inode:
            # The journal is the old file's, and would ruin the new one.
            for suffix in ("-wal", "-shm"):
                Path(f"{self.path}{suffix}").unlink(missing_ok=True)
            raise CorruptFileError("it was replaced while the daemon ran")

    def _number(self, query: str) -> int:
        return int(self._connection.execute(query).fetchone()[0])

    def _lock_folder(self) -> None:
        folder = os.open(self.path.parent, os.O_RDONLY)
        self._resources.callback(os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError("another daemon uses this state_dir") from None
