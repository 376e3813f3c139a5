"""The clients and the hook against the real daemon."""

import ipaddress
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from tests.client.fake_daemon import PATIENT
from tests.servers.process import wait_until
from throttled_client import AsyncClient, Client, Decision

BOB, CAROL = "bob@example.org", "carol@example.org"
APPEND = "event=imap_command_finished AND cmd_name=APPEND"
DATA = "event=lmtp_command_finished AND cmd_name=DATA"


def throttle(limit, event_filter=APPEND, name="limit", **settings):
    lines = [f"[throttle.{name}]", f"filter = {event_filter!r}"]
    lines += [f"{key} = {value!r}" for key, value in settings.items()]
    return "\n".join([*lines, f'buckets = [{{ max_count = {limit}, expire = "3650d" }}]', ""])


def append(user="ann@example.org"):
    return {"event": "imap_command_finished", "cmd_name": "APPEND", "user": user}


def test_commands_past_the_limit_are_delayed_in_proportion(start_daemon, connect, sleeps):
    daemon = start_daemon(throttle(2, delay_step="1s"))
    client = connect(daemon.socket)

    def run(cmd_name, user):
        with client.imap_command(cmd_name, user=user) as command:
            return command.finish("a OK [APPENDUID 7 9] Done.")

    plain = "a OK [APPENDUID 7 9] Done."
    marked = [f"{plain} [THROTTLED] (throttled {n}.000 secs)" for n in (1, 2)]
    assert [run("append", "ann") for _ in range(4)] == [plain, plain, *marked]
    assert run("APPEND", "bob") == run("NOOP", "ann") == plain
    assert sleeps == [1, 2]
    assert {key: count for (_, key, _), count in daemon.counts().items()} == {"ann": 4, "bob": 1}


def test_a_refusal_reaches_the_worker_unless_it_cannot_refuse(start_daemon, connect):
    config = throttle(1, action="defer", symbol="BUSY", message="Slow down", delay_step="1s")
    client = connect(start_daemon(config).socket)
    assert client.report(append()) == Decision()
    refusal = client.report(append())
    assert (refusal.action, refusal.message, refusal.tags) == ("defer", "Slow down", ["BUSY"])
    assert refusal.smtp_status.startswith("4")
    assert refusal.retry_after_ms > 0
    assert refusal.scores["BUSY"] > 0
    late = client.report(append(), can_refuse=False)
    assert (late.action, late.delay_ms) == ("delay", 1000)


def test_a_reload_reaches_a_client_that_matched_nothing(start_daemon, connect):
    daemon = start_daemon(throttle(1, "event=other"))
    client = connect(daemon.socket)
    assert [client.report(append()) for _ in range(3)] == [Decision()] * 3
    daemon.reload(throttle(1, action="reject"))
    wait_until(lambda: client.report(append()).action == "reject", "the new rules")


def test_a_restart_between_two_events_loses_no_throttling(start_daemon, connect, caplog):
    daemon = start_daemon(throttle(1, action="defer"))
    client = connect(daemon.socket)
    assert client.report(append()).action == "allow"
    daemon.stop()
    daemon.start()
    assert client.report(append()).action == "defer"
    assert caplog.messages == []


def test_events_pass_while_the_daemon_is_stopped_and_throttling_resumes(start_daemon, connect):
    daemon = start_daemon(throttle(1, action="defer"))
    client = connect(daemon.socket, timeout=0.25)
    wait_until(lambda: client.report(append()).action == "defer", "the limit")
    daemon.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: client.report(append()).action == "allow", "failing open")
    daemon.process.send_signal(signal.SIGCONT)
    wait_until(lambda: client.report(append()).action == "defer", "throttling to resume")


def test_exactly_the_limit_passes_among_threads(start_daemon):
    daemon = start_daemon(throttle(20, action="defer"))
    with Client(daemon.socket, timeout=PATIENT) as client, ThreadPoolExecutor(50) as pool:
        actions = Counter(each.action for each in pool.map(client.report, [append()] * 300))
    assert actions == {"allow": 20, "defer": 280}


async def test_exactly_the_limit_passes_among_tasks(start_daemon):
    async def report():
        actions.append((await client.report(append())).action)

    daemon, actions = start_daemon(throttle(20, action="defer")), []
    async with AsyncClient(daemon.socket, timeout=PATIENT) as client, trio.open_nursery() as tasks:
        for _ in range(300):
            tasks.start_soon(report)
    assert Counter(actions) == {"allow": 20, "defer": 280}


def test_odd_values_are_throttled_like_any_other(start_daemon, connect, caplog):
    client = connect(start_daemon(throttle(1, action="defer")).socket)
    for user in [b"\xff", "\ud800", 2**70, 7, ipaddress.ip_address("::1"), "x" * 1_000_000]:
        event = append(user) | {"recipients": ["a@b"] * 6000, "remote_ip": float("nan")}
        assert [client.report(event).action for _ in range(2)] == ["allow", "defer"]
    assert caplog.messages == []


def test_the_lmtp_limit_counts_across_connections_and_spares_postmaster(start_daemon, start_lmtp):
    daemon = start_daemon(throttle(2, DATA, type="global", action="defer"))
    server = start_lmtp(daemon.socket)
    assert server.codes(BOB, CAROL) + server.codes(CAROL) == [250] * 3
    assert server.codes(BOB, "postmaster@example.org", CAROL) == [450, 250, 450]
    assert server.codes("postmaster") == [250]
    delivered = [envelope.rcpt_tos for envelope in server.handler.envelopes]
    assert delivered == [[BOB, CAROL], [CAROL], ["postmaster@example.org"], ["postmaster"]]
    assert list(daemon.counts().values()) == [2]


def test_the_daemon_says_which_recipients_a_refusal_spares(start_daemon, start_lmtp):
    config = '[exempt]\nrecipients = ["abuse@example.org", "*@ops.example.org"]\n'
    daemon = start_daemon(config + throttle(1, DATA, type="ip", action="reject"))
    server = start_lmtp(daemon.socket)
    assert server.codes(BOB) == [250]
    assert [code // 100 for code in server.codes("abuse+x@example.org", BOB)] == [2, 5]
    assert [code // 100 for code in server.codes(BOB, "dan@ops.example.org")] == [5, 2]
    assert [code // 100 for code in server.codes("postmaster", BOB)] == [5, 5]


@pytest.mark.parametrize("action", ["defer", "hold"])
def test_a_partly_refused_message_counts_once_in_every_throttle(start_daemon, start_lmtp, action):
    daemon = start_daemon(
        "[exempt]\nrecipients = []\n"
        + throttle(1, DATA, type="global", action=action)
        + 'exempt.recipients = ["abuse"]\n'
        + throttle(9, DATA, "plain", type="global")
        + throttle(9, DATA, "shadow", type="global")
        + "shadow = true\n"
    )
    server = start_lmtp(daemon.socket)
    assert server.codes(BOB) == [250]
    assert server.codes("abuse@example.org", BOB) == [250, 450]
    counts = {name: count for (name, _, _), count in daemon.counts().items()}
    assert (counts["plain"], counts["shadow"]) == (2, 2)


def test_a_message_with_too_many_recipients_is_refused_whole(start_daemon, start_lmtp):
    daemon = start_daemon(throttle(3, DATA, type="global", cost="recipient_count", action="defer"))
    server = start_lmtp(daemon.socket)
    assert server.codes(*(f"user{n}@example.org" for n in range(4))) == [450] * 4
    assert server.codes(*(f"user{n}@example.org" for n in range(3))) == [250] * 3


def test_bounces_are_limited_apart_from_other_mail(start_daemon, start_lmtp):
    server = start_lmtp(start_daemon(throttle(1, DATA, type="bounce_to", action="defer")).socket)
    assert [server.codes(BOB, sender="") for _ in range(2)] == [[250], [450]]
    assert server.codes(BOB) == server.codes(CAROL, sender="") == [250]


def test_held_mail_stays_with_the_sender(start_daemon, start_lmtp):
    server = start_lmtp(start_daemon(throttle(1, DATA, type="to", action="hold")).socket)
    assert [server.codes(BOB) for _ in range(2)] == [[250], [450]]
    assert len(server.handler.envelopes) == 1


def test_feedback_moves_a_users_limit(start_daemon, connect):
    def admitted(user):
        return sum(client.report(append(user)).action == "allow" for _ in range(10))

    dynamic = "dynamic_rate_limit = true\nham_factor_rate = 2\nspam_factor_rate = 0.5\n"
    client = connect(start_daemon(throttle(4, action="defer") + dynamic).socket)
    assert client.feedback("ham", {"user": "ann"}) == client.feedback("spam", append("eve")) == 1
    assert client.feedback("spam", {"subject": "no key"}) == 0
    assert [admitted(user) for user in ("ann", "bob", "eve")] == [8, 4, 2]
