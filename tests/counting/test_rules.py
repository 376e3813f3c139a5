"""`align`, `timezone` and `distinct` as an admin writes them, through the engine."""

from datetime import datetime

import pytest

from tests.rig import MIDNIGHT, Rig, load
from throttled.config.loader import ConfigError
from throttled.engine.explanation import explain
from throttled.engine.request import REFUSE, SMTP, Request

MONTHLY = '{ max_count = 2000, expire = "1 month", align = "calendar" }'
TWO = '{ max_count = 2, expire = "1d" }'


def rule(bucket, more="", top="", action="defer"):
    return f"""
        {top}
        [throttle.t]
        filter = "event=e"
        action = "{action}"
        buckets = [{bucket}]
        {more}
    """


def at(text):
    return datetime.fromisoformat(text).timestamp()


async def test_a_rolling_window_refuses_the_second_ten_and_says_when_to_retry():
    rig = Rig(rule('{ max_count = 10, expire = "4s", align = "Rolling" }'))
    rig.now = MIDNIGHT + 3.9
    assert await rig.actions(10, user="ann") == ["allow"] * 10
    rig.now = MIDNIGHT + 4.1
    assert await rig.actions(10, user="ann") == ["defer"] * 10
    assert len(rig.alerts) == 1
    ((*_, used, _, resets_at, _),) = await rig.rows()
    assert (used, resets_at) == (10, pytest.approx(MIDNIGHT + 8, abs=1))
    retry_after = (await rig.send(user="ann")).retry_after_ms / 1000
    assert retry_after == pytest.approx(3.9, abs=0.002)
    rig.now += retry_after
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_a_monthly_allowance_restarts_at_local_midnight_on_the_first():
    rig = Rig(rule(MONTHLY, 'cost = "n"', 'timezone = "europe/berlin"'))
    rig.now = at("2028-02-01T00:00+01:00")
    assert await rig.actions(1, user="ann", n=2000) == ["allow"]
    rig.now = at("2028-02-29T23:59+01:00")
    refusal = await rig.send(user="ann", n=1)
    assert refusal.message == "Rate limit of 2000 per 1 month exceeded (t), try again in 1min"
    rig.now += 60
    assert await rig.actions(1, user="ann", n=2000) == ["allow"]


def test_every_override_has_the_timezone_and_distinct():
    more = f'distinct = "ip"\noverride.ann.buckets = [{MONTHLY}]'
    throttle = load(rule(TWO, more, 'timezone = "Asia/Kolkata"')).ruleset.throttles["t"]
    daily = {"buckets": [{"max_count": 9, "expire": "24h", "align": "calendar"}]}
    for limits in throttle.overrides.find("ann"), throttle.read_override(daily, "by hand"):
        assert str(limits.buckets[0].calendar.zone) == "Asia/Kolkata"
        assert limits.distinct
    with pytest.raises(ValueError, match="a rate cannot count"):
        throttle.read_override({"buckets": [{"rate": "1 / 1h"}]}, "by hand")


async def test_list_and_explain_show_how_many_different_recipients():
    rig = Rig(rule('{ max_count = 3, expire = "1d" }', 'distinct = "rcpts"'))
    assert await rig.actions(5, user="ann", recipients=["a@x", "A@x", "b@x"]) == ["allow"] * 5
    assert await rig.counts() == {("t", "ann", 0): 2}
    event = {"event": "e", "user": "ann", "recipients": ["a@x", "c@x", "d@x"]}
    answer = await explain(rig.engine, Request(event, REFUSE))
    (key,) = answer["throttles"][0]["keys"]
    assert (answer["action"], key["cost"], key["buckets"][0]["count"]) == ("defer", 2, 2)
    answer = await explain(rig.engine, Request({"event": "e", "user": "ann"}, REFUSE))
    assert answer["throttles"][0]["reason"] == "it has no recipient to count"


@pytest.mark.parametrize(
    ("action", "again"),
    [("reject", "reject"), ("hold", "hold"), ("delay", "allow"), ("tag", "allow")],
)
async def test_only_a_value_that_went_through_passes_free(action, again):
    rig = Rig(rule(TWO, 'distinct = "device"', action=action))
    actions = [(await rig.send(user="ann", device=device)).action for device in "abcca"]
    assert actions == ["allow", "allow", action, again, "allow"]


async def test_a_shadow_counts_each_value_once():
    rig = Rig(rule(TWO, 'distinct = "device"\nshadow = true'))
    for device in "abccca":
        await rig.send(user="ann", device=device)
    assert await rig.counts() == {("t", "ann", 0): 3}
    assert sum(rig.engine.statistics.over.values()) == 3


async def test_a_count_survives_a_new_limit_but_not_another_selector():
    rig = Rig(rule(TWO, 'distinct = "device"'))
    await rig.send(user="ann", device="a")
    rig.reload(rule('{ max_count = 1, expire = "1d" }', 'distinct = "device"'))
    assert [(await rig.send(user="ann", device=device)).action for device in "ba"] == [
        "defer",
        "allow",
    ]
    rig.reload(rule(TWO, 'distinct = "ip"'))
    assert await rig.counts() == {}


@pytest.mark.parametrize(
    ("config", "problem"),
    [
        (rule('{ max_count = 1, expire = "1 month" }'), 'add align = "calendar", or write "30d"'),
        (rule(MONTHLY.replace("1 month", "2 months")), 'must be "1d", "1w" or "1 month"'),
        (rule(MONTHLY.replace("1 month", "1M")), 'must be "1d", "1w" or "1 month"'),
        (rule(MONTHLY.replace("calendar", "calender")), 'did you mean "calendar"'),
        (rule(MONTHLY, top='timezone = "Berlin"'), 'did you mean "Europe/Berlin"'),
        (rule(MONTHLY, top='timezone = "../../etc/passwd"'), "is not a time zone"),
        (rule(MONTHLY, top='timezone = "Europe"'), "is not a time zone"),
        (rule(MONTHLY, top="timezone = 1"), "timezone: must be text"),
        (rule(MONTHLY, 'timezone = "UTC"'), "it belongs at the top level"),
        (rule('{ max_count = 1, expire = 1, align = "rolling" },' * 11), "at most 10 rolling"),
        (rule('{ rate = "1 / 1h" }', 'distinct = "ip"'), "buckets[0]: a rate cannot count"),
        (rule('{ max_count = 5001, expire = "1d" }', 'distinct = "ip"'), "at most 5000"),
        (rule(TWO, 'distinct = "ip"\ncost = "size"'), "cannot stand beside `cost`"),
        (rule(TWO, 'distinct = "rcpts"\ntype = "to"'), "the key already has the recipient"),
        (rule(TWO, 'distinct = "user"'), "is the key itself"),
        (rule(TWO, "distinct = true"), "distinct: must be text"),
        (rule(TWO, 'distinct = ""'), "distinct: "),
    ],
)
def test_mistakes(config, problem):
    with pytest.raises(ConfigError) as error:
        load(config)
    assert problem in str(error.value)


def test_a_timezone_that_no_bucket_uses_gets_a_warning():
    (warning,) = load(rule(TWO, top='timezone = "Europe/Berlin"')).warnings
    assert 'has no effect on a bucket without align = "calendar"' in warning
    assert load(rule(MONTHLY, top='timezone = "Europe/Berlin"')).warnings == []


async def ask_about(rig, name, recipients, stage="postfix_rcpt"):
    events = [{"event": stage, "user": "ann", "recipient": to} for to in recipients]
    return [(await rig.engine.answer([Request(e, SMTP, name)]))[0].action for e in events]


async def test_every_recipient_of_a_message_counts_and_a_refused_message_frees_them():
    by_message = rule(TWO, 'distinct = "rcpts"').replace("event=e", "event=postfix_message")
    rig = Rig(by_message)
    assert await ask_about(rig, "first", "abc") == ["allow", "allow", "defer"]
    assert await ask_about(rig, "first", [""], "postfix_data") == ["defer"]
    assert await rig.counts() == {}
    assert await ask_about(rig, "second", "cd") == ["allow", "allow"]
    assert await ask_about(rig, "second", [""], "postfix_data") == ["allow"]
    assert await ask_about(rig, "third", "dca") == ["allow", "allow", "defer"]
    assert await ask_about(rig, "third", [""], "postfix_data") == ["defer"]
    assert await rig.counts() == {("t", "ann", 0): 2}
