"""`block_for`: blocks a key at once when it trips a throttle, and saves the block afterwards."""

import logging
import math
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from throttled.engine.audit import audit
from throttled.engine.decision import Overage
from throttled.engine.interventions import MAX_INTERVENTIONS, Intervention, Interventions
from throttled.rules.limits import Limits, strongest
from throttled.stores.base import Clock, Store, StoreError

log = logging.getLogger(__name__)

# Some room is left, so that a flood cannot keep an admin from acting.
_MAX_AUTOMATIC = MAX_INTERVENTIONS - 1000


class Tripwire:
    def __init__(self, interventions: Interventions, store: Store, clock: Clock) -> None:
        self._interventions = interventions
        self._store = store
        self._clock = clock
        self._later, self._jobs = trio.open_memory_channel[Callable[[], Awaitable[None]]](math.inf)

    def check(self, overage: Overage, by_user: bool, refused: bool) -> float | None:
        """Returns the end of the block, if this makes one.

        A user is one person everywhere. Other keys mean something only to their own throttle.
        """
        charge, limits = overage.charge, overage.charge.meter
        if not limits.block_for or limits.shadow or not _trips(overage, refused):
            return None
        now, scope, by = self._clock(), None if by_user else limits.name, f"throttle {limits.name}"
        until = now + limits.block_for
        block = Intervention("block", charge.key, scope, until, now, by, {}, limits.name)
        if block.name in self._interventions.by_name:
            return None
        if len(self._interventions.by_name) >= _MAX_AUTOMATIC:
            log.error("%s is not blocked: there are %d blocks already", block.key, _MAX_AUTOMATIC)
            return None
        self._interventions.put(block.name, block)
        audit("block", block.key, by, scope, until, automatic=True)
        self._later.send_nowait(partial(self._save, block))
        return until

    def reset_later(self, limits: Limits, key: str) -> None:
        self._later.send_nowait(partial(self._reset, limits, key))

    async def run(self) -> None:
        """Writes to the store until cancelled, off the path of decisions."""
        async with trio.open_nursery() as nursery:
            async for job in self._jobs:
                nursery.start_soon(job)

    async def _reset(self, limits: Limits, key: str) -> None:
        try:
            await self._store.reset(limits, key)
        except StoreError as error:
            log.error("the count of %s is reset on this host, but not saved: %s", key, error)

    async def _save(self, block: Intervention) -> None:
        try:
            if self._interventions.by_name.get(block.name) is block:
                await self._store.put_note(block.name, block.as_note())
        except StoreError as error:
            log.error("the block of %s holds on this host, but is not saved: %s", block.key, error)


def _trips(overage: Overage, refused: bool) -> bool:
    """An early warning does not trip, and neither does one message that is merely too large."""
    final = strongest(limit.action for limit in overage.charge.meter.limits)
    too_large = refused and overage.never_fits
    return overage.limit.action is final and not too_large
