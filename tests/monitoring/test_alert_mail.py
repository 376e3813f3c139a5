"""The alert mail's text and pace, on a clock that jumps."""

import email
import email.policy
import subprocess
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from tests.rig import load
from throttled.config.alerts import MailSettings
from throttled.config.loader import ConfigError
from throttled.daemon import alert_mail
from throttled.daemon.alert_digest import Digest
from throttled.daemon.alert_mail import AlertMail
from throttled.daemon.alert_smtp import NotSentError
from throttled.sockets import InetAddress

HEADERS = ["From", "To", "Subject", "Date", "Message-ID", "Auto-Submitted"]


def alert(key, **facts):
    usual = {"time": 1e9, "throttle": "out", "bucket": 0, "count": 11, "limit": 10, "period": "1h"}
    return {**usual, "key": key, "action": "defer", "shadow": False, **facts}


def parsed(data):
    return email.message_from_bytes(data, policy=email.policy.default)


def mail_of(*alerts):
    digest = Digest()
    for one in alerts:
        digest.add(one)
    data = digest.as_mail("mx.example.org", ("root@example.org",), 1e9)
    assert data.isascii()
    return parsed(data)


def test_it_says_who_which_limit_how_much_and_what_to_type():
    mail = mail_of(alert("ann@example.org", count=8, action="allow", warning=True))
    assert mail["Subject"].endswith(": ann@example.org is near the limit of out")
    assert "8 of 10 per 1h (80%)" in mail.get_content()
    assert "throttlectl list --throttle out --key ann@example.org" in mail.get_content()
    assert (
        "throttlectl lift --only block ann\r\n"
        in mail_of(alert("ann", blocked_until=2e9)).get_content()
    )
    assert "in shadow" in mail_of(alert("", shadow=True)).get_content()


@pytest.mark.parametrize(
    "key",
    [
        "ann\r\nBcc: other@example.net\r\n\r\n.\r\n",
        "=?utf-8?q?ann=0D=0ABcc:_other@example.net?=",
        "ann\u2028Bcc: other@example.net",
        "a'; echo $HOME `echo b` \"",
        "--json",
        "jörg" * 64,
    ],
)
def test_a_key_stays_text(key):
    mail = mail_of(alert(key))
    assert [name for name in mail if "Content" not in name] == [*HEADERS, "MIME-Version"]
    assert "Bcc" not in mail["Subject"]
    lines = mail.get_content().splitlines()
    assert len(lines) == 5
    pasted = "throttlectl() { printf '%s\\0' \"$@\"; }; " + lines[-1].removeprefix("  Reset:")
    words = subprocess.run(["bash", "-c", pasted], capture_output=True).stdout.decode().split("\0")
    assert words == ["reset", "--throttle", "out", *["--"] * key.startswith("-"), key, ""]


@pytest.mark.parametrize("action", ["hold", "queue"])
def test_it_says_how_to_see_mail_on_hold(action):
    text = mail_of({**alert("shop"), "action": action}).get_content()
    assert "  Mail:   throttlectl held shop" in text.splitlines()


def test_a_large_digest_is_bounded_and_tells_blocks_first():
    mail = mail_of(*(alert(f"u{n}") for n in range(5000)), alert("late", blocked_until=2e9))
    text = mail.get_content()
    assert mail["Subject"].endswith("5,001 alerts")
    assert text.startswith("late is blocked by out.")
    assert (text.count("Count:"), "4,901 in out" in text) == (100, True)


@pytest.fixture
def post(tmp_path, monkeypatch):
    """`post.open()` is a mailer whose mails land in `post.sent`, with their times."""

    async def at_once(function, *arguments, **_):
        return function(*arguments)

    async def send(settings, host, mail, own):
        if post.failures:
            raise post.failures.pop(0)
        post.sent.append((round(trio.current_time()), parsed(mail)))

    def open_mailer():
        mailer = AlertMail(tmp_path / "unsent", set(), send)
        mailer.settings = MailSettings(("root@example.org",), InetAddress("127.0.0.1", 1))
        return mailer

    # The clock would jump while a thread works.
    monkeypatch.setattr(trio.to_thread, "run_sync", at_once)
    monkeypatch.setattr(alert_mail, "_host_name", lambda: "mx.example.org")
    post = SimpleNamespace(sent=[], failures=[], open=open_mailer)
    return post


def subjects(post):
    return [mail["Subject"].partition(": ")[2] for _, mail in post.sent]


async def test_a_storm_becomes_a_digest_every_few_minutes(post, autojump_clock, nursery):
    nursery.start_soon((mailer := post.open()).run)
    for number in range(3000):
        mailer.send_later(alert(f"u{number}"))
        await trio.sleep(0.33)
    await trio.sleep_until(5000)
    mailer.send_later(alert("after"))
    await trio.sleep(1000)
    assert [at for at, _ in post.sent] == [1, 12, 73, 373, 673, 973, 1273, 5001]
    assert sum(int(subject.split()[0]) for subject in subjects(post)[:-1]) == 3000


async def test_an_alert_that_each_mail_causes_makes_no_loop(post, autojump_clock, nursery):
    nursery.start_soon((mailer := post.open()).run)
    mailer.send_later(alert("ann"))
    delivered = 0
    for _ in range(1000):
        await trio.sleep(5)
        if len(post.sent) > delivered:
            delivered += 1
            mailer.send_later(alert("root"))
    assert subjects(post) == ["ann is over the limit of out", "root is over the limit of out"]
    mailer.send_later(alert("ann"))
    await trio.sleep(5)
    assert subjects(post)[2:] == ["2 alerts"]


@pytest.mark.parametrize(("may_retry", "subject"), [(True, "2 alerts"), (False, "bob is over")])
async def test_alerts_wait_for_a_server_that_may_yet_take_them(
    post, autojump_clock, nursery, may_retry, subject
):
    post.failures.append(NotSentError("no", may_retry))
    nursery.start_soon((mailer := post.open()).run)
    mailer.send_later(alert("ann"))
    await trio.sleep(5)
    assert mailer.error == "cannot mail alerts through inet:127.0.0.1:1: no"
    mailer.send_later(alert("bob"))
    await trio.sleep(1000)
    assert [one[: len(subject)] for one in subjects(post)] == [subject]
    assert (mailer.failures, mailer.error) == (1, None)


async def test_waiting_alerts_are_mailed_once_after_a_restart(post, autojump_clock):
    first = post.open()
    for number in range(150):
        first.send_later(alert(f"u{number}"))
    for mailer, seconds in ((first, 0.5), (post.open(), 100), (post.open(), 100)):
        with trio.move_on_after(seconds):
            await mailer.run()
    assert subjects(post) == ["150 alerts"]


@pytest.mark.parametrize(
    "setting",
    [
        r'email = ["a@example.org\r\nBcc: b@example.org"]',
        'email = ["a@example.org, b@example.org"]',
        'email = ["Ann <a@example.org>"]',
        'email = "a@example.org"',
        'smtp = "25"',
    ],
)
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(ConfigError, match=f"alerts.{setting.split()[0]}: "):
        load(f"[alerts]\n{setting}")
