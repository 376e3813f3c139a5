"""A client that waits through many delays in a row is not idle, and must not be dropped as such."""

import socket
import subprocess
from pathlib import Path

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp, Pop3, message
from tests.dovecot.scripted_daemon import watch
from tests.servers.process import require

# Four of these outlast the shortened timeouts.
DELAY_MS = 800


@pytest.fixture
def dovecot(folder, scripted, start_dovecot):
    library = folder / "short_idle_timeouts.so"
    source = Path(__file__).with_name("short_idle_timeouts.c")
    flags = ["-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run([require("gcc", "gcc"), *flags, source, "-o", library], check=True)
    library.chmod(0o755)
    config = "".join(
        f"service {name} {{\n"
        f"  executable = /usr/bin/env LD_PRELOAD={library} /usr/lib/dovecot/{name}\n}}\n"
        for name in ("imap", "pop3")
    )
    return start_dovecot(scripted.socket, config)


def test_pipelined_pop3_downloads_end_in_their_deletion(scripted, dovecot, connect):
    lmtp = connect(Lmtp, dovecot)
    for _ in range(4):
        lmtp.deliver(ANN)
    retr = watch("pop3_command_finished", when=["like", "cmd_name", ["retr"]])
    scripted.watch(retr, delay_ms=DELAY_MS)
    pop3 = connect(Pop3, dovecot)
    pop3.send(b"RETR 1\r\nRETR 2\r\nRETR 3\r\nRETR 4\r\n")
    scripted.wait_for_events(1)
    pop3.send(b"DELE 1\r\nDELE 2\r\nDELE 3\r\nDELE 4\r\nQUIT\r\n")

    assert all(pop3.reply(multiline=True).bodies[0].endswith(message()) for _ in range(4))
    assert [pop3.line()[:3] for _ in range(5)] == ["+OK"] * 5
    assert dovecot.messages(ANN) == []


def test_a_fetch_that_sleeps_for_each_message_completes(scripted, dovecot, connect):
    # The large ones make the FETCH wait for the client, before and after the delays.
    bodies = [message(size) for size in (8_000_000, 0, 0, 0, 8_000_000)]
    lmtp = connect(Lmtp, dovecot)
    for body in bodies:
        lmtp.deliver(ANN, body=body)
    opened = watch("mail_opened", when=["like", "reason_code", ["imap:cmd_fetch"]])
    scripted.watch(opened, delay_ms=DELAY_MS)

    imap = connect(Imap, dovecot)
    imap.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    reply = imap.pipeline("SELECT INBOX", "FETCH 1:5 BODY.PEEK[]")[1]
    assert reply.throttled == 5 * DELAY_MS / 1000
    assert all(got.endswith(body) for got, body in zip(reply.bodies, bodies, strict=True))
