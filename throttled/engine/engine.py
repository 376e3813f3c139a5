"""The path of every event: `plan` finds its charges, and `decide` settles them in the store."""

import logging
import math
import time
from collections.abc import Sequence

import trio

from throttled.counting.charge import Charge
from throttled.engine.alerts import Alerts
from throttled.engine.audit import audit
from throttled.engine.decision import ALLOW, Bill, Decision, decide, overages
from throttled.engine.interventions import MAX_INTERVENTIONS, Intervention, Interventions, plain_key
from throttled.engine.peaks import Peaks
from throttled.engine.statistics import Statistics
from throttled.rules.event import Event
from throttled.rules.limits import STRENGTH, Action, Limits
from throttled.rules.ruleset import Ruleset
from throttled.stores.base import Clock, Store, StoreError

log = logging.getLogger(__name__)

# Automatic blocks leave room, so that a flood cannot keep an admin from acting.
_MAX_AUTOMATIC = MAX_INTERVENTIONS - 1000


class Engine:
    def __init__(self, ruleset: Ruleset, store: Store, clock: Clock = time.time) -> None:
        self.store = store
        self.clock = clock
        self.interventions = Interventions(ruleset, clock)
        self.alerts = Alerts(self._block_automatically)
        self.peaks = Peaks()
        self.statistics = Statistics()
        self._to_save, self._unsaved = trio.open_memory_channel[Intervention](math.inf)
        store.on_note = self.interventions.on_note
        self.configure(ruleset)

    def configure(self, ruleset: Ruleset) -> None:
        self.ruleset = ruleset
        self.interventions.configure(ruleset)
        self.peaks.configure(ruleset, self.clock())

    def plan(
        self, event: Event, can_refuse: bool = True, reasons: dict[str, str] | None = None
    ) -> Bill:
        """`reasons` is told why each throttle whose filter matches has no charge."""
        bill = Bill()
        if routes := self.ruleset.candidates(event):
            counted = self.ruleset.exemptions.apply(event)
            for route in routes:
                if isinstance(counted, str):
                    if reasons is not None and route.match(event):
                        reasons[route.throttle.name] = counted
                elif matched := route.match(counted):
                    charges = route.throttle.charges(matched, can_refuse)
                    if not isinstance(charges, str):
                        bill += charges
                    elif reasons is not None:
                        reasons[route.throttle.name] = charges
        if self.interventions.by_name:
            self.interventions.apply(event, bill, can_refuse, reasons)
        return bill

    async def decide(self, bills: Sequence[Bill]) -> list[Decision]:
        """Charge the bills in order, each all or nothing. Never waits for the disk."""
        started = time.perf_counter()
        for bill in bills:
            if bill.block and bill.block.can_refuse:
                bill.clear()
        if charged := [bill for bill in bills if bill]:
            await self.store.charge(charged)
        decisions = []
        weighed, observe = self.statistics.weighed, self.peaks.observe
        for bill in bills:
            within_limits = bill.block is None
            for charge in bill:
                weighed[charge.meter.name] += 1
                observe(charge)
                if charge.usage > 1:
                    within_limits = False
            decisions.append(ALLOW if within_limits else self._enforce(bill))
        self.statistics.events += len(bills)
        self.statistics.latency.add(time.perf_counter() - started, len(bills))
        return decisions

    async def feedback(self, event: Event, spam: bool) -> int:
        """Move the dynamic limits of the event's keys, and return how many keys that was."""
        if "event" in event:
            throttles = [r.throttle for r in self.ruleset.candidates(event) if r.match(event)]
        else:
            throttles = list(self.ruleset.throttles.values())
        counted = self.ruleset.exemptions.apply(event)
        if isinstance(counted, str):
            return 0
        bill = Bill()
        for throttle in throttles:
            # A verdict has no size, but must still find the keys of a throttle with a cost.
            charges = throttle.charges(
                {**counted, throttle.cost: 1} if throttle.cost else counted, False
            )
            bill += [] if isinstance(charges, str) else charges
        self.interventions.apply(event, bill, False, None)
        dynamic = [Charge(charge.meter, charge.key, 0) for charge in bill if charge.meter.dynamic]
        if dynamic:
            await self.store.feedback(dynamic, spam)
        return len(dynamic)

    def limits_for(self, throttle: str, key: str) -> Limits | None:
        found = self.ruleset.throttles.get(throttle)
        if found and self.interventions.by_name:
            return self.interventions.override(throttle, key) or found.limits_for(key)
        return found.limits_for(key) if found else None

    async def save_automatic_blocks(self) -> None:
        """Runs until cancelled, off the path of decisions."""
        async with trio.open_nursery() as nursery:
            async for block in self._unsaved:
                nursery.start_soon(self._save, block)

    async def _save(self, block: Intervention) -> None:
        try:
            if self.interventions.by_name.get(block.name) is block:
                await self.store.put_note(block.name, block.as_note())
        except StoreError as error:
            log.error("the block of %s holds on this host, but is not saved: %s", block.key, error)

    def _enforce(self, bill: Bill) -> Decision:
        found = list(overages(bill))
        strongest: dict[Charge[Limits], Action] = {}
        for overage in found:
            self.alerts.notice(overage)
            actions = (overage.action, strongest.get(overage.charge, Action.ALLOW))
            strongest[overage.charge] = max(actions, key=STRENGTH.__getitem__)
        for charge, action in strongest.items():
            self.statistics.over[charge.meter.name, action, charge.meter.shadow] += 1
        decision = decide(bill.block, found)
        self.statistics.blocked += bill.block is not None
        if decision.delay_ms:
            self.statistics.delay.add(decision.delay_ms / 1000)
        return decision

    def _block_automatically(self, limits: Limits, key: str, until: float) -> None:
        # A user is one person everywhere. Other keys mean something only to their own throttle.
        throttle = self.ruleset.throttles.get(limits.name)
        scope = None if throttle and throttle.type == "user" else limits.name
        by = f"throttle {limits.name}"
        block = Intervention("block", plain_key(key), scope, until, self.clock(), by)
        if block.name in self.interventions.by_name:
            return
        if len(self.interventions.by_name) >= _MAX_AUTOMATIC:
            log.error("%s is not blocked: there are %d blocks already", key, _MAX_AUTOMATIC)
            return
        self.interventions.put(block.name, block)
        audit("block", block.key, by, scope, until, automatic=True)
        self._to_save.send_nowait(block)
