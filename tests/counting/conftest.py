from tests.stores.conftest import clock, cluster, new_host, new_store, prefix, redis

__all__ = ["clock", "cluster", "new_host", "new_store", "prefix", "redis"]
