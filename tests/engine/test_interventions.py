import pytest

from tests.rig import Rig
from throttled.engine import control

RULES = """
[throttle.out]
filter = "event=e"
action = "defer"
buckets = [{ max_count = 2, expire = "1d" }]

[throttle.inbound]
filter = "event=in"
type = "to"
action = "defer"
buckets = [{ max_count = 2, expire = "1d" }]
"""
TRIPS = RULES.replace('action = "defer"', 'action = "delay"\nblock_for = "1h"')


async def intervene(rig, kind, key, seconds=None, throttle=None, **settings):
    return await control.intervene(rig.engine, kind, key, throttle, seconds, settings, "root")


async def test_an_exemption_gives_full_speed_and_ends_by_itself():
    rig = Rig(RULES)
    await rig.actions(2, user="ann")
    await intervene(rig, "exempt", "Ann", 7200)
    rig.now += 7199
    assert await rig.actions(9, user="ann") == ["allow"] * 9
    rig.now += 1
    assert await rig.actions(1, user="ann") == ["defer"]
    assert rig.engine.interventions.current() == []


async def test_a_block_defers_whatever_the_rules_say_and_on_dovecot_is_the_longest_delay():
    rig = Rig('exempt.users = ["ann"]\n' + RULES)
    await intervene(rig, "block", "ann", 60)
    decision = await rig.send("unwatched", user="ANN")
    assert (decision.action, decision.smtp_status, decision.retry_after_ms) == (
        "defer",
        "450 4.7.1",
        60_000,
    )
    assert await rig.delays(1, user="ann", can_refuse=False) == [60_000]
    assert await rig.actions(1, user="bob") == ["allow"]


async def test_a_block_charges_nothing_and_spares_mail_to_that_user():
    rig = Rig(RULES)
    await intervene(rig, "block", "ann@x")
    assert await rig.actions(1, user="ann@x") == ["defer"]
    assert await rig.counts() == {}
    assert (await rig.send("in", recipient="ann@x")).action == "allow"
    await intervene(rig, "block", "ann@x", throttle="inbound")
    assert (await rig.send("in", recipient="ann@x")).action == "defer"


async def test_a_network_can_be_blocked_and_lifted():
    rig = Rig(RULES)
    await intervene(rig, "block", "2001:DB8::/32")
    assert await rig.actions(1, remote_ip="2001:db8::5") == ["defer"]
    assert await rig.actions(1, remote_ip="2001:db9::5") == ["allow"]
    assert len(await control.lift(rig.engine, "2001:db8:0::/32", "root")) == 1
    assert await rig.actions(1, remote_ip="2001:db8::5") == ["allow"]


async def test_the_later_of_block_and_exemption_holds():
    rig = Rig(RULES)
    await intervene(rig, "block", "ann")
    await intervene(rig, "exempt", "ann", 60)
    assert await rig.actions(3, user="ann") == ["allow"] * 3
    await intervene(rig, "block", "ann")
    assert await rig.actions(1, user="ann") == ["defer"]


async def test_an_override_applies_to_the_count_so_far_and_outlasts_a_reload():
    rig = Rig(RULES)
    await rig.actions(2, user="ann")
    await intervene(rig, "override", "ann", 60, "out", buckets=[{"max_count": 4, "expire": "1d"}])
    assert await rig.actions(1, user="ann") == ["allow"]
    rig.reload(RULES)
    assert await rig.actions(2, user="ann") == ["allow", "defer"]
    rig.now += 60
    assert [(row.used, row.limit) for row in await rig.rows()] == [(4, 2)]


async def test_reset_finds_a_key_however_it_is_spelled():
    rig = Rig(RULES)
    await rig.send(user="ann@x")
    await rig.send("in", recipient="ann@x")
    assert await control.reset(rig.engine, "Ann+news@X", None, "root") == ["inbound"]
    assert await control.reset(rig.engine, "Ann@X", "out", "root") == ["out"]
    assert await rig.counts() == {}


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"kind": "block", "key": ""}, "the key is empty"),
        ({"kind": "block", "key": "a*@x"}, "not a pattern"),
        ({"kind": "exempt", "key": "a", "throttle": "ot"}, 'did you mean "out"'),
        (
            {"kind": "override", "key": "a", "throttle": "out", "buckets": [{"max_count": 1}]},
            "expire: is required",
        ),
    ],
)
async def test_a_bad_request_changes_nothing(request_, message):
    rig = Rig(RULES)
    with pytest.raises(ValueError, match=message):
        await intervene(rig, **request_)
    assert rig.store.notes == {}


async def test_a_tripped_throttle_blocks_its_user_everywhere_for_the_set_time():
    rig = Rig(TRIPS)
    assert await rig.actions(4, user="ann") == ["allow", "allow", "delay", "defer"]
    assert (await rig.send("other", user="ann")).action == "defer"
    assert [alert["blocked_until"] for alert in rig.alerts] == [rig.now + 3600]
    rig.now += 3600
    assert (await rig.send("other", user="ann")).action == "allow"
    assert await rig.actions(2, user="ann") == ["delay", "defer"]


async def test_lifting_an_automatic_block_clears_the_count_that_tripped_it():
    rig = Rig(TRIPS)
    await rig.actions(3, user="ann")
    await control.lift(rig.engine, "ann", "root")
    assert await rig.actions(4, user="ann") == ["allow", "allow", "delay", "defer"]
    assert len(rig.alerts) == 2


async def test_neither_a_warning_nor_one_oversized_message_trips_a_block():
    rig = Rig("""
        [throttle.t]
        filter = "event=e"
        cost = "n"
        block_for = "1d"
        buckets = [{ rate = "1 / 1h", action = "tag" }, { rate = "5 / 1h", action = "defer" }]""")
    assert [(await rig.send(user="ann", n=n)).action for n in (6, 2, 2)] == ["defer", "tag", "tag"]
    await rig.send(user="ann", n=2)
    assert [entry.tripped for entry in rig.engine.interventions.current()] == ["t"]


async def test_an_exemption_ends_a_block_that_a_throttle_made():
    rig = Rig(TRIPS)
    await rig.actions(3, event="in", recipient="ann@x")
    await intervene(rig, "exempt", "ann+y@x", 60)
    assert [entry.kind for entry in rig.engine.interventions.current()] == ["exempt"]


async def test_deliveries_to_a_blocked_user_are_not_delayed():
    rig = Rig(RULES.replace("event=e", "event=mail_delivery_finished"))
    await intervene(rig, "block", "ann")
    assert await rig.delays(1, event="mail_delivery_finished", user="ann", can_refuse=False) == [0]


async def test_overrides_by_pattern_and_in_the_throttles_own_spelling():
    rig = Rig(RULES)
    await intervene(rig, "override", "*@x", None, "inbound", buckets=[{"rate": 5}])
    await intervene(rig, "override", "Ann+y@x", None, "inbound", buckets=[{"rate": 7}])
    for recipient in ("ann@x", "bob@x", "cy@y"):
        await rig.send("in", recipient=recipient)
    assert {row.key: row.limit for row in await rig.rows()} == {"ann@x": 7, "bob@x": 5, "cy@y": 2}


async def test_a_flood_to_a_recipient_does_not_block_what_they_send():
    rig = Rig(TRIPS)
    assert (await rig.actions(4, event="in", recipient="ann@x"))[-1] == "defer"
    assert await rig.actions(1, user="ann@x") == ["allow"]


async def test_an_alert_comes_once_for_each_key_and_window():
    rig = Rig(RULES)
    await rig.actions(502, user="ann")
    await rig.actions(3, user="bob")
    rig.now += 86400
    await rig.actions(3, user="ann")
    assert [alert["key"] for alert in rig.alerts] == ["ann", "bob", "ann"]


async def test_explain_gives_usage_and_reasons_and_leaves_no_trace():
    rig = Rig(RULES)
    await rig.actions(2, user="ann")
    answer = await rig.explain(user="ann")
    assert (answer["action"], answer["matched"]) == ("defer", ["out"])
    out, inbound = answer["throttles"]
    assert out["keys"][0]["buckets"] == [
        {
            "bucket": 0,
            "count": 2,
            "limit": 2,
            "period": "1d",
            "resets_at": rig.now + 86400,
            "action": "defer",
        }
    ]
    assert inbound["reason"] == 'the filter needs event=in, but event is "e"'
    assert (await rig.counts(), rig.alerts, rig.engine.statistics.events) == (
        {("out", "ann", 0): 2},
        [],
        2,
    )


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({}, "it has no user to make a key of"),
        ({"user": "backup"}, "the user is exempt"),
        ({"user": "ann", "recipient": "postmaster"}, "the recipient is exempt"),
        ({"user": "moving"}, "moving is exempt, by throttlectl"),
    ],
)
async def test_explain_says_why_a_throttle_is_skipped(fields, reason):
    rig = Rig('exempt.users = ["backup"]\n' + RULES)
    await intervene(rig, "exempt", "moving", 60)
    assert (await rig.explain(**fields))["throttles"][0]["reason"] == reason


@pytest.mark.parametrize(
    ("selector", "flood"),
    [
        ("rcpts", {"recipient": "ann@x"}),
        ("from", {"sender": "ann@x"}),
        ("helo", {"helo_name": "192.0.2.0/24"}),
    ],
)
async def test_a_tripped_key_is_not_taken_for_a_user_or_a_network(selector, flood):
    rig = Rig(TRIPS.replace('type = "to"', f'selector = "{selector}"'))
    assert (await rig.actions(4, event="in", **flood))[-1] == "defer"
    other_key = dict.fromkeys(flood, "other")
    decision = await rig.send("in", user="ann@x", remote_ip="192.0.2.1", **other_key)
    assert decision.action == "allow"


async def test_a_tripped_user_is_not_taken_for_another_throttles_key():
    rig = Rig(TRIPS.replace('type = "to"', 'selector = "from:user"'))
    assert (await rig.actions(4, user="info"))[-1] == "defer"
    assert (await rig.send("in", sender="info@example.net")).action == "allow"
    await intervene(rig, "block", "info")
    assert (await rig.send("in", sender="info@example.net")).action == "defer"


@pytest.mark.parametrize("typed", ["Sent", "sent"])
async def test_lifting_clears_the_count_of_a_key_with_capitals(typed):
    rig = Rig(TRIPS.replace('type = "to"', 'selector = "mailbox"'))
    assert (await rig.actions(4, event="in", mailbox="Sent"))[-1] == "defer"
    await control.lift(rig.engine, typed, "root")
    assert await rig.actions(1, event="in", mailbox="Sent") == ["allow"]


async def test_a_block_spares_mail_to_that_user_when_a_function_counts_recipients(tmp_path):
    (tmp_path / "limits.py").write_text('def to(event):\n    return event["recipient"], "9 / 1h"')
    rig = Rig('[throttle.t]\nfilter = "event=e"\nfunction = "limits.py:to"', tmp_path / "t.toml")
    await intervene(rig, "block", "ann@x")
    assert await rig.actions(1, recipient="Ann@x") == ["allow"]
    await intervene(rig, "block", "ann@x", throttle="t")
    assert await rig.actions(1, recipient="Ann@x") == ["defer"]


@pytest.mark.parametrize("in_config", [True, False])
async def test_an_override_of_a_network_within_a_key_applies_as_an_address_does(in_config):
    rules = RULES.replace('type = "to"', 'type = "ip"')
    rig = Rig(rules + 'override."2001:db8::5/128".buckets = [{ rate = 7 }]' * in_config)
    if not in_config:
        await intervene(rig, "override", "2001:db8::4/126", None, "inbound", buckets=[{"rate": 7}])
    for address in ("2001:db8::5", "2001:db8:1::5"):
        await rig.send("in", remote_ip=address)
    limits = {row.key: row.limit for row in await rig.rows()}
    assert limits == {"2001:db8::/64": 7, "2001:db8:1::/64": 2}


async def test_a_flood_of_deliveries_does_not_block_the_user_who_gets_them():
    rig = Rig(TRIPS.replace("event=e", "event=mail_delivery_finished"))
    await rig.actions(3, event="mail_delivery_finished", user="ann", can_refuse=False)
    assert await rig.actions(1, event="postfix_rcpt", user="ann") == ["allow"]
    assert [(e.key, e.throttle) for e in rig.engine.interventions.current()] == [("ann", "out")]


async def test_an_oversized_message_that_another_throttle_refuses_trips_no_block():
    rule = 'filter = "event=e"\ncost = "n"\nbuckets = [{ max_count = 5, expire = "1d" }]\n'
    rig = Rig(f"""
        [throttle.watch]
        {rule}action = "hold"
        block_for = "1d"
        [throttle.cap]
        {rule}action = "defer"
        """)
    assert [(await rig.send(user="ann", n=n)).action for n in (6, 1)] == ["defer", "allow"]


async def test_an_exemption_in_one_throttle_ends_the_block_that_this_throttle_made():
    rig = Rig(TRIPS)
    await rig.actions(3, user="ann")
    await intervene(rig, "exempt", "ann", 60, "inbound")
    assert await rig.actions(1, user="ann") == ["defer"]
    await intervene(rig, "exempt", "ann", 60, "out")
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_an_exempt_user_passes_the_automatic_block_of_a_key_that_they_share():
    rig = Rig(TRIPS.replace('type = "to"', 'type = "domain"'))
    await rig.actions(3, event="in", user="ann@x")
    await intervene(rig, "exempt", "bob@x", 60)
    assert await rig.actions(1, event="in", user="bob@x") == ["allow"]
    assert await rig.actions(1, event="in", user="ann@x") == ["defer"]
    await intervene(rig, "block", "x", throttle="inbound")
    assert await rig.actions(1, event="in", user="bob@x") == ["defer"]
