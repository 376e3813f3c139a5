import time

import pytest
from click.testing import CliRunner

from tests.doctor.conftest import doctor, doctor_arguments  # noqa: F401
from tests.rig import load
from tests.sendmail.rules import throttle
from tests.servers.local_mail import RECIPE
from throttled.ctl import held_timer
from throttled.ctl.cli import main

MASTER = (RECIPE / "sendmail.master.cf").read_text()
OWN = "regexp:{{/^Received:/ IGNORE}}"


@pytest.fixture(autouse=True)
def units(folder, monkeypatch):
    monkeypatch.setattr(held_timer, "UNITS", folder)


def test_doctor_names_each_fault_of_the_recipe(postfix, start_daemon, doctor):  # noqa: F811
    daemon = start_daemon(postfix.daemon_settings + throttle(1, "hold"))
    ours = "regexp:$config_directory/throttled_uid.regexp"
    for main_cf, master, expected in [
        ("", MASTER, {}),
        ("non_smtpd_milters =", MASTER, {"sendmail_hook": "error"}),
        ("receive_override_options = no_milters", MASTER, {"sendmail_hook": "error"}),
        ("", "pickup unix n - y 60 1 pickup\n", {"sendmail_header": "error"}),
        (f"throttled_header_checks = {OWN} {ours}", MASTER, {"sendmail_header": "error"}),
        ("non_smtpd_milters = $throttled_milter unix:dkim", MASTER, {"sendmail_order": "error"}),
        ("smtpd_milters = $throttled_milter", MASTER, {"sendmail_smtpd": "error"}),
        (
            "throttled_milter = unix:private/throttled-sendmail",
            MASTER,
            {"sendmail_default_action": "warning"},
        ),
        (f"throttled_nested_header_checks = {ours}", MASTER, {"sendmail_nested": "warning"}),
        ("header_checks = regexp:{{/^Subject:/ WARN}}", MASTER, {"sendmail_own_checks": "warning"}),
        (
            f"header_checks = {OWN}\nnested_header_checks =\n"
            f"throttled_header_checks = {ours} {OWN}",
            MASTER,
            {"sendmail_own_checks": "warning"},
        ),
    ]:
        report = doctor(daemon, postfix=postfix.configure(main_cf, master))
        assert report.problems("sendmail") == expected, main_cf
        assert expected or {"sendmail_hook", "sendmail_header"} <= set(report.checks("ok"))


def test_doctor_and_check_miss_the_timer_and_the_hook(postfix, start_daemon, doctor):  # noqa: F811
    daemon = start_daemon(postfix.daemon_settings + throttle(1, event="postfix_message"))
    postfix.configure("smtpd_data_restrictions =\nsmtpd_end_of_data_restrictions =")

    def check():
        return CliRunner().invoke(main, ["check", str(daemon.config_path)]).stderr

    problems = doctor(daemon, postfix=postfix).problems("queue")
    assert problems == {"queue_timer": "warning", "queue_hook": "error"}
    assert "throttled-release.timer is not enabled" in check()
    daemon.ctl("release", "--due")
    assert doctor(daemon, postfix=postfix.configure()).problems("queue") == {}
    assert check() == ""


@pytest.mark.parametrize(
    ("bucket", "is_named"),
    [('rate = "10 / 1s"', True), ('rate = "10 / 1s", burst = 600', False)],
)
def test_check_names_a_bucket_that_is_faster_than_the_timer(folder, bucket, is_named):
    rule = f'filter = "event=postfix_message"\naction = "queue"\nbuckets = [{{ {bucket} }}]'
    config = load(f'base_dir = "{folder}"\n[throttle.out]\n{rule}')
    assert any("only 10 a minute" in each for each in held_timer.queue_warnings(config)) == is_named


def test_an_enabled_timer_counts_until_it_is_overdue(folder):
    (folder / "timers.target.wants").mkdir()
    (folder / "timers.target.wants" / held_timer.TIMER).touch()
    assert held_timer.timer_problem(None) is None
    assert held_timer.timer_problem({"started_at": time.time()}) is None
    assert "has not run for 1h" in held_timer.timer_problem({"started_at": time.time() - 3600})


@pytest.mark.parametrize(
    ("rules", "warning"),
    [
        (throttle(1), "sendmail.listen: is not set"),
        (throttle(1, event="imap_command_finished"), "only mail through Postfix can be queued"),
        (throttle(1, "defer", "postfix_rcpt", "max_queued = 5"), "max_queued: has no effect"),
    ],
)
def test_a_setting_that_cannot_work_is_named(rules, warning):
    assert any(warning in each for each in load(rules).warnings)
