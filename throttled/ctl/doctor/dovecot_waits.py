"""Settings of Dovecot under which a wait holds others up, or cannot take place when it should."""

from collections.abc import Iterator

from throttled.ctl.doctor.doveconf import DovecotSettings
from throttled.ctl.doctor.findings import Finding, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.rules.parts import parts_by_event

_BYTE_COUNTS = ("net_in_bytes", "net_out_bytes", "bytes_in", "bytes_out")


def check_waits(
    installation: Installation, settings: DovecotSettings, watching: list[str]
) -> Iterator[Finding]:
    """`watching` names the throttles that count this protocol's events."""
    rules = installation.config.ruleset.throttles if installation.config else {}
    enforced = [name for name in watching if name in rules and not rules[name].limits.shadow]
    if not enforced:
        return
    by_bytes = [name for name in enforced if rules[name].cost in _BYTE_COUNTS]
    streams = settings.protocol in ("imap", "pop3")
    if by_bytes and streams and installation.config:
        parts = parts_by_event(installation.config.ruleset)[f"{settings.protocol}_command_finished"]
        if late := [name for name in by_bytes if name in parts["rest"]]:
            yield Finding(
                "warning",
                "long_transfers",
                f"A command's result is read by {the_throttles(late)}, and is known only at its "
                f"end. So one long {settings.protocol} transfer runs at full speed, and then waits "
                "for at most 60 s.",
                "Take such fields as tagged_reply_state and duration out of its filter and its "
                "key. Give a function its `fields`.",
            )
    if by_bytes and streams and settings.uses_mbox:
        yield Finding(
            "warning",
            "mbox",
            "Mail is kept as mbox, and the plugin never waits with an mbox locked. So under "
            f"{the_throttles(by_bytes)}, an upload, and a reply over 32 MiB, run at full speed and "
            "wait only at their end.",
            "Keep mail as Maildir or dbox.",
        )
    if settings.protocol == "pop3" and settings.text("pop3_lock_session") == "yes":
        yield Finding(
            "warning",
            "pop3_lock_session",
            f"While a POP3 session waits for {the_throttles(enforced)}, pop3_lock_session keeps "
            "that user's other POP3 sessions out.",
            "Set pop3_lock_session = no in Dovecot, and run `doveadm reload`.",
        )
    slots = settings.text("lmtp_user_concurrency_limit")
    if settings.protocol == "lmtp" and slots.isdecimal() and int(slots):
        yield Finding(
            "ok",
            "lmtp_concurrency",
            f"Once {slots} deliveries to one user are waiting, Dovecot defers further mail to that "
            "user (lmtp_user_concurrency_limit).",
        )
