"""A task for each connection, for the sockets that see few: the admin socket and HTTP."""

import logging
import socket
from collections.abc import Awaitable, Callable

import trio

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64


async def serve_streams(
    name: str, handle: Callable[[trio.SocketStream], Awaitable[None]], sockets: list[socket.socket]
) -> None:
    """A fault in one connection ends that connection only."""
    room = trio.CapacityLimiter(MAX_CONNECTIONS)

    async def guarded(stream: trio.SocketStream) -> None:
        if not room.available_tokens:
            log.warning("%s: refusing a connection, as %d are open", name, MAX_CONNECTIONS)
            return
        try:
            async with room:
                await handle(stream)
        except (trio.BrokenResourceError, trio.TooSlowError):
            pass
        except Exception:
            log.exception("%s: a request failed", name)

    if sockets:
        listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(sock)) for sock in sockets]
        await trio.serve_listeners(guarded, listeners)
