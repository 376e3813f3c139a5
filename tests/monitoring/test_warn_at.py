import pytest

from tests.rig import Rig, load
from throttled.config.loader import ConfigError
from throttled.engine import control

RULES = """
[throttle.t]
filter = "event=e"
action = "defer"
warn_at = "80%"
"""
TEN = RULES + 'buckets = [{ max_count = 10, expire = "1h" }]\n'


def told(rig):
    return [("near" if "warning" in alert else "crossed", alert["count"]) for alert in rig.alerts]


@pytest.mark.parametrize("align", ["clock", "first-use", "rolling"])
async def test_one_warning_comes_for_each_key_and_window(align):
    rig = Rig(TEN.replace(" }", f', align = "{align}" }}'))
    await rig.actions(7, user="ann")
    assert rig.alerts == []
    assert (await rig.actions(30, user="ann")).count("allow") == 3
    assert told(rig) == [("near", 8), ("crossed", 11)]
    await rig.actions(9, user="bob")
    rig.now += 4000
    await rig.actions(9, user="ann")
    assert [alert["key"] for alert in rig.alerts[2:]] == ["bob", "ann"]


async def test_a_warning_cannot_be_taken_for_a_crossed_limit(caplog):
    rig = Rig(TEN)
    await rig.actions(11, user="ann")
    facts = {"time": rig.now, "throttle": "t", "key": "ann", "bucket": 0, "limit": 10}
    facts |= {"period": "1h", "shadow": False}
    assert rig.alerts == [
        {**facts, "count": 8, "action": "allow", "warning": True},
        {**facts, "count": 11, "action": "defer"},
    ]
    assert caplog.messages == ["limit near", "limit crossed"]


async def test_a_key_that_hovers_at_the_mark_is_warned_of_once():
    rig = Rig(RULES + 'buckets = [{ rate = "10 / 1h" }]')
    await rig.actions(8, user="ann")
    for _ in range(5):
        rig.now += 360
        await rig.send(user="ann")
    assert told(rig) == [("near", 8)]


async def test_a_restart_or_a_second_host_does_not_warn_again():
    rig, other = Rig(TEN), Rig(TEN)
    other.engine.store = rig.store
    await rig.actions(8, user="ann")
    await other.actions(2, user="ann")
    assert (told(rig), told(other)) == ([("near", 8)], [])


async def test_only_what_is_counted_warns():
    other = TEN.replace("throttle.t", "throttle.u").replace("event=e", "event=e AND n>5")
    rig = Rig(TEN + 'cost = "n"\n' + other.replace("10", "5") + 'cost = "n"\n')
    assert await rig.actions(1, user="ann", n=9) == ["defer"]
    await rig.actions(3, user="ann", n=3)
    assert [(alert["throttle"], alert["count"]) for alert in rig.alerts] == [("u", 9), ("t", 9)]
    assert told(rig) == [("crossed", 9), ("near", 9)]


async def test_the_mark_follows_an_override_and_comes_again_after_a_reset():
    rig = Rig(TEN + 'override.ann.buckets = [{ max_count = 7, expire = "1h" }]')
    await rig.actions(7, user="ann")
    await control.reset(rig.engine, "ann", None, "root")
    await rig.actions(7, user="ann")
    assert told(rig) == [("near", 6)] * 2


@pytest.mark.parametrize("value", ["80", "0.8", '"80"', '"0%"', '"101%"'])
def test_only_a_percentage_is_taken(value):
    with pytest.raises(ConfigError, match="warn_at: must be a percentage"):
        load(TEN.replace('"80%"', value))
