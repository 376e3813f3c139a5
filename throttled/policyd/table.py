"""The `ratelimit` table: its shape, and the transaction that checks and counts.

A user's rows stay locked from the check to the count, and every time is the database's own. That
keeps any number of daemons exact, whatever their clocks say. Commits and round trips are what
takes the time, so many users share a transaction and its statements.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import mysql
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError

from throttled.dsn import SetupError
from throttled.policyd.names import stored_names
from throttled.policyd.settings import MAX_INTEGER, Window

log = logging.getLogger(__name__)

# Even where the column has no limit, its index has one.
_MAX_NAME_LENGTH = 512
_MYSQL_MIXED_COLLATIONS = 1267
_OLD_KEY = ["username"]
_NOW = sa.func.current_timestamp()
_COUNT = sa.Integer().with_variant(mysql.INTEGER(unsigned=True), "mysql")
_TIME = sa.TIMESTAMP().with_variant(sa.DATETIME(), "mysql")
_TABLE = sa.Table(
    "ratelimit",
    sa.MetaData(),
    sa.Column("username", sa.String(128), primary_key=True),
    sa.Column("quota", _COUNT, nullable=False, server_default=sa.text("0")),
    sa.Column("used", _COUNT, nullable=False, server_default=sa.text("0")),
    sa.Column("rate", _COUNT, primary_key=True, server_default=sa.text("0")),
    sa.Column("rdate", _TIME, nullable=False, server_default=_NOW),
    mysql_engine="InnoDB",
    mysql_charset="utf8mb4",
    mysql_collate="utf8mb4_general_ci",
)
_MIGRATIONS = {
    "postgresql": """\
UPDATE ratelimit SET rate = {rate} WHERE rate IS NULL;
ALTER TABLE ratelimit DROP CONSTRAINT {key}, ADD PRIMARY KEY (username, rate);""",
    "mysql": """\
UPDATE ratelimit SET rate = {rate} WHERE rate IS NULL;
ALTER TABLE ratelimit MODIFY rate INT UNSIGNED NOT NULL DEFAULT 0,
  DROP PRIMARY KEY, ADD PRIMARY KEY (username, rate);""",
    "sqlite": """\
ALTER TABLE ratelimit RENAME TO ratelimit_old;
{create};
INSERT INTO ratelimit (username, quota, used, rate, rdate)
  SELECT username, quota, used, COALESCE(rate, {rate}), rdate FROM ratelimit_old;
DROP TABLE ratelimit_old;""",
}
_FAR_AHEAD_SECONDS = 900


class _Row(NamedTuple):
    username: str
    rate: int | None
    quota: int | None
    used: int | None
    ended: bool


class _User(NamedTuple):
    name: str
    rows: list[_Row]


class RateLimitTable:
    """Shared by all threads. The caller commits."""

    def __init__(self, dialect: str, windows: Sequence[Window]) -> None:
        self._windows = windows
        self._width: int | None = None
        columns = _TABLE.c
        age: sa.ColumnElement[int]
        if dialect == "mysql":
            age = sa.func.timestampdiff(sa.text("SECOND"), columns.rdate, _NOW)
        else:
            age = sa.extract("epoch", _NOW) - sa.extract("epoch", columns.rdate)
        # Neither an unreadable rdate nor a NULL rate (before 1.1) may stop a user's mail for good.
        # An rdate far ahead was written in a local time east of UTC.
        ended = sa.or_(
            age.is_(None),
            age < -_FAR_AHEAD_SECONDS,
            age >= sa.func.coalesce(columns.rate, windows[-1].rate),
        )
        of_user = columns.username.in_(sa.bindparam("names", expanding=True))
        self._lock = (
            sa.select(
                columns.username, columns.rate, columns.quota, columns.used, ended.label("ended")
            )
            .where(of_user)
            .order_by(columns.username, columns.rate)  # one order of locking, so no deadlock
            .with_for_update()
        )
        self._restart = _TABLE.update().where(of_user, ended).values(used=0, rdate=_NOW)
        self._insert = _TABLE.insert().values(used=0, rdate=_NOW)
        requests = sa.bindparam("requests", type_=sa.Integer)
        used = sa.func.coalesce(columns.used, 0)
        total = sa.case((used > MAX_INTEGER - requests, MAX_INTEGER), else_=used + requests)
        self._add = _TABLE.update().where(of_user).values(used=total)

    def forget_shape(self) -> None:
        """After an error: the table may have been dropped or altered."""
        self._width = None

    def check(self, connection: sa.Connection) -> None:
        """Raise unless requests can be counted. Changes no row."""
        self._prepare(connection)
        connection.execute(_TABLE.update().where(sa.false()).values(used=0))

    def charge(self, connection: sa.Connection, batch: Mapping[str, int]) -> dict[str, int]:
        """Count each login's requests, refused ones too, and return how many are within quota.

        Of several logins, any may be left out and uncounted. Alone, it is always counted.
        """
        width = self._width or self._prepare(connection)
        if len(batch) > 1:
            return self._charge_together(connection, batch, width)
        (login,) = batch
        try:
            user = self._find_alone(connection, stored_names(login, width))
        except DBAPIError as error:
            unfit = isinstance(error, DataError) or mysql_code(error) == _MYSQL_MIXED_COLLATIONS
            if login.isascii() or not unfit:
                raise
            # The column's character set lacks one of the name's characters.
            connection.rollback()
            user = self._find_alone(connection, stored_names(login, width, ascii_only=True))
        if any(row.ended for row in user.rows):
            connection.execute(self._restart, {"names": [user.name]})
            user = _User(user.name, self._locked_rows(connection, [user.name]))
        return self._count(connection, batch, {login: user})

    def _find_alone(self, connection: sa.Connection, names: list[str]) -> _User:
        for name in names:
            if rows := self._locked_rows(connection, [name]):
                break
        if self._lacks_a_window(user := _User(name, rows)):
            self._add_windows(connection, [user])
            rows = self._locked_rows(connection, [name])
        if not rows:
            raise SetupError("the table ratelimit does not keep the rows that are added to it")
        return _User(name, rows)

    def _charge_together(
        self, connection: sa.Connection, batch: Mapping[str, int], width: int
    ) -> dict[str, int]:
        # One name that the column cannot hold would fail the statement for all.
        names = {login: stored_names(login, width) for login in batch if login.isascii()}
        users = self._find_together(connection, names)
        if lacking := [user for user in users.values() if self._lacks_a_window(user)]:
            self._add_windows(connection, lacking)
            users = self._find_together(connection, names)
        if ended := [user.name for user in users.values() if any(row.ended for row in user.rows)]:
            connection.execute(self._restart, {"names": ended})
            users = self._find_together(connection, {login: names[login] for login in users})
        whole = {login: user for login, user in users.items() if not self._lacks_a_window(user)}
        return self._count(connection, batch, whole)

    def _find_together(
        self, connection: sa.Connection, names: Mapping[str, list[str]]
    ) -> dict[str, _User]:
        """Only the database knows whether its collation takes Ann for ann.

        So a login is left out if it has rows in a spelling that it did not ask for, or in two.
        """
        found = defaultdict(list)
        for row in self._locked_rows(connection, list(chain(*names.values()))):
            found[row.username.lower()].append(row)
        users = {}
        for login, wanted in names.items():
            rows = found[wanted[-1]]
            name, *others = {row.username for row in rows} or wanted[-1:]
            if name in wanted and not others:
                users[login] = _User(name, rows)
        return users

    def _count(
        self, connection: sa.Connection, batch: Mapping[str, int], users: Mapping[str, _User]
    ) -> dict[str, int]:
        passed = {}
        # Two spellings of a login may share their rows.
        requests: dict[str, int] = defaultdict(int)
        for login, (name, rows) in users.items():
            left = [int(row.quota) - int(row.used or 0) for row in rows if row.quota is not None]
            passed[login] = max(0, min([batch[login], *(room - requests[name] for room in left)]))
            requests[name] += batch[login]
        for count in set(requests.values()):
            names = [name for name in requests if requests[name] == count]
            connection.execute(self._add, {"names": names, "requests": count})
        return passed

    def _locked_rows(self, connection: sa.Connection, names: list[str]) -> list[_Row]:
        return list(map(_Row._make, connection.execute(self._lock, {"names": names}).all()))

    def _lacks_a_window(self, user: _User) -> bool:
        # Comparing the numbers, not the rates, lets an admin change a user's rate in place.
        return len(user.rows) < len(self._windows)

    def _add_windows(self, connection: sa.Connection, users: list[_User]) -> None:
        """The caller has to lock the rows again."""
        rows = [
            {"username": name, **window._asdict()}
            for name, present in sorted(dict(users).items())
            for window in self._windows
            if all(row.rate != window.rate for row in present)
        ]
        # Two holders of locks who both insert would deadlock. SQLite has one holder at a time, and
        # its commits are slow.
        shares_locks = connection.dialect.name != "sqlite"
        if shares_locks:
            connection.rollback()
        try:
            connection.execute(self._insert, rows)
            if shares_locks:
                connection.commit()
        except IntegrityError:
            connection.rollback()  # another daemon was first

    def _prepare(self, connection: sa.Connection) -> int:
        """Create the table or check its shape, and return the width of `username`."""
        if not sa.inspect(connection).has_table(_TABLE.name):
            connection.execute(sa.schema.CreateTable(_TABLE, if_not_exists=True))
            connection.commit()
            log.warning("the table ratelimit was missing, and has been created")
        inspector = sa.inspect(connection)
        types = {c["name"].lower(): c["type"] for c in inspector.get_columns(_TABLE.name)}
        if missing := [column.name for column in _TABLE.c if column.name not in types]:
            raise SetupError(
                "the table ratelimit is not policyd-rate-limit's: "
                f"it has no column {', '.join(missing)}"
            )
        key = inspector.get_pk_constraint(_TABLE.name)
        if len(self._windows) > 1 and [c.lower() for c in key["constrained_columns"]] == _OLD_KEY:
            raise SetupError(self._migration(connection.dialect, key["name"]))
        # In MySQL these reads began a snapshot, which would be older than the row locks.
        connection.rollback()
        width = min(getattr(types["username"], "length", 0) or _MAX_NAME_LENGTH, _MAX_NAME_LENGTH)
        self._width = width
        return width

    def _migration(self, dialect: sa.Dialect, key: str | None) -> str:
        statements = _MIGRATIONS[dialect.name].format(
            rate=self._windows[-1].rate,
            key=dialect.identifier_preparer.quote(key or ""),
            create=str(sa.schema.CreateTable(_TABLE).compile(dialect=dialect)).strip(),
        )
        return (
            "the table ratelimit has the primary key (username) from before policyd-rate-limit "
            "1.1, which holds one window a user. Give one -l and -r, or migrate it to the primary "
            f"key (username, rate):\n{statements}"
        )


def mysql_code(error: DBAPIError) -> object:
    return next(iter(getattr(error.orig, "args", ())), None)
