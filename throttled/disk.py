"""Leaving the last of a disk to the mail."""

import errno
import os
from pathlib import Path

# Postfix takes mail only while 1.5 times its message_size_limit is free.
_RESERVE = 100 * 2**20
_LARGEST_SHARE = 0.25  # of a small disk


def require_room(folder: Path, size: int = 0) -> None:
    """Raise OSError, as a full disk does, unless `size` more bytes leave the mail its reserve."""
    disk = os.statvfs(folder)
    free = disk.f_bavail * disk.f_frsize
    reserve = min(_RESERVE, disk.f_blocks * disk.f_frsize * _LARGEST_SHARE)
    if disk.f_blocks and free - size < reserve:  # some file systems report no size
        needed = f"{(size + reserve) / 2**20:.1f} MiB"
        raise OSError(
            errno.ENOSPC, f"the disk is nearly full, and is left to the mail until {needed} is free"
        )
