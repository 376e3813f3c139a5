"""Whatever the daemon does, mail flows."""

import itertools
import signal
import time

import pytest

from tests.dovecot.clients import ANN, Imap, Lmtp, Pop3
from tests.dovecot.scripted_daemon import decision, frame, rules, watch
from tests.servers.process import wait_until

OUTAGE = "going on unthrottled"


def trickle(data):
    for byte in data:
        time.sleep(0.1)
        yield bytes([byte])


BAD_ANSWERS = {
    "silence": lambda request_id: b"",
    "another protocol": lambda request_id: b"HTTP/1.1 400 Bad Request\r\n\r\n",
    "empty frame": lambda request_id: b"\0\0\0\0",
    "half a frame": lambda request_id: decision(request_id, 5000)[:-2],
    "trickle": lambda request_id: trickle(decision(request_id, 5000)),
    "wrong id": lambda request_id: decision(request_id + 1, 5000),
    "negative delay": lambda request_id: decision(request_id, -1),
    "endless chatter": lambda request_id: itertools.repeat(frame("news") * 100),
    "goodbye": lambda request_id: frame("error", None, "too many\nconnections"),
}


@pytest.mark.parametrize("stage", ["hello", "report"])
def test_a_babbling_daemon_is_logged_once_and_ignored(scripted, start_dovecot, connect, stage):
    dovecot = start_dovecot(scripted.socket)
    for number, (name, bad_answer) in enumerate(BAD_ANSWERS.items()):
        if stage == "hello":
            scripted.greeting = bad_answer(0)
        else:
            scripted.greeting = rules(watch("imap_command_finished"))
            scripted.answer = lambda request_id, event, bad=bad_answer: bad(request_id)
        imap = connect(Imap, dovecot, f"user{number}@example.org")
        for _ in range(5):
            assert imap.append().throttled == 0, name
        imap.ok("LOGOUT")
        wait_until(lambda n=number: dovecot.log.count("Logged out in=") == n + 1, "the logout")
        assert dovecot.log.count(OUTAGE) == number + 1, name
    assert "the daemon says: too many?connections" in dovecot.log


def test_a_hung_daemon_is_not_asked_for_every_command(scripted, start_dovecot, connect):
    scripted.greeting = rules(watch("imap_command_finished", ["cmd_tag"]))
    scripted.answer = lambda request_id, event: b""
    imap = connect(Imap, start_dovecot(scripted.socket))
    imap.pipeline(*["NOOP"] * 200)
    tags = [event["cmd_tag"] for event in scripted.wait_for_events(1)]
    assert len(tags) == len(set(tags)) < 10


def test_what_a_later_release_adds_is_skipped(scripted, start_dovecot, connect):
    later = {"more": [1.5, b"x", -3, None], "watches": [{**watch("imap_*"), "more": {}}]}
    scripted.greeting = frame("news", {}) + frame("rules", 1, later, "more")
    answers = {
        1: frame("news") + frame("decision", 1, "delay", 20, {"more": 1}, "more"),
        2: decision(2, 5000, action="quarantine"),
        3: frame("error", 3, "not this one"),
        4: decision(4, 30),
    }
    scripted.answer = lambda request_id, event: answers[request_id]
    dovecot = start_dovecot(scripted.socket)
    imap = connect(Imap, dovecot)
    assert [imap.ok("NOOP").throttled for _ in answers] == [0.02, 0, 0, 0.03]
    wait_until(lambda: "refused a report: not this one" in dovecot.log, "the log")
    assert OUTAGE not in dovecot.log


def test_a_socket_that_workers_may_not_open_names_the_fix(scripted, start_dovecot, connect):
    scripted.socket.chmod(0o600)
    dovecot = start_dovecot(scripted.socket)
    connect(Imap, dovecot).append()
    wait_until(lambda: "extra_groups" in dovecot.log, "the log")


def test_without_a_daemon_every_service_works(folder, start_dovecot, connect):
    dovecot = start_dovecot(folder / "absent")
    connect(Lmtp, dovecot).deliver(ANN)
    connect(Imap, dovecot).append()
    assert connect(Pop3, dovecot).command("STAT").text.startswith("+OK 2 ")
    wait_until(lambda: dovecot.log.count(OUTAGE) == 3, "one line from each worker")
    assert f"{folder}/absent: cannot connect: No such file or directory" in dovecot.log


EVERYTHING_IS_LATE = """
[throttle.late]
type = "global"
filter = "event=*_command_finished AND (cmd_name=APPEND OR cmd_name=DATA)"
buckets = [{ max_count = 1, expire = "3650d" }]
delay_step = "50ms"
max_delay = "50ms"
"""


@pytest.mark.parametrize("fault", ["killed", "stopped"])
def test_throttling_resumes_when_the_daemon_is_back(start_both, connect, fault):
    daemon, dovecot = start_both(EVERYTHING_IS_LATE)
    imap, lmtp = connect(Imap, dovecot), connect(Lmtp, dovecot)
    wait_until(lambda: imap.append().throttled, "throttling")

    daemon.kill() if fault == "killed" else daemon.process.send_signal(signal.SIGSTOP)
    stored = len(dovecot.messages(ANN))
    for _ in range(5):
        assert imap.append().throttled == 0
        lmtp.deliver(ANN)
    assert len(dovecot.messages(ANN)) == stored + 10
    wait_until(lambda: dovecot.log.count(OUTAGE) == 2, "one line from each worker")

    daemon.start() if fault == "killed" else daemon.process.send_signal(signal.SIGCONT)
    wait_until(lambda: imap.append().throttled, "throttling to resume")
    wait_until(lambda: lmtp.deliver(ANN) and dovecot.log.count("daemon is back") == 2, "LMTP")
    before = daemon.counts()["late", "", 0]
    assert lmtp.deliver(ANN) >= 0.05
    assert daemon.counts()["late", "", 0] == before + 1


def test_a_restart_between_two_commands_costs_no_report(start_both, connect):
    daemon, dovecot = start_both(EVERYTHING_IS_LATE)
    imap = connect(Imap, dovecot)
    imap.append()
    daemon.stop()
    daemon.start()
    assert imap.append().throttled == 0.05
    assert OUTAGE not in dovecot.log
