"""Building the plugin, and enabling it."""

import os
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from tests.dovecot.clients import ANN, Imap, Lmtp, message
from tests.dovecot.scripted_daemon import watch
from tests.servers.dovecot import SOCKET_GROUP, in_chroot, modules_with_plugin, require_dovecot
from throttled.ctl import dovecot_plugin as build
from throttled.ctl.dovecot_plugin import dovecot_plugin
from throttled.ctl.installed_dovecot import PLUGIN_FILE, find_dovecot, plugin_abi

UNPRIVILEGED = """
mail_uid = nobody
mail_gid = nogroup
service lmtp {
  user = nobody
}
service auth {
  unix_listener auth-userdb {
    user = nobody
    mode = 0600
  }
}
"""


def test_the_default_socket_is_in_dovecots_base_dir(scripted, start_dovecot, connect):
    scripted.watch(watch("*_command_finished"), delay_ms=10)
    enable = {"2.3": "mail_plugins = throttle\n", "2.4": "mail_plugins {\n  throttle = yes\n}\n"}
    dovecot = start_dovecot(None, enable)
    (dovecot.base_dir / "throttle").symlink_to(scripted.socket)
    assert connect(Imap, dovecot).ok("NOOP").throttled == 0.01
    connect(Lmtp, dovecot)
    assert scripted.events[-1]["event"] == "lmtp_command_finished"


def test_a_protocol_block_enables_one_service(scripted, start_dovecot, connect):
    scripted.watch(watch("*_command_finished"))
    path = "throttle_socket_path = ../../scripted"
    settings = {
        "2.3": f"mail_plugins = throttle\nplugin {{\n{path}\n}}",
        "2.4": f"mail_plugins {{\nthrottle = yes\n}}\n{path}",
    }
    dovecot = start_dovecot(None, {v: f"protocol imap {{\n{s}\n}}\n" for v, s in settings.items()})
    connect(Lmtp, dovecot).deliver(ANN)
    connect(Imap, dovecot).ok("NOOP")
    assert scripted.events == [{"event": "imap_command_finished", "user": ANN}]


def test_doveadm_and_the_indexer_are_left_alone(scripted, start_dovecot):
    scripted.watch(watch("*"), delay_ms=60_000)
    dovecot = start_dovecot(scripted.socket)
    assert dovecot.run("doveadm", "save", "-u", ANN, input=message().decode()).stderr == ""
    dovecot.run("doveadm", "index", "-q", "-u", ANN, "INBOX")
    assert "hello" in dovecot.run("doveadm", "fetch", "-u", ANN, "hdr.subject", "all").stdout
    dovecot.stop()
    assert scripted.hellos == []
    assert "throttle" not in dovecot.log


def test_the_snippet_suits_deliveries_that_never_run_as_root(scripted, start_dovecot, connect):
    scripted.socket.chmod(0o660)
    shutil.chown(scripted.socket, group=SOCKET_GROUP)
    scripted.watch(watch("mail_delivery_finished"))
    dovecot = start_dovecot(scripted.socket, UNPRIVILEGED)
    shutil.chown(dovecot.folder / "mail", "nobody")
    shutil.chown(dovecot.log_path, "nobody")
    connect(Lmtp, dovecot).deliver(ANN)
    assert [event["user"] for event in scripted.events] == [ANN]

    # As Postfix's pipe transport runs it.
    as_nobody = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
    lda = [*as_nobody, "/usr/lib/dovecot/dovecot-lda", "-c", dovecot.config_path, "-d", ANN]
    command = in_chroot(dovecot.module_dir, *lda) if dovecot.version == "2.4" else lda
    subprocess.run(command, input=message(), env=dovecot.environment(), check=True)
    assert len(dovecot.messages(ANN)) == 2


def test_a_plugin_file_tells_its_abi(version):
    assert plugin_abi(modules_with_plugin(version) / PLUGIN_FILE).startswith(f"{version}.ABIv")
    assert plugin_abi(modules_with_plugin(version) / "lib10_quota_plugin.so") is None
    assert plugin_abi(modules_with_plugin(version) / "absent.so") is None


@pytest.fixture
def installed():
    require_dovecot("2.3")
    return find_dovecot()


def run(*arguments, **environment):
    return CliRunner().invoke(dovecot_plugin, list(map(str, arguments)), env=environment)


def test_installing_replaces_the_file_and_leaves_the_old_one_whole(installed, folder):
    target = folder / "new" / "modules" / PLUGIN_FILE
    umask = os.umask(0o077)
    try:
        assert run("--output", target.parent, CFLAGS="-O0").exit_code == 0
        first = target.read_bytes()
        with target.open("rb") as in_use:
            result = run("--output", target.parent, CFLAGS="-O0 -g")
            assert in_use.read() == first != target.read_bytes()
    finally:
        os.umask(umask)
    assert result.output == f"Installed {target} for Dovecot {installed.version}\n"
    assert list(target.parent.iterdir()) == [target]
    assert plugin_abi(target) == installed.abi is not None
    modes = [path.stat().st_mode & 0o777 for path in (target, *target.parents[:2])]
    assert modes == [0o644, 0o755, 0o755]


def test_a_failed_build_keeps_the_installed_plugin(installed, folder):
    (folder / PLUGIN_FILE).write_text("old")
    result = run("--output", folder, CFLAGS="-nostdinc")
    assert result.exit_code == 1
    assert "does not compile" in result.output
    assert (folder / PLUGIN_FILE).read_text() == "old"


def test_a_folder_that_cannot_be_written_is_named(installed, folder):
    (folder / "file").touch()
    result = run("--output", folder / "file" / "modules", CFLAGS="-O0")
    assert result.exit_code == 1
    assert f"cannot write {folder}/file/modules/{PLUGIN_FILE}" in result.output


def test_a_missing_compiler_names_the_package(installed, folder):
    (folder / "doveconf").symlink_to(shutil.which("doveconf"))
    result = run("--output", folder, PATH=str(folder), CC=None)
    assert result.exit_code == 1
    assert "install the packages gcc" in result.output


@pytest.mark.parametrize(
    ("header", "complaint"),
    [("", "headers are not in"), ('#define DOVECOT_ABI_VERSION "2.3.ABIv1"', "are for 2.3.ABIv1")],
    ids=["missing", "stale"],
)
def test_unusable_headers_name_the_package(monkeypatch, folder, header, complaint):
    dovecot = build.InstalledDovecot("2.3.21", "2.3.ABIv21", folder / "modules")
    monkeypatch.setattr(build, "find_dovecot", lambda: dovecot)
    (folder / "dovecot-config").write_text(f"dovecot_pkgincludedir={folder}\n")
    (folder / "config.h").write_text(header)
    result = run()
    assert result.exit_code == 1
    assert complaint in result.output
    assert "dovecot-dev" in result.output
