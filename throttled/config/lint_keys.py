"""Warnings about a throttle's keys: its selector, and overrides that no key can match."""

from collections.abc import Iterator
from itertools import chain

from throttled.config import doubts
from throttled.config.doubts import quoted
from throttled.rules.addresses import Network
from throttled.rules.selector_syntax import Step, parse_selector
from throttled.rules.selectors import TYPES
from throttled.rules.throttle import Throttle

_TESTS = ("in", "not_in", "equal")
_KEEP_THE_FORM = (*_TESTS, "lower", "addr", "ipmask", "take_n", "drop_n", "first", "last", "uniq")
_ADDRESSES = ("user", "from", "to", "rcpts", "sender", "recipient", "recipients", "sasl_username")


def lint_keys(throttle: Throttle) -> Iterator[tuple[str, str]]:
    text = throttle.settings.get("selector") or TYPES.get(throttle.type)
    parts = parse_selector(text) if text else []
    counted = parse_selector(throttle.settings["distinct"]) if throttle.distinct else []
    for setting, selector in (("selector", parts), ("distinct", counted)):
        for doubt in filter(None, map(_step_doubt, chain(*selector))):
            yield setting, doubt
    for steps in parts:
        if (name := steps[0].name) in TYPES and TYPES[name] != name and name != "to":
            yield "selector", f'reads a field named {name}; for that key, write type = "{name}"'
    if not any(steps[0].name == "ip" and not _has_mask(steps) for steps in (*parts, *counted)):
        for setting in ("ipv4_prefix", "ipv6_prefix"):
            if setting in throttle.settings:
                advice = "ipmask in the selector has the say" if any(map(_has_mask, parts)) else ""
                yield (
                    setting,
                    "has no effect; " + (advice or 'to count networks, write type = "ip"'),
                )
    seen = set()
    for key in throttle.settings.get("override", ()):
        if doubt := _override_doubt(key, throttle.type, parts):
            yield "override", doubt
        elif key.lower() in seen:
            yield "override", f"{quoted(key)} is given twice, since case does not count"
        seen.add(key.lower())


def _has_mask(steps: list[Step]) -> bool:
    return any(step.name == "ipmask" for step in steps)


def _step_doubt(step: Step) -> str:
    if step.name == "ipmask" and len(step.arguments) == 1:
        bits = step.arguments[0]
        return f"ipmask({bits}) makes a /{bits} of IPv6 addresses too; write ipmask({bits}, 64)"
    for text in step.arguments if step.name in _TESTS else ():
        is_network = "/" in text and Network.parse(text)
        if is_network or "*" in text or text.startswith("@") or doubts.names_a_file(text):
            return (
                f"{step.name} compares {quoted(text)} as plain text; put a pattern or a network in "
                "the filter, and a file in `exempt`"
            )
    return ""


def _form(steps: list[Step]) -> str:
    """Whether a part of a key is an "ip", an "address" or a "domain"; "" if that is not known."""
    name = [steps[0].name, *(s.name for s in steps[1:] if s.name not in _KEEP_THE_FORM)][-1]
    if name in _ADDRESSES and name == steps[0].name and all(s.name != "user" for s in steps[1:]):
        return "address"
    return name if name in ("ip", "domain") else ""


def _override_doubt(key: str, kind: str, parts: list[list[Step]]) -> str:
    shown = quoted(key)
    if doubts.names_a_file(key):
        return f'{shown} is one key; to take keys from a file, write limits_from = "file:PATH"'
    if doubts.looks_like_regexp(key):
        return f'{shown} is not read as a regular expression; write a pattern as "*@example.org"'
    if kind == "global":
        return f"{shown} never applies: a global throttle has no keys" if key.strip("*") else ""
    if len(parts) > 1:
        if key.count(",") >= len(parts) - 1 or key.endswith("*"):
            return ""
        if key.startswith("*") and ("@" not in key or _form(parts[-1]) == "address"):
            return ""
        return (
            f"{shown} never applies: a key has {len(parts)} parts, joined by commas; "
            f"write {quoted(_among_stars(key, parts))}"
        )
    form = _form(parts[0]) if parts else ""
    if form and "," in key:
        return f"{shown} is one key; give each its own override"
    if form == "domain" and "@" in key:
        domain = quoted(key.rpartition("@")[2])
        return f"{shown} never applies: the keys are domains; write {domain}"
    if form == "domain" and key.startswith("."):
        return f"{shown} is one key; for the subdomains, write {quoted('*' + key)}"
    if form == "ip" and ("@" in key or doubts.looks_like_domain(key)):
        return f'{shown} never applies: the keys are IP addresses; write one, or "192.0.2.0/24"'
    if key.startswith("@"):
        return f"{shown} is one key; for the whole domain, write {quoted('*' + key)}"
    if form == "ip" or doubts.is_broken_network(key):
        return doubts.network_doubt(key)
    return doubts.address_doubt(key) if form == "address" else ""


def _among_stars(key: str, parts: list[list[Step]]) -> str:
    host = key.partition("/")[0]
    wanted = "ip" if Network.parse(host) else "address"
    place = next((n for n, steps in enumerate(parts) if _form(steps) == wanted), 0)
    if key.startswith("@"):
        key = f"*{key}"
    elif host != key and wanted == "ip":
        key = host.rpartition(".")[0] + ".*" if key.endswith("/24") else "ADDRESS"
    return ",".join(key if n == place else "*" for n in range(len(parts)))
