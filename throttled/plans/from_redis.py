"""Rows from a Redis hash."""

from typing import Any

import trio

from throttled.plans.sources import CONNECT_SECONDS, RawRow, ReadError, RedisSource
from throttled.stores.redis.connecting import Connector
from throttled.stores.redis.url import parse_url
from throttled.stores.settings import StoreSettings

# A page at a time: HGETALL would hold up the server, which may count our mail too.
_PAGE = 1000


def read_hash(source: RedisSource) -> list[RawRow]:
    url = parse_url(source.url)
    connector = Connector(url, StoreSettings(timeout=CONNECT_SECONDS, password=source.password))

    async def scan() -> dict[bytes, bytes]:
        fields: dict[bytes, bytes] = {}
        cursor = b"0"
        async with connector.connected(url.socket_path or url.servers[0]) as connection:
            while True:
                reply: Any = await connection.create_request(
                    b"HSCAN", source.hash.encode(), cursor, b"COUNT", _PAGE
                )
                cursor, page = reply
                fields.update(zip(page[::2], page[1::2], strict=True))
                if cursor == b"0":
                    break
        return fields

    try:
        fields = trio.run(scan)
    except Exception as error:
        raise ReadError(connector.explain(error)) from None
    return [(0, _text(key), _text(value)) for key, value in sorted(fields.items())]


def _text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")
