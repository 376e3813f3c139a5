"""Runs the reader for a throttle's source, and says what was wrong with the rows."""

import os
import pickle
import signal
import subprocess
import sys

import trio

from throttled.plans.lookup import Plans
from throttled.plans.rows import Rows
from throttled.plans.sources import READ_SECONDS, UNREADABLE, ReadError
from throttled.text import printable

# -P: a module in the current folder must not stand in for one of ours.
_COMMAND = (sys.executable, "-P", "-m", "throttled.plans.reader")


async def read_rows(plans: Plans) -> Rows:
    """Raises ReadError, whose text names the source. Cancelling it ends the child."""
    # On stdin, since everyone can read a command line.
    job = pickle.dumps(plans.job)
    # Debian's launcher adds our libraries to the path by itself.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        # A file in memory, not a pipe: no byte of it passes through the thread that decides.
        with open(os.memfd_create("rows"), "w+b", buffering=0) as output:  # noqa: ASYNC230
            child = await trio.run_process(
                _COMMAND, stdin=job, stdout=output, stderr=subprocess.DEVNULL, check=False, env=env
            )

            def result() -> Rows:
                with output:
                    output.seek(0)
                    data = output.readall()
                if child.returncode:
                    raise ReadError(_failure(child.returncode, data))
                return Rows(data)

            return await trio.to_thread.run_sync(result)
    except (OSError, ValueError, ReadError) as error:
        raise ReadError(printable(f"{plans.source}: {error}")) from None


def read_now(plans: Plans) -> list[str]:
    """Put the rows in force without a daemon, and return their warnings. Raises ReadError."""
    rows = trio.run(read_rows, plans)
    plans.use(rows)
    return warnings_of(rows)


def warnings_of(rows: Rows) -> list[str]:
    summary = rows.summary
    warnings = [f"{problem} (the row is skipped)" for problem in summary.problems]
    if unnamed := summary.wrong_rows - len(summary.problems):
        warnings.append(f"{unnamed:,} more wrong rows are skipped")
    if not summary.rows:
        warnings.append("it has no rows")
    return [printable(f"{summary.source}: {warning}") for warning in warnings]


def _failure(status: int, output: bytes) -> str:
    if status == UNREADABLE:
        return output.decode(errors="replace")
    if status == -signal.SIGALRM:
        return f"it was not read within {READ_SECONDS} s"
    return f"the reader ended with status {status}"
