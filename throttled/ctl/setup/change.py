"""A change to config files: showing it, making it, and taking it back."""

import contextlib
import difflib
import ipaddress
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import click

from throttled.ctl.output import say
from throttled.sockets import Address, InetAddress

MAX_FILE_BYTES = 4 * 1024 * 1024
_SECRET = re.compile(r"(Bearer |nonce = |^[-+ ](?=\S+$)).+")
_COLOURS = {"+": "green", "-": "red", "@": "cyan"}
# Postfix waits until a config file is this old, in case it is still being written.
_SETTLED_SECONDS = 2


class UnsureError(Exception):
    """Setup leaves the config alone. `lines` are what the admin can add by hand."""

    def __init__(self, reason: str, lines: str = "") -> None:
        super().__init__(reason)
        self.lines = lines


class Edit(NamedTuple):
    """A file's text before and after. None is a file that does not exist."""

    path: Path
    before: str | None
    after: str | None
    secret_of: int | None = None  # the one user who may read it; its secrets are not shown


class Server(Protocol):
    """Postfix or Dovecot. Its methods raise UnsureError, UncheckableError or ClickException."""

    name: str
    areas: list[str]  # of doctor's, those that judge the change

    def edits(self) -> list[Edit]: ...

    def edits_to_undo(self) -> list[Edit]: ...

    def prepare(self) -> None:
        """Install what the new config will need."""

    def check(self) -> None:
        """Have the server's own tools judge the files as they are now."""

    def take_up(self) -> str:
        """Have the running server use the files as they are now. Returns what was done."""


def read(path: Path) -> str | None:
    """Any bytes and line ends come back as they were."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise click.ClickException(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise click.ClickException(f"{path} is larger than {MAX_FILE_BYTES >> 20} MiB")
    return content.decode(errors="surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def with_line_ends_of(text: str, lines: str) -> str:
    return lines.replace("\n", "\r\n") if text.partition("\n")[0].endswith("\r") else lines


def reachable_at(addresses: list[Address]) -> InetAddress | None:
    """The first TCP address, as a client on this host has to write it."""
    for each in addresses:
        if isinstance(each, InetAddress):
            host = ipaddress.ip_address(each.host)
            loopback = "127.0.0.1" if host.version == 4 else "::1"
            return InetAddress(loopback, each.port) if host.is_unspecified else each
    return None


def show(edit: Edit) -> None:
    texts = (edit.before, edit.after)
    before, after = (as_bytes(text or "").decode(errors="replace").splitlines() for text in texts)
    old, new = ("/dev/null" if text is None else str(edit.path) for text in texts)
    for line in difflib.unified_diff(before, after, old, new, lineterm=""):
        shown = line if edit.secret_of is None else _SECRET.sub(r"\1(hidden)", line)
        say(shown.expandtabs(), _COLOURS.get(line[0]))


@contextlib.contextmanager
def applied(edits: list[Edit]) -> Iterator[None]:
    """Back the files up and change them. Any exception, Ctrl-C too, puts them back."""
    for edit in edits:
        if read(edit.path) != edit.before:
            raise click.ClickException(f"{edit.path} has changed meanwhile: run setup again")
    with contextlib.ExitStack() as undo:
        backups = {edit.path: _back_up(edit.path) for edit in edits if edit.before is not None}
        for edit in edits:
            like = backups.get(edit.path)
            _write(edit.path, edit.after, like, edit.secret_of)
            undo.callback(_write, edit.path, edit.before, like)
        yield
        undo.pop_all()


def _back_up(path: Path) -> Path:
    """Its name does not end in .conf, so no include takes it up."""
    stem = f"{path.name}.before-throttled-{time.strftime('%Y%m%d-%H%M%S')}"
    backup = _first_free(path.with_name(stem + (f"-{n}" if n else "")) for n in range(1000))
    with _writing(backup):
        backup.touch(0o600, exist_ok=False)
        shutil.copyfile(path, backup)
        _copy_access(path, backup)
    say(f"Kept {backup}")
    return backup


def _first_free(paths: Iterable[Path]) -> Path:
    return next(path for path in paths if not os.path.lexists(path))


def _write(path: Path, text: str | None, like: Path | None, secret_of: int | None = None) -> None:
    """By a rename, so that no server reads half a file. A link stays, and its target changes."""
    with _writing(path):
        if text is None:
            path.unlink(missing_ok=True)
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".throttled-", dir=target.parent) as staging:
            staged = Path(staging, "staged")
            with staged.open("wb") as file:
                file.write(as_bytes(text))
                file.flush()
                os.fsync(file.fileno())
            if like:
                _copy_access(like, staged)
            elif secret_of is None:
                staged.chmod(0o644)
            else:
                staged.chmod(0o600)
                os.chown(staged, secret_of, -1)
            settled = time.time() - _SETTLED_SECONDS
            os.utime(staged, (settled, settled))
            staged.replace(target)


def _copy_access(source: Path, target: Path) -> None:
    info = source.stat()
    os.chown(target, info.st_uid, info.st_gid)
    shutil.copystat(source, target)  # with access control lists and SELinux labels


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "; run setup as root" if isinstance(error, PermissionError) else ""
        raise click.ClickException(f"cannot write {path}: {error.strerror}{hint}") from None
