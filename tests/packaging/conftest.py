"""The packages are built once in a run, however many processes share its tests."""

import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.packaging.machine import RELEASES, Machine, require_machine
from tests.servers.process import REPOSITORY
from tests.servers.released import released_tree

PYTHONS = {"12": "3.11", "13": "3.13"}
SOURCES = ["throttled", "client", "conf", "contrib", "docs", "packaging"]


def download_wheels(release, folder):
    """With the host's pip and its settings, since the machines have no network."""
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    extras = [sys.executable, "packaging/requirements.py"]
    wanted += subprocess.check_output(extras, cwd=REPOSITORY, text=True).splitlines()
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    subprocess.run([*pip, "--python-version", PYTHONS[release], "-d", folder, *wanted], check=True)


def build(release, folder):
    checkout = folder / "checkout"
    for name in SOURCES:
        shutil.copytree(REPOSITORY / name, checkout / name)
    for name in ("pyproject.toml", "README.md", "Makefile"):
        shutil.copy(REPOSITORY / name, checkout)
    shutil.copy(Path(__file__).with_name("mail_client.py"), folder)
    shutil.copytree(released_tree(), folder / "released")
    download_wheels(release, folder / "wheels")
    with Machine(release, folder) as machine:
        machine.run("useradd -m builder; cp -r /mnt/checkout ~builder; chown -R builder ~builder")
        machine.run("runuser -u builder -- make -C ~builder/checkout deb")
        machine.run("cp ~builder/checkout/dist/* /mnt")


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """Gives a release's folder: its packages, our and the released sources, and wheels."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder_of(release):
        require_machine(release)
        folder = base / f"debian-{release}"
        with (base / f"debian-{release}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                folder.mkdir()
                build(release, folder)
        assert list(folder.glob("*.deb")), "the build has failed in another test"
        return folder

    return folder_of


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def boot(built):
    """Starts a mail server with the user ann, which sees a release's packages in /mnt."""
    with contextlib.ExitStack() as stack:

        def start(release, packages_of=None):
            machine = stack.enter_context(Machine(release, built(packages_of or release)))
            machine.run("useradd -m ann; echo ann:secret | chpasswd")
            return machine

        yield start
