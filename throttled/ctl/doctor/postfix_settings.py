"""Settings of throttled that have to agree with Postfix's."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import Smtpd


def check_delimiter(installation: Installation, smtpd: Smtpd) -> Iterator[Finding]:
    ours = (installation.status or {}).get("recipient_delimiter")
    if ours is None and installation.config:
        ours = installation.config.settings.recipient_delimiter
    theirs = smtpd.settings.get("recipient_delimiter", "")
    reads_recipients = any(each.needs_recipients for each in installation.throttles)
    if ours is None or set(ours) == set(theirs):
        return
    if missing := [each for each in theirs if each not in ours]:
        effect = f"ann{missing[0]}1@ and ann{missing[0]}2@ reach one mailbox, but count apart"
    elif reads_recipients and (theirs, ours) == ("", "+"):
        # Both are at their defaults, and most other sites do use the plus.
        message = "Postfix has no recipient_delimiter, but throttled counts ann+1@ as ann@."
        yield Finding("ok", "recipient_delimiter", message)
        return
    elif reads_recipients:
        extra = next(each for each in ours if each not in theirs)
        effect = f"ann{extra}1@ and ann{extra}2@ are two mailboxes, but count as one"
    else:
        return
    yield Finding(
        "warning",
        "recipient_delimiter",
        f'Postfix has the recipient_delimiter "{theirs}", and throttled has "{ours}". So {effect}.',
        "Set this at the top of throttled's config, and run `throttlectl reload`:"
        f'\nrecipient_delimiter = "{theirs}"',
    )


def check_waiting(installation: Installation, smtpd: Smtpd) -> Iterator[Finding]:
    delaying, limit = installation.postfix_rules_that("delay"), smtpd.process_limit
    if installation.config is None or not delaying or limit is None:
        return
    settings = installation.config.settings
    if settings.max_waiting >= limit:
        waiting = max(limit * 3 // 5, 1)
        yield Finding(
            "warning",
            "max_waiting",
            f"The service {smtpd.name} has {limit} processes, and each request that is delayed by "
            f"{the_throttles(delaying)} holds one. With max_waiting = {settings.max_waiting} they "
            "can all be taken, and other clients then wait for a greeting.",
            "Raise its process limit, or set this under [postfix] and run `throttlectl reload`:"
            f"\nmax_waiting = {waiting}"
            f"\nmax_waiting_per_key = {min(settings.max_waiting_per_key, max(waiting // 3, 1))}",
        )
