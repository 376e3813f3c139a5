"""Starting and stopping, in the order that loses nothing."""

import contextlib
import gc
import logging
import socket
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import trio

from throttled import __version__
from throttled.config.loader import ConfigError
from throttled.config.settings import Settings
from throttled.daemon import admin, chores, http
from throttled.daemon.daemon import Daemon
from throttled.service import inherited_sockets, serve_until_stopped
from throttled.sockets import Address, ListenError, UnixAddress, address_of, listening
from throttled.sources.listener import Listener, Source

log = logging.getLogger(__name__)

Sockets = dict[str, list[socket.socket]]


async def serve(daemon: Daemon) -> None:
    async def reload() -> None:
        with contextlib.suppress(ConfigError):  # logged there
            await daemon.reload()

    async def start(nursery: trio.Nursery) -> None:
        await nursery.start(_run, daemon, sockets)

    # Sockets first: a second daemon must be turned away before it touches the first one's state.
    with _open_sockets(daemon.config.settings) as sockets:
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
            engine.configure(engine.ruleset)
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
                nursery.start_soon(engine.save_automatic_blocks)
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
        "throttled %s is ready: %d throttles, %s store; %s",
        __version__,
        throttles,
        store.kind,
        places,
    )


@contextlib.contextmanager
def _open_sockets(settings: Settings) -> Iterator[Sockets]:
    wanted: dict[str, list[Address]] = {
        "workers": [settings.worker_socket],
        "postfix": [*settings.postfix_listen],
        "http": [settings.http_listen] if settings.http_listen else [],
        "admin": [settings.admin_socket],
    }
    with contextlib.ExitStack() as stack:
        passed: defaultdict[str, list[socket.socket]] = defaultdict(list)
        for name, sock in inherited_sockets():
            passed[_role(name, stack.enter_context(sock), wanted)].append(sock)
        sockets = {}
        for role, addresses in wanted.items():
            taken = {_place(address_of(sock)) for sock in passed[role]}
            # One worker or admin socket is enough, wherever systemd has put it.
            missing = [] if passed[role] and role != "postfix" else addresses
            opened = [stack.enter_context(listening(a)) for a in missing if _place(a) not in taken]
            sockets[role] = passed[role] + opened
        yield sockets


def _role(name: str, sock: socket.socket, wanted: dict[str, list[Address]]) -> str:
    """By its address in the config, or else by its FileDescriptorName."""
    address = address_of(sock)
    for role, addresses in wanted.items():
        if _place(address) in map(_place, addresses):
            return role
    if name in ("postfix", "http") or (name in wanted and isinstance(address, UnixAddress)):
        return name
    raise ListenError(
        f"systemd passed {address}, which the config does not name; list it there, or set its "
        f"FileDescriptorName to one of {', '.join(wanted)}"
    )


def _place(address: Address) -> object:
    return address.path.resolve() if isinstance(address, UnixAddress) else address
