"""The course that a request takes through an smtpd's restrictions, for each kind of client.

Only the checks on relaying and on unknown recipients are worked out. Of any other check, all that
is known is whether it can permit and whether it can refuse.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from throttled.ctl.doctor.postconf import Smtpd

RECIPIENT = "smtpd_recipient_restrictions"
SENDER = "smtpd_sender_restrictions"
RELAY = "smtpd_relay_restrictions"
RELAY_FIRST = "smtpd_relay_before_recipient_restrictions"
UNLISTED = "reject_unlisted_recipient"
RELAY_REFUSALS = ("reject_unauth_destination", "defer_unauth_destination")

_EARLY_LISTS = ("smtpd_client_restrictions", "smtpd_helo_restrictions", SENDER)
_WITH_ARGUMENT = ("check_", "reject_rbl", "reject_rhsbl", "permit_dnswl", "permit_rhswl", "sleep")
_ABOUT_THE_RECIPIENT = (*RELAY_REFUSALS, UNLISTED, "permit_auth_destination")
_END_OF_LIST = ""


class Case(NamedTuple):
    in_mynetworks: bool
    is_authenticated: bool
    recipient: Literal["known", "unknown", "elsewhere"]


CASES = [
    Case(in_mynetworks, is_authenticated, recipient)
    for in_mynetworks, is_authenticated in itertools.product((False, True), repeat=2)
    for recipient in ("known", "unknown", "elsewhere")
]


class Check(NamedTuple):
    word: str
    argument: str
    only_warns: bool
    place: int  # of its first word in the list

    @property
    def can_permit(self) -> bool:
        return not self.word.startswith(("reject", "defer", "sleep"))

    @property
    def can_refuse(self) -> bool:
        return not self.only_warns and not self.word.startswith(("permit", "sleep"))

    def __str__(self) -> str:
        return f"{'warn_if_reject ' * self.only_warns}{self.word} {self.argument}".strip()


def checks_in(tokens: Iterable[str]) -> Iterator[Check]:
    words = enumerate(tokens)
    for place, token in words:
        if only_warns := token.lower() == "warn_if_reject":
            token = next(words, (0, token))[1]
        word = token if ":" in token else token.lower().replace("check_recipient_maps", UNLISTED)
        takes_one = word.startswith(_WITH_ARGUMENT) and word != "check_relay_domains"
        yield Check(word, next(words, (0, ""))[1] if takes_one else "", only_warns, place)


@dataclass
class Course:
    """Two configs whose `steps` are equal in every case give every client the same replies."""

    steps: list[str] = field(default_factory=list)
    is_refused: bool = False
    is_asked: bool = False
    is_always_asked: bool = False  # no table or policy server can permit its way around throttled
    refusals_after_asking: list[str] = field(default_factory=list)


def lists_at_rcpt(smtpd: Smtpd) -> tuple[str, str]:
    """In the order of their use. Before 3.6 there is no setting, and the relay list comes last."""
    return (RELAY, RECIPIENT) if smtpd.is_on(RELAY_FIRST) else (RECIPIENT, RELAY)


def course_at_rcpt(smtpd: Smtpd, case: Case, is_daemon: Callable[[str], bool]) -> Course:
    walk = _Walk(smtpd, case, is_daemon)
    for name in _EARLY_LISTS:
        walk.through(smtpd.tokens(name), at_rcpt=smtpd.is_on("smtpd_delay_reject"))
    for name in lists_at_rcpt(smtpd):
        walk.through(smtpd.tokens(name))
    if smtpd.is_on("smtpd_reject_unlisted_recipient"):
        walk.through([UNLISTED])
    return walk.course


def course_in(name: str, smtpd: Smtpd, case: Case, is_daemon: Callable[[str], bool]) -> Course:
    """For a stage that has just one list."""
    walk = _Walk(smtpd, case, is_daemon)
    walk.through(smtpd.tokens(name))
    return walk.course


class _Walk:
    def __init__(self, smtpd: Smtpd, case: Case, is_daemon: Callable[[str], bool]) -> None:
        self.course = Course()
        self._smtpd, self._is_daemon = smtpd, is_daemon
        skips_unknown = "no_unknown_recipient_checks" in smtpd.override_options
        is_elsewhere = case.recipient == "elsewhere"
        # Whether each of these ends its list.
        self._applies = {
            **dict.fromkeys(("permit", "reject", "defer"), True),
            **dict.fromkeys(RELAY_REFUSALS, is_elsewhere),
            "permit_mynetworks": case.in_mynetworks,
            "permit_sasl_authenticated": case.is_authenticated,
            "permit_auth_destination": not is_elsewhere,
            UNLISTED: case.recipient == "unknown" and not skips_unknown,
        }

    def through(self, tokens: Iterable[str], at_rcpt: bool = True) -> None:
        course, may_have_left = self.course, False
        for check in () if course.is_refused else checks_in(tokens):
            lacks_recipient = not at_rcpt and check.word in _ABOUT_THE_RECIPIENT
            applies = False if lacks_recipient else self._applies.get(check.word)
            if self._asks_daemon(check):
                course.is_asked |= at_rcpt
                course.is_always_asked |= at_rcpt and not may_have_left
            elif applies and check.can_permit:
                break
            elif applies is not False:
                course.steps.append(str(check))
                may_have_left |= check.can_permit
                if course.is_asked and check.can_refuse:
                    course.refusals_after_asking.append(str(check))
                if applies and check.can_refuse:
                    course.is_refused = not may_have_left
                    break
        if may_have_left:
            course.steps.append(_END_OF_LIST)

    def _asks_daemon(self, check: Check) -> bool:
        if check.word != "check_policy_service":
            return False
        return self._is_daemon(self._smtpd.policy_server(check.argument)[0])
