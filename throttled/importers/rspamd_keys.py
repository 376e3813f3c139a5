"""What an Rspamd rule counts under: its selector, or else the keywords in its name."""

import re
from dataclasses import dataclass, field

from throttled.importers.draft import Table

_ENVELOPE_KEYWORDS = ("to", "ip", "rip", "from", "user", "bounce")
_ENVELOPE_EXTRACTORS = ("user", "ip", "from", "rcpts", "to", "helo", "id")
_CONTENT_KEYWORDS = ("asn", "digest", "attachments", "files")
# Loopback, and the networks in Rspamd's stock `local_addrs`.
_LOCAL_NETWORKS = (
    *("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16"),
    *("::1", "fd00::/8", "fe80::/10"),
)
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"?""")
_SYNONYMS = {"*": ";", ".lower_utf8": ".lower"}
_SYNONYM = re.compile("|".join([_QUOTED.pattern, *map(re.escape, _SYNONYMS)]))
_EXTRACTOR = re.compile(r"\s*([\w-]*)\s*(?:\(([^)]*))?")
# Only these are parsed addresses in Rspamd; the rest is text, which has no such methods.
_PARSED_ADDRESS = re.compile(r"^\s*(?:from|rcpts)\s*(?:\([^)]*\)\s*)?:")
_PICKS_ONE = re.compile(r"\.(?:first|last|nth|join)\b")
_ADDRESS_METHOD = re.compile(r":\s*(addr|user|domain)\b")


@dataclass(frozen=True)
class Key:
    settings: Table = field(default_factory=dict)
    bounces_only: bool = False
    exempt_networks: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()


def key_from_name(name: str) -> Key:
    """Raises ValueError."""
    words = name.lower().split("_")
    for word in words:
        if word in _CONTENT_KEYWORDS:
            raise ValueError(_not_in_envelope(f'the keyword "{word}"'))
        if word not in _ENVELOPE_KEYWORDS:
            raise ValueError(
                f'it has no selector, and "{word}" is none of Rspamd\'s keywords '
                "(a Lua keyword becomes a custom limit, with `function`)"
            )
    parts = ["ip" if word == "rip" else word for word in words if word != "bounce"]
    settings: Table
    if parts in ([], ["user"], ["ip"]):
        settings = {"type": parts[0] if parts else "global"}
    else:
        # Not our `to` types: they count every recipient, and Rspamd's keyword only the first.
        settings = {"selector": ";".join(parts)}
    if "ip" in parts:
        settings["ipv6_prefix"] = 128
    if "rip" in words:
        caveat = "rip exempts Rspamd's stock local_addrs here"
        return Key(settings, "bounce" in words, _LOCAL_NETWORKS, (caveat,))
    return Key(settings, "bounce" in words)


def key_from_selector(selector: str) -> Key:
    """Raises ValueError for extractors that we would take for event fields, and never find."""
    selector = _SYNONYM.sub(lambda found: _SYNONYMS.get(found[0], found[0]), selector)
    plain = _QUOTED.sub(lambda quoted: re.sub(r"\W", "", quoted[0]), selector)
    settings: Table = {"selector": selector}
    caveats = []
    lists = 0
    for part in plain.split(";"):
        found = _EXTRACTOR.match(part)
        extractor, arguments = (found[1], found[2] or "") if found else ("", "")
        if extractor and extractor not in _ENVELOPE_EXTRACTORS:
            raise ValueError(_not_in_envelope(f'"{extractor}" in its selector'))
        if extractor in ("from", "rcpts") and "mime" in arguments.lower():
            raise ValueError(_not_in_envelope(f"{extractor}('mime') in its selector"))
        if extractor == "ip" and "ipmask" not in part:
            settings["ipv6_prefix"] = 128
        if method := _ADDRESS_METHOD.search(_PARSED_ADDRESS.sub("", part)):
            caveats.append(
                f":{method[1]} is enforced as written; in Rspamd 3.4 it works only straight after "
                "from or rcpts"
            )
        _, regexp, later_steps = part.rpartition(".regexp")
        lists += extractor == "rcpts" or bool(regexp and not _PICKS_ONE.search(later_steps))
        if regexp and extractor == "rcpts":
            caveats.append("regexp searches each recipient; in Rspamd 3.4 it fails on a list")
        if regexp and extractor not in ("ip", "id"):
            caveats.append("regexp sees lower case here, and recipients without their +detail")
    if lists > 1:
        caveats.append("several lists give every combination here; Rspamd pairs their members")
    if ".inverse" in plain:
        caveats.append("inverse is enforced as written; in Rspamd it never matches")
    return Key(settings, caveats=tuple(caveats))


def _not_in_envelope(what: str) -> str:
    return f"{what} needs the message's content or Rspamd itself; throttled sees the envelope"
