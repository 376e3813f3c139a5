"""Restarting a server, which is safe only if systemd is what started it."""

from pathlib import Path

from throttled.ctl.doctor.programs import find_program, output_of

_SECONDS = 300


def is_in_charge() -> bool:
    return Path("/run/systemd/system").is_dir() and find_program("systemctl") is not None


def systemctl(*arguments: str) -> str:
    return output_of(find_program("systemctl") or "systemctl", *arguments, seconds=_SECONDS)


def runs(unit: str, pid: int) -> bool:
    return is_in_charge() and systemctl("show", "--value", "-p", "MainPID", unit).strip() == str(
        pid
    )
