"""Long downloads and uploads, blocked users, and the locks that a wait must not hold.

That a worker which follows the daemon reaches the rule's rate is in tests/sources, on a test's
clock. Here the rate is only a ceiling, which a busy machine cannot break.
"""

import re
import subprocess
import time

import pytest

from tests.dovecot.clients import ANN, BOB, Imap, Lmtp, Pop3, message
from tests.dovecot.rules import IMAP_OR_POP3, KB, MB, after, byte_rate, count
from tests.dovecot.scripted_daemon import watch
from tests.servers.dovecot import MASTER, PASSWORD
from tests.servers.process import REPOSITORY, require, wait_until

FETCH_OR_RETR = f"({IMAP_OR_POP3}) AND (cmd_name=FETCH OR cmd_name=RETR)"
COMPRESS = {"2.3": "protocol imap {\n  mail_plugins = $mail_plugins imap_zlib\n}\n"}
MBOX = {"2.3": "mail_location = mbox:~/mbox\n", "2.4": "mail_driver = mbox\nmail_path = ~/mbox\n"}
DOWNLOADS = {
    "imap": (Imap, "SELECT INBOX", b"a FETCH 1:* BODY.PEEK[]\r\n"),
    "pop3": (Pop3, "STAT", b"RETR 1\r\n"),
}


def begin_download(connect, dovecot, protocol):
    kind, first, download = DOWNLOADS[protocol]
    client = connect(kind, dovecot)
    client.command(first)
    client.send(download)
    return client


def receive_for(client, seconds):
    """All that arrives in that time."""
    end = time.monotonic() + seconds
    try:
        while (left := end - time.monotonic()) > 0:
            client.socket.settimeout(left)
            client.fill()
    except TimeoutError:
        pass
    client.socket.settimeout(45)
    return client.read(len(client.unread))


@pytest.mark.parametrize("transport", ["plain", "tls+compress"])
def test_a_long_fetch_flows_at_the_rate_and_counts_once(start_both, connect, transport):
    others = after(99, FETCH_OR_RETR) + after(99 * MB, FETCH_OR_RETR, "1s", "sum", cost="bytes_out")
    daemon, dovecot = start_both(byte_rate("1MB / 1s") + others, COMPRESS)
    bodies = [message(size) for size in (MB, 100, MB, MB // 2)]
    lmtp = connect(Lmtp, dovecot)
    for body in bodies:
        lmtp.deliver(ANN, body=body)
    imap = connect(Imap, dovecot, tls="tls" in transport)
    imap.ok("SELECT INBOX")
    if "compress" in transport:
        imap.compress()

    before, started = imap.received, time.monotonic()
    imap.send(b"a FETCH 1:* BODY.PEEK[]\r\n")
    while len(imap.unread) < 2.4 * MB:
        imap.fill()
    assert time.monotonic() - started >= 1.1
    reply = imap.reply(started)
    assert all(got.endswith(body) for got, body in zip(reply.bodies, bodies, strict=True))
    assert reply.seconds >= 1.5
    assert reply.throttled <= 1.5 * 1.15
    assert count(daemon) == 1
    assert count(daemon, "sum") == pytest.approx(imap.received - before, abs=60)


@pytest.mark.parametrize(
    ("url", "storage"),
    [
        ("imap://127.0.0.1:{.imap_port}/INBOX;UID=1", MBOX),
        ("pop3://127.0.0.1:{.pop3_port}/1", MBOX),
        ("pop3://127.0.0.1:{.pop3_port}/1", ""),
    ],
    ids=["imap-mbox", "pop3-mbox", "pop3-maildir"],
)
def test_curl_gets_a_long_message_whole_at_the_rate(start_both, connect, url, storage):
    _, dovecot = start_both(byte_rate("1MB / 1s"), storage)
    body = message(2 * MB)
    connect(Lmtp, dovecot).deliver(ANN, body=body)
    command = [require("curl", "curl"), "-sS", "--noproxy", "*", "-u", f"{ANN}:{PASSWORD}"]
    started = time.monotonic()
    result = subprocess.run([*command, url.format(dovecot)], capture_output=True, timeout=120)
    assert result.stdout.endswith(body), result.stderr
    assert time.monotonic() - started >= 1


@pytest.mark.parametrize("protocol", DOWNLOADS)
def test_a_spent_budget_stops_a_download_also_after_a_reconnect(start_both, connect, protocol):
    rule = byte_rate("1MB / 1d", condition=FETCH_OR_RETR)
    _, dovecot = start_both(
        rule.replace("rate = '1MB / 1d'", "max_count = '1MB', expire = '3650d'")
    )
    connect(Lmtp, dovecot).deliver(ANN, body=message(3 * MB))
    client = begin_download(connect, dovecot, protocol)
    client.read(MB)
    assert len(receive_for(client, 0.5)) < 2 * KB
    # Inside a message there is no room for a line of ours, so single bytes show life.
    wait_until(lambda: len(receive_for(client, 0.2)) == 1, "a sign of life", seconds=45)
    client.close()
    dovecot.wait_for_disconnect(protocol)
    assert b"Subject" not in receive_for(begin_download(connect, dovecot, protocol), 1)


def test_a_long_upload_is_slowed_while_it_arrives(start_both, connect):
    total = after(99 * MB, IMAP_OR_POP3, "1s", cost="net_in_bytes")
    daemon, dovecot = start_both(byte_rate("1MB / 1s", "net_in_bytes") + total)
    imap, body = connect(Imap, dovecot), message(5 * MB // 2)
    started = time.time()
    reply = imap.append(body)
    assert reply.seconds >= 1.5
    assert reply.throttled <= 1.5 * 1.15
    [stored] = dovecot.folder.glob(f"mail/{ANN}/Maildir/[cn][ue][rw]/*")
    assert stored.stat().st_ctime - started >= 1.1
    assert stored.read_bytes() == body.replace(b"\r", b"")
    assert count(daemon) == pytest.approx(len(body), abs=60)


@pytest.mark.parametrize("storage", ["", MBOX], ids=["maildir", "mbox"])
def test_a_blocked_user_gets_no_data_and_holds_up_no_delivery(start_both, connect, storage):
    succeeded = "(event=imap_command_finished AND cmd_name=FETCH AND tagged_reply_state=OK)"
    rule = after(999, f"{succeeded} OR (event=pop3_command_finished AND cmd_name=RETR)")
    daemon, dovecot = start_both(rule, storage)
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN, BOB, body=message(100 * KB))
    daemon.ctl("block", ANN)
    imap, pop3 = (begin_download(connect, dovecot, protocol) for protocol in DOWNLOADS)
    assert imap.line() == "* OK Throttled, please wait"
    assert receive_for(pop3, 0.3) == b""
    lmtp.deliver(ANN)
    assert connect(Pop3, dovecot, BOB).command("RETR 1").bodies[0].endswith(message(100 * KB))
    assert daemon.counts() == {("limit", BOB, 0): 1}


@pytest.mark.parametrize("protocol", DOWNLOADS)
@pytest.mark.parametrize(
    "rule",
    [
        after(1, FETCH_OR_RETR, cost="duration"),
        after(1000, FETCH_OR_RETR, cost="net_out_bytes"),
    ],
    ids=["at-the-end", "instalments"],
)
def test_a_wait_leaves_the_mbox_open_to_deliveries(start_both, connect, protocol, rule):
    daemon, dovecot = start_both(rule, MBOX)
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN, body=message(100 * KB))
    begin_download(connect, dovecot, protocol)
    wait_until(lambda: count(daemon) > 1, "the report")
    lmtp.deliver(ANN)  # Its timeout is shorter than the wait.


def test_an_event_inside_a_sync_waits_only_after_it(start_both, connect):
    daemon, dovecot = start_both(after(1, "event=mail_expunged"))
    imap = connect(Imap, dovecot)
    imap.append()
    imap.append()
    imap.pipeline("SELECT INBOX", "STORE 1:2 FLAGS (\\Deleted)")
    imap.send(b"a EXPUNGE\r\n")
    wait_until(lambda: count(daemon) == 2, "the reports")
    connect(Lmtp, dovecot).deliver(ANN)
    assert "OK Expunge" not in "".join(iter(imap.line, "* OK Throttled, please wait"))


def test_messages_are_counted_and_a_master_user_is_named(scripted, start_dovecot, connect):
    scripted.watch(watch("*_command_finished", ["cmd_name", "message_count", "master_user"]))
    dovecot = start_dovecot(scripted.socket)
    imap = connect(Imap, dovecot)
    imap.send(b"a APPEND INBOX" + b" {%d+}\r\n%s" % (len(message()), message()) * 5 + b"\r\n")
    imap.reply()
    imap.command("APPEND nowhere", message())
    imap.pipeline("CREATE Other", "SELECT INBOX", "COPY 1:3 Other", "UID MOVE 1:2 Other")
    imap.ok("UID COPY 99 Other")
    assert [event.get("message_count") for event in scripted.events] == [5, 1, None, None, 3, 2, 0]
    assert not any("master_user" in event for event in scripted.events)

    connect(Imap, dovecot, f"{ANN}*{MASTER}").ok("NOOP")
    connect(Pop3, dovecot, f"{ANN}*{MASTER}").command("NOOP")
    assert [event["master_user"] for event in scripted.wait_for_events(9)[-2:]] == [MASTER] * 2


def test_the_sample_counts_each_message_and_spares_a_migration(start_both, connect):
    sample = (REPOSITORY / "conf/throttled.toml").read_text()
    daemon, dovecot = start_both(
        sample[re.search(r"^\[throttle\.", sample, re.MULTILINE).start() :]
    )
    for login in (f"{ANN}*{MASTER}", BOB):
        imap = connect(Imap, dovecot, login)
        imap.send(b"a APPEND INBOX" + b" {%d+}\r\n%s" % (len(message()), message()) * 50 + b"\r\n")
        imap.reply()
        imap.ok("STATUS INBOX (MESSAGES)")
    counts = daemon.counts()
    assert {key for _, key, _ in counts} <= {BOB}
    assert counts["imap_append_user", BOB, "long"] == 50
