import contextlib
import itertools
import json
import os
import subprocess
import time

import pytest
import tomli
from click.testing import CliRunner

from tests.peers import WorkerPeer
from tests.rig import load
from tests.servers.daemon import BIN, throttlectl
from tests.servers.process import require, wait_until
from throttled import __version__
from throttled.ctl.cli import main

RULES = """
[throttle.append]
filter = "event=append"
short_bucket_expire = "3650d"
short_bucket_max_count = 2
long_bucket_expire = "7300d"
long_bucket_max_count = 100
delay_step = "30s"
symbol = "MANY"

[throttle.out]
filter = "event=postfix_rcpt"
action = "defer"
dynamic_rate_limit = true
buckets = [{ max_count = 100, expire = "3650d" }]
"""
HOSTILE = "[bold]\x1b]0;title\x07\nann"


@pytest.fixture
def daemon(start_daemon):
    return start_daemon(RULES)


def report(daemon, counts, event="append"):
    with WorkerPeer(daemon.socket) as peer:
        peer.hello()
        for user, count in counts.items():
            for _ in range(count):
                peer.ask("report", 1, {"event": event, "user": user}, True)


def test_help_fits_a_terminal_and_version_is_told():
    for command in main.list_commands(None):
        result = CliRunner().invoke(main, [command, "--help"], terminal_width=80)
        assert result.exit_code == 0
        assert max(map(len, result.output.splitlines())) <= 80, command
    assert throttlectl("--version").stdout == f"throttlectl, version {__version__}\n"


@pytest.mark.parametrize("command", [["list"], ["status", "--json"], ["block", "ann"], ["top"]])
def test_without_a_daemon_one_line_names_the_socket(folder, command):
    (folder / "a.toml").write_text(f'base_dir = "{folder}"')
    result = throttlectl("-c", folder / "a.toml", *command)
    assert (result.returncode, result.stdout) == (1, "")
    assert (
        result.stderr
        == f"Error: {folder}/admin: no daemon is listening there; is throttled running?\n"
    )


def test_check(folder):
    path = folder / "a.toml"
    path.write_text(RULES)
    result = throttlectl("-c", path, "check")
    assert (result.returncode, result.stdout) == (0, f"{path} is valid: 2 throttles.\n")
    assert result.stderr.startswith(f"warning: {path}: postfix.listen")
    path.write_text(RULES.replace("filter", "fliter"))
    result = throttlectl("check", path, "--json")
    assert (result.returncode, len(json.loads(result.stdout)["errors"])) == (1, 4)


def test_send_prints_the_decision_without_sleeping(daemon):
    report(daemon, {"ann": 3})
    answer = daemon.send(event="append", user="Ann")
    assert [answer[key] for key in ("action", "delay_ms", "tags", "matched")] == [
        "delay",
        60_000,
        ["MANY"],
        ["append"],
    ]
    assert daemon.ctl("send", "event=append", "user=bob").stdout == "allow\nmatched: append\n"
    assert "is not FIELD=VALUE" in daemon.ctl("send", "oops", check=False).stderr


def test_explain_gives_usage_and_time_to_reset_and_charges_nothing(daemon):
    report(daemon, {"ann": 7}, "postfix_rcpt")
    lines = daemon.ctl("explain", "event=postfix_rcpt", "sasl_username=ann").stdout.splitlines()
    assert lines[:2] == [
        'append: skipped, the filter needs event=append, but event is "postfix_rcpt"',
        "out: key ann, cost 1",
    ]
    assert lines[2].startswith("    7 of 100 per 3650d used, resets in ")
    assert lines[-1] == "decision: allow"
    assert daemon.counts() == {("out", "ann", 0): 7}


def test_list_sorts_by_usage_and_filters(daemon):
    assert daemon.json("list") == []
    report(daemon, {"ann": 1, "bob": 3, "cy": 2})
    report(daemon, {"ann": 101}, "postfix_rcpt")
    rows = daemon.json("list")
    period = 3650 * 86400
    resets_at = (time.time() // period + 1) * period
    assert rows[0] == {
        "throttle": "append",
        "key": "bob",
        "bucket": "short",
        "count": 3,
        "limit": 2,
        "resets_at": resets_at,
    }
    assert [row["count"] / row["limit"] for row in rows] == [1.5, 1, 1, 0.5, 0.03, 0.02, 0.01]
    assert [(row["throttle"], row["key"]) for row in daemon.json("list", "--over")] == [
        ("append", "bob"),
        ("out", "ann"),
    ]
    assert len(daemon.json("list", "--key", "A*", "--throttle", "append")) == 2
    assert 'did you mean "append"' in daemon.ctl("list", "--throttle", "apend", check=False).stderr
    header, first, *_ = (line.split() for line in daemon.ctl("list").stdout.splitlines())
    assert header == ["THROTTLE", "BUCKET", "COUNT", "LIMIT", "USAGE", "RESETS", "KEY"]
    assert first[:5] + first[6:] == ["append", "short", "3", "2", "150%", "bob"]


def test_a_long_list_is_whole_and_can_be_cut_short_by_a_pipe(daemon):
    report(daemon, dict.fromkeys(map(str, range(5000)), 1))
    assert len(daemon.counts()) == 10_000
    command = '"$0" -s "$1" list | head -n 2'
    result = subprocess.run(
        ["sh", "-c", command, BIN / "throttlectl", daemon.admin_socket], capture_output=True
    )
    assert (result.stdout.count(b"\n"), result.stderr) == (2, b"")


def test_no_command_prints_a_name_raw(daemon):
    report(daemon, {HOSTILE: 1})
    event = ("event=append", f"user={HOSTILE}")
    for command in (
        ["block", HOSTILE],
        ["list"],
        ["top"],
        ["explain", *event],
        ["send", *event],
        ["lift", HOSTILE],
        ["reset", HOSTILE],
    ):
        assert "[bold]\\x1b]0;title\\x07\\nann" in daemon.ctl(*command).stdout, command


def test_interventions_act_at_once_are_listed_and_audited(daemon):
    report(daemon, {"ann": 2})
    assert (
        daemon.ctl("exempt", "Ann", "--for", "2h").stdout == "In force: exemption of ann for 2h.\n"
    )
    assert daemon.send(event="append", user="ann")["action"] == "allow"
    daemon.ctl("lift", "ann")
    daemon.ctl("override", "append", "ann", "short_bucket_max_count=3")
    assert [daemon.send(event="append", user="ann")["action"] for _ in range(2)] == [
        "allow",
        "delay",
    ]
    assert (
        "override of ann in append (short_bucket_max_count=3) until lifted"
        in daemon.ctl("list").stdout
    )
    assert daemon.json("reset", "ann")["throttles"] == ["append"]
    assert daemon.counts() == {}
    daemon.stop()
    audited = [
        line.split("command=")[1].split()[0] for line in daemon.log.splitlines() if "audit" in line
    ]
    assert audited == ["exempt", "lift", "override", "reset"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["exempt", "ann"], "Missing option '--for'"),
        (["block", "ann", "--for", "soon"], "is not a duration"),
        (["override", "out", "ann", "50"], "is not SETTING=VALUE"),
        (["override", "out", "ann", "max_cout=5"], "unknown setting"),
        (["override", "out", "ann", f"buckets=[{{max_count={2**64}}}]"], "must be a list"),
        (["top", "--interval", "nan"], "nan is not a number"),
    ],
)
def test_a_wrong_argument_is_refused(daemon, arguments, message):
    result = daemon.ctl(*arguments, check=False)
    assert (result.returncode > 0, message in result.stderr) == (True, True)


def test_a_change_that_the_store_cannot_save_is_said_to_hold(start_daemon, folder):
    daemon = start_daemon(f'store.url = "unix://{folder}/no-redis"\n' + RULES)
    for command, action in (("block", "defer"), ("lift", "allow")):
        result = daemon.ctl(command, "ann", check=False)
        assert result.returncode == 1
        assert "the change holds on this host, but is not saved yet: Redis" in result.stderr
        assert daemon.send(event="append", user="ann")["action"] == action


def test_the_block_of_a_key_with_capitals_is_shown_by_list_and_reset(start_daemon):
    daemon = start_daemon("""
        [throttle.opens]
        filter = "event=e"
        selector = "mailbox"
        block_for = "1d"
        buckets = [{ max_count = 1, expire = "3650d" }]""")
    for _ in range(2):
        daemon.ctl("send", "event=e", "mailbox=Sent")
    entries = daemon.json("list", "--interventions", "--key", "Sent")
    assert [entry["key"] for entry in entries] == ["Sent"]
    assert "lift ends it" in daemon.ctl("reset", "Sent").stdout


@pytest.mark.parametrize(
    ("blocked", "key", "other"),
    [
        ("@example.org", "Ann@example.org", "ann@sub.example.org"),
        ("192.0.2.0/24", "192.0.2.7", "192.0.3.7"),
    ],
)
def test_freeing_a_key_names_the_wider_block_that_stays(daemon, blocked, key, other):
    daemon.ctl("block", blocked)
    for command in (("exempt", "--for", "1h"), ("lift",), ("reset",)):
        assert f"block of {blocked} until lifted stays" in daemon.ctl(*command, key).stdout
        assert "stays" not in daemon.ctl(*command, other).stdout
    assert "takes a single key" in daemon.ctl("reset", blocked).stderr


def test_lift_takes_one_kind_or_one_throttles_blocks(start_daemon):
    bucket = 'buckets = [{ max_count = 1, expire = "1h", align = "first-use" }]'
    daemon = start_daemon(f'[throttle.t]\nfilter = "event=e"\nblock_for = "1h"\n{bucket}')
    report = [daemon.send(event="e", user=user) for user in ("ann", "ann", "ann", "bob", "bob")]
    assert report[2]["blocked"] == "ann"
    assert " 1h1min " not in daemon.ctl("list").stdout
    daemon.ctl("block", "eve")
    assert "block of ann for " in daemon.ctl("override", "t", "ann", "action=tag").stdout
    assert [each["kind"] for each in daemon.json("lift", "ann", "--only", "block")] == ["block"]
    assert [each["key"] for each in daemon.json("lift", "--throttle", "t")] == ["bob"]
    left = daemon.json("list", "--interventions")
    assert {(each["kind"], each["key"]) for each in left} == {("override", "ann"), ("block", "eve")}


def test_feedback(daemon):
    assert daemon.json("feedback", "spam", "user=ann") == {"keys_changed": 1}
    assert [row["limit"] for row in daemon.json("list")] == [99]


def test_suggest_proposes_toml_from_peaks_that_survive_a_restart(daemon):
    report(daemon, {"ann": 1})
    assert "too little data (1 of 20 keys needed)" in daemon.ctl("suggest").stdout
    report(daemon, {f"user{number}": 1 + number % 7 for number in range(98)} | {"thief": 400})
    daemon.stop()
    daemon.start()
    text = daemon.ctl("suggest").stdout
    assert "proposed 15, which would have hit 1 of the keys" in text
    proposed = tomli.loads(text)["throttle"]
    assert proposed == {
        "append": tomli.loads(RULES)["throttle"]["append"]
        | {"short_bucket_max_count": 15, "long_bucket_max_count": 15}
    }
    assert list(load(text).ruleset.throttles) == ["append"]


def test_a_proposal_loads_with_distinct_and_does_not_drop_limits_from(start_daemon, folder):
    (folder / "plans").write_text("nobody 5\n")
    daemon = start_daemon(
        '[throttle.t]\nfilter = "event=e"\ndistinct = "rcpts"\n'
        f'limits_from = "file:{folder}/plans"\n'
        'buckets = [{ max_count = 5000, expire = "1h", align = "first-use" }]'
    )
    for user, batch in itertools.product(range(20), range(3)):
        recipients = ",".join(f"{batch}.{n}@x" for n in range(900))
        arguments = ["send", "-s", str(daemon.admin_socket), "event=e", f"user={user}"]
        assert CliRunner().invoke(main, [*arguments, f"recipients={recipients}"]).exit_code == 0
    text = daemon.ctl("suggest").stdout
    assert "Keep your limits_from" in text
    assert load(text).ruleset.throttles["t"].limits.buckets[0].limit == 5000


def test_a_long_key_does_not_push_the_figures_out_of_a_piped_top(daemon):
    report(daemon, {"a" * 250: 3, "bob": 1})
    assert [
        line.split()[:2] + line.split()[3:5] for line in daemon.ctl("top").stdout.splitlines()[3:5]
    ] == [
        ["a" * 250, "append", "150%", "3/2"],
        ["bob", "append", "50%", "1/2"],
    ]


def test_a_byte_budget_is_in_its_own_unit_on_a_terminal_and_exact_in_a_pipe(start_daemon):
    daemon = start_daemon(
        '[throttle.t]\nfilter = "event=e"\ncost = "size"\n'
        'buckets = [{ max_count = "5GB", expire = "3650d" }]\n'
    )
    event = ("event=e", "user=ann", "size=3908368033")
    daemon.ctl("send", *event)

    def on_a_terminal(*arguments):
        screen, terminal = os.openpty()
        with open(screen, "rb", buffering=0) as reader:
            with open(terminal, "wb") as writer:
                command = [BIN / "throttlectl", "-s", daemon.admin_socket, *arguments]
                subprocess.run(command, stdout=writer, check=True)
            shown = b""
            with contextlib.suppress(OSError):  # A terminal's end of file.
                while data := reader.read(4096):
                    shown += data
        return shown.decode()

    assert "t         0       3.6GB    5GB    72%" in on_a_terminal("list")
    assert "3.6GB of 5GB per 3650d used" in on_a_terminal("explain", *event)
    assert " 3.6GB/5GB " in daemon.ctl("top").stdout
    assert " 3908368033  5368709120 " in daemon.ctl("list").stdout
    assert " 3908368033 of 5368709120 " in daemon.ctl("explain", *event).stdout


def test_top_in_a_terminal_of_80_columns(daemon, folder):
    def tmux(*arguments):
        command = [
            require("tmux", "tmux"),
            "-u",
            "-f",
            "/dev/null",
            "-S",
            folder / "tmux",
            *arguments,
        ]
        return subprocess.run(
            command, capture_output=True, text=True, env=os.environ | {"LC_ALL": "C.UTF-8"}
        )

    report(daemon, {"a" * 200: 3, "bob": 1})
    tmux(
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        BIN / "throttlectl",
        "-s",
        daemon.admin_socket,
        "top",
    )
    try:
        wait_until(lambda: "events/s" in tmux("capture-pane", "-p").stdout, "the second view")
        rows = [line.split() for line in tmux("capture-pane", "-p").stdout.splitlines()[3:5]]
        assert [row[1:6] for row in rows] == [
            ["append", "████████", "150%", "3/2", "0"],
            ["append", "████░░░░", "50%", "1/2", "0"],
        ]
        tmux("send-keys", "q")
        wait_until(lambda: tmux("has-session").returncode, "top to end")
    finally:
        tmux("kill-server")


@pytest.mark.parametrize(
    ("words", "offered"), [("ex", "explain exempt"), ("list --throttle a", "append")]
)
def test_bash_completion(daemon, words, offered):
    script = f"""
        eval "$(throttlectl completion bash)"
        COMP_WORDS=(throttlectl -s {daemon.admin_socket} {words})
        COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
        _throttlectl_completion throttlectl; echo "${{COMPREPLY[*]}}"
    """
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    assert (
        subprocess.check_output(
            [require("bash", "bash"), "-c", script], env=environment, text=True
        ).strip()
        == offered
    )


def test_output_to_a_full_disk_is_one_line_of_error(daemon):
    with open("/dev/full", "w") as full:
        command = [BIN / "throttlectl", "-s", daemon.admin_socket, "status"]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (
        1,
        "Error: cannot write: No space left on device\n",
    )
