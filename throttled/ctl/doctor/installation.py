"""What every area needs to know: from the daemon if it answers, and otherwise from the config."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click

from throttled.config.loader import Config, ConfigError, load_config
from throttled.config.paths import DEFAULT_CONFIG
from throttled.ctl.link import Link
from throttled.rules.postfix_hooks import stages_for
from throttled.rules.queueing import actions_of
from throttled.rules.requirements import requirements_of
from throttled.rules.throttle import Throttle
from throttled.sockets import Address, UnixAddress, parse_inet

Result = TypeVar("Result")

STATUS_SECONDS = 15
CONFIG_SECONDS = 60


class Needs(NamedTuple):
    name: str
    event_names: list[str]
    postfix_stages: list[str]
    needs_recipients: bool


@dataclass
class Installation:
    config_file: Path
    dovecot_config: Path | None
    postfix_config: Path | None
    status: dict[str, Any] | None = None
    why_no_status: str = ""
    config: Config | None = None
    config_problems: tuple[str, ...] = ()
    needs_restart: bool = False  # for the config as it is on disk to be in force

    @property
    def is_known(self) -> bool:
        """Whether there is any account of the throttles and the sockets."""
        return bool(self.status or self.config)

    @property
    def throttles(self) -> list[Needs]:
        if self.status:
            return [Needs(*map(entry.get, Needs._fields)) for entry in self.status["throttles"]]
        throttles = self.config.ruleset.throttles if self.config else {}
        return [Needs(name, **requirements_of(throttle)) for name, throttle in throttles.items()]

    def throttles_for(self, *prefixes: str) -> list[str]:
        """The names of those that name an event which begins so."""
        return [
            needs.name
            for needs in self.throttles
            if any(name.startswith(prefixes) for name in needs.event_names)
        ]

    @property
    def postfix_rules(self) -> list[Throttle]:
        """The config's throttles for Postfix. The daemon's status does not tell what they do."""
        throttles = self.config.ruleset.throttles.values() if self.config else ()
        return [throttle for throttle in throttles if stages_for(throttle)]

    def postfix_rules_that(self, *actions: str) -> list[str]:
        """The names of those that are enforced with one of these actions, for any key."""
        return [
            throttle.name
            for throttle in self.postfix_rules
            if not throttle.limits.shadow and not actions_of(throttle).isdisjoint(actions)
        ]

    def addresses(self, role: str) -> list[Address]:
        """Of the role `workers`, `admin` or a table's name. Only the daemon knows systemd's."""
        if self.status:
            return list(map(_address, self.status["sockets"].get(role, ())))
        if self.config is None:
            return []
        settings = self.config.settings
        if role in settings.sources:
            return list(settings.sources[role].addresses)
        return [settings.worker_socket if role == "workers" else settings.admin_socket]

    def socket_paths(self, role: str) -> list[Path]:
        return [each.path for each in self.addresses(role) if isinstance(each, UnixAddress)]


def examine(link: Link, dovecot_config: Path | None, postfix_config: Path | None) -> Installation:
    found = Installation(link.config_file or DEFAULT_CONFIG, dovecot_config, postfix_config)
    try:
        found.status = _within(STATUS_SECONDS, lambda: link.ask("status"))
    except click.ClickException as error:
        found.why_no_status = error.message
    except TimeoutError:
        found.why_no_status = f"no answer within {STATUS_SECONDS} s"
    if found.status and link.config_file is None:
        found.config_file = Path(found.status["config"])
    try:
        found.config = _within(CONFIG_SECONDS, lambda: load_config(found.config_file))
    except ConfigError as error:
        found.config_problems = tuple(error.problems)
    except TimeoutError:
        found.config_problems = (f"{found.config_file}: not loaded within {CONFIG_SECONDS} s",)
    if found.status and found.config:
        fixed = found.config.settings.fixed_at_start()
        with contextlib.suppress(click.ClickException, TimeoutError):
            changes = _within(STATUS_SECONDS, lambda: link.ask("needs_restart", settings=fixed))
            found.needs_restart = bool(changes)
    return found


def _address(text: str) -> Address:
    kind, _, rest = text.partition(":")
    return UnixAddress(Path(rest)) if kind == "unix" else parse_inet(rest)


def _within(seconds: float, work: Callable[[], Result]) -> Result:
    """A config can block its reader for ever: it names files, and runs an admin's functions."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result(seconds)
