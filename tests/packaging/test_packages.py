"""The Debian packages, through their whole life, on stock Debian servers under systemd."""

import os
import subprocess

import pytest

from tests.packaging.steps import (
    counts,
    follow,
    mail_flows,
    mail_is_counted,
    remove_compiler,
    restart_and_mail_flows,
    upgrade_dovecot,
    use_counting_rules,
    write,
)
from tests.servers.process import REPOSITORY, require
from throttled import __version__

pytestmark = pytest.mark.timeout(1800)

MANUAL = REPOSITORY / "docs/install.md"
INSTALL = "apt-get install --yes /mnt/mail-throttled*.deb"
NEXT_VERSION = """
mkdir /root/next; cd /root/next
for package in /mnt/*.deb; do
    dpkg-deb --raw-extract $package tree
    sed -i '/^Version:/s/$/.1/' tree/DEBIAN/control
    dpkg-deb -Znone --build tree .
    rm -r tree
done
"""
DAEMON = "systemctl show --property=MainPID --value throttled"


def test_from_three_commands_through_an_upgrade_to_a_purge(boot, release):
    machine = boot(release)
    remove_compiler(machine)
    follow(machine, MANUAL, "Install the packages", "/mnt")
    machine.run("throttlectl doctor")
    use_counting_rules(machine)
    mail_is_counted(machine)

    before, daemon = counts(machine), machine.run(DAEMON)
    machine.run(f"{NEXT_VERSION}\napt-get install --yes ./*.deb")
    assert machine.run(DAEMON) not in (daemon, "0")
    assert counts(machine) == before
    mail_is_counted(machine)

    # Without `setup --undo`, as when apt makes way for a new Dovecot.
    machine.run("systemctl enable --now throttled-release.timer")
    assert "Postfix still asks throttled" in machine.run("apt-get remove --yes mail-throttled")
    assert machine.run("systemctl list-units --state=active --no-legend 'throttled*'") == ""
    mail_flows(machine)
    restart_and_mail_flows(machine)

    machine.run(INSTALL)
    assert counts(machine).keys() == before.keys()
    mail_is_counted(machine)

    machine.run("apt-get purge --yes mail-throttled mail-throttled-dovecot")
    restart_and_mail_flows(machine)
    places = "/etc/systemd /usr/bin /usr/lib /usr/share /var/lib"
    assert machine.run(f"find {places} -name '*throttle*'; dpkg-divert --list '*throttle*'") == ""
    assert not machine.holds("test -e /etc/throttled")


def test_dovecot_serves_when_its_config_outlives_the_plugin(boot, release):
    machine = boot(release)
    machine.run(INSTALL)
    version = {"12": "2.3", "13": "2.4"}[release]
    snippet = f"/usr/share/mail-throttled/conf/dovecot/throttle-{version}.conf"
    # Among the admin's own settings, where no file of ours can be switched off.
    machine.run(f"cat {snippet} >>/etc/dovecot/conf.d/10-mail.conf")

    upgrade_dovecot(machine)
    restart_and_mail_flows(machine)
    assert "throttle: this is a placeholder" in machine.journal()

    assert "a placeholder stays" in machine.run("apt-get purge --yes mail-throttled-dovecot")
    restart_and_mail_flows(machine)


def test_a_package_of_debian_12_and_its_config_on_debian_13(boot):
    machine = boot("13", packages_of="12")
    assert not machine.holds(INSTALL), "the plugin is for another Dovecot"
    machine.run("apt-get install --yes /mnt/mail-throttled_*.deb; throttlectl setup postfix --yes")
    use_counting_rules(machine)
    mail_is_counted(machine, ["postfix"])
    # The manual names each feature whose library runs on one version of Python only.
    compiled = machine.run("cd /usr/lib/mail-throttled; find */ -name '*.cpython-311-*.so'")
    libraries = {path.partition("/")[0] for path in compiled.split()}
    python = "PYTHONPATH=/usr/lib/mail-throttled python3"
    assert {name for name in libraries if not machine.holds(f"{python} -c 'import {name}'")} == {
        "re2"
    }

    old_snippet = "/usr/share/mail-throttled/conf/dovecot/throttle-2.3.conf"
    machine.run("CFLAGS=-O0 throttlectl dovecot-plugin")
    machine.run(f"cp {old_snippet} /etc/dovecot/conf.d/11-throttle.conf")
    assert not machine.holds("doveconf -n")
    assert not machine.holds("/usr/lib/dovecot/modules/throttle/guard")
    restart_and_mail_flows(machine)
    machine.run("throttlectl setup dovecot --yes")
    mail_is_counted(machine)


def test_the_packages_take_over_from_release_1_0_in_opt(boot, release):
    machine = boot(release)
    released = machine.shared / "released"
    follow(machine, released / "docs/install.md", "Install", "/mnt/released")
    version = {"12": "2.3", "13": "2.4"}[release]
    machine.run(
        f"""cd /mnt/released
        CFLAGS=-O0 throttlectl dovecot-plugin
        cp conf/dovecot/throttle-{version}.conf /etc/dovecot/conf.d/11-throttle.conf
        install -D -t /etc/systemd/system/dovecot.service.d contrib/systemd/dovecot-throttle.conf
        cat conf/postfix/main.cf >>/etc/postfix/main.cf
        sed 's/=4096/=999/' contrib/systemd/throttled.socket >/etc/systemd/system/throttled.socket
        sed 's/=30/=99/' contrib/systemd/throttled-policyd.service \
            >/etc/systemd/system/throttled-policyd.service
        systemctl daemon-reload; systemctl restart dovecot postfix"""
    )
    use_counting_rules(machine)
    mail_is_counted(machine)
    before, config = counts(machine), machine.run("cat /etc/throttled/throttled.toml")

    machine.run(f"{INSTALL}; rm -r /opt/throttled")
    assert "/usr/bin/throttled" in machine.run(f"cat /proc/$({DAEMON})/cmdline")
    assert machine.run("/usr/local/bin/throttlectl --version").endswith(__version__)
    assert (counts(machine), machine.run("cat /etc/throttled/throttled.toml")) == (before, config)
    assert not machine.holds("grep -R /opt/throttled /etc/systemd/system")
    assert machine.run("find /etc/systemd/system -xtype l -name 'throttled*'") == ""
    assert machine.run("systemctl is-enabled throttled") == "enabled"
    # What the admin had changed stays.
    assert machine.run("systemctl show --property=Backlog --value throttled.socket") == "999"
    assert "WatchdogSec=99" in machine.run("systemctl cat throttled-policyd")
    assert machine.run("dpkg --verify mail-throttled-dovecot") == ""
    mail_is_counted(machine)
    machine.run("throttlectl setup postfix --yes; throttlectl setup dovecot --yes")
    mail_is_counted(machine)


REFUSES = "! python3 -c \"import socket; socket.socket(socket.AF_UNIX).connect('{}')\""
SOCKETS = ["/var/spool/postfix/private/throttled", "/run/throttled/throttle"]
CONFIG = "/etc/throttled/throttled.toml"
FAULTS = {
    "a wrong config": f"echo '[' >>{CONFIG}",
    "a port that is taken": f"sed -i s/:10040/:143/ {CONFIG}",
    "a broken library": "echo 'ExecStart=\nExecStart=/usr/bin/python3 -c \"import gone\"' >>$unit",
    "no Python": "echo 'ExecStart=\nExecStart=/gone/python3' >>$unit",
    "no user": "echo User=gone >>$unit",
}


def test_a_daemon_that_cannot_start_is_as_one_that_is_absent(boot, release):
    machine = boot(release)
    machine.run("apt-get install --yes /mnt/mail-throttled_*.deb")
    use_counting_rules(machine)
    # With this timeout, a socket that listens in vain outlasts the client's patience.
    policy = "{ unix:private/throttled, default_action=DUNNO, timeout=1000s }"
    machine.run(
        f"""cp {CONFIG} /root/good.toml
        postconf 'smtpd_recipient_restrictions = check_policy_service {policy}'
        systemctl enable throttled-postfix.socket; systemctl restart throttled postfix"""
    )
    unit = "/etc/systemd/system/throttled.service.d/fault.conf"
    restart = "systemctl daemon-reload; systemctl reset-failed; systemctl restart throttled"

    for fault in FAULTS.values():
        write(machine, unit, "[Service]")
        assert not machine.holds(f"unit={unit}; {fault}; {restart}")
        mail_flows(machine)
        for socket in SOCKETS:
            machine.wait_for(REFUSES.format(socket))
        machine.run(f"rm {unit}; cp /root/good.toml {CONFIG}; {restart}")
        mail_is_counted(machine, ["postfix"])

    # The sockets are back after a crash, and after a restart whose stop fails.
    write(machine, unit, "[Service]\nKillSignal=SIGKILL")
    for failure in (restart, f"kill -KILL $({DAEMON})"):
        daemon = machine.run(DAEMON)
        machine.run(failure)
        machine.wait_for(f"[ $({DAEMON}) != {daemon} ] && systemctl is-active throttled")
        machine.run("systemctl is-active throttled.socket")
        mail_is_counted(machine, ["postfix"])

    write(machine, unit, "[Service]\nTimeoutStartSec=infinity")
    write(machine, "/etc/throttled/hangs.py", "import time; time.sleep(9999)")
    hangs = '[throttle.hangs]\nfilter = "event=postfix_rcpt"\nfunction = "hangs.py:limit"'
    machine.run(f"echo '{hangs}' >>{CONFIG}; {restart} --no-block")
    machine.wait_for("journalctl --unit=throttled | grep -q 'the start is slow'")
    restart_and_mail_flows(machine)


def test_lintian_finds_no_error(built, release):
    command = [require("lintian", "lintian"), "--allow-root", *built(release).glob("*.deb")]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_what_the_package_holds(built, release, folder):
    (package,) = built(release).glob("mail-throttled_*.deb")
    subprocess.run(["dpkg-deb", "--extract", package, folder], check=True)
    units = {path.name: path.read_text() for path in folder.glob("**/lib/systemd/system/*")}
    assert units.keys() == {path.name for path in REPOSITORY.glob("contrib/systemd/throttled*")}
    assert "/opt/" not in "".join(units.values())

    share = folder / "usr/share"
    licences = (share / "doc/mail-throttled/copyright").read_text().lower().replace("-", "_")
    for library in folder.glob("usr/lib/mail-throttled/*.dist-info"):
        name, version = library.stem.lower().split("-")
        assert name == "mail_throttled" or f"\n{name} {version}\n" in licences
    assert {path.name for path in share.glob("man/*/*")} == {
        "throttled.8.gz",
        "throttlectl.8.gz",
        "throttled.toml.5.gz",
    }
    assert (
        "_THROTTLECTL_COMPLETE" in (share / "bash-completion/completions/throttlectl").read_text()
    )


def test_missing_build_tools_are_named(folder):
    (folder / "status").touch()
    environment = os.environ | {"DPKG_ADMINDIR": str(folder)}
    require("dpkg-query", "dpkg")
    result = subprocess.run(
        [REPOSITORY / "packaging/build"], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 1
    assert "apt-get install build-essential debhelper python3-pip dovecot-dev\n" in result.stderr
