"""`throttlectl setup dovecot` on real Dovecot 2.3 and 2.4."""

import contextlib
import re
import shutil
from pathlib import Path

import pytest

from tests.doctor.test_dovecot import IMAP, LMTP
from tests.doctor.test_dovecot_site import DELIVERIES, LDA
from tests.dovecot.clients import ANN, Imap, Lmtp
from tests.servers.dovecot import CHROOT, DAEMON_SETTINGS, snippet
from tests.servers.process import wait_until
from throttled.ctl.installed_dovecot import PLUGIN_FILE, SETTINGS_FILE

# No config here gives Dovecot's processes this group.
SETTINGS = 'socket_group = "news"\n'
QUOTA = {
    "2.3": "mail_plugins = quota\nplugin {\nquota = maildir\n}\n",
    "2.4": "mail_plugins {\nquota = yes\n}\nquota own {\n}\n",
}
IMAP_QUOTA = {
    "2.3": "protocol imap {\nmail_plugins = $mail_plugins imap_quota\n}\n"
    "protocol lmtp {\nplugin {\nquota_grace = 5%%\n}\n}\n",
    "2.4": "protocol imap {\nmail_plugins = quota imap_quota\n}\n",
}


def as_debian(dovecot):
    """The stock files, less all that leads out of the test's folder. Ours is local.conf."""
    stock = (CHROOT if dovecot.version == "2.4" else Path("/")) / "usr/share/dovecot"
    own = re.sub(r"(?m)^dovecot_\w+_version.*\n", "", dovecot.config_path.read_text())
    shutil.copy(stock / "dovecot.conf", dovecot.config_path)
    (dovecot.folder / "conf.d").mkdir()
    outward = r"(?m)^(!include auth-system|ssl_\w*(cert|key)|mail_inbox_path|mail_location).*"
    for file in (stock / "conf.d").glob("*.conf"):
        (dovecot.folder / "conf.d" / file.name).write_text(re.sub(outward, "", file.read_text()))
    (dovecot.folder / "local.conf").write_text(
        own + "protocol lmtp {\nauth_username_format = %{user}\n}\n" * (dovecot.version == "2.4")
    )


def as_iredmail(dovecot):
    """One file, lists of plugins for each protocol, and services with groups of their own."""
    append(dovecot, QUOTA[dovecot.version] + IMAP_QUOTA[dovecot.version])
    append(dovecot, "service imap {\nextra_groups = uucp\n}\n!include_try iredmail/*.conf")


def as_docker_mailserver(dovecot):
    """Debian's layout, with plugins set in files that come after any 11-throttle.conf."""
    as_debian(dovecot)
    (dovecot.folder / "conf.d/12-quota.conf").write_text(QUOTA[dovecot.version])
    (dovecot.folder / "conf.d/99-imap.conf").write_text(IMAP_QUOTA[dovecot.version])


def with_a_local_block(dovecot):
    """On 2.3 the admin has to name the plugin in it, as setup will have told them."""
    ours = " throttle" * (dovecot.version == "2.3")
    append(dovecot, QUOTA[dovecot.version].replace("= quota\n", f"= quota{ours}\n"))
    block = f"protocol imap {{\nmail_plugins = quota imap_quota{ours}\n}}\n"
    append(dovecot, f"local 127.0.0.1 {{\n{block}}}\n")


def append(dovecot, text):
    dovecot.config_path.write_text(dovecot.config_path.read_text() + text)


def files(dovecot):
    paths = (*dovecot.folder.glob("*.conf"), *dovecot.folder.glob("conf.d/*.conf"))
    return {path: path.read_bytes() for path in paths}


def counted(daemon, dovecot):
    """Also while Dovecot is still reloading, which ends sessions."""
    with contextlib.suppress(OSError, AssertionError):
        with contextlib.closing(Imap(dovecot)) as imap:
            imap.ok("NOOP")
        with contextlib.closing(Lmtp(dovecot)) as lmtp:
            lmtp.deliver(ANN)
    return {entry["name"] for entry in daemon.json("status")["throttles"] if entry["matched"]}


def knows_quota(dovecot):
    with contextlib.closing(Imap(dovecot)) as imap:
        return imap.command("GETQUOTAROOT INBOX").text.startswith("OK")


@pytest.mark.parametrize(
    "shape", [as_debian, as_iredmail, as_docker_mailserver, with_a_local_block]
)
def test_a_running_dovecot_is_throttled_and_keeps_its_plugins(start_daemon, dovecot, set_up, shape):
    daemon = start_daemon(SETTINGS + IMAP + LMTP)
    shape(dovecot)
    original = files(dovecot)
    assert counted(daemon, dovecot.start()) == set()
    output = set_up(daemon, dovecot)
    assert "Reloaded Dovecot" in output
    assert "warning" not in output
    wait_until(lambda: counted(daemon, dovecot) == {"reading", "delivery"}, "the plugin")
    assert knows_quota(dovecot) == (shape is not as_debian)
    config = dovecot.run("doveconf", "-n")
    assert "throttle.conf" not in config.stderr
    assert ("uucp" in config.stdout) == (shape is as_iredmail)
    if dovecot.version == "2.4" and shape is not as_docker_mailserver:
        return  # Each run in its chroot takes seconds, and the rest does not depend on the version.

    changed = files(dovecot)
    assert "Nothing to change" in set_up(daemon, dovecot)
    assert files(dovecot) == changed
    daemon.stop()
    set_up(daemon, dovecot, "--undo")
    assert files(dovecot) == original


def test_it_builds_a_missing_plugin_and_knows_when_a_reload_is_not_enough(
    start_daemon, dovecot, set_up, examine
):
    daemon = start_daemon(SETTINGS + IMAP)
    modules = dovecot.use_own_modules()
    for name in (PLUGIN_FILE, SETTINGS_FILE):
        (modules / name).unlink(missing_ok=True)
    output = set_up(daemon, dovecot.start())
    assert "Installed" in output
    assert ("Restart Dovecot" in output) == (dovecot.version == "2.4")
    if dovecot.version == "2.4":
        assert examine(daemon, dovecot).problems("dovecot") == {"dovecot_restart": "warning"}
        dovecot.run("doveadm", "reload")
        wait_until(lambda: "Unknown setting: throttle_socket_path" in dovecot.log, "the refusal")
        dovecot.stop()
        dovecot.log_path.write_text("")
        dovecot.start()
    wait_until(lambda: counted(daemon, dovecot) == {"reading"}, "the plugin")
    assert examine(daemon, dovecot).problems("dovecot") == {}


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
def test_if_doctor_finds_an_error_all_is_put_back(start_daemon, dovecot, set_up):
    original = files(dovecot)
    output = set_up(start_daemon(SETTINGS + 'socket_mode = "0600"\n' + IMAP), dovecot, status=1)
    assert "cannot reach" in output
    assert files(dovecot) == original


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
def test_a_copied_snippet_is_enough_and_undo_takes_it_out(start_daemon, dovecot, set_up):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    as_debian(dovecot)
    original = files(dovecot)
    copy = dovecot.folder / "conf.d/11-throttle.conf"
    copy.write_text(snippet(dovecot.version, daemon.socket))
    assert "Nothing to change" in set_up(daemon, dovecot)
    assert "by hand" not in set_up(daemon, dovecot, "--undo")
    assert files(dovecot) == original


@pytest.mark.parametrize("version", ["2.4"], indirect=True)
def test_it_mends_what_was_written_for_2_3(start_daemon, dovecot, set_up):
    daemon = start_daemon(SETTINGS + IMAP)
    old = "# Written by throttlectl setup\nplugin {\nthrottle_socket_path = /x\n}\n"
    (dovecot.folder / "throttle.conf").write_text(old)
    append(dovecot, "!include_try throttle.conf\n")
    set_up(daemon, dovecot)
    assert counted(daemon, dovecot.start()) == {"reading"}


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
@pytest.mark.parametrize(
    ("file", "text", "doubt"),
    [
        ("dovecot.conf", "local 127.0.0.1 {\nmail_plugins = notify\n}\n", "`local 127.0.0.1` has"),
        ("dovecot.conf", "protocol !doveadm {\nmail_plugins = notify\n}\n", "nothing was changed"),
        ("throttle.conf", "# mine\n", "is not from setup"),
    ],
)
def test_in_doubt_it_prints_the_lines(start_daemon, dovecot, set_up, file, text, doubt):
    with (dovecot.folder / file).open("a") as config:
        config.write(text)
    original = files(dovecot)
    output = set_up(start_daemon(SETTINGS + IMAP), dovecot, status=1)
    assert doubt in output
    assert "mail_plugins = $mail_plugins throttle" in output
    assert files(dovecot) == original


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
def test_a_protocol_and_a_block_that_were_added_later(start_daemon, dovecot, set_up):
    daemon = start_daemon(SETTINGS + IMAP)
    set_up(daemon, dovecot)
    append(dovecot, "protocols = imap submission\nprotocol imap {\nmail_plugins = notify\n}\n")
    assert "imap and submission can reach" in set_up(daemon, dovecot)
    plugins = dovecot.run("doveconf", "-f", "protocol=imap", "-h", "mail_plugins").stdout
    assert plugins.split() == ["notify", "throttle"]


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
@pytest.mark.parametrize("group", ["news", "uucp"])
def test_lda_gets_the_plugin_if_it_can_reach_the_socket(start_daemon, dovecot, site, set_up, group):
    site.shape("debian", master_cf=LDA.format(group))
    output = set_up(start_daemon(SETTINGS + DELIVERIES), dovecot, postfix=site)
    assert ("+protocol lda {" in output) == (group == "news")
    assert ("warning" in output) == (group == "uucp")


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
def test_under_systemd_a_pip_installation_gets_the_drop_in(
    start_daemon, dovecot, set_up, folder, monkeypatch
):
    """With a stand-in for systemd, and a dovecot.conf that was saved on Windows."""
    drop_in, asked = folder / "dovecot.service.d/dovecot-throttle.conf", []
    for name, value in {
        "dovecot._DEFAULT_CONFIGS": [dovecot.config_path],
        "dovecot.DROP_IN": drop_in,
        "dovecot.plugin_is_packaged": lambda: False,
        "systemd.is_in_charge": lambda: True,
        "systemd.systemctl": lambda *arguments: asked.append(arguments),
    }.items():
        monkeypatch.setattr(f"throttled.ctl.setup.{name}", value)
    dovecot.config_path.write_bytes(dovecot.config_path.read_bytes().replace(b"\n", b"\r\n"))
    original, daemon = files(dovecot), start_daemon(SETTINGS + IMAP)
    set_up(daemon, dovecot)
    assert f"{dovecot.module_dir}/throttle/guard" in drop_in.read_text()
    set_up(daemon, dovecot, "--undo")
    assert not drop_in.exists()
    assert asked == [("daemon-reload",)] * 2
    assert files(dovecot) == original
