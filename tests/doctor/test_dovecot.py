"""Doctor beside Dovecot 2.3 and 2.4. Its verdict is held against what a real session does."""

import contextlib
import os
import socket

import pytest

from tests.doctor.report import throttle
from tests.dovecot.clients import ANN, Imap, Lmtp
from tests.servers.daemon import Daemon
from tests.servers.dovecot import (
    CHANGED_API,
    DAEMON_SETTINGS,
    age,
    build_plugin,
)
from tests.servers.process import wait_until
from throttled.ctl.doctor import programs
from throttled.ctl.installed_dovecot import PLUGIN_FILE, SETTINGS_FILE

IMAP = throttle("reading", "imap_command_finished")
LMTP = throttle("delivery", "lmtp_command_finished", 'type = "global"')
INTERNAL_GROUP = {
    "2.3": "default_internal_group = news\n"
    + "service imap {\nextra_groups = $default_internal_group\n}\nprotocols = imap lmtp\n",
    "2.4": "default_internal_group = news\nprotocols = imap lmtp\n",
}


def counted_in_real_sessions(daemon, dovecot):
    with dovecot:
        with contextlib.closing(Imap(dovecot)) as imap:
            imap.ok("NOOP")
        with contextlib.closing(Lmtp(dovecot)) as lmtp:
            lmtp.deliver(ANN)
    return {entry["name"] for entry in daemon.json("status")["throttles"] if entry["matched"]}


def test_the_shipped_snippet_is_clean(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP + LMTP)
    dovecot = make_dovecot(daemon.socket)
    assert counted_in_real_sessions(daemon, dovecot) == {"reading", "delivery"}
    report = examine(daemon, dovecot)
    assert report.problems() == {}
    passed = set(report.checks("ok", area="dovecot"))
    assert passed == {"plugin_version", "mail_plugins", "dovecot_access"}


def test_a_missing_plugin(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(daemon.socket)
    modules = dovecot.use_own_modules()
    for name in (PLUGIN_FILE, SETTINGS_FILE):
        (modules / name).unlink(missing_ok=True)
        report = examine(daemon, dovecot)
        assert report.problems() == {"plugin_file": "error"}
        assert "throttlectl dovecot-plugin" in report.text("plugin_file")


def test_a_plugin_from_before_an_upgrade(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(daemon.socket)
    modules = dovecot.use_own_modules()
    age(modules / PLUGIN_FILE)
    report = examine(daemon, dovecot)
    assert report.problems() == {"plugin_version": "error"}
    assert "built for 2.2.ABIv" in report.text("plugin_version")
    with dovecot, socket.create_connection(("127.0.0.1", dovecot.lmtp_port)):
        wait_until(lambda: "different ABI version" in dovecot.log, "Dovecot to refuse it")
    if dovecot.version == "2.4":
        age(modules / SETTINGS_FILE)
        assert examine(daemon, dovecot).problems() == {"plugin_file": "error"}

    build_plugin(dovecot.version, modules, CFLAGS=CHANGED_API)
    report = examine(daemon, dovecot)
    assert report.problems() == {"plugin_file": "error"}
    assert "is a placeholder" in report.text("plugin_file")


def test_a_protocol_without_the_plugin_matters_if_a_rule_needs_it(
    start_daemon, make_dovecot, examine
):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    without = {"2.3": "mail_plugins =", "2.4": "mail_plugins {\nthrottle = no\n}"}
    dovecot = make_dovecot(
        daemon.socket, {v: f"protocol lmtp {{\n{text}\n}}\n" for v, text in without.items()}
    )
    assert examine(daemon, dovecot).problems() == {}
    daemon.reload(DAEMON_SETTINGS + IMAP + LMTP)
    report = examine(daemon, dovecot)
    assert report.problems() == {"mail_plugins": "error"}
    assert "for lmtp, so Dovecot reports nothing to the throttle delivery" in report.text(
        "mail_plugins"
    )
    assert counted_in_real_sessions(daemon, dovecot) == {"reading"}

    setting = report.text("mail_plugins").split("`doveadm reload`:\n")[1]
    with dovecot.config_path.open("a") as config:
        config.write(f"protocol lmtp {{\n{setting}\n}}\n")
    assert examine(daemon, dovecot).problems("dovecot") == {}


def test_a_protocol_that_is_not_served(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP + LMTP)
    dovecot = make_dovecot(daemon.socket, "protocols = imap\n")
    assert examine(daemon, dovecot).problems() == {"protocols": "warning"}


def test_the_config_alone_shows_a_plugin_that_is_not_enabled(folder, make_dovecot, examine):
    report = examine(Daemon(folder / "daemon", IMAP), make_dovecot(None))
    assert report.problems() == {"daemon": "error", "mail_plugins": "error"}


def test_the_default_socket_path_leads_elsewhere_unless_linked(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(None, "mail_plugins = throttle\nmail_access_groups = mail\n")
    report = examine(daemon, dovecot)
    assert report.problems() == {"throttle_socket_path": "error"}
    assert f"connects to {dovecot.base_dir}/throttle" in report.text("throttle_socket_path")
    assert f"throttle_socket_path = {daemon.socket}" in report.text("throttle_socket_path")
    (dovecot.base_dir / "throttle").symlink_to(daemon.socket)
    assert examine(daemon, dovecot).problems() == {}
    assert counted_in_real_sessions(daemon, dovecot) == {"reading"}


def test_a_client_limit_shows_in_the_config_and_in_running_workers(
    start_daemon, make_dovecot, examine
):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    limit = "service imap {\nclient_limit = 5\n%s\n}\n"
    reuse = {"2.3": "service_count = 0", "2.4": "restart_request_count = unlimited"}
    dovecot = make_dovecot(daemon.socket, {v: limit % text for v, text in reuse.items()})
    assert examine(daemon, dovecot).problems() == {"client_limit": "error"}
    with dovecot, contextlib.closing(Imap(dovecot)):
        wait_until(lambda: daemon.json("status")["workers"], "the worker's hello")
        config = dovecot.config_path.read_text()
        dovecot.config_path.write_text(config.replace("client_limit = 5", "client_limit = 1"))
        assert "service imap has client_limit = 5" in examine(daemon, dovecot).text("client_limit")


def test_a_client_limit_of_processes_that_serve_once(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(daemon.socket, "service imap {\nclient_limit = 5\n}\n")
    assert counted_in_real_sessions(daemon, dovecot) == {"reading"}
    assert examine(daemon, dovecot).problems() == {"client_limit": "warning"}


@pytest.mark.parametrize(
    ("settings", "config", "counted", "fix"),
    [
        ('socket_group = "news"\n', "", {"delivery"}, "Add news to Dovecot's mail_access_groups"),
        ('socket_group = "news"\n', "mail_gid = news\n", {"reading", "delivery"}, None),
        ('socket_group = "news"\n', INTERNAL_GROUP, {"reading", "delivery"}, None),
        ("", "", {"delivery"}, "socket_group"),
        (DAEMON_SETTINGS + 'socket_mode = "0640"\n', "", {"delivery"}, "socket_mode"),
        (
            DAEMON_SETTINGS,
            "service lmtp {\nuser = nobody\nextra_groups =\n}\n",
            None,
            "extra_groups",
        ),
    ],
    ids=[
        "another group",
        "through mail_gid",
        "internal group",
        "root's group",
        "no write bit",
        "lmtp as a user",
    ],
)
def test_who_may_connect(start_daemon, make_dovecot, examine, settings, config, counted, fix):
    daemon = start_daemon(settings + IMAP + LMTP)
    dovecot = make_dovecot(daemon.socket, config)
    report = examine(daemon, dovecot)
    assert report.problems() == ({"dovecot_access": "error"} if fix else {})
    assert fix is None or fix in report.text("dovecot_access")
    if counted:
        assert counted_in_real_sessions(daemon, dovecot) == counted
    else:
        with dovecot, contextlib.closing(Lmtp(dovecot)):
            wait_until(lambda: "cannot connect: Permission denied" in dovecot.log, "the refusal")


def test_the_fix_for_all_services_covers_lmtp_with_its_own_user(
    start_daemon, make_dovecot, examine
):
    daemon = start_daemon('socket_group = "news"\n' + IMAP + LMTP)
    dovecot = make_dovecot(daemon.socket, "service lmtp {\nuser = nobody\n}\n")
    fix = "Add news to Dovecot's mail_access_groups and extra_groups in `service lmtp { }`"
    assert fix in examine(daemon, dovecot).text("dovecot_access")


def test_a_closed_folder_on_the_way(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(daemon.socket)
    daemon.folder.chmod(0o700)
    report = examine(daemon, dovecot)
    assert report.problems() == {"dovecot_access": "error"}
    assert f"chmod go+x {daemon.folder}`" in report.text("dovecot_access")
    assert counted_in_real_sessions(daemon, dovecot) == set()


def test_a_group_from_the_userdb_is_in_doubt_until_a_worker_connects(
    start_daemon, make_dovecot, examine
):
    daemon = start_daemon('socket_group = "news"\n' + IMAP)
    dovecot = make_dovecot(daemon.socket)
    old, new = {
        "2.3": ("userdb {\n", "userdb {\nargs = gid=news\n"),
        "2.4": ("userdb static {\n", "userdb static {\nfields {\ngid = news\n}\n"),
    }[dovecot.version]
    config = dovecot.config_path.read_text().replace(old, new)
    dovecot.config_path.write_text(config + "protocols = imap\n")
    assert examine(daemon, dovecot).problems() == {"dovecot_access": "warning"}
    with dovecot, contextlib.closing(Imap(dovecot)) as imap:
        imap.ok("NOOP")
        assert examine(daemon, dovecot).problems() == {}


def test_a_group_that_does_not_exist(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    report = examine(daemon, make_dovecot(daemon.socket, "mail_access_groups = no-such-group\n"))
    assert report.problems() == {"dovecot_access": "error"}
    assert "names no-such-group" in report.text("dovecot_access")


@pytest.mark.parametrize("groups", ["mail,no-such-group", "dovecot mail"])
def test_extra_groups_that_keep_dovecot_from_starting(start_daemon, make_dovecot, examine, groups):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    dovecot = make_dovecot(daemon.socket, f"service imap {{\nextra_groups = {groups}\n}}\n")
    report = examine(daemon, dovecot)
    if (dovecot.version, groups) == ("2.4", "dovecot mail"):
        assert report.problems() == {}
        assert counted_in_real_sessions(daemon, dovecot) == {"reading"}
        return
    assert report.problems() == {"dovecot_access": "error"}
    assert f'extra_groups names "{groups.removeprefix("mail,")}"' in report.text("dovecot_access")
    with contextlib.suppress(AssertionError):
        dovecot.start()
    dovecot.stop()
    assert "Fatal: service(imap) Group doesn't exist" in dovecot.log


def test_a_broken_dovecot_config_is_quoted(start_daemon, make_dovecot, examine):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    report = examine(daemon, make_dovecot(daemon.socket, "mail_plugnis = x\n"))
    assert report.problems() == {"dovecot": "error"}
    assert "mail_plugnis" in report.text("dovecot")
    assert report.checks("ok", area="dovecot") == {}


def test_a_hung_doveconf_is_skipped(start_daemon, doctor, folder, monkeypatch):
    monkeypatch.setattr(programs, "SECONDS", 0.2)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    (folder / "doveconf").write_text("#!/bin/sh\nexec sleep 600\n")
    (folder / "doveconf").chmod(0o755)
    report = doctor(start_daemon(IMAP))
    assert report.checks("ok", "skipped", "warning", "error", area="dovecot") == {
        "dovecot": "skipped"
    }
    assert "did not finish" in report.text("dovecot")
