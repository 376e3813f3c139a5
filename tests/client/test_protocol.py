"""The protocol core, with no socket and no clock."""

import itertools
import random

import pytest

from tests.client.fake_daemon import EVERYTHING
from throttled_client import Decision, _wire
from throttled_client._protocol import Protocol

GREETING = _wire.encode(["rules", 1, EVERYTHING])


def greeted():
    protocol = Protocol()
    protocol.connection_made()
    protocol.receive(GREETING, 0)
    return protocol


@pytest.mark.parametrize("chunk_size", [1, 7, 10_000])
def test_answers_reach_their_tickets_however_they_are_split(chunk_size):
    protocol = greeted()
    tickets = [protocol.request(kind, [], 1) for kind in ("report", "feedback", "report")]
    messages = [
        ["decision", 1, "delay", 5, {"future": 1}, "future"],
        ["future"],
        ["rules", 1, {"watches": [], "future": 1}, "future"],
        ["done", 2, 3, "future"],
        ["decision", 3, "future", 5, {}],
    ]
    data = b"".join(map(_wire.encode, messages)) + b"\0\0"
    for start in range(0, len(data), chunk_size):
        protocol.receive(data[start : start + chunk_size], 0)
    answers = [ticket.answer for ticket in tickets]
    assert answers == [Decision(action="delay", delay_ms=5), 3, Decision()]
    assert protocol.connected
    assert protocol.rules.report_fields({"event": "e"}) is None


@pytest.mark.parametrize("greets", [False, True])
def test_the_back_off_doubles_to_five_seconds_and_the_outage_is_logged_once(greets):
    protocol, now = Protocol(), 0
    for pause in (0.5, 1, 2, 4, 5, 5):
        protocol.connection_made()
        if greets:
            protocol.receive(GREETING, now)
        ticket = protocol.request("report", [], now) if greets else protocol.expect_rules(now)
        protocol.expire(now)
        assert ticket.settled
        assert not protocol.outgoing
        now += pause
        assert protocol.backing_off(now - 0.01)
        assert not protocol.backing_off(now)
    assert len(protocol.notices) == 1


def test_an_answer_ends_the_outage():
    protocol = greeted()
    protocol.fail("hung", 0)
    protocol.connection_made()
    protocol.receive(GREETING, 1)
    ticket = protocol.request("feedback", [], 2)
    protocol.receive(_wire.encode(["done", ticket.id, 0]), 1)
    protocol.fail("hung", 2)
    assert not protocol.backing_off(2.5)
    assert len(protocol.notices) == 3


def test_ids_wrap_at_32_bits():
    protocol = greeted()
    protocol._last_id = 2**32 - 2
    assert [protocol.request("report", [], 1).id for _ in range(2)] == [2**32 - 1, 0]


ODD = [None, True, -1, 1, 2**64 - 1, 1.5, "", "*", "not", "a\r\n", b"\xff", [], [[]], {}, {"a": 1}]
WHEN = ["and", ["not", ["like", "user", ["a", "", "b"]]], ["or", True]]
DETAILS = {"tags": ["A"], "scores": {"A": 1.0}, "message": "No", "smtp_status": "450 4.7.1"}
VALID = [
    ["rules", 1, {"watches": [{"event": "e*", "fields": ["user"], "when": WHEN}]}],
    ["rules", 1, {"feedback_fields": ["user"]}],
    ["decision", 1, "defer", 0, DETAILS | {"retry_after_ms": 5}],
    ["decision", 1, "delay", 59_000, DETAILS],
    ["done", 2, 1],
    ["error", 1, "text"],
]


def warp(value, rng):
    if rng.random() < 0.06:
        return rng.choice(ODD)
    if isinstance(value, list):
        return [warp(member, rng) for member in value if rng.random() > 0.02]
    if isinstance(value, dict):
        return {key: warp(member, rng) for key, member in value.items() if rng.random() > 0.02}
    return value


def test_fuzzed_input_never_raises_nor_yields_an_unsafe_decision():
    rng = random.Random(1)
    outcomes = set()
    for _ in range(10_000):
        protocol = greeted()
        report = protocol.request("report", [], 1)
        feedback = protocol.request("feedback", [], 1)
        frames = [_wire.encode(warp(message, rng)) for message in rng.choices(VALID, k=2)]
        data = bytearray().join(frames)
        for _ in range(rng.choice([0, 0, 1, 4])):
            data[rng.randrange(len(data))] = rng.randrange(256)
        for start, end in itertools.pairwise([0, rng.randrange(len(data)), len(data)]):
            if protocol.connected:
                protocol.receive(bytes(data[start:end]), 0)
        protocol.rules.report_fields({"event": "e", "user": "ann"})
        protocol.rules.feedback_fields({"user": "ann"})
        protocol.expire(1)
        assert report.settled
        assert feedback.settled
        assert all(text.isprintable() for _, text in protocol.notices)
        outcomes.add(report.answer and report.answer.action)
        if decision := report.answer:
            assert 0 <= decision.delay_ms <= 60_000
            assert all(type(tag) is str for tag in decision.tags)
            assert (decision.message or "").isprintable()
            assert decision.action != "defer" or decision.smtp_status.startswith("4")
    assert outcomes >= {None, "allow", "delay", "defer"}
