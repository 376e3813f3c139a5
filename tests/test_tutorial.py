"""The tutorial's commands, read out of its page and typed into one shell."""

import contextlib
import os
import re
import signal
import subprocess

from tests.servers.daemon import BIN
from tests.servers.process import REPOSITORY

PAGE = REPOSITORY / "docs/tutorial.md"
# A reader types more slowly than the daemon starts.
WAIT_FOR_DAEMON = "until throttlectl -s admin status > /dev/null 2>&1; do kill -0 $!; done"
TIME_LEFT = re.compile(r"(\bin |\bfor |% )\d+(d|h|min|s)( ?\d+(h|min|s))?\b")


def steps_of(page):
    """Each command with the output shown. Those in a block of `sh` print nothing."""
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.S | re.M):
        assert language in ("sh", "console"), "this block would not be tried"
        if language == "sh":
            yield block, ""
        else:
            for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
                command, _, output = step.partition("\n")
                yield command, output


def outputs_of(commands, folder):
    lines = ["set -e"]
    for command in commands:
        lines += [command, WAIT_FOR_DAEMON if command.endswith("&\n") else "", r"printf '\0'"]
    with subprocess.Popen(
        ["bash", "-c", "\n".join([*lines, "wait"])],
        env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=folder,
        start_new_session=True,
    ) as shell:
        try:
            printed = shell.communicate(timeout=240)[0]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0, printed
    return printed.split("\0")[:-1]


def timeless(output):
    return TIME_LEFT.sub(r"\1TIME", re.sub(" +", " ", output))


def test_every_command_prints_what_the_page_shows(tmp_path):
    commands, shown = zip(*steps_of(PAGE.read_text()), strict=True)
    for command, expected, got in zip(commands, shown, outputs_of(commands, tmp_path), strict=True):
        assert timeless(got) == timeless(expected), command
