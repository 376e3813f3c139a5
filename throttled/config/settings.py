"""The daemon's own settings: everything in the config but throttles and exemptions."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from throttled.config.alerts import MailSettings, read_mail_settings
from throttled.config.paths import admin_socket, base_dir, socket_setting
from throttled.config.secrets import read_secret, read_token
from throttled.config.sources import SOURCES, read_listening, read_permissions
from throttled.config.table import Table
from throttled.config.values import number, one_of, text, whole_number
from throttled.rules.addresses import DEFAULT_DELIMITER
from throttled.rules.limits import DEFAULT_MAX_WAITING, DEFAULT_MAX_WAITING_PER_KEY
from throttled.sockets import (
    DEFAULT_MAX_CONNECTIONS,
    Address,
    InetAddress,
    Listening,
    UnixAddress,
    parse_inet,
)
from throttled.stores.memory import DEFAULT_MAX_KEYS
from throttled.stores.opening import check_url
from throttled.stores.settings import StoreSettings
from throttled.units import parse_duration

_DEFAULT_STATE_DIR = Path("/var/lib/throttled")
_SAFE_STORE_TIMEOUT = 0.12
TOP_LEVEL_KEYS = (
    *("base_dir", "state_dir", "socket_path", "socket_group", "socket_mode", "admin_socket_path"),
    *("max_keys", "max_connections", "include", "recipient_delimiter", "timezone", "geoip"),
    *("log", "alerts", "store", *SOURCES, "http", "exempt", "throttle"),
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
    mail: MailSettings | None
    store: StoreSettings
    sources: dict[str, Listening]
    max_waiting: int
    max_waiting_per_key: int
    recipient_delimiter: str
    http_listen: InetAddress | None
    http_token: str | None = field(repr=False)

    @property
    def postfix_listen(self) -> tuple[Address, ...]:
        return self.sources["postfix"].addresses

    def changes_that_need_restart(self, newer: Mapping[str, str]) -> list[str]:
        """`newer` is another config's `fixed_at_start`."""
        return [name for name, value in self.fixed_at_start().items() if newer.get(name) != value]

    def fixed_at_start(self) -> dict[str, str]:
        """The settings that no reload changes, as text that doctor can send for comparison."""
        names = {
            "state_dir": "state_dir",
            "worker_socket": "the worker socket",
            "admin_socket": "the admin socket",
            "store": "[store]",
            "http_listen": "[http] listen",
        }
        values = {said: getattr(self, name) for name, said in names.items()}
        values["[store]"] = astuple(self.store)  # whose own text leaves out the secrets
        values |= {f"[{name}] sockets": source.addresses for name, source in self.sources.items()}
        return {name: repr(value) for name, value in values.items()}


def read_settings(root: Table) -> Settings:
    root.allow_only(TOP_LEVEL_KEYS)
    log, alerts, postfix, http = map(root.table, ("log", "alerts", "postfix", "http"))
    log.allow_only(("level", "format"), TOP_LEVEL_KEYS)
    alerts.allow_only(("webhook", "email", "smtp"), TOP_LEVEL_KEYS)
    http.allow_only(("listen", "token", "token_file"), TOP_LEVEL_KEYS)
    worker_socket = socket_setting(root, "socket_path", "throttle", *read_permissions(root))
    sources = {
        name: read_listening(root.table(name), kind, base_dir(root), TOP_LEVEL_KEYS)
        for name, kind in SOURCES.items()
    }
    for name in sources.keys() & root.values.keys() - {"postfix"}:
        if "listen" not in root.table(name):
            root.warn(name, "has no `listen`, so it is off unless systemd passes its socket")
    listen = [address for source in sources.values() for address in source.addresses]
    admin = admin_socket(root)
    paths = [a.path for a in (worker_socket, admin, *listen) if isinstance(a, UnixAddress)]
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
        mail=read_mail_settings(alerts),
        store=_store(root.table("store")),
        sources=sources,
        max_waiting=postfix.get("max_waiting", whole_number(1, 1e6), DEFAULT_MAX_WAITING),
        max_waiting_per_key=postfix.get(
            "max_waiting_per_key", whole_number(1, 1e6), DEFAULT_MAX_WAITING_PER_KEY
        ),
        recipient_delimiter=root.get("recipient_delimiter", _delimiter, DEFAULT_DELIMITER),
        http_listen=http.optional("listen", lambda value: parse_inet(text(value))),
        http_token=read_token(http),
    )


def _delimiter(value: Any) -> str:
    if type(value) is not str or not re.fullmatch(r"[!#-'*+./=?^_`{|}~-]{0,8}", value):
        raise ValueError('must be up to 8 punctuation marks, such as "+-", or "" for none')
    return value


def _webhook(value: Any) -> str:
    url = text(value).strip()
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
        raise ValueError("must be an http:// or https:// URL without a user name")
    # Reading the port raises ValueError if it is no number, or too large.
    if parts.port == 0:
        raise ValueError("the port must be above 0")
    return url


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
        password=read_secret(table, "password_file"),
        sentinel_password=read_secret(table, "sentinel_password_file"),
        tls_ca_file=file("tls_ca_file"),
        tls_cert_file=file("tls_cert_file"),
        tls_key_file=file("tls_key_file"),
    )
