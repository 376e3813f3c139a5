"""Which throttles lack a stage at which Postfix must ask."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from throttled.ctl.doctor.findings import the_throttles
from throttled.ctl.doctor.installation import Needs
from throttled.rules.known_events import POSTFIX_STAGES
from throttled.rules.postfix_hooks import how_to_hook, missing_stage

# Here Postfix names a recipient only if there is just one. The daemon recalls them from RCPT.
_WITHOUT_RECIPIENTS = {"postfix_data", "postfix_end_of_message"}


class Gap(NamedTuple):
    stage: str
    names: list[str]
    only_recipients: bool

    @property
    def effect(self) -> str:
        if self.only_recipients:
            return (
                f"{the_throttles(self.names)} cannot see the recipients of a message with several"
            )
        return f"{the_throttles(self.names)} can never match"

    @property
    def fix(self) -> str:
        return f"In main.cf, {how_to_hook(self.stage)}. Then run `postfix reload`."


def gaps(throttles: Iterable[Needs], hooked: Collection[str]) -> list[Gap]:
    names: defaultdict[tuple[str, bool], list[str]] = defaultdict(list)
    for needs in throttles:
        is_blind = needs.needs_recipients and "postfix_rcpt" not in hooked
        if stage := missing_stage(needs.postfix_stages, hooked):
            names[stage, False].append(needs.name)
        elif is_blind and _WITHOUT_RECIPIENTS.intersection(needs.postfix_stages, hooked):
            names["postfix_rcpt", True].append(needs.name)
    return [Gap(stage, each, only_recipients) for (stage, only_recipients), each in names.items()]


def smtp_name(stage: str) -> str:
    return next(name for name, event in POSTFIX_STAGES.items() if event == stage)
