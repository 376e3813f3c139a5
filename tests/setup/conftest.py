import pytest
from click.testing import CliRunner

from tests.doctor.conftest import doctor, doctor_arguments, examine, throttlectl_beside  # noqa: F401
from tests.servers.dovecot import Dovecot
from tests.setup.postfix_site import PostfixSite
from throttled.ctl.cli import main
from throttled.ctl.setup.postfix import Postfix


@pytest.fixture
def site(folder):
    server = PostfixSite(folder / "postfix")
    yield server
    server.stop()


@pytest.fixture
def set_up_postfix(site):
    """Always on the test's own config, never on this machine's."""

    def run(daemon, *options, answer=None, status=0):
        arguments = [
            "-c",
            daemon.config_path,
            "setup",
            "postfix",
            "--postfix-config",
            site.config_dir,
        ]
        arguments += [*options, *(["--yes"] if answer is None else [])]
        result = CliRunner().invoke(main, list(map(str, arguments)), answer, catch_exceptions=False)
        print(result.output)
        assert result.exit_code == status
        return result.output

    return run


@pytest.fixture
def unchecked(monkeypatch):
    """For tests about the text of the files: `postfix check` takes a second."""
    monkeypatch.setattr(Postfix, "check", lambda self: None)
    monkeypatch.setattr(Postfix, "take_up", lambda self: "")


@pytest.fixture
def dovecot(folder, version):
    server = Dovecot(folder / "dovecot", version=version)
    yield server
    server.stop()


@pytest.fixture
def set_up(doctor_arguments):  # noqa: F811
    """Always on the test's own configs, never on this machine's."""

    def run(daemon, dovecot, *options, status=0, postfix=None):
        arguments = doctor_arguments(daemon, dovecot, postfix)
        arguments[2:3] = ["setup", "dovecot", "--yes", *options]
        if dovecot.version == "2.4":
            result = throttlectl_beside(dovecot, *arguments)
            ended, output = result.returncode, result.stdout + result.stderr
        else:
            result = CliRunner().invoke(main, arguments, catch_exceptions=False)
            ended, output = result.exit_code, result.output
        print(output)
        assert ended == status
        return output

    return run
