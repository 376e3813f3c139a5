"""Listening sockets: their addresses, their permissions, and who else may be using the path."""

import contextlib
import errno
import grp
import ipaddress
import os
import socket
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_MAX_CONNECTIONS = 20_000
AllowedNetwork = ipaddress.IPv4Network | ipaddress.IPv6Network
LOOPBACK: tuple[AllowedNetwork, ...] = (
    ipaddress.ip_network("127.0.0.0/8"),
    ipaddress.ip_network("::1"),
)
_BACKLOG = 4096
_MAX_PATH_BYTES = 107


class ListenError(Exception):
    """A socket cannot be opened. The text names it, and says why."""


@dataclass(frozen=True)
class UnixAddress:
    path: Path
    mode: int = 0o660
    group: str | None = None

    def __post_init__(self) -> None:
        if len(os.fsencode(self.path)) > _MAX_PATH_BYTES or "\0" in str(self.path):
            raise ValueError(f"{self.path} is not a socket path of at most {_MAX_PATH_BYTES} bytes")

    def __str__(self) -> str:
        return f"unix:{self.path}"


@dataclass(frozen=True)
class InetAddress:
    host: str
    port: int

    def __str__(self) -> str:
        return (
            f"inet:[{self.host}]:{self.port}"
            if ":" in self.host
            else f"inet:{self.host}:{self.port}"
        )


Address = UnixAddress | InetAddress


@dataclass(frozen=True)
class Listening:
    """Where a source listens, and whom it serves."""

    addresses: tuple[Address, ...] = ()
    allow: tuple[AllowedNetwork, ...] = LOOPBACK
    token: str | None = field(default=None, repr=False)


def parse_inet(text: str) -> InetAddress:
    """Read "127.0.0.1:10040" or "[::1]:10040". Host names are not looked up."""
    host, _, port = text.strip().rpartition(":")
    host = "127.0.0.1" if host.lower() == "localhost" else host.strip("[]")
    with contextlib.suppress(ValueError):
        if 0 < int(port) < 65536:
            return InetAddress(str(ipaddress.ip_address(host)), int(port))
    raise ValueError(f'"{text[:60]}" is not an address and port such as "127.0.0.1:10040"')


def address_of(sock: socket.socket) -> Address:
    name = sock.getsockname()
    return UnixAddress(Path(name)) if sock.family == socket.AF_UNIX else InetAddress(*name[:2])


def group_id(group: str) -> int:
    try:
        return int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        raise ListenError(f'there is no group "{group}" on this host') from None


@contextlib.contextmanager
def listening(address: Address) -> Iterator[socket.socket]:
    """A non-blocking listening socket. A unix socket's file is removed afterwards."""
    with contextlib.ExitStack() as cleanup:
        try:
            if isinstance(address, UnixAddress):
                sock = _bind_unix(address, cleanup)
            else:
                family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
                sock = socket.create_server((address.host, address.port), family=family)
                cleanup.enter_context(sock)
            sock.listen(_BACKLOG)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise ListenError(f"cannot listen on {address}: {reason}") from None
        sock.setblocking(False)
        yield sock


def _bind_unix(address: UnixAddress, cleanup: contextlib.ExitStack) -> socket.socket:
    path = address.path
    if not path.parent.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Whatever the umask: the socket's own mode decides who may connect.
        path.parent.chmod(0o755)
    _remove_stale(path)
    sock = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    sock.bind(str(path))
    cleanup.callback(_remove_own, path, path.stat().st_ino)
    # Nobody can connect before listen(), so the permissions are never too wide.
    path.chmod(address.mode)
    if address.group is not None:
        try:
            os.chown(path, -1, group_id(address.group))
        except PermissionError:
            raise ListenError(
                f'cannot give {path} to the group "{address.group}": '
                "the daemon's user must be a member of it"
            ) from None
    return sock


def _remove_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise ListenError(f"{path} exists and is not a socket; it was left alone")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        result = probe.connect_ex(str(path))
    if result in (0, errno.EAGAIN):
        raise ListenError(f"another daemon is already listening on {path}")
    if result != errno.ECONNREFUSED:
        raise OSError(result, os.strerror(result))
    path.unlink()


def _remove_own(path: Path, inode: int) -> None:
    with contextlib.suppress(OSError):
        if path.stat().st_ino == inode:
            path.unlink()
