"""Keeps each throttle's rows fresh while the daemon runs, and the last good ones over a restart."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import trio

from throttled.disk import require_room
from throttled.plans.lookup import Plans
from throttled.plans.reading import read_rows, warnings_of
from throttled.plans.rows import Rows
from throttled.plans.sources import FileSource, ReadError

log = logging.getLogger(__name__)

# How long a start or a reload waits for rows, before it goes on with those that it has.
FIRST_READ_SECONDS = 5
_RETRY_SECONDS = 30
_READERS = 4
# After a reload, the old feed's thread may still be writing the same file.
_saving = threading.Lock()


class Feed:
    """One throttle's source over time. It owns the file that holds the last good rows."""

    def __init__(self, throttle: str, plans: Plans, folder: Path) -> None:
        self.throttle = throttle
        self.plans = plans
        self.saved = folder / f"{throttle}.rows"
        self.read_at: float | None = None
        self.error: str | None = None
        self.tried = trio.Event()
        self.life = trio.CancelScope()
        self._save_error: str | None = None
        self._saved_checksum: int | None = None

    def restore(self, before: "Feed | None") -> None:
        """Take the rows from before a reload, or else from before a restart. Blocks."""
        if before and before.plans.rows:
            self.plans.use(before.plans.rows)
            self.read_at = before.read_at
            return
        try:
            self.plans.use(rows := Rows(self.saved.read_bytes()))
            self.read_at, self._saved_checksum = self.saved.stat().st_mtime, rows.checksum
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            log.error("the saved rows in %s are not used: %s", self.saved, error)

    async def run(self, readers: trio.CapacityLimiter, on_new_rows: Callable[[], None]) -> None:
        source = self.plans.source
        with self.life:
            while True:
                version = await self._file_version()
                before = self.plans.rows
                async with readers:
                    await self._refresh()
                if self.plans.rows is not before:
                    on_new_rows()
                self.tried.set()
                with trio.move_on_after(_RETRY_SECONDS if self.error else float("inf")):
                    if isinstance(source, FileSource):
                        await self._wait_for_change(version)
                    else:
                        await trio.sleep(source.refresh)

    def status(self) -> dict[str, Any]:
        rows = self.plans.rows
        return {
            "throttle": self.throttle,
            "source": str(self.plans.source),
            "read_at": self.read_at and int(self.read_at),
            "rows": rows.summary.rows if rows else 0,
            "wrong_rows": rows.summary.wrong_rows if rows else 0,
            "error": self.error,
        }

    def warnings(self) -> list[str]:
        rows = self.plans.rows
        problems = [self.error and f"cannot read {self.error}", self._save_error]
        return [*filter(None, problems), *(warnings_of(rows) if rows else ())]

    async def _refresh(self) -> None:
        try:
            rows = await read_rows(self.plans)
        except Exception as fault:  # whatever goes wrong with a source must not end the daemon
            error = fault if isinstance(fault, ReadError) else f"{self.plans.source}: {fault!r}"
            if str(error) != self.error:
                left = "the last good rows stay" if self.plans.rows else "its own limits apply"
                log.error("throttle %s: cannot read %s; %s", self.throttle, error, left)
            self.error = str(error)
            return
        old = self.plans.rows
        changed = old is None or old.checksum != rows.checksum
        await trio.to_thread.run_sync(self._adopt, rows, changed)
        if changed or self.error:
            log.info(
                "throttle %s: read %d rows of %s",
                *(self.throttle, rows.summary.rows, self.plans.source),
            )
        known = warnings_of(old) if old and self.tried.is_set() else []
        for warning in warnings_of(rows):
            if warning not in known:
                log.warning("throttle %s: %s", self.throttle, warning)
        self.read_at, self.error = time.time(), None

    def _adopt(self, rows: Rows, changed: bool) -> None:
        if changed:
            self.plans.use(rows)
        try:
            with _saving:
                self._save(rows)
            self._save_error = None
        except OSError as error:
            problem = f"cannot save {self.saved}, so a restart loses its rows: {error.strerror}"
            if problem != self._save_error:
                log.error("%s", problem)
            self._save_error = problem

    def _save(self, rows: Rows) -> None:
        """The file's time says when the source last gave these rows."""
        if rows.checksum == self._saved_checksum and self.saved.exists():
            os.utime(self.saved)
            return
        self.saved.parent.mkdir(0o700, parents=True, exist_ok=True)
        require_room(self.saved.parent, len(rows.data))
        draft = self.saved.with_name(f"{self.saved.name}.new")
        with draft.open("wb") as file:
            file.write(rows.data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.saved)
        self._saved_checksum = rows.checksum

    async def _wait_for_change(self, version: object) -> None:
        """A change counts once it has stood from one look to the next: it may be half written."""
        seen = version
        while True:
            await trio.sleep(self.plans.source.refresh)
            before, seen = seen, await self._file_version()
            if seen == before != version:
                return

    async def _file_version(self) -> object:
        if not isinstance(source := self.plans.source, FileSource):
            return None
        try:
            status = await trio.to_thread.run_sync(source.path.stat, abandon_on_cancel=True)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Feeds:
    """The feeds of the config that is in force. Their tasks live in `nursery`."""

    def __init__(
        self, state_dir: Path, nursery: trio.Nursery, on_new_rows: Callable[[], None]
    ) -> None:
        self.current: dict[str, Feed] = {}
        self._folder = state_dir / "limits_from"
        self._nursery = nursery
        self._on_new_rows = on_new_rows
        self._readers = trio.CapacityLimiter(_READERS)

    async def follow(self, wanted: Mapping[str, Plans], starting: bool = False) -> None:
        """Give each throttle its rows. Call it before the rules are put in force."""
        feeds = {name: Feed(name, plans, self._folder) for name, plans in wanted.items()}
        for old in self.current.values():
            old.life.cancel()
        for name, feed in feeds.items():
            await trio.to_thread.run_sync(feed.restore, self.current.get(name))
        for feed in feeds.values():
            self._nursery.start_soon(feed.run, self._readers, self._on_new_rows)
        with trio.move_on_after(FIRST_READ_SECONDS):
            for feed in feeds.values():
                # At a start the mail waits too, and must not wait for a database that hangs.
                if not (starting and feed.plans.rows) or isinstance(feed.plans.source, FileSource):
                    await feed.tried.wait()
        self.current = feeds
        await trio.to_thread.run_sync(self._remove_unused)

    def _remove_unused(self) -> None:
        used = {feed.saved for feed in self.current.values()}
        with contextlib.suppress(OSError):
            for path in set(self._folder.glob("*.rows")) - used:
                path.unlink()
