"""`throttled policyd` on each database, beside postfwd1. Every commit is flushed to the disk."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from bench.load import Load, Result, Target
from bench.servers import LIMIT, postfwd
from tests.policyd.stand_in import StandIn
from tests.servers.databases import MariaDB, PostgreSQL, SQLite
from tests.servers.process import shared_folder

# The share of postfwd1's rate that each must reach.
TARGETS = {"SQLite": 1.0, "PostgreSQL": 0.5, "MariaDB": 0.5}
_USERS = 10_000
# The tests' servers are told not to flush.
_NOT_DURABLE = ("-F", "--innodb-flush-log-at-trx-commit=0")


def measure(folder: Path, load: Load, seconds: float, rounds: int) -> dict[str, Result]:
    """The first request of each user, which adds the rows, is measured apart."""
    with contextlib.ExitStack() as stack:
        targets = {"postfwd1": stack.enter_context(postfwd(folder, on_tcp=False))}
        first = {}
        for kind in (SQLite, PostgreSQL, MariaDB):
            target = targets[kind.__name__] = stack.enter_context(_stand_in(kind))
            run = load.start(target, 600, _USERS, requests=_USERS)
            first[f"{kind.__name__}, new users"] = run.result()
        return load.compare(targets, seconds, rounds) | first


@contextlib.contextmanager
def _stand_in(kind: type[SQLite | PostgreSQL | MariaDB]) -> Iterator[Target]:
    with shared_folder() as folder, contextlib.ExitStack() as stack:
        database = kind(folder)
        if not isinstance(database, SQLite):
            database.command = [word for word in database.command if word not in _NOT_DURABLE]
        stack.callback(database.start().stop)
        daemon = StandIn(folder, 0)
        daemon.launch(database.dsn, f"-l {LIMIT} -r 60 -l {LIMIT} -r 86400")
        stack.callback(daemon.stop)
        yield Target(daemon.ready().socket)
        # A request that passes uncounted gets the same reply, and sooner.
        if "mail passes" in daemon.log:
            raise RuntimeError(f"not every request was counted: {daemon.log}")
