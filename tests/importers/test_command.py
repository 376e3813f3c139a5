"""`throttlectl import`, as an admin runs it."""

import socket
import tomllib

import pytest
from click.testing import CliRunner

from tests.importers.outcome import SAMPLES
from tests.servers.daemon import throttlectl
from throttled.ctl.import_config import import_config
from throttled.importers.source import MAX_BYTES

PROGRAMS = {"dovecot": "dovecot.conf", "rspamd": "ratelimit.conf"}


def run(program, path):
    return CliRunner().invoke(import_config, [program, str(path)], catch_exceptions=False)


def test_the_output_passes_the_check_alone_and_included(tmp_path):
    for program, sample in PROGRAMS.items():
        result = throttlectl("import", program, "-", input=(SAMPLES / sample).read_text())
        assert result.returncode == 0, result.stderr
        (tmp_path / f"{program}.toml").write_text(result.stdout)
    assert "stdin:19: subjects is NOT imported" in result.stderr
    assert result.stderr.endswith("Throttles imported: 4. Commented out: 1.\n")
    alone = result.stdout.replace("# [postfix]\n# listen", "[postfix]\nlisten")
    assert tomllib.loads(alone)["postfix"]["listen"]
    (tmp_path / "alone.toml").write_text(alone)
    (tmp_path / "main.toml").write_text(
        'include = ["dovecot.toml", "rspamd.toml"]\n[postfix]\nlisten = ["unix:policy"]\n'
        '[exempt]\nusers = ["ann"]\nnetworks = ["10.0.0.0/8"]\n'
    )
    for name in "dovecot", "rspamd", "alone", "main":
        check = throttlectl("-c", tmp_path / f"{name}.toml", "check")
        assert check.returncode == 0, check.stderr


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\n"),
        ("utf-8", "\r\n"),
        ("utf-8", "\r"),
        ("utf-16", " \r\n"),
        ("utf-16-be", "\n"),
    ],
)
def test_files_as_people_save_them(tmp_path, program, encoding, newline):
    sample = SAMPLES / PROGRAMS[program]
    saved = tmp_path / sample.name
    saved.write_bytes(sample.read_text().strip().replace("\n", newline).encode(encoding))
    result = run(program, saved)
    assert (result.exit_code, result.stdout) == (0, run(program, sample).stdout)


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "nothing to import"),
        (b"# Z\xfcrich", "nothing to import"),
        (b"#" * (MAX_BYTES + 1), "larger than the limit of 1,048,576 bytes"),
        (b"\x1b[2J", "x.conf:1: expected"),
    ],
    ids=["missing", "empty", "latin-1", "large", "escape"],
)
def test_a_refusal_names_its_cause_and_prints_no_toml(tmp_path, program, content, message):
    if content is not None:
        (tmp_path / "x.conf").write_bytes(content)
    result = run(program, tmp_path / "x.conf")
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert "\x1b" not in result.stderr


def test_a_file_that_only_includes_others_says_so(tmp_path):
    (tmp_path / "x.conf").write_text('ratelimit {\n.include "$LOCAL_CONFDIR/local.d/x.conf"\n}')
    assert "rspamadm configdump ratelimit" in run("rspamd", tmp_path / "x.conf").stderr


def test_dovecots_includes_are_relative_to_the_file_that_has_them(tmp_path):
    (tmp_path / "conf.d").mkdir()
    (tmp_path / "dovecot.conf").write_text("!include conf.d/*.conf\n!include_try local.conf\n")
    (tmp_path / "conf.d/10.conf").write_text("!include limits.ext\n")
    (tmp_path / "conf.d/20.conf").write_text("throttle lmtp_global {\nlong_bucket_expire = 2h\n}")
    (tmp_path / "conf.d/limits.ext").write_bytes((SAMPLES / "dovecot.conf").read_bytes())
    throttles = tomllib.loads(run("dovecot", tmp_path / "dovecot.conf").stdout)["throttle"]
    assert list(throttles) == ["imap_append_user", "lmtp_global"]
    assert throttles["lmtp_global"]["long_bucket_expire"] == "2h"


def test_included_files_share_the_size_limit(tmp_path):
    (tmp_path / "dovecot.conf").write_text("!include big\n!include big\n")
    (tmp_path / "big").write_text("#" * (MAX_BYTES // 2))
    assert "together are over 1,048,576 bytes" in run("dovecot", tmp_path / "dovecot.conf").stderr


def test_standard_input_that_cannot_be_opened_again():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall((SAMPLES / "ratelimit.conf").read_bytes())
        ours.shutdown(socket.SHUT_WR)
        result = throttlectl("import", "rspamd", "-", stdin=theirs)
    assert result.stderr.endswith("Throttles imported: 4. Commented out: 1.\n")


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_latin_1_comment_changes_nothing(tmp_path, program):
    sample = SAMPLES / PROGRAMS[program]
    saved = tmp_path / sample.name
    saved.write_bytes(sample.read_bytes().replace(b"\n", b" # Z\xfcrich\n", 1))
    result = run(program, saved)
    assert (result.exit_code, result.stdout) == (0, run(program, sample).stdout)


def dovecot_rule(value):
    counts = b"short_bucket_max_count = 1\nlong_bucket_max_count = 2\n"
    return b"throttle t {\n%sfilter = %s\n}\n" % (counts, value)


@pytest.mark.parametrize(
    ("program", "content", "reason"),
    [
        ("dovecot", dovecot_rule(b"event=e AND user=j\xf6rg"), "not UTF-8"),
        ("dovecot", dovecot_rule(b"event=e AND user=%{env:ADMIN}"), "has a variable"),
        ("dovecot", dovecot_rule(b'"event=e AND user=%{env:ADMIN}"'), "has a variable"),
        ("dovecot", dovecot_rule(b"event=e AND user=$ENV:ADMIN"), "has a variable"),
        ("rspamd", b'rates { to { bucket { rate = "1/1s"; message = "%{env:M}" } } }', "variable"),
        ("rspamd", b'rates { x { selector = "subject"; bucket = "1 / 1s" } }', "content"),
    ],
)
def test_when_every_rule_is_left_out_the_import_fails(tmp_path, program, content, reason):
    (tmp_path / "x.conf").write_bytes(content)
    result = run(program, tmp_path / "x.conf")
    assert (result.exit_code, tomllib.loads(result.stdout)) == (1, {})
    assert reason in result.stderr
    assert "nothing was imported" in result.stderr


def test_an_exemption_that_cannot_be_copied_costs_no_rule(tmp_path):
    users = b'whitelisted_user = ["ann", "j\xf6rg", "%{env:ADMIN}"]\n'
    (tmp_path / "x.conf").write_bytes(users + b'rates { user = "500 / 1h" }')
    result = run("rspamd", tmp_path / "x.conf")
    assert tomllib.loads(result.stdout)["throttle"]["user"]["exempt"] == {"users": ["ann"]}
    assert result.stderr.count("is NOT exempt") == 2
    assert "more than 500 recipients is always deferred" in result.stderr
