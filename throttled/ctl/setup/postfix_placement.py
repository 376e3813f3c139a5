"""Where throttled goes in Postfix's restriction lists.

It should be asked about every recipient that Postfix accepts, and about none that Postfix refuses.
A permit ends only its own list, so the best place is a list that comes last. Each way to get there
is followed through for each kind of client, and any that would change a reply is thrown out.
"""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from throttled.ctl.doctor.postconf import TOKEN, Smtpd
from throttled.ctl.doctor.postfix_course import (
    CASES,
    RECIPIENT,
    RELAY,
    RELAY_FIRST,
    RELAY_REFUSALS,
    SENDER,
    UNLISTED,
    Course,
    checks_in,
    course_at_rcpt,
    course_in,
)

POLICY = "$throttled_policy"
KNOWN_RECIPIENT = "$throttled_recipient"
RELAY_CHECK = "$throttled_relay_check"
MESSAGE_LISTS = ("smtpd_data_restrictions", "smtpd_end_of_data_restrictions")

# For each list that may be edited, its words as they are written.
Written = dict[str, list[str]]
IsDaemon = Callable[[Smtpd, str], bool]


class Insertion(NamedTuple):
    restrictions: str
    word: str
    written_place: int
    place: int  # once every $name is expanded


class Placement(NamedTuple):
    insertions: tuple[Insertion, ...] = ()
    relay_first: bool | None = None  # None leaves the order of the two lists alone
    relay_check: str = ""  # what RELAY_CHECK stands for


class Cost(NamedTuple):
    """In how many cases each thing goes wrong. The worst comes first, so costs can be compared."""

    changed_replies: int = 0
    not_asked: int = 0
    charged_and_refused: int = 0
    charged_and_not_relayed: int = 0

    @property
    def is_acceptable(self) -> bool:
        return not self.changed_replies and not self.not_asked


def total(costs: list[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


class Judge:
    """Knows the daemon's address, and compares an smtpd with what it was without throttled."""

    def __init__(self, address: str, is_daemon: IsDaemon) -> None:
        self._address, self._is_daemon = address, is_daemon

    def cost(self, before: Smtpd, after: Smtpd, lists: Collection[str] = ()) -> Cost:
        """At RCPT, and in `lists`."""
        costs = []
        for name in (None, *lists):
            for old, new in zip(
                self._courses(before, name), self._courses(after, name), strict=True
            ):
                later = set() if name else set(new.refusals_after_asking)
                costs.append(
                    Cost(
                        old.steps != new.steps,
                        not new.is_refused and not new.is_always_asked,
                        len(later.difference(RELAY_REFUSALS)),
                        len(later.intersection(RELAY_REFUSALS)),
                    )
                )
        return total(costs)

    def is_always_asked(self, smtpd: Smtpd, name: str) -> bool:
        return all(each.is_refused or each.is_always_asked for each in self._courses(smtpd, name))

    def _courses(self, smtpd: Smtpd, name: str | None) -> Iterator[Course]:
        def is_daemon(address: str) -> bool:
            return self._is_daemon(smtpd, address)

        for case in CASES:
            yield (
                course_in(name, smtpd, case, is_daemon)
                if name
                else course_at_rcpt(smtpd, case, is_daemon)
            )

    def placed(self, smtpd: Smtpd, placement: Placement, but: Collection[str] = ()) -> Smtpd:
        """The smtpd as it would be. The settings in `but` are out of the placement's reach."""
        policy = f"check_policy_service {self._address}"
        known = UNLISTED if smtpd.is_on("smtpd_reject_unlisted_recipient") else ""
        meanings = {
            POLICY: policy,
            KNOWN_RECIPIENT: f"{known} {policy}",
            RELAY_CHECK: placement.relay_check,
        }
        changed = {}
        for each in placement.insertions:
            words = TOKEN.findall(smtpd.settings[each.restrictions])
            words.insert(each.place, meanings[each.word])
            changed[each.restrictions] = " ".join(words)
        if placement.relay_first is not None:
            changed[RELAY_FIRST] = "yes" if placement.relay_first else "no"
        changed = {name: value for name, value in changed.items() if name not in but}
        return dataclasses.replace(smtpd, settings={**smtpd.settings, **changed})


def placements(smtpd: Smtpd, written: Written, may_reorder: bool) -> Iterator[Placement]:
    """Ways to have it ask at RCPT, the plainest first."""
    yield Placement()
    orders = [None, not smtpd.is_on(RELAY_FIRST)] if may_reorder else [None]
    if may_reorder:
        yield Placement(relay_first=orders[1])
    lists = [name for name in (RECIPIENT, RELAY) if name in written]
    for order, name, word in itertools.product(orders, lists, (KNOWN_RECIPIENT, POLICY)):
        yield Placement((before_permits(smtpd, name, written[name], word),), order)


def placements_with_relay_check(smtpd: Smtpd, written: Written) -> Iterator[Placement]:
    """The relay list moves to the end, and a copy keeps its refusal where it was."""
    relay = TOKEN.findall(smtpd.settings[RELAY])
    if not smtpd.is_on(RELAY_FIRST) or not relay or relay[-1].lower() not in RELAY_REFUSALS:
        return
    hook = before_permits(smtpd, RELAY, written[RELAY], KNOWN_RECIPIENT)
    permits = itertools.takewhile(lambda word: word.startswith("permit_"), written[RECIPIENT])
    place = len(list(permits))
    yield Placement((Insertion(RECIPIENT, RELAY_CHECK, place, place), hook), False, relay[-1])
    ends = len(written[SENDER]), len(TOKEN.findall(smtpd.settings[SENDER]))
    yield Placement((Insertion(SENDER, RELAY_CHECK, *ends), hook), False, " ".join(relay))


def before_permits(smtpd: Smtpd, name: str, written: list[str], word: str) -> Insertion:
    """As late in the list as no client can get around."""
    expanded = TOKEN.findall(smtpd.settings[name])
    place = 0
    for check in checks_in(expanded):
        # Behind a $name, the places in the written list are others.
        if written[: check.place] == expanded[: check.place]:
            place = check.place
        if check.can_permit or check.word in ("reject", "defer"):
            return Insertion(name, word, place, place)
    return Insertion(name, word, len(written), len(expanded))
