"""Whether Postfix asks the daemon where a throttle needs it: by its config, and by its traffic."""

import ipaddress
from collections import defaultdict
from collections.abc import Collection, Iterator

from throttled.ctl.doctor.findings import Finding, UncheckableError, counted, listed, the_throttles
from throttled.ctl.doctor.installation import Installation, Needs
from throttled.ctl.doctor.postconf import Hook, Smtpd, read_services
from throttled.ctl.doctor.postfix_access import check_access, is_meant_for_daemon, own_hooks
from throttled.ctl.doctor.postfix_filters import check_filters, takes_filtered_mail
from throttled.ctl.doctor.postfix_refusals import check_refusals, check_relay_copy
from throttled.ctl.doctor.postfix_settings import check_delimiter, check_waiting
from throttled.ctl.doctor.postfix_stages import gaps, smtp_name
from throttled.ctl.doctor.programs import RefusedError, find_program
from throttled.rules.known_events import POSTFIX_EVENTS
from throttled.sockets import InetAddress

Hooks = list[tuple[Smtpd, list[Hook]]]

# Fewer requests than this may all come from sessions that ended early.
_REQUESTS_TO_DOUBT_THE_CONFIG = 20
_SNIPPET = "Run `throttlectl setup postfix`."


def check(installation: Installation) -> Iterator[Finding]:
    throttles = [needs for needs in installation.throttles if needs.postfix_stages]
    listens = installation.addresses("postfix")
    if not installation.is_known:
        yield Finding("skipped", "postfix", "This needs the daemon or a valid config.")
    elif not throttles and not listens:
        yield Finding("skipped", "postfix", "No throttle and no socket is for Postfix.")
    elif not listens and installation.status is None:
        yield Finding("skipped", "postfix", "Only the daemon knows the sockets from systemd.")
    elif not listens:
        yield Finding(
            "error",
            "postfix_listen",
            f"The daemon has no socket for Postfix, which {_names(throttles)} cannot do without.",
            "Enable throttled-postfix.socket, or add this to the config. Then restart throttled."
            '\n[postfix]\nlisten = ["inet:127.0.0.1:10040"]',
        )
    else:
        yield from _check_postfix(installation, throttles)


def _check_postfix(installation: Installation, throttles: list[Needs]) -> Iterator[Finding]:
    try:
        if (postconf := find_program("postconf")) is None:
            raise UncheckableError("there is no postconf on this host")
        services = read_services(postconf, installation.postfix_config)
    except UncheckableError as error:
        message = f"Cannot read Postfix's config: {error}."
        if isinstance(error, RefusedError) and installation.postfix_config:
            yield Finding("error", "postfix", message, "Correct it, or --postfix-config.")
        else:
            yield Finding("skipped", "postfix", message)
        yield from _check_traffic(installation, throttles)
        return
    hooks = [(smtpd, own_hooks(installation, smtpd)) for smtpd in services]
    if not any(own for _, own in hooks):
        yield from _not_hooked(installation, throttles, services)
        return
    hooked = {stage for _, own in hooks for stage in _stages(own)}
    if hooked:
        yield Finding("ok", "postfix_hook", f"Postfix is set to ask at {_smtp_names(hooked)}.")
    yield from _check_stages(installation, throttles, hooks, hooked)
    yield from _check_order(hooks)
    counted_at = {stage for needs in throttles for stage in needs.postfix_stages}
    asking = [smtpd for smtpd, own in hooks if _stages(own) & counted_at]
    yield from check_filters(installation, asking, services)
    for smtpd in asking:
        if not takes_filtered_mail(smtpd, services):
            yield from check_refusals(installation, smtpd)
            yield from check_relay_copy(smtpd)
            yield from check_delimiter(installation, smtpd)
            yield from check_waiting(installation, smtpd)
    yield from _check_failing_open(hooks)
    for smtpd, own in hooks:
        for address in dict.fromkeys(hook.address for hook in own):
            yield from check_access(installation, smtpd, address)
    if sum(_requests(installation).values()) >= _REQUESTS_TO_DOUBT_THE_CONFIG:
        served = [needs for needs in throttles if not gaps([needs], hooked)]
        yield from _check_traffic(installation, served)


def _not_hooked(
    installation: Installation, throttles: list[Needs], services: list[Smtpd]
) -> Iterator[Finding]:
    ours = listed(map(str, installation.addresses("postfix")))
    message = f"No restriction list of this Postfix asks the daemon at {ours}."
    if others := [hook.address for smtpd in services for hook in smtpd.hooks()]:
        message += f" It asks only {listed(others)}."
    if not throttles:
        yield Finding("skipped", "postfix_hook", f"{message} No throttle needs it.")
    elif _may_ask_unseen(installation, services):
        yield Finding("skipped", "postfix_hook", f"{message} An access table or another host may.")
        yield from _check_traffic(installation, throttles)
    else:
        # Traffic shows that something has asked; without the daemon, systemd's sockets are unknown.
        in_doubt = _requests(installation) or (others and installation.status is None)
        message += f" So {_names(throttles)} can never match."
        yield Finding("warning" if in_doubt else "error", "postfix_hook", message, _SNIPPET)


def _may_ask_unseen(installation: Installation, services: list[Smtpd]) -> bool:
    """Other hosts can, and an access table can name a restriction class."""
    return any(
        isinstance(address, InetAddress) and not ipaddress.ip_address(address.host).is_loopback
        for address in installation.addresses("postfix")
    ) or any(_has_hook_in_class(installation, smtpd) for smtpd in services)


def _has_hook_in_class(installation: Installation, smtpd: Smtpd) -> bool:
    hooks = (hook for name in smtpd.classes for hook in smtpd.hooks_in(name, ""))
    return any(is_meant_for_daemon(installation, smtpd, hook.address) for hook in hooks)


def _check_stages(
    installation: Installation, throttles: list[Needs], hooks: Hooks, hooked: set[str]
) -> Iterator[Finding]:
    services = [smtpd for smtpd, _ in hooks]
    in_doubt = _may_ask_unseen(installation, services)
    for gap in gaps(throttles, hooked):
        was_seen = gap.stage in _requests(installation)
        yield Finding(
            "warning" if gap.only_recipients or was_seen or in_doubt else "error",
            "postfix_stage",
            f"Postfix is not set to ask at {smtp_name(gap.stage)}, so {gap.effect}.",
            gap.fix,
        )
    served = [needs for needs in throttles if not gaps([needs], hooked)]
    for smtpd, own in hooks:
        for gap in [] if takes_filtered_mail(smtpd, services) else gaps(served, _stages(own)):
            yield Finding(
                "warning",
                "postfix_service",
                f"The service {smtpd.name} does not ask at {smtp_name(gap.stage)}, so for its "
                f"mail {gap.effect}.",
                "Run `throttlectl setup postfix`. Or, in master.cf, put $throttled_policy into the "
                "restrictions that its -o lines replace, and run `postfix reload`.",
            )


def _check_order(hooks: Hooks) -> Iterator[Finding]:
    for smtpd, own in hooks:
        asks_everyone = _stages([hook for hook in own if not hook.permits])
        for hook in own:
            if hook.stage in asks_everyone or hook.stage == "postfix_vrfy":
                continue
            place = hook.restrictions
            if place in smtpd.overrides:
                place += f" of the service {smtpd.name} in master.cf"
            if hook.ended_by:
                ending, effect = hook.ended_by, "it is never asked there"
            else:
                ending, effect = listed(hook.permits), "permitted clients are not counted"
            yield Finding(
                "warning",
                "postfix_order",
                f"In {place}, throttled comes after {ending}, so {effect}.",
                f"Move check_policy_service for throttled before {ending}, and run "
                "`postfix reload`. To spare some clients, use [exempt].",
            )


def _check_failing_open(hooks: Hooks) -> Iterator[Finding]:
    lists: defaultdict[str, list[str]] = defaultdict(list)
    for hook in (hook for _, own in hooks for hook in own if not hook.ended_by):
        if hook.default_action.lower().split()[:1] != ["dunno"]:
            lists[hook.default_action].append(hook.restrictions)
    for action, names in lists.items():
        permits = action.lower().split()[:1] in ([], ["ok"], ["permit"]) or action.isdecimal()
        effect = "skips the checks that follow, which can open a relay" if permits else "stops mail"
        yield Finding(
            "warning",
            "postfix_default_action",
            f'While throttled is down, {listed(names)} will answer "{action}". That {effect}.',
            "Give check_policy_service default_action=DUNNO, as conf/postfix/main.cf does.",
        )


def _check_traffic(installation: Installation, throttles: list[Needs]) -> Iterator[Finding]:
    if installation.status is None or not throttles:
        return
    requests = _requests(installation)
    if not requests:
        yield Finding(
            "warning",
            "postfix_traffic",
            "Postfix has not asked the daemon since its start.",
            f"Send a message, and run doctor again. If this stays: {_SNIPPET}",
        )
        return
    seen = f"Postfix has sent {counted(sum(requests.values()), 'request')}"
    missing = gaps(throttles, requests)
    for gap in missing:
        message = f"{seen}, but none at {smtp_name(gap.stage)}. Until it does, {gap.effect}."
        yield Finding("warning", "postfix_traffic", message, gap.fix)
    if not missing:
        yield Finding("ok", "postfix_traffic", f"{seen}, at {_smtp_names(requests)}.")


def _requests(installation: Installation) -> dict[str, int]:
    return installation.status["postfix_requests"] if installation.status else {}


def _stages(hooks: list[Hook]) -> set[str]:
    return {hook.stage for hook in hooks if not hook.ended_by}


def _smtp_names(stages: Collection[str]) -> str:
    return listed(smtp_name(stage) for stage in POSTFIX_EVENTS if stage in stages)


def _names(throttles: list[Needs]) -> str:
    return the_throttles([needs.name for needs in throttles])
