"""`[alerts] email` and `smtp`, and a throttle's `warn_at`."""

import re
from dataclasses import dataclass
from typing import Any

from throttled.config.table import Table
from throttled.config.values import text
from throttled.sockets import InetAddress, parse_inet

MAX_RECIPIENTS = 20

_ADDRESS = re.compile(r"[\w!#$%&'*+/=?^`{|}~.-]{1,64}(@[A-Za-z0-9.-]{1,253})?", re.ASCII)
_PERCENTAGE = re.compile(r"\s*([0-9]{1,3}(?:\.[0-9]{1,6})?)\s*%\s*")


@dataclass(frozen=True)
class MailSettings:
    recipients: tuple[str, ...]
    server: InetAddress


def read_mail_settings(alerts: Table) -> MailSettings | None:
    recipients = tuple(dict.fromkeys(alerts.each("email", _address)))
    server = alerts.get("smtp", lambda value: parse_inet(text(value)), InetAddress("127.0.0.1", 25))
    if len(recipients) > MAX_RECIPIENTS:
        alerts.problem("email", f"may hold at most {MAX_RECIPIENTS} addresses")
    if "smtp" in alerts and not alerts.values.get("email"):
        alerts.warn("smtp", "no mail is sent, since `email` names nobody")
    return MailSettings(recipients, server) if recipients else None


def _address(value: str) -> str:
    if not _ADDRESS.fullmatch(value.strip()) or "=?" in value:
        raise ValueError(
            f'"{value[:60]}" is not one plain ASCII address such as "postmaster@example.org"'
        )
    return value.strip()


def warning_share(value: Any) -> float:
    """From "80%", 0.8."""
    match = _PERCENTAGE.fullmatch(value) if type(value) is str else None
    if not match or not 0 < float(match[1]) <= 100:
        raise ValueError('must be a percentage in quotes, above "0%" and up to "100%"')
    return float(match[1]) / 100
