"""`throttlectl replay` on a long log, in which every line is about a message."""

import json
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.replay.logs import START, message, rule, traditional, written
from tests.servers.daemon import BIN

_USERS = 5000
_SECONDS_APART = 3
# The keys of the second never come again, so memory stays level only if old keys are freed.
_RULES = rule(limit=100) + rule('selector = "recipient"', name="to")


class Figures(NamedTuple):
    cpu_seconds: float
    resident_bytes: int


def write_log(path: Path, lines: int) -> int:
    """Returns the number of messages. One user sends a fifth of them, and is over the limit."""
    messages = 0
    with path.open("w") as log:
        while lines > 0:
            user = f"user{messages % _USERS}@example.org" if messages % 5 else "stolen@example.org"
            to = [f"r{messages}.{n}@example.net" for n in range(1 + messages % 3)]
            its_lines = message(f"{messages:010X}", user, to, sender=user)
            log.write(written(its_lines, START + messages * _SECONDS_APART, traditional))
            lines, messages = lines - len(its_lines), messages + 1
    return messages


def measure(folder: Path, lines: int) -> Figures:
    config, log, result = (folder / name for name in ("replay.toml", "mail.log", "replay.json"))
    config.write_text(_RULES)
    messages = write_log(log, lines)
    command = [str(BIN / "throttlectl"), "-c", str(config), "replay", "--json", str(log)]
    with result.open("w") as output, subprocess.Popen(command, stdout=output) as process:
        usage = os.wait4(process.pid, 0)[2]
    report = json.loads(result.read_text())
    keys = [row["key"] for row in report["limited"]]
    if (report["messages"], keys) != (messages, ["stolen@example.org"]):
        raise RuntimeError("the replay did not find what the log holds")
    return Figures(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)
