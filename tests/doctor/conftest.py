import functools
import subprocess

import pytest
from click.testing import CliRunner

from tests.doctor.report import Report
from tests.servers.dovecot import Dovecot, in_chroot, lasting_folder
from tests.servers.postfix import Postfix
from throttled.ctl.cli import main
from throttled.ctl.installed_dovecot import find_dovecot


@functools.cache
def blank_dovecot_config():
    dovecot = find_dovecot()
    if dovecot and not dovecot.is_2_3:
        return "dovecot_config_version = 2.4.0\ndovecot_storage_version = 2.4.0\nssl = no\n"
    return "protocols = none\nssl = no\n"


def throttlectl_beside(dovecot, *arguments, **options):
    """In the chroot that has Dovecot 2.4."""
    python = ["python3", "-X", f"pycache_prefix={lasting_folder()}/pycache"]
    throttlectl = [*python, "-c", "from throttled.ctl.cli import main; main()"]
    command = in_chroot(dovecot.module_dir, *throttlectl, *arguments)
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


@pytest.fixture
def postfix(folder):
    server = Postfix(folder / "postfix")
    yield server
    server.stop()


@pytest.fixture
def doctor_arguments(folder, monkeypatch):
    """Doctor is always given both configs, so that it never reads this machine's own."""
    # Otherwise doveconf asks DNS for the name of the machine.
    monkeypatch.setenv("DOVECOT_HOSTDOMAIN", "mail.example.org")
    blank = folder / "blank"
    blank.mkdir()
    (blank / "dovecot.conf").write_text(blank_dovecot_config())

    def arguments(daemon, dovecot=None, postfix=None):
        return [
            *("-c", str(daemon.config_path), "doctor"),
            *("--dovecot-config", str(dovecot.config_path if dovecot else blank / "dovecot.conf")),
            *("--postfix-config", str(postfix.config_dir if postfix else blank)),
        ]

    return arguments


@pytest.fixture
def doctor(doctor_arguments):
    def run(daemon, **servers):
        arguments = [*doctor_arguments(daemon, **servers), "--json"]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        return Report(result.exit_code, result.stdout)

    return run


@pytest.fixture
def make_dovecot(folder, version):
    def make(path, config=""):
        text = config[version] if isinstance(config, dict) else config
        return Dovecot(folder / "dovecot", path, version=version, config=text)

    return make


@pytest.fixture
def examine(doctor, doctor_arguments):
    def run(daemon, dovecot):
        if dovecot.version == "2.3":
            return doctor(daemon, dovecot=dovecot)
        result = throttlectl_beside(dovecot, *doctor_arguments(daemon, dovecot), "--json")
        assert result.stderr == ""
        return Report(result.returncode, result.stdout)

    return run
