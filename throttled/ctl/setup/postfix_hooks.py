"""Writing the policy hooks into main.cf and master.cf, and taking them out."""

from typing import NamedTuple

from throttled.ctl.doctor.postconf import TOKEN, Smtpd
from throttled.ctl.doctor.postfix_course import RECIPIENT, RELAY, RELAY_FIRST, SENDER
from throttled.ctl.setup.postfix_files import ConfigText, MainCf, MasterCf, Setting
from throttled.ctl.setup.postfix_placement import (
    KNOWN_RECIPIENT,
    MESSAGE_LISTS,
    POLICY,
    Cost,
    Insertion,
    Judge,
    Placement,
    Written,
    before_permits,
    placements,
    placements_with_relay_check,
    total,
)

LISTS = (RECIPIENT, RELAY, *MESSAGE_LISTS)
_LIST_ENDINGS = ("_recipient_restrictions", "_relay_restrictions", "_data_restrictions")
SWITCH = "throttled_policy"
_NAMES = (SWITCH, "throttled_known", "throttled_recipient", "throttled_relay_check")
_DEFAULT_RELAY = ["permit_mynetworks", "permit_sasl_authenticated", "defer_unauth_destination"]
_WHILE_ON = "${throttled_policy?"
# To smtpd, unlike postconf, a yes-or-no setting that is left at its default is empty.
_KNOWN = """\
# Postfix refuses unknown recipients before it asks, so that they cost nothing.
throttled_known = ${{$smtpd_reject_unlisted_recipient${smtpd_reject_unlisted_recipient:yes}}
    == {yes} ? {reject_unlisted_recipient}}
throttled_recipient = ${throttled_policy?{$throttled_known $throttled_policy}}
"""
_RELAY_CHECK = """\
# Copied from smtpd_relay_restrictions, so that relaying is still refused first.
# After you change that list, run `throttlectl setup postfix` again.
"""


class _Choice(NamedTuple):
    cost: Cost
    changes: int
    main: Placement
    own: list[Placement]  # for each service


def add_hooks(
    main: MainCf, master: MasterCf, base: Smtpd, services: list[Smtpd], judge: Judge, policy: str
) -> None:
    """`base` is an smtpd with no -o, and `services` are those that are to ask."""
    defaults = {name: TOKEN.findall(base.settings[name]) for name in (*LISTS, SENDER)}
    written = {
        name: main.words(s) if (s := main.find(name)) else words for name, words in defaults.items()
    }
    overridden = [_overridden_lists(main, master, smtpd) for smtpd in services]
    may_reorder = RELAY_FIRST in base.settings and not main.find(RELAY_FIRST)
    ways = list(placements(base, written, may_reorder))
    ways += placements_with_relay_check(base, written) if may_reorder else ()
    choices = (_best_for_services(way, base, services, overridden, judge) for way in ways)
    choice = min(choices, key=lambda each: (each.cost, each.changes))

    insertions = [*choice.main.insertions, *_in_message_lists(base, written, judge)]
    words = {each.word for way in (choice.main, *choice.own) for each in way.insertions}
    main.add_to_block(f"{SWITCH} = {policy}\n" + _KNOWN * (KNOWN_RECIPIENT in words))
    if refusal := choice.main.relay_check:
        main.add_to_block(f"{_RELAY_CHECK}throttled_relay_check = {_WHILE_ON}{{{refusal}}}}}\n")
    if choice.main.relay_first is not None:
        order = _order(choice.main.relay_first, base)
        main.add_to_block(f"# The list that asks throttled comes last.\n{RELAY_FIRST} = {order}\n")
    for name, word, place, _ in insertions:
        if setting := main.find(name):
            main.insert(setting, place, word)
        else:
            value = [*written[name][:place], word, *written[name][place:]]
            main.add_to_block(f"{name} = {', '.join(value)}\n")

    for smtpd, own, way in zip(services, overridden, choice.own, strict=True):
        for name, word, place, _ in (*way.insertions, *_in_message_lists(smtpd, own, judge)):
            file, setting = _overrides(main, master, smtpd)[name]
            if "$throttled_" not in file.value(setting):
                file.insert(setting, place, word)
        if way.relay_first is not None:
            option = f"{RELAY_FIRST}={_order(way.relay_first, smtpd)}"
            master.add_option(master.service(smtpd.name, smtpd.kind), option)


def _overridden_lists(main: MainCf, master: MasterCf, smtpd: Smtpd) -> Written:
    overrides = _overrides(main, master, smtpd)
    return {name: file.words(setting) for name, (file, setting) in overrides.items()}


def _overrides(
    main: MainCf, master: MasterCf, smtpd: Smtpd
) -> dict[str, tuple[ConfigText, Setting]]:
    """Where each of its own lists is written. That may be a $mua_*_restrictions in main.cf."""
    found: dict[str, tuple[ConfigText, Setting]] = {}
    for name in LISTS:
        if setting := master.find(master.service(smtpd.name, smtpd.kind), name):
            other = master.value(setting).removeprefix("$")
            is_its_own = other.endswith(_LIST_ENDINGS) and other not in (*LISTS, *smtpd.overrides)
            named = main.find(other) if is_its_own else None
            found[name] = (main, named) if named else (master, setting)
    return found


def _best_for_services(
    main: Placement, base: Smtpd, services: list[Smtpd], overridden: list[Written], judge: Judge
) -> _Choice:
    # The base counts too, for the services that the admin adds later.
    costs, chosen = [judge.cost(base, judge.placed(base, main))], []
    for smtpd, own in zip(services, overridden, strict=True):
        inheriting = judge.placed(smtpd, main, but=smtpd.overrides)
        may_reorder = RELAY_FIRST in smtpd.settings and RELAY_FIRST not in smtpd.overrides
        ways = placements(inheriting, own, may_reorder)
        tried = ((judge.cost(smtpd, judge.placed(inheriting, way)), way) for way in ways)
        cost, way = min(tried, key=lambda each: each[0])
        costs.append(cost)
        chosen.append(way)
    changes = sum(len(way.insertions) + (way.relay_first is not None) for way in (main, *chosen))
    return _Choice(total(costs), changes, main, chosen)


def _in_message_lists(smtpd: Smtpd, written: Written, judge: Judge) -> list[Insertion]:
    return [
        before_permits(smtpd, name, written[name], POLICY)
        for name in MESSAGE_LISTS
        if name in written and not judge.is_always_asked(smtpd, name)
    ]


def _order(relay_first: bool, smtpd: Smtpd) -> str:
    """Where throttled is switched off, the order is the old one."""
    new, old = ("yes" if each else "no" for each in (relay_first, smtpd.is_on(RELAY_FIRST)))
    return f"{_WHILE_ON}{{{new}}}:{{{old}}}}}"


def without_hooks(
    main: MainCf, master: MasterCf, to_add_anew: bool = False
) -> tuple[MainCf, MasterCf]:
    """With `to_add_anew`, hooks for other stages stay, and services that are off stay off."""

    def is_admins(setting: Setting, *ours: str) -> bool:
        return to_add_anew and not setting.name.endswith((*_LIST_ENDINGS, RELAY_FIRST, *ours))

    main, master = MainCf(main.text), MasterCf(master.text)
    main.take_out(["throttled_relay_check"])
    main.take_out(_NAMES, lambda setting: is_admins(setting, *_NAMES), _DEFAULT_RELAY)
    main.close_block()
    master.take_out(_NAMES, is_admins)
    return main, master


def switched_off(smtpd: Smtpd) -> bool:
    return smtpd.overrides.get(SWITCH) == ""
