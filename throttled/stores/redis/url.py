"""The URLs that name a Redis. Errors quote no part of one, since any part may be a password."""

import re
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import unquote

_SCHEMES = (
    "redis",
    "rediss",
    "unix",
    "redis+unix",
    "redis+sentinel",
    "rediss+sentinel",
    "redis+cluster",
    "rediss+cluster",
)

_MAX_LENGTH = 4096
_SERVER = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+))(?::([0-9]{1,5}))?")
_ESCAPE_HINT = "in a password, write @ / ? # and % as %40 %2F %3F %23 and %25"

Topology = Literal["single", "sentinel", "cluster"]


@dataclass(frozen=True)
class RedisUrl:
    scheme: str
    servers: tuple[tuple[str, int], ...] = ()
    socket_path: str | None = None
    service: str = ""  # the name under which the Sentinels know the primary
    database: int = 0
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    @property
    def tls(self) -> bool:
        return self.scheme.startswith("rediss")

    @property
    def topology(self) -> Topology:
        if self.scheme.endswith("+sentinel"):
            return "sentinel"
        return "cluster" if self.scheme.endswith("+cluster") else "single"

    def __str__(self) -> str:
        """The URL without credentials."""
        if self.socket_path:
            return f"unix://{self.socket_path}" + (f"?db={self.database}" if self.database else "")
        servers = (f"[{host}]:{n}" if ":" in host else f"{host}:{n}" for host, n in self.servers)
        parts = [",".join(servers), self.service, str(self.database or "")]
        return f"{self.scheme}://" + "/".join(filter(None, parts))


def parse_url(url: str) -> RedisUrl:
    if len(url) > _MAX_LENGTH:
        raise ValueError(f"a store URL has at most {_MAX_LENGTH} characters")
    scheme, separator, rest = url.strip().partition("://")
    scheme = scheme.lower()
    if not separator or scheme not in _SCHEMES:
        forms = ", ".join(f"{scheme}://" for scheme in _SCHEMES)
        raise ValueError(f"must be memory:// or start with one of {forms}; for SQLite, set no url")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    credentials, _, servers = authority.rpartition("@")
    if "#" in url or "@" in query or (servers and "@" in path):
        raise ValueError(_ESCAPE_HINT)
    username, _, password = credentials.partition(":")
    user, secret = unquote(username) or None, unquote(password) or None
    if scheme.endswith("unix"):
        if servers or not path or "\0" in unquote(path):
            raise ValueError("a socket needs an absolute path, as in unix:///run/redis/redis.sock")
        if query and not query.startswith("db="):
            raise ValueError("the only option after ? is db=NUMBER")
        return RedisUrl(scheme, (), "/" + unquote(path), "", _database(query[3:]), user, secret)
    if query:
        raise ValueError("takes no options after ?; the database goes in the path, as in /0")
    service, default_port = "", 6379
    if scheme.endswith("+sentinel"):
        (service, _, path), default_port = path.partition("/"), 26379
        if not service:
            raise ValueError(f"name the primary, as in {scheme}://host1,host2,host3/mymaster")
    addresses = tuple(_server(server, default_port) for server in servers.split(","))
    parsed = RedisUrl(scheme, addresses, None, unquote(service), _database(path), user, secret)
    if parsed.topology == "single" and len(addresses) > 1:
        raise ValueError(f"several hosts need {scheme}+sentinel:// or {scheme}+cluster://")
    if parsed.topology == "cluster" and parsed.database:
        raise ValueError("a Redis Cluster has only database 0")
    return parsed


def _server(text: str, default_port: int) -> tuple[str, int]:
    match = _SERVER.fullmatch(text.strip())
    if not match or not 0 < (port := int(match[3] or default_port)) < 65536:
        raise ValueError("a server is HOST, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535")
    return match[1] or match[2], port


def _database(text: str) -> int:
    if not re.fullmatch(r"[0-9]{0,6}/?", text):
        raise ValueError("the database must be a number, as in redis://127.0.0.1:6379/0")
    return int(text.rstrip("/") or 0)
