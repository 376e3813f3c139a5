"""Whom the refusal of a worker's message to several recipients spares."""

from types import SimpleNamespace

from tests.rig import Rig
from throttled.engine import control
from throttled.sources.worker import WorkerSource
from throttled_client._wire import MAX_DAEMON_FRAME, decode

RULES = """
[throttle.to]
filter = "event=e"
type = "to"
action = "defer"
buckets = [{ max_count = 1, expire = "1d" }]
"""


async def spared(rig, *recipients, **fields):
    """For a message that is refused."""
    replies = []
    event = {"event": "e", "recipients": list(recipients), **fields}
    connection = SimpleNamespace(message=["report", 1, event, True], reply=replies.append)
    await WorkerSource(rig.engine).answer([connection])
    _, _, action, _, details = decode(replies[0], MAX_DAEMON_FRAME)[0]
    assert action == "defer"
    return details["exempt_recipients"]


async def test_postmaster_is_spared_also_once_the_other_recipient_is_blocked():
    rig = Rig(RULES + 'block_for = "1d"')
    await rig.send(recipient="ann@x")
    for _ in range(2):
        assert await spared(rig, "ann@x", "postmaster@x") == ["postmaster@x"]
    assert rig.engine.statistics.blocked == 1


async def test_a_recipient_whom_an_admin_has_exempted_is_spared():
    rig = Rig(RULES)
    await rig.send(recipient="ann@x")
    await control.intervene(rig.engine, "exempt", "bob@x", None, 60, {}, "root")
    assert await spared(rig, "ann@x", "Bob+news@x", "cy@x") == ["Bob+news@x"]


async def test_the_block_of_a_user_spares_nobody():
    rig = Rig(RULES)
    await control.intervene(rig.engine, "block", "eve", None, None, {}, "root")
    assert await spared(rig, "ann@x", "postmaster@x", user="eve") == []
