"""Runs in a machine: sends ann a message over SMTP and one over LMTP, and finds both over IMAP."""

import imaplib
import smtplib
import time
import uuid

DEADLINE = time.monotonic() + 200


def pause():
    assert time.monotonic() < DEADLINE, "gave up"
    time.sleep(0.2)


def connect(client, address):
    """The server may just have been restarted."""
    while True:
        try:
            return client(address, timeout=200)
        except (ConnectionRefusedError, FileNotFoundError):
            pause()


subject = uuid.uuid4().hex
message = f"Subject: {subject}\r\n\r\nhello\r\n"
with connect(smtplib.SMTP, "127.0.0.1") as smtp:
    smtp.sendmail("bob@localhost", "ann@localhost", message)
with connect(smtplib.LMTP, "/run/dovecot/lmtp") as lmtp:
    lmtp.sendmail("bob@localhost", "ann", message)
with connect(imaplib.IMAP4, "127.0.0.1") as imap:
    imap.login("ann", "secret")
    while imap.select() and len(imap.search(None, "SUBJECT", subject)[1][0].split()) != 2:
        pause()
