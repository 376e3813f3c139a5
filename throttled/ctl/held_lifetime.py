"""Giving a held message its whole queue lifetime again.

Postfix counts the lifetime from the `create_time` in the queue file, and bounces an older message
at its first temporary failure. No command resets that time but `postsuper -r`, which loses the
message's content filter and copies it to `always_bcc` again. So those digits are overwritten.
"""

import os
import stat

_HEAD_BYTES = 4096
_NAME = b"create_time="


def restart_lifetime(path: str, now: float) -> bool:
    """Returns False, and changes nothing, unless the file is exactly as expected."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        status = os.fstat(descriptor)
        # Postfix's user can write this folder, and must not lead root to another's file.
        is_queue_file = stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and status.st_uid
        digits = str(int(now)).encode()
        offset = is_queue_file and _find_time(os.pread(descriptor, _HEAD_BYTES, 0), len(digits))
        if not offset:
            return False
        os.pwrite(descriptor, digits, offset)
        # A deferred message is tried when its mtime has come.
        os.utime(descriptor, ns=(status.st_atime_ns, status.st_mtime_ns))
    except OSError:
        return False
    finally:
        os.close(descriptor)
    return True


def _find_time(head: bytes, digits: int) -> int | None:
    """A record is a letter, a length and data. The sizes come first, and the times next."""
    offset = 0
    for expected in b"CTA":
        if len(head) < offset + 2 or head[offset] != expected or head[offset + 1] > 127:
            return None
        start, offset = offset + 2, offset + 2 + head[offset + 1]
    value = head[start:offset].removeprefix(_NAME)
    is_time = offset - start == len(_NAME) + digits == len(_NAME) + len(value) and value.isdigit()
    return offset - digits if is_time else None
