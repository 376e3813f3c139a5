"""What a throttle needs of Dovecot and Postfix, for `throttlectl status` and `doctor`."""

from typing import Any

from throttled.rules.event import RECIPIENT_NAMES
from throttled.rules.filter_match import event_patterns
from throttled.rules.known_events import LACKING_FIELDS
from throttled.rules.postfix_hooks import stages_for
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import Throttle
from throttled.rules.wildcard import Pattern
from throttled.text import did_you_mean


def requirements_of(throttle: Throttle) -> dict[str, Any]:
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


def hint_for_event(ruleset: Ruleset, name: str) -> str:
    """For an event that an admin has typed: what looks wrong with its name, or ""."""
    named = {name for t in ruleset.throttles.values() for name in _event_names(t)}
    known = [*LACKING_FIELDS, *sorted(name for name in named if "*" not in name)]
    if not name:
        return "the event has no name; give one, as in event=postfix_rcpt"
    if name in known or any(Pattern(pattern).matches(name) for pattern in named - {"*"}):
        return ""
    return f'no source or filter knows the event "{name[:60]}"{did_you_mean(name, known)}'
