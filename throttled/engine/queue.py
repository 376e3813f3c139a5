"""How a message comes to be queued or held, and what it then owes. release.py lets it out.

- The store charges a full `queue` bucket like any other, and the charge is given back here. So the
  throttles that do not queue count the message at once, and can still stop a flood.
- A message that is to wait for one throttle owes all that it has cost any throttle that queues.
- Postfix is told to hold queued mail only once it gives the queue ID. Told earlier, it would strand
  the message if the daemon never heard of it again.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import trio

from throttled.counting.charge import Charge
from throttled.engine.bill import Bill, ChargeList, Overage, outcome_of
from throttled.engine.held import Debt, HeldMail, HeldMessage, Line, State, line_of
from throttled.engine.precedence import Precedence
from throttled.engine.request import ALLOW, HOLD, SMTP, Outcome, Request
from throttled.logs import log_fields
from throttled.rules.event import text_of
from throttled.rules.known_events import STAGES_WITH_QUEUE_ID
from throttled.rules.limits import REFUSALS, Action, Limits
from throttled.rules.messages import BEHIND_OTHERS, TOO_MANY_QUEUED
from throttled.rules.throttle import ALL_FIELDS
from throttled.stores.base import Clock

log = logging.getLogger(__name__)

# Of one message. Further keys, such as those of many recipients, are charged at once.
MAX_DEBTS = 100
_MAX_TEXT = 320
_IDENTITY = ("event", "user", "remote_ip", "sender")
# So many messages may pass while it is unknown whether Postfix asks at DATA at all.
_MESSAGES_IN_DOUBT = 10


class Parking(NamedTuple):
    """Why a message that is still arriving will go on hold, and what it owes so far."""

    outcome: Outcome
    key: str
    throttle: str | None
    reason: str
    lines: Mapping[Line, int] = MappingProxyType({})  # each with its max_queued
    debts: tuple[Debt, ...] = ()

    @property
    def is_queued(self) -> bool:
        return self.outcome.action is Action.QUEUE


class Queue:
    """Turns the outcome of a request into one that the hold queue can carry out, and records it."""

    def __init__(self, precedence: Precedence, held: HeldMail, clock: Clock) -> None:
        self.last_run_at: float | None = None  # of `release --due`
        self.releasing = trio.Lock()
        self._precedence = precedence
        self._held = held
        self._clock = clock
        self._messages_in_doubt = 0

    def is_behind(self, bill: Bill) -> bool:
        return any(line_of(charge) in self._held.waiting for charge in bill)

    def settle(
        self,
        request: Request,
        bill: Bill,
        found: list[Overage],
        outcome: Outcome,
        refunds: ChargeList,
    ) -> Outcome:
        """`found` are the enforced overages."""
        if outcome.action in REFUSALS:
            in_place_of_queue = any(overage.limit.action is Action.QUEUE for overage in found)
            if in_place_of_queue and not any(charge.refuses() for charge in bill):
                refunds += _refundable(bill)
            return outcome
        if request.ability is not SMTP and request.ability is not HOLD:
            return outcome
        paced = [charge for charge in bill if self._is_paced(charge, request, found)]
        over = {overage.charge for overage in found if overage.action is Action.QUEUE}
        waits = [c for c in paced if c in over or line_of(c) in self._held.waiting]
        parking = _parking(request, bill, found, outcome, waits)
        if parking is None:
            return outcome
        queue_id = request.session.queue_id() if request.session else None
        if parking.is_queued:
            full = None if queue_id in self._held.by_id else self._why_full(parking, waits)
            if request.ability is HOLD and full:
                held = replace(parking.outcome, action=Action.HOLD)
                parking = parking._replace(outcome=held, reason=full)
            elif request.ability is SMTP and (full or not self._has_queue(request, bill, queue_id)):
                refunds += _refundable(bill)
                return _deferral(found, outcome, bool(full))
        earlier = message.paid if (message := bill.message) and not message.parking else []
        paced += [charge for charge in earlier if charge.limits.queues]
        parking, bill.postponed = _with_debts(parking, waits, paced)
        parking = self._with_other_keys(parking, [*bill, *earlier])
        refunds += bill.postponed
        if message:
            message.parking = parking
        return self._carry_out(request, queue_id, parking, outcome)

    def _with_other_keys(self, parking: Parking, charges: ChargeList) -> Parking:
        """As debts of nothing, so that a block of any of the sender's keys keeps the message."""
        debts = {debt.line: debt for debt in parking.debts}
        for line in map(line_of, charges):
            throttle = self._precedence.ruleset.throttles.get(line[0])
            if throttle and "recipient" not in throttle.selector.fields and len(debts) < MAX_DEBTS:
                debts.setdefault(line, Debt(*line, 0))
        return parking._replace(debts=tuple(debts.values()))

    def _is_paced(self, charge: Charge[Limits], request: Request, found: list[Overage]) -> bool:
        if charge.limits.queues or charge.limits.shadow or request.ability is SMTP:
            return charge.limits.queues
        # Mail that cannot be refused is not to use up what a refusal would have left.
        return line_of(charge) in self._held.waiting or any(
            overage.charge is charge and overage.limit.action not in (Action.TAG, Action.HOLD)
            for overage in found
        )

    def _has_queue(self, request: Request, bill: Bill, queue_id: str | None) -> bool:
        if bill.message is None or request.session is None:
            return bill.message is not None
        if queue_id is None or self._held.journal.error:
            return False
        if request.event["event"] in STAGES_WITH_QUEUE_ID:
            return bool(queue_id)
        if bill.message.parking or request.session.has_asked_late():
            return True
        self._messages_in_doubt += 1
        return self._messages_in_doubt <= _MESSAGES_IN_DOUBT

    def _why_full(self, parking: Parking, waits: ChargeList) -> str | None:
        for line, most in {**parking.lines, **_lines(waits)}.items():
            if self._held.waiting[line] >= most:
                return f"{line[0]}: max_queued ({most}) was reached"
        return None if self._held.has_room() else "too many messages were waiting"

    def _carry_out(
        self, request: Request, queue_id: str | None, parking: Parking, outcome: Outcome
    ) -> Outcome:
        is_early = request.ability is SMTP and request.event["event"] not in STAGES_WITH_QUEUE_ID
        if is_early and parking.is_queued and request.session:
            return Outcome(Action.TAG, 0, outcome.scores) if outcome.scores else ALLOW
        if queue_id and not request.look:
            self._record(request, queue_id, parking)
        if parking.is_queued or outcome.action is Action.QUEUE or request.ability is HOLD:
            return replace(parking.outcome, scores=outcome.scores)
        # Postfix has been told to hold it, or is about to be.
        return outcome

    def _record(self, request: Request, queue_id: str, parking: Parking) -> None:
        known = self._held.by_id.get(queue_id)
        known = known if known and known.state is State.CLAIMED else None
        if known and (known.is_queued, known.debts) == (parking.is_queued, parking.debts):
            return
        # After a restart, an admin's function must be asked for the key's limits again.
        throttles = map(self._precedence.ruleset.throttles.get, {d.throttle for d in parking.debts})
        names = [name for each in throttles if each and each.custom for name in each.custom.fields]
        names = [*request.event] if ALL_FIELDS in names else [*_IDENTITY, *names]
        event = {n: text_of(request.event[n])[:_MAX_TEXT] for n in names if n in request.event}
        self._held.add(
            HeldMessage(
                *(queue_id, self._clock(), parking.is_queued, parking.key, parking.throttle),
                *(parking.reason, event, parking.debts, tuple(parking.lines)),
            )
        )
        if not known:
            facts = {"queue_id": queue_id, "key": parking.key, "reason": parking.reason}
            log_fields(log, logging.INFO, "queued" if parking.is_queued else "held", facts)


def _lines(charges: ChargeList) -> dict[Line, int]:
    return {line_of(charge): charge.limits.max_queued for charge in charges}


def _refundable(bill: Bill) -> ChargeList:
    return [charge for charge in bill if not charge.limits.count_refused]


def _parking(
    request: Request, bill: Bill, found: list[Overage], outcome: Outcome, waits: ChargeList
) -> Parking | None:
    """The first reason counts, until a hold overrules the queue."""
    before = bill.message.parking if bill.message else None
    pending = bill.message.hold if bill.message else None
    hold = next((each for each in (outcome, pending) if each and each.action is Action.HOLD), None)
    if before and not (before.is_queued and hold):
        return before
    action = Action.HOLD if hold else Action.QUEUE
    user = text_of(request.event.get("user")).lower()[:_MAX_TEXT]
    if bill.block and hold:
        met = (Debt(bill.blocked_in, bill.block.key, 0),) if bill.blocked_in else ()
        return Parking(hold, user or bill.block.key, bill.blocked_in, "blocked", debts=met)
    if overage := next((each for each in found if each.action is action), None):
        name, key = line_of(overage.charge)
        reason = "{throttle}: over {limit} in {period}".format(**overage.facts())
        parking = Parking(hold or outcome, key, name, reason, debts=(Debt(name, key, 0),))
    elif hold:
        parking = Parking(hold, user, None, hold.message or "")
    elif waits:
        name, key = line_of(waits[0])
        queued = Outcome(action, message=BEHIND_OTHERS.render({}))
        parking = Parking(queued, key, name, f"{name}: behind earlier messages")
    else:
        return None
    return parking._replace(debts=parking.debts + before.debts) if before else parking


def _with_debts(
    parking: Parking, waits: ChargeList, paced: Sequence[Charge[Limits]]
) -> tuple[Parking, dict[Charge[Limits], None]]:
    """Also returns the charges that have become debts."""
    debts = {debt.line: debt for debt in parking.debts}
    owed: dict[Charge[Limits], None] = {}
    for charge in dict.fromkeys([*waits, *paced]):
        line = line_of(charge)
        if line in debts or len(debts) < MAX_DEBTS:
            debt = debts.get(line, Debt(*line, 0))
            digests = tuple(dict.fromkeys([*debt.digests, *charge.digests]))
            debts[line] = Debt(*line, len(digests) or debt.cost + charge.cost, digests)
            owed[charge] = None
    lines = {**parking.lines, **_lines([charge for charge in waits if charge in owed])}
    return parking._replace(lines=lines, debts=tuple(debts.values())), owed


def _deferral(found: list[Overage], outcome: Outcome, is_full: bool) -> Outcome:
    if outcome.action is Action.QUEUE and not is_full:
        return outcome_of(
            [o._replace(action=Action.DEFER) if o.action is Action.QUEUE else o for o in found]
        )
    text = TOO_MANY_QUEUED if is_full else BEHIND_OTHERS
    return Outcome(
        Action.DEFER,
        scores=outcome.scores,
        message=text.render({}),
        smtp_status=text.smtp_status(Action.DEFER),
    )
