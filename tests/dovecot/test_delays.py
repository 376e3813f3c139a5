"""How the plugin carries out a delay."""

import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.dovecot.clients import ANN, BOB, Imap, Lmtp, Pop3, message
from tests.dovecot.scripted_daemon import decision, watch
from tests.servers.process import wait_until

MINUTE_MS = 60_000


def command(name, event="imap_command_finished"):
    return watch(event, when=["like", "cmd_name", [name]])


def metric(name, condition):
    return f"metric {name} {{\n  filter = {condition}\n}}\n"


def metric_count(dovecot, name):
    dump = dovecot.run("doveadm", "-f", "tab", "stats", "dump").stdout
    return int(re.search(rf"^{name}\tduration\t(\d+)", dump, re.MULTILINE)[1])


def test_the_mark_leaves_a_response_code_first(scripted, start_dovecot, connect):
    scripted.watch(watch("imap_command_finished"), delay_ms=50)
    imap = connect(Imap, start_dovecot(scripted.socket))
    assert imap.command("NOOP").text == "OK [THROTTLED] NOOP completed. (throttled 0.050 secs)"
    assert re.fullmatch(
        r"OK \[APPENDUID \d+ 1\] Append completed\. \[THROTTLED\] \(throttled 0\.050 secs\)",
        imap.append().text,
    )
    assert imap.command("SING").text.startswith("BAD [THROTTLED] Error in IMAP command")


def test_earlier_pipelined_replies_do_not_wait(scripted, start_dovecot, connect):
    scripted.watch(command("namespace"), delay_ms=MINUTE_MS)
    imap = connect(Imap, start_dovecot(scripted.socket))
    imap.send(b"a NOOP\r\nb NAMESPACE\r\n")
    assert imap.reply().text.startswith("OK NOOP")


@pytest.mark.parametrize("size", [100, 6_000_000])
def test_a_pop3_download_is_held_and_intact(scripted, start_dovecot, connect, size):
    scripted.watch(command("retr", "pop3_command_finished"), delay_ms=700)
    dovecot = start_dovecot(scripted.socket)
    connect(Lmtp, dovecot).deliver(ANN, body=message(size))
    reply = connect(Pop3, dovecot).command("RETR 1")
    assert reply.seconds >= 0.7
    assert reply.bodies[0].endswith(message(size))


def test_delays_inside_a_command_add_up_and_reach_metrics(scripted, start_dovecot, connect):
    fetch = "event=imap_command_finished AND cmd_name=FETCH"
    metrics = {
        "own": f"{fetch} AND throttled=100 AND throttled_any=300",
        "opened": "event=mail_opened AND throttled=100",
        "others": "event=imap_command_finished AND throttled_any>0 AND NOT cmd_name=FETCH",
    }
    opened = watch("mail_opened", when=["like", "reason_code", ["imap:cmd_fetch"]])
    scripted.watch(command("fetch"), opened, delay_ms=100)
    dovecot = start_dovecot(scripted.socket, "".join(metric(*one) for one in metrics.items()))
    imap = connect(Imap, dovecot)
    imap.append()
    imap.append()
    imap.ok("SELECT INBOX")
    reply = imap.ok("FETCH 1:2 BODY.PEEK[]")
    assert reply.seconds >= reply.throttled == 0.3
    assert imap.ok("NOOP").throttled == 0
    wait_until(lambda: metric_count(dovecot, "own") == 1, "the command's metric")
    assert metric_count(dovecot, "opened") == 2
    assert metric_count(dovecot, "others") == 0


def test_lmtp_and_pop3_delays_reach_metrics(scripted, start_dovecot, connect):
    events = ["mail_delivery_finished", "smtp_server_command_finished", "pop3_command_finished"]
    scripted.watch(
        watch("mail_delivery_finished"),
        command("data", "lmtp_command_finished"),
        command("stat", "pop3_command_finished"),
        delay_ms=100,
    )
    # An LMTP command sleeps for the events within it too.
    delays = zip(events, (100, 200, 100), strict=True)
    config = "".join(metric(name, f"event={name} AND throttled={ms}") for name, ms in delays)
    dovecot = start_dovecot(scripted.socket, config)
    assert connect(Lmtp, dovecot).deliver(ANN) >= 0.2
    connect(Pop3, dovecot).command("STAT")
    wait_until(lambda: [metric_count(dovecot, name) for name in events] == [1, 1, 1], "metrics")


def test_a_reload_during_a_deliverys_delay_acknowledges_the_mail(scripted, start_dovecot, connect):
    scripted.watch(watch("mail_delivery_finished"), delay_ms=60_000)
    dovecot = start_dovecot(scripted.socket)
    with ThreadPoolExecutor() as pool:
        delivery = pool.submit(connect(Lmtp, dovecot).deliver, ANN, BOB)
        wait_until(lambda: scripted.events, "the first report")
        dovecot.run("doveadm", "reload")
        delivery.result()  # raises unless both recipients get 250
    assert [len(dovecot.messages(user)) for user in (ANN, BOB)] == [1, 1]


def test_a_metric_added_later_does_not_end_the_watch(scripted, start_dovecot, connect):
    scripted.watch(watch("mail_opened"), delay_ms=10)
    dovecot = start_dovecot(scripted.socket)
    imap = connect(Imap, dovecot)
    imap.append()
    imap.ok("SELECT INBOX")
    dovecot.run("doveadm", "stats", "add", "late", "event=imap_command_finished")
    wait_until(lambda: imap.ok("NOOP") and metric_count(dovecot, "late"), "the new metric")
    assert imap.ok("FETCH 1 BODY[]").throttled == 0.01


def test_log_lines_keep_their_prefixes(scripted, start_dovecot, connect):
    scripted.watch(watch("mail_*"))
    dovecot = start_dovecot(scripted.socket)
    connect(Lmtp, dovecot).deliver(ANN)
    connect(Imap, dovecot).ok("LOGOUT")
    for line in (
        rf" lmtp\({ANN}\)<\d+><\S+>: Info: msgid=\S*: saved mail to INBOX\n",
        rf" imap\({ANN}\)<\d+><\S+>: Info: Disconnected: Logged out in=",
    ):
        wait_until(lambda line=line: re.search(line, dovecot.log), line)


@pytest.mark.parametrize("order", ["sigterm", "kick", "stop"])
def test_a_sleeping_worker_obeys_an_order_to_end(scripted, start_dovecot, connect, order):
    scripted.watch(command("noop"), delay_ms=MINUTE_MS)
    dovecot = start_dovecot(scripted.socket)
    imap = connect(Imap, dovecot)
    worker = int(wait_until(lambda: re.search(r"mpid=(\d+)", dovecot.log), "the login")[1])
    imap.send(b"a NOOP\r\nb NOOP\r\nc NOOP\r\n")
    scripted.wait_for_events(1)
    if order == "sigterm":
        os.kill(worker, signal.SIGTERM)
    elif order == "kick":
        dovecot.run("doveadm", "kick", ANN)
    else:
        # Dovecot itself would give a client that is still there ten more seconds.
        imap.close()
        dovecot.stop()

    def has_ended():
        try:
            return ") Z " in Path(f"/proc/{worker}/stat").read_text()
        except OSError:
            return True

    wait_until(has_ended, "the worker to end", seconds=40)


def test_a_delivery_that_is_cut_short_still_gets_its_reply(scripted, start_dovecot, connect):
    scripted.watch(command("data", "lmtp_command_finished"), delay_ms=MINUTE_MS)
    dovecot = start_dovecot(scripted.socket)
    lmtp = connect(Lmtp, dovecot)
    worker = int(wait_until(lambda: re.search(r"lmtp\((\d+)\)", dovecot.log), "the worker")[1])

    def answer(request_id, event):
        os.kill(worker, signal.SIGTERM)
        return decision(request_id, MINUTE_MS)

    scripted.answer = answer
    assert lmtp.deliver(ANN) < 40
    assert len(dovecot.messages(ANN)) == 1


def test_a_process_with_many_clients_never_sleeps(scripted, start_dovecot, connect):
    scripted.watch(watch("*"), delay_ms=MINUTE_MS)
    limits = (
        "service imap {{\n  client_limit = 5\n  {}\n}}\nservice lmtp {{\n  client_limit = 5\n}}\n"
    )
    reuse = {"2.3": "service_count = 0", "2.4": "restart_request_count = unlimited"}
    dovecot = start_dovecot(scripted.socket, {v: limits.format(line) for v, line in reuse.items()})
    started = time.monotonic()
    for _ in range(2):
        assert connect(Imap, dovecot).append().throttled == 0
        connect(Lmtp, dovecot).deliver(ANN)
    assert time.monotonic() - started < 40
    for service in ("imap", "lmtp"):
        error = f"Error: throttle: service {service} has client_limit = 5"
        wait_until(lambda error=error: error in dovecot.log, error)
    assert {info["client_limit"] for _, _, info in scripted.hellos} == {"5"}


def test_a_reused_process_reports_each_user(scripted, start_dovecot, connect):
    scripted.watch(command("noop"), delay_ms=10)
    reuse = {"2.3": "service_count = 0", "2.4": "restart_request_count = unlimited"}
    config = {
        v: f"service imap {{\n  process_limit = 1\n  {line}\n}}\n" for v, line in reuse.items()
    }
    dovecot = start_dovecot(scripted.socket, config)
    users = [f"user{n}@example.org" for n in range(3)]
    for user in users:
        imap = connect(Imap, dovecot, user)
        assert imap.ok("NOOP").throttled == 0.01
        imap.ok("LOGOUT")
        wait_until(lambda user=user: f"imap({user})" in dovecot.log, "the logout")
    assert [event["user"] for event in scripted.events] == users
    assert len(scripted.hellos) == 1


def test_a_session_is_still_throttled_after_hibernation(scripted, start_dovecot, connect):
    scripted.watch(command("noop"), command("idle"), delay_ms=10)
    listeners = [("imap-hibernate", "imap-hibernate"), ("imap", "imap-master")]
    config = "imap_hibernate_timeout = 1s\n" + "".join(
        f"service {service} {{\n  unix_listener {name} {{\n    mode = 0666\n  }}\n}}\n"
        for service, name in listeners
    )
    imap = connect(Imap, start_dovecot(scripted.socket, config))
    imap.ok("SELECT INBOX")
    imap.send(b"i IDLE\r\n")
    scripted.wait_for_events(1)
    imap.send(b"DONE\r\n")
    assert imap.reply().text.startswith("OK")
    assert imap.ok("NOOP").throttled == 0.01
    assert len(scripted.hellos) == 2
