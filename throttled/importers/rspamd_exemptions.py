"""Rspamd's whitelists, inline or in map files, as our exemptions."""

import re

from throttled.importers.draft import problems_with
from throttled.importers.rspamd_settings import Settings, members, without_secrets
from throttled.importers.source import MAX_VALUES, SourceError, why_not_literal
from throttled.importers.ucl import Entry, Section, Value

_LISTS = {
    "whitelisted_user": "users",
    "whitelisted_ip": "networks",
    "whitelisted_rcpts": "recipients",
}
_DEFAULT_RECIPIENTS = ("postmaster", "mailer-daemon")
# Where Rspamd's packages put these folders.
_FOLDERS = {"CONFDIR": "/etc/rspamd", "LOCAL_CONFDIR": "/etc/rspamd", "DBDIR": "/var/lib/rspamd"}
_FOLDER = re.compile(r"\$\{?(LOCAL_CONFDIR|CONFDIR|DBDIR)\b\}?")
_MAP_PREFIXES = re.compile(r"(?:(?:set|hash|plain|radix|ipnet);)?(?:fallback\+)?(?:file://)?")
_OTHER_MAP = re.compile(
    r"(?:re|regexp|glob)(?:_multi)?;|cdb[;:]|(?i:file:)|\.\.?/|.*(?:://|\$\{?[A-Z])"
)


def read_exemptions(module: Settings) -> dict[str, list[str]]:
    exempt = {}
    for theirs, ours in _LISTS.items():
        kept: list[str] = []
        for entry in (entries := module.take_all(theirs)):
            items = _items(entry.value)
            if len(items) > MAX_VALUES:
                raise SourceError(f"{module.place(entry)}: over the limit of {MAX_VALUES:,} values")
            wanted = [_translate(module, entry, item) for item in items]
            kept += _accepted(module, entry, ours, [item for item in wanted if item])
        if ours == "recipients" and entries:
            if unlisted := [name for name in _DEFAULT_RECIPIENTS if name not in kept]:
                module.note(
                    entries[0],
                    f"mail to {' and '.join(unlisted)} is exempt too, unless [exempt] sets "
                    "recipients = []",
                )
            if set(kept) == set(_DEFAULT_RECIPIENTS):
                continue
        if kept:
            exempt[ours] = list(dict.fromkeys(kept))
    return exempt


def _items(value: Value) -> list[Value]:
    if isinstance(value, Section):  # a map with a name and a description
        sources = [entry for entry in value.entries if entry.key in ("url", "urls", "data")]
        items = [item for entry in sources for item in _items(entry.value) if item != "static"]
        return items or [value]
    if isinstance(value, str) and "://" not in value:
        return list(value.split(","))
    return members(value)


def _translate(module: Settings, entry: Entry, item: Value) -> str:
    if not isinstance(item, str):
        module.note(entry, f"{entry.key}: an entry that is not text is left out")
        return ""
    text = item.strip()
    prefixes = _MAP_PREFIXES.match(text)
    text = _FOLDER.sub(
        lambda folder: _FOLDERS[folder[1]], text[prefixes.end() if prefixes else 0 :]
    )
    if _OTHER_MAP.match(text):
        shown = without_secrets(text)
        module.note(
            entry,
            f'{entry.key}: the map "{shown}" is NOT imported, so its entries are not exempt; '
            'save them in a plain file, and list it as "file:PATH"',
        )
        return ""
    if reason := why_not_literal(text):
        module.note(entry, f'{entry.key}: "{text}" is NOT exempt: {reason}')
        return ""
    if text.startswith("/"):
        return f"file:{text}"
    return re.sub(r"^\[([0-9A-Fa-f:.]+)\]", r"\1", text)


def _accepted(module: Settings, entry: Entry, kind: str, items: list[str]) -> list[str]:
    """Those that the loader takes. Halving finds a bad entry in a long list quickly."""
    problems = problems_with({"exempt": {kind: items}}) if items else ""
    if not problems:
        return items
    if len(items) == 1:
        module.note(entry, f'{entry.key}: "{items[0]}" is NOT exempt: {problems}')
        return []
    halves = items[: len(items) // 2], items[len(items) // 2 :]
    return [item for half in halves for item in _accepted(module, entry, kind, half)]
