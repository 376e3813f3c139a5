"""`limits_from` in the real daemon, and in the commands."""

import contextlib
import json
import os
import socket
import sqlite3
import subprocess
import sys
import urllib.request

import pytest

from tests.servers.daemon import throttlectl
from tests.servers.process import free_port, wait_until
from throttled_client import Client

RULES = """
[throttle.t]
filter = "event=e"
action = "defer"
buckets = [{ max_count = 2, expire = "3650d" }]
plan.business.buckets = [{ max_count = 5, expire = "3650d" }]
"""


def passed(daemon, user, times=9):
    with Client(str(daemon.socket), timeout=30) as client:
        actions = [client.report({"event": "e", "user": user}).action for _ in range(times)]
    return actions.count("allow")


def state(daemon):
    return daemon.json("status")["limits_from"][0]


@pytest.fixture
def billing(folder):
    with contextlib.closing(sqlite3.connect(folder / "db", isolation_level=None, timeout=60)) as db:
        db.executescript("CREATE TABLE m (name, plan); INSERT INTO m VALUES ('ann', NULL)")
        yield db


def test_a_change_in_the_database_applies_and_outlasts_its_failure(folder, billing, start_daemon):
    port = free_port()
    source = '{ dsn = "sqlite://../db", query = "SELECT * FROM m", refresh = "500ms" }'
    daemon = start_daemon(f'[http]\nlisten = "127.0.0.1:{port}"\n{RULES}limits_from = {source}')

    def metrics():
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=60) as response:
            return response.read().decode()

    assert passed(daemon, "ann") == 2
    billing.execute("INSERT INTO m VALUES ('bob', 0), ('cy', 4), ('ann', 'Business')")
    wait_until(lambda: state(daemon)["rows"] == 2, "the new rows", 90)
    assert passed(daemon, "ann") == 3
    assert "db: plan business" in daemon.ctl("explain", "event=e", "user=ann").stdout
    shown = daemon.ctl("status").stdout
    assert "2 rows, read " in shown
    assert 'bob: "0" is not a limit' in shown
    assert "throttled_limits_from_up 1" in metrics()
    assert "throttled_limits_from_wrong_rows 1" in metrics()

    billing.execute("DROP TABLE m")
    wait_until(lambda: "limits_from_up 0" in metrics(), "the failure", 90)
    read_at = state(daemon)["read_at"]
    daemon.kill()
    daemon.start()
    assert passed(daemon, "cy") == 4
    assert "no such table: m" in wait_until(lambda: state(daemon)["error"], "the failure", 90)
    assert 0 <= read_at - state(daemon)["read_at"] < 60
    assert "the last good rows stay" in daemon.log
    assert daemon.log.count('bob: "0"') == 1
    findings = json.loads(daemon.ctl("doctor", "--json", check=False).stdout)["findings"]
    assert [one["level"] for one in findings if one["check"] == "limits_from"] == ["error"]


def test_a_file_is_followed_through_edits_and_reloads(folder, start_daemon):
    file = folder / "plans.csv"
    file.write_text("ann,3\n")
    daemon = start_daemon(RULES)
    daemon.reload(config := f'{RULES}limits_from = "file:{file}"')
    wait_until(lambda: state(daemon)["rows"], "the rows", 90)
    assert passed(daemon, "ann") == 3
    file.write_text("bob,unlimited\ncy,4\n")
    wait_until(lambda: state(daemon)["rows"] == 2, "the new rows", 90)
    assert passed(daemon, "bob") == 9
    assert f"unlimited, from {file}" in daemon.ctl("explain", "event=e", "user=bob").stdout
    file.unlink()
    daemon.reload(config)
    assert passed(daemon, "cy") == 4
    saved = daemon.state_dir / "limits_from" / "t.rows"
    assert saved.exists()
    daemon.reload(RULES)
    assert (passed(daemon, "bob"), daemon.json("status")["limits_from"]) == (2, [])
    assert not saved.exists()


def test_a_larger_plan_ends_the_block_that_the_smaller_one_made(folder, start_daemon):
    (file := folder / "plans").write_text("ann 3\n")
    daemon = start_daemon(f'{RULES}block_for = "1d"\nlimits_from = "file:{file}"')
    wait_until(lambda: state(daemon)["rows"], "the rows", 90)
    assert (passed(daemon, "ann"), passed(daemon, "bob")) == (3, 2)
    file.write_text("ann business\n")
    wait_until(lambda: len(daemon.json("list", "--interventions")) == 1, "the block's end", 90)
    assert (passed(daemon, "ann"), passed(daemon, "bob")) == (2, 0)


def test_a_hung_server_and_damaged_rows_hold_up_no_mail(folder, start_daemon):
    saved = folder / "daemon1" / "state" / "limits_from" / "t.rows"
    saved.parent.mkdir(parents=True)
    saved.write_bytes(b"THRROWS\x01" + bytes(20))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        dsn = f"mysql://u:s3cret@127.0.0.1:{silent.getsockname()[1]}/d"
        daemon = start_daemon(f'{RULES}limits_from = {{ dsn = "{dsn}", query = "q" }}')
        assert passed(daemon, "ann") == 2
        assert (state(daemon)["read_at"], state(daemon)["error"]) == (None, None)
        shown = [daemon.ctl(*words.split()).stdout for words in ("status", "suggest --json")]
        silent.settimeout(90)
        with silent.accept()[0] as reader:
            assert daemon.stop() == 0
            reader.settimeout(30)
            assert reader.recv(1) == b""
    assert "are not used: it is damaged" in daemon.log
    assert "s3cret" not in daemon.log + "".join(shown)


def test_check_tries_each_source(folder):
    config = folder / "throttled.toml"

    def check(source):
        config.write_text(f"{RULES}limits_from = {source}")
        result = throttlectl("check", config, "--json")
        return result.returncode, json.loads(result.stdout)

    status, answer = check('"file:plans.csv"')
    assert (status, answer["errors"]) == (
        1,
        [f"throttle t: cannot read {folder}/plans.csv: No such file or directory"],
    )
    (folder / "plans.csv").write_text("user;limit\nann;5\nbob;1.000\n")
    status, answer = check('"file:plans.csv"')
    assert status == 0
    assert 'plans.csv: line 3: bob: "1.000" may have' in answer["warnings"][-1]
    status, answer = check('{ dsn = "sqlite://missing.db", query = "SELECT 1, 2" }')
    assert status == 0
    assert "unable to open database file" in answer["warnings"][-1]
    assert not (folder / "missing.db").exists()


def test_the_reader_finds_the_libraries_that_a_launcher_has_added(folder):
    (folder / "plans").write_text("ann 5\n")
    (folder / "throttled.toml").write_text(f'{RULES}limits_from = "file:plans"')
    program = f"import sys; sys.path[:0] = {sys.path}; import throttled.ctl.cli as c; c.main()"
    command = [os.path.realpath(sys.executable), "-I", "-c", program, "check", "throttled.toml"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_daemon_without_these_settings_imports_none_of_it(folder):
    (folder / "throttled.toml").write_text(RULES.partition("plan.")[0])
    program = """
import pathlib, sys, throttled.daemon.cli as cli
cli.Daemon(cli.load_config(pathlib.Path("throttled.toml")))
print([name for name in sys.modules if name.startswith(("throttled.plans", "smtplib"))])
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True)
    assert result.stdout == b"[]\n", result.stderr
