"""Which socket serves whom: those that systemd has passed, and those that the daemon opens."""

import contextlib
import socket
from collections import defaultdict
from collections.abc import Iterator

from throttled.config.settings import Settings
from throttled.service import inherited_sockets
from throttled.sockets import Address, ListenError, UnixAddress, address_of, listening

Sockets = dict[str, list[socket.socket]]


@contextlib.contextmanager
def open_sockets(settings: Settings) -> Iterator[Sockets]:
    wanted: dict[str, list[Address]] = {
        "workers": [settings.worker_socket],
        **{name: [*source.addresses] for name, source in settings.sources.items()},
        "http": [settings.http_listen] if settings.http_listen else [],
        "admin": [settings.admin_socket],
    }
    with contextlib.ExitStack() as stack:
        passed: defaultdict[str, list[socket.socket]] = defaultdict(list)
        for name, sock in inherited_sockets():
            passed[_role(name, stack.enter_context(sock), wanted)].append(sock)
        sockets = {}
        for role, addresses in wanted.items():
            taken = {_place(address_of(sock)) for sock in passed[role]}
            # One worker or admin socket is enough, wherever systemd has put it.
            missing = [] if passed[role] and role not in settings.sources else addresses
            opened = [stack.enter_context(listening(a)) for a in missing if _place(a) not in taken]
            sockets[role] = passed[role] + opened
        yield sockets


def _role(name: str, sock: socket.socket, wanted: dict[str, list[Address]]) -> str:
    """By its address in the config, or else by its FileDescriptorName."""
    address = address_of(sock)
    for role, addresses in wanted.items():
        if _place(address) in map(_place, addresses):
            return role
    if name in wanted and (name not in ("workers", "admin") or isinstance(address, UnixAddress)):
        return name
    raise ListenError(
        f"systemd passed {address}, which the config does not name; list it there, or set its "
        f"FileDescriptorName to one of {', '.join(wanted)}"
    )


def _place(address: Address) -> object:
    return address.path.resolve() if isinstance(address, UnixAddress) else address
