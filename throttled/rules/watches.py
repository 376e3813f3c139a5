"""What workers are told to report (docs/protocol.md).

A watch's condition is a simplified filter. It may let through more than the filter, never less.
"""

from typing import Any

from throttled.rules.event import RECIPIENT_NAMES
from throttled.rules.filter_match import event_patterns, for_event
from throttled.rules.filter_syntax import Comparison, Negation, Node
from throttled.rules.parts import parts_by_event
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import ALL_FIELDS, Throttle

# Exemptions and blocks look at these, whatever the throttle does.
_ALWAYS = frozenset(("user", "remote_ip"))
_RECIPIENT_FIELDS = frozenset((*RECIPIENT_NAMES, "recipient_count"))
# The daemon reshapes the recipients, and takes out exempt ones, before a filter sees them.
# It also adds the country.
_NOT_PLAIN_TEXT = ("event", "country", "source_location", *_RECIPIENT_FIELDS)

Condition = bool | list[Any]


def rules_for_workers(ruleset: Ruleset) -> dict[str, Any]:
    fields: dict[str, set[str]] = {}
    conditions: dict[str, list[Condition]] = {}
    feedback_fields: set[str] = set()
    for throttle in ruleset.throttles.values():
        needed = needed_fields(ruleset, throttle)
        if throttle.limits.dynamic or throttle.overrides or throttle.plans or throttle.custom:
            feedback_fields |= needed
        for name, tree in _trees_by_event(throttle.filter.tree).items():
            if tree:
                fields.setdefault(name, set()).update(needed)
                conditions.setdefault(name, []).append(tree is True or _condition(tree, True))
    watches = [
        {"event": name, "fields": sorted(fields[name]), "when": _combined("or", conditions[name])}
        for name in fields
    ]
    parts = {
        name: [part for part, throttles in by_part.items() if throttles]
        for name, by_part in parts_by_event(ruleset).items()
        if any(by_part.values())
    }
    return {"watches": watches, "feedback_fields": sorted(feedback_fields), "parts": parts}


def needed_fields(ruleset: Ruleset, throttle: Throttle) -> set[str]:
    fields = throttle.fields() | _ALWAYS
    if ALL_FIELDS in fields:
        return {ALL_FIELDS}
    exempts = ruleset.exemptions.recipients or (
        throttle.exemptions and throttle.exemptions.recipients
    )
    if exempts or not fields.isdisjoint(RECIPIENT_NAMES):
        fields |= _RECIPIENT_FIELDS
    if ruleset.exemptions.senders or (throttle.exemptions and throttle.exemptions.senders):
        fields.add("sender")
    if throttle.cost == "message_count":
        fields.add("cmd_name")  # An APPEND from a worker that does not count messages is one.
    return fields - {"event"}


def _trees_by_event(tree: Node) -> dict[str, Node | bool]:
    terms = event_patterns(tree)
    if terms is None:
        return {"*": tree}
    trees: dict[str, Node | bool] = {}
    for term in terms:
        pattern = term.pattern
        if pattern.literal is not None:
            trees[pattern.literal] = for_event(tree, pattern.literal)
        else:
            trees["*".join(pattern.texts or [pattern.prefix, ""])] = tree
    return trees


def _condition(node: Node, if_unsure: bool) -> Condition:
    if isinstance(node, Comparison):
        texts = node.pattern.texts
        portable = (
            texts is not None
            and node.pattern.literal != ""
            and "".join(texts).isascii()
            and node.operator == "="
            and node.number is None
            and node.network is None
            and node.field not in _NOT_PLAIN_TEXT
        )
        return ["like", node.field, texts] if portable else if_unsure
    if isinstance(node, Negation):
        member = _condition(node.member, not if_unsure)
        return not member if isinstance(member, bool) else ["not", member]
    members = [_condition(member, if_unsure) for member in node.members]
    return _combined(node.operator.lower(), members)


def _combined(operator: str, members: list[Condition]) -> Condition:
    decisive = operator == "or"
    if decisive in members:
        return decisive
    left = [member for member in members if not isinstance(member, bool)]
    if not left:
        return not decisive
    return left[0] if len(left) == 1 else [operator, *left]
