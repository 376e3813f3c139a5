"""Whether anything runs `throttlectl release --due`, for `check` and doctor."""

import contextlib
import time
from pathlib import Path
from typing import Any

import click

from throttled.config.loader import Config
from throttled.ctl.link import Link
from throttled.rules.known_events import STAGES_WITH_QUEUE_ID
from throttled.rules.limits import Action
from throttled.rules.postfix_hooks import how_to_hook
from throttled.rules.queueing import may_queue, queues_smtp
from throttled.rules.throttle import Throttle
from throttled.units import format_duration

TIMER = "throttled-release.timer"
FIX = f"Run `systemctl enable --now {TIMER}`, or have root's cron run `throttlectl release --due`."
UNITS = Path("/etc/systemd/system")
_RUNS_EVERY_SECONDS = 60
# Generous, since an admin's cron may run it less often than the timer.
_OVERDUE_SECONDS = 15 * 60


def queueing_throttles(config: Config | None) -> list[Throttle]:
    throttles = config.ruleset.throttles.values() if config else ()
    return [each for each in throttles if may_queue(each) and not each.limits.shadow]


def timer_problem(status: dict[str, Any] | None) -> str | None:
    """A run that the daemon has seen counts for more than what systemd is set to do."""
    last_run = status.get("held", {}).get("last_release_at") if status else None
    quiet = time.time() - (last_run or status["started_at"]) if status else 0
    if quiet > _OVERDUE_SECONDS:
        return f"`throttlectl release --due` has not run for {format_duration(int(quiet))}"
    if last_run or any(UNITS.glob(f"*.wants/{TIMER}")):
        return None
    return f"{TIMER} is not enabled"


def queue_warnings(config: Config) -> list[str]:
    """What the config cannot show by itself. It needs no daemon, but believes one."""
    throttles, status, warnings = queueing_throttles(config), None, []
    if not throttles:
        return []
    with contextlib.suppress(click.ClickException):
        status = Link(None, config.settings.admin_socket.path).ask("status")
    if problem := timer_problem(status):
        warnings.append(f"queued mail would never leave, since {problem}. {FIX}")
    for throttle in throttles:
        for rule in throttle.limits.bucket_rules:
            if rule.bucket.span < _RUNS_EVERY_SECONDS and rule.action is not Action.TAG:
                warnings.append(
                    f"throttle {throttle.name}: waiting mail is let out once a minute, so its "
                    f"bucket of {rule.bucket.period} passes only {rule.bucket.limit:g} a minute "
                    "while some waits. Give it a window or a burst of a minute or more."
                )
    stages = status["postfix_requests"] if status else {}
    if stages and STAGES_WITH_QUEUE_ID.isdisjoint(stages) and any(map(queues_smtp, throttles)):
        warnings.append(
            f"`queue` needs Postfix to ask at DATA, which it has not: {how_to_hook('postfix_data')}"
        )
    return warnings
