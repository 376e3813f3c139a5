"""`send` and `explain`: a request takes its real path, and the engine gives account of it."""

from typing import Any

from throttled.counting.charge import Charge
from throttled.engine.bill import Trace, overages
from throttled.engine.engine import Engine
from throttled.engine.listing import row_of
from throttled.engine.request import LOGIN, LOGIN_RESULT, SMTP, Request
from throttled.rules.filter_match import compile_filter, for_event, why_not
from throttled.rules.known_events import LOGIN_EVENTS, LOGIN_FAILED, MESSAGE_STAGES, POSTFIX_MESSAGE
from throttled.rules.limits import REFUSALS, Limits
from throttled.rules.throttle import Throttle
from throttled.units import tidy

_FOR_WORKERS = ("exempt_recipients", "charged")


async def send(engine: Engine, request: Request) -> dict[str, Any]:
    request.trace = trace = Trace()
    (outcome,) = await engine.answer([request])
    if request.ability is LOGIN and not request.look:
        result = Request(request.event, LOGIN_RESULT)
        if outcome.action in REFUSALS:
            result.event, result.was_refused = {**request.event, "event": LOGIN_FAILED}, True
        await engine.answer([result])
    details = {k: v for k, v in outcome.details().items() if k not in _FOR_WORKERS}
    return {
        "action": outcome.action.value,
        "delay_ms": outcome.delay_ms,
        **details,
        "matched": trace.matched,
        "blocked": outcome.blocked,
    }


async def explain(engine: Engine, request: Request) -> dict[str, Any]:
    request.look = True
    throttles = list(engine.ruleset.throttles.values())
    answer = await send(engine, request)
    trace = request.trace or Trace()
    if trace.charges and not trace.matched:
        await engine.store.peek(trace.charges)
    entries = []
    for throttle in throttles:
        keys = [_key_entry(c, request) for c in trace.charges if c.limits.name == throttle.name]
        reason = trace.reasons.get(throttle.name)
        entries.append(
            {
                "throttle": throttle.name,
                "matched": bool(keys),
                "reason": None if keys else reason or _mismatch(engine, throttle, request),
                "shadow": throttle.limits.shadow,
                "keys": keys,
            }
        )
    return {**answer, "throttles": entries}


def _mismatch(engine: Engine, throttle: Throttle, request: Request) -> str:
    tree, event, delimiter = throttle.filter.tree, request.event, engine.ruleset.delimiter
    name = event.get("event", "")
    in_message = request.ability is SMTP and name in MESSAGE_STAGES
    if in_message and not for_event(tree, name) and for_event(tree, POSTFIX_MESSAGE):
        event = {**event, "event": POSTFIX_MESSAGE}
    by_country = throttle in engine.ruleset.by_country and for_event(tree, event.get("event", ""))
    if by_country and not engine.ruleset.locate(event):
        return "it has no country, since the GeoIP database does not know its address"
    if request.ability is LOGIN and not for_event(tree, name):
        names = (other for other in LOGIN_EVENTS if for_event(tree, other))
        event = {**event, "event": next(names, name)}
    if compile_filter(tree, delimiter)(event):
        return "the filter matches none of the recipients that count"
    return f"the filter {why_not(tree, event, delimiter)}"


def _key_entry(charge: Charge[Limits], request: Request) -> dict[str, Any]:
    over = {overage.reading.position: overage for overage in overages([charge], request.ability)}
    buckets = []
    for reading in charge.readings():
        row = row_of(charge, charge.before(reading))
        overage = over.get(reading.position)
        buckets.append(
            {
                "bucket": row.bucket,
                "count": row.used,
                "limit": row.limit,
                "period": reading.bucket.period,
                "resets_at": row.resets_at,
                "action": overage.action.value if overage else "allow",
            }
        )
    return {
        "key": charge.key,
        "cost": tidy(max(map(charge.added, charge.readings()))),
        "override": charge.limits.origin,
        "buckets": buckets,
    }
