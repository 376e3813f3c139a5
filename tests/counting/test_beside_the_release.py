"""The new kinds of bucket beside release 1.0, which has a throttle of the same name."""

import pytest

from tests.servers.process import wait_until
from tests.servers.released import released_bin
from tests.stores.conftest import url_of

OLD = '{ max_count = 3, expire = "1d", align = "first-use" }'
COMMON = '{ max_count = 99, expire = "2d", align = "first-use" }'
ROLLING = '{ max_count = 4, expire = "1d", align = "rolling" }'
MONTHLY = '{ max_count = 99, expire = "1 month", align = "calendar" }'


def config(buckets, more="", store=""):
    return f"""
        [throttle.sends]
        filter = "event=e"
        action = "defer"
        buckets = [{buckets}]
        {more}
        {store}
    """


def passes(daemon, **fields):
    return "+" if daemon.send(event="e", user="ann", **fields)["action"] == "allow" else "-"


@pytest.fixture
def hosts(start_daemon, request, prefix):
    def start(kind, old, new):
        store = f'[store]\nurl = "{url_of(kind, request)}"\nprefix = "{prefix}"\ntimeout = "10s"'
        both = start_daemon(config(*old, store), released_bin()), start_daemon(config(*new, store))
        wait_until(lambda: not any(d.json("status")["store"]["error"] for d in both), "Redis")
        return both

    return start


@pytest.mark.parametrize(("kind", "key"), [("redis", "user"), ("cluster", "global")])
def test_each_host_keeps_its_limit_and_a_common_bucket_is_shared(hosts, kind, key):
    keyed = f'type = "{key}"'
    old, new = hosts(kind, (f"{OLD}, {COMMON}", keyed), (f"{ROLLING}, {COMMON}, {MONTHLY}", keyed))
    assert [passes(old) + passes(new) for _ in range(5)] == ["++", "++", "++", "-+", "--"]
    assert list(old.counts().values()) == [3, 7]
    assert list(new.counts().values())[:2] == [4, 7]
    assert [daemon.json("status")["store"]["errors"] for daemon in (old, new)] == [0, 0]


def test_distinct_values_and_plain_counts_do_not_mix(hosts):
    old, new = hosts("redis", (OLD, ""), (OLD, 'distinct = "device"'))
    verdicts = [passes(old) + passes(new, device=device) for device in "abcda"]
    assert verdicts == ["++", "++", "++", "--", "-+"]
    new.ctl("reset", "ann")
    assert passes(old) + passes(new, device="d") == "++"


def test_the_release_opens_a_state_file_with_the_new_kinds(start_daemon):
    daemon = start_daemon(config(f"{OLD}, {ROLLING}", 'distinct = "device"'))
    assert passes(daemon, device="a") == "+"
    daemon.stop()
    daemon.programs = released_bin()
    daemon.configure(config(OLD))
    daemon.start()
    assert daemon.counts() == {}
    assert "".join(passes(daemon) for _ in range(4)) == "+++-"
