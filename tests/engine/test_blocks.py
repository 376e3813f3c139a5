"""Automatic blocks, and undoing them."""

import json

import pytest

from tests.rig import Rig
from throttled.engine import control
from throttled.stores.base import Note


def rule(name="t", limit=2, extra="", block_for='block_for = "1h"', expire="1d"):
    return f"""
[throttle.{name}]
filter = "event=e"
action = "defer"
buckets = [{{ max_count = {limit}, expire = "{expire}" }}]
{block_for}
{extra}
"""


async def by_hand(rig, kind, key, seconds=None, throttle=None, **settings):
    return await control.intervene(rig.engine, kind, key, throttle, seconds, settings, "root")


def blocked(rig):
    return [entry.key for entry in rig.engine.interventions.current() if entry.kind == "block"]


@pytest.mark.parametrize("second", [rule("u"), rule("u", block_for="")])
async def test_after_a_lift_no_other_full_throttle_stops_the_key(second):
    rig = Rig(rule() + second + rule("roomy", 99))
    await rig.actions(3, user="ann")
    ((_, reset),) = await control.lift(rig.engine, "ann", "root")
    assert (reset, await rig.actions(1, user="ann")) == (["t", "u"], ["allow"])
    assert (await rig.counts())["roomy", "ann", 0] == 3


@pytest.mark.parametrize("pause", [0, 7200])
async def test_a_lift_sticks_when_the_block_was_extended_by_hand(pause):
    rig = Rig(rule())
    await rig.actions(3, user="ann")
    rig.now += pause
    await by_hand(rig, "block", "ann", 86400)
    await control.lift(rig.engine, "ann", "root")
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_lifting_a_block_by_hand_gives_no_new_allowance():
    rig = Rig(rule(block_for=""))
    await rig.actions(2, user="ann")
    await by_hand(rig, "block", "ann")
    await control.lift(rig.engine, "ann", "root")
    assert await rig.actions(1, user="ann") == ["defer"]


@pytest.mark.parametrize(
    ("newer", "ends"),
    [
        (rule("other", 99), True),
        (rule(extra="shadow = true"), True),
        (rule(block_for=""), True),
        (rule(limit=3), True),
        (rule(expire="1h"), True),
        (rule(extra='override.ann.buckets = [{ max_count = 9, expire = "1d" }]'), True),
        (rule(extra='override.ann.action = "tag"'), True),
        (rule(extra='exempt.users = ["ann"]'), True),
        ('exempt.users = ["ann"]\n' + rule(), True),
        (rule(), False),
        (rule(limit=1), False),
        (rule(expire="1w"), False),
        ('exempt.users = ["cy"]\n' + rule(), False),
    ],
)
async def test_a_reload_ends_the_blocks_that_the_new_rules_would_not_have_made(newer, ends):
    rig = Rig(rule())
    for user in ("ann", "bob"):
        await rig.actions(3, user=user)
    await by_hand(rig, "block", "bob")
    rig.reload(newer)
    assert sorted(blocked(rig)) == (["bob"] if ends else ["ann", "bob"])


@pytest.mark.parametrize(
    ("kind", "exempt"),
    [
        ("ip", 'networks = ["2001:db8::/32"]'),
        ("domain", 'users = ["@x"]'),
        ("to", 'recipients = ["@y"]'),
    ],
)
async def test_exempting_any_kind_of_key_ends_its_block(kind, exempt):
    rules = rule(extra=f'type = "{kind}"')
    rig = Rig(rules)
    await rig.actions(3, user="ann@x", remote_ip="2001:db8::1", recipient="bob@y")
    assert blocked(rig)
    rig.reload(f"{rules}exempt.{exempt}")
    assert not blocked(rig)


async def test_a_block_that_two_throttles_made_lasts_while_one_stands_by_it():
    longer = rule("u", block_for='block_for = "1d"')
    rig = Rig(rule() + longer)
    await rig.actions(3, user="ann")
    assert [entry.until - rig.now for entry in rig.engine.interventions.current()] == [86400]
    rig.reload(rule())
    assert [entry.until - rig.now for entry in rig.engine.interventions.current()] == [3600]


async def test_a_block_of_the_first_release_is_lifted_and_rolled_back():
    stored = {"kind": "block", "key": "ann", "throttle": None, "since": 0, "by": "throttle t"}
    rig = Rig(rule())
    note = Note(json.dumps(stored | {"until": 1e10, "settings": {}, "tripped": "t"}), 1e10)
    await rig.actions(2, user="ann")
    await rig.store.put_note("access * ann", note)
    rig.reload(rule())
    assert [reset for _, reset in await control.lift(rig.engine, "ann", "root")] == [["t"]]
    await rig.store.put_note("access * ann", note)
    rig.reload(rule(extra="shadow = true"))
    assert not blocked(rig)


async def test_lifting_a_throttles_blocks_leaves_all_others():
    rig = Rig(rule() + rule("u").replace("event=e", "event=f"))
    for user in range(300):
        await rig.actions(3, user=str(user))
    await rig.actions(3, event="f", user="ann")
    await by_hand(rig, "block", "0")
    assert len(await control.lift(rig.engine, None, "root", "t")) == 299
    assert sorted(blocked(rig)) == ["0", "ann"]
    assert {(await rig.send(user=str(user))).action for user in range(1, 300)} == {"allow"}
    with pytest.raises(ValueError, match="there is no throttle"):
        await control.lift(rig.engine, None, "root", "typo")


async def test_lifting_only_the_block_leaves_the_override():
    rig = Rig(rule())
    await by_hand(rig, "override", "ann", throttle="t", buckets=[{"rate": 5}])
    await by_hand(rig, "block", "ann")
    await control.lift(rig.engine, "ann", "root", only="block")
    assert [entry.kind for entry in rig.engine.interventions.current()] == ["override"]


@pytest.mark.parametrize("action", ["tag", "delay"])
async def test_an_override_with_a_milder_action_blocks_nobody(action):
    rig = Rig(rule(extra=f'override.ann.action = "{action}"'))
    await by_hand(rig, "override", "bob", throttle="t", action=action)
    for user in ("ann", "bob"):
        assert (await rig.actions(5, user=user))[-1] == action
    assert not blocked(rig)


@pytest.mark.parametrize("action", ["defer", "hold"])
async def test_an_override_that_still_stops_mail_still_blocks(action):
    rig = Rig(rule(extra=f'override.ann.action = "{action}"').replace("defer", "reject", 1))
    await rig.actions(3, user="ann")
    assert blocked(rig) == ["ann"]


async def test_retries_of_a_message_too_large_for_a_milder_bucket_block_nobody():
    daily = '"1h" }, { max_count = 20, expire = "1d", action = "reject" }'
    rig = Rig(rule(limit=5, extra='cost = "n"\ncount_refused = true').replace('"1d" }', daily))
    assert await rig.actions(9, user="ann", n=6) == ["defer"] * 9
    assert (await rig.actions(1, user="ann", n=1), blocked(rig)) == (["allow"], [])


async def test_an_oversized_message_and_its_retries_block_nobody_where_refusals_count():
    rig = Rig(rule(limit=5, extra='cost = "n"\ncount_refused = true'))
    actions = [(await rig.send(user="ann", n=n)).action for n in (6, 6, 1)]
    assert (actions, blocked(rig)) == (["defer", "defer", "allow"], [])


async def test_each_block_is_an_alert():
    rig = Rig(rule())
    await rig.actions(9, user="ann")
    rig.now += 3600
    await rig.actions(9, user="ann")
    assert [alert["blocked_until"] - rig.now for alert in rig.alerts] == [0, 3600]


@pytest.mark.parametrize("typed", ["@Example.org", "*@example.org", "@example.org."])
async def test_a_domain_can_be_blocked_exempted_and_overridden(typed):
    rig = Rig(rule())
    await by_hand(rig, "block", typed)
    users = ("ann@example.org", "ann@sub.example.org", "example.org")
    assert [(await rig.send("any", user=u)).action for u in users] == ["defer", "allow", "allow"]
    assert (await rig.send(user="cy@x", recipient="ann@example.org")).action == "allow"
    await control.lift(rig.engine, "@example.org", "root")
    await by_hand(rig, "override", typed, throttle="t", buckets=[{"max_count": 3, "expire": "1d"}])
    assert await rig.actions(4, user=users[0]) == ["allow"] * 3 + ["defer"]
    await by_hand(rig, "exempt", typed, 60)
    assert await rig.actions(4, user=users[0]) == ["allow"] * 4
    assert len(await control.lift(rig.engine, typed, "root")) == 2


@pytest.mark.parametrize(
    "typed",
    [
        *("10.0.0.0/33", "192.168.1.300", "192.168.1", "10/8", "10.0.0.1:25", "10.0.0.1-10.0.0.9"),
        *("10.0.0.0/255.0.0.0", "2001:db8::/129", "2001:db8:::1", "2001:db8::g", "[::1]:25"),
        *("@", "@.org", "@a b", "ann@", "<ann@example.org>"),
    ],
)
async def test_what_is_meant_as_an_address_but_is_none_is_refused(typed):
    rig = Rig(rule())
    with pytest.raises(ValueError, match="is not a"):
        await by_hand(rig, "block", typed)
    assert not blocked(rig)


@pytest.mark.parametrize("typed", ["1001", "1.5", "ann,192.0.2.1", "192.0.2.1,ann", "host:ann"])
async def test_other_keys_are_taken_as_they_are(typed):
    assert (await by_hand(Rig(rule()), "block", typed)).key == typed
