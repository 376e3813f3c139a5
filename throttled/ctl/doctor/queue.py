"""Whether queued mail is recorded, and let out again."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, UncheckableError, counted, listed, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import read_services
from throttled.ctl.doctor.postfix_access import own_hooks
from throttled.ctl.doctor.programs import find_program
from throttled.ctl.held_timer import FIX, queueing_throttles, timer_problem
from throttled.rules.known_events import STAGES_WITH_QUEUE_ID
from throttled.rules.postfix_hooks import how_to_hook


def check(installation: Installation) -> Iterator[Finding]:
    held = installation.status.get("held", {}) if installation.status else {}
    if held.get("error"):
        yield Finding(
            "error",
            "queue_records",
            f"The daemon {held['error']}. So `queue` defers SMTP mail, and a restart would forget "
            "what is held meanwhile.",
            "Make room on the disk, and give state_dir to the daemon's user. "
            "If it could not read the file, restart it afterwards.",
        )
    if queueing_throttles(installation.config) or held.get("queued"):
        yield _check_timer(installation, held.get("queued", 0))
    for action, effect in (
        ("queue", "cannot queue its mail, and will defer it or let it pass"),
        ("hold", "will hold mail that `throttlectl held` cannot list"),
    ):
        names = installation.postfix_rules_that(action)
        if names and (services := _services_without_queue_id(installation)):
            yield Finding(
                "error" if action == "queue" else "warning",
                "queue_hook",
                f"Postfix gives a message's queue ID at DATA, where the service {listed(services)} "
                f"does not ask. So {the_throttles(names)} {effect}.",
                f"In Postfix, {how_to_hook('postfix_data')}. Then run `postfix reload`.",
            )


def _check_timer(installation: Installation, queued: int) -> Finding:
    if problem := timer_problem(installation.status):
        effect = (
            f"{counted(queued, 'message')} cannot leave" if queued else "queued mail would stay"
        )
        return Finding(
            "error" if queued else "warning", "queue_timer", f"{problem}, so {effect}.", FIX
        )
    return Finding("ok", "queue_timer", f"Queued mail is let out; now {queued:,} waiting.")


def _services_without_queue_id(installation: Installation) -> list[str]:
    """Of those that ask at all. The area `postfix` tells of the rest, and of an unread config."""
    postconf = find_program("postconf")
    try:
        services = read_services(postconf, installation.postfix_config) if postconf else []
    except UncheckableError:
        return []
    return [
        smtpd.name
        for smtpd in services
        if (stages := {hook.stage for hook in own_hooks(installation, smtpd) if not hook.ended_by})
        and stages.isdisjoint(STAGES_WITH_QUEUE_ID)
    ]
