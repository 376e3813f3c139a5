"""Which of Postfix's policy servers is the daemon, and whether smtpd can connect to it."""

import contextlib
import ipaddress
import os
from collections.abc import Iterator
from pathlib import Path

from throttled.ctl.doctor.access import Identity, obstacle, same_file, user_entry
from throttled.ctl.doctor.findings import Finding, UncheckableError
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import Hook, Smtpd
from throttled.sockets import InetAddress

_CHECK = "postfix_access"
USUAL_ADDRESSES = {"postfix": ("throttled", 10040), "sendmail": ("throttled-sendmail", 10042)}


def is_meant_for_daemon(
    installation: Installation, smtpd: Smtpd, address: str, role: str = "postfix"
) -> bool:
    kind, _, place = address.partition(":")
    if kind == "unix":
        meanings = (_as_smtpd_sees_it(smtpd, place), smtpd.queue / place)
        ours = installation.socket_paths(role)
        return any(same_file(path, socket) for path in meanings for socket in ours)
    host, _, port = place.rpartition(":")
    return kind == "inet" and any(
        isinstance(ours, InetAddress)
        and str(ours.port) == port
        and may_be(host.strip("[]"), ours.host)
        for ours in installation.addresses(role)
    )


def own_hooks(installation: Installation, smtpd: Smtpd) -> list[Hook]:
    return [
        each for each in smtpd.hooks() if is_meant_for_daemon(installation, smtpd, each.address)
    ]


def may_be(host: str, listening_on: str) -> bool:
    """Names are not looked up, as that can take any time."""
    listener = ipaddress.ip_address(listening_on)
    with contextlib.suppress(ValueError):
        return listener.is_unspecified or ipaddress.ip_address(host) == listener
    return listener.is_loopback or host != "localhost"


def _as_smtpd_sees_it(smtpd: Smtpd, place: str) -> Path:
    return smtpd.queue / (place.lstrip("/") if smtpd.is_chrooted else place)


def check_access(
    installation: Installation, smtpd: Smtpd, address: str, role: str = "postfix"
) -> Iterator[Finding]:
    kind, _, place = address.partition(":")
    if kind != "unix":
        return
    path = _as_smtpd_sees_it(smtpd, place)
    is_ours = any(same_file(path, socket) for socket in installation.socket_paths(role))
    # A link that leads out of the chroot leads nowhere.
    is_inside = Path(os.path.realpath(path)).is_relative_to(os.path.realpath(smtpd.queue))
    if smtpd.is_chrooted and not (is_ours and is_inside):
        name, port = USUAL_ADDRESSES[role]
        yield Finding(
            "error",
            "postfix_chroot",
            f"The service {smtpd.name} is chrooted in {smtpd.queue}, where {address} does "
            "not lead to the daemon's socket.",
            f"Enable throttled-{role}.socket and write unix:private/{name} in Postfix, or use "
            f"inet:127.0.0.1:{port} on both sides.",
        )
    elif installation.status is None:
        yield Finding("skipped", _CHECK, f"Access to {path} shows only while the daemon runs.")
    else:
        starts_in_queue = smtpd.is_chrooted or not place.startswith("/")
        yield _check_permissions(smtpd, path, smtpd.queue if starts_in_queue else None, role)


def _check_permissions(smtpd: Smtpd, socket: Path, start: Path | None, role: str) -> Finding:
    user = smtpd.settings["mail_owner"]
    try:
        if (entry := user_entry(user)) is None:
            raise UncheckableError(f"there is no user {user}")
        identity = Identity(entry.pw_uid, frozenset(os.getgrouplist(user, entry.pw_gid)))
        found = obstacle(identity, socket, start)
    except UncheckableError as error:
        return Finding("skipped", _CHECK, f"Cannot judge Postfix's access: {error}.")
    if found is None:
        return Finding("ok", _CHECK, f"The user {user} can reach {socket}.")
    fix = (
        f"Run `chmod go+x {found.path}`."
        if found.is_folder
        else f'Set socket_group = "{user}" and socket_mode = "0660" in [{role}], or use '
        f"throttled-{role}.socket, and restart throttled."
    )
    return Finding("error", _CHECK, f"The user {user} cannot reach {socket}: {found}.", fix)
