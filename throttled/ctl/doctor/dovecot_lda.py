"""dovecot-lda. Postfix starts it, so Postfix's config says whether it delivers, and as whom."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from throttled.ctl.doctor.access import Identity, group_id, group_name, obstacle, user_entry
from throttled.ctl.doctor.doveconf import DovecotSettings
from throttled.ctl.doctor.findings import Finding, UncheckableError, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import read_commands, read_main
from throttled.ctl.doctor.programs import find_program

_PROGRAM = re.compile(r"/(dovecot-lda|dovecot/deliver)\b")


class Delivery(NamedTuple):
    place: str
    identity: Identity | None  # None: each recipient's own account

    def can_reach(self, socket: Path) -> bool:
        with contextlib.suppress(UncheckableError):
            return obstacle(self.identity or Identity(None, frozenset()), socket) is None
        return False


def lda_deliveries(installation: Installation) -> list[Delivery]:
    if (postconf := find_program("postconf")) is None:
        return []
    try:
        main = read_main(postconf, installation.postfix_config)
        commands = read_commands(postconf, installation.postfix_config)
    except UncheckableError:
        return []
    found = [
        Delivery(f"the service {name}", _identity(command))
        for name, command in commands
        if command.startswith("pipe ") and _PROGRAM.search(command)
    ]
    if _PROGRAM.search(main.get("mailbox_command", "")):
        found.append(Delivery("mailbox_command", None))
    return found


def _identity(command: str) -> Identity | None:
    named = re.search(r"\buser=([^\s:]+):?(\S*)", command)
    if named is None or (entry := user_entry(named[1])) is None:
        return None
    gid = group_id(named[2]) if named[2] else entry.pw_gid
    return Identity(entry.pw_uid, frozenset(() if gid is None else (gid,)))


def check_lda(
    installation: Installation, deliveries: list[Delivery], settings: DovecotSettings
) -> Iterator[Finding]:
    counting = installation.throttles_for("mail_delivery_")
    for delivery in deliveries:
        fact = f"Postfix delivers with dovecot-lda in {delivery.place}"
        if not counting:
            if names := installation.throttles_for("lmtp_"):
                yield Finding(
                    "warning",
                    "lda",
                    f"{fact}. That is not LMTP, so {the_throttles(names)} will not see that mail.",
                    "Deliver over LMTP, or count event=mail_delivery_finished, which both cause.",
                )
            continue
        effect = f"So {the_throttles(counting)} will not see that mail."
        sockets = installation.socket_paths("workers") if installation.status else []
        if sockets and not delivery.can_reach(sockets[0]):
            fix = "Deliver over LMTP."
            if gids := delivery.identity and delivery.identity.gids:
                fix += (
                    f" Or give the socket the group {group_name(min(gids))} (socket_group, or in "
                    "throttled.socket), restart throttled, and run `throttlectl setup dovecot`."
                )
            message = f"{fact}, as a user who cannot reach {sockets[0]}. {effect}"
            yield Finding("warning", "lda", message, fix)
        elif not settings.loads_plugin:
            message = f"{fact}, but throttle is not in mail_plugins for lda. {effect}"
            yield Finding("warning", "lda", message, "Run `throttlectl setup dovecot`.")
        else:
            yield Finding("ok", "lda", f"{fact}, where the plugin is enabled.")
