"""Whether Dovecot's processes may connect to the workers' socket."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from throttled.ctl.doctor.access import Identity, Obstacle, group_id, obstacle, user_entry, user_id
from throttled.ctl.doctor.doveconf import DovecotSettings
from throttled.ctl.doctor.findings import Finding, UncheckableError, listed
from throttled.ctl.doctor.installation import Installation

_CHECK = "dovecot_access"


def check_access(
    installation: Installation, socket: Path, users: list[DovecotSettings]
) -> Iterator[Finding]:
    groups = (group for settings in users for group in settings.words("mail_access_groups"))
    if unknown := [group for group in groups if group_id(group) is None]:
        yield Finding(
            "error",
            _CHECK,
            f"mail_access_groups names {listed(unknown)}, but this host has no such group, "
            "so logins fail.",
            "Create the group, or name the socket's group there.",
        )
        return
    groups = (group for settings in users for group in settings.extra_groups if "$" not in group)
    if unknown := [f'"{group}"' for group in groups if group_id(group) is None]:
        yield Finding(
            "error",
            _CHECK,
            f"extra_groups names {listed(unknown)}, but this host has no such group, "
            "so Dovecot does not start.",
            "Create the group, or name the socket's group there. On 2.3, put commas and no "
            "spaces between groups.",
        )
        return
    if installation.status is None:
        yield Finding("skipped", _CHECK, f"Access to {socket} shows only while the daemon runs.")
        return
    workers = installation.status["workers"]
    connected = {kind.get("service") for kind in workers if kind.get("client") == "dovecot"}
    outcomes: defaultdict[tuple[Obstacle | None, bool], list[str]] = defaultdict(list)
    for settings in users:
        identity, is_certain = _identity(settings)
        try:
            found = obstacle(identity, socket)
        except UncheckableError as error:
            yield Finding("skipped", _CHECK, f"Cannot judge Dovecot's access: {error}.")
            return
        if found is None or (not is_certain and settings.protocol in connected):
            found, is_certain = None, True
        outcomes[found, is_certain].append(settings.protocol)
    for (found, is_certain), protocols in outcomes.items():
        who = listed(protocols)
        if found is None:
            yield Finding("ok", _CHECK, f"{who} can reach {socket}.")
        elif is_certain:
            yield Finding(
                "error", _CHECK, f"{who} cannot reach {socket}: {found}.", _fix(found, protocols)
            )
        else:
            message = (
                f"{who} cannot reach {socket}, unless the userdb gives a user or group that "
                f"may: {found}."
            )
            yield Finding("warning", _CHECK, message, _fix(found, protocols))


def _identity(settings: DovecotSettings) -> tuple[Identity, bool]:
    """Who connects, and whether the config alone settles that. /etc/group plays no part."""
    user = settings.text(settings.service, "user")
    groups = settings.extra_groups
    if settings.protocol == "lmtp":
        # It connects before it knows a recipient, so as the service and not as a mail user.
        entry = user_entry(user or "0")
        groups.append(settings.text(settings.service, "group") or str(entry and entry.pw_gid))
        uid, is_certain = user_id(user or "0"), True
    else:
        groups += [settings.text("mail_gid"), *settings.words("mail_access_groups")]
        uid = user_id(settings.text("mail_uid") or user)
        is_certain = uid is not None and not settings.userdb_may_set_ids
    gids = frozenset(gid for gid in map(group_id, groups) if gid is not None)
    return Identity(uid, gids), is_certain


def _fix(found: Obstacle, protocols: list[str]) -> str:
    if found.admits_its_group and found.gid != 0:
        settings = listed(
            "extra_groups in `service lmtp { }`" if protocol == "lmtp" else "mail_access_groups"
            for protocol in protocols
        )
        return f"Add {found.group} to Dovecot's {settings}, and run `doveadm reload`."
    if found.is_folder:
        return f"Run `chmod go+x {found.path}`."
    return (
        'Give the socket the mode "0660" and a group from Dovecot\'s mail_access_groups '
        "(socket_mode and socket_group, or in throttled.socket), and restart throttled."
    )
