"""The text of an alert mail. No I/O.

A key is a stranger's text. It is escaped wherever it stands, and no header holds any of it raw.
"""

import re
import shlex
from collections import Counter
from datetime import UTC, datetime
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime, make_msgid

from throttled.engine.alerts import Alert
from throttled.rules.limits import HOLDS
from throttled.text import printable

MAX_TOLD = 100

# Anything else, such as =?utf-8?, might be decoded on its way into a header.
_FIT_FOR_SUBJECT = re.compile(r"[\w.@+:/,-]{1,80}", re.ASCII)
_SEVEN_BIT = SMTP.clone(cte_type="7bit", max_line_length=998)


class Digest:
    """The alerts of one mail: so many in full, blocks first, and a count of the others."""

    def __init__(self) -> None:
        self.told: list[Alert] = []
        self.untold: Counter[str] = Counter()  # by throttle

    def __len__(self) -> int:
        return len(self.told) + self.untold.total()

    def add(self, alert: Alert) -> None:
        if len(self.told) < MAX_TOLD:
            self.told.append(alert)
            return
        if "blocked_until" in alert:
            # Someone is locked out, which the admin must not have to find in the log.
            self.told.append(alert)
            self.told.sort(key=_urgency)
            alert = self.told.pop()
        self.untold[alert["throttle"]] += 1

    def take_in(self, later: "Digest") -> None:
        for alert in later.told:
            self.add(alert)
        self.untold += later.untold

    def as_mail(self, host: str, recipients: tuple[str, ...], now: float) -> bytes:
        mail = EmailMessage(_SEVEN_BIT)
        mail["From"] = f"throttled <throttled@{host}>"
        mail["To"] = ", ".join(recipients)
        mail["Subject"] = f"throttled on {host}: {self._subject()}"
        mail["Date"] = format_datetime(datetime.fromtimestamp(now, UTC))
        mail["Message-ID"] = make_msgid(domain=host)
        # So that no holiday notice answers it (RFC 3834).
        mail["Auto-Submitted"] = "auto-generated"
        parts = [_paragraph(alert) for alert in sorted(self.told, key=_urgency)]
        if self.untold:
            counts = (f"  {count:,} in {name}" for name, count in self.untold.most_common())
            parts.append("\n".join(["More alerts:", *counts, "  Look:  throttlectl top"]))
        mail.set_content("\n\n".join(parts) + "\n")
        return mail.as_bytes()

    def _subject(self) -> str:
        if len(self) > 1:
            return f"{len(self):,} alerts"
        alert = self.told[0]
        who = alert["key"] if _FIT_FOR_SUBJECT.fullmatch(alert["key"]) else "a key"
        return f"{who if alert['key'] else 'all traffic'} {_what_happened(alert)}"


def _urgency(alert: Alert) -> tuple[bool, bool]:
    return "blocked_until" not in alert, "warning" in alert


def _what_happened(alert: Alert) -> str:
    if "blocked_until" in alert:
        return f"is blocked by {alert['throttle']}"
    return f"is {'near' if 'warning' in alert else 'over'} the limit of {alert['throttle']}"


def _paragraph(alert: Alert) -> str:
    key, throttle = alert["key"], alert["throttle"]
    share = f" ({int(100 * alert['count'] / alert['limit'])}%)" if "warning" in alert else ""
    lines = [
        f"{printable(key) or 'All traffic'} {_what_happened(alert)}.",
        f"  Count:  {alert['count']} of {alert['limit']} per {alert['period']}"
        f"{share}, at {_moment(alert['time'])}",
    ]
    if "blocked_until" in alert:
        lines.append(f"  Effect: blocked until {_moment(alert['blocked_until'])}")
    elif alert["shadow"]:
        lines.append("  Effect: none, as the throttle is in shadow")
    else:
        lines.append(f"  Effect: {'none yet' if 'warning' in alert else alert['action']}")
    # --key takes a pattern.
    pattern = re.sub(r"[*?\\]", r"\\\g<0>", key)
    only = f" --key {_shell_word(pattern)}" if key else ""
    lines.append(f"  Look:   throttlectl list --throttle {throttle}{only}")
    word = f"{'-- ' * key.startswith('-')}{_shell_word(key)}"
    if alert["action"] in HOLDS and not alert["shadow"]:
        lines.append(f"  Mail:   throttlectl held {word}")
    if "blocked_until" in alert:
        lines.append(f"  Undo:   throttlectl lift --only block {word}")
    else:
        lines.append(f"  Reset:  throttlectl reset --throttle {throttle} {word}")
    return "\n".join(lines)


def _shell_word(text: str) -> str:
    """One word on one line, which is safe to paste into a shell."""
    if text.isprintable():
        return shlex.quote(text)
    data = text.encode("utf-8", "backslashreplace")
    return "$'" + "".join(f"\\x{byte:02x}" for byte in data) + "'"


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
