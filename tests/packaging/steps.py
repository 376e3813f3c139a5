"""What an admin does on a machine, and what must then be true of its mail."""

import json
import re

PLUGIN = "/usr/lib/dovecot/modules/lib95_throttle_plugin.so"
SETTINGS = "/usr/lib/dovecot/modules/settings/libthrottle_settings.so"
RULES = """
[postfix]
listen = ["inet:127.0.0.1:10040"]

[throttle.postfix]
type = "global"
filter = "event=postfix_rcpt"
action = "defer"
buckets = [{ max_count = 1000, expire = "1d", align = "first-use" }]

[throttle.dovecot]
type = "global"
filter = "event=lmtp_command_finished AND cmd_name=DATA"
buckets = [{ max_count = 1000, expire = "1d", align = "first-use" }]
"""


def write(machine, path, text):
    machine.run(f"mkdir -p $(dirname {path}); cat >{path} <<'END'\n{text}\nEND")


def follow(machine, page, heading, folder):
    """Run the first commands under a heading of the manual."""
    section = page.read_text().partition(f"# {heading}\n")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.S)[1]
    # What it needs from Debian is there, and nobody is there to answer questions.
    commands = re.sub(r"(?m)^apt(-get)? install [a-z].*", "", commands)
    commands = re.sub(r"(?m)^(apt \w+|throttlectl setup \w+)", r"\1 --yes", commands)
    return machine.run(f"cd {folder}\n{commands}")


def use_counting_rules(machine):
    write(machine, "/etc/throttled/throttled.toml", RULES)
    machine.run("systemctl reload throttled")


def counts(machine):
    rows = json.loads(machine.run("throttlectl list --json"))
    return {row["throttle"]: row["count"] for row in rows}


def mail_flows(machine):
    machine.run("python3 /mnt/mail_client.py")


def mail_is_counted(machine, servers=("postfix", "dovecot")):
    before = counts(machine)

    # On a busy machine the plugin may give up on the daemon, and let a message pass uncounted.
    for _ in range(5):
        mail_flows(machine)
        after = counts(machine)
        if all(after.get(server, 0) > before.get(server, 0) for server in servers):
            return
    raise AssertionError(f"{before} became {after}\n{machine.journal()[-4000:]}")


def restart_and_mail_flows(machine):
    machine.run("systemctl reset-failed; systemctl restart dovecot postfix")
    mail_flows(machine)


def upgrade_dovecot(machine):
    """Leave our modules as built for an earlier version."""
    machine.run(
        f"for module in {PLUGIN} {SETTINGS}; do "
        r"[ ! -e $module ] || LC_ALL=C sed -i 's/2\.[34]\.ABIv/2.2.ABIv/g' $module; done"
    )


def remove_compiler(machine):
    machine.run("mkdir /root/compiler; mv /usr/bin/cc /usr/bin/gcc /root/compiler")
