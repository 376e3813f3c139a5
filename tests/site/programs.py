"""One run of each mail client, on loopback. Without a `timeout`, it waits as long as it must."""

import os
import re
import subprocess

from tests.servers.dovecot import PASSWORD, certificate
from tests.servers.process import require

PATIENT = 40
MBSYNCRC = """
IMAPStore far
Host 127.0.0.1
Port {port}
User {user}
Pass {password}
SSLType None
AuthMechs LOGIN
Timeout {timeout}

MaildirStore near
Inbox {home}/near

Channel all
Far :far:
Near :near:
Sync Push
SyncState *
"""
FETCHMAILRC = """
set no bouncemail
poll 127.0.0.1 protocol pop3 port {port} auth password no dns timeout {timeout}
  user "{user}" password "{password}" sslproto "" fetchall no rewrite {keep}
  mda "cat > $(mktemp {home}/fetched/XXXXXXXX)"
"""


def _run(program, package, *arguments, **options):
    command = [require(program, package), *map(str, arguments)]
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, timeout=2 * PATIENT, **options
    )


def swaks(postfix, sender, recipients, subject, *, login=True, timeout=PATIENT):
    """Returns "accepted", "timed out", or the code of the first refusal."""
    arguments = ["--config", "--server", "127.0.0.1", "--port", postfix.port, "--timeout", timeout]
    arguments += ["--helo", "client.example.net", "--from", sender, "--to", ",".join(recipients)]
    arguments += ["--data", f"Subject: {subject}\\n\\ntext\\n"]
    if login:
        arguments += ["--auth", "PLAIN", "--auth-user", sender, "--auth-password", PASSWORD]
    result = _run("swaks", "swaks", *arguments, text=True)
    said = result.stdout + result.stderr
    if "queued as" in said:
        return "accepted"
    if refusal := re.search(r"^<\*\* ([45]\d\d)", said, re.M):
        return refusal[1]
    assert "Timeout" in said, said
    return "timed out"


def mbsync(dovecot, user, home, subjects=(), timeout=PATIENT):
    """Adds messages to the user's local folder, and uploads it. Returns whether that worked."""
    for part in ("cur", "new", "tmp"):
        (home / "near" / part).mkdir(parents=True, exist_ok=True)
    for subject in subjects:
        (home / "near/new" / subject.replace(" ", ".")).write_text(f"Subject: {subject}\n\ntext\n")
    settings = {"port": dovecot.imap_port, "user": user, "password": PASSWORD, "home": home}
    (home / "mbsyncrc").write_text(MBSYNCRC.format(timeout=timeout, **settings))
    result = _run("mbsync", "isync", "-c", home / "mbsyncrc", "all", text=True)
    assert result.returncode == 0 or "timeout" in result.stderr, result.stderr
    return result.returncode == 0


def fetchmail(dovecot, user, home, *, keep=False, timeout=PATIENT):
    """Fetches into `home`/fetched. Returns how many messages that added."""
    (home / "fetched").mkdir(parents=True, exist_ok=True)
    before = len(fetched(home))
    settings = {"port": dovecot.pop3_port, "user": user, "password": PASSWORD, "home": home}
    control = home / "fetchmailrc"
    control.write_text(FETCHMAILRC.format(timeout=timeout, keep="keep" * keep, **settings))
    control.chmod(0o600)
    arguments = ["--fetchmailrc", control, "--pidfile", home / "pid", "--nosyslog"]
    environment = {**os.environ, "FETCHMAILHOME": str(home), "LC_ALL": "C"}
    result = _run("fetchmail", "fetchmail", *arguments, env=environment, text=True)
    said = result.stdout + result.stderr
    assert result.returncode == 0 or (timeout != PATIENT and "timeout" in said), said
    return len(fetched(home)) - before


def fetched(home):
    return [path.read_bytes() for path in home.glob("fetched/*")]


def curl(dovecot, user, protocol, timeout=PATIENT):
    """As much of the user's first message as it gets in that time, over TLS."""
    url = {
        "imap": f"imap://127.0.0.1:{dovecot.imap_port}/INBOX;UID=1",
        "pop3": f"pop3://127.0.0.1:{dovecot.pop3_port}/1",
    }[protocol]
    arguments = ["-q", "-sS", "--noproxy", "*", "--ssl-reqd", "--cacert", certificate()]
    result = _run("curl", "curl", *arguments, "-m", timeout, "-u", f"{user}:{PASSWORD}", url)
    assert result.returncode == 0 or (timeout != PATIENT and b"time" in result.stderr), (
        result.stderr
    )
    return result.stdout
