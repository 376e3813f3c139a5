"""What the plugin costs a real Dovecot, in IMAP commands a second.

The command is NOOP with no mailbox selected, the cheapest there is, so any other loses less.
Needs root. Run it with `python -m bench.dovecot [SECONDS]`.
"""

# The test servers have no annotations.
# mypy: allow-untyped-calls

import contextlib
import os
import socket
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tests.servers.daemon import Daemon
from tests.servers.dovecot import DAEMON_SETTINGS, PASSWORD, Dovecot
from tests.servers.process import shared_folder

BASELINE = "without plugin"
ROUND_SECONDS = 0.02
# Two processes of one program differ a little in speed, so each case gets several.
WORKERS = 8
# Every case has the same rules. Only the last throttle, for one user, matches NOOP.
RULES = """
[throttle.append]
filter = "event=imap_command_finished AND cmd_name=APPEND"
buckets = [{ max_count = 1000, expire = "1d" }]

[throttle.download]
filter = 'event=imap_command_finished AND (cmd_name=FETCH OR cmd_name="UID FETCH")'
cost = "net_out_bytes"
buckets = [{ max_count = 1000000000, expire = "1d" }]

[throttle.lmtp]
type = "global"
filter = "event=lmtp_command_finished AND cmd_name=DATA"
buckets = [{ max_count = 1000, expire = "1d" }]

[throttle.noop]
filter = "event=imap_command_finished AND user=matched@example.org"
short_bucket_max_count = 1000000000
long_bucket_max_count = 1000000000
"""


@contextlib.contextmanager
def imap_session(port: int, user: str) -> Iterator[Callable[[], float]]:
    """Log in, and yield a function that runs one round and returns its commands a second."""
    with socket.create_connection(("127.0.0.1", port)) as imap:
        with imap.makefile("rb") as replies:
            replies.readline()
            imap.sendall(f"a LOGIN {user} {PASSWORD}\r\n".encode())
            if not (reply := replies.readline()).startswith(b"a OK"):
                raise RuntimeError(f"the login failed: {reply!r}")

        def run_round() -> float:
            commands, started = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - started) < ROUND_SECONDS:
                imap.send(b"a NOOP\r\n")
                if not imap.recv(4096).startswith(b"a OK NOOP"):
                    raise RuntimeError("NOOP failed or was delayed")
                commands += 1
            return commands / elapsed

        yield run_round


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Across cores, the time to wake a process would hide the plugin's cost."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def measure(folder: Path, seconds: float) -> dict[str, float]:
    """Each case's median rate, over short rounds that take turns for `seconds` in all."""
    with contextlib.ExitStack() as running:
        running.enter_context(one_core())
        daemon = Daemon(folder / "daemon", DAEMON_SETTINGS + RULES).start()
        running.callback(daemon.stop)
        plain = running.enter_context(Dovecot(folder / "plain"))
        throttled = running.enter_context(Dovecot(folder / "throttled", daemon.socket))
        cases = {
            BASELINE: (plain.imap_port, "ignored@example.org"),
            "no rule matches": (throttled.imap_port, "ignored@example.org"),
            "rule matches": (throttled.imap_port, "matched@example.org"),
        }
        sessions = [
            (case, running.enter_context(imap_session(*login)))
            for _ in range(WORKERS)
            for case, login in cases.items()
        ]

        rates: dict[str, list[float]] = {case: [] for case in cases}
        end = time.monotonic() + seconds
        while not rates[BASELINE] or time.monotonic() < end:
            for case, run_round in sessions:
                rates[case].append(run_round())
            sessions.reverse()

        counted = {key for _, key, _ in daemon.counts()}
        if counted != {"matched@example.org"} or "going on unthrottled" in throttled.log:
            raise RuntimeError(f"the plugin did not report every command:\n{throttled.log}")
    return {case: statistics.median(rounds) for case, rounds in rates.items()}


def main() -> None:
    with shared_folder() as folder:
        rates = measure(folder, float(sys.argv[1]) if len(sys.argv) > 1 else 20)
    for case, rate in rates.items():
        print(f"{case:16} {rate:8,.0f} commands/s {rate / rates[BASELINE]:7.1%}")


if __name__ == "__main__":
    main()
