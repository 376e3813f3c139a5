import subprocess
import sys

import pytest

from throttled.stores.opening import check_url, open_stores
from throttled.stores.redis.url import parse_url
from throttled.stores.settings import StoreSettings


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        (" REDIS://db/ ", "redis://db:6379"),
        ("rediss://mail:s3cret@[2001:db8::1]:6380/2", "rediss://[2001:db8::1]:6380/2"),
        ("unix:///run/redis.sock", "unix:///run/redis.sock"),
        ("redis+unix://:s3cret@/run/redis@mail.sock?db=3", "unix:///run/redis@mail.sock?db=3"),
        ("redis+sentinel://:s3cret@a, b:1/mail/4", "redis+sentinel://a:26379,b:1/mail/4"),
        ("rediss+cluster://a:7000,b:7000/0", "rediss+cluster://a:7000,b:7000"),
    ],
)
def test_a_url_is_shown_without_credentials(url, shown):
    check_url(url)
    assert str(parse_url(url)) == shown
    assert "s3cret" not in repr(parse_url(url)) + repr(StoreSettings(url, password="s3cret"))


def test_escapes_in_a_password_are_undone():
    assert parse_url("redis://:a%2Fb%40%25:c@db").password == "a/b@%:c"


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("s3cret", "must be memory:// or start with"),
        ("sqlite:///s3cret", "for SQLite, set no url"),
        ("redis://", "a server is HOST"),
        ("redis://:s3cret@db:99999", "port from 1 to 65535"),
        ("redis://:s3cret/x@db", "%2F"),
        ("redis://:s3cret#@db", "%23"),
        ("redis://:s3cret?@db", "%3F"),
        ("redis://db/s3cret", "database must be a number"),
        ("redis://db?password=s3cret", "takes no options"),
        ("redis://a,b", r"several hosts need redis\+sentinel://"),
        ("redis+sentinel://:s3cret@a,b", "name the primary"),
        ("redis+cluster://a/1", "only database 0"),
        ("unix://run/redis.sock", "absolute path"),
        ("unix:///redis.sock?password=s3cret", "only option"),
        ("redis://" + "s3cret" * 1000, "at most 4096"),
    ],
    ids=lambda value: value[:40],
)
def test_a_wrong_url_is_explained_without_quoting_it(url, reason):
    with pytest.raises(ValueError, match=reason) as error:
        check_url(url)
    assert "s3cret" not in str(error.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "coredis", None)
    check_url("memory://")
    with pytest.raises(ValueError, match='the extra "redis"'):
        check_url("redis://db")


def test_checking_a_url_does_not_load_coredis():
    code = (
        "import sys; from throttled.stores.opening import check_url; check_url('redis://db');"
        "sys.exit('coredis' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("url", "kinds"),
    [
        (None, ["sqlite", "sqlite"]),
        ("memory://", ["memory", "memory"]),
        ("redis://127.0.0.1", ["redis", "sqlite"]),
    ],
)
def test_the_url_chooses_the_stores(folder, url, kinds):
    stores = open_stores(StoreSettings(url), folder, 7)
    assert [store.status().kind for store in stores] == kinds
    assert stores[1].max_keys == 7
    assert list(folder.iterdir()) == []
