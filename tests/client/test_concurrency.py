"""One client shared by threads, forked processes and trio tasks."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
import trio.testing

from tests.client.fake_daemon import PATIENT, echo
from tests.servers.process import wait_until
from throttled_client import AsyncClient, Client, Decision


def event(user, **fields):
    return {"event": "login", "user": str(user), **fields}


async def until(condition):
    await trio.to_thread.run_sync(wait_until, condition, "the fake daemon")


def test_each_thread_gets_its_own_answer_over_one_connection(fake):
    fake.answer = echo
    with Client(fake.path, timeout=PATIENT) as client, ThreadPoolExecutor(32) as pool:
        decisions = list(pool.map(client.report, map(event, range(2000))))
    assert [decision.tags for decision in decisions] == [[str(n)] for n in range(2000)]
    assert (len(fake.connections), len(fake.events)) == (1, 2000)


def test_threads_wait_for_a_hung_daemon_together_and_one_timeout_frees_all(fake, skip_time, caplog):
    fake.answer = lambda request: None
    with Client(fake.path, timeout=3600) as client, ThreadPoolExecutor(20) as pool:
        decisions = pool.map(client.report, map(event, range(20)), timeout=PATIENT)
        wait_until(lambda: len(fake.events) == 20, "every report")
        skip_time(3600)
        fake.push(["still thinking"])
        assert list(decisions) == [Decision()] * 20
    assert len(caplog.messages) == 1


def test_closing_frees_the_threads_that_wait(fake):
    fake.answer = lambda request: None
    with Client(fake.path, timeout=3600) as client, ThreadPoolExecutor(5) as pool:
        decisions = pool.map(client.report, map(event, range(5)), timeout=PATIENT)
        wait_until(lambda: len(fake.events) == 5, "every report")
        client.close()
        assert list(decisions) == [Decision()] * 5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_while_another_thread_holds_the_lock_has_its_own_connection(fake):
    def hold_the_lock():
        with client._link._lock:
            held.set()
            forked.wait()

    fake.answer = echo
    held, forked = threading.Event(), threading.Event()
    with Client(fake.path, timeout=PATIENT) as client, ThreadPoolExecutor() as pool:
        client.report(event("before"))
        pool.submit(hold_the_lock)
        held.wait()
        if (child := os.fork()) == 0:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(PATIENT)
                with client:
                    tags = client.report(event("child")).tags
                os._exit(0 if tags == ["child"] else 1)
            finally:
                os._exit(2)
        forked.set()
        assert os.waitpid(child, 0)[1] == 0
        assert client.report(event("after")).tags == ["after"]
    assert len(fake.connections) == 2


async def test_each_task_gets_its_own_answer_also_past_a_full_socket_buffer(fake):
    async def check(user):
        assert (await client.report(event(user, padding="x" * 20_000))).tags == [str(user)]

    fake.answer = echo
    async with AsyncClient(fake.path, timeout=PATIENT) as client, trio.open_nursery() as nursery:
        for user in range(300):
            nursery.start_soon(check, user)
    assert (len(fake.connections), len(fake.events)) == (1, 300)


async def test_a_cancelled_call_leaves_the_others_their_answers(fake):
    async def cancelled():
        with scope:
            await client.report(event("cancelled"))

    async def patient():
        assert (await client.report(event("patient"))).tags == ["patient"]

    fake.answer = lambda request: None
    scope = trio.CancelScope()
    async with AsyncClient(fake.path, timeout=3600) as client:
        with trio.fail_after(PATIENT):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(cancelled)
                await until(lambda: len(fake.events) == 1)
                nursery.start_soon(patient)
                await until(lambda: len(fake.events) == 2)
                scope.cancel()
                await trio.testing.wait_all_tasks_blocked()
                for request in fake.requests:
                    fake.push(echo(request))
        fake.answer = echo
        await patient()
    assert scope.cancelled_caught
    assert (len(fake.connections), len(fake.events)) == (1, 3)


async def test_a_hung_daemon_is_noticed_although_every_call_is_cancelled(fake, skip_time, caplog):
    fake.answer = lambda request: None
    async with AsyncClient(fake.path, timeout=3600) as client:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(client.report, event("cancelled"))
            await until(lambda: fake.events)
            nursery.cancel_scope.cancel()
        skip_time(3600)
        assert await client.report(event("next")) == Decision()
    assert len(fake.events) == 1
    assert "no answer in time" in caplog.text


async def test_a_cancelled_imap_command_still_counts(fake):
    async with AsyncClient(fake.path, timeout=PATIENT) as client:
        with trio.CancelScope() as scope:
            async with client.imap_command("FETCH"):
                scope.cancel()
                await trio.sleep_forever()
    assert [event["cmd_name"] for event in fake.events] == ["FETCH"]
