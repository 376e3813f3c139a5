"""A file that the config names, and that the daemon reads again when it changes."""

import os
from abc import ABC, abstractmethod
from pathlib import Path


class WatchedFile(ABC):
    """Making one raises ValueError if it cannot be read. Later, `error` says so."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: str | None = None
        self._version = self._last_seen = self._current_version()
        self._read()

    def refresh(self) -> bool:
        """Read the file if it has changed since the last attempt, and return whether it had.

        A change counts once it has stood from one call to the next: it may be half written.
        """
        before, version = self._last_seen, self._current_version()
        self._last_seen = version
        if version != before or version == self._version:
            return False
        self._version = version
        try:
            self._read()
            self.error = None
        except ValueError as error:
            self.error = str(error)
        return True

    @abstractmethod
    def log_change(self) -> None:
        """Say what came of a `refresh`."""

    @abstractmethod
    def _read(self) -> None:
        """Raises ValueError, and then leaves the old content in force."""

    def _current_version(self) -> tuple[int, ...] | None:
        # Opened, so that a file that can be read again counts as changed.
        try:
            with self.path.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
