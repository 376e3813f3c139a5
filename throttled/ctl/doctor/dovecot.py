"""Whether Dovecot loads the plugin where a throttle needs it, and the plugin finds the daemon."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from throttled.ctl.doctor.access import same_file
from throttled.ctl.doctor.doveconf import DovecotConfig, DovecotSettings
from throttled.ctl.doctor.dovecot_access import check_access
from throttled.ctl.doctor.dovecot_lda import check_lda, lda_deliveries
from throttled.ctl.doctor.dovecot_master import find_running
from throttled.ctl.doctor.dovecot_waits import check_waits
from throttled.ctl.doctor.findings import Finding, UncheckableError, listed, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.programs import RefusedError, find_program
from throttled.ctl.installed_dovecot import (
    PLUGIN_FILE,
    InstalledDovecot,
    find_dovecot,
    is_placeholder,
    plugin_abi,
)

_EVENT_PREFIXES = {
    "imap": ("imap_",),
    "pop3": ("pop3_",),
    "lmtp": ("lmtp_", "smtp_server_", "mail_delivery_"),
    "submission": ("submission_",),
}
_RELAY_TRUSTED = "submission_relay_trusted"
_SETUP = "Run `throttlectl setup dovecot`."
_BUILD = "Run `throttlectl dovecot-plugin`, and restart Dovecot."


def check(installation: Installation) -> Iterator[Finding]:
    yield from _check_config(installation)
    yield from _check_workers(installation)


def _check_config(installation: Installation) -> Iterator[Finding]:
    needed = {
        protocol: names
        for protocol, prefixes in _EVENT_PREFIXES.items()
        if (names := installation.throttles_for(*prefixes))
    }
    doveconf = find_program("doveconf")
    if doveconf is None:
        yield Finding("skipped", "dovecot", "There is no doveconf on this host.")
        return
    try:
        config = DovecotConfig(doveconf, installation.dovecot_config)
        served, lda = served_protocols(config), config.settings("lda")[0]
    except UncheckableError as error:
        yield _unreadable(error, matters=bool(needed or installation.dovecot_config))
        return
    dovecot = find_dovecot()
    protocols = {settings.protocol: settings for settings in served if not settings.address}
    if "submission" in protocols and protocols["submission"].text(_RELAY_TRUSTED) != "yes":
        yield from _check_uncounted_submission(installation)
    if "lmtp" in needed and (deliveries := lda_deliveries(installation)):
        yield from check_lda(installation, deliveries, lda)
        if "lmtp" not in protocols:
            del needed["lmtp"]
    enabled = [settings for settings in served if settings.loads_plugin]
    if not enabled and not needed and not lda.loads_plugin:
        message = "The plugin is not enabled, and no throttle is known to need it."
        yield Finding("skipped", "dovecot", message)
        return
    using = [settings for settings in served if settings in enabled or settings.protocol in needed]
    for folder in dict.fromkeys(settings.text("mail_plugin_dir") for settings in using or [lda]):
        yield _check_plugin_file(Path(folder), dovecot)
    running = find_running(lda) if enabled else None
    if dovecot and running and running.needs_restart(dovecot):
        yield Finding(
            "warning",
            "dovecot_restart",
            "The plugin was installed after Dovecot's start, and a reload does not take it up.",
            "Run `systemctl restart dovecot`.",
        )
    is_2_3 = dovecot is not None and dovecot.is_2_3
    yield from _check_protocols(needed, served, enabled, is_2_3)
    for settings in enabled:
        if settings.client_limit > 1:
            yield _too_many_clients(
                settings.protocol, settings.client_limit, settings.single_use_setting
            )
        yield from check_waits(installation, settings, needed.get(settings.protocol, []))
    yield from _check_socket(installation, enabled)


def needs_plugin(installation: Installation) -> bool:
    return any(installation.throttles_for(*prefixes) for prefixes in _EVENT_PREFIXES.values())


def served_protocols(config: DovecotConfig) -> list[DovecotSettings]:
    """The settings of each protocol that the plugin can throttle and that Dovecot serves."""
    protocols = DovecotSettings("", config.ask("-x", "protocols")).words("protocols")
    return [each for name in _EVENT_PREFIXES if name in protocols for each in config.settings(name)]


def _check_uncounted_submission(installation: Installation) -> Iterator[Finding]:
    names = [rule.name for rule in installation.postfix_rules if rule.type in ("user", "domain")]
    if names and not installation.throttles_for("submission_"):
        yield Finding(
            "warning",
            "submission",
            "Users can send through Dovecot's submission service. Unless that passes their login "
            f"on to Postfix, {the_throttles(names)} will not see that mail.",
            "Add a throttle on event=submission_command_finished. Or set submission_relay_trusted "
            "= yes in Dovecot, and name it in Postfix's smtpd_authorized_xclient_hosts.",
        )


def _unreadable(error: UncheckableError, matters: bool) -> Finding:
    message = f"Cannot read Dovecot's config: {error}."
    if isinstance(error, RefusedError):
        if "throttle_socket_path" in str(error) or "libthrottle_settings" in str(error):
            return Finding("error", "plugin_file", message, _BUILD)
        if matters:
            fix = "Correct it, or name the right file with --dovecot-config."
            return Finding("error", "dovecot", message, fix)
    return Finding("skipped", "dovecot", message)


def _check_plugin_file(folder: Path, dovecot: InstalledDovecot | None) -> Finding:
    file = folder / PLUGIN_FILE
    fix = _BUILD
    if dovecot and not same_file(folder, dovecot.module_dir):
        fix = f"Run `throttlectl dovecot-plugin --output {folder}`, and restart Dovecot."
    try:
        file.open("rb").close()
    except FileNotFoundError:
        return Finding("error", "plugin_file", f"The plugin {file} is missing.", fix)
    except OSError as error:
        return Finding("skipped", "plugin_file", f"Cannot read {file}: {error.strerror}.")
    if is_placeholder(file):
        message = f"{file} is a placeholder that throttles nothing, since a build has failed."
        return Finding("error", "plugin_file", message, fix)
    abi = plugin_abi(file)
    if abi is None:
        return Finding("error", "plugin_file", f"{file} is not throttled's plugin.", fix)
    if dovecot is None or dovecot.abi is None:
        message = f"The plugin is built for {abi}; Dovecot does not tell which it needs."
        return Finding("skipped", "plugin_version", message)
    if not dovecot.accepts(abi):
        message = f"The plugin is built for {abi}, and Dovecot {dovecot.abi} will not load it."
        return Finding("error", "plugin_version", message, fix)
    return Finding("ok", "plugin_version", f"The plugin is built for Dovecot {dovecot.version}.")


def _check_protocols(
    needed: dict[str, list[str]],
    served: list[DovecotSettings],
    enabled: list[DovecotSettings],
    is_2_3: bool,
) -> Iterator[Finding]:
    loading = [settings.protocol for settings in enabled]
    anywhere = [settings.protocol for settings in enabled if not settings.address]
    if loading:
        places = (
            each.where for each in enabled if not (each.address and each.protocol in anywhere)
        )
        yield Finding("ok", "mail_plugins", f"The plugin is enabled for {listed(places)}.")
    setting = (
        "mail_plugins = $mail_plugins throttle" if is_2_3 else "mail_plugins {\n  throttle = yes\n}"
    )
    for protocol, names in needed.items():
        effect = f"so Dovecot reports nothing to {the_throttles(names)}"
        if all(settings.protocol != protocol for settings in served):
            yield Finding(
                "warning",
                "protocols",
                f"{protocol} is not in Dovecot's protocols, {effect}.",
                f"Unless a Python worker reports such events, enable {protocol} in Dovecot or "
                "remove what you do not need from throttled's config.",
            )
        elif protocol not in loading:
            yield Finding(
                "error",
                "mail_plugins",
                f"throttle is not in mail_plugins for {protocol}, {effect}.",
                f"{_SETUP} Or add this at the end of `protocol {protocol} {{ }}`, and run "
                f"`doveadm reload`:\n{setting}",
            )
        else:
            without = (each for each in served if each.protocol == protocol and each not in enabled)
            for settings in without:
                place = settings.where if settings.address else f"{protocol} at other addresses"
                yield Finding(
                    "warning",
                    "mail_plugins",
                    f"throttle is not in mail_plugins for {place}, so there Dovecot reports "
                    f"nothing to {the_throttles(names)}.",
                    f"Unless you mean to spare those clients, add this there, and run "
                    f"`doveadm reload`:\n{setting}",
                )


def _check_socket(installation: Installation, enabled: list[DovecotSettings]) -> Iterator[Finding]:
    by_path: defaultdict[Path, list[DovecotSettings]] = defaultdict(list)
    for settings in enabled:
        if settings.text("mail_chroot") or settings.text(settings.service, "chroot"):
            message = f"{settings.protocol} runs in a chroot, where its socket cannot be checked."
            yield Finding("skipped", "throttle_socket_path", message)
        else:
            by_path[settings.socket_path].append(settings)
    ours = installation.socket_paths("workers")
    for path, users in by_path.items():
        protocols = listed(settings.where for settings in users)
        if not ours or "%" in str(path):
            message = f"Cannot tell whether the daemon listens on {path}."
            yield Finding("skipped", "throttle_socket_path", message)
        elif not any(same_file(path, socket) for socket in ours):
            yield Finding(
                "error",
                "throttle_socket_path",
                f"For {protocols} the plugin connects to {path}, which is not the daemon's socket.",
                f"Set this in Dovecot (on 2.3 inside `plugin {{ }}`), and run `doveadm reload`:"
                f"\nthrottle_socket_path = {ours[0]}",
            )
        else:
            yield from check_access(installation, path, users)


def _check_workers(installation: Installation) -> Iterator[Finding]:
    """Running processes may have other settings than the config has now."""
    for kind in installation.status["workers"] if installation.status else ():
        limit = kind.get("client_limit", "")
        if kind.get("client") == "dovecot" and limit.isdecimal() and int(limit) > 1:
            yield _too_many_clients(kind.get("service", "imap"), int(limit))


def _too_many_clients(service: str, limit: int, held_down_by: str | None = None) -> Finding:
    fact = f"service {service} has client_limit = {limit}."
    fix = f"Set client_limit = 1 in `service {service} {{ }}`, and restart Dovecot."
    if held_down_by:
        effect = f"The plugin works only because {held_down_by} = 1 overrules that."
        return Finding("warning", "client_limit", f"{fact} {effect}", fix)
    effect = "A delay would hold up all the clients of a process, so the plugin throttles none."
    return Finding("error", "client_limit", f"{fact} {effect}", fix)
