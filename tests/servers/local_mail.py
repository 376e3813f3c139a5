"""A private Postfix that also takes mail from sendmail, with the shipped recipe; and OpenDKIM."""

import contextlib
import os
import pwd
import re
import shutil
import subprocess

from tests.servers.postfix import Postfix
from tests.servers.process import REPOSITORY, accepts, require, stop, wait_until

RECIPE = REPOSITORY / "conf/postfix"
# Postfix's setgid postdrop accepts only the instances that the default main.cf names. So that file
# is covered, in a mount namespace that ends with the command.
_AS_ACCOUNT = """
mount --bind "$1" /etc/postfix/main.cf && uid=$2 && shift 2 &&
exec setpriv --reuid "$uid" --regid "$uid" --clear-groups "$@"
"""


def write_config(path, text):
    path.write_text(text)
    # Postfix waits until a config file is a few seconds old.
    os.utime(path, (1, 1))


class LocalPostfix(Postfix):
    """Its mail is "delivered" by being logged and discarded."""

    def __init__(self, folder):
        super().__init__(folder)
        self.milter_socket = self.queue / "private/throttled-sendmail"
        self.daemon_settings += (
            f'[sendmail]\nlisten = ["unix:{self.milter_socket}"]\nsocket_group = "postfix"\n'
        )

    def configure(self, config="", master=None, **options):
        recipe = (RECIPE / "sendmail.main.cf").read_text()
        recipe = recipe.replace("inet:127.0.0.1:10042", "unix:private/throttled-sendmail")
        super().configure(f"{recipe}defer_transports =\n{config}", **options)
        shutil.copy(RECIPE / "throttled_uid.regexp", self.config_dir)
        master = (RECIPE / "sendmail.master.cf").read_text() if master is None else master
        path = self.config_dir / "master.cf"
        write_config(path, path.read_text() + master)
        write_config(self.folder / "default.cf", f"alternate_config_directories={self.config_dir}")
        return self

    def start(self):
        super().start()
        for name, mode in (("maildrop", 0o1730), ("public", 0o2710)):
            shutil.chown(self.queue / name, "postfix", "postdrop")
            (self.queue / name).chmod(mode)
        return self

    def sendmail(self, account, *recipients, text="Subject: hi\n\nhello\n", sender="a@example.org"):
        """Returns the queue ID, once Postfix is through with the message."""
        uid = pwd.getpwnam(account).pw_uid if isinstance(account, str) else account
        before = len(self.picked_up())
        command = ["unshare", "--mount", "sh", "-c", _AS_ACCOUNT, "-", self.folder / "default.cf"]
        command += [str(uid), require("sendmail", "postfix"), "-f", sender, *recipients]
        environment = os.environ | {"MAIL_CONFIG": str(self.config_dir)}
        subprocess.run(command, input=text.encode(), env=environment, check=True)
        wait_until(lambda: not any((self.queue / "maildrop").iterdir()), "pickup")
        return wait_until(lambda: self.picked_up()[before:], "the log")[0]

    def smtp(self, *recipients, sender="ann@example.org", text="Subject: hi\r\n\r\nhello\r\n"):
        """Returns the queue ID."""
        with self.connect() as session:
            session.mail(sender)
            for recipient in recipients:
                assert session.rcpt(recipient)[0] == 250
            return session.data(text)[1].split()[-1].decode()

    def picked_up(self):
        return re.findall(r"pickup\[\d+\]: (\w+): uid=", self.log)

    def delivered(self, at_least=0):
        """The recipients, in the order in which their messages were taken up for delivery."""

        def so_far():
            log = self.log
            sent = re.findall(r"(\w+): to=<(.*?)>.* status=sent", log)
            order = re.findall(r"(\w+): from=.*queue active", log)
            return [to for i in dict.fromkeys(order) for sent_id, to in sent if sent_id == i]

        wait_until(lambda: len(so_far()) >= at_least, f"{at_least} deliveries")
        return so_far()

    def on_hold(self):
        return {path.name for path in (self.queue / "hold").iterdir()}


@contextlib.contextmanager
def opendkim(postfix):
    """Signs for example.org at unix:private/dkim. Yields a function that verifies a message."""
    program, folder = require("opendkim", "opendkim"), postfix.folder / "dkim"
    folder.mkdir(0o700)
    key, socket = folder / "key", postfix.queue / "private/dkim"
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    public = subprocess.check_output(
        ["openssl", "rsa", "-in", key, "-pubout"], text=True, stderr=subprocess.DEVNULL
    )
    record = "v=DKIM1; p=" + "".join(public.splitlines()[1:-1])
    (folder / "dns").write_text(f"s._domainkey.example.org {record}\n")
    (folder / "sign").write_text(
        f"Mode s\nDomain example.org\nSelector s\nKeyFile {key}\nSocket local:{socket}\n"
        "UMask 000\nBackground no\nRequireSafeKeys no\n"
    )
    (folder / "verify").write_text(f"Mode v\nTestPublicKeys {folder}/dns\n")

    def verify(message):
        (folder / "message").write_text(message)
        command = [program, "-x", folder / "verify", "-t", folder / "message"]
        return "succeeded" in subprocess.run(command, capture_output=True, text=True).stdout

    process = subprocess.Popen([program, "-f", "-x", folder / "sign"])
    try:
        wait_until(lambda: accepts(socket), "OpenDKIM")
        yield verify
    finally:
        # It takes five seconds to heed a polite signal.
        stop(process, seconds=0)
