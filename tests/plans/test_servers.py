"""Real databases and Redis, and the manual's recipes on tables of each panel's shape."""

import re

import pytest
import trio

from tests.rig import Rig
from tests.servers.databases import PASSWORD, MariaDB, PostgreSQL
from tests.servers.process import REPOSITORY, shared_folder
from tests.servers.redis import Redis
from throttled.plans.reader import read
from throttled.plans.rows import Rows
from throttled.plans.sources import ReadError

IREDMAIL = """
CREATE TABLE throttle (
  account VARCHAR(255) NOT NULL, kind VARCHAR(10) NOT NULL, period INT NOT NULL,
  max_msgs BIGINT NOT NULL, priority SMALLINT DEFAULT 0, max_quota BIGINT DEFAULT -1);
INSERT INTO throttle (account, kind, period, max_msgs) VALUES
  ('@.', 'outbound', 60, 1), ('@.example.org', 'outbound', 60, 2),
  ('@.example.net', 'outbound', 60, 3), ('@example.net', 'outbound', 3600, 4),
  ('own@example.net', 'outbound', 360, 5), ('free@example.net', 'outbound', 360, 0),
  ('inherits@example.net', 'outbound', 360, -1), ('no-period@example.net', 'outbound', 0, 7),
  ('receives@example.net', 'inbound', 60, 8)
"""
MODOBOA = """
CREATE TABLE admin_domain (id INT, name VARCHAR(100), message_limit INT);
CREATE TABLE admin_mailbox (address VARCHAR(252), domain_id INT, message_limit INT);
INSERT INTO admin_domain VALUES (1, 'example.org', NULL), (2, 'example.net', 5);
INSERT INTO admin_mailbox VALUES
  ('own', 1, 3), ('free', 1, NULL), ('zero', 1, 0), ('first', 2, 3), ('second', 2, NULL)
"""


@pytest.fixture(scope="module", params=[PostgreSQL, MariaDB], ids=lambda kind: kind.name)
def server(request):
    with shared_folder() as folder:
        database = request.param(folder).start()
        yield database
        database.stop()


def with_rows(config, folder):
    rig = Rig(config, folder / "test.toml")
    for throttle in rig.config.ruleset.throttles.values():
        plans = throttle.plans
        plans.use(Rows(read(plans.job)))
    return rig


def recipe(heading, address, folder):
    page = (REPOSITORY / "docs/plans.md").read_text()
    config = re.search(rf"### {heading}\n\n```toml\n(.*?)```", page, re.S)[1]
    for name in re.findall(r'password_file = "(.*?)"', config):
        (folder / name).write_text(PASSWORD + "\n")
    without_password = re.sub(r":[^:/]*@", "@", address)
    return with_rows(re.sub(r'"\w+://.*?"', f'"{without_password}"', config), folder)


async def passed(rig, users):
    return {
        user: (await rig.actions(20, event="postfix_rcpt", user=user)).count("allow")
        for user in users
    }


def source(folder, **settings):
    pairs = "\n".join(f'limits_from.{name} = "{value}"' for name, value in settings.items())
    own = 'filter = "event=e"\nbuckets = [{ max_count = 2, expire = "1h" }]'
    return with_rows(f"[throttle.t]\n{own}\n{pairs}", folder).config.ruleset.throttles["t"].plans


async def test_the_recipe_for_iredmail(server, tmp_path):
    server.script(IREDMAIL)
    rig = recipe("iRedMail", server.dsn, tmp_path)
    expected = {
        "any@example.com": 1,
        "any@example.org": 2,
        "any@sub.example.org": 2,
        "any@sub.example.net": 3,
        "any@example.net": 4,
        "own@example.net": 5,
        "free@example.net": 20,
        "inherits@example.net": 4,
        "no-period@example.net": 4,
        "receives@example.net": 4,
    }
    assert await passed(rig, expected) == expected
    rig.now += 361
    assert await passed(rig, ["own@example.net", "any@example.net"]) == {
        "own@example.net": 5,
        "any@example.net": 0,
    }
    assert rig.config.ruleset.throttles["iredmail"].plans.rows.summary.problems == []


async def test_the_recipe_for_modoboa(server, tmp_path):
    server.script(MODOBOA)
    expected = {
        "own@example.org": 3,
        "free@example.org": 20,
        "zero@example.org": 1,
        "first@example.net": 3,
        "second@example.net": 2,
    }
    assert await passed(recipe("Modoboa", server.dsn, tmp_path), expected) == expected


def test_cells_of_any_type_are_read(server, tmp_path):
    query = "SELECT 'jörg%', 1.000 UNION SELECT 'ann', NULL UNION SELECT NULL, 3"
    plans = source(tmp_path, dsn=server.dsn, query=query)
    assert (plans.find("jörg%").buckets[0].limit, plans.find("ann")) == (1, None)
    assert plans.rows.summary.wrong_rows == 1


def test_a_query_cannot_write(server, tmp_path):
    server.script("CREATE TABLE kept (a INT, b INT); INSERT INTO kept VALUES (1, 2)")
    with pytest.raises(ReadError, match=r"(?i)read.only"):
        source(tmp_path, dsn=server.dsn, query="DELETE FROM kept RETURNING a, b")
    assert server.sql("SELECT * FROM kept") == [(1, 2)]


def test_a_failure_is_named_without_the_password(server, tmp_path):
    for dsn, query, said in (
        (server.dsn, "SELECT 1", "must give 2 columns, a key and a value, not 1"),
        (server.dsn, f"SELECT 1, 2 FROM `{PASSWORD}`", "."),
        (server.dsn.replace("%26@", "@"), "SELECT 1, 2", "authentication failed|Access denied"),
    ):
        with pytest.raises(ReadError, match=said) as error:
            source(tmp_path, dsn=dsn, query=query)
        assert PASSWORD[:4] not in str(error.value)


def test_the_recipe_for_mailcow(folder):
    with Redis(folder, password=PASSWORD) as redis:
        redis.call("HSET", "RL_VALUE", "own@example.org", "3 / 1m", "minus@example.org", "-1 / 1h")
        redis.call("HSET", "RL_VALUE", "example.net", "5 / 1d", "first@example.net", "2 / 1s")
        rig = recipe("mailcow", redis.url, folder)
    expected = {
        "own@example.org": 3,
        "any@example.org": 20,
        "minus@example.org": 20,
        "first@example.net": 2,
        "second@example.net": 3,
    }
    assert trio.run(passed, rig, expected) == expected


def test_a_hash_is_read_in_pages_and_its_failures_are_named(folder):
    with Redis(folder, password="s3cret") as redis:
        redis.call("EVAL", "for n = 1, 3000 do redis.call('HSET', 'h', 'u' .. n, n) end", 0)
        redis.call("SET", "text", "x")
        url = f"unix://:s3cret@{redis.socket}"
        plans = source(folder, redis=url, hash="h")
        assert (plans.rows.summary.rows, plans.find("u2999").buckets[0].limit) == (3000, 2999)
        assert "s3cret" not in f"{plans.source} {plans.source!r} {plans.rows.data}"
        with pytest.raises(ReadError, match="wrong kind of value"):
            source(folder, redis=url, hash="text")
        with pytest.raises(ReadError, match="the password is missing or wrong"):
            source(folder, redis=url.replace("s3", "s4"), hash="h")
