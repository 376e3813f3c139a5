"""The daemon, its config, its store, its sockets and its throttles."""

import os
import signal
import time

import pytest

from tests.doctor.report import throttle
from tests.servers.daemon import Daemon
from tests.servers.process import free_port, wait_until
from throttled.ctl.doctor import installation

JOBS = throttle("jobs", "job_finished")


def test_a_healthy_daemon_is_clean(start_daemon, doctor):
    daemon = start_daemon(JOBS)
    daemon.send(event="job_finished", user="ann")
    report = doctor(daemon)
    assert report.problems() == {}
    assert set(report.checks("ok")) == {"daemon", "config", "store", "socket_mode", "never_matched"}


def test_without_the_daemon_the_config_is_checked_and_nothing_else_is_claimed(folder, doctor):
    report = doctor(Daemon(folder / "daemon", JOBS + throttle("typo", "imap_command_finishd")))
    assert report.problems("daemon") == {"daemon": "error"}
    assert "no daemon is listening" in report.text("daemon")
    assert report.problems("config") == {"config": "warning"}
    assert 'did you mean "imap_command_finished"' in report.text("config")
    assert set(report.checks("ok")) == {"config"}
    assert {"store", "socket_mode", "never_matched"} <= set(report.checks("skipped"))


def test_a_hung_daemon_does_not_hang_doctor(start_daemon, doctor, monkeypatch):
    monkeypatch.setattr(installation, "STATUS_SECONDS", 0.2)
    daemon = start_daemon(JOBS)
    daemon.process.send_signal(signal.SIGSTOP)
    assert doctor(daemon).problems() == {"daemon": "error"}


def test_a_config_that_never_ends_does_not_hang_doctor(start_daemon, doctor, monkeypatch, folder):
    monkeypatch.setattr(installation, "CONFIG_SECONDS", 0.2)
    daemon = start_daemon(JOBS)
    os.mkfifo(folder / "users")
    daemon.configure(f'[exempt]\nusers = ["file:{folder}/users"]\n' + JOBS)
    writer = os.open(folder / "users", os.O_RDWR)
    try:
        assert doctor(daemon).problems() == {"config": "error"}
    finally:
        os.close(writer)


def test_every_config_error_is_named_while_the_old_rules_run(start_daemon, doctor):
    daemon = start_daemon(JOBS)
    daemon.configure("max_kyes = 5\n" + throttle("jobs", "job_finished", 'action = "dfer"'))
    report = doctor(daemon)
    assert report.problems() == {"config": "error"}
    assert "max_kyes" in report.text("config")
    assert "throttle.jobs.action" in report.text("config")


def test_neither_daemon_nor_config(folder, doctor):
    daemon = Daemon(folder / "daemon", "")
    daemon.config_path.unlink()
    report = doctor(daemon)
    assert "name the right file with -c" in report.text("config")
    assert report.problems() == {"daemon": "error", "config": "error"}
    assert report.checks("ok") == {}


@pytest.mark.parametrize("change", ["edit", "remove", "replace with an older file"])
def test_an_include_that_changed_needs_a_reload(start_daemon, doctor, folder, change):
    rules, older = folder / "rules.toml", folder / "older"
    rules.write_text(throttle("more", "more_finished"))
    daemon = start_daemon(f'include = ["{folder}/*.toml"]\n' + JOBS)
    assert doctor(daemon).problems() == {}
    if change == "remove":
        rules.unlink()
    else:
        (rules if change == "edit" else older).write_text(throttle("more", "other_finished"))
        if older.exists():
            os.utime(older, (1, 1))
            older.replace(rules)
    assert doctor(daemon).problems() == {"config_in_force": "warning"}
    daemon.ctl("reload")
    assert doctor(daemon).problems() == {}


def test_a_failed_reload_counts_until_one_succeeds(start_daemon, doctor):
    daemon = start_daemon(JOBS)
    daemon.configure("max_kyes = 5\n")
    daemon.ctl("reload", check=False)
    daemon.configure(JOBS)
    assert doctor(daemon).problems() == {"config_in_force": "error"}
    daemon.ctl("reload")
    assert doctor(daemon).problems() == {}


def test_a_change_that_needs_a_restart(start_daemon, doctor):
    daemon = start_daemon(JOBS)
    daemon.reload('[store]\nurl = "memory://"\n' + JOBS)
    report = doctor(daemon)
    assert report.problems() == {"restart": "warning"}
    assert "[store]" in report.text("restart")


def test_a_config_that_the_daemon_does_not_run(start_daemon, doctor, folder):
    daemon = start_daemon(JOBS)
    running, daemon.config_path = daemon.config_path, folder / "copy.toml"
    daemon.configure(JOBS)
    report = doctor(daemon)
    assert report.problems() == {"config_in_force": "warning"}
    assert str(running) in report.text("config_in_force")


def test_a_daemon_from_before_an_upgrade(start_daemon, doctor, monkeypatch):
    monkeypatch.setattr("throttled.ctl.doctor.daemon.__version__", "99.0")
    assert doctor(start_daemon(JOBS)).problems() == {"daemon_version": "warning"}


def test_a_degraded_store(start_daemon, doctor):
    daemon = start_daemon(f'[store]\nurl = "redis://:hunter2@127.0.0.1:{free_port()}/0"\n' + JOBS)
    wait_until(lambda: daemon.json("status")["store"]["error"], "the store to fail")
    report = doctor(daemon)
    assert report.problems() == {"store": "error"}
    assert "Bring Redis back" in report.text("store")
    assert "hunter2" not in report.text("store")


def test_dropped_keys(start_daemon, doctor):
    daemon = start_daemon("max_keys = 1\n" + JOBS)
    for user in ("ann", "bob"):
        daemon.send(event="job_finished", user=user)
    assert doctor(daemon).problems() == {"keys_dropped": "warning"}


def test_a_socket_that_is_open_to_all_matters_only_if_its_folder_is(start_daemon, doctor):
    daemon = start_daemon('socket_mode = "0666"\n' + JOBS)
    report = doctor(daemon)
    assert report.problems() == {"socket_mode": "warning"}
    assert f"{daemon.socket} has the mode 0666" in report.text("socket_mode")
    daemon.base_dir.chmod(0o750)
    assert doctor(daemon).problems() == {}


@pytest.mark.parametrize(("mode", "level"), [(0o660, "warning"), (0o666, "error")])
def test_a_wide_admin_socket(start_daemon, doctor, mode, level):
    daemon = start_daemon(JOBS)
    daemon.admin_socket.chmod(mode)
    assert doctor(daemon).problems() == {"socket_mode": level}


def test_a_socket_that_was_removed(start_daemon, doctor):
    daemon = start_daemon(JOBS)
    daemon.socket.unlink()
    assert doctor(daemon).problems() == {"socket_missing": "error"}


def test_a_throttle_that_never_matched_is_named_once_there_is_traffic(start_daemon, doctor):
    daemon = start_daemon(JOBS + throttle("idle", "other_finished"))
    assert "never_matched" in doctor(daemon).checks("skipped")
    daemon.send(event="job_finished", user="ann")
    report = doctor(daemon)
    assert report.problems() == {"never_matched": "warning"}
    assert "the throttle idle since" in report.text("never_matched")


def test_an_hour_without_any_event_is_a_warning(start_daemon, doctor, monkeypatch):
    daemon = start_daemon(JOBS)
    later = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert doctor(daemon).problems() == {"never_matched": "warning"}


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        ("max_keys = 5000", "`throttlectl reload`"),
        ('[postfix]\nlisten = ["unix:policy"]', "`systemctl restart throttled`"),
        ('[store]\nurl = "redis://127.0.0.1:1"', "`systemctl restart throttled`"),
    ],
)
def test_it_says_restart_where_a_reload_is_not_enough(start_daemon, doctor, change, fix):
    rules = throttle("t", "anything")
    daemon = start_daemon(rules)
    daemon.configure(f"{change}\n{rules}")
    assert fix in doctor(daemon).text("config_in_force")
    daemon.stop()
    daemon.configure("max_keys = 0")
    assert "`systemctl restart throttled`" in doctor(daemon).text("config")
