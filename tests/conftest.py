import itertools
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.servers.daemon import BIN, Daemon
from tests.servers.dovecot import VERSIONS, require_dovecot
from tests.servers.process import shared_folder

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_sessionfinish(session):
    """With THROTTLED_NO_SKIPS set, a missing server fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("THROTTLED_NO_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nTHROTTLED_NO_SKIPS is set: a skipped test is a failure", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def folder():
    with shared_folder() as path:
        yield path


@pytest.fixture(params=VERSIONS)
def version(request):
    """Each supported Dovecot."""
    require_dovecot(request.param)
    return request.param


@pytest.fixture
def start_daemon(folder):
    """Starts daemons from config text, and ends them after the test.

    A daemon passes mail when it meets a bug, so only its log can fail the test for that.
    """
    daemons = []
    numbers = itertools.count(1)

    def start(config, programs=BIN, **options):
        daemons.append(Daemon(folder / f"daemon{next(numbers)}", config, programs))
        return daemons[-1].start(**options)

    yield start
    for daemon in daemons:
        daemon.stop()
    lines = [line for daemon in daemons for line in daemon.log.splitlines()]
    assert [line for line in lines if "Traceback" in line and "its function" not in line] == []
