"""The sources that have a table in the config. A new one is its module, and a line in SOURCES."""

import ipaddress
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from throttled.config.secrets import read_token
from throttled.config.table import Table
from throttled.config.values import text
from throttled.sockets import LOOPBACK, Address, AllowedNetwork, Listening, UnixAddress, parse_inet


class SourceKind(NamedTuple):
    source: str  # MODULE:CLASS in throttled.sources, imported only if it has a socket
    own_settings: tuple[str, ...] = ()
    needs_token: bool = False


SOURCES = {
    "postfix": SourceKind("postfix:PostfixSource", ("max_waiting", "max_waiting_per_key")),
    "logins": SourceKind("logins:LoginSource", needs_token=True),
    "sendmail": SourceKind("sendmail:SendmailSource"),
}


def read_listening(
    table: Table, kind: SourceKind, folder: Path, others: Collection[str]
) -> Listening:
    """`others` are the top level's settings, which may stand under this table by mistake."""
    secret = ("token", "token_file") if kind.needs_token else ()
    shared = ("listen", "allow", "socket_group", "socket_mode")
    table.allow_only((*shared, *secret, *kind.own_settings), others)
    permissions = read_permissions(table)

    def address(value: str) -> Address:
        scheme, _, rest = value.strip().partition(":")
        if scheme.lower() == "unix" and rest:
            return UnixAddress(folder / rest, *permissions)
        if scheme.lower() == "inet":
            return parse_inet(rest)
        if re.fullmatch(r"([\d.]+|\[[\w:.]+\]):\d+", value.strip()):
            return parse_inet(value.strip())
        raise ValueError(f'"{value[:60]}" is not "unix:PATH" or "inet:ADDRESS:PORT"')

    if kind.needs_token and table.values and not any(key in table for key in secret):
        table.problem(None, "needs `token_file` or `token`")
    is_one = type(table.values.get("listen")) is str
    addresses = [table.optional("listen", address)] if is_one else table.each("listen", address)
    return Listening(
        tuple(filter(None, addresses)),
        tuple(table.each("allow", _network)) if "allow" in table else LOOPBACK,
        read_token(table) if kind.needs_token else None,
    )


def read_permissions(table: Table) -> tuple[int, str | None]:
    def mode(value: Any) -> int:
        # A bare 660 is a decimal number in TOML, and would be a surprising mode.
        if type(value) is str and re.fullmatch(r"(0o?)?[0-7]{3}", value):
            return int(value, 8)
        if type(value) is int and value in (0o600, 0o660, 0o666, 0o700, 0o770, 0o777):
            return value
        raise ValueError('must be an octal mode in quotes, such as "0660"')

    def group(value: Any) -> str:
        return str(value) if type(value) is int else text(value)

    return table.get("socket_mode", mode, 0o660), table.optional("socket_group", group)


def _network(value: str) -> AllowedNetwork:
    return ipaddress.ip_network(value.strip(), strict=False)
