"""`throttlectl setup dovecot --logins`, and doctor's checks of logins, on Dovecot 2.3 and 2.4."""

import contextlib
import imaplib
import socket
import subprocess

import pytest

from tests.doctor.report import throttle
from tests.doctor.test_dovecot import IMAP
from tests.servers.dovecot import PASSWORD
from tests.servers.process import free_port, wait_until
from tests.setup.test_dovecot import SETTINGS, append, files

TOKEN = "a-token-with-#-and-$-in-it"
SUCCESSES = throttle("successes", "login_succeeded")
GUESSES = throttle("guesses", "login_failed", 'type = "ip"\ndistinct = "user;password_hash"')
only_2_3 = pytest.mark.parametrize("version", ["2.3"], indirect=True)


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def table(port):
    return f'[logins]\nlisten = "127.0.0.1:{port}"\ntoken = "{TOKEN}"\n'


def login_counts(daemon, dovecot, user="ann"):
    with (
        contextlib.suppress(OSError, imaplib.IMAP4.error),
        imaplib.IMAP4("127.0.0.1", dovecot.imap_port, timeout=100) as imap,
    ):
        imap.login(user, PASSWORD)
    return ("successes", user, 0) in daemon.counts()


def test_logins_are_counted_and_the_secrets_kept(start_daemon, dovecot, set_up, examine, table):
    daemon = start_daemon(SETTINGS + table + SUCCESSES + IMAP)
    set_up(daemon, dovecot.start())
    without = files(dovecot)
    assert examine(daemon, dovecot).problems() == {"logins_url": "error"}
    output = set_up(daemon, dovecot, "--logins")
    wait_until(lambda: login_counts(daemon, dovecot), "the login")
    assert examine(daemon, dovecot).problems("logins") == {}

    secrets = dovecot.folder / "throttle-logins.conf"
    nonce = secrets.read_text().split()[-1]
    assert secrets.stat().st_mode & 0o777 == 0o600
    # As dovecot-lda does, which Postfix does not start as root.
    command = dovecot.command("doveconf", "protocols")
    command[-4:-4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    subprocess.run(command, check=True, env=dovecot.environment())
    for options in ((), ("--logins",)) if dovecot.version == "2.3" else ():
        assert "Nothing to change" in set_up(daemon, dovecot, *options)
    output += set_up(daemon, dovecot, "--logins", "--undo")
    assert files(dovecot) == without
    assert TOKEN not in output
    assert nonce not in output


@only_2_3
def test_it_gives_the_daemon_a_table_and_a_token(
    start_daemon, dovecot, set_up, examine, port, monkeypatch
):
    monkeypatch.setattr("throttled.ctl.setup.dovecot_logins._LISTEN", f"127.0.0.1:{port}")
    daemon = start_daemon(SETTINGS + SUCCESSES)
    original = files(dovecot)
    assert examine(daemon, dovecot).problems("logins") == {"logins_listen": "error"}
    output = set_up(daemon, dovecot, "--logins")
    assert "Restart throttled" in output
    assert "mail_plugins" not in output
    token = daemon.folder / "logins.token"
    assert token.read_text().strip() not in output
    assert token.stat().st_mode & 0o777 == 0o600
    daemon.stop()
    daemon.start()
    dovecot.start()
    wait_until(lambda: login_counts(daemon, dovecot), "the login")
    set_up(daemon, dovecot, "--undo")
    assert files(dovecot) == original


@only_2_3
def test_another_policy_server_is_not_replaced(start_daemon, dovecot, set_up, table):
    append(dovecot, "auth_policy_server_url = http://127.0.0.1:1/\nauth_policy_hash_nonce = x\n")
    original = files(dovecot)
    output = set_up(start_daemon(table + SUCCESSES), dovecot, "--logins", status=1)
    assert "names another" in output
    assert files(dovecot) == original


def test_doctor_names_each_setting_that_is_in_the_way(start_daemon, dovecot, examine, table, port):
    daemon = start_daemon(table + GUESSES)
    attributes = {"2.3": "= login=%u", "2.4": "{\nremote =\npwhash =\n}"}[dovecot.version]
    wrong = {"reject_on_fail": "yes", "log_only": "yes"}
    wrong |= {"check_before_auth": "no", "report_after_auth": "no"}
    append(
        dovecot,
        f"auth_policy_server_url = http://localhost:{port}/\nauth_policy_hash_nonce = x\n"
        "auth_policy_server_api_header = Authorization: Bearer an-old-token\n"
        f"auth_mechanisms = plain cram-md5\nauth_policy_request_attributes {attributes}\n"
        + "".join(f"auth_policy_{name} = {value}\n" for name, value in wrong.items()),
    )
    report = examine(daemon, dovecot)
    warned = [
        "auth_mechanisms",
        *(f"auth_policy_{name}" for name in (*wrong, "request_attributes")),
    ]
    assert report.problems() == {"logins_token": "error", **dict.fromkeys(warned, "warning")}
    assert "lacks remote and pwhash" in report.text("auth_policy_request_attributes")
    assert TOKEN not in str(report.findings)
    assert "an-old-token" not in str(report.findings)


@only_2_3
def test_traffic_shows_a_webmail_and_a_wrong_token(
    start_daemon, dovecot, set_up, examine, table, port
):
    daemon = start_daemon(table + SUCCESSES)
    set_up(daemon, dovecot, "--logins")
    dovecot.start()
    for user in "abcde":
        assert examine(daemon, dovecot).problems() == {}
        login_counts(daemon, dovecot, user)
        wait_until(lambda user=user: ("successes", user, 0) in daemon.counts(), "the report")
    with socket.create_connection(("127.0.0.1", port)) as stranger:
        stranger.sendall(b"POST /?command=allow HTTP/1.1\r\nHost: x\r\n\r\n")
        assert b" 401 " in stranger.recv(100)
    problems = examine(daemon, dovecot).problems()
    assert problems == {"logins_webmail": "warning", "logins_traffic": "warning"}
