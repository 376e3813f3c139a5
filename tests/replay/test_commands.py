"""`throttlectl replay` and `suggest --from-log`, as they are typed."""

import contextlib
import gzip
import json
import os
import pty
import socket
import subprocess
import tomllib

import pytest

from tests.replay.logs import START, limited, rule, sent_at
from tests.servers.daemon import BIN, throttlectl

LOG = sent_at(*(START + 60 * n for n in range(5)))


@pytest.fixture
def ctl(tmp_path):
    def run(*arguments, rules=None, log=LOG, **options):
        (tmp_path / "c.toml").write_text(rules or rule())
        (tmp_path / "mail.log").write_text(log)
        return throttlectl("-c", "c.toml", *arguments, cwd=tmp_path, **options)

    return run


def test_the_report_says_who_by_what_and_when(ctl):
    result = ctl("replay", "mail.log", rules=rule() + rule('selector = "helo_name"', name="helo"))
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert (result.returncode, result.stderr) == (0, "")
    assert "25 lines read, 0 not understood" in lines
    assert "ann 3 defer Mar 03 10:02 Mar 03 10:04 3/2 in 1h" in lines
    assert "helo: the log does not have helo_name" in lines
    assert "█" in result.stdout


@pytest.mark.parametrize("arguments", [["-"], []])
def test_standard_input_may_be_gzipped(ctl, arguments):
    packed = gzip.compress(LOG.encode()).decode("latin-1")
    result = ctl("replay", "--json", *arguments, input=packed, encoding="latin-1")
    (row,) = json.loads(result.stdout)["limited"]
    assert [row[n] for n in ("throttle", "key", "events", "first_at")] == [
        "out",
        "ann",
        3,
        START + 120,
    ]


def test_the_rows_of_limits_from_hold(ctl, tmp_path):
    (tmp_path / "plans.csv").write_text("ann,4\n")
    rules = rule('limits_from = "file:plans.csv"')
    report = json.loads(ctl("replay", "mail.log", "--json", rules=rules).stdout)
    assert limited(report) == {("out", "ann"): 1}


def test_nothing_is_written_or_sent(ctl, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        settings = f"""
            base_dir = "{tmp_path}/run"
            state_dir = "{tmp_path}/state"
            store.url = "redis://{address}"
            alerts = {{ webhook = "http://{address}", email = ["a@b.example"], smtp = "{address}" }}
        """
        result = ctl("replay", "mail.log", rules=settings + rule('block_for="1h"\nwarn_at="50%"'))
        assert ("defer, block" in result.stdout, result.stderr) == (True, "")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.toml", "mail.log"]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["replay", "mail.log", "gone.log"], "gone.log: No such file"),
        (["replay", "."], ".: Is a directory"),
        (["replay", "c.toml"], "did not understand c.toml, line 2"),
        (["suggest", "mail.log"], "add --from-log"),
        (["suggest", "--from-log", "mail.log", "--throttle", "oot"], 'did you mean "out"'),
    ],
)
def test_a_mistake_is_named(ctl, arguments, error):
    result = ctl(*arguments)
    assert (bool(result.returncode), result.stdout, error in result.stderr) == (True, "", True)


def test_a_terminal_gets_a_progress_bar_and_keys_as_text(ctl, tmp_path):
    ctl("check", log=LOG.replace("=ann", "=\x1b]0;[red]owned\x07") + "\x1b]0;wrong\n")
    ours, theirs = pty.openpty()
    command = [BIN / "throttlectl", "-c", "c.toml", "replay", "mail.log"]
    terminal = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    shown = b""
    with subprocess.Popen(command, cwd=tmp_path, **terminal), open(ours, "rb", 0) as screen:
        os.close(theirs)
        with contextlib.suppress(OSError):
            while data := screen.read(4096):
                shown += data
    assert b"Replaying" in shown
    assert rb"\x1b]0;[red]owned\x07" in shown
    assert b"\x1b]" not in shown


def test_suggest_sees_the_peaks_past_the_limit_and_prints_a_config(ctl):
    log = "".join(
        sent_at(*(START + 100 * user + n for n in range(10)), user=f"u{user}") for user in range(50)
    )
    rules = rule() + rule(event="imap_command_finished", action="delay", name="imap")
    result = ctl("suggest", "--from-log", "mail.log", rules=rules, log=log)
    expected = tomllib.loads(rule(limit=20))
    assert tomllib.loads(result.stdout) == expected
    assert "imap: cannot be judged" in result.stderr
    assert "Caution" not in result.stdout
