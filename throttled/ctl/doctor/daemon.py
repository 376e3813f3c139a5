"""Whether the daemon answers."""

import time
from collections.abc import Iterator

from throttled import __version__
from throttled.ctl.doctor.findings import Finding
from throttled.ctl.doctor.installation import Installation
from throttled.units import format_duration


def check(installation: Installation) -> Iterator[Finding]:
    status = installation.status
    if status is None:
        yield Finding(
            "error",
            "daemon",
            f"Cannot reach the daemon: {installation.why_no_status}",
            "See `systemctl status throttled`. If it runs, run doctor as root, and give "
            "throttlectl the daemon's config with -c.",
        )
        return
    uptime = format_duration(max(int(time.time() - status["started_at"]), 0))
    yield Finding("ok", "daemon", f"throttled {status['version']} has been up for {uptime}.")
    if status["version"] != __version__:
        yield Finding(
            "warning",
            "daemon_version",
            f"The daemon runs {status['version']}, but {__version__} is installed.",
            "Run `systemctl restart throttled`.",
        )
