"""Setting Postfix up. The new files are tried on postconf before the admin is asked."""

import functools
import os
import tempfile
from pathlib import Path

import click

from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import Smtpd, read_services
from throttled.ctl.doctor.postfix_access import USUAL_ADDRESSES, is_meant_for_daemon, own_hooks
from throttled.ctl.doctor.postfix_filters import may_take_filtered_mail, takes_filtered_mail
from throttled.ctl.doctor.programs import RefusedError, find_program, output_of
from throttled.ctl.output import say
from throttled.ctl.setup.change import Edit, UnsureError, reachable_at, read
from throttled.ctl.setup.postfix_files import MainCf, MasterCf
from throttled.ctl.setup.postfix_hooks import SWITCH, add_hooks, switched_off, without_hooks
from throttled.ctl.setup.postfix_placement import MESSAGE_LISTS, Cost, Judge, total
from throttled.ctl.setup.postfix_sendmail import TABLE, with_milter, without_milter
from throttled.ctl.setup.postfix_trial import Trial
from throttled.ctl.shipped import shipped_dir
from throttled.sockets import Address, UnixAddress

# `postfix check` and `postfix reload` go through the whole queue.
_QUEUE_SECONDS = 600


class Postfix:
    name = "Postfix"

    def __init__(self, installation: Installation, sendmail: bool) -> None:
        postconf, postfix = find_program("postconf"), find_program("postfix")
        if postconf is None or postfix is None:
            raise click.ClickException("Postfix is not installed: there is no postconf")
        self._installation, self._postconf, self._postfix = installation, postconf, postfix
        self._sendmail = sendmail
        self.areas = ["sendmail"] if sendmail else []
        self._folder = installation.postfix_config or Path(
            output_of(postconf, "-h", "config_directory").strip()
        )
        self._main, self._master = map(self._read, ("main.cf", "master.cf"))

    def edits(self) -> list[Edit]:
        has_smtpd = bool(read_services(self._postconf, self._folder))
        if not has_smtpd and not self._sendmail:
            raise UnsureError("master.cf has no smtpd. For mail from sendmail, add --sendmail")
        main, master = MainCf(self._main), MasterCf(self._master)
        with tempfile.TemporaryDirectory(prefix="throttled-setup-") as staging:
            trial = Trial(self._postconf, self._folder, Path(staging))
            if not self._sendmail or (has_smtpd and self._installation.addresses("postfix")):
                main, master = self._hooked(main, master, trial)
                self.areas.append("postfix")
            if not self._sendmail:
                return self._edits(main, master)
            address = self._address("sendmail", trial.plain_smtpd(main, master))
            main, master, table = with_milter(main, master, address, trial)
        return [self._table_edit(table), *self._edits(main, master)]

    def edits_to_undo(self) -> list[Edit]:
        main, master = without_milter(MainCf(self._main), MasterCf(self._master))
        if not self._sendmail:
            main, master = without_hooks(main, master)
            self._name_hooks_by_hand(main, master)
        is_in_use = TABLE in main.text + master.text
        return self._edits(main, master) + ([] if is_in_use else [self._table_edit(None)])

    def _table_edit(self, text: str | None) -> Edit:
        return Edit(self._folder / TABLE, read(self._folder / TABLE), text)

    def _address(self, role: str, smtpd: Smtpd) -> str:
        if address := address_for_postfix(self._installation.addresses(role), smtpd.queue):
            return address
        raise UnsureError(
            "the daemon has no socket for this. Add the lines above to its config, and restart it",
            f'[{role}]\nlisten = ["inet:127.0.0.1:{USUAL_ADDRESSES[role][1]}"]',
        )

    def _name_hooks_by_hand(self, main: MainCf, master: MasterCf) -> None:
        ours = [str(address) for address in self._installation.addresses("postfix")]
        for name, file in (("main.cf", main), ("master.cf", master)):
            for setting in file.settings():
                if any(each in file.value(setting) for each in (*ours, "private/throttled")):
                    say(f"{setting.name} in {name} names throttled by hand, and stays.", "yellow")

    def prepare(self) -> None:
        pass

    def check(self) -> None:
        read_services(self._postconf, self._folder)
        self._run("check")

    def take_up(self) -> str:
        try:
            self._run("status")
        except RefusedError:
            return "Postfix is not running. It will read its config when it starts."
        self._run("reload")
        return "Reloaded Postfix."

    def _run(self, command: str) -> None:
        output_of(self._postfix, "-c", str(self._folder), command, seconds=_QUEUE_SECONDS)

    def _read(self, name: str) -> str:
        if (text := read(self._folder / name)) is None:
            raise click.ClickException(f"there is no {self._folder / name}")
        return text

    def _edits(self, main: MainCf, master: MasterCf) -> list[Edit]:
        return [
            Edit(self._folder / "main.cf", self._main, main.text),
            Edit(self._folder / "master.cf", self._master, master.text),
        ]

    def _hooked(self, main: MainCf, master: MasterCf, trial: Trial) -> tuple[MainCf, MasterCf]:
        base, now = trial.plain_smtpd(main, master), trial.services(main, master)
        address = self._address("postfix", base)
        is_daemon = functools.partial(is_meant_for_daemon, self._installation)
        judge = Judge(address, is_daemon)
        policy = f"check_policy_service {{ {address}, default_action=DUNNO, timeout=65s }}"
        if (own := main.find(SWITCH)) and any(
            is_daemon(base, hook.address) for hook in base.hooks_in(SWITCH, "")
        ):
            policy = main.value(own)

        new_main, new_master = without_hooks(main, master, to_add_anew=True)
        base, bare = trial.plain_smtpd(new_main, new_master), trial.services(new_main, new_master)
        returning = [smtpd for smtpd in bare if takes_filtered_mail(smtpd, bare)]
        asking = [smtpd for smtpd in bare if smtpd not in returning and not switched_off(smtpd)]
        for smtpd in returning:
            if not switched_off(smtpd):
                new_master.add_option(new_master.service(smtpd.name, smtpd.kind), f"{SWITCH}=")
        add_hooks(new_main, new_master, base, asking, judge, policy)

        def costs(services: list[Smtpd]) -> list[Cost]:
            found = []
            for old, new in zip(bare, services, strict=True):
                cost = judge.cost(old, new, MESSAGE_LISTS)
                counts_twice = old in returning and bool(own_hooks(self._installation, new))
                found.append(cost if old in asking else Cost(cost.changed_replies, counts_twice))
            return found

        planned = costs(trial.services(new_main, new_master))
        as_it_is = total(costs(now))
        if as_it_is.is_acceptable and as_it_is <= total(planned):
            return main, master
        for smtpd, cost in zip(bare, planned, strict=True):
            if smtpd in asking and may_take_filtered_mail(smtpd, bare):
                doubt = "may take mail back from a content filter"
            elif not cost.is_acceptable:
                doubt = "has restrictions in which setup finds no safe place for throttled"
            else:
                continue
            raise UnsureError(
                f"the service {smtpd.name} {doubt}. Fit the lines above in by hand. Or give that "
                f"service `-o {SWITCH}=` in master.cf, so that it never asks, and run setup again",
                _snippet(address),
            )
        return new_main, new_master


def address_for_postfix(addresses: list[Address], queue: Path) -> str | None:
    """Best is a socket in the queue folder: it is inside the chroot, and closed to local users."""
    paths = [each.path for each in addresses if isinstance(each, UnixAddress)]
    for path in paths:
        if (real := Path(os.path.realpath(path))).is_relative_to(queue.resolve()):
            return f"unix:{real.relative_to(queue.resolve())}"
    if port := reachable_at(addresses):
        return str(port)
    return f"unix:{paths[0]}" if paths else None


def _snippet(address: str) -> str:
    text = (shipped_dir() / "conf/postfix/main.cf").read_text()
    return text.replace("inet:127.0.0.1:10040", address)
