"""The parts of a running daemon, and how a new config reaches them."""

import importlib
import logging
import socket
import time
from pathlib import Path
from typing import Any, Protocol

import trio

from throttled.config.loader import Config, ConfigError, load_config
from throttled.config.sources import SOURCES
from throttled.daemon.on_demand import OnDemand
from throttled.daemon.webhook import Webhook
from throttled.engine.alerts import Alert
from throttled.engine.engine import Engine
from throttled.engine.held_file import HeldFile
from throttled.logs import set_up_logging
from throttled.service import reloading
from throttled.sockets import Listening
from throttled.sources.listener import Listener, Source
from throttled.sources.postfix import PostfixSource
from throttled.sources.worker import WorkerSource
from throttled.stores.opening import open_stores

log = logging.getLogger(__name__)


def _load_safely(path: Path) -> Config:
    """No fault in reading a new config may end a daemon that has a good one."""
    try:
        return load_config(path)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError([f"{path}: cannot be read: {error!r}"]) from error


class EngineSource(Source[Any], Protocol):
    """What SOURCES names. It is made from the engine alone."""

    def configure(self, listening: Listening) -> None:
        """Take up the engine's rules, and its own settings."""


class Daemon:
    """Owns the config in force, the engine, and a listener for each source that has a socket."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.started_with = settings = config.settings
        self.started_at = self.loaded_at = time.time()
        self.reload_problems: list[str] = []
        store, self.local_store = open_stores(settings.store, settings.state_dir, settings.max_keys)
        self.engine = Engine(config.ruleset, store)
        self.held_file = HeldFile(settings.state_dir)
        self.engine.held.journal = self.held_file
        self.workers = WorkerSource(self.engine)
        self.postfix = PostfixSource(self.engine)
        self.sources: dict[str, EngineSource] = {"workers": self.workers, "postfix": self.postfix}
        self.engine.blocks.host = f"{socket.gethostname()}:{config.path}"
        self.webhook = Webhook()
        self.on_demand = OnDemand(
            settings.state_dir, self.postfix.own_sessions, self.engine.blocks.review
        )
        self.engine.alerts.on_alert = self._tell_admin
        self.listeners: dict[str, Listener[Any]] = {}
        self.addresses: dict[str, list[str]] = {}
        self._reloading = trio.Lock()
        self._apply(config)

    def listener_for(self, name: str, sockets: list[socket.socket]) -> Listener[Any]:
        if name not in self.sources:
            module, source = SOURCES[name].source.split(":")
            make = getattr(importlib.import_module(f"throttled.sources.{module}"), source)
            self.sources[name] = make(self.engine)
        may_wait = self.engine.store.status().shared
        self.listeners[name] = Listener(self.sources[name], sockets, may_wait=may_wait)
        self._configure_source(name)
        return self.listeners[name]

    async def reload(self) -> list[str]:
        """Returns the warnings. After a ConfigError the old rules stay in force."""
        async with self._reloading:
            with reloading():
                try:
                    config = await trio.to_thread.run_sync(_load_safely, self.config.path)
                except ConfigError as error:
                    self.reload_problems = error.problems
                    for problem in error.problems:
                        log.error("reload failed, the old rules stay: %s", problem.split("\n")[0])
                    raise
                await self.on_demand.prepare(config)
                self._apply(config)
        log.info("reloaded; throttles: %d", len(config.ruleset.throttles))
        return self.warnings() + self.on_demand.warnings()

    def warnings(self) -> list[str]:
        waiting = self.started_with.changes_that_need_restart(self.config.settings.fixed_at_start())
        return self.config.warnings + [f"the change to {name} needs a restart" for name in waiting]

    def _tell_admin(self, alert: Alert) -> None:
        self.webhook.post_later(alert)
        self.on_demand.mail_later(alert)

    def _apply(self, config: Config) -> None:
        self.config, self.loaded_at, self.reload_problems = config, time.time(), []
        settings = config.settings
        set_up_logging(settings.log_level, settings.log_as_json)
        self.engine.configure(config.ruleset)
        self.engine.waiting.most = settings.max_waiting
        self.engine.waiting.most_per_key = settings.max_waiting_per_key
        self.local_store.max_keys = settings.max_keys
        self.webhook.url = settings.webhook
        for name in self.listeners:
            self._configure_source(name)
        for warning in self.warnings():
            log.warning("%s", warning)

    def _configure_source(self, name: str) -> None:
        settings, listener = self.config.settings, self.listeners[name]
        listening = settings.sources.get(name, Listening())
        self.sources[name].configure(listening)
        listener.allow, listener.max_connections = listening.allow, settings.max_connections
