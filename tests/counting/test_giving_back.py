"""A charge is undone as far as it is still counted."""

import pytest

from tests.stores.rig import HOUR, SetClock, count, send
from throttled.counting.buckets import ClockWindow, FirstUseWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.memory import MemoryStore

CLOCK = ClockWindow(limit=10, expire=HOUR)
FIRST_USE = FirstUseWindow(limit=10, expire=HOUR)
TOKEN = TokenBucket(limit=10, rate=1 / 60, expire=HOUR)


@pytest.mark.parametrize(
    ("bucket", "wait", "left"),
    [
        (CLOCK, 60, 2),
        (CLOCK, HOUR, 2),
        (FIRST_USE, 60, 2),
        (FIRST_USE, HOUR, 2),
        (TOKEN, 0, 2),
        (TOKEN, 120, 2),
        (TOKEN, 600, 2),
    ],
)
async def test_later_charges_stay(bucket, wait, left):
    store, bucket_set = MemoryStore(clock := SetClock()), BucketSet("sends", [bucket])
    await store.charge([bill := [Charge(bucket_set, "ann", 5)]])
    clock.now += wait
    await send(store, bucket_set, "ann", 2)
    await store.give_back(bill)
    assert await count(store, bucket_set, "ann") == pytest.approx(left)


async def test_a_key_that_was_reset_does_not_go_below_zero():
    store, bucket_set = MemoryStore(SetClock()), BucketSet("sends", [CLOCK])
    await store.charge([bill := [Charge(bucket_set, "ann", 5)]])
    await store.reset(bucket_set, "ann")
    await store.give_back(bill)
    assert store.status().keys == 0
    await send(store, bucket_set, "ann", 2)
    await store.give_back(bill)
    assert await count(store, bucket_set, "ann") == 0
