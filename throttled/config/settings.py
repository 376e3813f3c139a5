"""The daemon's own settings: everything in the config but throttles and exemptions."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from throttled.config.paths import admin_socket, base_dir, socket_setting
from throttled.config.table import Table
from throttled.config.values import number, one_of, text, whole_number
from throttled.sockets import (
    DEFAULT_MAX_CONNECTIONS,
    LOOPBACK,
    Address,
    AllowedNetwork,
    InetAddress,
    UnixAddress,
    parse_inet,
)
from throttled.stores.memory import DEFAULT_MAX_KEYS
from throttled.stores.opening import check_url
from throttled.stores.settings import StoreSettings
from throttled.text import UnreadableFileError, read_text
from throttled.units import parse_duration

_DEFAULT_STATE_DIR = Path("/var/lib/throttled")
_MAX_SECRET_BYTES = 4096
_MIN_TOKEN_LENGTH = 16
_SAFE_STORE_TIMEOUT = 0.12
TOP_LEVEL_KEYS = (
    *("base_dir", "state_dir", "socket_path", "socket_group", "socket_mode", "admin_socket_path"),
    *("max_keys", "max_connections", "include"),
    *("log", "alerts", "store", "postfix", "sendmail", "http", "exempt", "throttle"),
)
_TLS_FILES = ("tls_ca_file", "tls_cert_file", "tls_key_file")


@dataclass(frozen=True)
class Settings:
    state_dir: Path
    worker_socket: UnixAddress
    admin_socket: UnixAddress
    max_keys: int
    max_connections: int
    log_level: str
    log_as_json: bool
    webhook: str | None = field(repr=False)
    store: StoreSettings
    postfix_listen: tuple[Address, ...]
    postfix_allow: tuple[AllowedNetwork, ...]
    sendmail_listen: tuple[Address, ...]
    http_listen: InetAddress | None
    http_token: str | None = field(repr=False)

    def changes_that_need_restart(self, newer: "Settings") -> list[str]:
        names = {
            "state_dir": "state_dir",
            "worker_socket": "the worker socket",
            "admin_socket": "the admin socket",
            "store": "[store]",
            "postfix_listen": "[postfix] sockets",
            "sendmail_listen": "[sendmail] sockets",
            "http_listen": "[http] listen",
        }
        return [said for name, said in names.items() if getattr(self, name) != getattr(newer, name)]


def read_settings(root: Table) -> Settings:
    root.allow_only(TOP_LEVEL_KEYS)
    log, alerts, postfix, http = map(root.table, ("log", "alerts", "postfix", "http"))
    log.allow_only(("level", "format"), TOP_LEVEL_KEYS)
    alerts.allow_only(("webhook",), TOP_LEVEL_KEYS)
    postfix.allow_only(("listen", "allow", "socket_group", "socket_mode"), TOP_LEVEL_KEYS)
    http.allow_only(("listen", "token", "token_file"), TOP_LEVEL_KEYS)
    worker_socket = socket_setting(root, "socket_path", "throttle", *_permissions(root))
    listen = _listen(postfix, base_dir(root))
    milter = _sendmail_listen(root)
    admin = admin_socket(root)
    paths = [a.path for a in (worker_socket, admin, *listen, *milter) if isinstance(a, UnixAddress)]
    for path in paths:
        if paths.count(path) > 1:
            root.problem(None, f"two sockets have the path {path}")
    return Settings(
        state_dir=root.get("state_dir", lambda v: root.path("state_dir", v), _DEFAULT_STATE_DIR),
        worker_socket=worker_socket,
        admin_socket=admin,
        max_keys=root.get("max_keys", whole_number(1, 1e9), DEFAULT_MAX_KEYS),
        max_connections=root.get("max_connections", whole_number(1, 1e6), DEFAULT_MAX_CONNECTIONS),
        log_level=log.get("level", one_of("debug", "info", "warning", "error"), "info"),
        log_as_json=log.get("format", one_of("text", "json"), "text") == "json",
        webhook=alerts.optional("webhook", _webhook),
        store=_store(root.table("store")),
        postfix_listen=listen,
        postfix_allow=tuple(postfix.each("allow", _network)) if "allow" in postfix else LOOPBACK,
        sendmail_listen=milter,
        http_listen=http.optional("listen", lambda value: parse_inet(text(value))),
        http_token=_token(http),
    )


def _permissions(table: Table) -> tuple[int, str | None]:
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


def _sendmail_listen(root: Table) -> tuple[Address, ...]:
    table = root.table("sendmail")
    table.allow_only(("listen", "socket_group", "socket_mode"), TOP_LEVEL_KEYS)
    if "sendmail" in root and "listen" not in table:
        root.warn("sendmail", "has no `listen`, so it is off unless systemd passes its socket")
    return _listen(table, base_dir(root))


def _listen(table: Table, folder: Path) -> tuple[Address, ...]:
    permissions = _permissions(table)

    def address(value: str) -> Address:
        kind, _, rest = value.strip().partition(":")
        if kind.lower() == "unix" and rest:
            return UnixAddress(folder / rest, *permissions)
        if kind.lower() == "inet":
            return parse_inet(rest)
        raise ValueError(f'"{value[:60]}" is not "unix:PATH" or "inet:ADDRESS:PORT"')

    return tuple(table.each("listen", address))


def _network(value: str) -> AllowedNetwork:
    return ipaddress.ip_network(value.strip(), strict=False)


def _webhook(value: Any) -> str:
    url = text(value).strip()
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
        raise ValueError("must be an http:// or https:// URL without a user name")
    # Reading the port raises ValueError if it is no number, or too large.
    if parts.port == 0:
        raise ValueError("the port must be above 0")
    return url


def _secret(table: Table, key: str) -> str | None:
    def read(value: Any) -> str:
        path = table.path(key, value)
        try:
            secret = read_text(path, _MAX_SECRET_BYTES).strip("\n")
        except UnreadableFileError as error:
            raise ValueError(str(error)) from None
        if not secret or "\n" in secret:
            raise ValueError(f"{path} must hold exactly one line")
        return secret

    return table.optional(key, read)


def _token(http: Table) -> str | None:
    if "token" in http and "token_file" in http:
        http.problem("token_file", "cannot stand beside `token`; choose one")
    token = _secret(http, "token_file") or http.optional("token", text)
    if token is not None and len(token := token.strip()) < _MIN_TOKEN_LENGTH:
        key = "token" if "token" in http else "token_file"
        http.problem(key, f"the token needs at least {_MIN_TOKEN_LENGTH} characters")
    return token


def _store(table: Table) -> StoreSettings:
    def url(value: Any) -> str:
        check_url(text(value).strip())
        return str(value).strip()

    def prefix(value: Any) -> str:
        if not re.fullmatch(r"[\w.:-]{1,64}", text(value), re.ASCII):
            raise ValueError("must have from 1 to 64 letters, digits, _, -, : or .")
        return str(value)

    def file(key: str) -> Path | None:
        return table.optional(key, lambda value: table.path(key, value))

    secrets = ("password_file", "sentinel_password_file")
    table.allow_only(("url", "prefix", "timeout", *secrets, *_TLS_FILES), TOP_LEVEL_KEYS)
    defaults = StoreSettings()
    timeout = table.get("timeout", lambda v: number(v, 0.001, 10, parse_duration), defaults.timeout)
    if timeout > _SAFE_STORE_TIMEOUT:
        table.warn("timeout", "above 120ms, workers may give up before a hung Redis is noticed")
    return StoreSettings(
        url=table.required("url", url) if table.values else None,
        prefix=table.get("prefix", prefix, defaults.prefix),
        timeout=timeout,
        password=_secret(table, "password_file"),
        sentinel_password=_secret(table, "sentinel_password_file"),
        tls_ca_file=file("tls_ca_file"),
        tls_cert_file=file("tls_cert_file"),
        tls_key_file=file("tls_key_file"),
    )
