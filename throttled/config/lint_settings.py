"""Warnings about single values, wherever in the config they stand.

A setting is known by its name, so that a bucket is checked alike in a throttle, an override or a
plan. The config has loaded without a problem by now.
"""

import ipaddress
import re
from collections.abc import Callable, Iterator
from typing import Any

from throttled.config import doubts
from throttled.config.settings import Settings
from throttled.config.table import Place, Table
from throttled.rules.event import number_of
from throttled.sockets import InetAddress

_SMTP_CODE = re.compile(r"\s*(4[25][0-2]|5[25][0-4])[ -]+(?=[A-Z][a-z])")
_POSTFIX_ACTION = re.compile(r"\s*(REJECT|DEFER|HOLD)(?:_IF_\w+)?\s")
_FOREIGN_PLACEHOLDER = re.compile(r"[$%]\{\w+\}|%[sdun]\b|\$[a-z_]{3,}")


def lint_settings(root: Table, settings: Settings) -> None:
    for place, value in _values(root.values, ()):
        check = _CHECKS.get(str(place[-1]))
        if type(value) is float:
            value = root.report.float_spellings.get(value, value)
        if check and (doubt := check(str(value))):
            root.report.add(place, doubt, warning=True)
    if doubt := _unreachable_listener(settings):
        root.report.add(("postfix", "allow"), doubt, warning=True)
    store = root.table("store")
    if not (settings.store.url or "").lower().startswith("rediss"):
        for key in (key for key in store.values if key.startswith("tls_")):
            store.warn(key, "has no effect, and nothing is encrypted; start the url with rediss")


def _values(node: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    if type(node) is dict:
        for key, value in node.items():
            yield from _values(value, (*place, key))
    elif type(node) is list:
        for index, member in enumerate(node):
            yield from _values(member, (*place, index) if type(member) is dict else place)
    else:
        yield place, node


def _block_for(text: str) -> str:
    if text.strip().isdecimal() and int(text) < 60:
        return (
            f'{int(text)} is in seconds; write "{int(text)}s", "{int(text)}min" or "{int(text)}h"'
        )
    return doubts.period_doubt(text)


def _message(text: str) -> str:
    if code := _SMTP_CODE.match(text):
        return f'{code[1]} is sent as text; to set the code, write "{code[1]} {code[1][0]}.7.1 ..."'
    if action := _POSTFIX_ACTION.match(text):
        return f'{action[1]} is sent as text; write action = "{action[1].lower()}"'
    if placeholder := _FOREIGN_PLACEHOLDER.search(text):
        return f'{placeholder[0]} is not how a placeholder is written; write one as "{{key}}"'
    return ""


def _factor(text: str) -> float:
    return number_of(text) or 1


def _ham_factor(text: str) -> str:
    backwards = _factor(text) < 1
    return "below 1, ham lowers the limit; for 1% more, write 1.01" if backwards else ""


def _spam_factor(text: str) -> str:
    backwards = _factor(text) > 1
    return "above 1, spam raises the limit; for 1% less, write 0.99" if backwards else ""


def _unexpanded(text: str) -> str:
    """The text may be a secret, and is not shown."""
    return "variables are not expanded; write the value itself" if doubts.has_variable(text) else ""


def _token(text: str) -> str:
    if text.lower().startswith(("file:", "</", "/etc/", "/run/", "/var/")):
        return 'this text itself is the token; to read a file, write token_file = "PATH"'
    return _unexpanded(text)


def _path(text: str) -> str:
    if text.startswith("~"):
        return '"~" is not the home folder here; write the whole path'
    return _unexpanded(text)


def _socket_path(text: str) -> str:
    kind, _, rest = text.partition(":")
    if kind.lower() == "unix" and rest:
        return f'"unix:" becomes part of the name; write {doubts.quoted(rest)}'
    if kind.lower() in ("inet", "tcp") or re.fullmatch(r"[\w.\[\]:]+:[0-9]+", text):
        return (
            f"{doubts.quoted(text)} becomes a file's name, as this is a unix socket; write a path"
        )
    return _path(text)


def _include(text: str) -> str:
    if "**" in text:
        return '"**" is one level of folders, as "*" is; write a pattern for each level'
    return _path(text)


def _unreachable_listener(settings: Settings) -> str:
    for address in settings.postfix_listen:
        if not isinstance(address, InetAddress):
            continue
        host = ipaddress.ip_address(address.host)
        allowed = settings.sources["postfix"].allow
        if host.is_loopback and not any(host in net or net.is_loopback for net in allowed):
            return f'takes the place of loopback, so nobody can use {address}; add "{host}"'
        if not (host.is_loopback or host.is_unspecified) and all(n.is_loopback for n in allowed):
            return f"has only loopback, so other hosts cannot use {address}; list their networks"
    return ""


_CHECKS: dict[str, Callable[[str], str]] = doubts.OF_BUCKETS | {
    name: check
    for names, check in (
        ("max_keys max_connections max_queued", doubts.number_doubt),
        ("max_waiting max_waiting_per_key", doubts.number_doubt),
        ("refresh", doubts.period_doubt),
        ("block_for", _block_for),
        ("message", _message),
        ("ham_factor_rate ham_factor_burst", _ham_factor),
        ("spam_factor_rate spam_factor_burst", _spam_factor),
        ("allow", doubts.network_doubt),
        ("token", _token),
        ("url webhook dsn redis socket_group listen", _unexpanded),
        ("base_dir state_dir tls_ca_file tls_cert_file tls_key_file", _path),
        ("socket_path admin_socket_path", _socket_path),
        ("include", _include),
    )
    for name in names.split()
}
