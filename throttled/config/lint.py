"""Warnings about throttles that are valid, but do not do what their author hopes."""

import re
from collections.abc import Iterator, Mapping

from throttled.config.buckets import FACTORS
from throttled.config.lint_filters import comparison_doubt
from throttled.config.lint_keys import lint_keys
from throttled.rules.filter_match import assuming, comparisons, event_patterns, for_event
from throttled.rules.filter_syntax import Comparison
from throttled.rules.known_events import (
    LACKING_FIELDS,
    LOGIN_FAILED,
    POSTFIX_EVENTS,
    POSTFIX_FIELDS,
    POSTFIX_MESSAGE,
)
from throttled.rules.limits import Action
from throttled.rules.queueing import actions_of, may_queue
from throttled.rules.throttle import Throttle
from throttled.text import did_you_mean

_ADVICE = {
    ("mail_delivery_finished", "recipient"): '; its recipient is the user, so use type = "user"',
    ("mail_delivery_finished", "size"): "; use message_size",
    ("lmtp_command_finished", "user"): '; use type = "global", or event=mail_delivery_finished',
    ("postfix_rcpt", "recipient_count"): "; leave `cost` out, or use event=postfix_data",
}
_NUMBER_FOR = {
    **dict.fromkeys(("recipient", "recipients", "rcpts"), 'write "recipient_count"'),
    **dict.fromkeys(("event", "user", "sender"), "leave `cost` out"),
}
_AMOUNTS = ("short_bucket_max_count", "long_bucket_max_count", "max_count", "burst", "rate")
_BYTES = re.compile(r"\s*[0-9.]+\s*[kmgt]i?b", re.IGNORECASE)


def lint(throttle: Throttle) -> Iterator[tuple[str, str]]:
    """Yields the setting that each warning is about, and its text."""
    tree = throttle.filter.tree
    if throttle.filter.mixes_and_or:
        yield (
            "filter",
            'AND and OR are mixed without parentheses; "a OR b AND c" means "(a OR b) AND c"',
        )
    if not throttle.custom and not throttle.limits.dynamic:
        for factor in FACTORS:
            if factor in throttle.settings and "dynamic_rate_limit" not in throttle.settings:
                yield factor, "has no effect without dynamic_rate_limit = true"
    yield from lint_keys(throttle)
    yield from _lint_cost(throttle)
    yield from _lint_message(throttle)
    for doubt in filter(None, map(comparison_doubt, comparisons(tree))):
        yield "filter", doubt
    yield from _lint_logins(throttle)
    terms = event_patterns(tree)
    if terms is None:
        yield "filter", "names no event, so workers report all kinds; add event=NAME"
        return
    yield from _lint_queue(throttle)
    names = list(dict.fromkeys(filter(None, (term.pattern.literal for term in terms))))
    live = [name for name in names if for_event(tree, name)]
    if not live and all(term.pattern.literal for term in terms):
        yield "filter", "can never match, since an event has only one name"
    for name in live:
        yield from _lint_for_event(throttle, name)
    if live and set(live) <= set(POSTFIX_EVENTS):
        for field in sorted(throttle.fields() - {"*", *POSTFIX_FIELDS}):
            hint = did_you_mean(field, POSTFIX_FIELDS)
            yield "filter", f"Postfix is not known to send a field {field}{hint}"


def _lint_logins(throttle: Throttle) -> Iterator[tuple[str, str]]:
    terms = event_patterns(throttle.filter.tree) or ()
    if throttle.custom or not any(term.pattern.matches(LOGIN_FAILED) for term in terms):
        return
    refuses = throttle.limits.block_for or actions_of(throttle) - {Action.TAG, Action.DELAY}
    if refuses and throttle.selector.fields.isdisjoint(("remote_ip", "password_hash")):
        yield (
            "selector" if throttle.type == "selector" else "type",
            "with a few wrong passwords, anyone can lock a user out wherever they have not logged "
            'in before; use type = "ip" or selector = "user;ip", or only delay',
        )


def _lint_queue(throttle: Throttle) -> Iterator[tuple[str, str]]:
    if may_queue(throttle):
        return
    if Action.QUEUE in actions_of(throttle):
        yield "action", "only mail through Postfix can be queued; here `queue` defers or delays"
    elif "max_queued" in throttle.settings and not throttle.custom:
        yield "max_queued", 'has no effect without action = "queue"'


def _lint_cost(throttle: Throttle) -> Iterator[tuple[str, str]]:
    if throttle.cost in _NUMBER_FOR:
        advice = _NUMBER_FOR[throttle.cost]
        yield "cost", f"{throttle.cost} is no number, so every event is skipped; {advice}"
    if throttle.cost in (None, "recipient_count", "message_count"):
        for holder in (throttle.settings, *throttle.settings.get("buckets", ())):
            for setting in _AMOUNTS:
                if size := _BYTES.match(str(holder.get(setting))):
                    yield (
                        setting if holder is throttle.settings else "buckets",
                        f'"{size[0].strip()}" is a size, but no bytes are counted; write '
                        'cost = "size" for Postfix, or cost = "net_out_bytes" for Dovecot',
                    )


def _lint_message(throttle: Throttle) -> Iterator[tuple[str, str]]:
    settings = throttle.settings
    if "message" in settings and not throttle.custom and not _has_action(settings):
        yield "message", 'is for refusals, but the default action is a delay; add action = "defer"'


def _has_action(node: object) -> bool:
    if isinstance(node, Mapping):
        return "action" in node or any(map(_has_action, node.values()))
    return isinstance(node, list) and any(map(_has_action, node))


def _lint_for_event(throttle: Throttle, name: str) -> Iterator[tuple[str, str]]:
    if name not in LACKING_FIELDS:
        postfix = name.lower().startswith("postfix_")
        hint = did_you_mean(name, LACKING_FIELDS, cutoff=0.6 if postfix else 0.93)
        if postfix or hint:
            yield "filter", f"may never match: no event {name} is known{hint}"
        return
    lacking = LACKING_FIELDS[name]
    key_setting = "selector" if throttle.type == "selector" else "type"
    needs = [(key_setting, field) for field in sorted(throttle.selector.fields)]
    if throttle.distinct:
        needs += (("distinct", field) for field in sorted(throttle.distinct.fields))
    for setting, field in (*needs, ("cost", throttle.cost)):
        if field in lacking:
            advice = _ADVICE.get((name, field), "")
            yield setting, f"can never apply to {name}, which has no {field}{advice}"

    def known(term: Comparison) -> bool | None:
        if term.field == "event":
            return bool(term.pattern.matches(name))
        zero = term.field in ("size", "recipient_count")
        return term.pattern.literal == "" if term.field in lacking and not zero else None

    if assuming(throttle.filter.tree, known) is False:
        fields = sorted({term.field for term in comparisons(throttle.filter.tree)} & lacking)
        yield "filter", f"can never match {name}, which has no {' or '.join(fields)}"
    if name == "lmtp_command_finished":
        for field in sorted(throttle.fields() & {"sender", "recipient", "recipient_count", "size"}):
            yield "filter", f"applies only to Python's LmtpHook: Dovecot's {name} has no {field}"
    refuses = any(limit.bucket.refuses for limit in throttle.limits.bucket_rules)
    if name == POSTFIX_MESSAGE and refuses and "recipient" in throttle.selector.fields:
        yield key_setting, "one recipient's refusal holds for the whole message; use postfix_rcpt"
    actions = {limit.action for limit in throttle.limits.bucket_rules}
    if name in ("postfix_connect", "postfix_helo") and actions & {Action.HOLD, Action.TAG}:
        yield "action", f"Postfix forgets a hold or a header from {name}; use postfix_message"
    if name == "postfix_end_of_message":
        if Action.TAG in actions:
            yield "action", "Postfix cannot add a header at the end of a message; use postfix_data"
    elif name in POSTFIX_EVENTS and throttle.cost == "size" and "size" not in lacking:
        yield "cost", f"at {name} the size is the client's claim; use postfix_end_of_message"
