"""The ways to reach Redis, and what is said when they are set up wrongly."""

import subprocess

import pytest

from tests.servers.process import free_port, require
from tests.servers.redis import Redis, redis_with_sentinels
from tests.stores.rig import (
    catching_up_of,
    count,
    eventually,
    limit_of,
    recovery_of,
    redis_store,
    running,
    send,
)
from throttled.stores.base import Note

BUCKET_SET = limit_of(3)
COUNTER = "throttled:v1:count:sends:{ann}"


async def assert_counts_in(server, store, database=0):
    async with running(store):
        await send(store, BUCKET_SET, "ann")
        await store.put_note("ann", Note("blocked", None))
        assert store.status().errors == 0
    assert server.call("-n", database, "EXISTS", COUNTER) == "1"


async def complaint_of(store, caplog):
    """Checks that a store which cannot use Redis logs that, and counts by itself."""
    async with running(store, healthy=False):
        await eventually(lambda: store.status().errors, "an error")
        assert [await send(store, BUCKET_SET, "ann") for _ in range(4)] == [True] * 3 + [False]
        assert store.status().error in caplog.text
        assert "s3cret" not in f"{store.status()} {store!r} {vars(store)} {caplog.text}"
        return store.status().error


async def test_a_unix_socket_and_a_database_number(own_redis, folder):
    await assert_counts_in(own_redis, redis_store(f"unix://{own_redis.socket}?db=3", folder), 3)


@pytest.mark.parametrize("in_url", [False, True])
async def test_a_password(folder, in_url):
    with Redis(folder, password="s3cret/@") as server:
        url = server.url.replace("//", "//:s3cret%2F%40@" if in_url else "//")
        store = redis_store(url, folder, password=None if in_url else "s3cret/@")
        await assert_counts_in(server, store)


async def test_the_acl_user_of_the_first_release_is_enough(folder):
    commands = "+eval +evalsha +script|load +select +time +get +set +del +scan"
    commands += " +hget +hmget +hset +hdel +hscan +asking +cluster|slots"
    with Redis(folder, f"user mail on >s3cret ~throttled:* {commands}\n", "other") as server:
        url = server.url.replace("//", "//mail@") + "/1"
        await assert_counts_in(server, redis_store(url, folder, password="s3cret"), 1)
        async with running(redis_store(url, folder), healthy=False) as store:
            await send(store, BUCKET_SET, "ann")
        async with running(redis_store(url, folder, password="s3cret")) as store:
            await catching_up_of(store)
            assert await count(store, BUCKET_SET, "ann") == 2
            assert await store.reset(BUCKET_SET, "ann")


@pytest.mark.parametrize(
    ("config", "password", "complaint"),
    [
        ("requirepass other", "s3cret", "password is missing or wrong"),
        ("requirepass other", None, "password is missing or wrong"),
        ('rename-command HELLO ""', "s3cret", "must be Redis 6 or later"),
        ("user default on nopass ~other:* +@all", None, "no permissions"),
        ("maxmemory 1", None, "OOM"),
        ("min-replicas-to-write 1", None, "NOREPLICAS"),
    ],
)
async def test_a_redis_that_will_not_serve_is_named(folder, caplog, config, password, complaint):
    with Redis(folder, config) as server:
        error = await complaint_of(redis_store(server.url, folder, password=password), caplog)
    assert error.startswith(f"Redis 127.0.0.1:{server.port}: ")
    assert complaint in error


async def test_a_policy_that_may_drop_our_keys_is_logged_once(own_redis, folder, caplog):
    async with running(redis_store(own_redis.url, folder)) as store:
        assert store.status().eviction_policy is None
        for policy in "volatile-ttl", "allkeys-lru", None:
            own_redis.call("CONFIG", "SET", "maxmemory-policy", policy or "noeviction")
            await eventually(lambda p=policy: store.status().eviction_policy == p, policy)
        assert store.status().errors == 0
    assert [record.args[1] for record in caplog.records] == ["volatile-ttl", "allkeys-lru"]


async def test_a_replica_is_not_used(own_redis, folder, caplog):
    with Redis(folder, f"replicaof 127.0.0.1 {own_redis.port}") as replica:
        assert "read-only replica" in await complaint_of(redis_store(replica.url, folder), caplog)


async def test_a_single_redis_is_no_cluster(own_redis, folder, caplog):
    store = redis_store(own_redis.url.replace("redis", "redis+cluster"), folder)
    assert "cluster support disabled" in await complaint_of(store, caplog)


async def test_a_cluster_is_no_single_redis(cluster, folder, caplog):
    store = redis_store(cluster[1][0].url, folder)
    assert "redis+cluster://" in await complaint_of(store, caplog)


def certificate(folder, name):
    """Self-signed, for 127.0.0.1; returns the certificate's file and the key's."""
    files = folder / f"{name}.crt", folder / f"{name}.key"
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    output = ["-out", files[0], "-keyout", files[1]]
    openssl = require("openssl", "openssl")
    subprocess.run([openssl, *command.split(), *names, *output], check=True, capture_output=True)
    return files


@pytest.fixture
def tls(folder):
    """A Redis that wants a client certificate, its URL, and the settings that it accepts."""
    (ours, our_key), (theirs, their_key) = (certificate(folder, n) for n in ("client", "server"))
    port = free_port()
    config = (
        f"tls-port {port}\ntls-cert-file {theirs}\ntls-key-file {their_key}\n"
        f"tls-ca-cert-file {ours}\n"
    )
    settings = {"tls_ca_file": theirs, "tls_cert_file": ours, "tls_key_file": our_key}
    with Redis(folder, config) as server:
        yield server, f"rediss://127.0.0.1:{port}", settings


async def test_tls_with_a_client_certificate(tls, folder):
    server, url, settings = tls
    await assert_counts_in(server, redis_store(url, folder, **settings))


async def test_tls_checks_the_server_and_names_a_missing_file(tls, folder, caplog):
    server, url, settings = tls
    for host, change, complaint in [
        ("127.0.0.1", {"tls_ca_file": None}, "certificate verify failed"),
        ("localhost", {}, "Hostname mismatch"),
        ("127.0.0.1", {"tls_ca_file": folder / "gone"}, f"tls_ca_file {folder}/gone: No such"),
        ("127.0.0.1", {"tls_key_file": folder / "gone"}, "tls_cert_file"),
    ]:
        state = folder / f"state{len(caplog.records)}"
        store = redis_store(url.replace("127.0.0.1", host), state, **settings | change)
        assert complaint in await complaint_of(store, caplog)
    assert server.keys() == []


async def test_a_sentinel_failover_keeps_counts_and_notes(folder, caplog):
    with redis_with_sentinels(folder, "s3cret", "s3cret2") as (url, primary, replica, sentinels):
        secrets = {"password": "s3cret", "sentinel_password": "s3cret2"}
        stranger = redis_store(url + "x", folder / "stranger", **secrets)
        assert 'no primary named "mailx"' in await complaint_of(stranger, caplog)
        async with running(redis_store(url, folder, **secrets)) as store:
            await send(store, BUCKET_SET, "ann", 2)
            await store.put_note("bob", Note("blocked", None))
            await eventually(lambda: replica.keys(COUNTER), "replication")
            sentinels[0].kill()
            primary.kill()
            assert await send(store, BUCKET_SET, "carl")
            await eventually(lambda: store.status().error, "the outage")
            await recovery_of(store)
            assert replica.call("ROLE").startswith("master")
            assert [await send(store, BUCKET_SET, "ann") for _ in range(2)] == [True, False]
        async with running(redis_store(url, folder / "new host", **secrets)) as store:
            assert await count(store, BUCKET_SET, "ann") == 3
            await eventually(lambda: "bob" in store.told, "the note")
    assert "s3cret" not in caplog.text
