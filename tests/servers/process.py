"""Finding programs, and starting and ending the processes that a test owns."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])


def require(program, package):
    """Return the program's path, or skip the test and name the package that has it."""
    path = shutil.which(program, path=SEARCH_PATH)
    if path is None:
        pytest.skip(f"{program} is missing (Debian package {package})")
    return path


def require_root(reason):
    if os.geteuid() != 0:
        pytest.skip(f"needs root: {reason}")


def require_systemd_analyze():
    if not Path("/run/systemd").is_dir():
        require_root("systemd-analyze makes /run/systemd")
    return require("systemd-analyze", "systemd")


@contextlib.contextmanager
def shared_folder():
    """A folder with a path short enough for sockets, open to servers that have dropped root."""
    with tempfile.TemporaryDirectory(prefix="thr-", dir="/tmp") as name:
        os.chmod(name, 0o755)
        yield Path(name)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=30):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def accepts(address):
    """Whether something listens on a unix socket (a path) or a loopback port (a number)."""
    on_tcp = isinstance(address, int)
    with socket.socket(socket.AF_INET if on_tcp else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", address) if on_tcp else str(address)) == 0


def stop(process, seconds=20):
    """End a process that we started, also a stopped one, and return its exit status."""
    if process.poll() is None:
        process.terminate()
        process.send_signal(signal.SIGCONT)
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()
