"""Mails alerts to the admin, off the path of decisions: a few at once, a storm as a digest."""

import json
import logging
import re
import socket
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from throttled.config.alerts import MailSettings
from throttled.daemon.alert_digest import Digest
from throttled.daemon.alert_smtp import NotSentError, OwnSessions, send_mail
from throttled.engine.alerts import Alert

log = logging.getLogger(__name__)

_GATHER_SECONDS = 1
# After the first mail, the second, and each later one. A quiet spell starts over.
_PAUSES = (10, 60, 300)
_UNSENT_FORMAT = 1

Send = Callable[[MailSettings, str, bytes, OwnSessions], Awaitable[None]]


class AlertMail:
    """Owns the alerts that wait for a mail. Over a restart they wait in `unsent_file`."""

    def __init__(self, unsent_file: Path, own: OwnSessions, send: Send = send_mail) -> None:
        self.settings: MailSettings | None = None
        self.failures = 0
        self.error: str | None = None
        self._unsent_file = unsent_file
        self._own = own
        self._send = send
        self._waiting = Digest()
        self._has_news = trio.Event()
        self._just_mailed: set[object] = set()

    def send_later(self, alert: Alert) -> None:
        if self.settings:
            self._waiting.add(alert)
            # Our mail may be counted where we cannot know it, as in its delivery. So an alert
            # that the last mail has just told goes with the next one, but does not cause it.
            if _topic(alert) not in self._just_mailed:
                self._has_news.set()

    async def run(self) -> None:
        self._load_unsent()
        try:
            while True:
                await self._has_news.wait()
                await trio.sleep(_GATHER_SECONDS)
                await self._mail_until_quiet()
        finally:
            self._save_unsent()

    async def _mail_until_quiet(self) -> None:
        pauses = iter(_PAUSES)
        while self._has_news.is_set():
            await self._mail()
            await trio.sleep(pause := next(pauses, _PAUSES[-1]))
            with trio.move_on_after(_PAUSES[-1] - pause):
                await self._has_news.wait()
                await trio.sleep(_GATHER_SECONDS)
        self._just_mailed.clear()

    async def _mail(self) -> None:
        digest, self._waiting, self._has_news = self._waiting, Digest(), trio.Event()
        if (settings := self.settings) is None:
            return
        self._just_mailed = set(map(_topic, digest.told))
        keep = True
        try:
            host = await trio.to_thread.run_sync(_host_name, abandon_on_cancel=True)
            mail = await trio.to_thread.run_sync(
                digest.as_mail, host, settings.recipients, time.time()
            )
            await self._send(settings, host, mail, self._own)
            self.error, keep = None, False
        except Exception as error:  # no fault of a mail may end the daemon
            keep = isinstance(error, NotSentError) and error.may_retry
            self.failures += 1
            self.error = f"cannot mail alerts through {settings.server}: {error}"
            log.error("%s; %s", self.error, "trying again later" if keep else "not trying again")
        finally:
            if keep:
                digest.take_in(self._waiting)
                self._waiting = digest
                self._has_news.set()

    def _save_unsent(self) -> None:
        if self._waiting:
            unsent = {"told": self._waiting.told, "untold": self._waiting.untold}
            try:
                self._unsent_file.write_text(json.dumps({"format": _UNSENT_FORMAT, **unsent}))
            except OSError as error:
                log.error("%d alerts are not mailed: %s", len(self._waiting), error)

    def _load_unsent(self) -> None:
        try:
            unsent = json.loads(self._unsent_file.read_bytes())
            if unsent["format"] != _UNSENT_FORMAT:
                raise ValueError(f"it has format {unsent['format']}")
            self._unsent_file.unlink()
            for alert in unsent["told"]:
                self.send_later(alert)
            self._waiting.untold.update(unsent["untold"])
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError) as error:
            log.error("the alerts in %s are not mailed: %s", self._unsent_file, error)


def _topic(alert: Alert) -> object:
    return tuple(map(alert.get, ("throttle", "key", "bucket", "warning", "blocked_until")))


def _host_name() -> str:
    name = socket.getfqdn()
    if name.startswith("localhost"):
        name = socket.gethostname()
    return name if re.fullmatch(r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", name) else "localhost"
