"""Real clients, real Dovecot and the real daemon."""

import imaplib
import re
import time

from tests.dovecot.clients import ANN, BOB, Imap, Lmtp, Pop3, message
from tests.dovecot.rules import APPEND, DATA
from tests.servers.dovecot import DAEMON_SETTINGS, PASSWORD
from tests.servers.process import REPOSITORY, wait_until


def throttle(name, condition, limit, *settings, step="200ms", expire="3650d"):
    lines = [
        f"[throttle.{name}]",
        f'filter = "{condition}"',
        f'short_bucket_expire = "{expire}"',
        f"short_bucket_max_count = {limit}",
        'long_bucket_expire = "3650d"',
        f"long_bucket_max_count = {limit * 1000}",
        f'delay_step = "{step}"',
    ]
    return "\n".join([*lines, *settings, ""])


def test_appends_past_the_limit_are_delayed_in_proportion(start_both, connect):
    _, dovecot = start_both(throttle("append", APPEND, 3))
    imap = connect(Imap, dovecot)
    bodies = [message(subject=f"number {n}") for n in range(6)]
    replies = [imap.append(body) for body in bodies]

    assert [reply.throttled for reply in replies] == [0, 0, 0, 0.2, 0.4, 0.6]
    for uid, reply in enumerate(replies, start=1):
        assert reply.seconds >= reply.throttled
        assert re.match(rf"OK \[APPENDUID \d+ {uid}\] Append completed", reply.text)
    imap.ok("SELECT INBOX")
    assert imap.ok("UID FETCH 1:* BODY[]").bodies == bodies


def test_connections_share_a_users_count_and_others_are_untouched(start_both, connect):
    daemon, dovecot = start_both(throttle("append", APPEND, 2))
    first, second = connect(Imap, dovecot), connect(Imap, dovecot, tls=True)
    assert [imap.append().throttled for imap in (first, second, second)] == [0, 0, 0.2]
    assert connect(Imap, dovecot, BOB).append().throttled == 0
    assert daemon.counts() == {
        ("append", ANN, "short"): 3,
        ("append", ANN, "long"): 3,
        ("append", BOB, "short"): 1,
        ("append", BOB, "long"): 1,
    }


def test_a_new_window_clears_the_count(start_both, connect):
    daemon, dovecot = start_both(throttle("append", APPEND, 1, expire="2s", step="10ms"))
    imap = connect(Imap, dovecot)
    sent = 1
    while not imap.append().throttled:
        sent += 1
        assert sent < 50
    wait_until(lambda: daemon.counts() == {("append", ANN, "long"): sent}, "the window to end")
    assert imap.append().throttled == 0


def test_the_lmtp_limit_spans_users_connections_data_and_bdat(start_both, connect):
    daemon, dovecot = start_both(throttle("lmtp", DATA, 3, 'type = "global"', step="400ms"))
    first, second = connect(Lmtp, dovecot), connect(Lmtp, dovecot)
    first.deliver(ANN, BOB)
    second.deliver(BOB, chunks=1)
    first.deliver(ANN, chunks=3)
    assert daemon.counts()["lmtp", "", "short"] == 3
    assert second.deliver(BOB) >= 0.4
    assert first.deliver(ANN, chunks=2) >= 0.8
    assert daemon.counts()["lmtp", "", "short"] == 5
    stored = dovecot.messages(ANN) + dovecot.messages(BOB)
    assert [text.endswith(message().replace(b"\r", b"")) for text in stored] == [True] * 6


def test_deliveries_count_for_each_recipient(start_both, connect):
    daemon, dovecot = start_both(throttle("inbound", "event=mail_delivery_finished", 1))
    lmtp = connect(Lmtp, dovecot)
    lmtp.deliver(ANN, BOB)
    # The worker has to connect again after it has changed to the mail user and back.
    daemon.stop()
    daemon.start()
    assert lmtp.deliver(ANN) >= 0.2
    counts = daemon.counts()
    assert (counts["inbound", ANN, "short"], counts["inbound", BOB, "short"]) == (2, 1)


def test_a_download_budget_holds_across_reconnects_and_protocols(start_both, connect):
    downloads = "event=imap_command_finished OR event=pop3_command_finished"
    settings = ['cost = "net_out_bytes"', 'max_delay = "300ms"']
    _, dovecot = start_both(throttle("download", downloads, 100_000, *settings))
    body = message(30_000)
    connect(Lmtp, dovecot).deliver(ANN, body=body)

    delays = []
    for _ in range(5):
        imap = connect(Imap, dovecot)
        imap.ok("SELECT INBOX")
        delays.append(imap.ok("FETCH 1 BODY[]").throttled)
        imap.close()
    assert delays == [0, 0, 0, 0.3, 0.3]
    assert connect(Pop3, dovecot).command("RETR 1").seconds >= 0.3


def test_a_delayed_fetch_is_intact_for_an_ordinary_client(start_both):
    _, dovecot = start_both(throttle("fetch", "event=imap_command_finished AND cmd_name=FETCH", 1))
    body = message(200_000)
    with imaplib.IMAP4("127.0.0.1", dovecot.imap_port) as imap:
        imap.login(ANN, PASSWORD)
        imap.append("INBOX", None, None, body)
        imap.select()
        for delayed in (False, True):
            status, data = imap.fetch("1", "BODY.PEEK[]")
            assert (status, data[0][1]) == ("OK", body)
            # This is where imaplib files the response codes that it has parsed.
            assert ("THROTTLED" in imap.untagged_responses) == delayed


def test_the_sample_rules_spare_a_desktop_client_and_slow_endless_sweeps(start_both, connect):
    sample = (REPOSITORY / "conf/throttled.toml").read_text()
    _, dovecot = start_both(sample[re.search(r"^\[throttle\.", sample, re.MULTILINE).start() :])
    folders = [f"Folder{n}" for n in range(50)]
    dovecot.run("doveadm", "mailbox", "create", "-u", ANN, *folders)
    imap = connect(Imap, dovecot)

    def sweep():
        yield imap.ok('LIST "" *')
        for name in folders:
            yield imap.ok(f"STATUS {name} (MESSAGES UNSEEN UIDNEXT)")
            yield imap.ok(f"SELECT {name}")
            yield imap.ok("UID SEARCH UNSEEN")
            yield imap.ok("UID FETCH 1:* (FLAGS)")
            yield imap.ok("CLOSE")

    assert not any(reply.throttled for reply in [imap.append(), *sweep()])
    assert any(reply.throttled for _ in range(200) for reply in sweep())


def test_a_reload_reaches_workers_that_matched_nothing(start_both, connect):
    daemon, dovecot = start_both(throttle("other", "event=postfix_rcpt", 1))
    imap, pop3, lmtp = (connect(kind, dovecot) for kind in (Imap, Pop3, Lmtp))
    imap.append()
    imap.ok("SELECT INBOX")
    before = daemon.config_path.read_text()
    events = ["mail_opened", "imap_command_finished", "pop3_command_finished"]
    events += ["lmtp_command_finished", "mail_delivery_finished"]
    added = [throttle(name, f"event={name}", 10_000, 'type = "global"') for name in events]
    daemon.config_path.write_text(before + "".join(added))
    daemon.ctl("reload")

    def use_everything():
        imap.ok("FETCH 1 BODY[]")
        pop3.command("NOOP")
        lmtp.deliver(BOB)
        return daemon.counts()

    wait_until(lambda: {name for name, _, _ in use_everything()} == set(events), "the new rules")


def test_a_reload_changes_the_limit_of_a_running_session(start_both, connect):
    daemon, dovecot = start_both(throttle("append", APPEND, 100))
    imap = connect(Imap, dovecot)
    assert [imap.append().throttled for _ in range(2)] == [0, 0]
    daemon.reload(DAEMON_SETTINGS + throttle("append", APPEND, 2))
    assert imap.append().throttled == 0.2


def test_an_exemption_gives_full_speed_and_ends_by_itself(start_both, connect):
    daemon, dovecot = start_both(throttle("append", APPEND, 1, 'max_delay = "100ms"'))
    imap = connect(Imap, dovecot)
    assert [imap.append().throttled for _ in range(2)] == [0, 0.1]

    daemon.ctl("exempt", ANN, "--for", "2h")
    assert [imap.append().throttled for _ in range(10)] == [0] * 10

    started = time.monotonic()
    daemon.ctl("exempt", ANN, "--for", "3s")
    wait_until(lambda: imap.append().throttled, "the exemption to end")
    assert time.monotonic() - started >= 3


def test_a_block_is_the_maximum_delay_before_the_command(
    scripted, start_daemon, start_dovecot, connect
):
    daemon = start_daemon(throttle("append", APPEND, 1000))
    daemon.ctl("block", ANN)
    scripted.relay_to(daemon.socket)
    dovecot = start_dovecot(scripted.socket)
    assert connect(Imap, dovecot, BOB).append().throttled == 0

    imap = connect(Imap, dovecot)
    imap.send(b"a APPEND INBOX {%d+}\r\n%s\r\n" % (len(message()), message()))
    wait_until(lambda: len(scripted.relayed) == 3, "the decision")
    assert scripted.reports[2][4] == {"part": "look"}
    assert scripted.relayed[2][2:4] == ["delay", 60_000]
    assert dovecot.messages(ANN) == []


def test_events_have_their_protocol_and_no_made_up_user(start_both, connect):
    rules = throttle("imap", "event=imap_command_finished AND protocol=imap", 99)
    daemon, dovecot = start_both(rules + throttle("all", "event=mail_*", 999))
    connect(Lmtp, dovecot).deliver(ANN)
    connect(Imap, dovecot).ok("NOOP")
    assert {place[:2] for place in daemon.counts()} == {("imap", ANN), ("all", ANN)}
