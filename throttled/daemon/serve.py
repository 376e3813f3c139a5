"""Starting and stopping, in the order that loses nothing."""

import contextlib
import gc
import logging

import trio

from throttled import __version__
from throttled.config.loader import ConfigError
from throttled.config.sources import SOURCES
from throttled.daemon import admin, http, upkeep
from throttled.daemon.daemon import Daemon
from throttled.daemon.roles import Sockets, open_sockets
from throttled.service import serve_until_stopped, turning_away_if_slow
from throttled.sockets import address_of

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
    engine = daemon.engine
    store_scope = trio.CancelScope(shield=True)

    async def run_store(task_status: trio.TaskStatus[None]) -> None:
        with store_scope:
            await engine.store.run(task_status)

    async with trio.open_nursery() as outer:
        waiting = (s.fileno() for role, each in sockets.items() if role != "admin" for s in each)
        with turning_away_if_slow(waiting):
            engine.held.load(await trio.to_thread.run_sync(daemon.held_file.load))
            await outer.start(run_store)
        try:
            engine.peaks.load(daemon.local_store.history)
            engine.peaks.configure(engine.ruleset, engine.clock())
            daemon.local_store.history.clear()
            async with trio.open_nursery() as nursery:
                await daemon.on_demand.start(nursery, daemon.config)
                # The rules may have changed while the daemon was stopped.
                engine.blocks.review()
                for name in ("workers", *SOURCES):
                    if sockets[name] or name in daemon.sources:
                        await nursery.start(daemon.listener_for(name, sockets[name]).run)
                nursery.start_soon(admin.serve, daemon, sockets["admin"])
                nursery.start_soon(http.serve, daemon, sockets["http"])
                nursery.start_soon(engine.blocks.run)
                nursery.start_soon(daemon.held_file.run)
                nursery.start_soon(daemon.webhook.run)
                nursery.start_soon(upkeep.run, daemon)
                # What start-up has loaded stays, and need not be visited by every collection.
                gc.freeze()
                # Requests leave no cycles behind, so the default would only collect in vain.
                gc.set_threshold(50_000, 5, 5)
                _log_start(daemon)
                task_status.started()
        finally:
            upkeep.save_peaks(daemon)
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
