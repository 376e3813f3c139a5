"""Many users in one transaction get what each would get alone."""

import contextlib
import random

import pytest
import sqlalchemy as sa

from tests.policyd.schemas import create_table, rows
from tests.policyd.test_limits import DAY, add_row, ago
from throttled.dsn import parse_dsn
from throttled.policyd.link import Link
from throttled.policyd.settings import Window
from throttled.policyd.table import RateLimitTable

WINDOWS = [Window(3600, 6), Window(DAY, 20)]


@pytest.fixture
def link(database):
    parsed = parse_dsn(database.dsn)
    with contextlib.closing(Link(parsed, RateLimitTable(parsed.dialect, WINDOWS))) as link:
        yield link


def test_a_batch_agrees_with_one_user_at_a_time(database, link):
    logins = ["ann", "Ann", "ANN", "Boss", "boss", "BOSS", "jörg", "jorg", "half", "x" * 200, "zoe"]

    def play(together):
        database.sql("DROP TABLE IF EXISTS ratelimit")
        create_table(database)
        add_row(database, "Boss", 3600, 9, 0)
        add_row(database, "boss", DAY, 12, 0)
        add_row(database, "half", DAY, 3, 99, age=DAY)
        chance, history = random.Random(1), []
        for turn in range(12):
            batch = {login: chance.randint(1, 3) for login in chance.sample(logins, 6)}
            passed = link.charge(batch) if together else {}
            # Which of two spellings comes first is free, so the other run follows this order.
            order = [*passed, *(login for login in batch if login not in passed)]
            if together:
                orders.append(order)
                shared.extend(passed)
            for login in orders[turn]:
                if login not in passed:
                    passed |= link.charge({login: batch[login]})
            history.append((passed, rows(database)))
            if turn == 5:
                database.sql(f"UPDATE ratelimit SET rdate = '{ago(3600)}'")
            if turn == 8:
                database.sql("UPDATE ratelimit SET quota = quota + 5")
        return history

    orders, shared = [], []
    assert play(together=True) == play(together=False)
    assert len(shared) > 30


def test_the_statements_do_not_grow_with_the_users(database, link):
    batch = {f"user{number}": 1 for number in range(200)}
    assert link.charge(batch) == batch
    statements = []

    def note(_connection, _cursor, statement, *_):
        statements.append(statement.split()[0])

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        assert link.charge(batch) == batch
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert [word for word in statements if word not in ("SET", "BEGIN")] == ["SELECT", "UPDATE"]
    assert [used for *_, used in rows(database)] == [2] * 400


def test_a_batch_that_meets_a_locked_row_counts_nobody(server):
    parsed = parse_dsn(server.dsn)
    with contextlib.closing(Link(parsed, RateLimitTable(parsed.dialect, WINDOWS))) as link:
        batch = {"ann": 1, "mia": 1, "zoe": 1}
        link.charge(batch)
        with server.engine().begin() as admin:
            admin.exec_driver_sql(
                "UPDATE ratelimit SET quota = 7 WHERE username = 'mia' AND rate = 86400"
            )
            assert link.charge(batch) == {}
    assert [used for *_, used in rows(server)] == [1] * 6
