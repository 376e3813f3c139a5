"""Which throttles can put mail on the queue, as far as their settings show."""

from collections.abc import Iterator, Mapping

from throttled.rules.filter_match import event_patterns
from throttled.rules.known_events import MESSAGE_STAGES, POSTFIX_MESSAGE, SENDMAIL_MESSAGE
from throttled.rules.limits import Action
from throttled.rules.throttle import Throttle


def actions_of(throttle: Throttle) -> set[str]:
    """Its own, and those of its overrides and plans."""

    def written(value: object) -> Iterator[str]:
        if isinstance(value, Mapping) and isinstance(value.get("action"), str):
            yield value["action"].strip().lower()
        members = list(value.values()) if isinstance(value, Mapping) else value
        for member in members if isinstance(members, list) else ():
            yield from written(member)

    return {*(limit.action for limit in throttle.limits.bucket_rules), *written(throttle.settings)}


def queues_smtp(throttle: Throttle) -> bool:
    return Action.QUEUE in actions_of(throttle) and _names(
        throttle, POSTFIX_MESSAGE, *MESSAGE_STAGES
    )


def may_queue(throttle: Throttle) -> bool:
    """For mail from sendmail, the queue also stands in for a delay and a deferral."""
    waits = not actions_of(throttle).isdisjoint((Action.QUEUE, Action.DELAY, Action.DEFER))
    return queues_smtp(throttle) or (waits and _names(throttle, SENDMAIL_MESSAGE))


def _names(throttle: Throttle, *events: str) -> bool:
    terms = event_patterns(throttle.filter.tree) or ()
    return any(term.pattern.matches(event) for term in terms for event in events)
