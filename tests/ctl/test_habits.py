"""What admins type from habit works, or points to what does."""

import json
import os
import subprocess

import pytest
from click.testing import CliRunner

from tests.policyd.stand_in import DUNNO, REJECT, StandIn
from tests.rig import load
from tests.servers.daemon import BIN
from throttled.config.loader import ConfigError
from throttled.ctl.cli import main

RULE = "[throttle.t]\nfilter = 'event=e'\nbuckets = [{ max_count = 2, expire = '3650d' }]\n"


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("typed", "pointer"),
    [
        ("stauts", 'did you mean "status"?'),
        ("LIST", 'did you mean "list"?'),
        ("unblock", "throttlectl lift KEY"),
        ("deny", "throttlectl block KEY"),
        ("deny", 'action = "reject"'),
        ("whitelist", "throttlectl exempt KEY"),
        ("restart", "systemctl"),
        ("\x1b[2Jqqq", r'no command "\x1b[2Jqqq".'),
        ("--json", "after the command"),
    ],
)
def test_an_unknown_command_points_to_ours(typed, pointer):
    result = run(typed, "ann")
    assert result.exit_code == 2
    assert pointer in result.stderr


def test_the_daemon_points_to_throttlectl():
    result = subprocess.run([BIN / "throttled", "status"], capture_output=True, text=True)
    assert result.returncode == 2
    assert "throttlectl" in result.stderr


@pytest.mark.parametrize(
    ("setting", "pointer"),
    [
        ("action = 'deny'", 'did you mean "reject"?'),
        ("action = 'soft reject'", 'did you mean "defer"?'),
        ("action = 'quarantine'", 'did you mean "hold"?'),
        ("action = 'log'", "shadow = true"),
        ("type = 'sender'", 'selector = "from"'),
        ("type = 'recipient'", 'did you mean "to"?'),
        ("whitelist.users = []", 'did you mean "exempt"?'),
        ("override.ann.buckets = [{ limit = 1 }]", 'did you mean "max_count"?'),
        ("override.ann.buckets = [{ window = 1 }]", 'did you mean "expire"?'),
    ],
)
def test_another_programs_word_in_the_config_points_to_ours(setting, pointer):
    with pytest.raises(ConfigError) as caught:
        load(RULE + setting)
    assert pointer in str(caught.value)


def test_the_daemon_may_be_named_after_the_command(start_daemon):
    daemon = start_daemon(RULE)
    assert "is valid: 1 throttle" in run("check", "-c", daemon.config_path).stdout
    for arguments in (
        ("send", "event=e", "-c", daemon.config_path, "user=ann"),
        ("send", "event=e", "user=ann", f"--socket={daemon.admin_socket}"),
        ("-c", "/nowhere", "send", "-s", daemon.admin_socket, "event=e", "user=ann"),
        ("-s", daemon.admin_socket, "send", "-c", "/nowhere", "event=e", "user=ann"),
    ):
        assert run(*arguments).exit_code == 0
    assert daemon.counts() == {("t", "ann", 0): 4}
    assert json.loads(run("list", "--key", "-c", "-s", daemon.admin_socket, "--json").stdout) == []


def test_commands_warn_of_misleading_numbers_as_check_does(start_daemon):
    daemon = start_daemon(RULE)
    assert '"1M" is 1 minute' in daemon.ctl("block", "ann", "--for", "1M").stderr
    warnings = daemon.ctl("override", "t", "bob", "max_count=10.000", "expire=1M").stderr
    assert "write 10000" in warnings
    assert '"1 month" with align = "calendar"' in warnings


@pytest.mark.parametrize("closed", [(2,), (0, 1, 2)], ids=["stderr", "all"])
def test_the_daemons_start_with_standard_streams_closed(start_daemon, folder, closed):
    def close():
        for descriptor in closed:
            os.close(descriptor)

    daemon = start_daemon(RULE, preexec_fn=close)
    stand_in = StandIn(folder, 0)
    stand_in.launch("sqlite::memory:", "-l 1 -vv", preexec_fn=close)
    try:
        assert stand_in.ready().ask_times("ann", 2) == [DUNNO, REJECT]
        # Had a socket or the database taken the number, the log would be written into it.
        for process in (daemon.process, stand_in.process):
            assert {os.readlink(f"/proc/{process.pid}/fd/{n}") for n in closed} == {os.devnull}
    finally:
        assert stand_in.stop() == 0
    daemon.ctl("reload")
    assert daemon.send(event="e", user="ann")["action"] == "allow"
    assert daemon.stop() == 0
