"""LMTP, submission and dovecot-lda: a message waits before it is taken, and is taken once."""

import socket
import time

import pytest

from tests.dovecot.clients import ANN, BOB, Lmtp, Submission, message
from tests.dovecot.rules import DATA, DELIVERY, after, count
from tests.servers.dovecot import DAEMON_SETTINGS, lmtp_proxy
from tests.servers.process import wait_until

SUBMITTED = "event=submission_command_finished AND cmd_name=DATA"


def test_a_proxy_that_gives_up_leaves_no_copy(folder, start_both, connect):
    daemon, dovecot = start_both(after(1, DATA, type="global"))
    connect(Lmtp, dovecot).deliver(BOB)
    with lmtp_proxy(folder / "proxy", dovecot, 3) as proxy:
        sender = connect(Lmtp, proxy)
        sender.offer(ANN)
        sender.expect("451")
        dovecot.wait_for_disconnect("lmtp")
        sender.close()
    assert (count(daemon), dovecot.messages(ANN)) == (2, [])


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_no_recipient_gets_a_copy_before_the_last_has_waited(start_both, connect, tls):
    daemon, dovecot = start_both(after(1, DELIVERY))
    lmtp = connect(Lmtp, dovecot, tls=tls)
    lmtp.deliver(BOB, BOB)
    lmtp.offer(ANN, BOB)
    wait_until(lambda: count(daemon) == 3, "both reports")
    lmtp.close()
    dovecot.wait_for_disconnect("lmtp")
    assert [len(dovecot.messages(user)) for user in (ANN, BOB)] == [0, 1]


def test_a_half_close_in_the_middle_of_the_wait_is_a_hang_up(start_both, connect):
    daemon, dovecot = start_both(after(1, DATA, type="global"))
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN)
    lmtp.offer(ANN)
    wait_until(lambda: count(daemon) == 2, "the report")
    time.sleep(3)
    lmtp.socket.shutdown(socket.SHUT_WR)  # All that a load balancer passes on of a hang-up.
    lmtp.expect("451")
    assert len(dovecot.messages(ANN)) == 1


def test_a_sender_that_has_closed_its_sending_side_is_served(start_both, connect):
    _, dovecot = start_both(after(1, DATA, "700ms", type="global"))
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN)
    # Corked, so that the half-close arrives with the message however busy the machine is.
    lmtp.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
    lmtp.offer(ANN)
    lmtp.socket.shutdown(socket.SHUT_WR)
    lmtp.expect("250")
    assert len(dovecot.messages(ANN)) == 2


def test_lmtp_replies_are_held_after_starttls(start_both, connect):
    rcpt = "event=lmtp_command_finished AND cmd_name=RCPT AND status_code=250"
    rules = after(1, DATA, "400ms", type="global") + after(2, rcpt, "600ms", "rcpt", type="global")
    daemon, dovecot = start_both(rules)
    lmtp = connect(Lmtp, dovecot, tls=True)
    lmtp.deliver(ANN)
    assert lmtp.deliver(ANN) >= 0.4
    lmtp.send(b"MAIL FROM:<>\r\n")
    lmtp.expect("250")
    started = time.monotonic()
    lmtp.send(f"RCPT TO:<{ANN}>\r\n".encode())
    lmtp.expect("250")
    assert time.monotonic() - started >= 0.6
    assert (count(daemon), count(daemon, "rcpt")) == (2, 3)


@pytest.mark.parametrize(
    "condition",
    [f"{DATA} AND status_code=250", f'{DELIVERY} AND error=""'],
    ids=["data", "delivery"],
)
def test_a_rule_that_reads_the_result_waits_after_the_reply(start_both, connect, condition):
    plain = after(9, f"({DATA}) OR {DELIVERY}", name="plain", type="global")
    daemon, dovecot = start_both(after(1, condition, type="global") + plain)
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN)
    lmtp.deliver(ANN)
    lmtp.send(b"NOOP\r\n")
    lmtp.socket.settimeout(0.5)
    with pytest.raises(TimeoutError):
        lmtp.line()
    wait_until(lambda: count(daemon) == 2, "the report")
    assert count(daemon, "plain") == 4


def test_a_delivery_has_its_fields_before_it_is_made(start_both, connect):
    fields = [
        f"user={ANN} AND rcpt_to={ANN} AND mail_from=sender@example.org AND protocol=lmtp",
        "message_subject=hi AND message_from=cy@example.org AND message_id=*one@example.org*",
        "category=local-delivery AND message_vsize>5000 AND remote_ip=127.0.0.1",
    ]
    rule = after(99_999, " AND ".join([DELIVERY, *fields]), cost="message_size")
    daemon, dovecot = start_both(rule)
    body = b"From: Cy <cy@example.org>\r\nMessage-ID: <one@example.org>\r\n" + message(5000, "hi")
    connect(Lmtp, dovecot).deliver(ANN, body=body)
    assert count(daemon) == pytest.approx(len(body), abs=400)


def test_a_reload_in_the_wait_stores_and_acknowledges_the_message(start_both, connect):
    daemon, dovecot = start_both(after(1, DATA, type="global"))
    lmtp = connect(Lmtp, dovecot, tls=True)
    lmtp.deliver(ANN)
    lmtp.offer(ANN)
    wait_until(lambda: count(daemon) == 2, "the report")
    dovecot.run("doveadm", "reload")
    lmtp.expect("250")
    assert len(dovecot.messages(ANN)) == 2


def test_submission_counts_by_user_and_waits_before_it_relays(start_both, connect, relay):
    rcpt = "event=submission_command_finished AND cmd_name=RCPT AND remote_ip=127.0.0.1"
    recipients = after(99, rcpt, name="rcpt")
    daemon, dovecot = start_both(after(1, SUBMITTED, "400ms") + recipients, relay_port=relay.port)
    ann = connect(Submission, dovecot, tls=True)
    ann.deliver(BOB, "cy@example.org")
    assert ann.deliver(BOB, chunks=3) >= 0.4
    connect(Submission, dovecot, BOB).deliver(ANN)
    counts = {place[:2]: used for place, used in daemon.counts().items()}
    assert counts == {("limit", ANN): 2, ("limit", BOB): 1, ("rcpt", ANN): 3, ("rcpt", BOB): 1}

    daemon.reload(DAEMON_SETTINGS + after(1, SUBMITTED))
    ann.offer(BOB)
    wait_until(lambda: count(daemon) == 4, "the report")
    ann.close()
    dovecot.wait_for_disconnect("submission")
    assert [text.endswith(message()) for text in relay.messages] == [True] * 3


def test_lda_counts_and_waits_before_it_stores(start_both):
    daemon, dovecot = start_both(after(1, f"{DELIVERY} AND protocol=lda", "500ms"))
    assert dovecot.lda(ANN, message()).wait(60) == 0
    started = time.monotonic()
    assert dovecot.lda(ANN, message()).wait(60) == 0
    assert time.monotonic() - started >= 0.5
    assert daemon.counts() == {("limit", ANN, 0): 2}

    daemon.reload(DAEMON_SETTINGS + after(1, DELIVERY))
    waiting = dovecot.lda(ANN, message())
    wait_until(lambda: count(daemon) == 3, "the report")
    waiting.terminate()
    assert waiting.wait(45) == 75
    daemon.stop()
    assert dovecot.lda(ANN, message()).wait(60) == 0
    assert len(dovecot.messages(ANN)) == 3
