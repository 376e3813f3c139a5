"""Which of Postfix's restriction lists must ask the daemon for a throttle to see its events."""

from collections.abc import Collection

from throttled.rules.filter_match import event_patterns
from throttled.rules.known_events import LACKING_FIELDS, POSTFIX_EVENTS, POSTFIX_MESSAGE
from throttled.rules.throttle import Throttle

RESTRICTIONS = {
    "postfix_connect": "smtpd_client_restrictions",
    "postfix_helo": "smtpd_helo_restrictions",
    "postfix_mail": "smtpd_sender_restrictions",
    "postfix_rcpt": "smtpd_recipient_restrictions",
    "postfix_data": "smtpd_data_restrictions",
    "postfix_end_of_message": "smtpd_end_of_data_restrictions",
    "postfix_vrfy": "smtpd_recipient_restrictions",
    "postfix_etrn": "smtpd_etrn_restrictions",
}
# With smtpd_delay_reject = yes, Postfix's default, these lists ask only at RCPT.
EARLY_STAGES = ("postfix_connect", "postfix_helo", "postfix_mail")
_MESSAGE_STAGES = ("postfix_rcpt", "postfix_data", "postfix_end_of_message", "postfix_mail")


def stages_for(throttle: Throttle) -> list[str]:
    """Its Postfix events need one of these stages. Empty if its filter names none."""
    terms = event_patterns(throttle.filter.tree) or ()
    names = [name for name in POSTFIX_EVENTS if any(term.pattern.matches(name) for term in terms)]
    if POSTFIX_MESSAGE in names:
        names.remove(POSTFIX_MESSAGE)
        names += message_stages(throttle)
    return list(dict.fromkeys(names))


def message_stages(throttle: Throttle) -> list[str]:
    """The stages that have every field with which it judges a postfix_message."""
    return [s for s in _MESSAGE_STAGES if throttle.fields().isdisjoint(LACKING_FIELDS[s])]


def missing_stage(needed: list[str], hooked: Collection[str]) -> str | None:
    return needed[0] if needed and not any(stage in hooked for stage in needed) else None


def how_to_hook(stage: str) -> str:
    fix = f"add check_policy_service for throttled to {RESTRICTIONS[stage]}"
    return f"{fix}, and set smtpd_delay_reject = no" if stage in EARLY_STAGES else fix
