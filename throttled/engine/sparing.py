"""Which recipients of a refused message are exempt, for a source that answers each by itself."""

from throttled.engine.decision import Bill, overages
from throttled.engine.engine import Engine
from throttled.rules.event import Event, recipients_of
from throttled.rules.limits import STRENGTH, Action
from throttled.rules.throttle import Throttle


def exempt_recipients(engine: Engine, event: Event, bill: Bill) -> list[str]:
    """Those that no refusing, holding or blocking throttle has counted."""
    refusing = _refusing(bill)
    narrowed = engine.ruleset.exemptions.apply(event)
    if not refusing or isinstance(narrowed, str):
        return []
    counted: set[str] = set()
    for route in engine.ruleset.candidates(event):
        if route.throttle.name in refusing and (matched := route.match(narrowed)):
            exemptions = route.throttle.exemptions
            seen = exemptions.apply(matched) if exemptions else matched
            if not isinstance(seen, str):
                counted.update(_not_exempted(engine, route.throttle, seen))
    return [recipient for recipient in recipients_of(event) if recipient not in counted]


def _refusing(bill: Bill) -> set[str]:
    if bill.block:
        return {bill.block.met_in} if bill.block.met_in else set()
    return {
        overage.charge.meter.name
        for overage in overages(bill)
        if STRENGTH[overage.action] >= STRENGTH[Action.HOLD] and not overage.charge.meter.shadow
    }


def _not_exempted(engine: Engine, throttle: Throttle, event: Event) -> list[str]:
    """The recipients, without those whose keys are exempt by throttlectl."""
    if not engine.interventions.by_name or "recipient" not in throttle.selector.fields:
        return recipients_of(event)

    def counts(recipient: str) -> bool:
        keys = throttle.selector.keys({**event, "recipients": [recipient]})
        return not engine.interventions.exemption(throttle.name, [key.lower() for key in keys])

    return list(filter(counts, recipients_of(event)))
