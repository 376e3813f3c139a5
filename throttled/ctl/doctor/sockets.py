"""Whether the daemon's unix sockets are there, and closed to strangers."""

import stat
from collections.abc import Iterator
from pathlib import Path

from throttled.ctl.doctor.access import Identity, obstacle
from throttled.ctl.doctor.findings import Finding, UncheckableError
from throttled.ctl.doctor.installation import Installation

_STRANGER = Identity(None, frozenset())
_SPEND = "spend other users' allowances"
_RISKS = {
    "workers": (_SPEND, 'Set socket_mode = "0660" (SocketMode in throttled.socket)'),
    "postfix": (
        _SPEND,
        'Set socket_mode = "0660" in [postfix] (SocketMode in throttled-postfix.socket)',
    ),
    "admin": ("list, block and exempt users", "Give it the mode 0600"),
}


def check(installation: Installation) -> Iterator[Finding]:
    if installation.status is None:
        yield Finding("skipped", "socket_mode", "They exist only while the daemon runs.")
        return
    findings = [
        finding
        for role in _RISKS
        for path in installation.socket_paths(role)
        if (finding := _check_one(role, path))
    ]
    yield from findings or [Finding("ok", "socket_mode", "No unix socket is open to every user.")]


def _check_one(role: str, path: Path) -> Finding | None:
    risk, fix = _RISKS[role]
    try:
        mode = stat.S_IMODE(path.stat().st_mode)
        is_open = mode & stat.S_IWOTH and obstacle(_STRANGER, path) is None
    except FileNotFoundError:
        return Finding(
            "error",
            "socket_missing",
            f"{path} was removed while the daemon was running, so nothing new can connect.",
            "Restart throttled, and its socket units if you use them.",
        )
    except (OSError, UncheckableError) as error:
        return Finding("skipped", "socket_mode", f"Cannot judge {path}: {error}.")
    if not is_open and not (role == "admin" and mode & stat.S_IWGRP):
        return None
    who = "every local user" if is_open else "its whole group"
    return Finding(
        "error" if is_open and role == "admin" else "warning",
        "socket_mode",
        f"{path} has the mode {mode:04o}, so {who} can {risk}.",
        f"{fix}, and restart throttled.",
    )
