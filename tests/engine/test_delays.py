from tests.rig import MIDNIGHT, Rig


def pair(name="t", short=60, long=10_000, extra=""):
    return (
        f'[throttle.{name}]\nfilter = "event=e"\nshort_bucket_max_count = {short}\n'
        f"long_bucket_max_count = {long}\n{extra}\n"
    )


def buckets(text, extra=""):
    return f'[throttle.t]\nfilter = "event=e"\nbuckets = [{text}]\n{extra}\n'


async def test_the_delay_grows_with_the_overage_up_to_a_minute():
    delays = await Rig(pair()).delays(125, user="ann")
    assert delays == [0] * 60 + [1000 * n for n in range(1, 61)] + [60_000] * 5


async def test_delay_step_and_max_delay():
    rig = Rig(pair(short=1, extra='delay_step = "200ms"\nmax_delay = "500ms"'))
    assert await rig.delays(5, user="ann") == [0, 200, 400, 500, 500]


async def test_a_throttle_takes_its_largest_delay_and_an_event_their_sum():
    two = '{ max_count = 2, expire = "10s" }, { max_count = 1, expire = "2s" }'
    rig = Rig(buckets(two) + pair("same_key", short=3))
    assert await rig.delays(6, user="ann") == [
        0,
        2000,
        5000,
        10_000 + 20_000,
        15_000 + 40_000,
        60_000,
    ]


async def test_users_count_apart_without_case_and_a_global_throttle_together():
    rig = Rig(pair(short=1) + pair("all", extra='type = "global"'))
    assert [(await rig.send(user=user)).action for user in ("ann", "bob", "ANN")] == [
        "allow",
        "allow",
        "delay",
    ]
    await rig.send()
    await rig.send(user="")
    shorts = {
        key: count for (_, key, bucket), count in (await rig.counts()).items() if bucket == "short"
    }
    assert shorts == {"ann": 2, "bob": 1, "": 5}


async def test_windows_lie_on_the_wall_clock():
    rig = Rig(pair(short=1))
    rig.now = MIDNIGHT + 59.9
    assert await rig.actions(2, user="ann") == ["allow", "delay"]
    assert [row.resets_at - MIDNIGHT for row in await rig.rows()] == [60, 86400]
    rig.now = MIDNIGHT + 60
    assert await rig.counts() == {("t", "ann", "long"): 2}
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_a_clock_stepped_back_grants_nothing_and_holds_nothing_for_long():
    rig = Rig(pair(short=1))
    await rig.send(user="ann")
    rig.now -= 3600
    assert await rig.actions(1, user="ann") == ["delay"]
    rig.now += 120
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_a_first_use_window_opens_at_the_first_event():
    rig = Rig(buckets('{ max_count = 1, expire = "1h", align = "first-use" }'))
    rig.now += 1800
    await rig.send(user="ann")
    rig.now += 3599
    assert await rig.actions(1, user="ann") == ["delay"]
    rig.now += 1
    assert await rig.actions(1, user="ann") == ["allow"]


async def test_a_token_bucket_drains_at_its_rate():
    rig = Rig(buckets('{ rate = "10 / 1min", burst = 2 }'))
    assert await rig.delays(4, user="ann") == [0, 0, 6000, 12_000]
    rig.now += 18
    assert await rig.delays(2, user="ann") == [0, 6000]


async def test_a_rate_alone_sets_the_burst():
    assert (await Rig(buckets('{ rate = "10 / 1min" }')).actions(12, user="a")).count("allow") == 10
    assert await Rig(buckets("{ rate = 0.01 }")).actions(2, user="a") == ["allow", "delay"]


async def test_a_cost_is_charged_and_a_missing_or_senseless_one_skips():
    rig = Rig(buckets('{ max_count = "1kB", expire = "1024s" }', 'cost = "size"'))
    for size in (1000, "24", None, "", "many", -5, "nan", "inf"):
        assert (await rig.send(user="ann", size=size)).action == "allow"
    assert (await rig.send(user="ann", size=3)).delay_ms == 3000
    assert (await rig.send(user="ann", size=1e300)).delay_ms == 60_000


async def test_a_reload_applies_a_new_limit_to_the_old_count():
    rig = Rig(buckets('{ max_count = 9, expire = "1h" }'))
    await rig.actions(3, user="ann")
    rig.reload(buckets('{ rate = 5 }, { max_count = 3, expire = "1h" }'))
    assert await rig.actions(1, user="ann") == ["delay"]
    assert await rig.counts() == {("t", "ann", 0): 1, ("t", "ann", 1): 4}


async def test_a_token_buckets_debt_is_bounded():
    rig = Rig(buckets('{ rate = "10MB / 1d" }', 'cost = "size"'))
    await rig.send(user="ann", size=2**30)
    slowed_hours = 0
    while (await rig.send(user="ann", size=1)).delay_ms:
        rig.now += 3600
        slowed_hours += 1
    assert slowed_hours == 49
