"""Dovecot's settings for one protocol at one address, from doveconf 2.3 or 2.4."""

import contextlib
import ipaddress
import itertools
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from throttled.ctl.doctor.programs import output_of

_NAMES = (
    *("protocols", "base_dir", "default_client_limit", "default_internal_group", "userdb"),
    *("mail_plugins", "mail_plugin_dir", "mail_uid", "mail_gid", "mail_access_groups"),
    *("mail_chroot", "plugin", "throttle_socket_path"),
    *("mail_location", "mail_driver", "namespace", "pop3_lock_session"),
    *("lmtp_user_concurrency_limit", "submission_relay_trusted"),
)
# From the weakest to the strongest.
_FILTERS = ("protocol", "remote", "local", "local_name")

# The names of the blocks around a setting, and its own.
Place = tuple[str, ...]
Values = dict[Place, str]


@dataclass(frozen=True)
class DovecotSettings:
    """What a process sees that serves `protocol` inside the blocks `address`, such as `local X`."""

    protocol: str
    values: Values
    address: Place = ()

    @property
    def where(self) -> str:
        blocks = " { ".join(self.address) + " { " + "} " * len(self.address)
        return f"{self.protocol} in `{blocks.strip()}`" if self.address else self.protocol

    @property
    def loads_plugin(self) -> bool:
        return "throttle" in self.words("mail_plugins")

    def text(self, *place: str) -> str:
        return self.values.get(place, "")

    def words(self, *place: str) -> list[str]:
        """A list is a line of words, or from 2.4 on also a block of `word = yes`."""
        words = dict.fromkeys(re.findall(r"[^\s,]+", self.text(*place)), "yes")
        words |= {key[-1]: on for key, on in self.values.items() if key[:-1] == place}
        return [word for word, on in words.items() if on == "yes"]

    @property
    def has_service(self) -> bool:
        """dovecot-lda is started by the mail server."""
        return self.protocol != "lda"

    @property
    def uses_mbox(self) -> bool:
        names = ("mail_location", "location", "mail_driver")
        drivers = (value for place, value in self.values.items() if place[-1] in names)
        return any(driver.partition(":")[0] == "mbox" for driver in drivers)

    @property
    def service(self) -> str:
        return f"service {self.protocol}"

    @property
    def extra_groups(self) -> list[str]:
        groups = self.words(self.service, "extra_groups")
        if self.text(self.service, "service_count"):
            # 2.3, which alone has that setting, splits this list only at commas.
            groups = self.text(self.service, "extra_groups").split(",")
        # doveconf shows the default unexpanded.
        names = ("$default_internal_group", "$SET:default_internal_group")
        default = dict.fromkeys(names, self.text("default_internal_group"))
        return [default.get(group, group) for group in groups if group]

    @property
    def client_limit(self) -> int:
        texts = (self.text(self.service, "client_limit"), self.text("default_client_limit"))
        return next((int(text) for text in texts if text.isdecimal() and int(text)), 1)

    @property
    def single_use_setting(self) -> str | None:
        """The setting that ends a process after one client, whatever its client_limit."""
        names = ("service_count", "restart_request_count")
        return next((name for name in names if self.text(self.service, name) == "1"), None)

    @property
    def socket_path(self) -> Path:
        path = self.text("plugin", "throttle_socket_path") or self.text("throttle_socket_path")
        return Path(self.text("base_dir"), path or "throttle")

    @property
    def userdb_may_set_ids(self) -> bool:
        """Only a static userdb shows all that it returns."""
        for (block, *rest), value in self.values.items():
            if block.startswith("userdb"):
                setting = f"{rest[-1]}={value}" if rest else ""
                if re.search(r"\b(uid|gid|system_groups_user|mail_access_groups)=", setting):
                    return True
                driver = self.text(block, "driver") or block.removeprefix("userdb ")
                if driver != "static" or (rest == ["driver"] and value != "static"):
                    return True
        return False


class DovecotConfig:
    """One config file with all that it includes. Reading it raises UncheckableError."""

    def __init__(self, doveconf: str, file: Path | None) -> None:
        self._command = (doveconf, *(("-c", str(file)) if file else ()))
        # What the admin has set, by the filters around it.
        self.scopes: defaultdict[Place, Values] = defaultdict(dict)
        for place, value in self.ask("-n").items():
            filters = tuple(itertools.takewhile(_is_filter, place))
            if setting := place[len(filters) :]:
                self.scopes[filters][setting] = value

    def ask(self, *arguments: str) -> Values:
        return _parse(output_of(*self._command, *arguments))

    def settings(self, protocol: str) -> list[DovecotSettings]:
        """First as they are at any address, and then in each block that changes our part."""
        service = () if protocol == "lda" else (f"service/{protocol}",)
        own = self.ask("-x", "-f", f"protocol={protocol}", *_NAMES, *service)
        # 2.4 shows only the innermost block of a list, though that adds to the outer ones.
        inherited = (_plugin_part(self.scopes[scope]) for scope in self.applying(protocol, ()))
        anywhere = _merged(*inherited, own)
        found = [DovecotSettings(protocol, anywhere)]
        for address in dict.fromkeys(map(address_of, self.scopes)):
            scopes = [scope for scope in self.applying(protocol, address) if address_of(scope)]
            values = _merged(anywhere, *(_plugin_part(self.scopes[scope]) for scope in scopes))
            if any(
                address_of(each) == address and _plugin_part(self.scopes[each]) for each in scopes
            ):
                found.append(DovecotSettings(protocol, values, address))
        return found

    def applying(self, protocol: str, address: Place) -> list[Place]:
        """The scopes that hold there, from the weakest to the strongest."""
        here = (*address, f"protocol {protocol}")
        scopes = [
            scope
            for scope in self.scopes
            if all(any(_covers(block, each) for each in here) for block in scope)
        ]
        return sorted(scopes, key=lambda scope: sorted(map(_strength, scope), reverse=True))


def address_of(scope: Place) -> Place:
    return tuple(block for block in scope if not block.startswith("protocol "))


def _is_filter(block: str) -> bool:
    return " " in block and block.split()[0] in _FILTERS


def _strength(block: str) -> tuple[int, int]:
    kind, _, name = block.partition(" ")
    prefix = name.partition("/")[2]
    return _FILTERS.index(kind), int(prefix) if prefix.isdecimal() else 128


def _covers(block: str, other: str) -> bool:
    (kind, _, name), (other_kind, _, other_name) = block.partition(" "), other.partition(" ")
    if kind != other_kind:
        return False
    if name.startswith("!"):
        return name[1:] != other_name
    with contextlib.suppress(ValueError):
        wide, narrow = (ipaddress.ip_network(each, strict=False) for each in (name, other_name))
        return narrow[0] in wide and narrow[-1] in wide
    return name == other_name


def _plugin_part(values: Values) -> Values:
    ours = ("mail_plugins", "throttle_socket_path")
    return {place: value for place, value in values.items() if any(each in ours for each in place)}


def _merged(*layers: Values) -> Values:
    """A block of mail_plugins adds to the list so far, and a line replaces it."""
    merged: Values = {}
    for layer in layers:
        if ("mail_plugins",) in layer:
            merged = {place: value for place, value in merged.items() if place[0] != "mail_plugins"}
        merged |= layer
    return merged


def _parse(output: str) -> Values:
    values: Values = {}
    blocks: list[str] = []
    numbers = itertools.count(1)
    for line in map(str.strip, output.splitlines()):
        name, equals, value = line.partition(" =")
        if line.startswith("#"):
            continue
        if equals:
            values[(*blocks, name.strip('"'))] = value.strip().strip('"')
        elif line.endswith("{"):
            # 2.3 has any number of these blocks without a name.
            is_nameless = line in ("userdb {", "passdb {")
            blocks.append(f"{line[:-1]}{next(numbers)}" if is_nameless else line[:-1].strip())
            if blocks[-1].startswith("userdb"):
                values.setdefault(tuple(blocks), "")
        elif line == "}" and blocks:
            blocks.pop()
    return values
