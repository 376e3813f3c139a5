import contextlib
import re

import pytest

from tests.dovecot.relay import Relay
from tests.dovecot.scripted_daemon import ScriptedDaemon
from tests.servers.dovecot import DAEMON_SETTINGS, Dovecot


@pytest.fixture
def start_dovecot(folder, version):
    """Starts Dovecot, and afterwards fails the test if one of its processes crashed.

    The added config is a text, or a text for each version.
    """
    started = []

    def start(socket, config="", **options):
        if isinstance(config, dict):
            config = config.get(version, "")
        started.append(
            Dovecot(folder / "dovecot", socket, version=version, config=config, **options)
        )
        return started[-1].start()

    yield start
    for dovecot in started:
        dovecot.stop()
        print(dovecot.log)
        assert not re.search(r"Panic|Fatal|killed with signal|leak", dovecot.log)


@pytest.fixture
def start_both(start_daemon, start_dovecot):
    """Starts the real daemon with the given throttles, and Dovecot."""

    def start(throttles, config="", **options):
        daemon = start_daemon(DAEMON_SETTINGS + throttles)
        return daemon, start_dovecot(daemon.socket, config, **options)

    return start


@pytest.fixture
def scripted(folder):
    with contextlib.closing(ScriptedDaemon(folder / "scripted")) as daemon:
        yield daemon


@pytest.fixture
def relay():
    with contextlib.closing(Relay()) as server:
        yield server


@pytest.fixture
def connect(start_dovecot):
    """Opens clients, and closes them before Dovecot stops."""
    with contextlib.ExitStack() as clients:
        yield lambda kind, *arguments, **options: clients.enter_context(
            contextlib.closing(kind(*arguments, **options))
        )
