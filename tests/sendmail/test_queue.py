"""The queue in the engine, with a clock that the tests move."""

import functools
import itertools
import socket
from types import SimpleNamespace

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.rig import MIDNIGHT, Rig
from tests.sendmail.rules import throttle, to
from throttled.engine import control, explanation, held, release
from throttled.engine.held import KEEP_MISSING_SECONDS
from throttled.engine.request import HOLD, SMTP, Request, Session
from throttled.hold_queue import Sighting
from throttled.sources.postfix import PostfixSource

MESSAGE, RCPT = "postfix_message", "postfix_rcpt"
DAY = 86400


class Smtpd(Session):
    def __init__(self, queue_id, asks_late=True):
        self.queue_id = lambda: queue_id
        self.has_asked_late = lambda: asks_late


class Site(Rig):
    """An engine, and a hold queue that takes what it is told to."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.ids = (f"ID{number:04}" for number in itertools.count())
        self.held = self.engine.held

    async def ask(self, ability, session, name="", **event):
        return (await self.engine.answer([Request(event, ability, name, session)]))[0].action

    async def smtp(self, user="ann", recipients=1, session=None, until="data"):
        """The actions at each RCPT, and at DATA."""
        name = next(self.ids)
        session = session or Smtpd(name)
        ask = functools.partial(self.ask, SMTP, session, name, user=user)
        actions = [await ask(event=RCPT, recipient=each) for each in to(*range(recipients))]
        if until == "data" and set(actions) != {"reject"}:
            actions.append(await ask(event="postfix_data", recipient_count=recipients))
        return actions

    async def smtp_many(self, times, **options):
        return [(await self.smtp(**options))[-1] for _ in range(times)]

    async def sendmail(self, times, user="ann", **fields):
        fields |= {"event": "sendmail_message", "user": user}
        return [await self.ask(HOLD, Smtpd(next(self.ids)), **fields) for _ in range(times)]

    def look(self):
        for each in [*self.held.by_id.values()]:
            at = each.held_at
            sighting = Sighting(each.queue_id, "hold", int(at), at, int(at * 1e9))
            self.held.note(sighting, self.held.last_number, self.now)

    async def release(self, after=0):
        self.now += after
        self.look()
        due = (await release.take_due(self.engine)).queue_ids
        for queue_id in due:
            self.held.forget(queue_id)
        return [int(queue_id[2:]) for queue_id in due]

    async def intervene(self, kind, key, name=None):
        await control.intervene(self.engine, kind, key, name, None, {}, "test")


def with_buckets(buckets, event=MESSAGE):
    return f'[throttle.out]\nfilter = "event={event}"\naction = "queue"\nbuckets = [{buckets}]\n'


@pytest.mark.parametrize(
    ("bucket", "hours"),
    [
        ('{ max_count = 200, expire = "1h" }', 4),
        ('{ max_count = 200, expire = "1h", align = "rolling" }', 4.2),
        ('{ rate = "200 / 1h" }', 4),
    ],
)
async def test_a_newsletter_leaves_in_order_when_held_said_it_would(bucket, hours):
    site = Site(with_buckets(bucket))
    assert await site.smtp_many(1000) == ["allow"] * 200 + ["queue"] * 800
    (row,) = await release.rows(site.engine, None)
    assert row["due_at"] - MIDNIGHT == pytest.approx(hours * 3600, rel=0.06)
    left = []
    while site.held.by_id:
        left += await site.release(after=180)
        assert len(left) <= 200 * (site.now - MIDNIGHT) / 3600 + 1e-6
    assert left == [*range(200, 1000)]
    assert site.now - MIDNIGHT == pytest.approx(hours * 3600, rel=0.06)


async def test_a_message_waits_whole_and_uncharged_and_a_huge_one_still_leaves():
    site = Site(throttle(5, event=RCPT))
    await site.smtp(recipients=2)
    assert await site.smtp(recipients=9) == ["allow"] * 9 + ["queue"]
    assert await site.smtp() == ["allow", "queue"]
    assert (await site.release(), await site.counts()) == ([], {("out", "ann", 0): 2})
    assert (await site.release(DAY), await site.counts()) == ([1], {("out", "ann", 0): 9})
    assert await site.release(DAY) == [2]


async def test_held_knows_that_a_huge_message_takes_only_one_window():
    site = Site(throttle(5, extra='cost = "recipient_count"'))
    for count in (1, 3000, 1):
        await site.sendmail(1, recipient_count=count)
    (row,) = await release.rows(site.engine, None)
    assert await site.release(DAY) == [1]
    (later,) = await release.rows(site.engine, None)
    assert await site.release(DAY) == [2]
    assert row["due_at"] == later["due_at"] == site.now


async def test_throttles_that_do_not_queue_count_at_once_and_can_refuse():
    site = Site(throttle(1, event=MESSAGE) + throttle(3, "reject", "postfix_data", name="flood"))
    assert await site.smtp_many(4) == ["allow", "queue", "queue", "reject"]
    assert await site.release(DAY) == [1]
    assert await site.counts() == {("out", "ann", 0): 1}


async def test_past_max_queued_mail_is_deferred_for_free():
    rules = throttle(1, event=MESSAGE, extra="max_queued = 2\noverride.bob.max_queued = 1")
    site = Site(rules + throttle(9, "defer", RCPT, name="other"))
    assert await site.smtp_many(3) == ["allow", "queue", "queue"]
    assert await site.smtp(until="rcpt") == ["defer"]
    assert await site.counts() == {("out", "ann", 0): 1, ("other", "ann", 0): 3}
    await site.smtp_many(2, user="bob")
    assert await site.smtp("bob", until="rcpt") == ["defer"]


async def test_one_users_backlog_holds_up_nobody_else_under_a_shared_limit():
    pool = throttle(4, event=MESSAGE, name="pool", extra='type = "domain"')
    site = Site(throttle(1, event=MESSAGE) + pool)
    assert await site.smtp_many(9, user="ann@x") == ["allow"] + ["queue"] * 8
    assert await site.release() == []
    users = ("b@x", "c@x", "d@x", "e@x")
    assert [(await site.smtp(user))[-1] for user in users] == ["allow"] * 3 + ["queue"]
    assert await site.release(DAY) == [1, 12]


@pytest.mark.parametrize(
    "rules",
    [
        "",
        throttle(1, event=MESSAGE, extra="shadow = true"),
        throttle(1, "tag", MESSAGE),
        throttle(9, event=MESSAGE),
        throttle(1, event=MESSAGE, extra='exempt.users = ["ann"]'),
        '[exempt]\nusers = ["ann"]\n' + throttle(1, event=MESSAGE),
    ],
)
async def test_waiting_mail_follows_the_rules_of_the_moment(rules):
    site = Site(throttle(1, event=MESSAGE))
    await site.smtp_many(4)
    site.reload(rules)
    assert await site.release() == [1, 2, 3]


@pytest.mark.parametrize(("key", "name"), [("ann@x", None), ("ann@x", "out"), ("@x", None)])
async def test_a_blocked_keys_mail_stays(key, name):
    site = Site(throttle(1, event=MESSAGE))
    await site.smtp_many(3, user="ann@x")
    await site.intervene("block", key, name)
    assert await site.release(DAY) == []
    assert await release.take_all(site.engine, "ann@x") == ([], 2)
    await site.intervene("exempt", key, name)
    assert await site.release() == [1, 2]


@pytest.mark.parametrize(
    ("action", "becomes", "count"),
    [
        ("delay", "queue", 1),
        ("defer", "queue", 1),
        ("queue", "queue", 1),
        ("hold", "hold", 3),
        ("reject", "hold", 1),
    ],
)
async def test_mail_from_sendmail_is_never_refused_or_slowed(action, becomes, count):
    site = Site(throttle(1, action))
    assert await site.sendmail(3) == ["allow", becomes, becomes]
    assert await site.counts() == {("out", "ann", 0): count}
    assert await site.release(DAY) == [1] * (becomes == "queue")


async def test_one_throttle_covers_smtp_and_sendmail():
    site = Site(throttle(2, event=f"{MESSAGE} OR event=sendmail_message"))
    actions = [*await site.sendmail(1), *await site.smtp_many(2), *await site.sendmail(2)]
    assert actions == ["allow", "allow", "queue", "queue", "queue"]
    assert await site.release(DAY) == [2, 3]


async def test_different_recipients_are_counted_when_they_leave():
    site = Site(throttle(1, extra='distinct = "rcpts"'))
    for number in (0, 1, 1, 2):
        await site.sendmail(1, recipients=to(number))
    assert await site.release() == []
    assert await site.release(DAY) == [1, 2]


def different_recipients(action="queue"):
    return throttle(2, action, extra='distinct = "rcpts"').replace("first-use", "rolling")


async def test_known_recipients_take_no_new_ones_past_the_limit():
    site = Site(different_recipients())
    for count in (2, 3, 4):
        await site.sendmail(1, recipients=to(*range(count)))
    assert await site.release() == []
    assert await site.release(2 * DAY) == [1]


@pytest.mark.parametrize("action", ["queue", "defer"])
@pytest.mark.parametrize("each", [1, 300])
async def test_new_recipients_that_wait_take_no_room_from_those_before_them(action, each):
    site = Site(different_recipients(action))
    await site.sendmail(1, recipients=to(0, 1))
    site.now += DAY / 2
    for number in range(1, 4):
        await site.sendmail(1, recipients=to(*range(1000 * number, 1000 * number + each)))
    assert await site.counts() == {("out", "ann", 0): 2}
    assert await site.release(DAY * 0.6) == ([1, 2] if each == 1 else [1])


async def test_a_blocked_users_backlog_holds_up_nobody_else():
    site = Site(throttle(2, event=MESSAGE, extra='type = "domain"\nmax_queued = 3'))
    await site.smtp_many(5, user="ann@x")
    await site.intervene("block", "ann@x")
    assert await site.release(DAY) == []
    assert await site.smtp_many(3, user="bob@x") == ["allow", "allow", "queue"]


async def test_mail_keeps_its_order_over_a_block():
    site = Site(throttle(1, event=MESSAGE))
    await site.smtp_many(2)
    await control.intervene(site.engine, "block", "ann", None, 2 * DAY, {}, "test")
    assert await site.release(DAY) == []
    site.now += 2 * DAY
    assert (await site.smtp_many(1), await site.release()) == (["queue"], [1])


@pytest.mark.parametrize("event", [MESSAGE, RCPT, "postfix_data"])
async def test_a_block_by_another_throttle_keeps_the_mail_too(event):
    flood = throttle(3, "reject", event, 'type = "domain"\nblock_for = "2d"', name="flood")
    site = Site(throttle(1, event=MESSAGE) + flood)
    await site.smtp_many(4, user="ann@x")
    assert await site.release(DAY) == []
    assert await site.release(2 * DAY) == [1]


async def test_a_warning_comes_when_mail_leaves_and_not_while_it_waits():
    buckets = '{ max_count = 3, expire = "1h" }, { max_count = 10, expire = "1d" }'
    site = Site(with_buckets(buckets) + 'warn_at = "40%"')

    def warned():
        return [alert["count"] for alert in site.alerts if alert.get("warning") and alert["bucket"]]

    await site.smtp_many(9)
    assert warned() == []
    await site.release(3600)
    assert warned() == [4]


async def test_an_override_may_queue_where_the_throttle_defers():
    site = Site(throttle(2, "defer", RCPT, 'override.ann.action = "queue"'))
    assert await site.smtp(recipients=3) == ["allow"] * 3 + ["queue"]
    assert (await site.counts(), await site.release()) == ({}, [0])


async def test_a_hold_overrules_the_queue():
    site = Site(throttle(1, event=MESSAGE) + throttle(2, "hold", "postfix_data", name="look"))
    assert await site.smtp_many(3) == ["allow", "queue", "hold"]
    assert [await site.release(DAY), await site.release(DAY)] == [[1], []]
    assert (await release.take_all(site.engine, "ANN")).queue_ids == ["ID0002"]
    assert await site.counts() == {("out", "ann", 0): 1}


async def test_without_a_queue_it_defers_for_free_or_delays():
    site = Site(throttle(1, event=f"e OR event={RCPT}"))
    assert await site.actions(3, user="ann") == ["allow", "defer", "defer"]
    assert await site.smtp(session=Smtpd(None), until="rcpt") == ["defer"]
    assert await site.counts() == {("out", "ann", 0): 1}
    assert await site.actions(1, user="ann", can_refuse=False) == ["delay"]
    assert not site.held.by_id


async def test_the_limit_holds_if_postfix_never_asks_at_data():
    site = Site(throttle(1, event=RCPT))
    actions = await site.smtp_many(13, session=Smtpd("", asks_late=False), until="rcpt")
    assert actions == ["allow"] * 11 + ["defer"] * 2


@pytest.mark.parametrize(("ability", "event"), [(SMTP, RCPT), (HOLD, "sendmail_message")])
async def test_explain_and_send_say_queue_and_record_nothing(ability, event):
    site = Site(throttle(1, event=event))
    steps = (explanation.send, explanation.explain, explanation.send)
    answers = [await s(site.engine, Request({"event": event, "user": "a"}, ability)) for s in steps]
    assert [answer["action"] for answer in answers] == ["allow", "queue", "queue"]
    assert (site.held.by_id, await site.counts()) == ({}, {("out", "a", 0): 1})


async def test_a_missing_message_stands_in_no_line_and_is_forgotten_in_the_end():
    site = Site(throttle(1))
    await site.sendmail(2)
    site.held.note(Sighting("ID0001", "nowhere"), 0, site.now)
    assert site.held.summary() == (1, 0, MIDNIGHT)
    site.held.note(Sighting("ID0001", "nowhere"), 1, site.now)
    site.now += DAY
    assert (await site.sendmail(1), site.held.summary()) == (["allow"], (0, 0, None))
    site.held.note(Sighting("ID0001", "nowhere"), 1, site.now + KEEP_MISSING_SECONDS)
    assert not site.held.by_id


async def test_naming_a_held_id_again_does_not_free_it():
    site = Site(throttle(1) + throttle(1, "hold", name="look", extra='exempt.users = ["bob"]'))
    await site.sendmail(2)
    site.ids = itertools.repeat("ID0001")
    await site.sendmail(2, user="bob")
    assert await site.release(DAY) == []


async def test_when_the_records_are_full_no_queued_message_loses_its_own(monkeypatch):
    monkeypatch.setattr(held, "MAX_RECORDS", 3)
    site = Site(throttle(1, extra="max_queued = 2"))
    assert await site.sendmail(5) == ["allow", "queue", "queue", "hold", "hold"]
    assert await site.sendmail(3, user="bob") == ["allow", "queue", "hold"]
    assert [*site.held.by_id] == ["ID0001", "ID0002", "ID0006"]


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(1, 7), st.booleans()), max_size=25))
def test_no_day_passes_more_than_the_limit_and_each_users_mail_leaves_in_order(steps):
    async def run():
        site = Site(with_buckets('{ max_count = 5, expire = "1d" }', RCPT))
        left = []
        for number, (user, recipients, ends_day) in enumerate(steps):
            if (await site.smtp(user, recipients))[-1] == "allow":
                left.append((number, site.now))
            left += [(each, site.now) for each in await site.release(DAY * ends_day)]
        for _ in steps:
            left += [(each, site.now) for each in await site.release(DAY)]
        for user in "ab":
            own = [(number, day) for number, day in left if steps[number][0] == user]
            assert [n for n, _ in own] == [n for n, step in enumerate(steps) if step[0] == user]
            for _, group in itertools.groupby(own, lambda pair: pair[1]):
                costs = [steps[number][1] for number, _ in group]
                assert sum(costs) <= 5 or len(costs) == 1

    trio.run(run)


async def test_a_functions_limits_pace_its_mail_also_after_a_restart(tmp_path):
    (tmp_path / "limits.py").write_text('def of(event):\n    return event["user"], "1 / 1d"\n')
    rules = '[throttle.out]\nfilter = "event=sendmail_message"\nfunction = "limits.py:of"\n'
    site = Site(rules, tmp_path / "test.toml")
    assert await site.sendmail(3) == ["allow", "queue", "queue"]
    site.engine.ruleset.throttles["out"].given.clear()
    assert [await site.release(), await site.release(DAY)] == [[], [1]]


@pytest.mark.parametrize(
    ("peer", "attributes", "queue_id"),
    [
        ("127.0.0.2", {"queue_id": "4AB12C"}, "4AB12C"),
        ("192.0.2.1", {"queue_id": ""}, ""),
        ("192.0.2.2", {"queue_id": "4AB12C"}, None),
        ("127.0.0.1", {"queue_id": "ALL"}, None),
        ("127.0.0.1", {}, None),
    ],
)
def test_only_a_postfix_on_this_host_has_a_queue(peer, attributes, queue_id):
    connection = PostfixSource(Site("").engine).connect()
    connection.sock = SimpleNamespace(family=socket.AF_INET, getsockname=lambda: ("192.0.2.1", 1))
    connection.peer, connection.attributes = peer, attributes
    assert connection.queue_id() == queue_id
