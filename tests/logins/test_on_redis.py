"""Known users, with two daemons on one Redis."""

from tests.logins.rules import BY_ADDRESS, listening
from tests.servers.process import free_port, wait_until
from tests.servers.redis import Redis

OFFICE = "192.0.2.2"


def login(daemon, user, event="login_succeeded", password="right"):
    return daemon.send(event=event, user=user, remote_ip=OFFICE, password_hash=password)["action"]


def test_an_office_stays_known_on_the_other_host_and_through_an_outage(folder, start_daemon):
    with Redis(folder) as redis:
        rules = f'{BY_ADDRESS}block_for = "1d"\n[store]\nurl = "{redis.url}"\ntimeout = "10s"'
        here, there = (start_daemon(listening(free_port()) + rules) for _ in range(2))
        wait_until(
            lambda: not any(d.json("status")["store"]["error"] for d in (here, there)), "Redis"
        )
        assert login(here, "ann") == "allow"
        guesses = [login(there, "victim", "login_failed", number) for number in range(4)]
        assert guesses == ["allow"] * 3 + ["reject"]
        wait_until(lambda: here.json("list", "--interventions"), "the block")
        assert [login(there, user) for user in ("ann", "stranger")] == ["allow", "defer"]
        redis.kill()
        here.stop()
        here.start()
        for daemon in here, there:
            assert [login(daemon, user) for user in ("ann", "stranger")] == ["allow", "defer"]
