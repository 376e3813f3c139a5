"""The contract that the blocking and the trio client share."""

import logging
import subprocess
import sys
import threading
import time
import types

import pytest

from tests.client.fake_daemon import EVERYTHING, PATIENT, decision
from tests.servers.process import wait_until
from throttled_client import Client, Decision, _link, _wire

EVENT = types.MappingProxyType({"event": "login", "user": "ann"})
APPENDS = {
    "watches": [{"event": "imap_*", "fields": ["user"], "when": ["like", "cmd", ["append"]]}]
}
APPEND = types.MappingProxyType({"event": "imap_done", "cmd": "APPEND", "user": "ann"})


def test_importing_loads_no_event_loop_and_no_server_code():
    script = "import sys, throttled_client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "throttled_client" in loaded
    assert not {"trio", "asyncio", "aiosmtpd", "throttled"} & set(loaded)


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), float("inf")])
def test_a_senseless_timeout_is_refused_at_once(timeout):
    with pytest.raises(ValueError, match="timeout is in seconds"):
        Client("unused", timeout=timeout)


def test_throttle_sleeps_and_marks_the_event_but_report_does_not(fake, connect, sleeps):
    fake.answer = decision("delay", 1500, tags=["SLOW"], scores={"SLOW": 0.9})
    client, event = connect(fake.path), dict(EVENT)
    expected = Decision(action="delay", delay_ms=1500, tags=["SLOW"], scores={"SLOW": 0.9})
    assert client.report(event) == expected
    assert (event, sleeps) == (EVENT, [])
    assert client.throttle(event) == expected
    assert (event["throttled"], sleeps) == (1500, [1.5])
    fake.answer = decision()
    assert client.throttle(event) == Decision()
    assert (event, sleeps) == (EVENT, [1.5])


def test_the_worker_caps_the_delay_itself(fake, connect, sleeps):
    fake.answer = decision("delay", 2**63)
    assert connect(fake.path).throttle(EVENT).delay_ms == 60_000
    assert sleeps == [60]


def test_unmatched_events_and_unasked_fields_stay_in_the_worker(fake, connect):
    fake.rules = APPENDS
    client = connect(fake.path)
    client.report({**APPEND, "cmd": "NOOP"})
    client.report(EVENT)
    client.report({**APPEND, "password": "secret"})
    assert fake.events == [{"event": "imap_done", "user": "ann"}]


def test_unmatched_events_do_not_touch_the_socket_until_a_look_is_due(fake, connect, stop_time):
    fake.rules = {"watches": []}
    client = connect(fake.path)
    stop_time(at=100)
    client.report(EVENT)
    client.report(EVENT)
    fake.push(["rules", 1, EVERYTHING])
    client.report(EVENT)
    assert fake.events == []
    stop_time(at=101)
    client.report(EVENT)
    assert fake.events == [EVENT]


def test_feedback_holds_only_the_fields_asked_for(fake, connect):
    fake.rules = {"watches": [], "feedback_fields": ["user"]}
    fake.answer = lambda request: ["done", request[1], 2]
    client = connect(fake.path)
    assert client.feedback("spam", {"user": "ann", "subject": "private"}) == 2
    assert fake.requests == [["feedback", 1, "spam", {"user": "ann"}]]
    with pytest.raises(ValueError, match='"ham" or "spam"'):
        client.feedback("eggs", EVENT)


def test_a_missing_daemon_is_logged_once_and_retried_later(fake, connect, stop_time, caplog):
    caplog.set_level(logging.INFO)
    fake.stop()
    fake.answer = decision("reject")
    client = connect(fake.path)
    for now in (100, 100.1, 101, 110):
        stop_time(at=now)
        assert client.report(EVENT) == Decision()
    assert client.feedback("ham", EVENT) is None
    fake.start()
    assert client.report(EVENT) == Decision()
    stop_time(at=115)
    assert client.report(EVENT).action == "reject"
    outage, recovery = caplog.messages
    assert f"{fake.path}: cannot connect: No such file" in outage
    assert "is back" in recovery


@pytest.mark.parametrize("name", ["x" * 200, "nul\0byte", "."])
def test_an_impossible_socket_path_fails_open(folder, connect, caplog, name):
    assert connect(f"{folder}/{name}").report(EVENT) == Decision()
    assert "cannot connect" in caplog.text


def test_a_restart_between_two_events_loses_no_throttling(fake, connect, caplog):
    fake.answer = decision("defer")
    client = connect(fake.path)
    for _ in range(3):
        assert client.report(EVENT).action == "defer"
        fake.stop()
        fake.start()
    assert (len(fake.events), caplog.messages) == (3, [])


def test_a_report_that_the_daemon_died_on_is_not_repeated(fake, connect, skip_time):
    fake.answer = fake.hang_up
    client = connect(fake.path)
    assert client.report({**EVENT, "user": "first"}) == Decision()
    fake.answer = decision("defer")
    skip_time(1)
    assert client.report({**EVENT, "user": "second"}).action == "defer"
    assert [event["user"] for event in fake.events] == ["first", "second"]


@pytest.mark.parametrize("stage", ["greet", "answer"])
def test_a_hung_daemon_is_given_up_on(fake, connect, caplog, stage):
    setattr(fake, stage, lambda message: None)
    client = connect(fake.path, timeout=0.2)
    while "no answer in time" not in caplog.text:  # Once, unless this process stalls.
        assert client.throttle(EVENT) == Decision()


def test_one_timeout_covers_the_greeting_and_the_answer(fake, connect, skip_time, caplog):
    def slowly(message):
        skip_time(40)
        return message

    fake.greet = lambda hello: slowly(["rules", 1, EVERYTHING])
    fake.answer = lambda request: slowly(["still thinking"])
    started = time.monotonic()
    assert connect(fake.path, timeout=60).report(EVENT) == Decision()
    assert "no answer in time" in caplog.text
    assert time.monotonic() - started < 15  # A timeout for each would have 20 s left to wait.


def test_an_answer_that_a_stalled_worker_reads_late_still_counts(
    fake, connect, skip_time, caplog, monkeypatch
):
    def stall_after_sending(link):
        send(link)
        if answered.wait(PATIENT):
            skip_time(3600)

    send, answered = _link.Link._send, threading.Event()
    client = connect(fake.path)
    client.report(EVENT)
    fake.answer = lambda request: fake.push(decision("defer")(request)) or answered.set()
    monkeypatch.setattr(_link.Link, "_send", stall_after_sending)
    assert client.report(EVENT).action == "defer"
    assert caplog.messages == []


def test_unmatched_events_do_not_wait_for_a_hung_daemon(fake, connect, skip_time):
    fake.rules, fake.answer = APPENDS, fake.hang_up
    client = connect(fake.path, timeout=3600)
    client.report(APPEND)
    fake.greet = lambda hello: None
    skip_time(10)
    assert client.report(EVENT) == Decision()
    wait_until(lambda: len(fake.connections) == 2, "the next attempt")


def test_a_daemon_that_never_stops_talking_is_given_up_on(fake, connect, caplog):
    def chatter(hello):
        while True:
            fake.connections[-1].sendall(_wire.encode(["news"]) * 10_000)

    fake.greet = chatter
    assert connect(fake.path, timeout=0.2).report(EVENT) == Decision()
    assert "no answer in time" in caplog.text


@pytest.mark.parametrize(
    "babble",
    [
        b"220 mail.example.org ESMTP\r\n",
        b"\0\0\0\1\xc1",
        b"\0\0\0\0",
        b"\0\0\x10\0" + b"\x91" * 4096,
        ["decision", 77, "reject", 0, {}],
        ["decision", 1, "delay", -5, {}],
        ["decision", 1, "delay", "soon", {}],
        ["done", 1, 0],
        ["rules", 2, {}],
        ["error", None, "forged\r\nline"],
    ],
    ids=lambda babble: repr(babble)[:40],
)
@pytest.mark.parametrize("stage", ["greet", "answer"])
def test_a_babbling_daemon_is_an_outage(fake, connect, caplog, stage, babble):
    setattr(fake, stage, lambda message: babble)
    assert connect(fake.path).throttle(EVENT) == Decision()
    (message,) = caplog.messages
    assert "unthrottled" in message
    assert "in time" not in message
    assert message.isprintable()


def test_an_error_refuses_one_request_and_is_logged_sparingly(fake, connect, caplog):
    fake.answer = lambda request: ["error", request[1], "too many keys"]
    client = connect(fake.path)
    assert [client.report(EVENT) for _ in range(5)] == [Decision()] * 5
    fake.answer = decision("defer")
    assert client.report(EVENT).action == "defer"
    assert len(fake.connections) == len(caplog.messages) == 1
    assert "too many keys" in caplog.text


def test_a_closed_client_connects_again(fake, connect):
    with connect(fake.path) as client:
        client.report(EVENT)
    client.report(EVENT)
    assert len(fake.connections) == len(fake.events) == 2
