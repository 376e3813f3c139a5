"""The index and the workers' watches spare work. Neither may lose a matching event."""

import fnmatch
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.rig import Rig, load
from throttled.rules.event import checked_event, texts_of
from throttled.rules.filter_match import compile_filter
from throttled.rules.watches import rules_for_workers
from throttled_client._rules import Rules

TERMS = """event=a event=b event=a* event=? x=ab x=AB x=a* x=*b x=*a*b* x=a? x="" x=16 x>15
    x>=16 x<300 x>255 x=1* y=ab y=*b y=10.0.0.0/8 y=10.0.0.1 y=::/0
    recipient=a@b recipient=*@b""".split()  # noqa: SIM905
VALUES = ["", "ab", "Ab", "a", "b", "aab", 16, "016", 256, 15.5, "10.0.0.1", "::1", ["b", "ab"], []]
filters = st.recursive(
    st.sampled_from(TERMS),
    lambda inner: (
        st.builds("NOT {}".format, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["AND", "OR"]), inner)
    ),
    max_leaves=5,
)
events = st.fixed_dictionaries(
    {"event": st.sampled_from(["a", "b", "ab"])},
    optional={
        "x": st.sampled_from(VALUES),
        "y": st.sampled_from(VALUES),
        "recipient": st.sampled_from(["a@b", "A+x@b", "c@d"]),
    },
)


def ruleset_of(texts, extra=""):
    body = 'buckets = [{ rate = "1/1s" }]\n' + extra
    return load(
        "".join(
            f"[throttle.t{n}]\nfilter = {json.dumps(text)}\n{body}" for n, text in enumerate(texts)
        )
    ).ruleset


def holds(condition, event):
    """The condition as docs/protocol.md defines it."""
    match condition:
        case ["like", field, texts]:
            return any(
                fnmatch.fnmatchcase(text.lower(), "*".join(texts))
                for text in texts_of(event.get(field))
            )
        case ["not", member]:
            return not holds(member, event)
        case [operator, *members]:
            return {"and": all, "or": any}[operator](holds(member, event) for member in members)
    return condition


@settings(max_examples=200)
@given(st.lists(filters, min_size=1, max_size=8), st.lists(events, min_size=8, max_size=8))
def test_shortcuts_lose_no_match(texts, some_events):
    ruleset = ruleset_of(texts)
    watches = rules_for_workers(ruleset)["watches"]
    for event in some_events:
        expected = [t for t in ruleset.throttles.values() if compile_filter(t.filter.tree)(event)]
        assert [
            route.throttle for route in ruleset.candidates(event) if route.match(event)
        ] == expected
        named = [watch for watch in watches if fnmatch.fnmatchcase(event["event"], watch["event"])]
        assert not expected or any(holds(watch["when"], event) for watch in named)
        sent = {name: event[name] for watch in named for name in watch["fields"] if name in event}
        sent["event"] = event["event"]
        assert [
            route.throttle for route in ruleset.candidates(sent) if route.match(sent)
        ] == expected


@pytest.mark.parametrize(
    ("condition", "fields"),
    [
        ("recipients=*@b", {"recipient": ["a@b", "c@d"]}),
        ("NOT recipients=postmaster@*", {"recipients": ["postmaster@b", "c@d"]}),
        ("recipient_count=1*", {"recipients": ["postmaster@b", "c@d"], "recipient_count": 2}),
    ],
)
async def test_workers_leave_conditions_on_recipients_to_the_daemon(condition, fields):
    rig = Rig(f'[throttle.t]\nfilter = "event=e AND {condition}"\nbuckets = [{{ rate = "1/1s" }}]')
    event = {"event": "e", "user": "ann", **fields}
    sent = Rules(rules_for_workers(rig.config.ruleset)).report_fields(event)
    assert sent == event
    assert (await rig.explain(**checked_event(sent)))["matched"] == ["t"]


@pytest.mark.parametrize("others", [0, 5])
@pytest.mark.parametrize(
    "fields", [{"recipient": "a@b"}, {"recipient": "a+x@b"}, {"recipients": ["c@d", "a+x@b"]}]
)
def test_a_filter_on_recipients_also_sees_the_only_one(fields, others):
    # At DATA, Postfix's only recipient is in `recipient`, and there is no list.
    texts = ["recipients=a@b", "NOT recipients=*@b", 'recipients=""', *["x=y"] * others]
    ruleset = ruleset_of(texts)
    ruleset.exemptions.recipients.clear()
    sent = Rules(rules_for_workers(ruleset)).report_fields({"event": "e", **fields})
    matched = [route.throttle.name for route in ruleset.candidates(sent) if route.match(sent)]
    assert matched == ["t0"]


def test_the_index_leaves_few_candidates():
    kinds = ["sender=*@d{}.example", "client_address=10.{}.0.0/16", "helo_name=h{}", "size>9{}000"]
    ruleset = ruleset_of(
        f"event=e AND stress=no AND {kind.format(n)}" for kind in kinds for n in range(25)
    )
    event = {
        "event": "e",
        "stress": "no",
        "sender": "a@d7.example",
        "client_address": "10.3.0.1",
        "size": "100",
    }
    assert [route.throttle.name for route in ruleset.candidates(event)] == ["t7", "t28"]


def test_a_watch_asks_only_for_what_the_rules_read():
    ruleset = ruleset_of(
        ["event=imap_command_finished AND cmd_name=APPEND AND n>1"],
        'cost = "bytes"\n[exempt]\nrecipients = []',
    )
    assert rules_for_workers(ruleset)["watches"] == [
        {
            "event": "imap_command_finished",
            "fields": ["bytes", "cmd_name", "n", "remote_ip", "user"],
            "when": ["like", "cmd_name", ["append"]],
        }
    ]
