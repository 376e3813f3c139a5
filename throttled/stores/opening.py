"""From the `[store]` settings to the stores."""

import importlib.util
from pathlib import Path

from throttled.stores.base import Store
from throttled.stores.memory import MemoryStore
from throttled.stores.redis.url import parse_url
from throttled.stores.settings import StoreSettings
from throttled.stores.sqlite import SqliteStore


def check_url(url: str) -> None:
    """Raise ValueError, with a text that holds no password, unless `url` names a usable store."""
    if _is_memory(url):
        return
    parse_url(url)
    if importlib.util.find_spec("coredis") is None:
        raise ValueError(
            'Redis needs the extra "redis": install throttled again with it, '
            "as in pip install '/path/to/checkout[redis]'"
        )


def open_stores(
    settings: StoreSettings, state_dir: Path, max_keys: int
) -> tuple[Store, MemoryStore]:
    """Return the store to count in, and this host's own. Running the first runs both."""
    if settings.url is not None and _is_memory(settings.url):
        memory = MemoryStore(max_keys=max_keys)
        return memory, memory
    local = SqliteStore(state_dir, max_keys=max_keys)
    if settings.url is None:
        return local, local
    from throttled.stores.redis.store import RedisStore  # coredis is optional, and slow to import

    return RedisStore(settings, local), local


def _is_memory(url: str) -> bool:
    return url.strip().lower() == "memory://"
