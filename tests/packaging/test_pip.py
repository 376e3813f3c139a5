"""An installation by pip, as the manual describes it, and all that may break under it."""

import pytest

from tests.packaging.steps import (
    follow,
    mail_is_counted,
    remove_compiler,
    restart_and_mail_flows,
    upgrade_dovecot,
    use_counting_rules,
    write,
)
from tests.servers.process import REPOSITORY

pytestmark = pytest.mark.timeout(1800)

MANUAL = REPOSITORY / "docs/install.md"
FAULTS = {
    "Python": ("mv /opt/throttled/lib /root/lib", "mv /root/lib /opt/throttled/lib"),
    "the program": ("mv /opt/throttled /root/opt", "mv /root/opt /opt/throttled"),
    "the headers": ("mv /usr/include/dovecot /root/h", "mv /root/h /usr/include/dovecot"),
}


def build_with(machine, environment):
    drop_in = "/etc/systemd/system/dovecot.service.d/test.conf"
    write(machine, drop_in, f"[Service]\nTimeoutStartSec=300\nEnvironment={environment}")
    machine.run("systemctl daemon-reload")


def test_mail_flows_whatever_breaks_and_after_the_removal(boot, release):
    machine = boot(release)
    stock = machine.run("doveconf -n; postconf -n")
    follow(machine, MANUAL, "Install with pip", "/mnt/checkout")
    use_counting_rules(machine)
    mail_is_counted(machine)

    def rebuilds():
        build_with(machine, "CFLAGS=-O0 THROTTLED_BUILD_SECONDS=250")
        machine.run("systemctl reset-failed; systemctl restart dovecot")
        mail_is_counted(machine)

    def placeholder_serves():
        warnings = machine.journal().count("is now a placeholder")
        upgrade_dovecot(machine)
        restart_and_mail_flows(machine)
        assert machine.journal().count("is now a placeholder") > warnings

    for breaking, mending in FAULTS.values():
        machine.run(breaking)
        placeholder_serves()
        machine.run(mending)
    rebuilds()

    remove_compiler(machine)
    placeholder_serves()
    write(machine, "/usr/local/bin/slow-cc", "#!/bin/sh\nsleep 9999")
    machine.run("mv /root/compiler/* /usr/bin; chmod +x /usr/local/bin/slow-cc")
    build_with(machine, "CC=slow-cc THROTTLED_BUILD_SECONDS=2")
    placeholder_serves()
    assert "the build was stopped after 2 s" in machine.journal()
    rebuilds()

    follow(machine, MANUAL, "Remove a pip installation", "/")
    restart_and_mail_flows(machine)
    assert machine.run("doveconf -n; postconf -n") == stock
    assert machine.run("systemctl list-units --state=active --no-legend 'throttled*'") == ""
    assert machine.run("find /etc/systemd /usr/lib /usr/local /opt -name '*throttle*'") == ""
