"""`throttlectl setup postfix` on real Postfix."""

import itertools
import os
import signal
import smtplib

import pytest

from tests.postfix.test_smtp import rule
from tests.servers.daemon import Daemon
from tests.servers.dovecot import PASSWORD, Dovecot
from tests.servers.process import REPOSITORY, free_port, wait_until
from tests.setup.postfix_site import SHAPES
from throttled.ctl.setup.postfix import Postfix

GLOBAL = 'type = "global"'
COUNTERS = "".join(
    rule(stage, f"postfix_{stage}", 100_000, extra=GLOBAL)
    for stage in ("rcpt", "data", "end_of_message")
)
# The sites' tables permit 192.0.2.2, and refuse 192.0.2.3.
CLIENTS = [(address, None) for address in ("127.0.0.2", "192.0.2.1", "192.0.2.2", "192.0.2.3")]
CLIENTS += [("192.0.2.1", "ann"), ("192.0.2.3", "ann")]
RECIPIENTS = ["ann@example.org", "full@example.org", "nobody@example.org", "cy@example.net", "ann"]
RELEASED_SNIPPET = """
throttled_policy = check_policy_service { unix:private/throttled, default_action=DUNNO, timeout=5s }
smtpd_recipient_restrictions = $throttled_policy
smtpd_data_restrictions = $throttled_policy
smtpd_end_of_data_restrictions = $throttled_policy
"""


@pytest.fixture
def daemon(start_daemon, site):
    return start_daemon(site.daemon_settings + COUNTERS)


def verdicts(site):
    """What each kind of client is told about each kind of recipient, and about its message."""
    found = {}
    ports = (site.port, site.submission_port)
    for port, client, helo in itertools.product(ports, CLIENTS, ("client.example.net", "bare")):
        with smtplib.SMTP("127.0.0.1", port, helo, timeout=100) as session:
            assert session.docmd(f"XCLIENT ADDR={client[0]}")[0] == 220
            session.ehlo()
            if client[1]:
                session.login(client[1], PASSWORD)
            session.mail("bob@example.net")
            replies = {to: session.rcpt(to) for to in RECIPIENTS}
            if any(code == 250 for code, _ in replies.values()):
                replies["message"] = session.data("Subject: hello\r\n\r\n")[0], b""
        found |= {(port, client, helo, what): reply for what, reply in replies.items()}
    return found


def after_reload(site, change):
    """Old smtpd processes go on answering until they have seen the reload."""
    before = site.log.count("reload -- version")
    old = site.processes("smtpd")
    assert "Reloaded Postfix" in change()
    wait_until(lambda: site.log.count("reload -- version") > before, "the reload")
    wait_until(lambda: not old & site.processes("smtpd"), "the old processes to end")


@pytest.mark.parametrize("shape", SHAPES)
def test_no_verdict_changes_and_just_what_is_accepted_counts_once(
    site, daemon, set_up_postfix, doctor, folder, shape
):
    original = site.shape(shape).files()
    with site.filter.running(), Dovecot(folder / "dovecot", auth_socket=site.auth_socket):
        before = verdicts(site.start())
        after_reload(site, lambda: set_up_postfix(daemon))
        assert verdicts(site) == before
        accepted = [what for (*_, what), (code, _) in before.items() if code == 250]
        messages = accepted.count("message")
        assert 0 < messages < len(accepted) < len(before)
        assert before[site.submission_port, CLIENTS[-2], "bare", "message"][0] == 250
        if b"content_filter = " in original["main.cf"]:
            wait_until(lambda: len(site.filter.answers) >= 2 * messages, "the filter")
            assert set(site.filter.answers) == {"250 2.0.0 passed on"}
    # There, a client that a table permits is refused only by the relay list, which asks first.
    charged_too = shape == "iredmail"
    assert {name: count for (name, *_), count in daemon.counts().items()} == {
        "rcpt": len(accepted) - messages + charged_too,
        "data": messages,
        "end_of_message": messages,
    }
    assert doctor(daemon, postfix=site).problems() == {}
    assert "unused parameter" not in site.log

    changed = site.files()
    assert "Nothing to change" in set_up_postfix(daemon)
    assert site.files() == changed
    backups = {path.name.split(".before")[0]: path.read_bytes() for path in backups_of(site)}
    assert backups == {name: text for name, text in original.items() if text != changed[name]}
    daemon.stop()
    set_up_postfix(daemon, "--undo")
    assert site.files() == original


def backups_of(site):
    return list(site.config_dir.glob("*.before-throttled-*"))


def test_it_shows_the_change_and_asks(site, daemon, set_up_postfix):
    original = site.shape("debian").files()
    for answer in ("n\n", ""):
        output = set_up_postfix(daemon, answer=answer, status=1)
        assert "+smtpd_data_restrictions = $throttled_policy" in output
        assert (site.files(), backups_of(site)) == (original, [])
    assert "Postfix is not running" in set_up_postfix(daemon, answer="y\n")
    assert b"unix:private/throttled" in site.files()["main.cf"]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.rstrip(),
        lambda text: b"# gr\xfc\xdfe \x1b[2J\n" + text.replace(b" =", b"\t=  "),
    ],
    ids=["CRLF", "no last newline", "Latin-1 and odd spacing"],
)
def test_files_as_people_save_them(site, daemon, set_up_postfix, unchecked, saved):
    for name, text in site.shape("iredmail").files().items():
        site.write(name, saved(text))
    original = site.files()
    set_up_postfix(daemon)
    assert b"throttled_policy=" in site.files()["master.cf"]
    set_up_postfix(daemon, "--undo")
    assert site.files() == original


def test_links_modes_and_owners_stay(site, daemon, set_up_postfix, unchecked, folder):
    main = site.shape("debian").config_dir / "main.cf"
    real = main.rename(folder / "real.cf")
    main.symlink_to(real)
    real.chmod(0o640)
    os.chown(real, 0, 8)
    set_up_postfix(daemon)
    assert main.is_symlink()
    assert "throttled_policy" in real.read_text()
    for file in (real, *site.config_dir.glob("main.cf.before*")):
        assert (file.stat().st_mode & 0o777, file.stat().st_gid) == (0o640, 8)


def test_undo_keeps_what_the_admin_has_changed_since(site, daemon, set_up_postfix, unchecked):
    site.shape("debian")
    set_up_postfix(daemon)
    data = "smtpd_data_restrictions"
    site.run(
        "postconf", "-e", f"{data} = reject_unauth_pipelining, $throttled_policy", "biff = yes"
    )
    site.run("postconf", "-P", f"127.0.0.1:{site.submission_port}/inet/smtpd_hard_error_limit=7")
    set_up_postfix(daemon, "--undo")
    assert b"throttled" not in b"".join(site.files().values())
    assert site.run("postconf", "-h", data) == "reject_unauth_pipelining\n"
    assert site.run("postconf", "-h", "biff") == "yes\n"
    assert "smtpd_hard_error_limit = 7" in site.run("postconf", "-P")


def test_a_second_run_takes_in_a_new_filter_and_leaves_a_spared_service(
    site, daemon, set_up_postfix, doctor, unchecked
):
    spared = "2525 inet n - y - - smtpd -o throttled_policy=\n"
    site.shape("by-hand", master_cf=spared)
    set_up_postfix(daemon)
    way_back = b"localhost:10025 inet n - y - - smtpd -o content_filter=\n"
    site.write("master.cf", site.files()["master.cf"] + way_back)
    assert "postfix_filter" in doctor(daemon, postfix=site).problems()
    output = set_up_postfix(daemon)
    assert [line for line in output.splitlines() if line[:2] == "+ "] == ["+  -o throttled_policy="]
    assert "main.cf" not in output
    assert spared.encode() in site.files()["master.cf"]


def test_the_released_snippet_is_brought_up_to_date(
    site, daemon, set_up_postfix, doctor, unchecked
):
    site.shape("debian", RELEASED_SNIPPET)
    assert "postfix_unknown_recipients" in doctor(daemon, postfix=site).problems()
    set_up_postfix(daemon)
    assert doctor(daemon, postfix=site).problems() == {}
    assert site.files()["main.cf"].count(b"timeout=5s") == 1


def test_the_shipped_snippet_needs_no_change(site, daemon, set_up_postfix):
    original = site.configure().files()
    assert "Nothing to change" in set_up_postfix(daemon)
    assert site.files() == original
    shipped = (REPOSITORY / "conf/postfix/main.cf").read_text().splitlines()
    site.shape("debian")
    added = [line[1:] for line in set_up_postfix(daemon, answer="n", status=1).splitlines()]
    assert {line for line in added if line.startswith("throttled_") and "unix:" not in line} < set(
        shipped
    )


@pytest.mark.parametrize("shape", ["by-hand", "refusals-first"])
def test_a_later_permit_to_relay_is_noticed(site, daemon, set_up_postfix, doctor, unchecked, shape):
    site.shape(shape)
    set_up_postfix(daemon)
    refusal = b" defer_unauth_destination\n"
    site.write(
        "main.cf", site.files()["main.cf"].replace(refusal, b" permit_tls_clientcerts" + refusal)
    )
    assert "permit_tls_clientcerts in" in doctor(daemon, postfix=site).text("postfix_relay_check")
    set_up_postfix(daemon)
    assert "postfix_relay_check" not in doctor(daemon, postfix=site).problems()


def test_a_daemon_on_tcp(site, start_daemon, set_up_postfix, unchecked):
    address = f"inet:127.0.0.1:{free_port()}"
    site.shape("debian")
    set_up_postfix(start_daemon(f'[postfix]\nlisten = ["{address}"]\n' + COUNTERS))
    assert address.encode() in site.files()["main.cf"]


@pytest.mark.parametrize(
    ("main_cf", "master_cf", "doubt"),
    [
        ("content_filter = scan\n", "2525 inet n - y - - smtpd -o content_filter=\n", "may take"),
        (
            "",
            "localhost:10025 inet n - y - - smtpd -o content_filter=\n"
            "  -o { smtpd_data_restrictions = check_policy_service unix:private/throttled }\n",
            "no safe place",
        ),
    ],
    ids=["a way back on every address", "a way back that asks by hand"],
)
def test_in_doubt_it_prints_the_lines(site, daemon, set_up_postfix, main_cf, master_cf, doubt):
    original = site.shape("debian", main_cf, master_cf).files()
    output = set_up_postfix(daemon, status=1)
    assert f"service {master_cf.split()[0]} " in output
    assert doubt in output
    assert "throttled_policy = check_policy_service { unix:private/throttled," in output
    assert (site.files(), backups_of(site)) == (original, [])


def test_it_needs_the_daemon_and_its_socket(site, start_daemon, set_up_postfix, folder):
    original = site.shape("debian").files()
    assert "start the daemon" in set_up_postfix(Daemon(folder / "down", ""), status=1)
    assert "[postfix]\nlisten" in set_up_postfix(start_daemon(""), status=1)
    assert site.files() == original


def test_a_broken_config_is_quoted(site, daemon, set_up_postfix):
    site.shape("debian", "no equals sign\n")
    assert f"{site.config_dir}/main.cf, line" in set_up_postfix(daemon, status=1)


def test_if_doctor_finds_an_error_all_is_put_back(site, daemon, set_up_postfix):
    original = site.shape("debian").start().files()
    os.chown(site.policy_socket, 0, 0)
    output = set_up_postfix(daemon, status=1)
    assert "cannot reach" in output
    assert output.count("Reloaded Postfix") == 2
    assert site.files() == original


def test_if_postfix_finds_fault_all_is_put_back(site, daemon, set_up_postfix):
    files = site.shape("debian").files()
    site.write("master.cf", files["master.cf"].replace(b"\npostlog", b"\n#postlog"))
    original = site.files()
    assert "back as they were" in set_up_postfix(daemon, status=1)
    assert site.files() == original


def test_a_lost_terminal_puts_all_back(site, daemon, set_up_postfix, monkeypatch):
    original = site.shape("debian").files()
    monkeypatch.setattr(Postfix, "check", lambda self: signal.raise_signal(signal.SIGHUP))
    assert "back as they were" in set_up_postfix(daemon, status=1)
    assert site.files() == original


def test_an_edit_made_while_it_asks_is_not_overwritten(site, daemon, set_up_postfix, monkeypatch):
    edited = site.shape("debian").files()["main.cf"] + b"biff = yes\n"
    monkeypatch.setattr("click.confirm", lambda *_, **__: site.write("main.cf", edited))
    assert "has changed meanwhile" in set_up_postfix(daemon, answer="y", status=1)
    assert site.files()["main.cf"] == edited
