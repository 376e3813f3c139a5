import time

import pytest
import trio

from tests.client.fake_daemon import PATIENT, FakeDaemon
from tests.client.lmtp import LmtpServer
from throttled_client import AsyncClient, Client, _blocking, _link


@pytest.fixture
def fake(folder):
    daemon = FakeDaemon(folder / "fake").start()
    yield daemon
    daemon.stop()


@pytest.fixture
def skip_time(monkeypatch):
    """Moves the client's clock forward."""
    skipped = []
    monkeypatch.setattr(_link, "monotonic", lambda: time.monotonic() + sum(skipped))
    return skipped.append


@pytest.fixture
def stop_time(monkeypatch):
    """Stops the client's clock, so that no back-off ends and no look for new rules falls due."""

    def stop(at=None):
        now = time.monotonic() if at is None else at
        monkeypatch.setattr(_link, "monotonic", lambda: now)

    return stop


@pytest.fixture
def sleeps(monkeypatch):
    """Records the clients' sleeps in place of sleeping."""
    seconds = []

    async def record(duration):
        if duration:
            seconds.append(duration)

    monkeypatch.setattr(_blocking, "sleep", seconds.append)
    monkeypatch.setattr(trio, "sleep", record)
    return seconds


class Awaited:
    """Gives an asynchronous object the interface of its blocking twin."""

    def __init__(self, target):
        self.target = target

    def __enter__(self):
        self.__getattr__("__aenter__")()
        return self

    def __exit__(self, *exception):
        return self.__getattr__("__aexit__")(*exception)

    def __getattr__(self, name):
        member = getattr(self.target, "aclose" if name == "close" else name)
        if name == "imap_command":
            return lambda *args, **options: Awaited(member(*args, **options))
        if not callable(member):
            return member
        return lambda *args, **options: trio.run(lambda: member(*args, **options))


@pytest.fixture(params=["blocking", "trio"])
def connect(request):
    """Makes clients of either kind, so that one test holds both to the same contract."""
    clients = []

    def make(path, timeout=PATIENT):
        if request.param == "blocking":
            clients.append(Client(path, timeout=timeout))
        else:
            clients.append(Awaited(AsyncClient(path, timeout=timeout)))
        return clients[-1]

    yield make
    for client in clients:
        client.close()


@pytest.fixture
def start_lmtp():
    servers = []

    def start(socket_path, handler=None, **options):
        servers.append(LmtpServer(socket_path, handler, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()
