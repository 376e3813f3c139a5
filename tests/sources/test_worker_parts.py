"""One event in several reports: each throttle is charged once, and a look charges none."""

import heapq

import pytest

from tests.rig import Rig
from throttled.engine import control
from throttled.rules.watches import rules_for_workers
from throttled.sources.worker import WorkerConnection, WorkerSource
from throttled_client._wire import MAX_DAEMON_FRAME, decode

MB = 1024 * 1024
IMAP, LMTP = "imap_command_finished", "lmtp_command_finished"


def throttle(name, condition, bucket='max_count = 1, expire = "1s"', settings=""):
    return f'[throttle.{name}]\nfilter = "{condition}"\nbuckets = [{{ {bucket} }}]\n{settings}\n'


def download(bucket='rate = "1MB / 1s"', settings=""):
    return throttle("bytes", f"event={IMAP}", bucket, f'cost = "net_out_bytes"\n{settings}')


COMMANDS = throttle("commands", f"event={IMAP}")


async def ask(rig, part, event=IMAP, **fields):
    replies = []
    worker = WorkerConnection(set())
    worker.reply = replies.append
    worker.message = ["report", 1, {"event": event, "user": "ann", **fields}, False, {"part": part}]
    await WorkerSource(rig.engine).answer([worker])
    return decode(replies[0], MAX_DAEMON_FRAME)[0]


async def delay(rig, part, event=IMAP, **fields):
    return (await ask(rig, part, event, **fields))[3]


async def test_instalments_charge_bytes_and_the_rest_counts_the_command_once():
    rig = Rig(download() + COMMANDS)
    assert [await delay(rig, "instalment", net_out_bytes=MB) for _ in range(3)] == [0, 1000, 2000]
    assert [await delay(rig, "rest", net_out_bytes=3 * MB) for _ in range(2)] == [0, 1000]


async def test_a_look_charges_nothing_and_waits_only_for_bytes_that_are_owed():
    rig = Rig(download() + COMMANDS)
    assert [await delay(rig, "look", net_out_bytes=MB) for _ in range(3)] == [0, 0, 0]
    assert [await delay(rig, "rest") for _ in range(2)] == [0, 1000]
    await ask(rig, "instalment", net_out_bytes=3 * MB)
    assert await delay(rig, "look", net_out_bytes=1) == 2000


@pytest.mark.parametrize("scope", [None, "commands"])
async def test_a_look_meets_a_block(scope):
    rig = Rig(COMMANDS)
    await control.intervene(rig.engine, "block", "ann", scope, None, {}, "root")
    assert (await ask(rig, "look"))[2:] == ["delay", 60_000, {"tags": [], "scores": {}}]
    assert (await ask(rig, "look", user="bob"))[2:] == ["allow", 0, {}]


async def test_a_look_meets_a_users_block_also_if_every_rule_reads_the_result():
    rig = Rig(throttle("done", f"event={IMAP} AND tagged_reply_state=OK"))
    await control.intervene(rig.engine, "block", "ann", None, None, {}, "root")
    assert await delay(rig, "look") == 60_000


async def test_a_rule_that_reads_the_result_sees_only_the_part_after_it():
    failures = throttle("failures", f"event={LMTP} AND NOT status_code=250")
    rig = Rig(failures + throttle("all", f"event={LMTP}", 'max_count = 1, expire = "5s"'))
    assert [await delay(rig, "before", LMTP) for _ in range(2)] == [0, 5000]
    assert [await delay(rig, "after", LMTP, status_code=452) for _ in range(2)] == [0, 1000]


def test_the_rules_name_the_parts_that_a_throttle_sees():
    mixed = f"(event={IMAP} AND tagged_reply_state=NO) OR event={LMTP}"
    rig = Rig(throttle("mixed", mixed, settings='cost = "net_in_bytes"'))
    parts = rules_for_workers(rig.config.ruleset)["parts"]
    assert parts == {IMAP: ["after", "rest"], LMTP: ["before", "rest"]}


@pytest.mark.parametrize(("part", "event"), [("half", IMAP), ([], IMAP), ("look", "other")])
async def test_an_unknown_part_is_refused(part, event):
    assert await ask(Rig(COMMANDS), part, event) == ["error", 1, "this event has no such part"]


@pytest.mark.parametrize(
    ("bucket", "settings", "rate", "seconds"),
    [
        ('rate = "1MB / 1s"', "", MB, 30),
        ('rate = "1MB / 1d"', "", MB / 86_400, 7200),
        ('rate = "5GB / 1d", burst = "1MB"', 'max_delay = "5s"', 5120 * MB / 86_400, 100),
        ('max_count = "1MB", expire = "1s"', "", MB, 20),
        ('max_count = "10MB", expire = "1min"', "", 10 * MB / 60, 1200),
        ('max_count = "1MB", expire = "1d"', "", MB / 86_400, 7200),
    ],
)
async def test_a_worker_that_follows_the_answers_flows_at_the_rules_rate(
    bucket, settings, rate, seconds
):
    rig = Rig(download(bucket, settings))
    size = (await ask(rig, "look", net_out_bytes=1))[4]["instalment"]
    sent = slept = 0
    while slept < seconds:
        _, _, _, delay_ms, details = await ask(rig, "instalment", net_out_bytes=size)
        sent += size if slept else 0
        size = details["instalment"]
        slept += delay_ms / 1000
        rig.now += delay_ms / 1000
    assert sent / slept == pytest.approx(rate, rel=0.15)


async def test_a_lowered_max_delay_keeps_a_download_moving():
    rig = Rig(download('max_count = "1MB", expire = "1d"', 'max_delay = "1s"'))
    _, _, _, delay_ms, details = await ask(rig, "instalment", net_out_bytes=2 * MB)
    assert (delay_ms, details["instalment"]) == (1000, 64 * 1024)


@pytest.mark.parametrize(
    ("bucket", "connections", "a_minute"),
    [
        ('max_count = 60, expire = "1min"', 1, 71),
        ('max_count = 60, expire = "1min"', 10, 96),
        ('rate = "60 / 1min"', 1, 60),
        ('rate = "60 / 1min"', 10, 60),
        ('rate = "60 / 1min"', 100, 100),
    ],
)
async def test_the_manuals_rates_for_parallel_connections(bucket, connections, a_minute):
    rig = Rig(throttle("commands", f"event={IMAP}", bucket))
    start, events = rig.now, 0
    ready = [start] * connections
    while ready[0] < start + 3600:
        rig.now = ready[0]
        heapq.heapreplace(ready, rig.now + await delay(rig, "rest") / 1000)
        events += 1
    assert events / 60 == pytest.approx(a_minute, rel=0.04)
