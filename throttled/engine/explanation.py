"""What `send` and `explain` say of an event."""

from typing import Any

from throttled.counting.charge import Charge
from throttled.engine.decision import Bill, Decision, decide, overages, period_of
from throttled.engine.engine import Engine
from throttled.engine.listing import row_of
from throttled.rules.event import Event
from throttled.rules.filter_match import compile_filter, why_not
from throttled.rules.known_events import POSTFIX_EVENTS, POSTFIX_MESSAGE
from throttled.rules.limits import Limits
from throttled.rules.throttle import Throttle
from throttled.units import tidy


def describe(decision: Decision, bill: Bill) -> dict[str, Any]:
    return {
        "action": decision.action.value,
        "delay_ms": decision.delay_ms,
        **decision.details(),
        "matched": list(dict.fromkeys(charge.meter.name for charge in bill)),
        "blocked": bill.block.key if bill.block else None,
    }


async def explain(engine: Engine, event: Event, can_refuse: bool) -> dict[str, Any]:
    """Take the path of a real event, but charge nothing."""
    reasons: dict[str, str] = {}
    bill = engine.plan(event, can_refuse, reasons)
    throttles = list(engine.ruleset.throttles.values())
    if bill:
        await engine.store.peek(bill)
    entries = []
    for throttle in throttles:
        keys = [_key_entry(charge) for charge in bill if charge.meter.name == throttle.name]
        reason = None if keys else reasons.get(throttle.name) or _mismatch(throttle, event)
        entries.append(
            {
                "throttle": throttle.name,
                "matched": bool(keys),
                "reason": reason,
                "shadow": throttle.limits.shadow,
                "keys": keys,
            }
        )
    return {**describe(decide(bill.block, list(overages(bill))), bill), "throttles": entries}


def _mismatch(throttle: Throttle, event: Event) -> str:
    tree = throttle.filter.tree
    if compile_filter(tree)(event):
        return "the filter matches none of the recipients that count"
    if event.get("event") in POSTFIX_EVENTS and compile_filter(tree)(
        event | {"event": POSTFIX_MESSAGE}
    ):
        return f"it counts each message once; explain event={POSTFIX_MESSAGE} shows how"
    return f"the filter {why_not(tree, event)}"


def _key_entry(charge: Charge[Limits]) -> dict[str, Any]:
    over = {overage.reading.position: overage for overage in overages(Bill([charge]))}
    buckets = []
    for reading in charge.readings():
        row = row_of(charge, reading._replace(level=max(reading.level - charge.cost, 0)))
        overage = over.get(reading.position)
        buckets.append(
            {
                "bucket": row.bucket,
                "count": row.used,
                "limit": row.limit,
                "period": period_of(reading),
                "resets_at": row.resets_at,
                "action": overage.action.value if overage else "allow",
            }
        )
    return {
        "key": charge.key,
        "cost": tidy(charge.cost),
        "override": charge.meter.origin,
        "buckets": buckets,
    }
