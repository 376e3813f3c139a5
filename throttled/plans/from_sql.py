"""Rows from an SQL query, which runs in a transaction that cannot write."""

import contextlib
import importlib
import re
import sqlite3
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from throttled.dsn import Database, parse_dsn
from throttled.plans.sources import CONNECT_SECONDS, READ_SECONDS, RawRow, ReadError, SqlSource


def read_query(source: SqlSource) -> Iterator[RawRow]:
    database = parse_dsn(source.dsn, source.folder)
    try:
        with contextlib.closing(_connect(database, source.password)) as connection:
            cursor = connection.cursor()
            cursor.execute(source.query)
            if (columns := len(cursor.description or ())) != 2:
                raise ReadError(f"the query must give 2 columns, a key and a value, not {columns}")
            # All at once, so that the database's locks are not held while the rows are checked.
            rows = cursor.fetchall()
    except Exception as error:
        text = " ".join(str(error).split()) or type(error).__name__
        for secret in filter(None, (source.password, database.password)):
            text = text.replace(secret, "***")
        raise ReadError(text[:300]) from None
    return ((0, _text(key), _text(value)) for key, value in rows)


def _connect(database: Database, password: str | None) -> Any:
    arguments: dict[str, Any] = dict(database.connect_arguments)
    if database.dialect == "sqlite":
        uri = re.sub(r"\?mode=\w+", "?mode=ro", arguments["database"])
        connection: Any = sqlite3.connect(uri, uri=True, timeout=CONNECT_SECONDS)
        # One row that is not UTF-8 must not fail them all.
        connection.text_factory = bytes
        return connection
    arguments["connect_timeout"] = CONNECT_SECONDS
    if database.dialect == "postgresql":
        arguments |= {"password": password} if password else {}
        if arguments["application_name"] == "throttled policyd":
            arguments["application_name"] = "throttled"
        connection = importlib.import_module("psycopg").connect(**arguments)
        connection.read_only = True
        # The server does not notice that a client which waits for a lock has been ended.
        connection.execute(f"SET LOCAL statement_timeout = '{READ_SECONDS}s'")
        return connection
    arguments |= {"password": password.encode()} if password else {}
    connection = importlib.import_module("pymysql").connect(
        **arguments | {"read_timeout": READ_SECONDS}
    )
    # The query is the admin's, and must mean what it means in the server's own client.
    connection.query("SET sql_mode = DEFAULT")
    connection.query("START TRANSACTION READ ONLY")
    return connection


def _text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "surrogateescape")
    if isinstance(cell, float | Decimal):
        # In a column of numbers, 1.000 is not ambiguous.
        return f"{float(cell):.15g}"
    return "" if cell is None else str(cell)
