"""The path of every request, from `answer` down."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from throttled.counting.charge import BucketSet, Charge
from throttled.engine.alerts import Alerts
from throttled.engine.bill import (
    Bill,
    ChargeList,
    Overage,
    enforced,
    outcome_of,
    outcome_of_block,
    overages,
)
from throttled.engine.blocks import Blocks, tripping
from throttled.engine.held import HeldMail
from throttled.engine.interventions import Interventions
from throttled.engine.logins import OWN_BUCKET_SETS, Logins, in_whole_seconds
from throttled.engine.messages import Messages
from throttled.engine.peaks import Peaks
from throttled.engine.precedence import Precedence
from throttled.engine.queue import Queue
from throttled.engine.request import (
    ALLOW,
    HOLD,
    LOGIN,
    LOGIN_RESULT,
    SMTP,
    Outcome,
    Request,
    Session,
)
from throttled.engine.statistics import Statistics
from throttled.engine.waiting import Waiting, deferral_in_place_of
from throttled.logs import log_fields
from throttled.rules.event import Event
from throttled.rules.limits import REFUSALS, STRENGTH, Action, Limits, strongest
from throttled.rules.parts import next_instalment
from throttled.rules.ruleset import Ruleset
from throttled.stores.base import Clock, Store

log = logging.getLogger(__name__)


class Engine:
    """Decides for every source, so that the same question always gets the same answer.

    It owns the rules in force, the interventions, and all that spans several requests. The counts
    are the store's. Whoever makes an engine runs its store, and `blocks.run` beside it.
    """

    def __init__(self, ruleset: Ruleset, store: Store, clock: Clock = time.time) -> None:
        self.store = store
        self.clock = clock
        self.ruleset = ruleset
        self.alerts = Alerts()
        self.peaks = Peaks()
        self.statistics = Statistics()
        self.waiting = Waiting()
        self.interventions = Interventions(ruleset, clock)
        self.precedence = Precedence(ruleset, self.interventions)
        self.blocks = Blocks(self.interventions, self.precedence, self.alerts, store, clock)
        self.held = HeldMail()
        self.queue = Queue(self.precedence, self.held, clock)
        self._messages = Messages(self.precedence, clock)
        self._logins = Logins(self.precedence, store)
        store.on_note = self.blocks.on_note
        store.bucket_set_of = self._bucket_set_of
        self.configure(ruleset)

    def configure(self, ruleset: Ruleset) -> None:
        former = self.ruleset.throttles
        for name, throttle in ruleset.throttles.items():
            if throttle.custom and name in former:
                throttle.given.update(former[name].given)
        self.ruleset = self.precedence.ruleset = ruleset
        self.alerts.configure(ruleset)
        self.interventions.configure(ruleset)
        self._messages.configure(ruleset)
        self._logins.configure(ruleset)
        self.peaks.configure(ruleset, self.clock())
        self.blocks.review(former)

    async def answer(self, requests: Sequence[Request]) -> list[Outcome]:
        """Decide in order, and charge each request all or nothing. Never waits for the disk.

        A source tells its server to hold a message only after `held.journal.saved`. Without the
        record, a crash would strand that message.
        """
        started = time.perf_counter()
        if logins := [request for request in requests if request.ability.is_login]:
            await self._logins.recognise(logins)
        bills = await self._weigh(requests)
        statistics = self.statistics
        outcomes: list[Outcome] = []
        counted: ChargeList = []
        refunds: ChargeList = []
        events = 0
        for request, bill in zip(requests, bills, strict=True):
            outcome = self._conclude(request, bill, refunds)
            outcomes.append(outcome)
            if request.look:
                continue
            if request.ability is not LOGIN:
                events += 1
                counted += bill
                if self.alerts.warn_at:
                    self.alerts.notice_near(bill, outcome.action in REFUSALS)
            elif outcome.action in REFUSALS:
                # An attempt is counted by its result, but that passes by those that refused it.
                counted += [c for c in bill if c.usage > 1 and not c.limits.count_refused]
        self.peaks.observe(counted)
        statistics.add(events, counted, time.perf_counter() - started)
        if refunds:
            await self.store.give_back([*filter(self._still_fits, dict.fromkeys(refunds))])
        return outcomes

    def end_session(self, session: Session) -> None:
        self._messages.end(session)

    async def feedback(self, event: Event, spam: bool) -> int:
        """Move the dynamic limits of the event's keys, and return how many keys that was."""
        if "event" in event:
            throttles = [r.throttle for r in self.ruleset.candidates(event) if r.match(event)]
        else:
            throttles = list(self.ruleset.throttles.values())
        dynamic = [
            Charge(limits, key, 0)
            for key, limits in self.precedence.keys_of_verdict(event, throttles)
            if limits.dynamic
        ]
        if dynamic:
            await self.store.feedback(dynamic, spam)
        return len(dynamic)

    async def _weigh(self, requests: Sequence[Request]) -> list[Bill]:
        """Make each request's bill, and have the store settle it or only look at it."""
        bills, to_charge = [], []
        to_look: ChargeList = []
        for request in requests:
            ability = request.ability
            if ability is SMTP:
                bill = self._messages.plan(request)
            elif ability.is_login:
                bill = self._logins.plan(request)
            else:
                bill = self.precedence.bill_for(request, request.event)
            bills.append(bill)
            is_stopped = bill.block and ability.when_blocked is not Action.DELAY
            if request.trace:
                request.trace.charges = [*bill]
                names = dict.fromkeys(charge.limits.name for charge in bill)
                request.trace.matched = [] if is_stopped else [*names]
            if is_stopped:
                bill.clear()
            elif request.look or ability is LOGIN:
                to_look += bill
            elif bill:
                to_charge.append(bill)
        if to_charge:
            await self.store.charge(to_charge)
        if to_look:
            await self.store.peek(to_look)
        return bills

    def _conclude(self, request: Request, bill: Bill, refunds: ChargeList) -> Outcome:
        message = bill.message
        is_plain = not (
            bill.block
            or bill.settled
            or (message and (message.parking or message.hold))
            or (self.held.waiting and self.queue.is_behind(bill))
        )
        for charge in bill:
            if charge.usage > 1.0:
                is_plain = False
        if is_plain and message is None and not request.paced_by:
            return ALLOW
        refunds = [] if request.look else refunds
        if request.ability is SMTP and message is None and not bill.settled:
            self._messages.begin_late(request, bill)
        outcome = ALLOW if is_plain else self._decide(request, bill, refunds)
        if request.ability is SMTP:
            return self._messages.conclude(request, bill, outcome, refunds)
        return replace(outcome, instalment=next_instalment(bill)) if request.paced_by else outcome

    def _decide(self, request: Request, bill: Bill, refunds: ChargeList) -> Outcome:
        found = list(overages(bill, request.ability))
        in_force = enforced(found)
        if bill.settled:
            outcome = bill.settled
        elif bill.block:
            outcome = outcome_of_block(bill.block, in_force, request.ability, self.clock())
            outcome = self.queue.settle(request, bill, [], outcome, refunds)
        else:
            outcome = self.queue.settle(request, bill, in_force, outcome_of(in_force), refunds)
            if (
                outcome.delay_ms
                and request.ability is SMTP
                and not self._wait(request, in_force, outcome)
            ):
                outcome = deferral_in_place_of(outcome)
                refunds += [charge for charge in bill if not charge.limits.count_refused]
        if request.ability is LOGIN:
            outcome = in_whole_seconds(outcome)
            found = in_force if outcome.action in REFUSALS else []
        if not request.look:
            self._report(request, bill, found, outcome, refunds)
        is_worker = request.ability is not SMTP and request.ability is not HOLD
        if outcome.message and is_worker and "recipients" in request.event:
            outcome = self._sparing_exempt_recipients(request, bill, in_force, outcome)
        return outcome

    def _sparing_exempt_recipients(
        self, request: Request, bill: Bill, found: list[Overage], outcome: Outcome
    ) -> Outcome:
        """For a source that asks once about all recipients, and can answer each by itself."""
        stopping = {
            o.charge.limits.name for o in found if STRENGTH[o.action] > STRENGTH[Action.DELAY]
        }
        exempt = self.precedence.exempt_recipients(
            request.event, [bill.blocked_in] if bill.blocked_in else stopping
        )
        refused = outcome.action in REFUSALS
        charged = {
            c.limits.name for c in bill if exempt and (c.limits.count_refused or not refused)
        }
        return replace(outcome, exempt_recipients=exempt, charged=sorted(charged) or None)

    def _wait(self, request: Request, found: list[Overage], delay: Outcome) -> bool:
        """Take a place among the delayed requests, if there is one."""
        keys = list({overage.charge.key for overage in found if overage.action is Action.DELAY})
        now = self.clock()
        has_room = self.waiting.has_room(keys, now)
        if request.session and has_room:
            self.waiting.add(keys, now + delay.delay_ms / 1000)
        elif request.session:
            log_fields(log, logging.WARNING, "too many waiting, so deferred", {"key": keys[0]})
        return has_room

    def _report(
        self,
        request: Request,
        bill: Bill,
        found: list[Overage],
        outcome: Outcome,
        refunds: ChargeList,
    ) -> None:
        """Make the blocks, alerts and figures that follow from a request."""
        # One message that is merely too large is no reason for a block, now or at the next one.
        is_stopped = outcome.action in REFUSALS
        too_large = {
            o.charge
            for o in found
            if is_stopped or o.action is Action.QUEUE
            if o.never_fits and (final := tripping(o.charge.limits))
            if o.limit in final or o.action in REFUSALS
        }
        if request.ability is not LOGIN:
            refunds += [
                charge for charge in too_large if is_stopped and charge.limits.count_refused
            ]
        asked: dict[Charge[Limits], list[Action]] = {}
        for overage in found:
            cause = None if overage.charge in too_large else request.event
            if cause and request.ability is LOGIN:
                cause = self._logins.cause_of(overage, request, bill)
            self.alerts.notice(overage, self.blocks.trip(overage, cause) if cause else None)
            asked.setdefault(overage.charge, []).append(overage.action)
        for charge, actions in asked.items():
            self.statistics.over[charge.limits.name, strongest(actions), charge.limits.shadow] += 1
        self.statistics.blocked += outcome.blocked is not None and not request.was_refused
        if outcome.delay_ms and request.ability is not LOGIN_RESULT:
            self.statistics.delay.add(outcome.delay_ms / 1000)

    def _bucket_set_of(self, name: str, key: str) -> BucketSet | None:
        return OWN_BUCKET_SETS.get(name) or self.precedence.limits_of(name, key)

    def _still_fits(self, charge: Charge[Limits]) -> bool:
        """Giving back to buckets that have since been replaced would drop the new ones' counts."""
        limits = self.precedence.limits_of(charge.limits.name, charge.key)
        return limits is not None and limits.layout.signature == charge.limits.layout.signature
