"""Living as a service: systemd's notifications and sockets, stop signals and descriptor limits."""

import contextlib
import logging
import os
import resource
import signal
import socket
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator

import trio

log = logging.getLogger(__name__)

_FIRST_INHERITED_DESCRIPTOR = 3
_SLOW_START_SECONDS = 3


def notify(*states: str) -> None:
    """Tell systemd, if it started us."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            target = "\0" + address[1:] if address.startswith("@") else address
            sock.sendto("\n".join(states).encode(), target)


def inherited_descriptors() -> range:
    ours = os.environ.get("LISTEN_PID") == str(os.getpid())
    count = int(os.environ.get("LISTEN_FDS", "0")) if ours else 0
    return range(_FIRST_INHERITED_DESCRIPTOR, _FIRST_INHERITED_DESCRIPTOR + count)


def inherited_sockets() -> list[tuple[str, socket.socket]]:
    """The listening sockets that systemd passed, with their names. The caller owns them."""
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    sockets = []
    for number, descriptor in enumerate(inherited_descriptors()):
        sock = socket.socket(fileno=descriptor)
        sock.setblocking(False)
        sock.set_inheritable(False)
        sockets.append((names[number] if number < len(names) else "", sock))
    return sockets


@contextlib.contextmanager
def turning_away_if_slow(descriptors: Iterable[int]) -> Iterator[None]:
    """Once this step of the start is slow, hang up on the clients of these listening sockets.

    Postfix would wait out its whole timeout on a socket that listens and does not answer.
    """
    listeners = [socket.socket(fileno=os.dup(descriptor)) for descriptor in descriptors]
    done = threading.Event()

    def turn_away() -> None:
        if not listeners or done.wait(_SLOW_START_SECONDS):
            return
        log.warning("the start is slow; until it ends, clients are turned away and mail flows")
        while not done.wait(0.02):
            for listener in listeners:
                with contextlib.suppress(OSError):
                    listener.setblocking(False)
                    while not done.is_set():
                        listener.accept()[0].close()

    thread = threading.Thread(target=turn_away)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        for listener in listeners:
            listener.close()


def open_standard_streams() -> None:
    """Put /dev/null where a stream is closed, or a socket would get its number, and the log."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            # In this order, each gets the number that it lacks: the lowest that is free.
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode, errors="replace", closefd=False))


def raise_descriptor_limit() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


@contextlib.contextmanager
def reloading() -> Iterator[None]:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        notify("READY=1")


async def serve_until_stopped(
    start: Callable[[trio.Nursery], Awaitable[None]], on_hangup: Callable[[], Awaitable[object]]
) -> None:
    """Call `start`, report readiness, and cancel the tasks that it started at SIGTERM or SIGINT."""
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            await start(nursery)
            nursery.start_soon(_feed_watchdog)
            notify("READY=1")
            async for number in signals:
                if number != signal.SIGHUP:
                    break
                nursery.start_soon(on_hangup)
            notify("STOPPING=1")
            nursery.cancel_scope.cancel()


async def _feed_watchdog() -> None:
    microseconds = int(os.environ.get("WATCHDOG_USEC", "0"))
    own = str(os.getpid())
    while microseconds and os.environ.get("WATCHDOG_PID", own) == own:
        notify("WATCHDOG=1")
        await trio.sleep(microseconds / 3e6)
