"""Whether mail from sendmail reaches the daemon with its account, and keeps the site's filters."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, UncheckableError, listed, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import TOKEN, Smtpd, read_main, read_services
from throttled.ctl.doctor.postfix_access import check_access, is_meant_for_daemon
from throttled.ctl.doctor.programs import RefusedError, find_program, output_of

_SETUP = "Run `throttlectl setup postfix --sendmail`, or follow docs/sendmail.md."
_SAMPLE = "Received: by {myhostname} ({mail_name}, from userid 54321)\n\tid 4AB12C; Mon, 1 Jan 2024"
_COPIED = "X-Throttle-Uid: 54321 4AB12C"
_HARMLESS = ("", "DUNNO", "OK", "INFO", "WARN")


def check(installation: Installation) -> Iterator[Finding]:
    names = installation.throttles_for("sendmail_")
    if not installation.addresses("sendmail"):
        if names and installation.status:
            yield Finding(
                "error",
                "sendmail_listen",
                f"The daemon has no milter socket, so {the_throttles(names)} cannot see mail from "
                "sendmail.",
                _SETUP,
            )
        return
    try:
        if (postconf := find_program("postconf")) is None:
            raise UncheckableError("there is no postconf on this host")
        yield from _check_postfix(installation, postconf)
    except UncheckableError as error:
        yield Finding("skipped", "sendmail", f"Cannot read Postfix's config: {error}.")


def _check_postfix(installation: Installation, postconf: str) -> Iterator[Finding]:
    folder = installation.postfix_config
    cleanups = {each.name: each for each in read_services(postconf, folder, "cleanup")}
    for pickup in read_services(postconf, folder, "pickup"):
        name = pickup.settings["cleanup_service_name"]
        off = {"no_milters", "no_header_body_checks"}.intersection(pickup.override_options)
        if name not in cleanups:
            message = f"The service pickup uses the cleanup service {name}, which does not exist."
            yield Finding("error", "sendmail_hook", message, _SETUP)
        elif off:
            yield Finding(
                "error",
                "sendmail_hook",
                f"The service pickup has {listed(sorted(off))} in receive_override_options, so no "
                "account is counted.",
                "In master.cf, give pickup its own -o receive_override_options= without that.",
            )
        else:
            yield from _check_milters(installation, cleanups[name])
            yield from _check_header(installation, cleanups[name], read_main(postconf, folder))
    for smtpd in read_services(postconf, folder):
        if _places(installation, smtpd, TOKEN.findall(smtpd.settings["smtpd_milters"])):
            yield Finding(
                "error",
                "sendmail_smtpd",
                f"The service {smtpd.name} has throttled in smtpd_milters, so its mail counts as "
                "if from sendmail too.",
                "Name throttled in non_smtpd_milters only.",
            )


def _places(installation: Installation, service: Smtpd, milters: list[str]) -> list[int]:
    return [
        place
        for place, milter in enumerate(milters)
        if is_meant_for_daemon(installation, service, _address(service, milter), "sendmail")
    ]


def _address(service: Smtpd, milter: str) -> str:
    address = service.policy_server(milter)[0]
    return f"unix:{address[6:]}" if address.startswith("local:") else address


def _check_milters(installation: Installation, cleanup: Smtpd) -> Iterator[Finding]:
    milters = TOKEN.findall(cleanup.settings["non_smtpd_milters"])
    if not (places := _places(installation, cleanup, milters)):
        ours = listed(map(str, installation.addresses("sendmail")))
        message = f"non_smtpd_milters does not name {ours}, so mail from sendmail is not counted."
        yield Finding("error", "sendmail_hook", message, _SETUP)
        return
    yield Finding("ok", "sendmail_hook", "Postfix is set to ask about mail from sendmail.")
    milter = milters[places[0]]
    yield from check_access(installation, cleanup, _address(cleanup, milter), "sendmail")
    if later := milters[places[0] + 1 :]:
        yield Finding(
            "error",
            "sendmail_order",
            f"Postfix skips {listed(_address(cleanup, each) for each in later)} for the mail that "
            "throttled holds, which then leaves unsigned or unchecked.",
            "Name throttled once in non_smtpd_milters, and last.",
        )
    action = cleanup.settings["milter_default_action"]
    if "default_action" in milter:
        action = cleanup.policy_server(milter)[1]
    if action.lower() != "accept":
        yield Finding(
            "warning",
            "sendmail_default_action",
            f'While throttled is down, Postfix will "{action}" all mail from sendmail.',
            f"Write the milter as {{ {_address(cleanup, milter)}, default_action=accept }}.",
        )


def _check_header(
    installation: Installation, cleanup: Smtpd, main: dict[str, str]
) -> Iterator[Finding]:
    def action_of(tables: str) -> tuple[str, str]:
        if (postmap := find_program("postmap")) is None:
            raise UncheckableError("there is no postmap on this host")
        folder = ("-c", str(installation.postfix_config)) if installation.postfix_config else ()
        header = _SAMPLE.format_map(cleanup.settings)
        try:
            found = (
                output_of(postmap, *folder, "-q", header, *TOKEN.findall(tables)) if tables else ""
            )
        except RefusedError:  # also when no rule matches
            found = ""
        verb, _, text = found.strip().partition(" ")
        return verb.upper(), text.strip()

    verb, text = action_of(cleanup.settings["header_checks"])
    if verb not in ("PREPEND", "REPLACE") or text != _COPIED:
        why = f"an earlier rule answers {verb}" if verb else "there is no rule"
        yield Finding(
            "error",
            "sendmail_header",
            f"In the header_checks of the service {cleanup.name}, {why} for Postfix's Received "
            "header. So the message gets no X-Throttle-Uid, and its event has no user.",
            _SETUP,
        )
        return
    yield Finding("ok", "sendmail_header", "Postfix is set to tell each message's account.")
    if action_of(cleanup.settings["nested_header_checks"])[1] == _COPIED:
        yield Finding(
            "warning",
            "sendmail_nested",
            "throttled_uid.regexp also applies to attached messages, and changes them.",
            f"Give the service {cleanup.name} its own nested_header_checks, without that table.",
        )
    # Setup writes this where the site had its own checks switched off for local mail.
    if cleanup.overrides.get("body_checks") == "":
        return
    own_verb, own_text = action_of(main["header_checks"])
    is_kept = own_verb in ("IGNORE", "STRIP") and verb == "REPLACE"
    if own_verb not in _HARMLESS and own_text != _COPIED and not is_kept:
        yield Finding(
            "warning",
            "sendmail_own_checks",
            f"Your header check that answers {own_verb} for Postfix's own Received header no "
            "longer acts on mail from sendmail, since ours matches first.",
            "To drop that header, write REPLACE in place of PREPEND in throttled_uid.regexp.",
        )
    for name in ("header_checks", "nested_header_checks"):
        kept = TOKEN.findall(cleanup.settings[name])
        if lost := [table for table in TOKEN.findall(main[name]) if table not in kept]:
            yield Finding(
                "warning",
                "sendmail_own_checks",
                f"Mail from sendmail does not pass {listed(lost)}, which is in your {name}.",
                f"Run `throttlectl setup postfix --sendmail`, or add it to throttled_{name}.",
            )
