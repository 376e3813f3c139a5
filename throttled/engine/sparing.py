"""Which recipients of a refused message are exempt, for a source that answers each by itself."""

from throttled.engine.decision import Bill, overages
from throttled.rules.event import Event, recipients_of
from throttled.rules.limits import STRENGTH, Action
from throttled.rules.ruleset import Ruleset


def exempt_recipients(ruleset: Ruleset, event: Event, bill: Bill) -> list[str]:
    """Those that no refusing or holding throttle has counted."""
    refusing = {
        overage.charge.meter.name
        for overage in overages(bill)
        if STRENGTH[overage.action] >= STRENGTH[Action.HOLD] and not overage.charge.meter.shadow
    }
    narrowed = ruleset.exemptions.apply(event)
    if bill.block or not refusing or isinstance(narrowed, str):
        return []
    counted: set[str] = set()
    for route in ruleset.candidates(event):
        if route.throttle.name in refusing and (matched := route.match(narrowed)):
            exemptions = route.throttle.exemptions
            seen = exemptions.apply(matched) if exemptions else matched
            counted.update(() if isinstance(seen, str) else recipients_of(seen))
    return [recipient for recipient in recipients_of(event) if recipient not in counted]
