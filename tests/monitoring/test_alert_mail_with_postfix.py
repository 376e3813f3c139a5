"""The alert mail through a real Postfix that asks the same daemon."""

import smtplib
import socket

import pytest

from tests.servers.postfix import Postfix
from tests.servers.process import wait_until
from throttled.config.alerts import MailSettings
from throttled.daemon.alert_smtp import NotSentError, send_mail
from throttled.sockets import InetAddress

ADMINS = ("admin@example.org", "oncall@example.org")
ALERTS = '[alerts]\nemail = ["admin@example.org", "oncall@example.org"]\nsmtp = "127.0.0.1:{}"\n'
RULES = """
[throttle.user]
filter = "event=e"
warn_at = "80%"
buckets = [{ max_count = 5, expire = "3650d" }]

[throttle.everyone]
type = "global"
filter = "event=postfix_*"
action = "defer"
buckets = [{ max_count = 1, expire = "3650d" }]
"""
EVERY_HOOK = """
smtpd_delay_reject = no
smtpd_client_restrictions = $throttled_policy
smtpd_helo_restrictions = $throttled_policy
smtpd_sender_restrictions = $throttled_policy
"""


@pytest.fixture
def postfix(folder):
    server = Postfix(folder / "postfix")
    yield server
    server.stop()


def test_a_user_at_80_percent_causes_one_mail_that_no_limit_stops(postfix, start_daemon):
    daemon = start_daemon(ALERTS.format(postfix.port) + postfix.daemon_settings + RULES)
    postfix.configure(EVERY_HOOK).start()
    daemon.ctl("block", "127.0.0.1")
    for _ in range(5):
        daemon.send(event="e", user="ann@example.org")
    ((queue_id, entry),) = wait_until(postfix.queued, "the mail", 90).items()
    subject = next(line for line in postfix.headers(queue_id) if line.startswith("Subject:"))
    assert subject.endswith("ann@example.org is near the limit of user")
    assert tuple(sorted(one["address"] for one in entry["recipients"])) == ADMINS
    assert "4 of 5 per 3650d (80%)" in postfix.run("postcat", "-bq", queue_id)
    assert daemon.counts() == {("user", "ann@example.org", 0): 5}
    assert daemon.log.count("limit near") == 1

    # Another client on this host has nothing that it could copy.
    with pytest.raises(smtplib.SMTPException, match=r"4\.7\.1"), postfix.connect() as session:
        session.sendmail("", ADMINS, "\r\n".join(postfix.headers(queue_id)))
    assert list(postfix.queued()) == [queue_id]


def test_a_server_that_hangs_delays_no_decision_and_loses_no_alert(postfix, start_daemon):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(90)
        rules = postfix.daemon_settings + RULES.replace("80%", "20%")
        daemon = start_daemon(ALERTS.format(silent.getsockname()[1]) + rules)
        daemon.send(event="e", user="ann")
        with silent.accept()[0]:
            assert daemon.send(event="e", user="bob")["action"] == "allow"
            assert daemon.stop() == 0
    postfix.configure().start()
    daemon.configure(ALERTS.format(postfix.port) + rules)
    daemon.start()
    (queue_id,) = wait_until(postfix.queued, "the mail", 90)
    assert any(line.endswith(": 2 alerts") for line in postfix.headers(queue_id))


async def test_only_a_mail_that_nobody_has_may_be_sent_again(postfix):
    codes = "inline:{ {later@example.org=450 later}, {never@example.org=550 never} }"
    hooks = f"throttled_policy =\nsmtpd_sender_restrictions = check_recipient_access {codes}\n"
    postfix.configure(hooks).start()
    sessions, outcomes = set(), []
    for names in ("later", "never", "later admin"):
        recipients = tuple(f"{name}@example.org" for name in names.split())
        settings = MailSettings(recipients, InetAddress("127.0.0.1", postfix.port))
        with pytest.raises(NotSentError, match=f"{recipients[0]}: [45]50") as error:
            await send_mail(settings, "mx.example.org", b"Subject: a\r\n\r\nb\r\n", sessions)
        outcomes.append(error.value.may_retry)
    assert (outcomes, sessions, len(postfix.queued())) == ([True, False, False], set(), 1)
