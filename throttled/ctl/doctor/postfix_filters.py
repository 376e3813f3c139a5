"""Content filters: which services take mail back from one, and what a filter does to throttled."""

from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postconf import Smtpd

_FILTERS = ("content_filter", "smtpd_proxy_filter")
_WITHOUT_HOLD_QUEUE = {"hold": "goes out at once", "queue": "is deferred"}
_PUBLIC_PORTS = ("smtp", "25", "submission", "587", "submissions", "smtps", "465")


def takes_filtered_mail(smtpd: Smtpd, services: list[Smtpd]) -> bool:
    """Mail that comes back from a content filter was counted on its way in."""
    if _is_for_mail_clients(smtpd):
        return False
    if "no_unknown_recipient_checks" in smtpd.override_options:
        return True
    is_local = smtpd.kind == "unix" or smtpd.name.startswith(("127.", "localhost:", "[::1]:"))
    is_marked = _turns_filters_off(smtpd) or (
        any(map(_has_filter, services))
        and (
            "smtpd_authorized_xforward_hosts" in smtpd.overrides
            or list(smtpd.tokens("smtpd_recipient_restrictions")) == ["permit_mynetworks", "reject"]
        )
    )
    return is_local and is_marked and not _has_filter(smtpd)


def may_take_filtered_mail(smtpd: Smtpd, services: list[Smtpd]) -> bool:
    """The filtered mail has to come back somewhere, and no service is plainly the one."""
    if _is_for_mail_clients(smtpd) or _has_filter(smtpd):
        return False
    is_missing = not any(takes_filtered_mail(each, services) for each in services)
    return _turns_filters_off(smtpd) or (is_missing and any(map(_has_filter, services)))


def _has_filter(smtpd: Smtpd) -> bool:
    return any(map(smtpd.settings.get, _FILTERS))


def _turns_filters_off(smtpd: Smtpd) -> bool:
    return any(smtpd.overrides.get(name) == "" for name in _FILTERS)


def _is_for_mail_clients(smtpd: Smtpd) -> bool:
    return (
        smtpd.kind == "pass"
        or smtpd.name.rpartition(":")[2] in _PUBLIC_PORTS
        or smtpd.overrides.get("smtpd_sasl_auth_enable", "").lower() == "yes"
        or any("permit_sasl_authenticated" in value for value in smtpd.overrides.values())
    )


def check_filters(
    installation: Installation, asking: list[Smtpd], services: list[Smtpd]
) -> Iterator[Finding]:
    for smtpd in asking:
        if takes_filtered_mail(smtpd, services):
            yield _counts_twice(smtpd, services, is_certain=True)
        elif may_take_filtered_mail(smtpd, services):
            yield _counts_twice(smtpd, services, is_certain=False)
        for action, fate in _WITHOUT_HOLD_QUEUE.items():
            names = installation.postfix_rules_that(action)
            if names and smtpd.settings.get("smtpd_proxy_filter"):
                yield Finding(
                    "error" if action == "hold" else "warning",
                    "postfix_hold",
                    f"The service {smtpd.name} has an smtpd_proxy_filter, where Postfix cannot "
                    f"hold mail. So the mail that {the_throttles(names)} would {action} {fate}.",
                    'Use action = "defer", or attach the filter as a content_filter or a milter.',
                )


def _counts_twice(smtpd: Smtpd, services: list[Smtpd], is_certain: bool) -> Finding:
    effect = "each message is counted twice"
    if not any(each.settings.get("smtpd_proxy_filter") for each in services):
        effect += ", and a refusal there bounces or holds up mail that was already accepted"
    role = f"service {smtpd.name} takes mail back from a content filter"
    return Finding(
        "error" if is_certain else "warning",
        "postfix_filter",
        f"The {role}, and asks throttled again. So {effect}."
        if is_certain
        else f"If the {role}, then {effect}, since it asks throttled too.",
        "Add this line to that service in master.cf, take any check_policy_service that names "
        "throttled's address out of its restrictions, and run `postfix reload`:"
        "\n-o throttled_policy=",
    )
