"""Puts the parts together, and serves until a stop signal."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

import trio

from throttled.dsn import SetupError, parse_dsn
from throttled.policyd.counter import Counter
from throttled.policyd.link import Link
from throttled.policyd.settings import Window
from throttled.policyd.source import PolicydSource
from throttled.policyd.table import RateLimitTable
from throttled.service import raise_descriptor_limit, serve_until_stopped
from throttled.sockets import ListenError, UnixAddress, listening
from throttled.sources.listener import Listener

_MAX_LINKS = 64


def run(socket_path: Path, dsn: str, pool: int, windows: Sequence[Window]) -> None:
    """`windows` are in order of length. Raises SetupError if it cannot start."""
    address = _address(socket_path)
    database = parse_dsn(dsn)
    table = RateLimitTable(database.dialect, windows)
    raise_descriptor_limit()
    with contextlib.ExitStack() as cleanup:
        # SQLite has one writer at a time.
        size = 1 if database.dialect == "sqlite" else min(pool, _MAX_LINKS)
        links = [
            cleanup.enter_context(contextlib.closing(Link(database, table))) for _ in range(size)
        ]

        async def start(nursery: trio.Nursery) -> None:
            counter = Counter(database, links)
            await counter.start(nursery)
            sock = cleanup.enter_context(listening(address))
            await nursery.start(Listener(PolicydSource(counter), [sock]).run)
            print(f"listening on {address}, counting in {database.label}", flush=True)

        try:
            # SIGHUP is ignored: there is nothing to reload.
            trio.run(serve_until_stopped, start, trio.lowlevel.checkpoint)
        except ExceptionGroup as errors:
            # Not except*: before Python 3.11.4, what is raised there becomes a group again.
            if not isinstance(errors.exceptions[0], SetupError | ListenError):
                raise
            raise SetupError(str(errors.exceptions[0])) from None


def _address(path: Path) -> UnixAddress:
    if not os.path.isdir(path.parent):
        raise SetupError(f"the socket's directory does not exist: {path.parent}")
    umask = os.umask(0o077)
    os.umask(umask)
    try:
        return UnixAddress(path, mode=0o777 & ~umask)
    except ValueError as error:
        raise SetupError(str(error)) from None
