"""Whether Dovecot asks the daemon about logins, and tells it enough. No secret is ever printed."""

import contextlib
import ipaddress
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from throttled.ctl.doctor.doveconf import DovecotConfig, DovecotSettings
from throttled.ctl.doctor.findings import Finding, UncheckableError, counted, listed, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.ctl.doctor.postfix_access import may_be
from throttled.ctl.doctor.programs import find_program
from throttled.sockets import Address, InetAddress

_SETUP = "Run `throttlectl setup dovecot --logins`."
# What each has to be, and what happens otherwise.
_SWITCHES = {
    "reject_on_fail": ("no", "every login fails while throttled is down"),
    "log_only": ("no", "no login is ever slowed or refused"),
    "check_before_auth": ("yes", "a password is tried before throttled can stop that"),
    "report_after_auth": ("yes", "no login is counted"),
}
_TEXTS = ("server_url", "server_api_header", "request_attributes")
_ATTRIBUTES = ("login", "remote", "pwhash")
_CHALLENGES = ("cram-md5", "digest-md5", "scram-", "apop", "ntlm")
_USERS_THAT_SUGGEST_WEBMAIL = 5


def read_auth_policy(config: DovecotConfig) -> DovecotSettings:
    """By 2.3's names. 2.4 shows them inside a block."""
    names = [f"auth_policy_{name}" for name in (*_SWITCHES, *_TEXTS)]
    values = config.ask("-xP", "auth_mechanisms", *names, "auth_policy")
    for (block, *place), value in list(values.items()):
        if block == "auth_policy" and place:
            values[(f"auth_policy_{place[0].removeprefix('auth_policy_')}", *place[1:])] = value
    return DovecotSettings("", values)


def leads_to(url: str, addresses: list[Address]) -> bool:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        return parts.scheme == "http" and any(
            isinstance(each, InetAddress)
            and each.port == (parts.port or 80)
            and may_be(parts.hostname or "", each.host)
            for each in addresses
        )
    return False


def login_addresses(installation: Installation) -> list[Address]:
    """Those of the config too, which the daemon will have after its next start."""
    config = installation.config
    return installation.addresses("logins") or list(
        config.settings.sources["logins"].addresses if config else ()
    )


def check(installation: Installation) -> Iterator[Finding]:
    names, addresses = installation.throttles_for("login_"), login_addresses(installation)
    if not addresses:
        if names:
            message = f"The daemon has no [logins], so {the_throttles(names)} can never match."
            yield Finding("error", "logins_listen", message, _SETUP)
        return
    if not installation.addresses("logins"):
        message = "The daemon does not listen for logins yet."
        yield Finding("warning", "logins_listen", message, "Run `systemctl restart throttled`.")
    try:
        if (doveconf := find_program("doveconf")) is None:
            raise UncheckableError("there is no doveconf on this host")
        policy = read_auth_policy(DovecotConfig(doveconf, installation.dovecot_config))
    except UncheckableError as error:
        yield Finding("skipped", "logins", f"Cannot read Dovecot's config: {error}.")
    else:
        yield from _check_dovecot(installation, policy, addresses)
    if installation.status and "logins" in installation.status:
        yield from _check_traffic(installation.status["logins"])


def _check_dovecot(
    installation: Installation, policy: DovecotSettings, addresses: list[Address]
) -> Iterator[Finding]:
    url, ours = policy.text("auth_policy_server_url"), listed(map(str, addresses))
    if not leads_to(url, addresses):
        fix = "Dovecot can ask only one. Remove that setting, or [logins]." if url else _SETUP
        message = f"Dovecot does not ask the daemon at {ours} about logins."
        message += " Its auth_policy_server_url names another server." * bool(url)
        is_needed = installation.throttles_for("login_")
        yield Finding("error" if is_needed else "warning", "logins_url", message, fix)
        return
    yield Finding("ok", "logins_url", f"Dovecot asks the daemon at {ours} about logins.")
    if installation.config:
        name, _, value = policy.text("auth_policy_server_api_header").partition(":")
        token = installation.config.settings.sources["logins"].token
        scheme, _, sent = value.strip().partition(" ")
        if (name.lower(), scheme.lower(), sent.strip()) != ("authorization", "bearer", token):
            message = "auth_policy_server_api_header lacks the daemon's token, so no login counts."
            yield Finding("error", "logins_token", message, _SETUP)
    for name, (right, effect) in _SWITCHES.items():
        if (value := policy.text(setting := f"auth_policy_{name}")) not in (right, ""):
            fix = f"Set it to {right}, and run `doveadm reload`."
            yield Finding("warning", setting, f"With {setting} = {value}, {effect}.", fix)
    yield from _check_attributes(installation, policy)


def _check_attributes(installation: Installation, policy: DovecotSettings) -> Iterator[Finding]:
    setting = "auth_policy_request_attributes"
    # On 2.3 a line replaces the defaults. On 2.4 a block adds to them, or empties one.
    line = dict(word.partition("=")[::2] for word in policy.text(setting).split())
    missing = [
        name
        for name in _ATTRIBUTES
        if (line and not line.get(name)) or policy.values.get((setting, name)) == ""
    ]
    if missing:
        yield Finding(
            "error" if "login" in missing else "warning",
            setting,
            f"{setting} lacks {listed(missing)}, which throttled counts by.",
            "Go back to Dovecot's default, and run `doveadm reload`.",
        )
    rules = installation.config.ruleset.throttles.values() if installation.config else ()
    by_password = [r.name for r in rules if r.distinct and "password_hash" in r.distinct.fields]
    mechanisms = policy.words("auth_mechanisms")
    challenges = [each for each in mechanisms if each.lower().startswith(_CHALLENGES)]
    if by_password and challenges:
        yield Finding(
            "warning",
            "auth_mechanisms",
            f"With {listed(challenges)}, Dovecot never sees the password. So to "
            f"{the_throttles(by_password)}, all guesses at one user's password are one.",
            "Offer only plain and login, over TLS. Or add a throttle that counts every failure.",
        )


def _check_traffic(status: dict[str, Any]) -> Iterator[Finding]:
    if wrong := status["requests"].get("wrong_token"):
        yield Finding(
            "warning",
            "logins_traffic",
            f"Since the daemon's start, {counted(wrong, 'request')} had a missing or wrong token.",
            f"The daemon's log says from where. If that is a Dovecot: {_SETUP}",
        )
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(status["busiest_address"])
        if status["its_users"] >= _USERS_THAT_SUGGEST_WEBMAIL and address.is_private:
            yield Finding(
                "warning",
                "logins_webmail",
                f"{status['its_users']} users have logged in from {address}. If that is your "
                "webmail, one guesser there can lock all its users out.",
                "Name it in Dovecot's login_trusted_networks, and have it pass each client's "
                "address on, as x-originating-ip in IMAP's ID command.",
            )
