"""What the store tests share: a clock to set, bucket sets, and running a store."""

import contextlib

import trio

from throttled.counting.buckets import FirstUseWindow
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.redis.store import RedisStore
from throttled.stores.settings import StoreSettings
from throttled.stores.sqlite import SqliteStore

HOUR, DAY = 3600.0, 86400.0
MIDNIGHT = 20_000 * DAY
PATIENT = 20.0  # a Redis timeout that a busy machine does not reach


class SetClock:
    def __init__(self, now=MIDNIGHT):
        self.now = now

    def __call__(self):
        return self.now


def limit_of(limit, name="sends", **options):
    return BucketSet(name, [FirstUseWindow(limit=limit, expire=DAY, refuses=True)], **options)


def redis_store(url, folder, clock=None, **settings):
    local = SqliteStore(folder, clock) if clock else SqliteStore(folder)
    store = RedisStore(StoreSettings(url=url, **{"timeout": PATIENT, **settings}), local, clock)
    store.bucket_set_of = lambda name, key: limit_of(10, name)
    return store


@contextlib.asynccontextmanager
async def running(store, healthy=True):
    """Also collects the notes that the store reports, in `store.told`."""
    store.told = {}

    def on_note(name, note):
        store.told.pop(name, None)
        if note:
            store.told[name] = note

    store.on_note = on_note
    async with trio.open_nursery() as nursery:
        await nursery.start(store.run)
        if healthy:
            await recovery_of(store)
        yield store
        nursery.cancel_scope.cancel()


async def eventually(condition, what, seconds=40):
    deadline = trio.current_time() + seconds
    while not condition():
        assert trio.current_time() < deadline, f"gave up waiting for {what}"
        await trio.sleep(0.02)


async def recovery_of(store):
    await eventually(lambda: store.status().error is None, store.status())


async def catching_up_of(store):
    await recovery_of(store)
    await eventually(
        lambda: not store._local.tables("owed") and not store._resets.overdue, "catching up"
    )


def admitted(bill):
    return not any(charge.refuses() for charge in bill)


async def send(store, bucket_set, key, cost=1):
    """Charge one event, and return whether it was admitted."""
    bill = [Charge(bucket_set, key, cost)]
    await store.charge([bill])
    return admitted(bill)


async def count(store, bucket_set, key):
    charge = Charge(bucket_set, key, 0)
    await store.peek([charge])
    return charge.readings()[0].level


async def listing(store, bucket_set):
    rows = []

    async def visit(page, now):
        rows.extend(page)

    await store.scan(bucket_set, visit)
    return rows
