"""The parts of a running daemon, and how a new config reaches them."""

import logging
import time
from pathlib import Path
from typing import Any

import trio

from throttled.config.loader import Config, ConfigError, load_config
from throttled.daemon.webhook import Webhook
from throttled.engine.engine import Engine
from throttled.logs import set_up_logging
from throttled.service import reloading
from throttled.sources.listener import Listener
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


class Daemon:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.started_with = settings = config.settings
        self.started_at = self.loaded_at = time.time()
        self.reload_problems: list[str] = []
        store, self.local_store = open_stores(settings.store, settings.state_dir, settings.max_keys)
        self.engine = Engine(config.ruleset, store)
        self.workers = WorkerSource(self.engine)
        self.postfix = PostfixSource(self.engine)
        self.webhook = Webhook()
        self.engine.alerts.on_alert = self.webhook.post_later
        self.listeners: dict[str, Listener[Any]] = {}
        self.addresses: dict[str, list[str]] = {}
        self._reloading = trio.Lock()
        self._apply(config)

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
                self._apply(config)
        log.info("reloaded; throttles: %d", len(config.ruleset.throttles))
        return self.warnings()

    def warnings(self) -> list[str]:
        waiting = self.started_with.changes_that_need_restart(self.config.settings)
        return self.config.warnings + [f"the change to {name} needs a restart" for name in waiting]

    def _apply(self, config: Config) -> None:
        self.config, self.loaded_at, self.reload_problems = config, time.time(), []
        settings = config.settings
        set_up_logging(settings.log_level, settings.log_as_json)
        self.engine.configure(config.ruleset)
        self.workers.configure()
        self.postfix.configure()
        self.local_store.max_keys = settings.max_keys
        self.webhook.url = settings.webhook
        for listener in self.listeners.values():
            listener.allow = settings.postfix_allow
            listener.max_connections = settings.max_connections
        for warning in self.warnings():
            log.warning("%s", warning)
