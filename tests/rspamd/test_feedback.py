"""conf/rspamd/, in the real Rspamd."""

import contextlib
import select
import socket
from dataclasses import replace

import pytest

from tests.rspamd.conftest import ask_as_postfix
from tests.servers.process import REPOSITORY, free_port, wait_until
from tests.servers.rspamd import Message, Rspamd

SNIPPETS = REPOSITORY / "conf" / "rspamd"
TOKEN = "a-token-for-the-tests"
HAM = Message(user="ann", subject="ham")
RULES = """
[postfix]
listen = ["unix:policy"]
[http]
listen = "127.0.0.1:{port}"
token = "{token}"
"""
THROTTLE = """
[throttle.{0}]
filter = "event=postfix_data"
selector = "{0}"
action = "defer"
buckets = [{{ rate = "1 / 1d", burst = 100, ham_factor_burst = 2, spam_factor_burst = 0.5 }}]
"""
KEYS = ("user", "ip", "from", "rcpts", "helo")


def rspamd_reporting_to(folder, port, token=TOKEN):
    config = (SNIPPETS / "throttled_feedback.conf").read_text()
    config = config.replace(":9154/", f":{port}/").replace('token = ""', f'token = "{token}"')
    return Rspamd(folder, SNIPPETS / "throttled_feedback.lua", config)


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def daemon(start_daemon, port):
    return start_daemon(RULES.format(port=port, token=TOKEN) + "".join(map(THROTTLE.format, KEYS)))


def limits(daemon):
    return {row["key"]: row["limit"] for row in daemon.json("list")}


def test_ham_raises_and_spam_lowers_the_limit_of_each_key(folder, daemon, port):
    ham = replace(HAM, to=("bob@example.net", "cy@example.net"), user='a"nn\\é')
    keys = [ham.user, ham.ip, ham.sender, *ham.to, ham.helo]
    assert ask_as_postfix(daemon, ham) == "DUNNO"
    with rspamd_reporting_to(folder, port) as rspamd:
        for subject, limit in ("ham", 200), ("spam", 100), ("junk", 50):
            # Neither an uncertain verdict nor an admin's own scan is reported.
            rspamd.scan(replace(ham, subject="neutral"))
            rspamd.scan(ham, **{"User-Agent": "rspamc"})
            rspamd.scan(replace(ham, subject=subject))
            expected = dict.fromkeys(keys, limit)
            wait_until(lambda expected=expected: limits(daemon) == expected, f"{subject} to count")


def test_an_odd_envelope_does_not_stop_the_feedback(folder, daemon, port):
    ask_as_postfix(daemon, HAM)
    many = tuple(f"{'x' * 200}{number}@example.net" for number in range(300))
    with rspamd_reporting_to(folder, port) as rspamd:
        for odd in {"helo": "\udcff\udcfe"}, {"sender": "", "to": ()}, {"to": many}:
            assert rspamd.scan(Message(subject="ham", **odd))["action"] == "no action"
        rspamd.scan(HAM)
        wait_until(lambda: limits(daemon)["ann"] == 200, "the last verdict")
        assert "no feedback to throttled" not in rspamd.log


def test_a_wrong_token_is_logged_and_changes_nothing(folder, daemon, port):
    ask_as_postfix(daemon, HAM)
    with rspamd_reporting_to(folder, port, "not-the-right-token") as rspamd:
        assert rspamd.scan(HAM)["action"] == "no action"
        wait_until(lambda: "HTTP status 401" in rspamd.log, "the warning")
    assert set(limits(daemon).values()) == {100}


def test_mail_is_untouched_while_throttled_is_down(folder):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with rspamd_reporting_to(folder, closed.getsockname()[1]) as rspamd:
            answers = [rspamd.scan(HAM) for _ in range(20)]
            wait_until(lambda: "no feedback to throttled" in rspamd.log, "the warning")
            assert rspamd.log.count("no feedback to throttled") < 5
    assert {(answer["action"], answer["score"]) for answer in answers} == {("no action", -3)}


def test_a_scan_does_not_wait_for_a_hung_daemon(folder):
    """With a timeout longer than the scans', a scan that waited would fail."""
    patient = folder / "throttled_feedback.lua"
    script = (SNIPPETS / patient.name).read_text()
    assert "local TIMEOUT = 2 " in script
    patient.write_text(script.replace("local TIMEOUT = 2 ", "local TIMEOUT = 3600 "))
    with (
        socket.create_server(("127.0.0.1", 0), backlog=200) as hung,
        contextlib.ExitStack() as stack,
    ):
        rspamd = rspamd_reporting_to(folder, hung.getsockname()[1])
        rspamd.plugin = patient
        stack.enter_context(rspamd)
        assert {rspamd.scan(HAM)["action"] for _ in range(100)} == {"no action"}
        connections = []
        while select.select([hung], [], [], 0)[0]:
            connections.append(stack.enter_context(hung.accept()[0]))
        assert len(connections) == 64


def test_without_a_token_the_plugin_stays_off(folder, port):
    with rspamd_reporting_to(folder, port, token="") as rspamd:
        assert rspamd.scan(HAM)["action"] == "no action"
        assert "needs url and token" in rspamd.log
