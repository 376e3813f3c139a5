"""The real command, as an admin sees it."""

import os

from tests.doctor.report import throttle
from tests.servers.daemon import Daemon, throttlectl

NARROW = {**os.environ, "COLUMNS": "80", "DOVECOT_HOSTDOMAIN": "mail.example.org"}


def test_warnings_fit_80_columns_and_leave_the_status_at_0(start_daemon, doctor_arguments):
    idle = "".join(throttle(f"a_rather_long_name_{n}", "other_finished") for n in range(30))
    daemon = start_daemon('socket_mode = "0666"\n' + throttle("jobs", "job_finished") + idle)
    daemon.send(event="job_finished", user="ann")
    result = throttlectl(*doctor_arguments(daemon), env=NARROW)
    lines = result.stdout.splitlines()
    assert (result.returncode, result.stderr) == (0, "")
    assert lines[-1] == "0 errors, 2 warnings, 2 skipped."
    assert max(map(len, lines)) <= 80
    assert result.stdout.count("Fix: ") == 2
    assert "a_rather_long_name_6 and 23 more" in " ".join(result.stdout.split())


def test_an_error_sets_the_status_and_cannot_steer_the_terminal(folder, doctor_arguments):
    daemon = Daemon(folder / "odd\x1b[2J", "")
    daemon.config_path.write_text(f'base_dir = "{folder}"\n')
    result = throttlectl(*doctor_arguments(daemon), env=NARROW)
    assert (result.returncode, result.stderr) == (1, "")
    assert "odd\\x1b[2J" in result.stdout


def test_the_config_is_the_daemons_when_only_its_socket_is_named(start_daemon, doctor_arguments):
    daemon = start_daemon(throttle("jobs", "job_finished"))
    assert f"{daemon.config_path} is valid" in daemon.ctl(*doctor_arguments(daemon)[2:]).stdout


def test_a_mistyped_option_is_refused(folder):
    result = throttlectl("doctor", "--postfix-config", folder / "absent")
    assert result.returncode == 2
    assert "does not exist" in result.stderr
