"""The hook in a real aiosmtpd LMTP server."""

import contextlib
import select
import time

import pytest

from tests.client.fake_daemon import decision
from tests.client.lmtp import BODY
from tests.servers.process import wait_until
from throttled_client import LmtpHook

BOB, CAROL, POSTMASTER = "bob@example.org", "carol@example.org", "Postmaster+x@example.org"
SAVED = "250 2.0.0 Saved"


class Scripted:
    """Pushes all of its replies but the last, which it returns or raises."""

    def __init__(self, *replies):
        self.replies = replies

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        *pushed, last = self.replies
        for reply in pushed:
            await server.push(reply)
        if isinstance(last, Exception):
            raise last
        return last


def refuse_bob(request):
    recipients = request[2]["recipients"]
    exempt = [recipient for recipient in recipients if recipient != BOB]
    return decision("defer" if BOB in recipients else "allow", exempt_recipients=exempt)(request)


def test_a_message_is_reported_once_and_answered_for_each_recipient(fake, start_lmtp):
    server = start_lmtp(fake.path)
    assert server.deliver(BOB, CAROL, BOB) == [SAVED] * 3
    assert server.deliver(BOB, sender="") == [SAVED]
    common = {
        "event": "lmtp_command_finished",
        "protocol": "lmtp",
        "cmd_name": "DATA",
        "remote_ip": "127.0.0.1",
        "helo_name": "mx.example.org",
        "size": len(BODY),
    }
    assert fake.events == [
        common
        | {"sender": "ann@example.org", "recipients": [BOB, CAROL, BOB], "recipient_count": 3},
        common | {"sender": "", "recipients": [BOB], "recipient": BOB, "recipient_count": 1},
    ]
    assert [envelope.content for envelope in server.handler.envelopes] == [BODY] * 2


@pytest.mark.parametrize(
    ("answer", "reply"),
    [
        (decision("defer", smtp_status="452 4.5.3", message="Later"), "452 4.5.3 Later"),
        (decision("reject", smtp_status="554 5.7.1", message="No"), "554 5.7.1 No"),
        (decision("hold", message="Held"), "450 4.7.1 Held"),
        (decision("defer", smtp_status="250 2.0.0"), "450 4.7.1 Rate limit exceeded"),
        (decision("defer", smtp_status="550 5.7.1", message="x"), "450 4.7.1 x"),
        (decision("reject", message="No\r\n250 OK é"), "550 5.7.1 No??250 OK ?"),
    ],
)
def test_a_refused_message_is_not_delivered(fake, start_lmtp, answer, reply):
    fake.answer = answer
    server = start_lmtp(fake.path)
    assert server.deliver(BOB, CAROL) == [reply] * 2
    assert (server.handler.envelopes, len(fake.events)) == ([], 1)


def test_the_handler_sees_the_tags(fake, start_lmtp):
    fake.answer = decision("tag", tags=["BULK"])
    server = start_lmtp(fake.path)
    assert server.deliver(BOB) == [SAVED]
    assert server.handler.envelopes[0].throttle_decision.tags == ["BULK"]


@pytest.mark.parametrize(
    ("handler", "codes"),
    [
        (Scripted("250 Saved"), [250, 450, 250]),
        (Scripted(b"250 Saved\r\n"), [250, 450, 250]),
        (Scripted("250-Saved\r\n250 at last"), [250, 450, 250]),
        (Scripted("250 Saved\r\n552 Full"), [250, 450, 552]),
        (Scripted("250 Saved", "552 Full"), [250, 450, 552]),
        (Scripted("250 Saved", "552 Full", "250 Surplus"), [250, 450, 552]),
        (Scripted("250 Saved", OSError("disk")), [250, 450, 451]),
        (Scripted(OSError("disk")), [451, 450, 451]),
        (Scripted(None), [451, 450, 451]),
    ],
)
def test_the_handlers_replies_take_their_turn_among_refusals(fake, start_lmtp, handler, codes):
    fake.answer = refuse_bob
    assert start_lmtp(fake.path, handler).codes(POSTMASTER, BOB, "mailer-daemon") == codes


@pytest.mark.parametrize("reply", ["250 für Bob", "250 für Bob".encode()])
def test_a_reply_that_is_not_ascii_does_not_bounce_delivered_mail(fake, start_lmtp, reply):
    server = start_lmtp(fake.path, Scripted(reply), smtputf8=False)
    assert server.deliver(BOB, CAROL) == ["250 für Bob"] * 2


def test_the_handlers_other_hooks_still_work(fake, start_lmtp):
    class Rewriting(Scripted):
        async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
            envelope.rcpt_tos.append(address.upper())
            return "250 OK"

        async def handle_exception(self, error):
            return f"452 {error}"

    server = start_lmtp(fake.path, Rewriting(OSError("disk")))
    assert server.deliver(BOB, CAROL) == ["452 disk"] * 2
    assert fake.events[0]["recipients"] == [BOB.upper(), CAROL.upper()]


def test_mistakes_in_the_set_up_show_at_once():
    with pytest.raises(TypeError, match="has no handle_DATA"):
        LmtpHook(object(), "unused")


def test_a_delay_holds_the_reply_back(fake, start_lmtp):
    fake.answer = decision("delay", 200)
    server, started = start_lmtp(fake.path), time.monotonic()
    assert server.deliver(BOB) == [SAVED]
    assert time.monotonic() - started >= 0.2


def test_more_delayed_messages_than_a_pool_has_threads_hold_up_nobody_else(fake, start_lmtp):
    fake.answer = decision("delay", 60_000)
    server = start_lmtp(fake.path)
    with contextlib.ExitStack() as stack:
        delayed = [stack.enter_context(contextlib.closing(server.begin([BOB]))) for _ in range(50)]
        wait_until(lambda: len(fake.events) == 50, "every report")
        fake.answer = decision()
        assert server.deliver(CAROL) == [SAVED]
        assert select.select([client.sock for client in delayed], [], [], 0)[0] == []
    assert [envelope.rcpt_tos for envelope in server.handler.envelopes] == [[CAROL]]


def test_the_loop_runs_during_a_wait_and_a_hang_up_disturbs_nobody(fake, start_lmtp):
    fake.answer = lambda request: None
    server = start_lmtp(fake.path)
    with contextlib.closing(server.begin([BOB])) as impatient:
        wait_until(lambda: len(fake.events) == 1, "the first report")
        with server.begin([CAROL]) as patient:
            wait_until(lambda: len(fake.events) == 2, "the second report")
            impatient.close()
            server.begin([BOB]).close()
            for request in fake.requests[:2]:
                fake.push(refuse_bob(request))
            assert patient.getreply()[0] == 250


def test_mail_flows_when_the_daemon_hangs(fake, start_lmtp, caplog):
    fake.answer = lambda request: None
    server = start_lmtp(fake.path, timeout=0.2)
    while "no answer in time" not in caplog.text:  # Once, unless this process stalls.
        assert server.deliver(BOB, CAROL) == [SAVED] * 2
