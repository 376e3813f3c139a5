"""The parts of the daemon that are imported and started only once a config asks for them."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from throttled.config.loader import Config
from throttled.engine.alerts import Alert

if TYPE_CHECKING:
    from throttled.daemon.alert_mail import AlertMail
    from throttled.plans.feeds import Feed, Feeds


class OnDemand:
    """Owns the feeds of `limits_from` and the alert mail, and their tasks."""

    def __init__(
        self, state_dir: Path, own_sessions: set[tuple[str, str]], on_new_rows: Callable[[], None]
    ) -> None:
        self.mail: AlertMail | None = None
        self._feeds: Feeds | None = None
        self._state_dir = state_dir
        self._own_sessions = own_sessions
        self._on_new_rows = on_new_rows
        self._nursery: trio.Nursery

    @property
    def feeds(self) -> "list[Feed]":
        return list(self._feeds.current.values()) if self._feeds else []

    async def start(self, nursery: trio.Nursery, config: Config) -> None:
        self._nursery = nursery
        await self.prepare(config, starting=True)

    async def prepare(self, config: Config, starting: bool = False) -> None:
        """Call it just before `config` is put in force."""
        if config.plans and not self._feeds:
            from throttled.plans.feeds import Feeds

            self._feeds = Feeds(self._state_dir, self._nursery, self._on_new_rows)
        if self._feeds:
            await self._feeds.follow(config.plans, starting)
        if config.settings.mail and not self.mail:
            from throttled.daemon.alert_mail import AlertMail

            self.mail = AlertMail(self._state_dir / "unsent-alerts.json", self._own_sessions)
            self._nursery.start_soon(self.mail.run)
        if self.mail:
            self.mail.settings = config.settings.mail

    def mail_later(self, alert: Alert) -> None:
        if self.mail:
            self.mail.send_later(alert)

    def warnings(self) -> list[str]:
        warnings = [f"throttle {f.throttle}: {text}" for f in self.feeds for text in f.warnings()]
        if self.mail and self.mail.settings and self.mail.error:
            warnings.append(self.mail.error)
        return warnings
