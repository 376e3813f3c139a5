"""The line that every change to a key leaves in the log, whatever the log's level."""

import logging
import math

from throttled.logs import log_fields

_log = logging.getLogger("throttled.audit")
_log.setLevel(logging.INFO)


def audit(
    command: str,
    key: str,
    by: str,
    throttle: str | None = None,
    until: float | None = None,
    settings: dict[str, object] | None = None,
    automatic: bool = False,
) -> None:
    optional = {"throttle": throttle, "until": until and math.ceil(until), "settings": settings}
    fields = {"command": command, "key": key, "by": by} | {n: v for n, v in optional.items() if v}
    log_fields(_log, logging.INFO, "audit", fields, always=not automatic)
