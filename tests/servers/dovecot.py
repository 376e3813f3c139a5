"""A private Dovecot with IMAP, POP3, LMTP and submission on loopback, and the throttle plugin.

    with Dovecot(folder / "dovecot", daemon.socket) as dovecot:
        ...

Every user exists, with the password `PASSWORD`. Workers run as an unprivileged user whose only way
to the daemon is `SOCKET_GROUP`: start the daemon's config with `DAEMON_SETTINGS`.

Every port offers STARTTLS with `certificate()`. `MASTER` may log in as anyone: `USER*master`.
`lmtp_proxy` makes a second Dovecot that passes all mail on to the first.
"""

import atexit
import contextlib
import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import click
import pytest

from tests.servers.daemon import BIN
from tests.servers.process import (
    REPOSITORY,
    accepts,
    free_port,
    require,
    require_root,
    shared_folder,
    stop,
    wait_until,
)
from tests.servers.released import released_bin, released_tree

VERSIONS = ["2.3", "2.4"]
PASSWORD = "secret"
MASTER = "master"
MAIL_UID = 5000
# It stands in for the group `throttled`, and has the same id in every Debian.
SOCKET_GROUP = "mail"
DAEMON_SETTINGS = f'socket_group = "{SOCKET_GROUP}"\n'

CHROOT = Path(os.environ.get("THROTTLED_DOVECOT_CHROOT", "/var/cache/throttled-ci/dovecot-2.4"))
MODULES = Path("/usr/lib/dovecot/modules")
# Compiler flags that fail the plugin's build, as a Dovecot without this function would.
CHANGED_API = "-O0 -Dmail_user_is_plugin_loaded=@"

# The mounts end with the command's own namespace, and the cached chroot stays as it was.
ENTER_CHROOT = """
root=$1 modules=$2 checkout=$3 packages=$4; shift 4
for shared in /dev /proc /tmp; do mount --rbind $shared "$root$shared"; done
mount --bind "$modules" "$root/usr/lib/dovecot/modules"
mount --bind -o ro "$checkout" "$root/mnt"
mount --bind -o ro "$packages" "$root/srv"
export PATH=/usr/sbin:/usr/bin PYTHONPATH=/mnt:/mnt/client:/srv TMPDIR=/tmp LC_ALL=C.UTF-8
exec chroot "$root" "$@"
"""

COMMON_CONFIG = """
base_dir = {self.base_dir}
state_dir = {self.folder}/state
log_path = {self.log_path}
protocols = {protocols}
listen = 127.0.0.1
hostname = mail.example.org
postmaster_address = postmaster@example.org
auth_mechanisms = plain login
auth_master_user_separator = *
mail_uid = {MAIL_UID}
mail_gid = {MAIL_UID}
mail_home = {self.folder}/mail/%{{user}}
mail_fsync = never
mail_max_userip_connections = 100
namespace inbox {{
  inbox = yes
}}
service imap-login {{
  inet_listener imap {{
    port = {self.imap_port}
  }}
  inet_listener imaps {{
    port = {self.imaps_port}
  }}
}}
service pop3-login {{
  inet_listener pop3 {{
    port = {self.pop3_port}
  }}
  inet_listener pop3s {{
    port = {self.pop3s_port}
  }}
}}
service lmtp {{
  inet_listener lmtp {{
    port = {self.lmtp_port}
  }}
}}
service auth {{
  unix_listener {self.auth_socket} {{
    mode = 0666
  }}
}}
"""

SUBMISSION_CONFIG = """
submission_relay_host = 127.0.0.1
submission_relay_port = {relay_port}
service submission-login {{
  inet_listener submission {{
    port = {self.submission_port}
  }}
  inet_listener submissions {{
    port = 0
  }}
}}
"""

VERSION_CONFIG = {
    "2.3": """
mail_plugin_dir = {modules}
mail_location = maildir:~/Maildir
disable_plaintext_auth = no
ssl_cert = <{certificate}
ssl_key = <{certificate}
passdb {{
  driver = static
  args = password={PASSWORD}
  master = yes
}}
passdb {{
  driver = static
  args = password={PASSWORD} {passdb_fields}
}}
userdb {{
  driver = static
}}
""",
    "2.4": """
dovecot_config_version = 2.4.0
dovecot_storage_version = 2.4.0
mail_driver = maildir
mail_path = ~/Maildir
auth_allow_cleartext = yes
ssl_server_cert_file = {certificate}
ssl_server_key_file = {certificate}
passdb masters {{
  driver = static
  static_password = {PASSWORD}
  master = yes
}}
passdb static {{
  password = {PASSWORD}
  fields {{
{passdb_fields}
  }}
}}
userdb static {{
}}
""",
}


def require_dovecot(version):
    require_root("Dovecot switches users")
    require("openssl", "openssl")
    if version == "2.4":
        if not (CHROOT / ".complete").exists():
            pytest.skip(f"Dovecot 2.4 is missing (.ci/dovecot-2.4-chroot builds {CHROOT})")
        return
    dovecot = require("dovecot", "dovecot-core")
    require("gcc", "gcc")
    for path, package in {
        "/usr/lib/dovecot/imap": "dovecot-imapd",
        "/usr/lib/dovecot/lmtp": "dovecot-lmtpd",
        "/usr/lib/dovecot/pop3": "dovecot-pop3d",
        "/usr/lib/dovecot/submission": "dovecot-submissiond",
        "/usr/include/dovecot/config.h": "dovecot-dev",
    }.items():
        if not Path(path).exists():
            pytest.skip(f"{path} is missing (Debian package {package})")
    if not subprocess.check_output([dovecot, "--version"], text=True).startswith("2.3."):
        pytest.skip("Dovecot 2.3 is missing (Debian 12 has it)")


def in_chroot(modules, *command, checkout=REPOSITORY):
    """The command line that runs a program beside Dovecot 2.4, with `modules` as its modules."""
    places = [CHROOT, modules, checkout, Path(click.__file__).parents[1]]
    return ["unshare", "--mount", "sh", "-ec", ENTER_CHROOT, "sh", *places, *command]


@functools.cache
def lasting_folder():
    cleanup = contextlib.ExitStack()
    atexit.register(cleanup.close)
    return cleanup.enter_context(shared_folder())


def build_plugin(version, modules, *flags, released=False, **environment):
    """Run `throttlectl dovecot-plugin` for a copy of Dovecot's module folder."""
    if version == "2.4":
        throttlectl = ["python3", "-B", "-c", "from throttled.ctl.cli import main; main()"]
        checkout = released_tree() if released else REPOSITORY
        command = in_chroot(modules, *throttlectl, "dovecot-plugin", checkout=checkout)
    else:
        programs = released_bin() if released else BIN
        command = [programs / "throttlectl", "dovecot-plugin", "--output", modules]
    environment = {**os.environ, **environment}
    environment["CFLAGS"] = "-Werror " + environment.get("CFLAGS", "")
    return subprocess.run([*command, *flags], env=environment, capture_output=True, text=True)


def age(module):
    """Make a module look as it does after an upgrade of Dovecot."""
    module.write_bytes(re.sub(rb"2\.\d\.ABIv", b"2.2.ABIv", module.read_bytes()))


@functools.cache
def modules_with_plugin(version, released=False):
    """A copy of Dovecot's module folder, into which `throttlectl` has built the plugin."""
    modules = lasting_folder() / f"modules-{version}{'-released' * released}"
    original = CHROOT / MODULES.relative_to("/") if version == "2.4" else MODULES
    shutil.copytree(original, modules, dirs_exist_ok=True)
    result = build_plugin(version, modules, released=released)
    assert result.returncode == 0, result.stderr
    return modules


@functools.cache
def certificate():
    """A self-signed certificate for 127.0.0.1, with its key."""
    path = lasting_folder() / "dovecot.pem"
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=dovecot"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", *request.split(), *names, "-keyout", path, "-out", path]
    subprocess.run(command, check=True, capture_output=True)
    return path


def snippet(version, socket):
    """The shipped snippet, pointed at a test's daemon."""
    text = (REPOSITORY / f"conf/dovecot/throttle-{version}.conf").read_text()
    text = re.sub(r"(?<=[ ,])throttled\b", SOCKET_GROUP, text)
    return text.replace("/run/throttled/throttle", str(socket))


class Dovecot:
    """`socket` is the daemon's worker socket; with None the plugin is built but not enabled.

    `config` is added to dovecot.conf. `auth_socket` is where a SASL client such as Postfix finds
    the auth service; its folder must exist. `relay_port` turns submission on, and is where it
    relays to. `released` takes the released commit's plugin.
    """

    def __init__(
        self,
        folder,
        socket=None,
        *,
        version="2.3",
        config="",
        auth_socket=None,
        relay_port=None,
        released=False,
        passdb_fields=(),
    ):
        require_dovecot(version)
        self.folder = folder
        self.version = version
        self.config_path = folder / "dovecot.conf"
        self.log_path = folder / "dovecot.log"
        self.base_dir = folder / "run"
        self.auth_socket = auth_socket or folder / "sasl"
        self.lmtp_socket = self.base_dir / "lmtp"
        self.module_dir = (
            modules_with_plugin(version, True) if released else modules_with_plugin(version)
        )
        self.process = None

        ports = set()
        while len(ports) < 6:
            ports.add(free_port())
        self.submission_port = ports.pop()
        self.imap_port, self.imaps_port, self.pop3_port, self.pop3s_port, self.lmtp_port = ports
        for needed in (folder, self.base_dir, folder / "mail"):
            needed.mkdir(exist_ok=True)
            needed.chmod(0o755)
        os.chown(folder / "mail", MAIL_UID, MAIL_UID)
        self.log_path.touch()
        submission = SUBMISSION_CONFIG if relay_port else ""
        base = (VERSION_CONFIG[version] + COMMON_CONFIG + submission).format(
            self=self,
            protocols="imap pop3 lmtp" + " submission" * bool(relay_port),
            relay_port=relay_port,
            passdb_fields=("\n" if version == "2.4" else " ").join(passdb_fields),
            modules=self.module_dir,
            certificate=certificate(),
            PASSWORD=PASSWORD,
            MAIL_UID=MAIL_UID,
        )
        self.config_path.write_text(base + (snippet(version, socket) if socket else "") + config)

    def use_own_modules(self):
        """For a test that changes them: the shared copy stays whole."""
        own = self.folder / "modules"
        shutil.copytree(self.module_dir, own)
        config = self.config_path.read_text()
        self.config_path.write_text(config.replace(str(self.module_dir), str(own)))
        self.module_dir = own
        return own

    def command(self, program, *arguments):
        """The command line for one of Dovecot's programs, with this config."""
        tail = ["-c", self.config_path, *map(str, arguments)]
        if self.version == "2.4":
            return in_chroot(self.module_dir, program, *tail)
        return [require(program, "dovecot-core"), *tail]

    @staticmethod
    def environment():
        # Otherwise Dovecot asks DNS for the name of the machine.
        return {**os.environ, "DOVECOT_HOSTDOMAIN": "mail.example.org"}

    def start(self):
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                self.command("dovecot", "-F"), stdout=log, stderr=log, env=self.environment()
            )
        wait_until(lambda: "starting up" in self.log or self.process.poll() is not None, "Dovecot")
        assert accepts(self.imap_port), self.log
        return self

    def stop(self):
        return stop(self.process) if self.process else None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_disconnect(self, service):
        """Until a session of that service has ended, which is sooner than a full minute's delay."""
        line = rf" {service}\(.*: Disconnect"
        wait_until(lambda: re.search(line, self.log), f"the {service} session to end", seconds=45)

    def run(self, program, *arguments, **options):
        """Run `doveadm` or `doveconf`, which must succeed."""
        result = subprocess.run(
            self.command(program, *arguments),
            env=self.environment(),
            capture_output=True,
            text=True,
            timeout=120,
            **options,
        )
        assert result.returncode == 0, result.stderr
        return result

    def lda(self, user, message):
        """Start a delivery by dovecot-lda, as Postfix's pipe with `user=vmail:GROUP` would."""
        program = "/usr/lib/dovecot/dovecot-lda"
        account = [f"--reuid={MAIL_UID}", f"--regid={SOCKET_GROUP}", "--clear-groups"]
        command = ["setpriv", *account, program, "-c", self.config_path]
        command += ["-o", "stats_writer_socket_path=", "-o", "log_path=/dev/stderr"]
        command += ["-o", f"mail_gid={SOCKET_GROUP}", "-f", "sender@example.org", "-a", user]
        if self.version == "2.4":
            command = in_chroot(self.module_dir, *command)
        environment = {**self.environment(), "USER": user, "HOME": f"{self.folder}/mail/{user}"}
        with tempfile.TemporaryFile() as text:
            text.write(message)
            text.seek(0)
            return subprocess.Popen(command, stdin=text, env=environment)

    def messages(self, user):
        """The messages in a user's inbox as stored, oldest first."""
        files = self.folder.glob(f"mail/{user}/Maildir/[cn][ue][rw]/*")
        return [path.read_bytes() for path in sorted(files, key=lambda path: path.stat().st_mtime)]


def lmtp_proxy(folder, backend, timeout_seconds):
    """A Dovecot without the plugin, whose `lmtp_port` leads to the backend's. Not yet started."""
    fields = ["proxy=y", "host=127.0.0.1", f"port={backend.lmtp_port}", "nopassword=y"]
    fields.append(f"proxy_timeout={timeout_seconds}" + "s" * (backend.version == "2.4"))
    return Dovecot(
        folder, version=backend.version, config="lmtp_proxy = yes\n", passdb_fields=fields
    )
