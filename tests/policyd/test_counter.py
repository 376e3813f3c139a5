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

    def charge(self, login, requests):
        self.calls.put((login, requests))
        outcome = self.outcomes.get(timeout=60)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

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


async def test_a_users_waiting_requests_share_a_transaction(counter, link):
    requests = [counter.submit("ann") for _ in range(4)]
    assert await link.next_call() == ("ann", 4)
    link.outcomes.put(3)
    await counter.wait(requests[-1])
    assert [request.refused for request in requests] == [False, False, False, True]


async def test_after_one_timeout_nobody_waits(counter, link, mock_clock):
    first, queued = counter.submit("ann"), counter.submit("bob")
    await link.next_call()
    mock_clock.jump(TIMEOUT_SECONDS)
    await trio.testing.wait_all_tasks_blocked()
    for request in (first, queued, counter.submit("zoe")):
        assert request.settled.is_set()
        assert not request.refused


async def test_a_queue_that_moves_is_waited_for_up_to_the_last_resort(counter, link, mock_clock):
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
    assert await link.next_call() == ("later", 1)


async def test_a_password_in_a_drivers_error_is_hidden(counter, link, caplog):
    link.outcomes.put(OSError("hunter2 is wrong"))
    await counter.wait(counter.submit("ann"))
    assert caplog.messages == ["cannot count in MySQL, so mail passes: *** is wrong"]
