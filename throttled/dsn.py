"""Reads a DSN as policyd-rate-limit's database library, sqlx, does.

SQLAlchemy's own URLs differ: in the schemes, in the parameters, and in that sqlite:///a/b is a
relative path. No error quotes the DSN, since a mistyped one has its password in any place.
"""

import logging
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

log = logging.getLogger(__name__)

# A policyd transaction that takes longer is given up, and its mail passes.
TIMEOUT_SECONDS = 2
# For each dialect: its driver, and the extra that installs it.
DRIVERS = {
    "postgresql": ("psycopg", "postgres"),
    "mysql": ("pymysql", "mysql"),
    "sqlite": ("pysqlite", ""),
}

_MAX_LENGTH = 8192
_ESCAPING = "in a password, write / ? # @ [ ] as %2F %3F %23 %40 %5B %5D"
_TLS_SPELLINGS = {
    "ssl-mode": "sslmode",
    "ssl-ca": "sslrootcert",
    "sslca": "sslrootcert",
    "ssl-root-cert": "sslrootcert",
    "ssl-cert": "sslcert",
    "ssl-key": "sslkey",
}
_TLS_PARAMETERS = set(_TLS_SPELLINGS.values())
_POSTGRES_SPELLINGS = {**_TLS_SPELLINGS, "hostaddr": "host"}
_POSTGRES_PARAMETERS = {"host", "port", "dbname", "user", "password", "application_name", "options"}
_POSTGRES_TLS_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_POSTGRES_SOCKET_FOLDERS = ("/var/run/postgresql", "/tmp")
_MYSQL_SPELLINGS = {**_TLS_SPELLINGS, "time-zone": "timezone"}
_MYSQL_TLS_MODES = ("disabled", "preferred", "required", "verify_ca", "verify_identity")


class SetupError(Exception):
    """Only the admin can put this right. The text says how, and holds no password."""


@dataclass(frozen=True)
class Database:
    dialect: str
    label: str
    connect_arguments: Mapping[str, object] = field(repr=False)
    password: str = field(default="", repr=False)


def parse_dsn(dsn: str, folder: Path = Path()) -> Database:
    """The path of an SQLite file may be relative to `folder`."""
    if len(dsn) > _MAX_LENGTH:
        raise SetupError(f"the DSN is longer than the limit of {_MAX_LENGTH} characters")
    dsn = dsn.strip()
    scheme, _, rest = dsn.partition(":")
    match scheme.lower():
        case "sqlite":
            return _sqlite(rest.removeprefix("//"), folder)
        case "postgres" | "postgresql" if rest.startswith("//"):
            return _postgres(*_split(dsn))
        case "mysql" | "mariadb" if rest.startswith("//"):
            return _mysql(*_split(dsn))
    raise SetupError(
        "the DSN must start with postgres://, postgresql://, mysql://, mariadb:// or sqlite:"
    )


def _split(dsn: str) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """The parts that a server's DSN has, and its parameters."""
    if "@tcp(" in dsn or "@unix(" in dsn:
        raise SetupError("write the DSN's @tcp(HOST:PORT) as @HOST:PORT, or use ?socket=PATH")
    try:
        url = urlsplit(dsn)
        port = url.port
    except ValueError:
        raise SetupError(f"the DSN's host or port is not valid; {_ESCAPING}") from None
    parameters = parse_qsl(url.query, keep_blank_values=True)
    elsewhere = [
        f"{name}={value}" for name, value in parameters if name not in ("user", "password")
    ]
    if "@" in url.path + url.fragment or (url.username is None and "@" in "".join(elsewhere)):
        raise SetupError(f"the DSN has an @ after its host; {_ESCAPING}")
    host = url.netloc.rpartition("@")[2]
    parts = {
        # `hostname` is in lower case, which would spoil a socket folder.
        "host": url.hostname if host.startswith("[") else host.partition(":")[0],
        "port": str(port or ""),
        "user": url.username,
        "password": url.password,
        "dbname": url.path.lstrip("/"),
    }
    return {name: unquote(value) for name, value in parts.items() if value}, parameters


def _known(
    parameters: list[tuple[str, str]], names: set[str], spellings: Mapping[str, str]
) -> dict[str, str]:
    known = {}
    for number, (name, value) in enumerate(parameters, start=1):
        name = spellings.get(name, name)
        if name in names:
            known[name] = value
        elif name != "statement-cache-capacity":
            # Not named: it may be the tail of a password that holds an ampersand.
            log.warning("parameter %d of the DSN is unknown, and is ignored", number)
    return known


def _choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value.lower() not in choices:
        raise SetupError(f"the DSN's {name} must be one of {', '.join(choices)}")
    return value.lower()


def _postgres(parts: dict[str, str], parameters: list[tuple[str, str]]) -> Database:
    options, others = [], []
    for name, value in parameters:
        if setting := re.fullmatch(r"options\[(.+)\]", name):
            name, value = "options", f"-c {setting[1]}={value}"
        if name == "options":
            options.append(value)
            value = " ".join(options)
        others.append((name, value))
    parts |= _known(others, _POSTGRES_PARAMETERS | _TLS_PARAMETERS, _POSTGRES_SPELLINGS)
    port = parts.get("port") or os.environ.get("PGPORT", "5432")
    if not port.isdecimal():
        raise SetupError("the DSN's port is not a number")
    if "host" not in parts:
        folders = (f for f in _POSTGRES_SOCKET_FOLDERS if os.path.exists(f"{f}/.s.PGSQL.{port}"))
        named = os.environ.get("PGHOSTADDR") or os.environ.get("PGHOST")
        parts["host"] = named or next(folders, "localhost")
    if "sslmode" in parts:
        parts["sslmode"] = _choice("sslmode", parts["sslmode"], _POSTGRES_TLS_MODES)
        # sqlx trusts the public authorities unless it is told otherwise; libpq trusts none.
        authorities = os.environ.get("PGSSLROOTCERT") or ssl.get_default_verify_paths().cafile
        if authorities and parts["sslmode"].startswith("verify"):
            parts.setdefault("sslrootcert", authorities)
    arguments = {
        "application_name": "throttled policyd",
        **parts,
        "client_encoding": "utf8",
        "connect_timeout": TIMEOUT_SECONDS,
        # Prepared statements do not survive a pooler such as PgBouncer.
        "prepare_threshold": None,
    }
    password = parts.get("password") or os.environ.get("PGPASSWORD", "")
    return Database("postgresql", f"PostgreSQL at {parts['host']}:{port}", arguments, password)


def _mysql(parts: dict[str, str], parameters: list[tuple[str, str]]) -> Database:
    names = {"socket", "timezone", "charset", "collation", *_TLS_PARAMETERS}
    parts |= _known(parameters, names, _MYSQL_SPELLINGS)
    if "dbname" not in parts:
        raise SetupError("the DSN names no database: write mysql://USER:PASSWORD@HOST/DATABASE")
    # sqlx works in UTC, whatever the server's zone. An unescaped + arrives as a space.
    zone = parts.get("timezone", "+00:00").replace(" ", "+")
    if not re.fullmatch(r"[\w/:+-]+", zone):
        raise SetupError("the DSN's timezone must be an offset such as %2B01:00, or a zone's name")
    host, port = parts.get("host", "localhost"), int(parts.get("port", 3306))
    password = parts.get("password", "")
    arguments = {
        "host": host,
        "port": port,
        "unix_socket": parts.get("socket"),
        "user": parts.get("user", "root"),
        # Given text, the driver would send Latin-1.
        "password": password.encode("utf-8", "surrogateescape"),
        "database": parts["dbname"],
        "charset": "utf8mb4",
        # Outside strict mode, a name that the column cannot hold is altered in silence.
        "init_command": f"SET time_zone = '{zone}', sql_mode = 'STRICT_ALL_TABLES', "
        "innodb_lock_wait_timeout = 1, lock_wait_timeout = 1",
        "connect_timeout": TIMEOUT_SECONDS,
        "read_timeout": TIMEOUT_SECONDS + 1,
        "write_timeout": TIMEOUT_SECONDS + 1,
        **_mysql_tls(parts),
    }
    place = parts.get("socket") or f"{host}:{port}"
    return Database("mysql", f"MySQL at {place}", arguments, password)


def _mysql_tls(parts: Mapping[str, str]) -> dict[str, object]:
    mode = _choice("ssl-mode", parts.get("sslmode", "preferred"), _MYSQL_TLS_MODES)
    if mode == "disabled":
        return {"ssl_disabled": True}
    if mode == "preferred" and "sslcert" not in parts:
        return {}
    try:
        context = ssl.create_default_context(cafile=parts.get("sslrootcert"))
        if "sslcert" in parts:
            context.load_cert_chain(parts["sslcert"], parts.get("sslkey"), password="")
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot load the DSN's ssl-ca, ssl-cert or ssl-key: {error}") from None
    # The certificates that MySQL makes for itself fail the strict checks.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.check_hostname = mode == "verify_identity"
    if not mode.startswith("verify"):
        context.verify_mode = ssl.CERT_NONE
    return {"ssl": context}


def _sqlite(rest: str, folder: Path) -> Database:
    path, _, query = rest.partition("?")
    path = unquote(path, errors="surrogateescape")
    parameters = dict(parse_qsl(query, keep_blank_values=True))
    if not parameters.keys() <= {"mode", "cache", "immutable", "vfs"}:
        raise SetupError("an SQLite DSN's parameters are mode, cache, immutable and vfs")
    mode = _choice("mode", parameters.get("mode", "rwc"), ("rw", "rwc", "memory"))
    _choice("immutable", parameters.get("immutable", "false"), ("false", "0"))
    if path == ":memory:" or mode == "memory":
        label, uri = "SQLite in memory", "file::memory:"
    else:
        file = (folder / path).absolute()
        if not path or "\0" in path or os.path.isdir(file):
            raise SetupError("the DSN names no file: write sqlite:///PATH/FILE")
        label, uri = f"SQLite at {file}", f"{file.as_uri()}?mode={mode}"
        if "vfs" in parameters:
            uri += f"&vfs={quote(parameters['vfs'])}"
    arguments = {
        "database": uri,
        "uri": True,
        "isolation_level": None,
        "check_same_thread": False,
        # SQLite polls a lock ever more slowly, and would starve beside a busy second daemon.
        # The link tries again instead.
        "timeout": 0.02,
    }
    return Database("sqlite", label, arguments)
