import contextlib
import shutil
import socket
import threading

import pytest

from tests.policyd.schemas import create_table, rows
from tests.policyd.stand_in import DUNNO, REJECT, ask_at_once, read_reply, request
from tests.servers.process import wait_until

POOL = 5


@pytest.mark.parametrize("outage", ["down", "hung", "table_locked"])
def test_mail_passes_in_an_outage_and_limits_return(database, start, outage):
    daemon = start(database.dsn, "-l 1")
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    descriptors = daemon.count("fd")
    with getattr(database, outage)():
        for _ in range(3):
            users = ["ann", *(f"user{number}" for number in range(200))]
            assert set(ask_at_once([(daemon, user) for user in users])) == {DUNNO}
        # Besides the links: the main thread and the log's.
        assert daemon.count("task") <= POOL + 2
        wait_until(lambda: daemon.count("fd") <= descriptors + 2 * POOL, "descriptors to close")
    daemon.wait_until_limiting()
    assert daemon.ask("ann") == REJECT
    daemon.wait_for_log("works again")
    assert 1 <= daemon.log.count("so mail passes") < 15
    assert "too slow" not in daemon.log  # nobody waited for the last resort


@pytest.mark.parametrize("outage", ["down", "hung"])
def test_it_starts_in_an_outage_and_creates_the_table_later(database, start, outage):
    with getattr(database, outage)():
        daemon = start(database.dsn, "-l 1")
        assert daemon.ask_times("ann", 3) == [DUNNO] * 3
        daemon.wait_for_log("so mail passes")
    daemon.wait_until_limiting()


def test_sigterm_stops_it_while_the_database_hangs_and_waiting_mail_passes(database, start):
    daemon = start(database.dsn, "-l 0")
    with database.hung(), daemon.send(request("ann")) as waiting:
        assert daemon.ask("") == DUNNO  # so the earlier request has been read
        assert daemon.stop() == 0
        assert read_reply(waiting) == DUNNO
    assert not daemon.socket.exists()


def test_the_old_key_is_reported_when_the_database_comes_up(database, start):
    create_table(database, before_1_1=True)
    with database.down():
        daemon = start(database.dsn, "-l 1 -r 60 -l 2 -r 3600")
    assert daemon.ask("ann") == DUNNO
    daemon.wait_for_log("migrate it to the primary key (username, rate)")


def test_a_restart_between_requests_lets_nothing_through(database, start):
    daemon = start(database.dsn, "-l 1")
    assert daemon.ask_times("ann", 2 * POOL)[-1] == REJECT
    with database.down():
        pass
    assert daemon.ask_times("ann", 2 * POOL) == [REJECT] * 2 * POOL


def test_a_dropped_table_is_created_again(database, start):
    daemon = start(database.dsn, "-l 1")
    daemon.ask("ann")
    database.sql("DROP TABLE ratelimit")
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]


def test_a_restored_sqlite_file_is_used(sqlite, start, folder):
    daemon = start(sqlite.dsn, "-l 1")
    shutil.copy(sqlite.path, folder / "backup")
    assert daemon.ask("ann") == DUNNO
    shutil.move(folder / "backup", sqlite.path)
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    assert rows(sqlite) == [("ann", 86400, 1, 2)]


def test_one_locked_row_leaves_other_users_limited(server, start):
    daemon = start(server.dsn, "-l 1")
    for user in ("ann", "mia", "zoe"):
        daemon.ask(user)
    with server.engine().begin() as admin:
        admin.exec_driver_sql(
            "UPDATE ratelimit SET used = 5 WHERE username = 'ann' AND rate = 86400"
        )
        replies = ask_at_once([(daemon, user) for user in ("mia", "ann", "zoe")])
        assert replies == [REJECT, DUNNO, REJECT]
        assert daemon.ask_times("zoe", 3) == [REJECT] * 3
    assert daemon.ask("ann") == REJECT


class Relay:
    """Forwards to a port. After `forget`, the connections made so far stay open and silent."""

    def __init__(self, port):
        self._listening = socket.create_server(("127.0.0.1", 0))
        self.port = self._listening.getsockname()[1]
        self._sockets = []
        self._forgotten = set()
        threading.Thread(target=self._accept, args=[port], daemon=True).start()

    def forget(self):
        self._forgotten.update(self._sockets)

    def close(self):
        for sock in (self._listening, *self._sockets):
            with contextlib.suppress(OSError), sock:
                sock.shutdown(socket.SHUT_RDWR)

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                ends = [self._listening.accept()[0], socket.create_connection(("127.0.0.1", port))]
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and source not in self._forgotten:
                target.sendall(data)


def test_connections_that_never_answer_again_are_replaced(server, start):
    with contextlib.closing(Relay(server.port)) as relay:
        daemon = start(server.dsn.replace(f":{server.port}/", f":{relay.port}/"), "-l 1 --pool 1")
        assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
        relay.forget()
        assert daemon.ask("ann") == DUNNO
        daemon.wait_until_limiting()
        daemon.stop()
