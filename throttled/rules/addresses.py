"""Mail addresses and IP addresses, in the forms in which they are compared."""

import re
import socket
from typing import NamedTuple

DEFAULT_DELIMITER = "+"
# As in Postfix.
_NEVER_SPLIT = re.compile("mailer-daemon|double-bounce|owner-.*|.*-request")
_BOUNCE_SENDERS = frozenset(("postmaster", "mailer-daemon", "null", "fetchmail-daemon", "mdaemon"))
_IPV4_MAPPED = 0xFFFF


def split_address(address: str) -> tuple[str, str]:
    """The local part, and the domain or ""."""
    local, at, domain = address.rpartition("@")
    return (local, domain) if at else (domain, "")


def plain_address(address: str) -> str:
    """Without case, and without the final dot that Postfix tolerates."""
    return address.lower().removesuffix(".")


def plain_recipient(address: str, delimiter: str = DEFAULT_DELIMITER) -> str:
    """Also without its extension, which starts at the first of the delimiter's characters."""
    address = address.lower().removesuffix(".")
    if len(delimiter) == 1 and delimiter not in address:
        return address
    local, domain = split_address(address)
    if "-" in delimiter and _NEVER_SPLIT.fullmatch(local):
        return address
    for mark in delimiter:
        local = local[:1] + local[1:].partition(mark)[0]
    return f"{local}@{domain}" if domain else local


def is_bounce(sender: str) -> bool:
    return sender in ("", "<>") or split_address(sender)[0].lower() in _BOUNCE_SENDERS


def parse_ip(text: str) -> tuple[int, int] | None:
    """The address's width (32 or 128 bits) and value. An IPv4-mapped address is IPv4."""
    try:
        if ":" not in text:
            return 32, int.from_bytes(socket.inet_pton(socket.AF_INET, text))
        value = int.from_bytes(
            socket.inet_pton(socket.AF_INET6, text.strip("[]").partition("%")[0])
        )
    except (OSError, ValueError):
        return None
    return (32, value & 0xFFFFFFFF) if value >> 32 == _IPV4_MAPPED else (128, value)


class Network(NamedTuple):
    width: int
    prefix: int
    leading_bits: int

    @classmethod
    def around(cls, address: tuple[int, int], prefix: int) -> "Network":
        width, value = address
        return cls(width, prefix, value >> (width - prefix))

    @classmethod
    def parse(cls, text: str) -> "Network | None":
        """Read an address, or a network in CIDR form."""
        host, slash, bits = text.partition("/")
        address = parse_ip(host)
        if address is None or (slash and not (bits.isdecimal() and len(bits) <= 3)):
            return None
        prefix = int(bits) if slash else address[0]
        if slash and address[0] == 32 and ":" in host:
            prefix -= 96
        return cls.around(address, prefix) if 0 <= prefix <= address[0] else None

    def holds(self, text: str) -> bool:
        address = parse_ip(text)
        return (
            address is not None
            and address[0] == self.width
            and address[1] >> (self.width - self.prefix) == self.leading_bits
        )

    def __str__(self) -> str:
        packed = (self.leading_bits << (self.width - self.prefix)).to_bytes(self.width // 8)
        host = socket.inet_ntop(socket.AF_INET if self.width == 32 else socket.AF_INET6, packed)
        return host if self.prefix == self.width else f"{host}/{self.prefix}"


def masked_ip(text: str, ipv4_prefix: int, ipv6_prefix: int) -> str:
    """The network around an address, as a key; "" if the text is no address."""
    address = parse_ip(text)
    if address is None:
        return ""
    if ipv4_prefix == 32 and ":" not in text:
        return text
    return str(Network.around(address, ipv4_prefix if address[0] == 32 else ipv6_prefix))
