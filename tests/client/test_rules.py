"""Which events are reported, and what becomes of their values."""

import collections
import enum
import ipaddress
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from throttled_client import _wire
from throttled_client._rules import Rules


def watch(when=True, fields=("*",), event="*"):
    return {"event": event, "fields": list(fields), "when": when}


def sent(event, *watches):
    """The event as the daemon receives it, or None if it is not reported."""
    fields = Rules({"watches": list(watches) or [watch()]}).report_fields(event)
    if fields is None:
        return None
    frame = _wire.encode(["feedback", 2**32 - 1, "spam", fields])
    return _wire.decode(frame, _wire.MAX_WORKER_FRAME)[0][3]


def like(*parts):
    return ["like", "x", list(parts)]


def negated(condition, times):
    return negated(["not", condition], times - 1) if times else condition


@pytest.mark.parametrize(
    ("when", "value", "reported"),
    [
        (like("append"), "APPEND", True),
        (like("append"), "APPENDS", False),
        (like("append"), b"Append", True),
        (like("4", ""), 42, True),
        (like("10.", ""), ipaddress.ip_address("10.0.0.1"), True),
        (like("b"), ["a", "B"], True),
        (like("b"), {"a"}, False),
        (like("", ""), "", False),
        (like("", ""), None, False),
        (["not", like("a")], None, True),
        (["and", like("a", ""), like("", "b")], "ab", True),
        (["and", like("a", ""), like("", "b")], "a", False),
        (["or", like("a"), like("b")], "b", True),
        (["or", like("a"), like("b")], "c", False),
        (like("a"), 1.5, True),
        (["not", like("true")], True, True),
        (["not", ["regex", "x", "a"]], "a", True),
        (negated(like("a"), 80), "b", False),
        (negated(like("a"), 82), "b", True),
    ],
)
def test_conditions(when, value, reported):
    assert (sent({"event": "e", "x": value}, watch(when)) is not None) == reported


@given(st.text("ab", min_size=1, max_size=8), st.lists(st.text("ab", max_size=2), min_size=1))
def test_like_agrees_with_a_regular_expression(text, parts):
    expected = re.fullmatch(".*".join(parts[:5]), text) is not None
    assert (sent({"x": text}, watch(like(*parts[:5]))) is not None) == expected


def test_a_report_holds_the_fields_of_every_watch_of_that_name():
    watches = watch(True, "a", "imap_*"), watch(like("no"), "b", "*_done"), watch(True, "c", "pop")
    event = {"event": "imap_done", "a": 1, "b": 2, "c": 3}
    assert sent(event, *watches) == {"event": "imap_done", "a": 1, "b": 2}
    assert sent({"event": "IMAP_DONE"}, *watches) is None


class Unprintable:
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("value", "received"),
    [
        (None, None),
        (b"caf\xe9", "caf\\xe9"),
        ("caf\udce9", "caf\\xe9"),
        ("\ud800", "\\ud800"),
        ("café", "café"),
        (2**64 - 1, 2**64 - 1),
        (2**64, "18446744073709551616"),
        pytest.param(10**5000, None, id="more digits than Python prints"),
        (ipaddress.ip_address("2001:db8::1"), "2001:db8::1"),
        (enum.Enum("Command", {"append": "APPEND"}).append, "APPEND"),
        ({"a"}, ["a"]),
        (collections.deque([1, None, [2], b"x"]), [1, "x"]),
        ({"nested": "map"}, None),
        (Unprintable(), None),
    ],
)
def test_odd_values(value, received):
    assert sent({"event": "e", "x": value, 7: "odd name"}).get("x") == received


@pytest.mark.parametrize(
    "bulk",
    [
        {"x": "é" * 1_000_000},
        {"x": b"\xff" * 100_000},
        {"x": ["bob@example.org"] * 100_000},
        {"x" * 100_000: 1},
        {f"x{n}": "y" * 1000 for n in range(1000)},
    ],
)
def test_an_oversize_event_is_cut_down_and_keeps_its_key(bulk):
    received = sent({**bulk, "event": "e", "user": "ann"}, watch(fields=["*", "user"]))
    assert (received["event"], received["user"]) == ("e", "ann")
    assert len(received) <= _wire.MAX_FIELDS


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.binary()
    | st.ip_addresses()
    | st.builds(str.__mul__, st.text(st.characters(), max_size=3), st.sampled_from([1, 30_000])),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=5,
)


@given(st.dictionaries(st.sampled_from(["event", "x", "\udc80", "", 1, None]), ANYTHING))
def test_any_event_makes_a_valid_frame(event):
    for name, value in sent(event, watch(["or", like("a"), True])).items():
        assert type(name) is str
        members = value if type(value) is list else [value]
        assert {type(member) for member in members} <= {str, int, float, bool}
