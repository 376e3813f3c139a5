"""Postfix's smtpd services, each with its own settings, and the policy servers that they ask."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from throttled.ctl.doctor.programs import output_of
from throttled.rules.postfix_hooks import EARLY_STAGES, RESTRICTIONS

# A word. It goes on through a group in braces, which may hold one more level of them.
TOKEN = re.compile(r"(?:\{(?:[^{}]|\{[^{}]*\})*\}|[^\s,])+")
_LAST_WORDS = ("permit", "reject", "defer")
_LISTS = (
    *RESTRICTIONS.items(),
    *((stage, "smtpd_relay_restrictions") for stage in ("postfix_rcpt", "postfix_vrfy")),
)


class Hook(NamedTuple):
    """One check_policy_service."""

    stage: str
    restrictions: str
    address: str
    default_action: str
    permits: tuple[str, ...]  # the permit_* before it, which end the list for some clients
    ended_by: str | None  # what ends the list before it for all clients


@dataclass(frozen=True)
class Smtpd:
    """One service of master.cf, mostly an smtpd.

    `settings` are as it sees them, with every $name expanded.
    """

    name: str
    kind: str  # inet, unix or pass
    is_chrooted: bool
    max_processes: str
    settings: dict[str, str]
    overrides: dict[str, str]

    @property
    def queue(self) -> Path:
        return Path(self.settings["queue_directory"])

    @property
    def process_limit(self) -> int | None:
        limit = self.max_processes.replace("-", self.settings["default_process_limit"])
        return (int(limit) or None) if limit.isdecimal() else None

    @property
    def override_options(self) -> list[str]:
        return TOKEN.findall(self.settings.get("receive_override_options", "").lower())

    def is_on(self, name: str) -> bool:
        return self.settings.get(name, "").lower() == "yes"

    @property
    def classes(self) -> list[str]:
        return TOKEN.findall(self.settings.get("smtpd_restriction_classes", ""))

    def hooks(self) -> Iterator[Hook]:
        waits_for_rcpt = self.is_on("smtpd_delay_reject")
        for stage, name in _LISTS:
            yield from self.hooks_in(
                name, "postfix_rcpt" if waits_for_rcpt and stage in EARLY_STAGES else stage
            )

    def hooks_in(self, name: str, stage: str) -> Iterator[Hook]:
        permits: list[str] = []
        ended_by = previous = None
        for token in self.tokens(name):
            word = token.lower()
            if previous == "check_policy_service":
                address, action = self.policy_server(token)
                yield Hook(stage, name, address, action, tuple(permits), ended_by)
            elif word in _LAST_WORDS and (word == "permit" or previous != "warn_if_reject"):
                ended_by = ended_by or word
            elif word.startswith("permit_"):
                permits.append(word)
            previous = word

    def tokens(self, name: str, within: tuple[str, ...] = ()) -> Iterator[str]:
        """The words of a restriction list, with each class in it spelled out."""
        for token in TOKEN.findall(self.settings.get(name, "")):
            if token in self.classes and token not in within:
                yield from self.tokens(token, (*within, token))
            else:
                yield token

    def policy_server(self, token: str) -> tuple[str, str]:
        """The address and the default action in the argument of a check_policy_service."""
        address, *attributes = TOKEN.findall(_unbraced(token)) or [""]
        action = self.settings.get("smtpd_policy_service_default_action", "")
        for attribute in attributes:
            name, _, value = _unbraced(attribute).partition("=")
            if name.strip() == "default_action":
                action = value.strip()
        return address, action


def read_main(postconf: str, folder: Path | None) -> dict[str, str]:
    """Every setting of main.cf, expanded. Raises UncheckableError."""
    return _ask(postconf, folder, "-x")


def read_services(postconf: str, folder: Path | None, program: str = "smtpd") -> list[Smtpd]:
    """Raises UncheckableError."""
    ask = functools.partial(_ask, postconf, folder)
    main, fields = ask("-x"), ask("-F")
    overrides: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for place, value in ask("-P").items():
        service, _, name = place.rpartition("/")
        overrides[service][name] = value
    services = []
    for place, command in fields.items():
        service, _, field = place.rpartition("/")
        if field == "command" and command.split()[:1] == [program]:
            own = overrides[service]
            # An override also changes each setting that refers to it, so postconf expands anew.
            options = [word for item in own.items() for word in ("-o", "=".join(item))]
            settings = {**own, **ask("-x", *options)} if own else main
            by_default = "y" if main.get("compatibility_level", "0") == "0" else "n"
            is_chrooted = fields[f"{service}/chroot"].replace("-", by_default) == "y"
            name, _, kind = service.rpartition("/")
            limit = fields[f"{service}/process_limit"]
            services.append(Smtpd(name, kind, is_chrooted, limit, settings, own))
    return services


def read_commands(postconf: str, folder: Path | None) -> list[tuple[str, str]]:
    """The name and the command line of every service. Raises UncheckableError."""
    fields = _ask(postconf, folder, "-F", "*/*/command")
    return [(place.rsplit("/", 2)[0], command) for place, command in fields.items()]


def _ask(postconf: str, folder: Path | None, *arguments: str) -> dict[str, str]:
    output = output_of(postconf, *(("-c", str(folder)) if folder else ()), *arguments)
    pairs = (line.partition(" =") for line in output.splitlines())
    return {name: value.strip() for name, _, value in pairs}


def _unbraced(token: str) -> str:
    return token[1:-1] if token.startswith("{") and token.endswith("}") else token
