import math

import pytest

from tests.rig import Rig


def throttle(name, action, limit=1, extra="", expire="1h"):
    return f"""
[throttle.{name}]
filter = "event=e"
action = "{action}"
buckets = [{{ max_count = {limit}, expire = "{expire}" }}]
{extra}
"""


@pytest.mark.parametrize("strongest", range(5))
async def test_the_strongest_action_wins(strongest):
    actions = ["tag", "delay", "hold", "defer", "reject"][: strongest + 1]
    rig = Rig("".join(throttle(action, action) for action in actions))
    await rig.send(user="ann")
    decision = await rig.send(user="ann")
    assert (decision.action, list(decision.scores)) == (actions[-1], ["tag"])
    assert decision.delay_ms == (60_000 if actions[-1] == "delay" else 0)
    charged = 1 if actions[-1] in ("defer", "reject") else 2
    assert set((await rig.counts()).values()) == {charged}


async def test_only_count_refused_and_shadow_throttles_count_a_refused_event():
    rig = Rig(
        throttle("a", "defer")
        + throttle("b", "defer", 9)
        + throttle("c", "defer", 9, "count_refused = true")
        + throttle("d", "defer", 9, "shadow = true")
    )
    assert await rig.actions(3, user="ann") == ["allow", "defer", "defer"]
    assert {name: count for (name, _, _), count in (await rig.counts()).items()} == {
        "a": 1,
        "b": 1,
        "c": 3,
        "d": 3,
    }


async def test_a_shadow_reports_and_enforces_nothing():
    rig = Rig(throttle("t", "reject", 1, 'shadow = true\nsymbol = "S"\nblock_for = "1h"'))
    decisions = [await rig.send(user="ann") for _ in range(3)]
    assert {(d.action, d.delay_ms, len(d.scores)) for d in decisions} == {("allow", 0, 0)}
    assert [(alert["action"], alert["shadow"]) for alert in rig.alerts] == [("reject", True)]


@pytest.mark.parametrize("action", ["hold", "defer", "reject"])
async def test_a_source_that_cannot_refuse_is_charged_and_delayed(action):
    rig = Rig(throttle("t", action, expire="2s"))
    assert await rig.delays(3, user="ann", can_refuse=False) == [0, 2000, 4000]
    assert await rig.counts() == {("t", "ann", 0): 3}


async def test_a_refusal_has_codes_and_a_time_that_is_true():
    rig = Rig('[throttle.t]\nfilter = "event=e"\naction = "defer"\nbuckets = [{ rate = "2 / 5m" }]')
    await rig.actions(2, user="ann")
    decision = await rig.send(user="ann")
    assert (decision.smtp_status, decision.retry_after_ms) == ("450 4.7.1", 150_000)
    assert decision.message == "Rate limit of 2 per 5min exceeded (t), try again in 2min 30s"
    rig.now += 149
    assert await rig.actions(1, user="ann") == ["defer"]
    rig.now += 1
    assert await rig.actions(2, user="ann") == ["allow", "defer"]


@pytest.mark.parametrize(
    ("action", "template", "status", "text"),
    [
        (
            "reject",
            "{key}: {count} of {limit} a {period} {{x}}",
            "554 5.7.1",
            "{key}\\n\\xe9: 2 of 1 a 1h {x}",
        ),
        ("defer", "452 4.5.3 Wait {retry_after}", "452 4.5.3", "Wait 1h"),
        ("reject", "500 messages is the limit", "554 5.7.1", "500 messages is the limit"),
        ("defer", "", "450 4.7.1", "Rate limit exceeded"),
    ],
)
async def test_messages(action, template, status, text):
    rig = Rig(throttle("t", action, 1, f'message = "{template}"'))
    await rig.send(user="{key}\né")
    decision = await rig.send(user="{key}\né")
    assert (decision.smtp_status, decision.message) == (status, text)


async def test_the_limit_that_lasts_longest_is_named():
    rig = Rig(throttle("hourly", "defer") + throttle("daily", "defer", expire="1d"))
    await rig.send(user="ann")
    assert "(daily)" in (await rig.send(user="ann")).message


async def test_an_event_that_can_never_fit_is_promised_no_time():
    decision = await Rig(throttle("t", "defer", 100, 'cost = "n"')).send(user="ann", n=200)
    assert (decision.retry_after_ms, decision.message) == (
        None,
        "This message alone exceeds the rate limit of 100 per 1h (t)",
    )


async def test_a_bucket_has_its_own_action_and_symbol_with_rspamds_score():
    rig = Rig("""
        [throttle.t]
        filter = "event=e"
        action = "defer"
        symbol = "HARD"
        buckets = [
          { max_count = 1, expire = "1h", action = "tag", symbol = "SOFT" },
          { max_count = 2, expire = "1h" },
        ]""")
    decisions = [await rig.send(user="ann") for _ in range(3)]
    assert [(d.action, list(d.scores)) for d in decisions] == [
        ("allow", []),
        ("tag", ["SOFT"]),
        ("defer", ["SOFT", "HARD"]),
    ]
    assert decisions[2].scores["HARD"] == round(2 * math.tanh(3 / 4), 2)


async def test_an_override_keeps_an_action_that_is_set_in_the_buckets():
    rig = Rig("""
        [throttle.t]
        filter = "event=e"
        buckets = [{ rate = 9, action = "defer" }]
        override.ann.buckets = [{ rate = 1 }]""")
    assert await rig.actions(2, user="ann") == ["allow", "defer"]


async def test_an_override_in_the_short_and_long_form_keeps_that_action_too():
    rig = Rig("""
        [throttle.t]
        filter = "event=e"
        buckets = [{ rate = 9, action = "defer" }]
        override.ann = { short_bucket_max_count = 1, long_bucket_max_count = 9 }""")
    assert await rig.actions(2, user="ann") == ["allow", "defer"]
