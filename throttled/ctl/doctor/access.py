"""Whether another user could connect to a unix socket, judged as the kernel would."""

import contextlib
import grp
import os
import pwd
import stat
from pathlib import Path
from typing import NamedTuple

from throttled.ctl.doctor.findings import UncheckableError


class Identity(NamedTuple):
    uid: int | None
    gids: frozenset[int]


class Obstacle(NamedTuple):
    path: Path
    mode: int
    gid: int

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def admits_its_group(self) -> bool:
        return bool(self.mode & (stat.S_IXGRP if self.is_folder else stat.S_IWGRP))

    @property
    def group(self) -> str:
        return group_name(self.gid)

    def __str__(self) -> str:
        subject = f"the folder {self.path}" if self.is_folder else "it"
        return f"{subject} has the mode {stat.S_IMODE(self.mode):04o} and the group {self.group}"


def obstacle(identity: Identity, socket: Path, start: Path | None = None) -> Obstacle | None:
    """The first folder that it may not enter, or else the socket if it may not write to that.

    The folders above `start`, its root or working folder, are not on its way.
    """
    if identity.uid == 0:
        return None
    behind = set(Path(os.path.realpath(start)).parents) if start else set()
    way: dict[Path, None] = {}
    for step in (*reversed(socket.parents), socket):
        real = Path(os.path.realpath(step))
        way |= dict.fromkeys((*reversed(real.parents), real))
    for path in (path for path in way if path not in behind):
        try:
            info = path.stat()
        except OSError as error:
            raise UncheckableError(f"{path}: {error.strerror}") from None
        shift = 6 if info.st_uid == identity.uid else 3 if info.st_gid in identity.gids else 0
        if shift != 6 and _has_acl(path):
            raise UncheckableError(f"{path} has an access control list")
        if not (info.st_mode >> shift) & (os.X_OK if stat.S_ISDIR(info.st_mode) else os.W_OK):
            return Obstacle(path, info.st_mode, info.st_gid)
    return None


def _has_acl(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return bool(os.getxattr(path, "system.posix_acl_access"))
    return False


def same_file(one: Path, other: Path) -> bool:
    """Through links and bind mounts; by name if a file is missing or hidden."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def user_entry(user: str) -> pwd.struct_passwd | None:
    with contextlib.suppress(KeyError, OverflowError):
        return pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    return None


def user_id(user: str) -> int | None:
    entry = user_entry(user)
    return int(user) if user.isdecimal() else entry.pw_uid if entry else None


def group_id(group: str) -> int | None:
    with contextlib.suppress(KeyError):
        return int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    return None


def group_name(gid: int) -> str:
    with contextlib.suppress(KeyError):
        return grp.getgrgid(gid).gr_name
    return str(gid)
