"""Keys as an admin types them to throttlectl."""

import re

from throttled.rules.addresses import Network
from throttled.rules.selectors import bounded_key

_LIKE_AN_ADDRESS = re.compile(
    r"""\d+\.\d+\.[\d.]*+([/:-][\d.]*)?  # also with a port, a netmask or a range
      | [\d.]+/[\d.]*
      | \[?[\da-f]*:[\da-f]*:[\da-f:.]*\]?([/:]\d*)?
      | [\da-f]{4}:[\da-f]*:[\w:.]*(/\d*)?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_DOMAIN = re.compile(r"[^\s@,;<>/.][^\s@,;<>/]*")


def plain_key(typed: str) -> str:
    """The form in which two spellings of one key, domain or network are equal."""
    network = Network.parse(typed)
    return str(network) if network else bounded_key(_as_domain(typed).lower())


def names_many(key: str) -> bool:
    """Whether it is a pattern or a network."""
    return any(mark in key for mark in "*?/")


def covers(wide: str, key: str) -> bool:
    """Whether `wide` is this key, its @domain, or a network around it."""
    outer, inner = Network.parse(wide), Network.parse(key)
    if outer and inner and outer.width == inner.width and outer.prefix <= inner.prefix:
        return inner.leading_bits >> (inner.prefix - outer.prefix) == outer.leading_bits
    wide, key = plain_key(wide), plain_key(key)
    return key.endswith(wide) if wide.startswith("@") else key == wide


def checked_key(typed: str) -> str:
    """Raises ValueError for what is meant as an address, a network or a domain, but is none."""
    key, shown = _as_domain(typed), typed[:60]
    if _LIKE_AN_ADDRESS.fullmatch(key) and not Network.parse(key):
        raise ValueError(f'"{shown}" is not an IP address, or a network such as 10.0.0.0/8')
    if key.startswith("@") and not _DOMAIN.fullmatch(key[1:]):
        raise ValueError(f'"{shown}" is not a domain such as @example.org')
    if "@" in key and (key.endswith("@") or key.startswith(("<", "mailto:"))):
        raise ValueError(f'"{shown}" is not a plain address such as ann@example.org')
    return key


def override_key(typed: str, throttle_type: str) -> str:
    """Overrides match keys, so a domain must be spelled as the throttle's keys have it."""
    key = checked_key(typed)
    if not key.startswith("@"):
        return key
    return key[1:] if throttle_type == "domain" else f"*{key}"


def _as_domain(typed: str) -> str:
    return typed.removeprefix("*").removesuffix(".") if typed.startswith(("@", "*@")) else typed
