"""Dovecot Pro's `throttle` blocks, out of a whole dovecot.conf."""

import re
from dataclasses import dataclass, field

from throttled.importers.dovecot_syntax import Block, DovecotParser, IncludeReader, Statement
from throttled.importers.draft import Draft, Imported, Table
from throttled.rules.filter_match import event_patterns
from throttled.rules.filter_syntax import parse_filter
from throttled.text import did_you_mean

_SETTINGS = (
    "type",
    "filter",
    "short_bucket_expire",
    "short_bucket_max_count",
    "long_bucket_expire",
    "long_bucket_max_count",
)
_PREAMBLE = """\
Imported from Dovecot Pro. Use this file as it is, or name it in `include`.
Dovecot Pro counts on each host by itself. With a Redis store the hosts share each count,
unless the throttle has `local = true`."""


@dataclass
class _Throttle:
    name: str
    place: str
    scope: tuple[Block, ...]  # the blocks around it, such as `protocol imap`
    settings: dict[str, Statement] = field(default_factory=dict)


def import_dovecot(text: str, name: str, read_include: IncludeReader) -> Imported:
    """Raises SourceError."""
    found = _Findings(Draft(name, _PREAMBLE))
    for statement in DovecotParser(read_include).statements(text, name):
        found.take(statement)
    if not found.throttles:
        raise found.draft.nothing_found('no "throttle NAME { ... }" block')
    found.draft.end_paragraph()
    for throttle in found.throttles.values():
        found.translate(throttle)
    return found.draft.finish()


class _Findings:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        # As in Dovecot, blocks of one name merge, and a later value replaces an earlier one.
        self.throttles: dict[tuple[tuple[Block, ...], str], _Throttle] = {}
        self._defaults: dict[str, Statement] = {}

    def take(self, statement: Statement) -> None:
        place, blocks, key = statement.place, statement.blocks, statement.key.lower()
        path = statement.key.split("/")
        if key == "!include":
            self.draft.note(place, f"!include {statement.value} matches no file, so was not read")
        elif key == "!include_try":
            pass
        elif blocks and blocks[-1].kind == "throttle":
            self._set(self._throttle(place, blocks[:-1], blocks[-1].name), key, statement)
        elif any(block.kind == "throttle" for block in blocks):
            self.draft.note(place, f"{key or 'a block'} is nested too deep in a throttle; left out")
        elif len(path) == 3 and path[0] == "throttle":
            self._set(self._throttle(place, blocks, path[1]), path[2].lower(), statement)
        elif key == "throttle_socket_path":
            self.draft.note(place, f"{key} stays in dovecot.conf; point it at throttled's socket")
        elif key.startswith("throttle_") and key[9:] in _SETTINGS and not blocks:
            self._defaults[key[9:]] = statement
        elif key.startswith("throttle_") or (key == "throttle" and not _loads_plugin(blocks)):
            self.draft.note(place, f"{key} is outside a throttle block; left out")

    def translate(self, throttle: _Throttle) -> None:
        settings = self._defaults | throttle.settings
        table: Table = {key: _value(key, settings[key]) for key in _SETTINGS if key in settings}
        obstacle = self._scope_obstacle(throttle, str(table.get("filter", "")))
        for key, statement in settings.items():
            if statement.indirect:
                obstacle = f"{key} comes from a file or a variable; write its value in"
        self.draft.add(throttle.place, throttle.name, table, obstacle)

    def _throttle(self, place: str, scope: tuple[Block, ...], name: str) -> _Throttle:
        throttle = self.throttles.setdefault((scope, name), _Throttle(name, place, scope))
        self.draft.check_rule_count(len(self.throttles))
        return throttle

    def _set(self, throttle: _Throttle, key: str, statement: Statement) -> None:
        key = key.removeprefix("throttle_")
        if key in _SETTINGS:
            throttle.settings[key] = statement
        elif key and (key, statement.value) != ("name", throttle.name):
            self.draft.note(
                statement.place,
                f"{throttle.name}: unknown setting {key} left out{did_you_mean(key, _SETTINGS)}",
            )

    def _scope_obstacle(self, throttle: _Throttle, filter_text: str) -> str:
        """Our rules hold everywhere, so a block around one must make no difference."""
        around = " > ".join(f"{block.kind} {block.name}".strip() for block in throttle.scope)
        if throttle.scope and ((), throttle.name) in self.throttles:
            return f'it changes the throttle of that name inside "{around}"; give each a filter'
        for block in throttle.scope:
            if block != Block("plugin", "") and not _implied(block, filter_text):
                return f'it holds only inside "{around}"; say that in its filter'
        return ""


def _implied(block: Block, filter_text: str) -> bool:
    """Whether the filter matches only the events of the block's protocol."""
    try:
        events = event_patterns(parse_filter(filter_text).tree)
    except ValueError:
        return True  # the loader names that mistake
    return (
        block.kind == "protocol"
        and events is not None
        and all(event.pattern.prefix.startswith(f"{block.name}_") for event in events)
    )


def _loads_plugin(blocks: tuple[Block, ...]) -> bool:
    return bool(blocks) and blocks[-1].kind == "mail_plugins"


def _value(key: str, statement: Statement) -> str | int:
    value = statement.value.strip()
    if key == "filter":
        return value.replace("\n", " ")
    return int(value) if re.fullmatch(r"[0-9]{1,18}", value) else value
