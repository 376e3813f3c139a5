"""Counters in memory, written behind to SQLite. A decision never waits for the disk.

Changed records are appended four times a second. Once the file holds twice as many records as are
live, the live ones are appended again, a part at a time, and the pages before them are deleted. A
crash at any point leaves the newest saved record of every key in the file.
"""

import itertools
import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import msgpack
import trio

from throttled.counting.charge import BucketSet
from throttled.stores.base import Clock, Note, StoreError, StoreStatus
from throttled.stores.memory import DEFAULT_MAX_KEYS, SHARDS, MemoryStore, Shard
from throttled.stores.sqlite_file import (
    CorruptFileError,
    NewerSchemaError,
    SqliteFile,
    Stamp,
    Update,
)

log = logging.getLogger(__name__)

_FLUSH_PAUSE = 0.25
_RETRY_PAUSE = 2.0
_PAGE_ENTRIES = 100
_REWRITE_KEYS_PER_FLUSH = 10_000
_SAMPLE_STEP = 64


@dataclass
class _Rewrite:
    shards: Iterator[tuple[str, Shard]]
    replaces_through: int
    records_replaced: int


class SqliteStore(MemoryStore):
    def __init__(
        self, folder: Path, clock: Clock = time.time, max_keys: int = DEFAULT_MAX_KEYS
    ) -> None:
        super().__init__(clock, max_keys)
        # Only for notes that are, or once were, shared through Redis.
        self.stamps: dict[str, Stamp] = {}
        self._file = SqliteFile(folder)
        self._saving = trio.Lock()
        self._open = False
        self._loaded = False
        self._error: str | None = None
        self._errors = 0
        self._dirty: defaultdict[str, Shard] = defaultdict(dict)
        self._next = Update()
        self._saved_records = 0
        self._obsolete_through = 0
        self._rewrite: _Rewrite | None = None
        self._counts_missing = False  # a write failed, so only a rewrite makes the file whole

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        try:
            await self._save(starting=True)
            async with trio.open_nursery() as nursery:
                await nursery.start(super().run)
                task_status.started()
                while True:
                    await trio.sleep(_RETRY_PAUSE if self._error else _FLUSH_PAUSE)
                    await self._save()
        finally:
            with trio.CancelScope(shield=True):
                if self._loaded:
                    await self._save(durable=True)
                while self._counts_missing and not self._error:
                    await self._save(durable=True)
                if self._open:
                    await trio.to_thread.run_sync(self._file.finish)
                self._file.close()

    async def reset(self, bucket_set: BucketSet, key: str) -> bool:
        found = await super().reset(bucket_set, key)
        if found:
            await self.save_now()
        return found

    async def put_note(self, name: str, note: Note | None) -> None:
        self.mirror_note(name, note, self.new_stamp(name) if name in self.stamps else None)
        await self.save_now()

    def new_stamp(self, name: str) -> Stamp:
        """A stamp that beats the note's last one, even if that came from a faster clock."""
        last = self.stamps.get(name)
        return Stamp(max(self._clock(), last.at + 1e-3 if last else 0), shared=False)

    def mirror_note(self, name: str, note: Note | None, stamp: Stamp | None) -> None:
        """Set a note and its stamp, to be saved together with the next counts."""
        self._next.stamps[name] = stamp
        if stamp is None:
            self.stamps.pop(name, None)
        else:
            self.stamps[name] = stamp
        self._next.notes[name] = note
        if note != self.notes.get(name):
            self._set_note(name, note)

    def put_history(self, name: str, blob: bytes | None) -> None:
        self._next.history[name] = blob

    def tables(self, prefix: str) -> list[str]:
        """Another store may keep tables of its own here, whose entries start as a record does."""
        return [name for name in self._tables if name.startswith(prefix)]

    def get(self, table: str, key: str) -> bytes | None:
        return self._shard(table, key).get(key) if table in self._tables else None

    def put(self, table: str, key: str, entry: bytes | None, past_max_keys: bool = False) -> None:
        if entry is None:
            if self.get(table, key):
                self._remove(table, self._shard(table, key), key)
            return
        shard = self._shard(table, key)
        if past_max_keys and key not in shard:
            shard[key] = entry
            self._keys += 1
        self._write(table, shard, key, entry)

    def pages(self, table: str) -> Iterator[list[tuple[str, bytes]]]:
        """The table may change between two pages."""
        keys = (key for shard in self._tables.get(table, ()) for key in list(shard))
        while some := list(itertools.islice(keys, _PAGE_ENTRIES)):
            yield [(key, entry) for key in some if (entry := self.get(table, key))]

    def drop_if_empty(self, table: str) -> bool:
        if empty := not any(self._tables.get(table, ())):
            self._tables.pop(table, None)
        return empty

    def status(self) -> StoreStatus:
        return replace(
            super().status(),
            kind="sqlite",
            location=str(self._file.path),
            error=self._error,
            errors=self._errors,
        )

    def _changed(self, name: str, key: str, record: bytes) -> None:
        self._dirty[name][key] = record

    def _set_note(self, name: str, note: Note | None) -> None:
        super()._set_note(name, note)
        self._next.notes[name] = note

    async def save_now(self) -> None:
        await self._save(durable=True)
        if self._error:
            raise StoreError(self._error)

    async def _save(self, durable: bool = False, starting: bool = False) -> None:
        # Shielded: a write that was begun must be accounted for.
        with trio.CancelScope(shield=True):
            async with self._saving:
                try:
                    try:
                        await self._open_and_write(durable)
                    except CorruptFileError as error:
                        await self._start_afresh(error)
                        await self._open_and_write(durable)
                except (NewerSchemaError, CorruptFileError, sqlite3.Error, OSError) as error:
                    if starting and isinstance(error, NewerSchemaError):
                        raise
                    self._degrade(error)
                else:
                    if self._error:
                        log.warning("store: %s is written again", self._file.path)
                    self._error = None

    async def _open_and_write(self, durable: bool) -> None:
        reopening = not self._open
        if reopening:
            if self._loaded:
                # A rewrite that runs out of room frees nothing, and the next starts over.
                await trio.to_thread.run_sync(self._file.require_room, self._size_of_counts())
            await trio.to_thread.run_sync(self._file.open)
            if not self._loaded:
                async with self._sweeping:
                    await self._load()
            self._open = self._loaded = True
        update, self._next = self._next, Update()
        update.durable = durable
        rewritten = self._take_pages(update)
        obsolete = rewritten.replaces_through if rewritten else self._obsolete_through
        update.obsolete_through = obsolete
        # The old pages may hold keys whose removal was among the writes that failed.
        update.delete_at_once = self._counts_missing
        work = update.pages or update.notes or update.history or obsolete >= self._file.first_page
        try:
            if work or reopening:
                await trio.to_thread.run_sync(self._file.write, update)
        except Exception:
            self._next.notes = update.notes | self._next.notes
            self._next.stamps = update.stamps | self._next.stamps
            self._next.history = update.history | self._next.history
            raise
        if rewritten:
            self._obsolete_through = obsolete
            self._saved_records -= rewritten.records_replaced
            self._counts_missing = False

    def _size_of_counts(self) -> int:
        """About as many bytes as a rewrite takes, judged by a sample."""
        sample = (shard for shards in self._tables.values() for shard in shards[::_SAMPLE_STEP])
        sizes = (len(key) + len(record) + 4 for shard in sample for key, record in shard.items())
        return sum(sizes) * _SAMPLE_STEP

    def _take_pages(self, update: Update) -> _Rewrite | None:
        """Add the changed records and a part of any rewrite; return a rewrite that this ends."""
        if not self._rewrite and (self._counts_missing or self._saved_records > 2 * self._keys):
            self._rewrite = _Rewrite(self._shards(), self._file.last_page, self._saved_records)
        page, self._dirty = self._dirty, defaultdict(dict)
        ended = None
        if self._rewrite:
            copied = 0
            for name, shard in self._rewrite.shards:
                if shard:
                    page[name].update(shard)
                    copied += len(shard)
                if copied >= _REWRITE_KEYS_PER_FLUSH:
                    break
            else:
                ended, self._rewrite = self._rewrite, None
        if page:
            update.pages.append(msgpack.packb(page, unicode_errors="surrogatepass"))
            self._saved_records += sum(map(len, page.values()))
        return ended

    async def _load(self) -> None:
        """Read the file, newest first. What memory has already is newer still, and wins."""
        notes, history = await trio.to_thread.run_sync(self._file.read_notes_and_history)
        stamps = await trio.to_thread.run_sync(self._file.read_stamps)
        self.history.update(history)
        self.stamps.update({n: stamp for n, stamp in stamps.items() if n not in self._next.stamps})
        for name, note in notes.items():
            if name not in self._next.notes:
                super()._set_note(name, note)
        below = self._file.last_page + 1
        while pages := await trio.to_thread.run_sync(self._file.read_pages, below):
            for _, page in pages:
                self._load_page(page)
                await trio.lowlevel.checkpoint()
            below = pages[-1][0]
        for _, shard in self._shards():
            self._drop_expired(shard)

    def _load_page(self, page: bytes) -> None:
        for name, records in msgpack.unpackb(page, unicode_errors="surrogatepass").items():
            self._saved_records += len(records)
            shards = self._tables[name]
            for key, record in records.items():
                shard = shards[hash(key) % SHARDS]
                if key not in shard:
                    shard[key] = record
                    self._keys += 1

    async def _start_afresh(self, error: CorruptFileError) -> None:
        kept = await trio.to_thread.run_sync(self._file.set_aside)
        log.error("store: %s is corrupt (%s), and is kept as %s", self._file.path, error, kept)
        self._errors += 1
        self._lose_file()
        self._saved_records = 0

    def _degrade(self, error: Exception) -> None:
        problem = f"cannot write {self._file.path}: {getattr(error, 'strerror', None) or error}"
        if not self._error:
            log.error("store: %s; counting in memory until that is mended", problem)
        self._error = problem
        self._errors += 1
        self._lose_file()
        self._dirty.clear()

    def _lose_file(self) -> None:
        self._open = False
        self._rewrite = None
        self._obsolete_through = 0
        self._counts_missing = True
        self._next.notes.update(self.notes)
        self._next.stamps.update(self.stamps)
