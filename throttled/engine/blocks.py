"""Automatic blocks: `block_for` makes one, and it lasts no longer than the rule that made it."""

import logging
import math
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial

import trio

from throttled.engine.alerts import Alerts
from throttled.engine.audit import audit
from throttled.engine.bill import Overage
from throttled.engine.interventions import MAX_INTERVENTIONS, Intervention, Interventions, Trip
from throttled.engine.precedence import Precedence
from throttled.rules.event import Event
from throttled.rules.known_events import LOGIN_FAILED, is_delivery, is_login
from throttled.rules.limits import BucketRule, Limits, strongest
from throttled.stores.base import Clock, Note, Store, StoreError

log = logging.getLogger(__name__)

# Some room is left, so that a flood cannot keep an admin from acting.
_MAX_AUTOMATIC = MAX_INTERVENTIONS - 1000


class Blocks:
    """Makes and ends automatic blocks at once, and has `run` tell the store afterwards."""

    def __init__(
        self,
        interventions: Interventions,
        precedence: Precedence,
        alerts: Alerts,
        store: Store,
        clock: Clock,
    ) -> None:
        self.host = ""  # tells this daemon from the others on a shared store
        self._interventions = interventions
        self._precedence = precedence
        self._alerts = alerts
        self._store = store
        self._clock = clock
        self._later, self._jobs = trio.open_memory_channel[Callable[[], Awaitable[None]]](math.inf)

    def trip(self, overage: Overage, event: Event) -> float | None:
        """Returns the end of the block, if this makes one or gives it a further reason."""
        charge, limits, bucket = overage.charge, overage.charge.limits, overage.limit.bucket
        throttle = self._precedence.ruleset.throttles.get(limits.name)
        if not (throttle and limits.block_for) or overage.limit not in tripping(limits):
            return None
        # A user is one person everywhere, and other keys mean something only to their throttle.
        # But anyone can flood a mailbox or guess at its password, and must not stop its owner.
        by_owner = not is_delivery(event) and event.get("event") != LOGIN_FAILED
        scope = None if throttle.type == "user" and by_owner else limits.name
        now = self._clock()
        trip = Trip(
            *(limits.name, charge.key, now + limits.block_for, is_login(event), self.host),
            *(bucket.shape, bucket.span, bucket.limit, overage.reading.level),
        )
        block = Intervention("block", charge.key, scope, now, now, "", tripped=limits.name)
        block = self._interventions.by_name.get(block.name, block)
        if block.kind != "block" or any(
            other.throttle == trip.throttle and other.shape in ("", trip.shape)
            for other in block.trips
        ):
            return None
        if not block.trips and len(self._interventions.by_name) >= _MAX_AUTOMATIC:
            log.error("%s is not blocked: there are %d blocks already", block.key, _MAX_AUTOMATIC)
            return None
        is_news = all(other.throttle != trip.throttle for other in block.trips)
        self._put(block.name, block.with_trips((*block.trips, trip)))
        if not (is_news and block.tripped):
            return None
        audit("block", block.key, f"throttle {limits.name}", scope, trip.until, automatic=True)
        return trip.until

    def review(self, former_throttles: Collection[str] = ()) -> None:
        """End the blocks that today's rules would not have made."""
        for block in self._interventions.current():
            if block.tripped:
                trips = tuple(trip for trip in block.trips if self._holds(trip, former_throttles))
                if trips != block.trips:
                    self._put(block.name, block.with_trips(trips) if trips else None)
                if not trips:
                    audit(
                        "lift", block.key, "a change of the rules", block.throttle, automatic=True
                    )
                    self._forget_alerts(block.trips)

    def on_note(self, name: str, note: Note | None) -> None:
        removed = None if note else self._interventions.by_name.get(name)
        self._interventions.on_note(name, note)
        if removed and (removed.until or math.inf) > self._clock():
            # It was lifted on another host, which cannot reach what this one keeps.
            self._forget_alerts(removed.trips)
            for trip in removed.trips:
                throttle = self._precedence.ruleset.throttles.get(trip.throttle)
                if throttle and throttle.limits.local:
                    self._later.send_nowait(partial(self._reset, throttle.limits, trip.key))

    async def run(self) -> None:
        """Writes to the store until cancelled, off the path of decisions."""
        async with trio.open_nursery() as nursery:
            async for job in self._jobs:
                nursery.start_soon(job)

    def _holds(self, trip: Trip, former_throttles: Collection[str]) -> bool:
        ruleset = self._precedence.ruleset
        throttle = ruleset.throttles.get(trip.throttle)
        if throttle is None:
            # Hosts that share a store need not have the same throttles.
            was_ours = trip.host == self.host or trip.throttle in former_throttles
            return self._store.status().shared and not was_ours
        if ruleset.exempts(throttle, trip.key):
            return False
        limits = self._precedence.limits_of(trip.throttle, trip.key)
        if limits is None:
            return bool(
                throttle.custom and throttle.limits.block_for and not throttle.limits.shadow
            )
        buckets = [limit.bucket for limit in tripping(limits)]
        # What filled a window would also have filled a longer one of the same size.
        alike = [b for b in buckets if b.shape == trip.shape] or [
            bucket for bucket in buckets if bucket.span >= trip.span
        ]
        return any(not trip.shape or b.limit < trip.count or b.limit <= trip.limit for b in alike)

    def _forget_alerts(self, trips: Iterable[Trip]) -> None:
        for trip in trips:
            self._alerts.forget(trip.throttle, trip.key)

    def _put(self, name: str, block: Intervention | None) -> None:
        self._interventions.put(name, block)
        self._later.send_nowait(partial(self._save, name, block))

    async def _reset(self, limits: Limits, key: str) -> None:
        try:
            await self._store.reset(limits, key)
        except StoreError as error:
            log.error("the count of %s is reset on this host, but not saved: %s", key, error)

    async def _save(self, name: str, block: Intervention | None) -> None:
        try:
            if self._interventions.by_name.get(name) == block:
                await self._store.put_note(name, block.as_note() if block else None)
        except StoreError as error:
            log.error("a change to a block holds on this host, but is not saved: %s", error)


def tripping(limits: Limits) -> list[BucketRule]:
    """Those with the strongest action: a weaker one is an early warning."""
    if limits.shadow or not limits.block_for:
        return []
    final = strongest(limit.action for limit in limits.bucket_rules)
    return [limit for limit in limits.bucket_rules if limit.action is final]
