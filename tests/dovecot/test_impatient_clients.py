"""IMAP and POP3 clients that give up, pipeline or half-close lose nothing and gain nothing."""

import socket
import subprocess

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp, Pop3, message
from tests.dovecot.rules import APPEND, KB, after, byte_rate, count
from tests.servers.dovecot import PASSWORD
from tests.servers.process import require, wait_until

RETR = "event=pop3_command_finished AND cmd_name=RETR"
COPY = "event=imap_command_finished AND cmd_name=COPY"
MBSYNC = """
IMAPStore far
Host 127.0.0.1
Port {port}
User {user}
Pass {password}
SSLType None
AuthMechs LOGIN
Timeout 8

MaildirStore near
Inbox {folder}/near

Channel all
Far :far:
Near :near:
Sync Push
SyncState *
"""
either_transport = pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])


def appends(times):
    return b"a APPEND INBOX {%d+}\r\n%s\r\n" % (len(message()), message()) * times


def wait_for_hang_up(dovecot):
    """Sooner than the minute that the rule asks for."""
    wait_until(lambda: "closed while throttled" in dovecot.log, "the session to end", seconds=45)


def test_mbsync_outlasts_a_wait_that_is_longer_than_its_timeout(folder, start_both):
    _, dovecot = start_both(after(19, APPEND, "10s"))
    for part in ("cur", "new", "tmp"):
        (folder / "near" / part).mkdir(parents=True)
    for n in range(20):
        (folder / f"near/new/{n}.test").write_text(f"Subject: {n}\n\ntext\n")
    config = MBSYNC.format(port=dovecot.imap_port, user=ANN, password=PASSWORD, folder=folder)
    (folder / "mbsyncrc").write_text(config)
    for _ in range(2):
        command = [require("mbsync", "isync"), "-c", folder / "mbsyncrc", "all"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert result.returncode == 0, result.stderr
    assert len(dovecot.messages(ANN)) == 20


@either_transport
def test_a_hang_up_ends_the_wait_and_all_pipelined_appends(start_both, connect, tls):
    daemon, dovecot = start_both(after(2, APPEND))
    imap = connect(Imap, dovecot, tls=tls)
    imap.send(appends(150))
    assert [imap.reply().throttled for _ in range(2)] == [0, 0]
    wait_until(lambda: count(daemon) == 3, "the third APPEND")
    imap.close()
    wait_for_hang_up(dovecot)
    assert len(dovecot.messages(ANN)) == 3


def test_pipelined_commands_do_not_run_ahead_of_their_delays(start_both, connect):
    _, dovecot = start_both(after(1, COPY))
    imap = connect(Imap, dovecot)
    imap.append()
    imap.ok("SELECT INBOX")
    imap.send(b"a COPY 1 INBOX\r\nb UID STORE 1 FLAGS (x)\r\n" * 20)
    while imap.line() != "* OK Throttled, please wait":
        pass
    imap.close()
    wait_for_hang_up(dovecot)
    assert len(dovecot.messages(ANN)) == 3


def test_pipelined_fetches_do_not_run_ahead_of_their_delays(start_both, connect):
    _, dovecot = start_both(after(1, 'event=imap_command_finished AND cmd_name="UID FETCH"'))
    imap = connect(Imap, dovecot)
    imap.append()
    imap.ok("SELECT INBOX")
    imap.send(b"a UID FETCH 1 BODY.PEEK[]\r\n" * 20)
    lines = list(iter(imap.line, "* OK Throttled, please wait"))
    assert lines.count("Subject: hello") == 2


def test_a_hang_up_in_a_slowed_upload_stores_nothing(start_both, connect):
    daemon, dovecot = start_both(byte_rate("10kB / 1h", "net_in_bytes"))
    imap = connect(Imap, dovecot)
    body = message(100 * KB)
    imap.send(b"a APPEND INBOX {%d+}\r\n%s\r\n" % (len(body), body))
    wait_until(lambda: count(daemon, "bytes") > 10 * KB, "an instalment")
    imap.close()
    dovecot.wait_for_disconnect("imap")
    assert dovecot.messages(ANN) == []


@either_transport
def test_a_pop3_hang_up_ends_the_wait_and_deletes_nothing(start_both, connect, tls):
    daemon, dovecot = start_both(after(1, RETR))
    connect(Lmtp, dovecot).deliver(ANN)
    pop3 = connect(Pop3, dovecot, tls=tls)
    pop3.command("RETR 1")
    pop3.send(b"RETR 1\r\nDELE 1\r\nQUIT\r\n")
    wait_until(lambda: count(daemon) == 2, "the second RETR")
    pop3.close()
    wait_for_hang_up(dovecot)
    assert len(dovecot.messages(ANN)) == 1


def test_a_client_that_has_closed_its_sending_side_is_served_at_the_rules_pace(start_both, connect):
    _, dovecot = start_both(after(1, APPEND, "300ms") + after(1, RETR, "300ms", "retr"))
    imap = connect(Imap, dovecot)
    imap.send(appends(4))
    imap.socket.shutdown(socket.SHUT_WR)
    assert [imap.reply().throttled for _ in range(4)] == [0, 0.3, 0.3, 0.3]

    pop3 = connect(Pop3, dovecot)
    pop3.send(b"RETR 1\r\nRETR 2\r\nRETR 3\r\n")
    pop3.socket.shutdown(socket.SHUT_WR)
    for _ in range(3):
        reply = pop3.reply(multiline=True)
        assert reply.text.startswith("+OK")
        assert reply.bodies == [message()]
