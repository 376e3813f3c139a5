import contextlib

import pytest

from tests.policyd.stand_in import StandIn
from tests.servers.databases import PASSWORD, MariaDB, PostgreSQL, SQLite
from tests.servers.process import shared_folder


@pytest.fixture(scope="package")
def empty_database():
    """Starts each kind of database when it is first needed."""
    running = {}
    with contextlib.ExitStack() as cleanup:

        def get(kind):
            if kind not in running:
                running[kind] = kind(cleanup.enter_context(shared_folder())).start()
                cleanup.callback(running[kind].stop)
            running[kind].sql("DROP TABLE IF EXISTS ratelimit")
            return running[kind]

        yield get


@pytest.fixture(params=[SQLite, PostgreSQL, MariaDB], ids=lambda kind: kind.name)
def database(request, empty_database):
    return empty_database(request.param)


@pytest.fixture(params=[PostgreSQL, MariaDB], ids=lambda kind: kind.name)
def server(request, empty_database):
    return empty_database(request.param)


@pytest.fixture
def sqlite(empty_database):
    return empty_database(SQLite)


@pytest.fixture
def start(folder):
    """Starts the command. No test may leave a traceback or a password in its log."""
    daemons = []

    def start(dsn, flags="", wait=True, **options):
        daemon = StandIn(folder, len(daemons))
        daemon.launch(dsn, flags, **options)
        daemons.append(daemon)
        return daemon.ready() if wait else daemon

    yield start
    for daemon in daemons:
        daemon.stop()
    for daemon in daemons:
        print(daemon.log)
        assert "Traceback" not in daemon.log
        assert PASSWORD[:4] not in daemon.log
