"""throttled and its peers, each with two windows for each user and limits that nobody reaches."""

import contextlib
import grp
import hashlib
import json
import os
import pwd
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

from bench.load import USER, Target
from tests.servers.daemon import BIN, Daemon
from tests.servers.process import accepts, free_port, require, stop, wait_until
from tests.servers.redis import Redis

LIMIT = 1_000_000_000
_TWO_COUNTERS = """
for n, key in ipairs(KEYS) do
  if redis.call('INCR', key) == 1 then redis.call('EXPIRE', key, ARGV[n]) end
end
return 1
"""


def rule(
    name: str, event_filter: str, short: str = "1min", long: str = "1d", extra: str = ""
) -> str:
    return f"""
[throttle.{name}]
filter = "{event_filter}"
action = "defer"
short_bucket_expire = "{short}"
short_bucket_max_count = {LIMIT}
long_bucket_expire = "{long}"
long_bucket_max_count = {LIMIT}
{extra}
"""


RULES = rule("smtp", "event=postfix_rcpt") + rule(
    "imap", "event=imap_command_finished AND cmd_name=APPEND"
)


class Throttled(Daemon):
    def __init__(self, folder: Path, rules: str, programs: Path = BIN) -> None:
        port = free_port()
        super().__init__(
            folder,
            f'[postfix]\nlisten = ["unix:policy", "inet:127.0.0.1:{port}"]\n{rules}',
            programs,
        )
        self.policy = Target(self.base_dir / "policy")
        self.policy_on_tcp = Target(port)
        self.workers = Target.workers(self.socket)

    def __enter__(self) -> "Throttled":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def resident_bytes(self) -> int:
        assert self.process is not None
        pages = int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")


def _own_names() -> tuple[str, str]:
    return pwd.getpwuid(os.getuid()).pw_name, grp.getgrgid(os.getgid()).gr_name


@contextlib.contextmanager
def postfwd(folder: Path, on_tcp: bool) -> Iterator[Target]:
    address = free_port() if on_tcp else folder / "postfwd"
    user, group = _own_names()
    pid_file = folder / f"postfwd-{on_tcp}.pid"
    command = [require("postfwd1", "postfwd"), "--nodns", "--perfmon", "--norulestats", "--cache=0"]
    command += [f"--user={user}", f"--group={group}", f"--pidfile={pid_file}"]
    command += [
        f"--proto={'tcp' if on_tcp else 'unix'}",
        "--interface=127.0.0.1",
        f"--port={address}",
    ]
    for seconds in (60, 86400):
        limit = f"rate(sasl_username/{LIMIT}/{seconds}/450 4.7.1 slow down)"
        command.append(f"--rule=id=R{seconds}; sasl_username=~.; action={limit}")
    # It listens only as a daemon, which detaches.
    subprocess.run([*command, "--daemon"], check=True)
    pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text(), "postfwd's pid"))
    try:
        wait_until(lambda: accepts(address), "postfwd")
        yield Target(address)
    finally:
        os.kill(pid, signal.SIGTERM)


@contextlib.contextmanager
def policyd_rate_limit(folder: Path) -> Iterator[Target]:
    address, config = folder / "policyd", folder / "policyd.yaml"
    settings = {
        **dict(zip(("user", "group"), _own_names(), strict=True)),
        "debug": False,
        "pidfile": str(folder / "policyd.pid"),
        "sqlite_config": {"database": str(folder / "policyd.sqlite3")},
        "SOCKET": str(address),
        "limits": [[LIMIT, 60], [LIMIT, 86400]],
    }
    config.write_text(json.dumps(settings))
    program = require("policyd-rate-limit", "policyd-rate-limit")
    process = subprocess.Popen([program, "--file", str(config)], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: accepts(address), "policyd-rate-limit")
        yield Target(address, expected="action=dunno")
    finally:
        stop(process)


def redis_script(redis: Redis) -> Target:
    load = [
        require("redis-cli", "redis-tools"),
        "-s",
        redis.socket,
        "SCRIPT",
        "LOAD",
        _TWO_COUNTERS,
    ]
    subprocess.run(load, check=True, stdout=subprocess.DEVNULL)
    digest = hashlib.sha1(_TWO_COUNTERS.encode()).hexdigest()
    words = ["EVALSHA", digest, "2", f"short:{USER}", f"long:{USER}", "60", "86400"]
    request = f"*{len(words)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in words)
    return Target(redis.socket, request.encode(), ":1", "line")
