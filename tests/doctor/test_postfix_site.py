"""Content filters and Postfix's own refusals. Doctor's verdict is held against real mail."""

import pytest

from tests.doctor.test_postfix import edit_master
from tests.postfix.content_filter import ContentFilter
from tests.postfix.test_smtp import codes, people, rule, submit
from tests.servers.process import wait_until

PER_SENDER = 'selector = "from"\ncost = "recipient_count"'
OFF = "throttled_policy="
MAILBOXES = "virtual_mailbox_maps = inline:{ann@example.org=x}\n"
INCOMING = rule("incoming", "postfix_rcpt", 3, extra='selector = "rcpts:domain"')


@pytest.fixture
def content_filter():
    with ContentFilter().running() as running:
        yield running


def as_stranger(postfix):
    session = postfix.connect()
    session.docmd("XCLIENT ADDR=192.0.2.1")
    session.ehlo()
    return session


@pytest.mark.parametrize("setting", ["content_filter", "smtpd_proxy_filter"])
def test_filtered_mail_counts_once_after_doctors_fix(
    start_daemon, postfix, content_filter, doctor, setting
):
    daemon = start_daemon(
        postfix.daemon_settings + rule("t", "postfix_data", 6, "reject", PER_SENDER)
    )
    content_filter.attach(postfix.configure(), setting)
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"postfix_filter": "error"}
    assert f"service 127.0.0.1:{content_filter.way_back} takes" in report.text("postfix_filter")
    assert ("bounces" in report.text("postfix_filter")) == (setting == "content_filter")

    fix = report.text("postfix_filter").split("\n-o ")[1]
    content_filter.attach(postfix.configure(), setting, fix)
    assert doctor(daemon, postfix=postfix).problems() == {}
    with postfix.start().connect() as session:
        assert codes(submit(session, people(2)) for _ in range(4)) == [250, 250, 250, 554]
    wait_until(lambda: len(content_filter.answers) == 3, "the filter")
    assert codes(content_filter.answers) == [250] * 3
    assert list(daemon.counts().values()) == [6]


def test_without_the_fix_accepted_mail_bounces(start_daemon, postfix, content_filter):
    start_daemon(postfix.daemon_settings + rule("t", "postfix_data", 3, "reject", PER_SENDER))
    content_filter.attach(postfix.configure(), "content_filter")
    with postfix.start().connect() as session:
        assert codes([submit(session, people(2))]) == [250]
    wait_until(lambda: "status=bounced" in postfix.log, "the bounce")


def test_a_way_back_that_nothing_marks_is_in_doubt(start_daemon, postfix, doctor):
    daemon = start_daemon(postfix.daemon_settings + INCOMING)
    postfix.configure()
    edit_master(postfix, "- smtpd\n", "- smtpd -o content_filter=scan\n2525 inet n - y - - smtpd\n")
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"postfix_filter": "warning"}
    assert "If the service 2525 takes" in report.text("postfix_filter")


@pytest.mark.parametrize("setting", ["content_filter", "smtpd_proxy_filter"])
def test_hold_does_nothing_before_a_proxy_filter(
    start_daemon, postfix, content_filter, doctor, setting
):
    daemon = start_daemon(
        postfix.daemon_settings + rule("t", "postfix_data", 1, "hold", PER_SENDER)
    )
    content_filter.attach(postfix.configure(), setting, OFF)
    report = doctor(daemon, postfix=postfix)
    with postfix.start().connect() as session:
        assert codes([submit(session, people(2))]) == [250]
    wait_until(postfix.queued, "the queue")
    is_held = any(entry["queue_name"] == "hold" for entry in postfix.queued().values())
    assert is_held == (setting == "content_filter")
    assert report.problems() == ({} if is_held else {"postfix_hold": "error"})
    assert is_held or f"service 127.0.0.1:{postfix.port} has an" in report.text("postfix_hold")


@pytest.mark.parametrize(
    ("extra", "is_named"),
    [("shadow = true", False), ('override."ann".action = "hold"', True)],
)
def test_hold_is_named_wherever_it_is_enforced(start_daemon, postfix, doctor, extra, is_named):
    action = "defer" if is_named else "hold"
    daemon = start_daemon(postfix.daemon_settings + rule("t", "postfix_data", 1, action, extra))
    ContentFilter().attach(postfix.configure(), "smtpd_proxy_filter", OFF)
    assert ("postfix_hold" in doctor(daemon, postfix=postfix).problems()) == is_named


@pytest.mark.parametrize(
    ("config", "problem", "named"),
    [
        ("", None, None),
        (
            "smtpd_recipient_restrictions = $throttled_policy\n",
            "postfix_unknown_recipients",
            "put reject_unlisted_recipient before",
        ),
        (
            "smtpd_reject_unlisted_recipient = no\nsmtpd_recipient_restrictions = "
            "$throttled_recipient check_recipient_access inline:{ann@example.org=OK} reject\n",
            "postfix_later_refusals",
            "before check_recipient_access inline:{ann@example.org=OK} and reject",
        ),
    ],
    ids=["the snippet", "unknown recipients", "a later refusal"],
)
def test_made_up_addresses_cost_nothing_or_doctor_says_so(
    start_daemon, postfix, doctor, config, problem, named
):
    daemon = start_daemon(postfix.daemon_settings + INCOMING)
    postfix.configure(MAILBOXES + config).start()
    with as_stranger(postfix) as session:
        assert codes([submit(session, people(20, "example.org"))])[0] in (550, 554)
        assert codes([submit(session, ["ann@example.org"])]) == [450 if problem else 250]
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == ({problem: "warning"} if problem else {})
    assert not problem or named in report.text(problem)
    assert not problem or f"service 127.0.0.1:{postfix.port} asks" in report.text(problem)


def test_the_snippet_refuses_no_recipient_that_postfix_would_take(start_daemon, postfix):
    start_daemon(postfix.daemon_settings + INCOMING)
    postfix.configure(MAILBOXES + "smtpd_reject_unlisted_recipient = no\n").start()
    with as_stranger(postfix) as session:
        assert codes([submit(session, ["nobody@example.org"])]) == [250]


@pytest.mark.parametrize(
    ("ours", "theirs", "said"),
    [
        ("+-", "-+", None),
        ("+", "", None),
        ("+", "+-", "ann-1@ and ann-2@ reach one mailbox"),
        ("+-", "+", "ann-1@ and ann-2@ are two mailboxes"),
    ],
)
def test_the_recipient_delimiter(start_daemon, postfix, doctor, ours, theirs, said):
    rules = postfix.daemon_settings + rule("inbox", "postfix_rcpt", 9, extra='type = "to"')
    daemon = start_daemon(f'recipient_delimiter = "{ours}"\n{rules}')
    report = doctor(daemon, postfix=postfix.configure(f"recipient_delimiter = {theirs}\n"))
    assert report.problems() == ({"recipient_delimiter": "warning"} if said else {})
    if said:
        assert said in report.text("recipient_delimiter")
        daemon.reload(report.text("recipient_delimiter").split("\n")[1] + "\n" + rules)
        assert doctor(daemon, postfix=postfix).problems() == {}


@pytest.mark.parametrize("in_master", [False, True])
def test_max_waiting_is_held_against_the_process_limit(start_daemon, postfix, doctor, in_master):
    daemon = start_daemon(postfix.daemon_settings + rule("t", "postfix_rcpt", 9))
    postfix.configure("" if in_master else "default_process_limit = 50\n")
    if in_master:
        edit_master(postfix, "- smtpd", "50 smtpd")
    assert doctor(daemon, postfix=postfix).problems() == {}
    delaying = rule("t", "postfix_rcpt", 9, "delay")
    daemon.reload(postfix.daemon_settings + delaying)
    report = doctor(daemon, postfix=postfix)
    assert report.problems() == {"max_waiting": "warning"}
    assert f"service 127.0.0.1:{postfix.port} has 50 processes" in report.text("max_waiting")
    fix = report.text("max_waiting").split("\n", 1)[1]
    daemon.reload(f"{postfix.daemon_settings}{fix}\n{delaying}")
    assert doctor(daemon, postfix=postfix).problems() == {}
