"""Attaching the milter for mail from sendmail.

pickup gets a cleanup service of its own. That is a copy of the one it had, with one more header
check, which notes the account for the milter.
"""

import itertools
import pwd
import re
from pathlib import Path

from throttled.ctl.doctor.access import user_entry
from throttled.ctl.doctor.postconf import TOKEN, Smtpd
from throttled.ctl.doctor.programs import find_program, output_of
from throttled.ctl.setup.change import UnsureError
from throttled.ctl.setup.postfix_files import MainCf, MasterCf, Service
from throttled.ctl.setup.postfix_trial import Trial
from throttled.ctl.shipped import shipped_dir

TABLE = "throttled_uid.regexp"
_PART = "throttled-sendmail"
_CLEANUP = "throttled-cleanup"
_MILTER = "$throttled_milter"
_NAMES = ("throttled_milter", "throttled_header_checks", "throttled_nested_header_checks")
_TIMEOUTS = "connect_timeout=5s, command_timeout=5s, content_timeout=10s"
_OTHER_CHECKS = ("nested_header_checks", "mime_header_checks", "body_checks")
_NO_CHECKS, _NO_MILTERS = "no_header_body_checks", "no_milters"
_MAX_ACCOUNTS_TRIED = 1000


def without_milter(main: MainCf, master: MasterCf) -> tuple[MainCf, MasterCf]:
    main, master = MainCf(main.text, _PART), MasterCf(master.text, _PART)
    for service in reversed(master.services()):
        if service.name == _CLEANUP:
            master.remove_service(service)
    for setting in reversed(master.settings()):
        if master.value(setting) == _CLEANUP:
            master.remove(setting)
    for file in (main, master):
        file.take_out(_NAMES)
        file.close_block()
    return main, master


def with_milter(
    main: MainCf, master: MasterCf, address: str, trial: Trial
) -> tuple[MainCf, MasterCf, str]:
    """The two files, and the text of TABLE."""
    new_main, new_master = without_milter(main, master)
    smtpds = trial.services(new_main, new_master)
    pickup, cleanup = _pickup_and_cleanup(new_main, new_master, trial, address)
    table = _table(pickup, cleanup, trial, address)
    _add(new_main, new_master, pickup, cleanup, address)

    after = _pickup_and_cleanup(new_main, new_master, trial, address)
    milters = [
        [smtpd.settings["smtpd_milters"] for smtpd in each]
        for each in (smtpds, trial.services(new_main, new_master))
    ]
    if milters[0] != milters[1]:
        raise _unsure("smtpd_milters is made from non_smtpd_milters", address)
    if TABLE in after[1].settings["body_checks"]:
        raise _unsure("body_checks is made from header_checks", address)
    if after == _pickup_and_cleanup(main, master, trial, address):
        return main, master, table
    return new_main, new_master, table


def _pickup_and_cleanup(
    main: MainCf, master: MasterCf, trial: Trial, address: str
) -> tuple[Smtpd, Smtpd]:
    pickups = trial.services(main, master, "pickup")
    names = [each.settings["cleanup_service_name"] for each in pickups]
    cleanups = [each for each in trial.services(main, master, "cleanup") if [each.name] == names]
    if len(cleanups) != 1:
        raise _unsure("master.cf does not have exactly one pickup with its cleanup", address)
    return pickups[0], cleanups[0]


def _add(main: MainCf, master: MasterCf, pickup: Smtpd, cleanup: Smtpd, address: str) -> None:
    old = master.service(cleanup.name, cleanup.kind)
    # What pickup has switched off stays off, but for our part.
    off = [each for each in pickup.override_options if each in (_NO_CHECKS, _NO_MILTERS)]
    checks = "" if _NO_CHECKS in off else _written("header_checks", main, master, old) or ""
    nested = _written("nested_header_checks", main, master, old)
    nested = re.sub(r"\$[({]?header_checks\b[)}]?", lambda _: checks, nested) if nested else nested
    options = {
        "header_checks": "$throttled_header_checks",
        "nested_header_checks": "$throttled_nested_header_checks",
    }
    if _NO_CHECKS in off:
        options |= dict.fromkeys(_OTHER_CHECKS, "")
    if _NO_MILTERS in off:
        options["non_smtpd_milters"] = _MILTER

    lines = [
        f"throttled_milter = {{ {address}, default_action=accept, {_TIMEOUTS} }}",
        "# These repeat your header checks. After you change those, run setup again.",
        f"throttled_header_checks = regexp:$config_directory/{TABLE} {checks}",
    ]
    if options["nested_header_checks"]:
        lines.append(f"throttled_nested_header_checks = {checks if nested is None else nested}")
    main.add_to_block("".join(f"{line.rstrip()}\n" for line in lines))
    master.copy_service(old, _CLEANUP, options)

    # Last, since Postfix skips the milters after one that holds a message.
    if _NO_MILTERS not in off:
        if own := master.find(master.service(_CLEANUP, old.kind), "non_smtpd_milters"):
            master.insert(own, len(master.words(own)), _MILTER)
        elif milters := main.find("non_smtpd_milters"):
            main.insert(milters, len(main.words(milters)), _MILTER)
        else:
            main.add_to_block(f"non_smtpd_milters = {_MILTER}\n")
    master.add_option(master.service(pickup.name, pickup.kind), f"cleanup_service_name={_CLEANUP}")
    if off:
        rest = ",".join(each for each in pickup.override_options if each not in off)
        option = f"receive_override_options=${{throttled_milter?{{{rest}}}}}"
        master.add_option(master.service(pickup.name, pickup.kind), option)


def _written(name: str, main: MainCf, master: MasterCf, service: Service) -> str | None:
    if setting := master.find(service, name):
        return master.value(setting)
    return main.value(setting) if (setting := main.find(name)) else None


def _table(pickup: Smtpd, cleanup: Smtpd, trial: Trial, address: str) -> str:
    """Only the first matching check acts, so ours has to do what the site's would have done."""
    text = (shipped_dir() / "conf/postfix" / TABLE).read_text()
    tables = TOKEN.findall(trial.in_place(cleanup.settings["header_checks"]))
    if tables and _NO_CHECKS not in pickup.override_options:
        actions = _actions_on_received(tables, cleanup, trial.folder)
        if actions <= {"IGNORE", "STRIP"}:
            text = text.replace(" PREPEND ", " REPLACE ")
        elif not actions <= {"DUNNO", "OK"}:
            raise _unsure("your header_checks act on Postfix's own Received header", address)
    if owner := user_entry(cleanup.settings["mail_owner"]):
        comments, _, rule = text.rstrip().rpartition("\n")
        requeued = "# Requeued mail passes no milter, which would leave the header in it."
        text = f"{comments}\n{requeued}\nif !/, from userid {owner.pw_uid}\\)/\n{rule}\nendif\n"
    return text


def _actions_on_received(tables: list[str], cleanup: Smtpd, folder: Path) -> set[str]:
    host, name = cleanup.settings["myhostname"], cleanup.settings["mail_name"]
    headers = "".join(
        f"Received: by {host} ({name}, from userid {account.pw_uid})\tid 4A1B2C3D4E; "
        "Thu, 1 Jan 2026 00:00:00 +0000 (UTC)\n"
        for account in itertools.islice(pwd.getpwall(), _MAX_ACCOUNTS_TRIED)
    )
    postmap = find_program("postmap") or "postmap"
    query = ("-c", str(folder), "-fq", "-", *tables, "static:DUNNO")
    answers = output_of(postmap, *query, given=headers)
    return {action.upper() for action in re.findall(r"\(UTC\)\t(\w+)", answers)}


def _unsure(reason: str, address: str) -> UnsureError:
    files = (
        shipped_dir() / "conf/postfix" / n
        for n in ("sendmail.main.cf", "sendmail.master.cf", TABLE)
    )
    lines = "\n".join(file.read_text() for file in files)
    return UnsureError(
        f"{reason}. Fit the lines above in by hand", lines.replace("inet:127.0.0.1:10042", address)
    )
