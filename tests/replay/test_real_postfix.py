"""The log of a real Postfix gives the counts that the daemon beside it had in shadow."""

import contextlib
import smtplib

import pytest
import trio

from tests.postfix.content_filter import ContentFilter
from tests.replay.logs import limited, replayed, rule
from tests.servers.dovecot import DAEMON_SETTINGS, Dovecot
from tests.servers.local_mail import LocalPostfix, write_config
from tests.servers.process import wait_until
from throttled.engine.listing import fullest_rows

MESSAGE = "postfix_message OR event=sendmail_message"
RULES = "".join(
    rule(f"shadow = true\n{settings}", 1, event, name=name)
    for name, event, settings in (
        ("recipients", "postfix_rcpt", ""),
        ("messages", MESSAGE, ""),
        ("addressed", MESSAGE, 'cost = "recipient_count"'),
        ("from", MESSAGE, 'selector = "sender"'),
        ("to", "postfix_rcpt OR event=sendmail_message", 'selector = "recipient"'),
        ("clients", "postfix_end_of_message", 'type = "ip"'),
        ("different", "postfix_rcpt", 'distinct = "recipient"'),
    )
)
TEXT = "Message-ID: <always-the-same@example.org>\r\n\r\nhello\r\n"


def send_all_kinds(postfix, is_proxied):
    # A proxy filter is given the commands as they are, and ours refuses these.
    auth, dot = ("", "") if is_proxied else ('AUTH="x, sasl_username=eve"', ".")
    with postfix.connect("ann") as session:
        refused = session.sendmail("ann@example.org", ["no@example.net", "a@example.net"], TEXT)
        assert list(refused) == ["no@example.net"]
        for _ in range(3):
            session.sendmail("ann@example.org", ["a@example.net", "B@Example.com"], TEXT)
        session.sendmail("", ["team@example.net", "postmaster@example.net", "x@slow.example"], TEXT)
        with pytest.raises(smtplib.SMTPRecipientsRefused):
            session.sendmail("ann@example.org", ["no@example.net"], TEXT)
    for user in ("bob", None):
        with postfix.connect(user) as session:
            sender = '<"a>, size=1, nrcpt=9 (queue active)"@example.org>'
            session.docmd(f"MAIL FROM:{sender} {auth}")
            session.docmd('RCPT TO:<"b>, orig_to=<c"@example.net>')
            session.docmd(f"RCPT TO:<a@example.net{dot}>")
            assert session.data(TEXT)[0] == 250
    postfix.sendmail("daemon", "root", "a@example.net", "x@slow.example", sender="daemon")
    postfix.sendmail("daemon", '"a b"@example.net', sender='"x> orig_id=AB12"@example.org')
    postfix.sendmail(54321, "team@example.net")


@pytest.mark.parametrize(
    ("long_ids", "filtered"),
    [("no", None), ("yes", None), ("no", "content_filter"), ("yes", "smtpd_proxy_filter")],
)
def test_replay_equals_the_live_daemon(folder, start_daemon, long_ids, filtered):
    postfix, content_filter = LocalPostfix(folder / "postfix"), ContentFilter()
    daemon = start_daemon(DAEMON_SETTINGS + postfix.daemon_settings + RULES)
    main_cf = f"""
enable_long_queue_ids = {long_ids}
transport_maps = inline:{{ slow.example=lmtp:unix:private/nobody }}
virtual_alias_maps = inline:{{ {{team@example.net = t1@example.net t2@example.net}} }}
smtpd_sender_restrictions = check_recipient_access inline:{{ no@example.net=REJECT }}
"""
    with contextlib.ExitStack() as running:
        dovecot = Dovecot(folder / "dovecot", daemon.socket, auth_socket=postfix.auth_socket)
        postfix.configure(main_cf, dovecot=running.enter_context(dovecot))
        if filtered:
            running.enter_context(content_filter.running())
            content_filter.attach(postfix, filtered, "throttled_policy=")
        master = postfix.config_dir / "master.cf"
        named = master.read_text().replace("- smtpd", "- smtpd -o syslog_name=postfix/587", 1)
        write_config(master, named)
        running.callback(postfix.stop)
        send_all_kinds(postfix.start(), filtered == "smtpd_proxy_filter")

        def has_settled(deferrals):
            log, queues = postfix.log, [each["queue_name"] for each in postfix.queued().values()]
            is_logged = log.count(": removed") == 8 + 7 * (filtered == "content_filter")
            return queues == ["deferred"] * 2 and is_logged and log.count("=deferred") >= deferrals

        wait_until(lambda: has_settled(2), "the deliveries")
        postfix.run("postqueue", "-f")
        wait_until(lambda: has_settled(4), "the retries")

    report, engine = replayed(folder, RULES, postfix.log_path)
    rows = trio.run(fullest_rows, engine, engine.ruleset.throttles.values(), 1000)
    live = daemon.counts()
    assert (live["recipients", "ann", 0], live["messages", "daemon", 0]) == (9, 2)
    assert {(row.throttle, row.key, row.bucket): row.used for row in rows} == live
    assert [(t["counted"], sum(t["over"])) for t in report["throttles"]] == [
        (t["matched"], t["over"]) for t in daemon.json("status")["throttles"]
    ]
    assert limited(report).keys() == {row[:2] for row, count in live.items() if count > 1}
    assert (report["messages"], report["lines_not_understood"]) == (10, 0)
