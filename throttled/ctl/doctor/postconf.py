"""Postfix's smtpd services, each with its own settings, and the policy servers that they ask."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from throttled.ctl.doctor.programs import output_of
from throttled.rules.postfix_hooks import EARLY_STAGES, RESTRICTIONS

# A word. It goes on through a group in braces, which may hold one more level of them.
_TOKEN = re.compile(r"(?:\{(?:[^{}]|\{[^{}]*\})*\}|[^\s,])+")
_LAST_WORDS = ("permit", "reject", "defer")
_LISTS = (*RESTRICTIONS.items(), ("postfix_rcpt", "smtpd_relay_restrictions"))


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
    name: str
    is_chrooted: bool
    settings: dict[str, str]
    overrides: dict[str, str]

    @property
    def queue(self) -> Path:
        return Path(self.settings["queue_directory"])

    @property
    def takes_filtered_mail(self) -> bool:
        """Mail that comes back from a content filter was counted on its way in."""
        is_local = self.name.startswith(("127.", "localhost:", "[::1]:"))
        return is_local and self.overrides.get("content_filter") == ""

    @property
    def classes(self) -> list[str]:
        return _TOKEN.findall(self.settings.get("smtpd_restriction_classes", ""))

    def hooks(self) -> Iterator[Hook]:
        waits_for_rcpt = self.settings["smtpd_delay_reject"].lower() == "yes"
        for stage, name in _LISTS:
            yield from self.hooks_in(
                name, "postfix_rcpt" if waits_for_rcpt and stage in EARLY_STAGES else stage
            )

    def hooks_in(self, name: str, stage: str) -> Iterator[Hook]:
        permits: list[str] = []
        ended_by = previous = None
        for token in self._tokens(name):
            word = token.lower()
            if previous == "check_policy_service":
                address, action = self._policy_server(token)
                yield Hook(stage, name, address, action, tuple(permits), ended_by)
            elif word in _LAST_WORDS and (word == "permit" or previous != "warn_if_reject"):
                ended_by = ended_by or word
            elif word.startswith("permit_"):
                permits.append(word)
            previous = word

    def _tokens(self, name: str, within: tuple[str, ...] = ()) -> Iterator[str]:
        for token in _TOKEN.findall(self.settings.get(name, "")):
            if token in self.classes and token not in within:
                yield from self._tokens(token, (*within, token))
            else:
                yield token

    def _policy_server(self, token: str) -> tuple[str, str]:
        address, *attributes = _TOKEN.findall(_unbraced(token)) or [""]
        action = self.settings.get("smtpd_policy_service_default_action", "")
        for attribute in attributes:
            name, _, value = _unbraced(attribute).partition("=")
            if name.strip() == "default_action":
                action = value.strip()
        return address, action


def read_services(postconf: str, folder: Path | None) -> list[Smtpd]:
    """Raises UncheckableError."""

    def ask(*arguments: str) -> dict[str, str]:
        output = output_of(postconf, *(("-c", str(folder)) if folder else ()), *arguments)
        pairs = (line.partition(" =") for line in output.splitlines())
        return {name: value.strip() for name, _, value in pairs}

    main, fields = ask("-x"), ask("-F")
    overrides: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for place, value in ask("-P").items():
        service, _, name = place.rpartition("/")
        overrides[service][name] = value
    services = []
    for place, command in fields.items():
        service, _, field = place.rpartition("/")
        if field == "command" and command.split()[:1] == ["smtpd"]:
            own = overrides[service]
            # An override also changes each setting that refers to it, so postconf expands anew.
            options = [word for item in own.items() for word in ("-o", "=".join(item))]
            settings = {**own, **ask("-x", *options)} if own else main
            by_default = "y" if main.get("compatibility_level", "0") == "0" else "n"
            is_chrooted = fields[f"{service}/chroot"].replace("-", by_default) == "y"
            services.append(Smtpd(service.rpartition("/")[0], is_chrooted, settings, own))
    return services


def _unbraced(token: str) -> str:
    return token[1:-1] if token.startswith("{") and token.endswith("}") else token
