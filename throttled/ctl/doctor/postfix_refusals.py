"""Whether recipients are charged that Postfix goes on to refuse by itself."""

import functools
from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, listed, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import Smtpd
from throttled.ctl.doctor.postfix_access import is_meant_for_daemon
from throttled.ctl.doctor.postfix_course import (
    CASES,
    RECIPIENT,
    RELAY,
    RELAY_REFUSALS,
    SENDER,
    UNLISTED,
    checks_in,
    course_at_rcpt,
)
from throttled.rules.postfix_hooks import stages_for

_RECIPIENT_TABLES = ("virtual_mailbox_maps", "virtual_alias_maps", "relay_recipient_maps")


def check_refusals(installation: Installation, smtpd: Smtpd) -> Iterator[Finding]:
    rules = [rule for rule in installation.postfix_rules if "postfix_rcpt" in stages_for(rule)]
    if not rules:
        return
    counts_strangers = any(rule.type not in ("user", "domain") for rule in rules)
    is_daemon = functools.partial(is_meant_for_daemon, installation, smtpd)
    later = {
        refusal: None
        for case in CASES
        if case.is_authenticated or counts_strangers
        for refusal in course_at_rcpt(smtpd, case, is_daemon).refusals_after_asking
        # What is addressed to another site uses up no limit of your mailboxes.
        if refusal not in RELAY_REFUSALS
    }
    charged = f"charged to {the_throttles([rule.name for rule in rules])}"
    if UNLISTED in later and _can_tell_unknown_recipients(smtpd):
        yield Finding(
            "warning",
            "postfix_unknown_recipients",
            f"The service {smtpd.name} asks throttled before it refuses unknown recipients, so "
            f"made-up addresses are {charged}.",
            f"Run `throttlectl setup postfix`. Or put {UNLISTED} before throttled in its "
            "restrictions, and run `postfix reload`.",
        )
    if others := [refusal for refusal in later if refusal != UNLISTED]:
        yield Finding(
            "warning",
            "postfix_later_refusals",
            f"The service {smtpd.name} asks throttled before {listed(others)}, so the recipients "
            f"that are refused there are {charged}.",
            "Run `throttlectl setup postfix`, which has Postfix ask last where that is safe. Or "
            'count at DATA: event=postfix_data, with cost = "recipient_count".',
        )


def check_relay_copy(smtpd: Smtpd) -> Iterator[Finding]:
    """Setup may have copied the relay list's refusal to an earlier place."""
    if not smtpd.settings.get("throttled_relay_check") or RELAY in smtpd.overrides:
        return
    earlier = {
        str(check) for name in (SENDER, RECIPIENT) for check in checks_in(smtpd.tokens(name))
    }
    permits = [check for check in checks_in(smtpd.tokens(RELAY)) if check.can_permit]
    if added := [str(c) for c in permits if str(c) not in earlier and "policy" not in c.word]:
        yield Finding(
            "warning",
            "postfix_relay_check",
            f"{listed(added)} in {RELAY} lets nobody relay, since $throttled_relay_check refuses "
            "first.",
            "Run `throttlectl setup postfix`.",
        )


def _can_tell_unknown_recipients(smtpd: Smtpd) -> bool:
    has = smtpd.settings.get
    has_local_users = has("mydestination") and has("local_recipient_maps")
    return bool(has_local_users or any(map(has, _RECIPIENT_TABLES)))
