"""Hands one alert mail to the mail server, in a session that our Postfix source can recognise."""

import contextlib
import smtplib
import socket

import trio

from throttled.config.alerts import MailSettings
from throttled.sockets import InetAddress
from throttled.text import printable

_TIMEOUT = 60

# The address and port of each SMTP session that we hold open, as Postfix reports its clients.
OwnSessions = set[tuple[str, str]]


class NotSentError(Exception):
    def __init__(self, problem: str, may_retry: bool) -> None:
        super().__init__(printable(problem[:300]))
        self.may_retry = may_retry


async def send_mail(settings: MailSettings, host: str, mail: bytes, own: OwnSessions) -> None:
    """Raises NotSentError unless every recipient was accepted."""
    server, recipients = settings.server, settings.recipients
    family = socket.AF_INET6 if ":" in server.host else socket.AF_INET
    try:
        with socket.socket(family) as sock:
            # While it is bound, no other program can have this port. So the mail carries no
            # password or mark that could be copied, and what frees it ends with the session.
            sock.bind((_own_address(family, server), 0))
            address, port = sock.getsockname()[:2]
            own.add(session := (address, str(port)))
            try:
                with trio.fail_after(2 * _TIMEOUT):
                    await trio.to_thread.run_sync(
                        _converse, sock, server, host, recipients, mail, abandon_on_cancel=True
                    )
            finally:
                own.discard(session)
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)  # wakes the thread
    except trio.TooSlowError:
        raise NotSentError("no answer in time", True) from None
    except smtplib.SMTPRecipientsRefused as error:
        refusals = error.recipients
        problem = "; ".join(f"{name}: {_reply(*reply)}" for name, reply in refusals.items())
        # Whoever has the mail must not get it again.
        all_later = all(refusals.get(name, (500,))[0] < 500 for name in recipients)
        raise NotSentError(problem, all_later) from None
    except smtplib.SMTPResponseException as error:
        problem = _reply(error.smtp_code, error.smtp_error)
        raise NotSentError(problem, error.smtp_code < 500) from None
    except OSError as error:
        raise NotSentError(error.strerror or str(error), True) from None


def _own_address(family: socket.AddressFamily, server: InetAddress) -> str:
    """The one from which the server is reached. Connecting a datagram socket sends nothing."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((server.host, server.port))
        return str(probe.getsockname()[0])


def _converse(
    sock: socket.socket, server: InetAddress, host: str, recipients: tuple[str, ...], mail: bytes
) -> None:
    sock.settimeout(_TIMEOUT)
    sock.connect((server.host, server.port))
    with contextlib.closing(smtplib.SMTP(local_hostname=host)) as session:
        session.sock = sock.dup()
        code, greeting = session.getreply()
        if code != 220:
            raise smtplib.SMTPConnectError(code, greeting)
        # From <>, so that it causes no bounce.
        refused = session.sendmail("", recipients, mail)
        with contextlib.suppress(OSError):
            session.quit()
    if refused:
        raise smtplib.SMTPRecipientsRefused(refused)


def _reply(code: int, text: bytes | str) -> str:
    return f"{code} {text.decode(errors='replace') if isinstance(text, bytes) else text}"
