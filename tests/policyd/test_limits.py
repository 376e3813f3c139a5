import signal
import socket
from datetime import UTC, datetime, timedelta

import pytest

from tests.policyd.schemas import create_table, rows
from tests.policyd.stand_in import DUNNO, REJECT, ask_at_once, read_reply, request
from tests.servers.databases import PostgreSQL
from tests.servers.process import wait_until

DAY = 86400


def ago(seconds):
    return f"{datetime.now(UTC) - timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"


def add_row(database, name, rate, quota, used, age=0):
    database.sql(
        f"INSERT INTO ratelimit VALUES (:name, :quota, :used, :rate, '{ago(age)}')",
        name=name,
        quota=quota,
        used=used,
        rate=rate,
    )


def test_by_default_ten_a_day_pass_and_refusals_count(database, start):
    daemon = start(None, env={"DSN": database.dsn})
    assert daemon.ask_times("ann", 12) == [DUNNO] * 10 + [REJECT] * 2
    assert daemon.ask("bob") == DUNNO
    assert daemon.ask("") == daemon.ask("  ") == DUNNO
    assert daemon.exchange(b"request=smtpd_access_policy\nsender=a@example.org\n\n") == DUNNO
    assert rows(database) == [("ann", DAY, 10, 12), ("bob", DAY, 10, 1)]


def test_an_admins_change_applies_to_the_next_request(database, start):
    create_table(database)
    daemon = start(database.dsn, "-l 1")
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    database.sql("UPDATE ratelimit SET quota = 3")
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    database.sql("UPDATE ratelimit SET used = 0, rate = 600")
    assert daemon.ask("ann") == DUNNO
    assert rows(database) == [("ann", 600, 3, 1)]
    database.sql("UPDATE ratelimit SET quota = 0, used = 0")
    assert daemon.ask("ann") == REJECT
    database.sql("DELETE FROM ratelimit")
    assert daemon.ask("ann") == DUNNO


def test_each_window_restarts_by_itself_in_utc(database, start):
    create_table(database)
    add_row(database, "ann", 3600, 2, 9, age=3600)
    add_row(database, "ann", DAY, 10, 9, age=DAY - 600)
    add_row(database, "bob", 3600, 2, 2, age=3000)
    before = ago(2)
    daemon = start(database.dsn, "-l 100 -r 86400 -l 2 -r 3600", env={"TZ": "XXX+7"})
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    assert daemon.ask("bob") == REJECT
    assert rows(database) == [
        *(("ann", 3600, 2, 2), ("ann", DAY, 10, 11)),
        *(("bob", 3600, 2, 3), ("bob", DAY, 100, 1)),
    ]
    started_now = database.sql(
        f"SELECT username, rate FROM ratelimit WHERE rdate BETWEEN '{before}' AND '{ago(-2)}'"
    )
    assert sorted(started_now) == [("ann", 3600), ("bob", DAY)]


def test_the_largest_count_does_not_overflow(database, start):
    create_table(database)
    add_row(database, "ann", DAY, 5, 2**31 - 1)
    assert start(database.dsn).ask_times("ann", 2) == [REJECT] * 2


def test_an_unreadable_date_does_not_stop_mail_for_good(sqlite, start):
    create_table(sqlite)
    sqlite.sql("INSERT INTO ratelimit VALUES ('ann', 1, 5, 86400, 'yesterday')")
    assert start(sqlite.dsn).ask_times("ann", 2) == [DUNNO, REJECT]


def test_two_daemons_are_exact_from_a_missing_table_on(database, start):
    flags = "-l 20 -r 3600 -l 50 -r 86400"
    daemons = [start(database.dsn, flags, wait=False) for _ in range(2)]
    for daemon in daemons:
        daemon.ready()
    replies = ask_at_once([(daemon, "ann") for _ in range(150) for daemon in daemons])
    assert (replies.count(DUNNO), replies.count(REJECT)) == (20, 280)
    assert rows(database) == [("ann", 3600, 20, 300), ("ann", DAY, 50, 300)]


def test_two_daemons_are_exact_for_many_new_users_and_at_a_restart(database, start):
    create_table(database)
    daemons = [start(database.dsn, "-l 3 -r 3600 -l 50 -r 86400") for _ in range(2)]
    users = [f"user{number:02}" for number in range(40)]
    pairs = [(d, name) for user in users for name in (user, user.upper()) * 2 for d in daemons]
    for _ in range(2):
        replies = ask_at_once(pairs)
        assert [replies[at : at + 8].count(DUNNO) for at in range(0, 320, 8)] == [3] * 40
        assert [used for *_, used in rows(database)] == [8] * 80
        database.sql(f"UPDATE ratelimit SET rdate = '{ago(DAY)}'")


def test_a_window_that_starts_hours_ahead_locks_nobody_out(database, start):
    create_table(database)
    add_row(database, "ann", 600, 1, 1)
    database.sql(f"UPDATE ratelimit SET rdate = '{ago(-9 * 3600)}'")
    daemon = start(database.dsn, "-l 1 -r 600")
    assert [ask_at_once([(daemon, "ann")]) == [DUNNO] for _ in range(2)] == [True, False]


def test_the_old_key_works_with_one_window(database, start):
    create_table(database, before_1_1=True)
    add_row(database, "ann", 600, 2, 1)
    add_row(database, "bob", None, 1, 7, age=3600)
    daemon = start(database.dsn, "-l 1 -r 3600")
    for user in ("ann", "bob", "new"):
        assert daemon.ask_times(user, 2) == [DUNNO, REJECT]


def test_the_old_key_with_several_windows_prints_a_migration_that_works(database, start):
    create_table(database, before_1_1=True)
    add_row(database, "ann", None, 77, 5)
    flags = "-l 1 -r 3600 -l 9 -r 86400"
    refused = start(database.dsn, flags, wait=False)
    assert refused.process.wait(60) == 1
    assert not refused.socket.exists()
    database.script(refused.log.partition("primary key (username, rate):\n")[2])
    assert start(database.dsn, flags).ask_times("ann", 2) == [DUNNO, REJECT]
    assert rows(database) == [("ann", 3600, 1, 2), ("ann", DAY, 77, 7)]


def test_another_programs_table_is_left_alone(database, start):
    database.sql("CREATE TABLE ratelimit (username TEXT, quota INTEGER, used INTEGER)")
    daemon = start(database.dsn, wait=False)
    assert daemon.process.wait(60) == 1
    assert "it has no column rate, rdate" in daemon.log


ODD_NAMES = [
    "o'brien\"; DROP TABLE ratelimit; --",
    "%s :name %(name)s ? \\",
    "a=b",
    "nul\0one",
    "nul\0two",
    b"caf\xe9",
    b"caf\xff",
    "jörg",
    "用户",
    "box📬",
    "x" * 128,
    "x" * 128 + "1",
    "x" * 20_000,
    "é" * 200,
    "\x1b[31mred",
]


@pytest.mark.parametrize("table", ["existing", "created"])
def test_odd_names_each_have_their_own_limit(database, start, table):
    if table == "existing":
        create_table(database)
    daemon = start(database.dsn, "-l 1 -vv")
    for name in ODD_NAMES:
        assert daemon.ask_times(name, 2) == [DUNNO, REJECT], name
    names = [name for name, *_ in rows(database)]
    assert len(names) == len(ODD_NAMES)
    assert {ODD_NAMES[0].lower(), ODD_NAMES[1], "jörg", "用户", "x" * 128} <= set(names)
    daemon.wait_for_log("[31mred")
    assert not {"\0", "\x1b"} & set(daemon.log)


def test_names_outside_the_tables_character_set_are_limited(server, start):
    dsn = server.dsn
    if isinstance(server, PostgreSQL):
        dsn = dsn.replace("/policyd", "/latin")
    else:
        create_table(server, charset="latin1")
    daemon = start(dsn, "-l 1")
    for name in ("用户", "名前", "jörg", "用" * 100):
        assert daemon.ask_times(name, 2) == [DUNNO, REJECT], name


def test_case_and_spaces_give_no_new_quota_and_existing_rows_still_apply(database, start):
    create_table(database)
    add_row(database, "Boss@Example.org", DAY, 3, 0)
    daemon = start(database.dsn, "-l 1")
    assert [daemon.ask(name) for name in ("Ann", "ANN", " ann ")] == [DUNNO, REJECT, REJECT]
    assert daemon.ask_times("Boss@Example.org", 4) == [DUNNO] * 3 + [REJECT]
    assert rows(database) == [("Boss@Example.org", DAY, 3, 4), ("ann", DAY, 1, 3)]


def test_a_request_resent_after_a_lost_reply_counts_once(database, start):
    daemon = start(database.dsn, "-l 1")
    for used, verdict in ((1, DUNNO), (2, REJECT)):
        data = request("ann")
        with daemon.send(data) as sock:
            sock.recv(1, socket.MSG_PEEK)  # the reply has come, and is never read
        assert daemon.ask("") == DUNNO  # Postfix pauses before it tries again
        assert daemon.exchange(data) == verdict
        assert rows(database) == [("ann", DAY, 1, used)]
    daemon.exchange(data)
    assert rows(database) == [("ann", DAY, 1, 3)]


def test_a_request_resent_while_the_daemon_was_paused_counts_once(database, start):
    daemon = start(database.dsn, "-l 1")
    data = request("ann")
    daemon.process.send_signal(signal.SIGSTOP)
    wait_until(daemon.is_paused, "the pause")
    daemon.send(data).close()
    with daemon.send(data) as again:
        daemon.process.send_signal(signal.SIGCONT)
        assert read_reply(again) == DUNNO
    assert rows(database) == [("ann", DAY, 1, 1)]


def test_equal_requests_that_were_answered_all_count(database, start):
    daemon = start(database.dsn, "-l 4")
    data = request("ann")
    with daemon.send(data * 2) as sock:
        assert [read_reply(sock), read_reply(sock)] == [DUNNO, DUNNO]
    for verdict in (DUNNO, DUNNO, REJECT):
        with daemon.send(data) as sock:
            sock.shutdown(socket.SHUT_WR)
            assert read_reply(sock) == verdict
