"""The path of every event: `plan` finds its charges, and `decide` settles them in the store."""

import time
from collections.abc import Collection, Sequence

from throttled.counting.charge import Charge
from throttled.engine.alerts import Alerts
from throttled.engine.decision import ALLOW, Bill, Decision, decide, overages
from throttled.engine.interventions import Interventions, is_delivery
from throttled.engine.peaks import Peaks
from throttled.engine.statistics import Statistics
from throttled.engine.tripwire import Tripwire
from throttled.rules.event import Event
from throttled.rules.limits import REFUSALS, Action, Limits, strongest
from throttled.rules.ruleset import Ruleset
from throttled.stores.base import Clock, Note, Store


class Engine:
    def __init__(self, ruleset: Ruleset, store: Store, clock: Clock = time.time) -> None:
        self.store = store
        self.clock = clock
        self.interventions = Interventions(ruleset, clock)
        self.tripwire = Tripwire(self.interventions, store, clock)
        self.alerts = Alerts()
        self.peaks = Peaks()
        self.statistics = Statistics()
        store.on_note = self._on_note
        self.ruleset = ruleset
        self.configure(ruleset)

    def configure(self, ruleset: Ruleset) -> None:
        for name, throttle in ruleset.throttles.items():
            if throttle.custom and (older := self.ruleset.throttles.get(name)):
                throttle.given.update(older.given)
        self.ruleset = ruleset
        self._can_trip = any(throttle.limits.block_for for throttle in ruleset.throttles.values())
        self.interventions.configure(ruleset)
        self.peaks.configure(ruleset, self.clock())

    def plan(
        self,
        event: Event,
        can_refuse: bool = True,
        reasons: dict[str, str] | None = None,
        without: Collection[str] | None = None,
    ) -> Bill:
        """`reasons` is told why each throttle whose filter matches has no charge.

        The throttles named in `without` do not see the event, so their blocks do not either.
        """
        bill = Bill()
        routes = self.ruleset.candidates(event)
        if without:
            routes = [route for route in routes if route.throttle.name not in without]
        if routes:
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
            if self._can_trip and is_delivery(event):
                bill.is_delivery = True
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

    def _on_note(self, name: str, note: Note | None) -> None:
        removed = None if note else self.interventions.by_name.get(name)
        self.interventions.on_note(name, note)
        if removed and removed.tripped and (removed.until or 0) > self.clock():
            # It may have been lifted on another host, which cannot reach what this one keeps.
            self.alerts.forget(removed.tripped, removed.key)
            throttle = self.ruleset.throttles.get(removed.tripped)
            if throttle and throttle.limits.local:
                self.tripwire.reset_later(throttle.limits, removed.key)

    def _enforce(self, bill: Bill) -> Decision:
        found = list(overages(bill))
        decision = decide(bill.block, found)
        refused = decision.action in REFUSALS
        asked: dict[Charge[Limits], list[Action]] = {}
        for overage in found:
            throttle = self.ruleset.throttles.get(overage.charge.meter.name)
            # Anyone can flood a mailbox, and must not lock its owner out by that.
            by_user = throttle is not None and throttle.type == "user" and not bill.is_delivery
            self.alerts.notice(overage, self.tripwire.check(overage, by_user, refused))
            asked.setdefault(overage.charge, []).append(overage.action)
        for charge, actions in asked.items():
            self.statistics.over[charge.meter.name, strongest(actions), charge.meter.shadow] += 1
        self.statistics.blocked += bill.block is not None
        if decision.delay_ms:
            self.statistics.delay.add(decision.delay_ms / 1000)
        return decision
