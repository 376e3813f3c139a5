"""Logins to the real Dovecot, and through it to the real Postfix."""

import contextlib
import imaplib
import signal
import smtplib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.logins.rules import BY_ADDRESS, TOKEN, listening, throttle
from tests.servers.dovecot import PASSWORD, Dovecot
from tests.servers.postfix import Postfix
from tests.servers.process import REPOSITORY, free_port, wait_until

HOME, OFFICE = "192.0.2.1", "192.0.2.2"
# Without Dovecot's own penalties, which would make an attack last for minutes. And with a patience
# that a busy machine cannot outlast.
QUICK = """
login_trusted_networks = 127.0.0.0/8
auth_failure_delay = 0
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
"""
PATIENT = {
    "2.3": "auth_policy_server_timeout_msecs = 30000\n",
    "2.4": "auth_policy {\n  http_client_request_absolute_timeout = 30s\n}\n",
}


def hook(port):
    text = (REPOSITORY / "conf/dovecot/throttle-logins.conf").read_text()
    return text.replace("10041", str(port)).replace("TOKEN", TOKEN).replace("NONCE", "salt") + QUICK


def login(dovecot, user, address, password=PASSWORD):
    with imaplib.IMAP4("127.0.0.1", dovecot.imap_port, timeout=100) as client:
        client.xatom("ID", f'("x-originating-ip" "{address}")')
        try:
            client.login(user, password)
        except client.error as error:
            return "refused" if "Rate limit" in str(error) or "Blocked" in str(error) else "failed"
        return "in"


def reports(daemon, count):
    """Dovecot answers its client without waiting for its report to arrive."""
    wait_until(
        lambda: daemon.json("status")["logins"]["requests"].get("report") == count, "reports"
    )


def test_an_attack_from_200_addresses_locks_neither_the_owner_nor_an_office_out(
    folder, start_daemon, version
):
    port = free_port()
    daemon = start_daemon(listening(port) + BY_ADDRESS + throttle("user", "login_failed", 10))
    staff = [f"colleague{number}" for number in range(5)]
    with Dovecot(
        folder / "dovecot", version=version, config=hook(port) + PATIENT[version]
    ) as dovecot:
        regulars = [("ann", HOME), *((user, OFFICE) for user in staff)]
        assert {login(dovecot, *regular) for regular in regulars} == {"in"}
        reports(daemon, 6)
        attack = []
        with ThreadPoolExecutor(10) as attackers:
            for wave in range(4):
                guesses = [("ann", f"198.51.100.{50 * wave + n}", f"guess{n}") for n in range(50)]
                # A phone with an old password, and a guest who guesses at other accounts.
                guesses += [(staff[0], OFFICE, "old"), (f"victim{wave}", OFFICE, "guess")]
                running = attackers.map(lambda guess: login(dovecot, *guess), guesses)
                assert {login(dovecot, *regular) for regular in regulars} == {"in"}
                attack.append(list(running)[:50])
                reports(daemon, 6 + 58 * (wave + 1))
        assert set(attack[0]) <= {"failed", "refused"}
        assert attack[0].count("failed") >= 10
        assert {result for wave in attack[1:] for result in wave} == {"refused"}
        assert login(dovecot, "ann", "198.51.100.250") == "refused"
        assert login(dovecot, "victim9", OFFICE) == "refused"
        status = daemon.json("status")["logins"]
        assert (status["busiest_address"], status["its_users"]) == (OFFICE, 5)


def test_logins_work_while_the_daemon_is_hung_or_down(folder, start_daemon, version):
    port = free_port()
    daemon = start_daemon(listening(port) + BY_ADDRESS)
    daemon.ctl("block", "ann", "--logins")
    with Dovecot(folder / "dovecot", version=version, config=hook(port)) as dovecot:
        wait_until(lambda: login(dovecot, "ann", HOME) == "refused", "a refusal")
        daemon.process.send_signal(signal.SIGSTOP)
        assert login(dovecot, "ann", HOME) == "in"
        daemon.kill()
        assert login(dovecot, "ann", HOME) == "in"


def test_postfixs_logins_are_counted_and_a_sending_block_leaves_them(folder, start_daemon, version):
    port, postfix = free_port(), Postfix(folder / "postfix")
    by_protocol = throttle("smtp", "login_failed AND protocol=smtp", 2, 'type = "ip"')
    daemon = start_daemon(postfix.daemon_settings + listening(port) + by_protocol)
    daemon.ctl("block", "ann")
    config = hook(port) + PATIENT[version]
    with contextlib.ExitStack() as running:
        dovecot = running.enter_context(
            Dovecot(folder / "d", version=version, config=config, auth_socket=postfix.auth_socket)
        )
        running.callback(postfix.stop)
        postfix.configure("", dovecot).start()

        def authenticate(user, password):
            with postfix.connect() as session:
                session.user, session.password = user, password
                session.auth("PLAIN", session.auth_plain)
                session.mail(f"{user}@example.org")
                return session.rcpt("bob@example.net")[0]

        assert authenticate("ann", PASSWORD) == 450
        for number in range(2):
            with pytest.raises(smtplib.SMTPAuthenticationError):
                authenticate("bob", f"guess{number}")
        reports(daemon, 3)
        assert daemon.counts() == {("smtp", "127.0.0.1", 0): 2}
        with pytest.raises(smtplib.SMTPAuthenticationError, match="Rate limit of 2"):
            authenticate("bob", PASSWORD)
        assert authenticate("ann", PASSWORD) == 450
