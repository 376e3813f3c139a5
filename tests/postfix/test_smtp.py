"""Real SMTP sessions with Debian's Postfix."""

import imaplib
import time
from concurrent.futures import ThreadPoolExecutor

from tests.servers.dovecot import PASSWORD
from tests.servers.process import free_port, wait_until

ANN, BOB = "ann@example.org", "bob@example.org"
# Windows that open at first use cannot end in the middle of a test.
HOUR, DAY = (f'expire = "{length}", align = "first-use"' for length in ("1h", "1d"))


def rule(name, event, limit, action="defer", extra="", window=HOUR):
    return f"""
[throttle.{name}]
filter = "event={event}"
action = "{action}"
buckets = [{{ max_count = {limit}, {window} }}]
{extra}
"""


def people(count, domain="example.net"):
    return [f"to{number}@{domain}" for number in range(count)]


def submit(session, recipients=("cy@example.net",), sender=ANN, body="hello"):
    """The first refusal, or the reply that accepts the message, as one line."""
    replies = [session.mail(sender)]
    if replies[0][0] == 250:
        replies += [session.rcpt(recipient) for recipient in recipients]
    if any(code == 250 for code, _ in replies[1:]):
        replies.append(session.docmd("DATA"))
    if replies[-1][0] == 354:
        session.send(f"Subject: test\r\n\r\n{body}\r\n.\r\n")
        replies.append(session.getreply())
    session.rset()
    code, text = next((reply for reply in replies if reply[0] >= 400), replies[-1])
    return f"{code} {text.decode()}"


def send(system, times=1, user=ANN, **options):
    with system.postfix.connect(user) as session:
        return [submit(session, **options) for _ in range(times)]


def codes(replies):
    return [int(reply[:3]) for reply in replies]


def queue_id(reply):
    assert "queued as" in reply
    return reply.split()[-1]


def throttle_headers(system, reply):
    return [
        line for line in system.postfix.headers(queue_id(reply)) if line.startswith("X-Throttle")
    ]


def test_each_action(start_mail_system):
    actions = ("delay", "defer", "reject", "hold", "tag")
    rules = (rule(a, f"postfix_message AND user={a}", 1, a, 'delay_step = "1s"') for a in actions)
    system = start_mail_system("".join(rules))
    for action in actions:
        assert throttle_headers(system, send(system, user=action)[0]) == []
    started = time.monotonic()
    second = {"delay": send(system, user="delay")[0]}
    assert time.monotonic() - started >= 1
    second |= {action: send(system, user=action)[0] for action in actions[1:]}

    assert second["defer"].startswith(
        "450 4.7.1 <cy@example.net>: Recipient address rejected: Rate"
    )
    assert second["reject"].startswith("554 5.7.1 ")
    assert throttle_headers(system, second["delay"]) == []
    assert throttle_headers(system, second["tag"]) == ["X-Throttle: tag=1.52"]
    held = [
        name for name, entry in system.postfix.queued().items() if entry["queue_name"] == "hold"
    ]
    assert held == [queue_id(second["hold"])]
    assert "warning" not in system.postfix.log


def test_a_message_to_too_many_is_refused_at_data_and_uses_nothing(start_mail_system):
    system = start_mail_system(rule("t", "postfix_data", 100, extra='cost = "recipient_count"'))
    (reply,) = send(system, recipients=people(200))
    assert reply.startswith("450 4.7.1 <DATA>")
    assert (system.daemon.counts(), system.postfix.queued()) == ({}, {})


def test_messages_recipients_and_outside_recipients_are_counted_apart(start_mail_system):
    outside = 'cost = "recipient_count"\nexempt.recipients = ["@example.org"]'
    system = start_mail_system(
        rule("messages", "postfix_message", 6)
        + rule("recipients", "postfix_rcpt", 100)
        + rule("outside", "postfix_data", 100, extra=outside)
    )
    assert codes(send(system, recipients=people(16))) == [250]
    assert codes(send(system, user=BOB, recipients=people(5, "example.org") + people(2))) == [250]
    assert {name[:2]: count for name, count in system.daemon.counts().items()} == {
        ("messages", ANN): 1,
        ("recipients", ANN): 16,
        ("outside", ANN): 16,
        ("messages", BOB): 1,
        ("recipients", BOB): 7,
        ("outside", BOB): 2,
    }


def test_of_300_messages_at_once_exactly_the_burst_passes(start_mail_system):
    rules = (
        '[throttle.t]\nfilter = "event=postfix_message"\naction = "defer"\n'
        'buckets = [{ rate = "1 / 1d", burst = 20 }]'
    )
    system = start_mail_system(rules)
    with ThreadPoolExecutor(30) as pool:
        replies = [
            reply for some in pool.map(lambda _: send(system, 10), range(30)) for reply in some
        ]
    assert (codes(replies).count(250), codes(replies).count(450)) == (20, 280)


def test_mailbox_limits_a_domain_pool_and_a_raised_mailbox_hold_together(start_mail_system):
    raised = f'override."{BOB}".buckets = [{{ max_count = 50, {HOUR} }}]'
    system = start_mail_system(
        rule("mailbox", "postfix_message", 10, extra=raised)
        + rule("pool", "postfix_message", 75, extra='type = "domain"')
    )
    passed = [
        codes(send(system, 52, user)).count(250)
        for user in (ANN, BOB, "new@example.org", "last@example.org", "a@other.example")
    ]
    assert passed == [10, 50, 10, 5, 10]


def test_the_reply_and_the_log_name_the_limit_that_was_hit(start_mail_system):
    rules = f"""
[throttle.out]
filter = "event=postfix_message"
action = "defer"
buckets = [{{ max_count = 10, {HOUR} }}, {{ max_count = 15, {DAY} }}]
"""
    system = start_mail_system(rules)
    assert "10 per 1h" in send(system, 11)[10]
    # A bucket of another length starts empty, which stands in for the passing of an hour.
    system.daemon.reload(
        system.daemon.config_path.read_text().split("\n", 2)[2].replace('"1h"', '"61min"')
    )
    replies = send(system, 6)
    assert codes(replies) == [250] * 5 + [450]
    assert "15 per 1d" in replies[5]
    line = f"limit crossed throttle=out key={ANN} bucket=1 count=16 limit=15 period=1d action=defer"
    wait_until(lambda: line in system.daemon.log, "the log line")


def test_two_rules_on_one_address_each_add_their_symbol_to_one_header(start_mail_system):
    system = start_mail_system(
        rule("one", "postfix_message", 1, "tag", 'type = "ip"\nsymbol = "ONE"')
        + rule("five", "postfix_data", 5, "tag", 'type = "ip"\nsymbol = "FIVE"')
    )
    replies = send(system, 6, recipients=people(3))
    headers = [throttle_headers(system, replies[number]) for number in (0, 1, 5)]
    assert headers == [[], ["X-Throttle: ONE=1.52"], ["X-Throttle: ONE=1.99, FIVE=1.07"]]


def test_a_byte_quota_and_a_bounce_flood(start_mail_system):
    system = start_mail_system(
        rule("bytes", "postfix_end_of_message", '"10kB"', extra='cost = "size"')
        + rule("bounces", "postfix_rcpt", 1, extra='type = "bounce_to"')
    )
    assert codes(send(system, 3, body="\r\n".join(["x" * 78] * 50))) == [250, 250, 450]
    assert codes(send(system, 2, None, sender="")) == [250, 450]
    assert codes(send(system, 2, None)) == [250, 250]


def test_rules_for_early_stages_over_tcp(start_mail_system):
    address = f"inet:127.0.0.1:{free_port()}"
    system = start_mail_system(
        rule("mail", "postfix_mail", 2, extra='type = "ip"')
        + rule("messages", "postfix_message", 9),
        "smtpd_delay_reject = no\nsmtpd_sender_restrictions = $throttled_policy\n",
        settings=f'[postfix]\nlisten = ["{address}"]\n',
        address=address,
    )
    assert codes(send(system, 3, recipients=people(2))) == [250, 250, 450]
    assert system.daemon.counts()["messages", ANN, 0] == 2


def test_mail_flows_while_the_daemon_is_down_and_no_relay_opens(start_mail_system):
    system = start_mail_system(rule("t", "postfix_message", 1))
    assert codes(send(system, 2)) == [250, 450]
    system.daemon.stop()
    assert codes(send(system)) == [250]
    system.daemon.start()
    assert codes(send(system)) == [450]
    with system.postfix.connect() as session:
        session.docmd("XCLIENT ADDR=192.0.2.1")
        session.ehlo()
        assert "Relay access denied" in submit(session)


def test_a_blocked_user_is_deferred_until_lifted(start_mail_system):
    system = start_mail_system("")
    system.daemon.ctl("block", ANN)
    assert codes(send(system) + send(system, user=BOB, recipients=[ANN])) == [450, 250]
    system.daemon.ctl("lift", ANN)
    assert codes(send(system)) == [250]


def test_smtp_lmtp_and_imap_under_one_daemon_with_one_budget(start_mail_system):
    spans = "postfix_message OR (event=imap_command_finished AND cmd_name=APPEND)"
    system = start_mail_system(
        rule("budget", spans, 2, extra='delay_step = "100ms"')
        + rule("lmtp", "lmtp_command_finished AND cmd_name=DATA", 9, "delay", 'type = "global"')
    )
    assert codes(send(system, recipients=[ANN], body="over SMTP")) == [250]
    wait_until(lambda: "status=sent" in system.postfix.log, "the delivery")
    with imaplib.IMAP4("127.0.0.1", system.dovecot.imap_port) as imap:
        imap.login(ANN, PASSWORD)
        imap.select()
        assert b"over SMTP" in imap.fetch("1", "(BODY[])")[1][0][1]
        replies = [imap.append("INBOX", None, None, b"Subject: x\r\n\r\n")[1][0] for _ in range(2)]
    assert [b"[THROTTLED]" in reply for reply in replies] == [False, True]
    assert codes(send(system)) == [450]
    assert system.daemon.counts() == {("budget", ANN, 0): 3, ("lmtp", "", 0): 1}
