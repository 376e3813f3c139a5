import signal
import socket
import stat
import subprocess

import pytest

from tests.peers import POLICY, PolicyPeer, WorkerPeer
from tests.servers.daemon import BIN, Daemon
from tests.servers.process import wait_until

RULE = (
    '[throttle.t]\nfilter = "event=e OR event=postfix_rcpt"\naction = "defer"\n'
    'buckets = [{ max_count = 2, expire = "3650d" }]\n'
)
ANN = {"event": "e", "user": "ann"}


def run_to_the_end(daemon):
    command = [BIN / "throttled", "-c", daemon.config_path]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_sockets_have_their_modes_whatever_the_umask(start_daemon):
    daemon = start_daemon(POLICY + 'socket_mode = "0666"\n' + RULE, umask=0o077)
    paths = (daemon.base_dir, daemon.socket, daemon.admin_socket, daemon.base_dir / "policy")
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o755, 0o660, 0o600, 0o666]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_with_peers_connected(start_daemon, number):
    daemon = start_daemon(RULE)
    with WorkerPeer(daemon.socket) as peer:
        peer.hello()
        daemon.process.send_signal(number)
        assert daemon.process.wait(30) == 0
    assert list(daemon.base_dir.iterdir()) == []
    assert daemon.log.splitlines()[-1].endswith("info: stopped")


def test_a_stale_socket_is_replaced_and_a_live_one_is_not(start_daemon):
    daemon = start_daemon(RULE)
    daemon.kill()
    daemon.start()
    second = run_to_the_end(daemon)
    assert second.returncode == 1
    assert second.stderr.endswith(f"another daemon is already listening on {daemon.socket}\n")
    assert daemon.send(**ANN)["matched"] == ["t"]


def test_a_file_in_the_place_of_a_socket_is_left_alone(folder):
    daemon = Daemon(folder, 'socket_path = "../throttled.toml"\n' + RULE)
    assert "is not a socket; it was left alone" in run_to_the_end(daemon).stderr
    assert daemon.config_path.is_file()


def test_a_port_in_use_and_an_unknown_group_are_named(folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"inet:127.0.0.1:{taken.getsockname()[1]}"
        daemon = Daemon(folder, f'[postfix]\nlisten = ["{address}"]\n' + RULE)
        assert (
            f"cannot listen on {address}: Address already in use" in run_to_the_end(daemon).stderr
        )
    daemon.configure('socket_group = "no-such-group"\n' + RULE)
    assert 'there is no group "no-such-group"' in run_to_the_end(daemon).stderr
    assert list(daemon.base_dir.iterdir()) == []


def test_a_wrong_config_stops_the_start_with_every_mistake(folder):
    result = run_to_the_end(Daemon(folder, "one = 1\ntwo = 2\n"))
    assert (result.returncode, len(result.stderr.splitlines())) == (78, 2)


@pytest.mark.parametrize("by_signal", [False, True])
def test_a_reload_keeps_counts_and_connections(start_daemon, by_signal):
    daemon = start_daemon(POLICY + RULE)
    with PolicyPeer(daemon.base_dir / "policy") as smtpd, WorkerPeer(daemon.socket) as worker:
        worker.hello()
        assert [smtpd.ask()[:3] for _ in range(3)] == ["DUN", "DUN", "450"]
        daemon.configure(POLICY + RULE.replace("= 2", "= 3").replace("=e OR", "=new OR"))
        if by_signal:
            daemon.process.send_signal(signal.SIGHUP)
        else:
            daemon.ctl("reload")
        assert worker.reply()[2]["watches"][0]["event"] == "new"
        assert [smtpd.ask()[:3] for _ in range(2)] == ["DUN", "450"]


def test_a_failed_reload_says_why_and_keeps_the_old_rules(start_daemon):
    daemon = start_daemon(RULE)
    daemon.configure(RULE.replace("action", "acton"))
    result = daemon.ctl("reload", check=False)
    assert result.returncode == 1
    assert 'throttle.t.acton: unknown setting; did you mean "action"?' in result.stderr
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: daemon.log.count("reload failed, the old rules stay") == 2, "the log lines")
    assert daemon.send(**ANN)["matched"] == ["t"]
    assert "acton" in daemon.json("status")["errors"][0]
    daemon.reload(RULE)
    assert daemon.json("status")["errors"] == []


def test_a_reload_names_the_changes_that_need_a_restart(start_daemon):
    daemon = start_daemon(POLICY + RULE)
    daemon.configure(POLICY.replace("policy", "other") + RULE)
    assert daemon.json("reload")["warnings"] == ["the change to [postfix] sockets needs a restart"]


def test_a_changed_map_is_read_again(folder, start_daemon):
    users = folder / "users"
    users.write_text("".join(f"user{number}\n" for number in range(100_000)))
    daemon = start_daemon(f'exempt.users = ["file:{users}"]\n' + RULE)
    assert daemon.send(event="e", user="user99999")["matched"] == []
    assert daemon.send(**ANN)["matched"] == ["t"]
    users.write_text("ann\n")
    wait_until(lambda: not daemon.json("explain", "event=e", "user=ann")["matched"], "the new map")
    users.unlink()
    wait_until(lambda: "the old entries of a map stay in force" in daemon.log, "the error")
    assert daemon.send(**ANN)["matched"] == []


def test_a_rule_for_a_stage_that_postfix_never_asks_at_is_warned_of(start_daemon):
    daemon = start_daemon(POLICY + RULE.replace("postfix_rcpt", "postfix_data"))
    with PolicyPeer(daemon.base_dir / "policy") as smtpd:
        for _ in range(20):
            smtpd.ask()
    wait_until(lambda: "throttle t can never match" in daemon.log, "the warning")
    assert "add check_policy_service for throttled to smtpd_data_restrictions" in daemon.log


def test_interventions_and_automatic_blocks_are_stored_when_they_take_effect(start_daemon):
    daemon = start_daemon(RULE + 'block_for = "1h"')
    for _ in range(3):
        daemon.send(event="e", user="stolen")
    daemon.ctl("block", "lifted")
    daemon.ctl("exempt", "moving", "--for", "2h")
    daemon.ctl("override", "t", "ann", "max_count=9", "expire=3650d")
    daemon.ctl("lift", "lifted")
    daemon.kill()
    daemon.start()
    listed = {entry["key"]: entry["kind"] for entry in daemon.json("list", "--interventions")}
    assert listed == {"stolen": "block", "moving": "exempt", "ann": "override"}
    assert (
        daemon.json("explain", "event=e", "user=ann")["throttles"][0]["keys"][0]["buckets"][0][
            "limit"
        ]
        == 9
    )


def test_a_function_works_and_its_keys_are_listed_after_a_reload(folder, start_daemon):
    (folder / "limits.py").write_text(
        "import sqlite3\nplans = sqlite3.connect(':memory:')\n"
        "def by_plan(event):\n    return plans.execute(\"SELECT 'plan', '9 / 3650d'\").fetchone()\n"
    )
    daemon = start_daemon(
        f'[throttle.t]\nfilter = "event=e"\nfunction = "{folder}/limits.py:by_plan"'
    )
    daemon.send(**ANN)
    daemon.ctl("reload")
    assert daemon.counts() == {("t", "plan", 0): 1}
    assert daemon.send(**ANN)["matched"] == ["t"]
