"""What the released commit stored opens whole, and its daemons can share a Redis with ours."""

import pytest

from tests.servers.daemon import BIN
from tests.servers.process import wait_until
from tests.servers.released import released_bin
from tests.stores.test_daemons import config, passing

THROTTLES = """
    [throttle.windows]
    filter = "event=e"
    action = "defer"
    buckets = [
      { max_count = 5, expire = "3650d" },
      { max_count = 9, expire = "1d", align = "first-use" },
    ]
    [throttle.tokens]
    filter = "event=t"
    action = "defer"
    buckets = [{ rate = "1 / 365d", burst = 2 }]
    [throttle.trips]
    filter = "event=trip"
    action = "defer"
    block_for = "1d"
    buckets = [{ max_count = 1, expire = "3650d" }]
"""


def store_table(server, prefix):
    return f'[store]\nurl = "{server.url}"\nprefix = "{prefix}"\ntimeout = "10s"\n'


def connected(daemon):
    wait_until(lambda: not daemon.json("status")["store"]["error"], "Redis")
    return daemon


def action(daemon, event, user):
    return daemon.send(event=event, user=user)["action"]


def holds(new, old):
    """Whether JSON has all that the released commit printed. It may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(any(holds(n, o) for n in new) for o in old)
    return new == old


def complaints(daemon):
    return [line for line in daemon.log.splitlines() if "error" in line.lower()]


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_an_upgrade_keeps_everything(start_daemon, redis, prefix, kind):
    text = THROTTLES + (store_table(redis, prefix) if kind == "redis" else "")
    daemon = connected(start_daemon(text, released_bin()))
    for event, user in [("e", "änn"), ("t", "änn"), ("trip", "spammer")] * 2:
        daemon.send(event=event, user=user)
    daemon.ctl("block", "bob", "--for", "2d")
    daemon.ctl("block", "192.0.2.0/24")
    daemon.ctl("exempt", "carl", "--for", "2d", "--throttle", "tokens")
    daemon.ctl("override", "windows", "dora", "max_count=1", "expire=3650d")
    counts, interventions = daemon.counts(), daemon.json("list", "--interventions")
    peaks = daemon.json("suggest", "--throttle", "windows")
    assert (len(counts), len(interventions)) == (4, 5)
    assert daemon.stop() == 0

    daemon.programs = BIN
    connected(daemon.start())
    assert holds(daemon.json("suggest", "--throttle", "windows"), peaks)
    if kind == "redis":
        daemon = connected(start_daemon(text))  # a new host has only what is in Redis
    assert daemon.counts() == pytest.approx(counts, abs=0.01)
    wait_until(lambda: holds(daemon.json("list", "--interventions"), interventions), "the blocks")
    assert action(daemon, "t", "änn") == "defer"
    assert [action(daemon, "e", "dora") for _ in range(2)] == ["allow", "defer"]
    assert [action(daemon, "t", "carl") for _ in range(3)] == ["allow"] * 3
    assert daemon.send(event="e", user="bob")["blocked"] == "bob"
    daemon.ctl("lift", "spammer")
    assert action(daemon, "trip", "spammer") == "allow"
    assert complaints(daemon) == []


def test_both_releases_share_one_redis(start_daemon, redis, prefix):
    text = config(20, THROTTLES + store_table(redis, prefix))
    old, new = (connected(start_daemon(text, programs)) for programs in (released_bin(), BIN))
    assert passing([old, new], 100) == 20
    assert old.counts() == new.counts() == {("outbound", "ann", 0): 20}
    for one, other in (old, new), (new, old):
        one.ctl("reset", "ann")
        assert passing([other], 21) == 20
        assert [action(host, "trip", "spammer") for host in (other, one)] == ["allow", "defer"]
        wait_until(lambda host=other: host.json("list", "--interventions"), "the block")
        assert other.send(event="e", user="spammer")["blocked"] == "spammer"
        other.ctl("lift", "spammer")
        wait_until(lambda host=one: not host.json("list", "--interventions"), "the lift")
    new.ctl("override", "windows", "dora", "max_count=1", "expire=3650d")
    wait_until(lambda: old.json("list", "--interventions"), "the override")
    assert [action(host, "e", "dora") for host in (new, old)] == ["allow", "defer"]
    assert old.stop() == 0
    assert len(connected(old.start()).json("list", "--interventions")) == 1
    assert complaints(old) == complaints(new) == []
