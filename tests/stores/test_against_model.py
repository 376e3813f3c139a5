"""Seeded random histories: every store agrees with the model, and keeps the same bytes."""

import math
import random

import pytest

from tests.stores.model import Model
from tests.stores.rig import DAY, HOUR, admitted, listing, running
from throttled.counting.buckets import ClockWindow, Dynamic, FirstUseWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.counting.record import head
from throttled.stores import memory

KINDS = {kind.kind: kind for kind in (ClockWindow, FirstUseWindow, TokenBucket)}
KEYS = ["ann", "bob", ""]


def some_bucket(dice):
    bucket = {
        "kind": dice.choice(list(KINDS)),
        "limit": dice.choice([1, 3, 8, 20, 50]),
        "expire": dice.choice([HOUR, 6 * HOUR, DAY]),
        "refuses": dice.random() < 0.5,
        "dynamic": None,
    }
    if bucket["kind"] == "token":
        bucket["rate"] = dice.choice([1, 2.5, 7]) / HOUR
    if dice.random() < 0.4:
        bucket["dynamic"] = {
            "ham_factor_rate": dice.choice([1, 1.01, 1.7]),
            "ham_factor_burst": dice.choice([1.02, 2]),
            "spam_factor_rate": dice.choice([0.99, 0.4]),
            "spam_factor_burst": dice.choice([1, 0.98, 0.3]),
            "max_rate_mult": dice.choice([2, 5]),
            "max_bucket_mult": dice.choice([3, 10]),
        }
    return bucket


def some_throttle(dice, name, kept=()):
    buckets = [*kept, *(some_bucket(dice) for _ in range(dice.randint(not kept, 2)))]
    dice.shuffle(buckets)
    throttle = {"name": name, "buckets": buckets, "count_refused": dice.random() < 0.25}
    built = []
    for bucket in buckets:
        settings = bucket | {"dynamic": bucket["dynamic"] and Dynamic(**bucket["dynamic"])}
        built.append(KINDS[settings.pop("kind")](**settings))
    return throttle | {
        "bucket_set": BucketSet(name, built, throttle["count_refused"], name == "local")
    }


def some_event(dice, throttles):
    return [
        (throttle, dice.choice(KEYS), dice.choice([0, 1, 1, 1, 2, 0.5, 7]), dice.random() < 0.8)
        for throttle in dice.sample(throttles, dice.randint(1, 3))
    ]


def bill_for(event):
    return [Charge(throttle["bucket_set"], *rest) for throttle, *rest in event]


def outcome_of(bill):
    readings = [reading for charge in bill for reading in charge.readings()]
    numbers = [number for reading in readings for number in (reading.level, reading.bucket.limit)]
    return not admitted(bill), pytest.approx(numbers, abs=1e-7)


class History:
    def __init__(self, seed, clock):
        self.dice, self.clock = random.Random(seed), clock
        self.model, self.twin = Model(), memory.MemoryStore(clock)
        self.throttles = [some_throttle(self.dice, name) for name in ("a", "b", "c", "local")]
        self.verdicts = set()

    async def events(self, store):
        events = [some_event(self.dice, self.throttles) for _ in range(self.dice.randint(1, 5))]
        bills = [bill_for(event) for event in events]
        await store.charge(bills)
        await self.twin.charge([bill_for(event) for event in events])
        for event, bill in zip(events, bills, strict=True):
            assert self.model.event(event, self.clock.now) == outcome_of(bill)
            self.verdicts.add(admitted(bill))

    async def peek(self, store):
        event = some_event(self.dice, self.throttles)
        await store.peek(bill := bill_for(event))
        assert self.model.event(event, self.clock.now, charging=False) == outcome_of(bill)

    async def verdict(self, store):
        throttle, key = self.dice.choice(self.throttles), self.dice.choice(KEYS)
        verdict = self.dice.choice(["ham", "spam"])
        self.model.verdict(throttle, key, verdict, self.clock.now)
        for each in store, self.twin:
            await each.feedback([Charge(throttle["bucket_set"], key, 0)], verdict == "spam")

    async def reset(self, store):
        throttle, key = self.dice.choice(self.throttles), self.dice.choice(KEYS)
        self.model.reset(throttle, key)
        bucket_set = throttle["bucket_set"]
        assert await store.reset(bucket_set, key) == await self.twin.reset(bucket_set, key)

    async def wait(self, store):
        self.clock.now += self.dice.choice([60.25, 900, 900, HOUR, 7 * HOUR, DAY, 2 * DAY])

    async def step_back(self, store):
        self.clock.now -= self.dice.choice([60.25, HOUR, 30 * DAY])

    async def reload(self, store):
        old = self.throttles.pop(self.dice.randrange(len(self.throttles)))
        kept = [
            bucket | {"limit": self.dice.choice([bucket["limit"], 5])}
            for bucket in old["buckets"][:2]
            if self.dice.random() < 0.7
        ]
        self.throttles.append(some_throttle(self.dice, old["name"], kept))

    async def play(self, store, steps, *rare):
        common = [self.events] * 10 + [self.verdict] * 4 + [self.wait] * 3 + [self.peek] * 2
        for _ in range(steps):
            await self.dice.choice([*common, self.reset, *rare])(store)
        for throttle in self.throttles:
            ours, twins = [
                {row for row in await listing(each, throttle["bucket_set"]) if self.is_live(row[1])}
                for each in (store, self.twin)
            ]
            assert ours == twins
        assert store.status().errors == 0

    def is_live(self, record):
        return head(record)[0] > self.clock.now


@pytest.mark.parametrize("seed", range(4))
async def test_through_reloads_and_steps_of_the_clock(new_store, clock, seed, monkeypatch):
    # What has expired may be forgotten or not, and a step back would show which.
    monkeypatch.setattr(memory, "_SWEEP_PAUSE", math.inf)
    history = History(seed, clock)
    async with running(new_store()) as store:
        for _ in range(10):
            await history.play(store, 40, history.step_back, history.reload)
    assert history.verdicts == {True, False}


@pytest.mark.parametrize("seed", [100, 101])
async def test_through_restarts_that_forget_what_has_expired(new_store, clock, seed):
    history = History(seed, clock)
    for _ in range(6):
        async with running(new_store()) as store:
            await history.play(store, 40)
    assert history.verdicts == {True, False}
