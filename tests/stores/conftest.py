import secrets

import pytest

from tests.servers.process import require, shared_folder
from tests.servers.redis import Redis, redis_cluster
from tests.stores.rig import SetClock, redis_store
from throttled.stores.memory import MemoryStore
from throttled.stores.sqlite import SqliteStore


@pytest.fixture(autouse=True)
def _skip_by_name(request):
    """A skip from within a trio test would lose its reason."""
    if request.path.name.startswith("test_redis"):
        require("redis-server", "redis-server")


@pytest.fixture(scope="package")
def redis():
    with shared_folder() as folder, Redis(folder) as server:
        yield server


@pytest.fixture(scope="package")
def cluster():
    with shared_folder() as folder, redis_cluster(folder) as url_and_nodes:
        yield url_and_nodes


@pytest.fixture
def own_redis(folder):
    """A Redis that the test may break."""
    with Redis(folder) as server:
        yield server


@pytest.fixture
def prefix():
    return f"test-{secrets.token_hex(4)}"


@pytest.fixture
def clock():
    return SetClock()


def url_of(kind, request):
    server = request.getfixturevalue(kind)
    return server.url if kind == "redis" else server[0]


@pytest.fixture(params=["memory", "sqlite", "redis", "cluster"])
def new_store(request, folder, clock, prefix):
    """Makes each kind of store. Making one again is a restart."""
    if request.param == "memory":
        store = MemoryStore(clock)
        return lambda: store
    if request.param == "sqlite":
        return lambda: SqliteStore(folder, clock)
    url = url_of(request.param, request)
    return lambda: redis_store(url, folder, clock, prefix=prefix)


@pytest.fixture(params=["redis", "cluster"])
def new_host(request, folder, clock, prefix):
    """Makes the store of a named host. All of them share one Redis or Cluster."""
    url = url_of(request.param, request)
    return lambda name: redis_store(url, folder / name, clock, prefix=prefix)
