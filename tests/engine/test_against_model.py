"""Mail, an admin's commands, reloads, restarts and outages in any order, against the model."""

import contextlib
import random

import pytest
import tomli_w
import trio

from tests.engine.model import BLOCK_FOR, Model, Rule
from tests.rig import MIDNIGHT, load
from tests.servers.redis import Redis
from tests.stores.rig import catching_up_of, eventually, redis_store
from throttled.engine import control
from throttled.engine.engine import Engine
from throttled.engine.listing import list_rows
from throttled.rules.limits import REFUSALS
from throttled.sources.postfix import postfix_request
from throttled.stores.base import StoreError
from throttled.stores.sqlite import SqliteStore

USERS = ["ann", "bob"]
EVENTS = {"a": "postfix_rcpt", "b": "postfix_rcpt", "m": "postfix_message", "d": "postfix_data"}


def buckets(limit):
    return [{"max_count": limit, "expire": "1000d"}]


def config_of(model):
    throttles = {
        name: {"filter": f"event={rule.event}", "action": "defer", "buckets": buckets(rule.limit)}
        | {"shadow": rule.shadow}
        | ({"block_for": BLOCK_FOR} if rule.blocks else {})
        | ({"cost": "recipient_count"} if rule.event == "postfix_data" else {})
        for name, rule in model.rules.items()
    }
    exempt = {"users": sorted(model.exempt_in_config)}
    return load(tomli_w.dumps({"exempt": exempt, "throttle": throttles})).ruleset


class Play:
    """Each method is one move, made on both the engine and the model."""

    def __init__(self, seed, folder, redis):
        self.dice, self.folder, self.redis = random.Random(seed), folder, redis
        self.model = Model(MIDNIGHT)
        self.model.rules = {name: self.any_rule(name) for name in EVENTS}
        self.messages = 0

    def any_rule(self, name):
        chance = self.dice.random
        return Rule(EVENTS[name], self.dice.randint(2, 7), chance() < 0.15, chance() < 0.6)

    def change_rules(self):
        name = self.dice.choice(list(EVENTS))
        rules = self.model.rules | {name: self.any_rule(name)}
        if self.dice.random() < 0.25:
            del rules[name]
        exempt = {user for user in USERS if self.dice.random() < 0.1}
        self.model.reload({name: rules[name] for name in EVENTS if name in rules}, exempt)

    @contextlib.asynccontextmanager
    async def daemon(self):
        def clock():
            return self.model.now

        folder, redis = self.folder, self.redis
        store = redis_store(redis.url, folder, clock) if redis else SqliteStore(folder, clock)
        self.engine = Engine(config_of(self.model), store, clock)
        async with trio.open_nursery() as nursery:
            await nursery.start(store.run)
            if redis and self.model.before_outage is None:
                await catching_up_of(store)
            self.engine.blocks.review()
            nursery.start_soon(self.engine.blocks.run)
            yield
            await eventually(self.is_saved, "the blocks to be saved")
            nursery.cancel_scope.cancel()

    def is_saved(self):
        store = self.engine.store
        notes = (store._local if self.redis else store).notes
        entries = self.engine.interventions.current()
        live = {name: n for name, n in notes.items() if (n.expires_at or 1e99) > self.model.now}
        return all(live.pop(entry.name, None) == entry.as_note() for entry in entries) and not any(
            name.startswith("access") for name in live
        )

    async def mail(self, user):
        self.messages += 1
        count = self.dice.randint(1, 3)

        async def passes(stage, **fields):
            event = {"event": stage, "user": user, "instance": self.messages, **fields}
            (outcome,) = await self.engine.answer([postfix_request(event)])
            return outcome.action not in REFUSALS

        reached = sum([await passes("postfix_rcpt", recipient=f"{n}@x") for n in range(count)])
        if reached and not await passes("postfix_data", recipient_count=reached):
            reached = 0
        assert reached == self.model.message(user, count)

    async def block_or_exempt(self, user):
        kind, seconds = self.dice.choice(["block", "exempt"]), self.dice.choice([600, 9000])
        self.model.set_access(kind, user, seconds)
        await control.intervene(self.engine, kind, user, None, seconds, {}, "root")

    async def override(self, user):
        for name in self.dice.sample(list(self.model.rules), min(len(self.model.rules), 1)):
            self.model.overrides[name, user] = limit = self.dice.randint(2, 12)
            settings = {"buckets": buckets(limit)}
            await control.intervene(self.engine, "override", user, name, None, settings, "root")

    async def lift(self, user):
        only = self.dice.choice([None, None, "block", "exempt", "override"])
        self.model.lift(user, only)
        await control.lift(self.engine, user, "root", only=only)

    async def lift_throttle(self, _):
        for name in self.dice.sample(list(self.model.rules), min(len(self.model.rules), 1)):
            self.model.lift_throttle(name)
            await control.lift(self.engine, None, "root", name)

    async def reset(self, user):
        self.model.reset(user, self.model.rules)
        await control.reset(self.engine, user, None, "root")

    async def reload(self, _):
        self.change_rules()
        self.engine.configure(config_of(self.model))

    async def wait(self, _):
        self.model.pass_time(self.dice.choice([500, 2000]))

    async def outage_begins_or_ends(self, _):
        store = self.engine.store
        if self.model.before_outage is None:
            await eventually(self.is_saved, "the blocks to be saved")
            self.redis.call("SAVE")
            self.redis.kill()
            self.model.begin_outage()
            await eventually(lambda: store.status().stand_in, "the outage")
        else:
            self.redis.start()
            self.model.end_outage()
            await catching_up_of(store)

    async def move(self):
        moves = [self.block_or_exempt, self.override, self.lift_throttle, self.reset, self.wait]
        moves += [self.mail] * 12 + [self.lift, self.reload] * 2
        moves += [self.outage_begins_or_ends] * 2 * bool(self.redis)
        move = self.dice.choice(moves)
        print(move.__name__)
        try:
            await move(self.dice.choice(USERS))
        except StoreError:
            assert self.model.before_outage is not None

    async def compare(self):
        counts, model = {}, self.model

        async def keep(rows):
            counts.update({(row.throttle, row.key): row.used for row in rows})

        await list_rows(self.engine, self.engine.ruleset.throttles.values(), keep)
        assert counts == {key: n for key, n in model.counts.items() if n and key[0] in model.rules}
        entries = self.engine.interventions.current()
        assert {e.key: (e.kind, e.until) for e in entries if e.kind != "override"} == {
            user: (access.kind, access.end()) for user, access in model.access.items()
        }

    async def run(self, starts, moves):
        for _ in range(starts):
            async with self.daemon():
                for _ in range(moves):
                    await self.compare()
                    await self.move()
                await self.compare()
            self.change_rules()


@pytest.mark.parametrize("seed", range(20))
async def test_on_sqlite(folder, seed):
    await Play(seed, folder, None).run(starts=4, moves=40)


@pytest.fixture
def redis(folder):
    with Redis(folder) as server:
        yield server


@pytest.mark.parametrize("seed", range(3))
async def test_on_redis_with_outages(folder, redis, seed):
    await Play(seed, folder, redis).run(starts=3, moves=25)
