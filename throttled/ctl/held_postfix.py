"""Postfix's hold queue, as root sees and changes it. It takes nothing but queue IDs."""

import contextlib
import functools
import json
import os
import re
import stat
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click

from throttled.ctl.doctor.postconf import TOKEN
from throttled.ctl.doctor.programs import find_program
from throttled.ctl.held_lifetime import restart_lifetime
from throttled.hold_queue import Sighting
from throttled.text import printable

_SECONDS = 300
# Each takes a process. Those beyond are sent together, in Postfix's order.
_SENT_IN_ORDER = 500
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
# By setting: postmap's flags, which make it read a message as Postfix's cleanup does.
_CHECKS = {
    "header_checks": "-hmq",
    "mime_header_checks": "-hmq",
    "nested_header_checks": "-hmq",
    "milter_header_checks": "-hq",
    "body_checks": "-bmq",
}
_SETTINGS = (
    *("config_directory", "queue_directory", "multi_instance_directories", "defer_transports"),
    *("maximal_queue_lifetime", "bounce_queue_lifetime", *_CHECKS),
)
_HOLDS = re.compile(rb"\thold\b", re.IGNORECASE)


class PostfixError(click.ClickException):
    """One of Postfix's programs is missing, or has failed."""


class _File(NamedTuple):
    path: str
    changed_ns: int
    half_spent_at: float


class Instance:
    """One Postfix instance. It releases only what its last `look` found on hold."""

    def __init__(self, folder: Path | None) -> None:
        self._options = ("-c", str(folder)) if folder else ()
        values = self._run("postconf", "-hx", *_SETTINGS).decode(errors="replace").split("\n")
        self.settings = dict(zip(_SETTINGS, values, strict=False))
        self._queue = Path(self.settings["queue_directory"])
        self._files: dict[str, _File] = {}

    @functools.cached_property
    def _tables(self) -> dict[tuple[str, str], str]:
        """The tables of checks that may hold mail, in any service, with their settings' names."""
        settings = [(name, self.settings[name]) for name in _CHECKS]
        for line in self._run("postconf", "-Px").decode(errors="replace").splitlines():
            place, _, value = line.partition(" = ")
            settings.append((place.rpartition("/")[2], value))
        return {
            (table, _CHECKS[name]): name
            for name, value in reversed(settings)
            if name in _CHECKS
            for table in TOKEN.findall(value)
            if _may_hold(table)
        }

    def look(self, queue_ids: set[str]) -> Iterator[Sighting]:
        """A message goes from `incoming` to `hold`, so in this order none is overlooked."""
        arriving = {i for i, _ in self._scan("incoming", queue_ids)}
        files = dict(self._scan("hold", queue_ids))
        arriving |= files.keys()
        for line in self._run("postqueue", "-j").splitlines():
            entry = json.loads(line.decode(errors="replace"), strict=False)
            if (queue_id := entry["queue_id"]) not in queue_ids:
                continue
            if entry["queue_name"] != "hold":
                arriving.discard(queue_id)
                yield Sighting(queue_id, "elsewhere")
            elif queue_id in files:
                with contextlib.suppress(FileNotFoundError):
                    status = os.lstat(files[queue_id])
                    arriving.discard(queue_id)
                    half_spent_at = entry["arrival_time"] + self._lifetime(entry["sender"]) / 2
                    self._files[queue_id] = _File(
                        files[queue_id], status.st_ctime_ns, half_spent_at
                    )
                    yield Sighting(
                        queue_id, "hold", entry["arrival_time"], status.st_mtime, status.st_ctime_ns
                    )
        yield from (Sighting(queue_id, "arriving") for queue_id in arriving)

    def still_holds(self, queue_id: str) -> bool:
        """Whether it is just as `look` found it."""
        try:
            file = self._files[queue_id]
            status = os.lstat(file.path)
        except (KeyError, FileNotFoundError):
            return False
        return stat.S_ISREG(status.st_mode) and status.st_ctime_ns == file.changed_ns

    def other_holder(self, queue_id: str) -> str | None:
        """The site's check that holds this message too. Postfix keeps no note of who held one."""
        message = self._run("postcat", "-hbq", queue_id) if self._tables else b""
        for (table, flags), name in self._tables.items():
            if _HOLDS.search(self._run("postmap", flags, "-", table, given=message, fine=(0, 1))):
                return name
        return None

    def release(self, queue_ids: Sequence[str]) -> None:
        """Send them now, in this order."""
        now = time.time()
        old = [i for i in queue_ids if self._files[i].half_spent_at < now]
        # Requeuing also gives a new lifetime, but applies aliases and always_bcc a second time.
        requeued = {i for i in old if not restart_lifetime(self._files[i].path, now)}
        released = [i for i in queue_ids if i not in requeued]
        for flag, chosen in (("-r", requeued), ("-H", released)):
            if chosen:
                self._run("postsuper", flag, "-", "hold", given="\n".join([*chosen, ""]).encode())
        # They are off hold now. If Postfix is not running, it finds them when it starts.
        with contextlib.suppress(PostfixError):
            if requeued:
                self._run("postkick", "public", "pickup", "W")
            # This would overrule an admin who has stopped a transport.
            for queue_id in [] if self.settings["defer_transports"] else released[:_SENT_IN_ORDER]:
                self._run("postqueue", "-i", queue_id)
        if released:
            with contextlib.suppress(PostfixError):
                self._run("postkick", "public", "qmgr", "D")

    def _lifetime(self, sender: str) -> float:
        is_bounce = sender in ("", "MAILER-DAEMON")
        value = self.settings["bounce_queue_lifetime" if is_bounce else "maximal_queue_lifetime"]
        found = re.fullmatch(r"(\d+)([smhdw]?)", value.strip())
        return int(found[1]) * _UNITS[found[2] or "d"] if found else 0

    def _scan(self, queue: str, queue_ids: set[str]) -> Iterator[tuple[str, str]]:
        def fail(error: OSError) -> None:
            raise PostfixError(printable(f"{error.filename}: {error.strerror}"))

        for folder, _, names in os.walk(self._queue / queue, onerror=fail):
            yield from ((name, f"{folder}/{name}") for name in names if name in queue_ids)

    def _run(
        self, name: str, *arguments: str, given: bytes = b"", fine: tuple[int, ...] = (0,)
    ) -> bytes:
        if (program := find_program(name)) is None:
            raise PostfixError(f"{name} is missing; run this on the host of Postfix")
        command = [program, *self._options, *arguments]
        try:
            result = subprocess.run(command, input=given, capture_output=True, timeout=_SECONDS)
        except (subprocess.TimeoutExpired, OSError) as error:
            raise PostfixError(printable(f"{name} failed: {error}")) from None
        if result.returncode not in fine or b"fatal: " in result.stderr:
            said = result.stderr.decode(errors="replace").strip().splitlines()
            raise PostfixError(printable(said[-1] if said else f"{name} failed"))
        return result.stdout


def find_instances(folders: Sequence[Path]) -> list[Instance]:
    """Those given, or else the default instance and all that postmulti knows."""
    if folders:
        return [Instance(folder) for folder in folders]
    default = Instance(None)
    others = default.settings["multi_instance_directories"].replace(",", " ").split()
    return [default, *(Instance(Path(folder)) for folder in others)]


def _may_hold(table: str) -> bool:
    """Asking a table takes a process for each message, and most tables never hold one."""
    kind, _, path = table.partition(":")
    if kind in ("regexp", "pcre") and path.startswith("/"):
        with contextlib.suppress(OSError):
            rules = Path(path).read_bytes()
            return re.search(rb"(?im)^[^#\n]*\shold\b", rules) is not None
    return True
