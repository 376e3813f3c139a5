"""Whether the daemon, with its own account and sandbox, can read each `limits_from`."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, counted
from throttled.ctl.doctor.installation import Installation


def check(installation: Installation) -> Iterator[Finding]:
    for feed in (installation.status or {}).get("limits_from", ()):
        name, source = feed["throttle"], feed["source"]
        if feed["error"]:
            left = "Its last good rows apply" if feed["read_at"] else "Its own limits apply to all"
            message = f"Throttle {name} cannot read {feed['error']}. {left}."
            fix = "Mend the source, and let the daemon's user read it. It is tried every 30 s."
            yield Finding("error", "limits_from", message, fix)
        elif feed["wrong_rows"]:
            message = f"Throttle {name} skips {counted(feed['wrong_rows'], 'row')} of {source}."
            yield Finding("warning", "limits_from", message, "`throttlectl status` names them.")
        elif feed["read_at"]:
            message = f"Throttle {name} has {counted(feed['rows'], 'row')} from {source}."
            yield Finding("ok", "limits_from", message)
