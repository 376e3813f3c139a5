"""The daemon and the plugin are upgraded one after the other, in either order."""

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp, Pop3, message
from tests.dovecot.rules import APPEND, DATA, DELIVERY, MB, after, count
from tests.servers.daemon import BIN
from tests.servers.dovecot import DAEMON_SETTINGS
from tests.servers.process import wait_until
from tests.servers.released import released_bin

RETR = "event=pop3_command_finished AND cmd_name=RETR"
RULES = (
    after(1, APPEND, "200ms", "append")
    + after(1, DATA, "200ms", "data", type="global")
    + after(9, f'{DELIVERY} AND error=""', name="stored")
    + after(1, RETR, "200ms", "retr")
    + after(99 * MB, RETR, name="bytes", cost="net_out_bytes")
)


@pytest.mark.parametrize("released", ["plugin", "daemon"])
def test_a_mixed_pair_counts_once_and_delays(start_daemon, start_dovecot, connect, released):
    daemon = start_daemon(DAEMON_SETTINGS + RULES, released_bin() if released == "daemon" else BIN)
    dovecot = start_dovecot(daemon.socket, released=released == "plugin")
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN, body=message(2 * MB))
    assert lmtp.deliver(ANN) >= 0.2
    imap = connect(Imap, dovecot)
    assert [imap.append().throttled for _ in range(2)] == [0, 0.2]
    pop3 = connect(Pop3, dovecot)
    pop3.command("STAT")
    before = pop3.received
    assert pop3.command("RETR 1").bodies[0].endswith(message(2 * MB))
    assert pop3.command("RETR 2").seconds >= 0.2

    wait_until(lambda: count(daemon, "bytes") == pop3.received - before, "all bytes")
    assert [count(daemon, name) for name in ("append", "data", "stored", "retr")] == [2] * 4
    assert "throttle:" not in dovecot.log
