"""Whose events are not counted. A look-up costs the same for a list of any size."""

import re
from dataclasses import dataclass, field

from throttled.rules.addresses import (
    DEFAULT_DELIMITER,
    Network,
    parse_ip,
    plain_address,
    plain_recipient,
)
from throttled.rules.event import Event, text_of, with_recipients

DEFAULT_RECIPIENTS = ("postmaster", "mailer-daemon")
_MAX_STARTS = 10
_ROUTED = re.compile("[%!@]")


class Entries:
    """One kind of entries, from the config or from one map file. A changed map replaces them."""

    def __init__(self, kind: str, delimiter: str = DEFAULT_DELIMITER) -> None:
        self.kind = kind
        self.delimiter = delimiter
        self.members: set[str] = set()
        self.networks: dict[tuple[int, int], set[int]] = {}
        # Every exempt recipient begins with one of these, which settles most look-ups.
        self.starts: tuple[str, ...] = ()

    def add(self, entry: str) -> None:
        """Raises ValueError."""
        entry = entry.strip()
        if self.kind == "networks":
            network = Network.parse(entry)
            if network is None:
                raise ValueError(
                    f'"{entry[:60]}" is not an address or a network such as 10.0.0.0/8'
                )
            self.networks.setdefault(network[:2], set()).add(network.leading_bits)
            return
        name = entry.removeprefix("*") if entry.startswith("*@") else entry
        if name in ("", "@") or "*" in name or "?" in name:
            raise ValueError(f'"{entry[:60]}" is not a name, an address or "*@domain"')
        is_recipient = self.kind == "recipients"
        name = plain_recipient(name, self.delimiter) if is_recipient else name.lower()
        self.members.add(name)
        is_many = len(self.starts) >= _MAX_STARTS or "" in self.starts
        self.starts = ("",) if is_many else (*self.starts, name.partition("@")[0])

    def replace_with(self, newer: "Entries") -> None:
        self.members, self.networks, self.starts = newer.members, newer.networks, newer.starts

    def has_user(self, user: str) -> bool:
        user = user.lower()
        return user in self.members or ("@" in user and user[user.rindex("@") :] in self.members)

    def has_address(self, address: tuple[int, int]) -> bool:
        width, value = address
        for (network_width, prefix), networks in self.networks.items():
            if network_width == width and value >> (width - prefix) in networks:
                return True
        return False


@dataclass(frozen=True, slots=True)
class Exemptions:
    users: list[Entries] = field(default_factory=list)
    networks: list[Entries] = field(default_factory=list)
    recipients: list[Entries] = field(default_factory=list)
    senders: list[Entries] = field(default_factory=list)
    delimiter: str = DEFAULT_DELIMITER

    def apply(self, event: Event) -> Event | str:
        """The event without its exempt recipients, or the reason why all of it is exempt."""
        for entries in self.users:
            if entries.has_user(text_of(event.get("user"))):
                return "the user is exempt"
        if self.networks and (address := parse_ip(text_of(event.get("remote_ip")))):
            for entries in self.networks:
                if entries.has_address(address):
                    return "the client's network is exempt"
        for entries in self.senders:
            if entries.has_user(plain_address(text_of(event.get("sender")))):
                return "the sender is exempt"
        for entries in self.recipients:
            recipient = str(event.get("recipient") or "")
            if "recipients" in event or (
                recipient.lower().startswith(entries.starts) and not self._counts(recipient)
            ):
                return with_recipients(event, self._counts) or "the recipient is exempt"
        return event

    def _counts(self, recipient: str) -> bool:
        address = plain_recipient(recipient, self.delimiter)
        local, at, domain = address.rpartition("@")
        for entries in self.recipients:
            members = entries.members
            if address in members or (at and local in members):
                return False
            # Postfix may pass ann%example.net@domain on to example.net.
            if at and at + domain in members and not _ROUTED.search(recipient.rpartition("@")[0]):
                return False
        return True
