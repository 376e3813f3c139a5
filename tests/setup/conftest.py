import pytest
from click.testing import CliRunner

from tests.doctor.conftest import doctor, doctor_arguments, examine  # noqa: F401
from tests.setup.postfix_site import PostfixSite
from throttled.ctl.cli import main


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
