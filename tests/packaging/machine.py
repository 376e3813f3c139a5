"""A Debian machine with systemd as process 1: a container on a throwaway layer over a cached root.

It has no network but its own loopback, so its servers have their stock configs and ports.
"""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.servers.process import require, require_root, stop, wait_until

RELEASES = ["12", "13"]
ROOTS = Path(os.environ.get("THROTTLED_DEBIAN_ROOTS", "/var/cache/throttled-ci"))
PATIENCE = 600

# The mounts end with the namespace. The container gets a cgroup of its own, of version 2.
BOOT = """
root=$1 folder=$2 shared=$3 name=${2##*/}
mount -t tmpfs tmpfs "$folder"
cd "$folder"
mkdir upper work root
mount -t overlay overlay -o "lowerdir=$root,upperdir=upper,workdir=work" root
echo mail.example.org >root/etc/hostname
echo 127.0.0.1 localhost mail.example.org >root/etc/hosts
rm -f root/etc/machine-id root/etc/resolv.conf
systemd-machine-id-setup --root=root
touch root/etc/resolv.conf
mount -t tmpfs tmpfs /run
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir "/sys/fs/cgroup/$name"
trap 'find "/sys/fs/cgroup/$name" -depth -type d -delete' EXIT
sh -ec 'echo $$ >"/sys/fs/cgroup/$0/cgroup.procs"; exec "$@"' "$name" \
    systemd-nspawn --quiet --directory=root --machine=mail --register=no --keep-unit \
    --private-network --link-journal=no --resolv-conf=off --timezone=off --console=passive \
    --bind="$shared:/mnt" --kill-signal=SIGKILL --boot &
trap 'kill $!; wait $! || true' TERM
wait $!
"""


def require_machine(release):
    require_root("it starts a container")
    require("systemd-nspawn", "systemd-container")
    if not (ROOTS / f"debian-{release}/.complete").exists():
        pytest.skip(f"the Debian {release} root is missing (.ci/debian-roots builds it)")


def _descendants(pid):
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            yield child
            yield from _descendants(child)


class Machine:
    """`shared` is a folder of the host, which the machine sees as /mnt."""

    def __init__(self, release, shared):
        require_machine(release)
        self.release = release
        self.shared = shared

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="thr-"))
            root = ROOTS / f"debian-{self.release}"
            self._process = subprocess.Popen(
                ["unshare", "--mount", "sh", "-ec", BOOT, "sh", root, folder, self.shared],
                env={"PATH": "/usr/sbin:/usr/bin", "SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            )
            stack.callback(stop, self._process, 120)
            self._init = wait_until(self._find_init, "process 1", PATIENCE)
            self.wait_for("systemctl is-system-running | grep -qE 'running|degraded'")
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def _find_init(self):
        assert self._process.poll() is None, "the container has ended"
        for pid in _descendants(self._process.pid):
            with contextlib.suppress(OSError):
                if Path(f"/proc/{pid}/comm").read_text() == "systemd\n":
                    return pid
        return None

    def attempt(self, script):
        """Run a shell script as root. Its stderr comes with its stdout."""
        return subprocess.run(
            ["nsenter", "--all", f"--target={self._init}", "sh", "-ec", script],
            env={
                "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin",
                "HOME": "/root",
                "LC_ALL": "C.UTF-8",
                "DEBIAN_FRONTEND": "noninteractive",
                "PIP_NO_INDEX": "1",
                "PIP_FIND_LINKS": "/mnt/wheels",
            },
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE,
        )

    def run(self, script):
        result = self.attempt(script)
        assert result.returncode == 0, f"{script}\n{result.stdout}\n{self.journal()[-4000:]}"
        return result.stdout.strip()

    def holds(self, condition):
        return self.attempt(condition).returncode == 0

    def wait_for(self, condition):
        wait_until(lambda: self.holds(f"sleep 0.2; {condition}"), condition, PATIENCE // 2)

    def journal(self):
        return self.attempt("journalctl --sync; journalctl --no-pager --output=cat").stdout
