"""The Dovecot that runs with a config, and whether a reload is enough for it."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from throttled.ctl.doctor.doveconf import DovecotSettings
from throttled.ctl.installed_dovecot import SETTINGS_FILE, InstalledDovecot


class RunningDovecot(NamedTuple):
    pid: int
    started_at: float

    def needs_restart(self, dovecot: InstalledDovecot) -> bool:
        """2.4 learns of our setting only as it starts. Until then it refuses to reload."""
        with contextlib.suppress(OSError):
            return (dovecot.module_dir / SETTINGS_FILE).stat().st_ctime > self.started_at
        return False


def find_running(settings: DovecotSettings) -> RunningDovecot | None:
    pid_file = Path(settings.text("base_dir"), "master.pid")
    with contextlib.suppress(OSError, ValueError):
        pid = int(pid_file.read_text())
        if Path(f"/proc/{pid}/comm").read_text().strip() == "dovecot":
            return RunningDovecot(pid, pid_file.stat().st_mtime)
    return None
