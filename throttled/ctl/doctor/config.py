"""Whether the config is valid, and is the one in force."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from throttled.config.files import read_tree
from throttled.config.loader import Config
from throttled.config.table import Report
from throttled.ctl.doctor.access import same_file
from throttled.ctl.doctor.findings import Finding, counted, listed
from throttled.ctl.doctor.installation import Installation

_RELOAD = "`throttlectl reload`"
_RESTART = "`systemctl restart throttled`"


def check(installation: Installation) -> Iterator[Finding]:
    config, status = installation.config, installation.status
    # A daemon that is down takes no reload, and a reload moves no socket and no store.
    apply = _RESTART if status is None or installation.needs_restart else _RELOAD
    edit = f"Correct the config, and run {apply}."
    for problem in installation.config_problems:
        if problem.endswith("Permission denied") and os.geteuid() != 0:
            yield Finding("skipped", "config", f"{problem}; run doctor as root.")
        elif problem == f"{installation.config_file}: No such file or directory":
            yield Finding("error", "config", problem, "Create it, or name the right file with -c.")
        else:
            yield Finding("error", "config", problem, edit)
    if config:
        throttles = counted(len(config.ruleset.throttles), "throttle")
        yield Finding("ok", "config", f"{config.path} is valid: {throttles}.")
        for warning in config.warnings:
            yield Finding("warning", "config", warning, edit)
    if status is None:
        return
    if not same_file(installation.config_file, Path(status["config"])):
        yield Finding(
            "warning",
            "config_in_force",
            f"The daemon runs with another config, {status['config']}.",
            "Give that file to throttlectl with -c, or start the daemon with this one.",
        )
    elif config:
        yield from _in_force(config, status, f"Run {apply}.")
    for warning in status["warnings"]:
        if warning.endswith("needs a restart"):
            message = f"{warning[0].upper()}{warning[1:]}."
            yield Finding("warning", "restart", message, f"Run {_RESTART}.")


def _in_force(config: Config, status: dict[str, Any], fix: str) -> Iterator[Finding]:
    running = {entry["name"] for entry in status["throttles"]}
    if status["errors"]:
        message = (
            f"The config is valid now, but the daemon could not load it: {status['errors'][0]}"
        )
        yield Finding(
            "error",
            "config_in_force",
            message,
            f"{fix} If that fails, let the daemon's user read every file of the config.",
        )
    elif changed := _changed_files(config, status["loaded_at"]):
        message = f"{listed(changed)} changed after the daemon read its config."
        yield Finding("warning", "config_in_force", message, fix)
    elif running != set(config.ruleset.throttles):
        message = "The daemon runs other throttles than the config has."
        yield Finding("warning", "config_in_force", message, fix)


def _changed_files(config: Config, since: float) -> list[str]:
    report = Report(config.path)
    read_tree(config.path, report)
    changed = []
    for file in dict.fromkeys((config.path, *report.files.values())):
        # Unlike st_mtime, this also moves when an older file is put in its place.
        with contextlib.suppress(OSError):
            if file.stat().st_ctime > since:
                changed.append(str(file))
    return changed
