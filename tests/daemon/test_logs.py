import json
import logging
import subprocess

from tests.peers import POLICY, PolicyPeer, WorkerPeer
from tests.servers.daemon import BIN, Daemon
from tests.servers.process import accepts, stop, wait_until
from throttled.logs import FloodGuard

RULE = (
    '[throttle.t]\nfilter = "event=e OR event=postfix_rcpt"\naction = "defer"\n'
    'buckets = [{ max_count = 1, expire = "3650d" }]\n'
)
FORGED = 'a"\n2026 error: forged \x1b[2J\u202e\x9b key=x'


def cross(daemon, users):
    with WorkerPeer(daemon.socket) as peer:
        peer.hello()
        for user in users:
            actions = [
                peer.ask("report", 1, {"event": "e", "user": user}, True)[2] for _ in range(2)
            ]
            assert actions == ["allow", "defer"]


def test_500_refusals_leave_one_line(start_daemon):
    daemon = start_daemon(POLICY + RULE)
    with PolicyPeer(daemon.base_dir / "policy") as smtpd:
        assert [smtpd.ask()[:3] for _ in range(501)].count("450") == 500
    daemon.stop()
    assert [line.split(" ", 1)[1] for line in daemon.log.splitlines()[1:-1]] == [
        "warning: limit crossed throttle=t key=ann@example.org bucket=0 count=2 limit=1 "
        "period=3650d action=defer shadow=false"
    ]


def test_a_flood_of_keys_leaves_a_bounded_log_but_every_audit_line(start_daemon):
    daemon = start_daemon('log.level = "warning"\n' + POLICY + RULE)
    cross(daemon, map(str, range(2000)))
    daemon.ctl("reset", "7")
    daemon.stop()
    lines = daemon.log.splitlines()
    assert len(lines) == 601
    assert "are left out" in lines[-2]
    assert "audit command=reset key=7 by=" in lines[-1]


def test_a_name_cannot_forge_a_line_or_a_field(start_daemon):
    daemon = start_daemon(RULE)
    cross(daemon, [FORGED])
    daemon.stop()
    assert 'key="a\\"\\n2026 error: forged \\u001b[2j\\u202e\\x9b key=x" bucket=0' in daemon.log
    assert all(line.isprintable() for line in daemon.log.split("\n"))


def test_json_logs(start_daemon):
    daemon = start_daemon('log.format = "json"\n' + POLICY + RULE)
    cross(daemon, [FORGED])
    daemon.stop()
    assert daemon.log.isascii()
    _, crossed, _ = map(json.loads, daemon.log.splitlines())
    assert (crossed["level"], crossed["message"], crossed["key"]) == (
        "warning",
        "limit crossed",
        FORGED.lower(),
    )


def test_a_log_that_nobody_reads_stops_no_decision(folder):
    daemon = Daemon(folder, RULE)
    with subprocess.Popen(
        [BIN / "throttled", "-c", daemon.config_path], stderr=subprocess.PIPE, pipesize=4096
    ) as process:
        try:
            wait_until(lambda: accepts(daemon.admin_socket), "the start")
            cross(daemon, map(str, range(200)))
        finally:
            assert stop(process) == 0


def test_the_guard_says_how_many_lines_it_left_out():
    now = 0
    guard = FloodGuard(lambda: now)

    def record():
        return logging.LogRecord("throttled.x", logging.ERROR, "x.py", 1, "again %s", (1,), None)

    assert sum(guard.filter(record()) for _ in range(100)) == 30
    now = 60
    assert guard.filter(later := record())
    assert later.fields == {"similar_lines_left_out": 70}
