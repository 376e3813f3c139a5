"""The stores as an admin meets them: under real daemons."""

import contextlib
import socket
import time
import urllib.request

import pytest

from tests.servers.process import free_port, wait_until
from tests.servers.redis import Redis
from tests.stores.conftest import url_of
from tests.stores.rig import DAY, SetClock, running, send
from throttled.counting.buckets import FirstUseWindow
from throttled.counting.charge import BucketSet
from throttled.stores.sqlite import SqliteStore

REQUEST = b"request=smtpd_access_policy\nprotocol_state=RCPT\nsasl_username=ann\n"


def config(limit, store=""):
    return f"""
        [postfix]
        listen = ["unix:policy"]
        [throttle.outbound]
        filter = "event=postfix_rcpt"
        action = "defer"
        buckets = [{{ max_count = {limit}, expire = "1d", align = "first-use" }}]
        {store}
    """


def passing(daemons, requests):
    """Sends all requests before reading any reply, and returns how many pass."""
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(requests)]
        for number, peer in enumerate(peers):
            peer.connect(str(daemons[number % len(daemons)].base_dir / "policy"))
            peer.settimeout(30)
        for peer in peers:
            peer.sendall(REQUEST + b"recipient=bob@example.org\ninstance=%d\n\n" % time.time_ns())
        replies = [peer.recv(1000) for peer in peers]
    assert all(reply.startswith((b"action=DUNNO\n", b"action=450 ")) for reply in replies)
    return replies.count(b"action=DUNNO\n\n")


@pytest.mark.parametrize("kind", ["redis", "cluster"])
def test_two_daemons_admit_exactly_20_of_300(start_daemon, request, prefix, kind):
    store = f'[store]\nurl = "{url_of(kind, request)}"\nprefix = "{prefix}"\ntimeout = "10s"'
    daemons = [start_daemon(config(20, store)) for _ in range(2)]
    wait_until(lambda: not any(d.json("status")["store"]["error"] for d in daemons), "Redis")
    assert passing(daemons, 300) == 20
    assert daemons[1].counts() == {("outbound", "ann", 0): 20}
    daemons[0].ctl("reset", "ann")
    assert passing(daemons[1:], 1) == 1
    daemons[0].ctl("block", "ann")
    wait_until(lambda: not passing(daemons[1:], 1), "the block")
    assert daemons[0].counts()["outbound", "ann", 0] < 20, "refused by the limit, not the block"


def test_a_lift_on_one_host_clears_the_local_count_that_tripped_on_another(
    start_daemon, redis, prefix
):
    store = f'[store]\nurl = "{redis.url}"\nprefix = "{prefix}"\ntimeout = "10s"'
    here, there = (
        start_daemon(config(2, f'local = true\nblock_for = "1d"\n{store}')) for _ in range(2)
    )
    assert passing([there], 3) == 2
    wait_until(lambda: here.json("list", "--interventions"), "the block")
    here.ctl("lift", "ann")
    wait_until(lambda: not there.json("list", "--interventions"), "the lift")
    assert passing([there], 3) == 2
    wait_until(lambda: there.log.count("limit crossed") == 2, "the second alert")


def test_when_redis_fails_mail_flows_and_the_admin_can_tell(start_daemon, folder):
    port = free_port()
    (folder / "password").write_text("s3cret\n")
    with Redis(folder, password="s3cret") as redis:
        store = f'[store]\nurl = "{redis.url}"\npassword_file = "{folder}/password"\n'
        daemon = start_daemon(config(5, f'{store}[http]\nlisten = "127.0.0.1:{port}"'))
        wait_until(lambda: not daemon.json("status")["store"]["error"], "Redis")
        redis.pause()
        assert passing([daemon], 8) == 5
        status = daemon.json("status")["store"]
        assert "no answer in time" in status["error"]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics") as response:
            metrics = response.read().decode()
        assert float(metrics.partition("\nthrottled_store_errors_total ")[2].split()[0]) >= 1
        redis.resume()
        wait_until(lambda: not daemon.json("status")["store"]["error"], "Redis")
        assert "s3cret" not in daemon.log + daemon.ctl("status").stdout + str(status)
        redis.pause()
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_counts_survive_a_stop_and_a_kill(start_daemon):
    daemon = start_daemon(config(5))
    assert passing([daemon], 2) == 2
    assert daemon.stop() == 0
    assert passing([daemon.start()], 2) == 2
    daemon.ctl("block", "someone")  # returns once the file has been written
    daemon.kill()
    assert passing([daemon.start()], 5) == 1


@pytest.mark.parametrize(("days_ago", "passes"), [(0.5, 0), (1.01, 1)])
async def test_a_daily_limit_ends_while_the_daemon_is_stopped(start_daemon, days_ago, passes):
    daemon = start_daemon(config(5))
    daemon.stop()
    then = SetClock(time.time() - days_ago * DAY)
    async with running(SqliteStore(daemon.state_dir, then)) as store:
        await send(store, BucketSet("outbound", [FirstUseWindow(limit=5, expire=DAY)]), "ann", 5)
    assert passing([daemon.start()], 1) == passes


def test_blocks_and_their_lifting_reach_the_other_daemon(start_daemon, redis, prefix):
    config = f"""
        [store]
        url = "{redis.url}"
        prefix = "{prefix}"
        timeout = "10s"

        [throttle.t]
        filter = "event=e"
        action = "defer"
        block_for = "1h"
        buckets = [{{ max_count = 1, expire = "3650d" }}]"""
    one, other = start_daemon(config), start_daemon(config)
    assert [one.send(event="e", user="ann")["action"] for _ in range(2)] == ["allow", "defer"]
    wait_until(lambda: other.json("list", "--interventions"), "the block")
    assert other.send(event="unwatched", user="ann")["blocked"] == "ann"
    other.ctl("lift", "ann")
    wait_until(lambda: not one.json("list", "--interventions"), "the block to end")
    assert one.send(event="e", user="ann")["action"] == "allow"


def test_doctor_and_the_log_name_a_policy_that_drops_counts(start_daemon, folder):
    with Redis(folder, "maxmemory 100mb\nmaxmemory-policy volatile-ttl\n") as redis:
        daemon = start_daemon(config(5, f'[store]\nurl = "{redis.url}"\ntimeout = "10s"'))
        wait_until(lambda: "maxmemory-policy volatile-ttl" in daemon.log, "the warning")
        report = daemon.ctl("doctor", check=False).stdout
    assert "volatile-ttl" in report
    assert "noeviction" in report


def test_an_outage_is_added_up_and_a_lift_in_it_sticks(start_daemon, own_redis):
    trips = """
        [throttle.trips]
        filter = "event=e"
        action = "defer"
        block_for = "1d"
        buckets = [{ max_count = 1, expire = "3650d" }]"""
    store = f'[store]\nurl = "{own_redis.url}"\ntimeout = "10s"'
    here, there = daemons = [start_daemon(config(10, store + trips)) for _ in range(2)]
    wait_until(lambda: not any(d.json("status")["store"]["error"] for d in daemons), "Redis")
    assert passing(daemons, 2) == 2
    assert [here.send(event="e", user="bob")["action"] for _ in range(2)] == ["allow", "defer"]
    wait_until(lambda: there.json("list", "--interventions"), "the block")
    own_redis.call("SAVE")
    own_redis.kill()
    assert passing(daemons, 6) == 6
    assert str(own_redis.port) in here.ctl("lift", "bob", check=False).stderr
    here.kill()
    here.start()
    own_redis.start()
    counts = {("outbound", "ann", 0): 8}
    wait_until(lambda: not any(d.json("status")["store"]["error"] for d in daemons), "Redis")
    wait_until(lambda: there.counts() == counts, counts)
    wait_until(lambda: not there.json("list", "--interventions"), "the lift")
    assert there.send(event="e", user="bob")["action"] == "allow"
    assert passing(daemons, 4) == 2
