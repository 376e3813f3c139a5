"""The rate on Redis, beside that of the released commit."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from bench.load import Load
from bench.servers import RULES, Throttled
from tests.servers.daemon import BIN
from tests.servers.redis import Redis, redis_cluster
from tests.servers.released import released_bin


def measure(
    folder: Path, load: Load, seconds: float, rounds: int
) -> Iterator[tuple[str, float, int]]:
    """For each kind of Redis: its name, our share of the released rate, and the fallbacks."""
    with Redis(folder) as redis, redis_cluster(folder) as (cluster_url, _):
        for kind, url in ("Redis", redis.url), ("Cluster", cluster_url):
            with contextlib.ExitStack() as stack:
                daemons = {}
                for name, programs in ("ours", BIN), ("released", released_bin()):
                    # With a long timeout, a busy machine cannot have either count by itself.
                    store = f'[store]\nurl = "{url}"\nprefix = "{name}"\ntimeout = "5s"\n'
                    daemon = Throttled(folder / f"{kind}-{name}", store + RULES, programs)
                    daemons[name] = stack.enter_context(daemon)
                ours, released = (daemon.policy for daemon in daemons.values())
                ratio = load.ratio(ours, released, seconds, rounds)
                errors = sum(one.json("status")["store"]["errors"] for one in daemons.values())
            yield kind, ratio, errors
