"""Peers that misbehave, against the real daemon. Each must harm none but itself."""

import contextlib
import random
import resource
import socket

import pytest
import trio
import trio.testing

from tests.peers import POLICY, PolicyPeer, WorkerPeer, policy_request
from tests.servers.process import free_port, wait_until
from throttled.sockets import UnixAddress, listening
from throttled.sources.listener import UNFINISHED_REQUEST_SECONDS, Listener
from throttled.sources.policy_protocol import AttributeReader, PolicyConnection
from throttled_client._wire import encode

RULES = """
[throttle.t]
filter = "event=e OR event=postfix_rcpt"
action = "defer"
buckets = [{ rate = "20 / 3650d" }]

[throttle.slow]
filter = "event=postfix_helo"
buckets = [{ rate = "1 / 3650d" }]
"""
EVENT = {"event": "e", "user": "ann"}


@pytest.fixture
def daemon(start_daemon):
    return start_daemon(POLICY + RULES)


def serves(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        return peer.ask(sasl_username="") == "DUNNO"


def test_of_300_requests_at_once_exactly_the_burst_passes(daemon):
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(PolicyPeer(daemon.base_dir / "policy")) for _ in range(300)]
        for peer in peers:
            peer.sock.sendall(policy_request())
        assert [peer.reply() for peer in peers].count("DUNNO") == 20


def test_pipelined_requests_are_answered_in_order_after_a_half_close(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.sock.sendall(b"".join(policy_request() for _ in range(25)))
        peer.sock.shutdown(socket.SHUT_WR)
        assert [reply[:3] for reply in iter(peer.reply, None)] == ["DUN"] * 20 + ["450"] * 5


def test_a_held_reply_holds_up_nobody_else_and_is_sent_at_a_stop(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.ask("EHLO")
        peer.sock.sendall(policy_request("EHLO"))
        wait_until(lambda: "limit crossed" in daemon.log, "the delay")
        assert serves(daemon)
        peer.sock.setblocking(False)
        with pytest.raises(BlockingIOError):
            peer.sock.recv(1)
        assert daemon.stop() == 0
        assert peer.reply() == "DUNNO"


def test_a_request_that_is_resent_while_its_reply_is_held_counts_once(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.ask("EHLO")
        peer.sock.sendall(policy_request("EHLO"))
        wait_until(lambda: "limit crossed" in daemon.log, "the delay")
    assert serves(daemon)
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.sock.sendall(policy_request("EHLO"))
        assert serves(daemon)
        assert daemon.json("status")["throttles"][1]["matched"] == 2


def test_a_malformed_request_is_logged_and_disconnected(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.sock.sendall(b"hello \x1b[2J\n\n")
        assert peer.reply() is None
    wait_until(lambda: '"hello \\x1b[2J" is not name=value' in daemon.log, "the log line")
    assert serves(daemon)


def test_tcp_takes_an_allow_list(start_daemon):
    port = free_port()
    listen = f'[postfix]\nlisten = ["inet:127.0.0.1:{port}"]\n'
    daemon = start_daemon(listen + RULES)
    with PolicyPeer(port) as peer:
        assert peer.ask() == "DUNNO"
    daemon.reload(listen + 'allow = ["127.0.0.2"]\n' + RULES)
    with PolicyPeer(port) as peer:
        assert peer.reply() is None
    wait_until(lambda: "not in the allow list" in daemon.log, "the log line")


def test_the_worker_socket_can_neither_list_nor_change(daemon):
    daemon.send(**EVENT)
    with WorkerPeer(daemon.socket) as peer:
        peer.hello()
        for command in ("list", "status", "reset", "reload", "intervene"):
            assert peer.ask(command, 1, {"key": "ann"})[:2] == ["error", 1]
    result = daemon.ctl("-s", daemon.socket, "list", check=False)
    assert (result.returncode, "this is the workers' socket" in result.stderr) == (1, True)
    assert daemon.counts() == {("t", "ann", 0): 1}


@pytest.mark.parametrize(
    "event",
    [
        [],
        {"event": 1},
        {"a": {"b": 1}},
        {"a": [[1]]},
        {"a": [0] * 5001},
        {str(n): n for n in range(257)},
    ],
    ids=range(6),
)
def test_a_bad_event_is_refused_alone(daemon, event):
    with WorkerPeer(daemon.socket) as peer:
        peer.hello()
        assert peer.ask("report", 7, event, True)[:2] == ["error", 7]
        assert peer.ask("report", 8, EVENT, True, "later") == ["decision", 8, "allow", 0, {}]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x7f\xff\xff\xff", "over the limit of 65536"),
        (b"\0\0\x10\0" + b"\x91" * 4096, "not valid msgpack"),
        (encode(["report", 1, EVENT, True]), "must be hello"),
        (encode(["hello", 0, {}]), "version 0 is unknown"),
    ],
    ids=range(4),
)
def test_a_bad_frame_is_told_why_and_disconnected(daemon, data, reason):
    with WorkerPeer(daemon.socket) as peer:
        peer.sock.sendall(data)
        assert reason in peer.reply()[2]
        assert peer.reply() is None


def test_a_newer_worker_is_answered_in_this_version(daemon):
    with WorkerPeer(daemon.socket) as peer:
        assert peer.ask("hello", 9, {})[:2] == ["rules", 1]


def test_mangled_frames_cause_no_fault(daemon):
    chance = random.Random(7)
    event = {**EVENT, "recipient": ["a", b"\xff"], "recipients": 1, "remote_ip": 1.5, "n": None}
    for _ in range(1500):
        frame = bytearray(
            encode([chance.choice(["report", "hello"]), 1, event, True])
            if chance.random() < 0.7
            else encode(["feedback", 1, "ham", event])
        )
        for _ in range(chance.randint(1, 3)):
            frame[chance.randrange(4, len(frame))] = chance.randrange(256)
        with WorkerPeer(daemon.socket) as peer:
            peer.hello()
            peer.sock.sendall(frame)
            assert peer.reply()[0] in ("decision", "error", "done", "rules")
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_peer_that_never_reads_is_no_longer_read_from(daemon):
    with PolicyPeer(daemon.base_dir / "policy") as peer:
        peer.sock.settimeout(2)
        with pytest.raises(TimeoutError):
            peer.sock.sendall(policy_request(sasl_username="") * 100_000)
        assert serves(daemon)
        assert daemon.json("status")["events"] < 10_000


def test_max_connections(start_daemon):
    daemon = start_daemon("max_connections = 1\n" + POLICY + RULES)
    with WorkerPeer(daemon.socket) as first, WorkerPeer(daemon.socket) as second:
        assert second.reply() is None
        assert first.hello()[0] == "rules"
        assert serves(daemon)


def test_running_out_of_descriptors_is_survived(start_daemon):
    daemon = start_daemon(POLICY + RULES)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (64, 64))
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(WorkerPeer(daemon.socket)) for _ in range(100)]
        assert peers[-1].reply() is None
        assert peers[0].hello()[0] == "rules"
        assert daemon.send(**EVENT)["action"] == "allow"
    wait_until(lambda: not daemon.json("status")["connections"]["workers"], "the peers to go")
    assert serves(daemon)
    assert "out of file descriptors" in daemon.log


class FailingSource:
    name = "failing"

    def connect(self):
        return PolicyConnection(AttributeReader(None))

    async def answer(self, batch):
        raise RuntimeError("a fault of our own")


@pytest.fixture
async def stream(folder, nursery):
    with listening(UnixAddress(folder / "socket")) as sock:
        await nursery.start(Listener(FailingSource(), [sock]).run)
        async with await trio.open_unix_socket(folder / "socket") as stream:
            yield stream
        nursery.cancel_scope.cancel()


async def test_a_fault_in_deciding_lets_the_mail_pass(stream, caplog):
    for _ in range(2):
        await stream.send_all(policy_request())
        assert await stream.receive_some() == b"action=DUNNO\n\n"
    assert "a fault of our own" in caplog.text


async def test_a_trickling_peer_is_dropped(stream, mock_clock):
    for _ in range(2):
        await stream.send_all(b"x")
        await trio.testing.wait_all_tasks_blocked(0.01)
        mock_clock.jump(UNFINISHED_REQUEST_SECONDS)
        await trio.testing.wait_all_tasks_blocked(0.01)
    assert await stream.receive_some() == b""
