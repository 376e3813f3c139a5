"""Starting and stopping, in the order that loses nothing."""

import contextlib
import gc
import logging
from typing import Any

import trio

from throttled import __version__
from throttled.config.loader import ConfigError
from throttled.daemon import admin, chores, http
from throttled.daemon.daemon import Daemon
from throttled.daemon.roles import Sockets, open_sockets
from throttled.service import serve_until_stopped
from throttled.sockets import address_of
from throttled.sources.listener import Listener, Source

log = logging.getLogger(__name__)


async def serve(daemon: Daemon) -> None:
    async def reload() -> None:
        with contextlib.suppress(ConfigError):  # logged there
            await daemon.reload()

    async def start(nursery: trio.Nursery) -> None:
        await nursery.start(_run, daemon, sockets)

    # Sockets first: a second daemon must be turned away before it touches the first one's state.
    with open_sockets(daemon.config.settings) as sockets:
        daemon.addresses = {
            role: [str(address_of(s)) for s in each] for role, each in sockets.items()
        }
        await serve_until_stopped(start, reload)
    log.info("stopped")


async def _run(daemon: Daemon, sockets: Sockets, task_status: trio.TaskStatus[None]) -> None:
    """The store outlives the listeners, so that its last save has every count."""
    engine, settings = daemon.engine, daemon.config.settings
    store_scope = trio.CancelScope(shield=True)

    async def run_store(task_status: trio.TaskStatus[None]) -> None:
        with store_scope:
            await engine.store.run(task_status)

    async with trio.open_nursery() as outer:
        await outer.start(run_store)
        try:
            engine.peaks.load(daemon.local_store.history)
            engine.peaks.configure(engine.ruleset, engine.clock())
            daemon.local_store.history.clear()
            async with trio.open_nursery() as nursery:
                sources: tuple[Source[Any], ...] = (daemon.workers, daemon.postfix)
                for source in sources:
                    daemon.listeners[source.name] = listener = Listener(
                        source,
                        sockets[source.name],
                        settings.postfix_allow,
                        settings.max_connections,
                        may_wait=engine.store.status().shared,
                    )
                    await nursery.start(listener.run)
                nursery.start_soon(admin.serve, daemon, sockets["admin"])
                nursery.start_soon(http.serve, daemon, sockets["http"])
                nursery.start_soon(engine.tripwire.run)
                nursery.start_soon(daemon.webhook.run)
                nursery.start_soon(chores.run, daemon)
                # What start-up has loaded stays, and need not be visited by every collection.
                gc.freeze()
                # Requests leave no cycles behind, so the default would only collect in vain.
                gc.set_threshold(50_000, 5, 5)
                _log_start(daemon)
                task_status.started()
        finally:
            chores.save_peaks(daemon)
            store_scope.cancel()


def _log_start(daemon: Daemon) -> None:
    store = daemon.engine.store.status()
    places = "; ".join(f"{role} on {', '.join(at)}" for role, at in daemon.addresses.items() if at)
    throttles = len(daemon.engine.ruleset.throttles)
    log.info(
        "throttled %s is ready; throttles: %d; store: %s; %s",
        __version__,
        throttles,
        store.kind,
        places,
    )
