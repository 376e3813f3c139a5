"""What a throttle needs of Dovecot and Postfix, for `throttlectl status` and `doctor`."""

from typing import Any

from throttled.rules.event import RECIPIENT_NAMES
from throttled.rules.filter_match import event_patterns
from throttled.rules.postfix_hooks import stages_for
from throttled.rules.throttle import Throttle


def needs_of(throttle: Throttle) -> dict[str, Any]:
    """What Dovecot and Postfix must report for the throttle to work."""
    names_recipients = not throttle.fields().isdisjoint(RECIPIENT_NAMES)
    exempts_recipients = bool(throttle.exemptions and throttle.exemptions.recipients)
    return {
        "event_names": _event_names(throttle),
        "postfix_stages": stages_for(throttle),
        "needs_recipients": names_recipients or exempts_recipients,
    }


def _event_names(throttle: Throttle) -> list[str]:
    patterns = (term.pattern for term in event_patterns(throttle.filter.tree) or ())
    return list(dict.fromkeys(p.literal or f"{p.prefix}*" for p in patterns)) or ["*"]
