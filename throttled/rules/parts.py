"""A worker may report one event in parts, each of which only some throttles see (docs/protocol.md).

`before` and `after` share out the throttles between them, and so do `instalment` and `rest`. So
either pair charges each throttle once.
"""

from collections.abc import Iterable

from throttled.counting.charge import Charge, Reading
from throttled.rules.filter_match import comparisons, for_event
from throttled.rules.limits import MAX_DELAY, Action, BucketRule, Limits
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import ALL_FIELDS, Throttle

_BYTES_IN = frozenset(("net_in_bytes", "bytes_in"))
_BYTES_OUT = frozenset(("net_out_bytes", "bytes_out"))
_BYTES = _BYTES_IN | _BYTES_OUT
_ANY_RESULT = frozenset((ALL_FIELDS, "duration", "error", "source_location"))
_SMTP_RESULT = _ANY_RESULT | _BYTES_OUT | {"status_code", "enhanced_code"}
_IMAP_REPLY = {"tagged_reply", "tagged_reply_state", "running_usecs", "lock_wait_usecs"}
# The events that can be reported in parts, with the fields that are known only at their end.
RESULT_FIELDS = {
    "imap_command_finished": _ANY_RESULT | _BYTES | _IMAP_REPLY | {"message_count"},
    "pop3_command_finished": _ANY_RESULT | _BYTES | {"cmd_args", "reply_state", "reply_reason"},
    "lmtp_command_finished": _SMTP_RESULT,
    "submission_command_finished": _SMTP_RESULT,
    "smtp_server_command_finished": _SMTP_RESULT | _BYTES_IN,
    "mail_delivery_finished": _ANY_RESULT,
}
_STREAMED = ("imap_command_finished", "pop3_command_finished")

_SMALLEST_INSTALMENT = 512
_SMALLEST_UNDER_MAX_DELAY = 64 * 1024
_USUAL_INSTALMENT = 1024 * 1024
_LARGEST_INSTALMENT = 16 * 1024 * 1024

Parts = dict[str, frozenset[str]]


def parts_by_event(ruleset: Ruleset) -> dict[str, Parts]:
    """For each event in RESULT_FIELDS: the names of the throttles that see each of its parts."""
    return {name: _parts(ruleset.throttles.values(), name) for name in RESULT_FIELDS}


def _parts(throttles: Iterable[Throttle], name: str) -> Parts:
    matching, before, instalment = set(), set(), set()
    for throttle in throttles:
        if not (condition := for_event(throttle.filter.tree, name)):
            continue
        matching.add(throttle.name)
        reads = {comparison.field for comparison in comparisons(condition)}
        reads |= throttle.custom.fields if throttle.custom else throttle.selector.fields
        reads |= throttle.distinct.fields if throttle.distinct else set()
        if name not in _STREAMED:
            reads.add(throttle.cost or "")
        if reads.isdisjoint(RESULT_FIELDS[name]):
            before.add(throttle.name)
            if name in _STREAMED and throttle.cost in _BYTES:
                instalment.add(throttle.name)
    return {
        "before": frozenset(before),
        "after": frozenset(matching - before),
        "instalment": frozenset(instalment),
        "rest": frozenset(matching - instalment),
    }


def next_instalment(charges: Iterable[Charge[Limits]]) -> int | None:
    """The bytes that may pass before the next report; None if no throttle charges them."""
    sizes = [
        _instalment_for(charge.limits.bucket_rules[reading.position], reading, charge.limits.shadow)
        for charge in charges
        for reading in charge.readings()
    ]
    return round(min(*sizes, _LARGEST_INSTALMENT)) if sizes else None


def _instalment_for(limit: BucketRule, reading: Reading, shadow: bool) -> float:
    """So many bytes that the sleep formula, with its cap, lets them flow at the bucket's rate."""
    bucket = reading.bucket
    step = bucket.span / bucket.limit if limit.delay_step is None else limit.delay_step
    if shadow or limit.action is Action.TAG or not step:
        return _USUAL_INSTALMENT
    # A window's sleeps grow with each instalment, so only small ones keep it near its limit.
    pause = 0.25 if bucket.drain else bucket.span / 256
    size = max(min(pause, limit.max_delay) / step, _SMALLEST_INSTALMENT)
    if limit.max_delay < MAX_DELAY and size * step >= limit.max_delay:
        # An admin who has lowered max_delay wants downloads slowed, not brought to a halt.
        size = max(size, _SMALLEST_UNDER_MAX_DELAY)
    return max(size, min(bucket.limit - reading.level, _USUAL_INSTALMENT))
