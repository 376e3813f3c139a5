"""How long requests wait, on a clock that the test moves."""

import queue

import pytest
import trio
import trio.testing

from throttled.dsn import TIMEOUT_SECONDS, Database
from throttled.policyd.counter import MAX_WAIT_SECONDS, Counter


class SlowLink:
    """Each charge waits for the test to give its outcome."""

    def __init__(self):
        self.calls = queue.Queue()
        self.outcomes = queue.Queue()

    def check(self):
        pass

    def cut(self):
        pass

    def charge(self, batch):
        self.calls.put(batch)
        outcome = self.outcomes.get(timeout=60)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome if isinstance(outcome, dict) else dict.fromkeys(batch, outcome)

    async def next_call(self):
        call = await trio.to_thread.run_sync(self.calls.get, True, 30)
        await trio.testing.wait_all_tasks_blocked()
        return call


@pytest.fixture
def link():
    link = SlowLink()
    yield link
    link.outcomes.put(0)


@pytest.fixture
async def counter(link, nursery, mock_clock):
    counter = Counter(Database("mysql", "MySQL", {}, password="hunter2"), [link])
    await counter.start(nursery)
    return counter


async def test_waiting_requests_share_a_transaction(counter, link):
    requests = [counter.submit(user) for user in ("ann", "bob", "ann", "ann")]
    assert await link.next_call() == {"ann": 3, "bob": 1}
    link.outcomes.put({"ann": 2, "bob": 0})
    await counter.wait(requests[-1])
    assert [request.refused for request in requests] == [False, True, False, True]


async def test_a_user_whom_a_batch_fails_goes_alone_until_counted(counter, link, mock_clock):
    ann, bob = counter.submit("ann"), counter.submit("bob")
    await link.next_call()
    for outcome, then in (({}, {"bob": 1}), (0, {"ann": 1})):
        mock_clock.jump(1)
        link.outcomes.put(outcome)
        assert await link.next_call() == then
    link.outcomes.put(OSError("the row is locked"))
    await counter.wait(ann)
    assert (ann.refused, bob.refused) == (False, True)
    for calls in ([{"bob": 1, "zoe": 1}, {"ann": 1}], [{"bob": 1, "ann": 1, "zoe": 1}]):
        requests = [counter.submit(user) for user in ("bob", "ann", "zoe")]
        for call in calls:
            assert await link.next_call() == call
            link.outcomes.put(1)
        await counter.wait(requests[1])


async def test_a_batch_that_may_have_been_counted_is_not_tried_again(counter, link):
    requests = [counter.submit(user) for user in ("ann", "bob")]
    await link.next_call()
    link.outcomes.put(OSError("lost during the commit"))
    await counter.wait(requests[1])
    counter.submit("zoe")
    assert await link.next_call() == {"zoe": 1}
    assert not any(request.refused for request in requests)


async def test_after_one_timeout_nobody_waits(counter, link, mock_clock):
    first, queued = counter.submit("ann"), counter.submit("bob")
    await link.next_call()
    mock_clock.jump(TIMEOUT_SECONDS)
    await trio.testing.wait_all_tasks_blocked()
    for request in (first, queued, counter.submit("zoe")):
        assert request.settled.is_set()
        assert not request.refused


async def test_a_queue_that_moves_is_waited_for_up_to_the_last_resort(
    counter, link, mock_clock, monkeypatch
):
    monkeypatch.setattr("throttled.policyd.counter.MAX_BATCH", 1)
    requests = [counter.submit(f"user{number}") for number in range(MAX_WAIT_SECONDS + 5)]
    for request in requests[:MAX_WAIT_SECONDS]:
        await link.next_call()
        mock_clock.jump(1)
        link.outcomes.put(0)
        await request.settled.wait()
        assert request.refused
    await link.next_call()
    for request in requests[MAX_WAIT_SECONDS:]:
        await counter.wait(request)
        assert not request.refused
    counter.submit("later")
    link.outcomes.put(0)
    assert await link.next_call() == {"later": 1}


async def test_a_password_in_a_drivers_error_is_hidden(counter, link, caplog):
    link.outcomes.put(OSError("hunter2 is wrong"))
    await counter.wait(counter.submit("ann"))
    assert caplog.messages == ["cannot count in MySQL, so mail passes: *** is wrong"]
