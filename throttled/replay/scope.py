"""Which throttles a log can judge, and how well."""

from throttled.rules import messages
from throttled.rules.filter_match import comparisons, event_patterns, for_event
from throttled.rules.known_events import POSTFIX_MESSAGE, SENDMAIL_MESSAGE
from throttled.rules.requirements import requirements_of
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import ALL_FIELDS, Throttle

STAGES = ("postfix_rcpt", "postfix_data", "postfix_end_of_message")
_EVENTS = (*STAGES, POSTFIX_MESSAGE, SENDMAIL_MESSAGE)
_FIELDS = frozenset(
    """
    event user remote_ip country bounce uid sender recipient recipients recipient_count size
    client_address client_name sasl_method sasl_username sasl_sender queue_id instance
    """.split()  # noqa: SIM905
)
_PLACEHOLDER = "@@@"
_SHORTEST_MARK = 8


def why_not_judged(throttle: Throttle) -> str | None:
    trees = [tree for name in _EVENTS if (tree := for_event(throttle.filter.tree, name))]
    if not trees:
        names = requirements_of(throttle)["event_names"]
        return (
            f"replay has no {' or '.join(names)} events" if names != ["*"] else "it counts no mail"
        )
    # A filter's terms for other events do not matter.
    fields = {term.field for tree in trees if tree is not True for term in comparisons(tree)}
    fields |= throttle.custom.fields if throttle.custom else throttle.selector.fields
    fields |= throttle.distinct.fields if throttle.distinct else set()
    fields |= {throttle.cost} if throttle.cost else set()
    lacking = sorted(fields - _FIELDS - {ALL_FIELDS})
    return f"the log does not have {' or '.join(lacking)}" if lacking else None


def doubts(throttle: Throttle) -> list[str]:
    """Why the daemon may count otherwise, for a throttle that is judged."""
    terms = event_patterns(throttle.filter.tree)
    reasons = {
        "it also counts events that replay does not have": terms is None
        or any(term.pattern.literal not in _EVENTS for term in terms),
        "its function gets only the fields that a log has": ALL_FIELDS in throttle.fields(),
        "the log's sizes include the headers that Postfix adds": "size" in throttle.fields(),
        "the log has no spam verdicts to move its limits": throttle.limits.dynamic,
    }
    return [reason for reason, holds in reasons.items() if holds]


def own_refusals(ruleset: Ruleset) -> list[str]:
    """The longest fixed part of each text with which throttled may have refused mail."""
    templates = [each for each in vars(messages).values() if isinstance(each, messages.Template)]
    for throttle in ruleset.throttles.values():
        templates += [limit.message for limit in throttle.limits.bucket_rules if limit.message]
    values = dict.fromkeys(messages.PLACEHOLDERS, _PLACEHOLDER)
    marks = {max(each.render(values).split(_PLACEHOLDER), key=len) for each in templates}
    return [mark for mark in marks if len(mark) >= _SHORTEST_MARK]
