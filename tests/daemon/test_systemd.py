import contextlib
import os
import re
import signal
import socket
import subprocess

import pytest

from tests.peers import PolicyPeer, WorkerPeer
from tests.servers.daemon import BIN, Daemon
from tests.servers.process import (
    REPOSITORY,
    accepts,
    require,
    require_systemd_analyze,
    stop,
    wait_until,
)

RULE = '[throttle.t]\nfilter = "event=postfix_rcpt"\nbuckets = [{ rate = 9 }]\n'


@pytest.fixture
def units(folder):
    """The shipped units, with the commands where this installation has them."""
    for unit in (REPOSITORY / "contrib/systemd").iterdir():
        (folder / unit.name).write_text(unit.read_text().replace("/opt/throttled/bin", str(BIN)))
    return sorted([*folder.glob("*.service"), *folder.glob("*.socket")])


def analyze(*arguments, **environment):
    command = [require_systemd_analyze(), *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_systemd_finds_no_fault_in_the_units(units):
    result = analyze("verify", *units)
    assert (
        result.returncode,
        [line for line in result.stderr.splitlines() if "throttled" in line],
    ) == (0, [])


def test_systemd_finds_no_fault_in_the_drop_in_for_dovecot(units, folder):
    (folder / "mailbox.service").write_text("[Service]\nExecStart=/bin/true\n")
    (folder / "mailbox.service.d").mkdir()
    (folder / "dovecot-throttle.conf").rename(folder / "mailbox.service.d/throttle.conf")
    result = analyze("verify", folder / "mailbox.service", SYSTEMD_LOG_LEVEL="debug")
    assert result.returncode == 0
    assert f"/throttle/guard {BIN}/throttlectl dovecot-plugin\n" in result.stdout


def test_every_socket_unit_follows_the_service_through_failed_starts(units, folder):
    service = (folder / "throttled.service").read_text()
    for unit in folder.glob("*.socket"):
        lines = set(unit.read_text().splitlines())
        assert {"FlushPending=yes", "StartLimitIntervalSec=0"} <= lines, unit.name
        assert "WantedBy=sockets.target throttled.service" in lines
        assert unit.name in " ".join(re.findall(r"(?m)^After=(.*)", service)).split()


def test_the_service_is_hardened(units, folder):
    result = analyze("security", "--offline=true", "--threshold=20", folder / "throttled.service")
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness_watchdog_reload_and_stop_are_notified(folder, start_daemon, abstract):
    path = str(folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" * abstract + path)
        systemd.settimeout(30)

        def receive_until(state):
            while not (message := systemd.recv(4096).decode()).startswith(state):
                assert message == "WATCHDOG=1"
            return message

        notify = {"NOTIFY_SOCKET": "@" * abstract + path, "WATCHDOG_USEC": "1500000"}
        daemon = start_daemon(RULE, env=os.environ | notify)
        receive_until("READY=1")
        for _ in range(3):
            receive_until("WATCHDOG=1")
        daemon.process.send_signal(signal.SIGHUP)
        assert "\nMONOTONIC_USEC=" in receive_until("RELOADING=1")
        receive_until("READY=1")
        assert daemon.stop() == 0
        receive_until("STOPPING=1")


@contextlib.contextmanager
def activated(daemon, sockets):
    command = [require("systemd-socket-activate", "systemd"), f"--fdname={':'.join(sockets)}"]
    command += [f"--listen={path}" for path in sockets.values()]
    with daemon.log_path.open("w") as log:
        daemon.process = subprocess.Popen(
            [*command, BIN / "throttled", "-c", daemon.config_path], stderr=log
        )
    try:
        wait_until(lambda: daemon.log.count("Listening on") == len(sockets), "the sockets")
        yield
    finally:
        stop(daemon.process)


def test_socket_activation_answers_the_request_that_started_it(folder):
    daemon = Daemon(folder, RULE)
    with activated(daemon, {"unknown": daemon.socket, "postfix": folder / "policy"}):
        with PolicyPeer(folder / "policy") as smtpd, WorkerPeer(daemon.socket) as worker:
            assert smtpd.ask() == "DUNNO"
            assert worker.hello()[0] == "rules"
        assert daemon.json("status")["events"] == 1
        assert daemon.stop() == 0
    assert daemon.socket.is_socket()
    assert not daemon.admin_socket.exists()


def test_a_start_that_hangs_turns_clients_away_and_serves_once_it_ends(folder):
    daemon = Daemon(folder, RULE)
    config = daemon.config_path.read_text()
    os.mkfifo(folder / "gate")
    (folder / "slow.py").write_text(f"open('{folder}/gate').read()\ndef limit(event): pass\n")
    slow = '[throttle.slow]\nfilter = "event=postfix_rcpt"\nfunction = "slow.py:limit"\n'
    daemon.config_path.write_text(config + slow)
    with activated(daemon, {"postfix": folder / "policy"}):
        for _ in range(3):
            with socket.socket(socket.AF_UNIX) as smtpd:
                smtpd.settimeout(60)
                smtpd.connect(str(folder / "policy"))
                assert smtpd.recv(1) == b""
        (folder / "gate").write_text("open")
        wait_until(lambda: "is ready" in daemon.log, "the daemon")
        with PolicyPeer(folder / "policy") as smtpd:
            assert smtpd.ask() == "DUNNO"
    assert "clients are turned away" in daemon.log


def test_a_passed_socket_of_unknown_purpose_is_refused(folder):
    daemon = Daemon(folder, RULE)
    with activated(daemon, {"one": folder / "one", "other": folder / "other"}):
        accepts(folder / "one")
        assert daemon.process.wait(30) == 1
    assert "set its FileDescriptorName" in daemon.log
