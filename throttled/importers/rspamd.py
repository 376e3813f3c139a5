"""Rspamd's ratelimit.conf, with or without the `ratelimit { }` around it.

Rspamd judges a whole message, so every rule becomes a throttle on Postfix's DATA stage. No setting
is written outside a throttle: the result can be included beside any other config.
"""

import re
import textwrap
from dataclasses import replace

from throttled.counting.charge import MAX_BUCKETS
from throttled.importers.draft import Draft, Imported, Table, problems_with
from throttled.importers.rspamd_buckets import (
    DYNAMIC_SETTINGS,
    Defaults,
    ImportedBucket,
    read_bucket,
)
from throttled.importers.rspamd_exemptions import read_exemptions
from throttled.importers.rspamd_keys import Key, key_from_name, key_from_selector
from throttled.importers.rspamd_settings import Settings, members, without_secrets
from throttled.importers.ucl import Entry, Section, Value, parse_ucl
from throttled.units import parse_duration, tidy

_PREAMBLE = """\
Imported from Rspamd. These throttles need check_policy_service in Postfix's
smtpd_data_restrictions and, to learn the recipients, in smtpd_recipient_restrictions.
Name this file in `include`, or use it alone with the next two lines uncommented.
[postfix]
listen = ["inet:127.0.0.1:10040"]"""

_NOT_CARRIED_OVER = {
    name: reason
    for names, reason in (
        ("custom_keywords", "it is Lua; write each keyword as a custom limit, with `function`"),
        ("message_func", "it is Lua; use `message` and its placeholders"),
        ("max_rcpt max_rcpts", "today's Rspamd ignores it too, and every message counts"),
        ("max_delay use_ip_score user_keywords dynamic_rates", "today's Rspamd ignores it too"),
        ("allow_local prefilter lfb_cache_prefix lfb_max_cache_size", "it concerns only Rspamd"),
        (
            "servers read_servers write_servers sentinels sentinel_master_pattern username "
            "password db dbname timeout prefix expand_keys redis",
            "throttled keeps its own counts; see [store]",
        ),
    )
    for name in names.split()
}
_BUCKET_SETTINGS = (
    *("rate", "burst", "symbol", "message", "skip_recipients", "skip_soft_reject"),
    *DYNAMIC_SETTINGS,
)
_NEWLY_ENFORCED = "is enforced as written; today's Rspamd ignores this form"
_PLAIN_NUMBER = re.compile(r"[0-9. ]+")


def import_rspamd(text: str, name: str) -> Imported:
    """Raises SourceError."""
    document = parse_ucl(text, name)
    draft = Draft(name, _PREAMBLE)
    for macro in document.macros:
        target = f' "{without_secrets(macro.value)}"' if isinstance(macro.value, str) else ""
        draft.note(
            f"{name}:{macro.line}",
            f"{macro.key}{target} is not followed; import what `rspamadm configdump ratelimit` "
            "prints to get it all",
        )
    module = _Module(Settings(_module_entries(document.root, name, draft), name, draft), draft)
    if not module.rules:
        raise draft.nothing_found('no rule in "rates" or "limit"')
    draft.check_rule_count(len(module.rules))
    draft.end_paragraph()
    for rule in module.rules:
        module.translate(rule)
    return draft.finish()


def _module_entries(root: Section, name: str, draft: Draft) -> list[Entry]:
    inside: list[Entry] = []
    outside = []
    for entry in root.entries:
        if entry.key.lower() == "ratelimit" and isinstance(entry.value, Section):
            inside += entry.value.entries
        else:
            outside.append(entry)
    if len(outside) == len(root.entries):
        return outside
    if outside:
        keys = ", ".join(dict.fromkeys(entry.key for entry in outside))
        draft.note(f"{name}:{outside[0].line}", f"left out, being outside ratelimit {{ }}: {keys}")
    return inside


class _Module:
    def __init__(self, settings: Settings, draft: Draft) -> None:
        self._settings = settings
        self._draft = draft
        self.rules = self._rates() + self._legacy_limits()
        self._defaults = self._read_defaults()
        self._exempt = read_exemptions(settings)
        self._bounce_filter = self._read_bounce_filter()
        self._shadow = self._is_switched_off()
        settings.name_the_rest(_NOT_CARRIED_OVER)

    def translate(self, rule: Entry) -> None:
        place = self._settings.place(rule)
        try:
            key, buckets = self._read_rule(rule)
        except ValueError as error:
            first, _, rest = rule.source.partition("\n")
            self._draft.leave_out(place, rule.key, str(error), f"{first}\n{textwrap.dedent(rest)}")
            return
        # A throttle has one cost, so a rule that mixes the two kinds of bucket becomes two.
        by_recipient = [bucket for bucket in buckets if not bucket.per_message]
        by_message = [bucket for bucket in buckets if bucket.per_message]
        if by_recipient:
            self._warn_of_large_messages(rule, by_recipient)
            self._draft.add(place, rule.key, self._throttle(key, by_recipient))
        if by_message:
            name = f"{rule.key}_messages" if by_recipient else rule.key
            self._draft.add(place, name, self._throttle(key, by_message))

    def _throttle(self, key: Key, buckets: list[ImportedBucket]) -> Table:
        bounces = f" AND {self._bounce_filter}" if key.bounces_only else ""
        table: Table = {"filter": f"event=postfix_data{bounces}", **key.settings}
        if not buckets[0].per_message:
            table["cost"] = "recipient_count"
        tables = [dict(bucket.table) for bucket in buckets]
        for name in ("action", "symbol", "message"):
            if name in tables[0] and all(own.get(name) == tables[0][name] for own in tables):
                table[name] = [own.pop(name) for own in tables][-1]
        if self._shadow:
            table["shadow"] = True
        if self._defaults.dynamic:
            table |= {"dynamic_rate_limit": True, **self._defaults.factors}
        table["buckets"] = tables
        exempt = dict(self._exempt)
        if key.exempt_networks:
            exempt["networks"] = [*exempt.get("networks", []), *key.exempt_networks]
        return table | ({"exempt": exempt} if exempt else {})

    def _read_rule(self, rule: Entry) -> tuple[Key, list[ImportedBucket]]:
        direct: list[Entry] = []
        selector = None
        if isinstance(rule.value, Section):
            own = self._settings.inner(rule.value, rule.key)
            selector = own.take("selector")
            given = own.take_all("bucket")
            direct = [entry for name in _BUCKET_SETTINGS if (entry := own.take(name))]
            own.name_the_rest()
            forms = [form for entry in given for form in _bucket_forms(entry.value)]
            names = [entry.key for entry in direct]
            if given and direct:
                own.note(rule, f"{', '.join(names)} outside the bucket {_NEWLY_ENFORCED}")
            elif direct and (selector or "burst" not in names):
                own.note(rule, f"a rule with no bucket {_NEWLY_ENFORCED}")
            if any(_is_pair(entry.value) for entry in given):
                own.note(rule, f"bucket = [burst, rate] {_NEWLY_ENFORCED}")
            forms = forms or [Section()]
        else:
            forms = _bucket_forms(rule.value)
            if isinstance(rule.value, list) and not _is_pair(rule.value):
                self._settings.note(rule, f"{rule.key}: a list of limits {_NEWLY_ENFORCED}")
        if selector and not isinstance(selector.value, str):
            raise ValueError("its selector is not text")
        key = key_from_selector(str(selector.value)) if selector else key_from_name(rule.key)
        for caveat in key.caveats:
            self._settings.note(rule, f"{rule.key}: {caveat}")
        if not 0 < len(forms) <= MAX_BUCKETS:
            raise ValueError(f"it must have from 1 to {MAX_BUCKETS} buckets")
        sections = [_bucket_section(form, direct, rule) for form in forms]
        buckets = [
            read_bucket(self._settings.inner(section, rule.key), rule, self._defaults)
            for section in sections
        ]
        for flaw in dict.fromkeys(filter(None, map(_flaw, forms, sections))):
            self._settings.note(rule, f"{rule.key}: {flaw} {_NEWLY_ENFORCED}")
        return key, buckets

    def _warn_of_large_messages(self, rule: Entry, buckets: list[ImportedBucket]) -> None:
        bursts = [bucket.burst for bucket in buckets if bucket.table["action"] == "defer"]
        if bursts and min(bursts) > 0:
            self._settings.note(
                rule,
                f"{rule.key}: a message to more than {tidy(min(bursts))} recipients is always "
                "deferred, until it bounces; Rspamd lets one into an unused bucket",
            )

    def _rates(self) -> list[Entry]:
        rules = []
        for entry in self._settings.take_all("rates"):
            for section in members(entry.value):
                if isinstance(section, Section):
                    rules += section.entries
                else:
                    self._settings.note(entry, "rates is not a { section }; left out")
        return rules

    def _legacy_limits(self) -> list[Entry]:
        rules = []
        for entry in self._settings.take_all("limit"):
            for limit in members(entry.value):
                name, *numbers = (part.strip() for part in str(limit).split(":"))
                if isinstance(limit, str) and len(numbers) == 2:
                    self._settings.note(entry, f'limit = "{limit}" {_NEWLY_ENFORCED}')
                    rules.append(Entry(name, list(numbers), entry.line, f'limit = "{limit}"'))
                else:
                    self._settings.note(entry, 'a limit that is not "type:burst:leak" is left out')
        return rules

    def _read_defaults(self) -> Defaults:
        settings = self._settings
        decided = "dynamic_rate_limit" in settings
        defaults = Defaults(
            symbol=settings.text("symbol"),
            info_symbol=settings.text("info_symbol"),
            expire=self._read_expire(),
            dynamic=settings.flag("dynamic_rate_limit"),
            factors=settings.numbers(DYNAMIC_SETTINGS),
        )
        if defaults.factors and not defaults.dynamic:
            older = "" if decided else " (before 3.9 Rspamd needs no such switch)"
            self._draft.note(
                settings.file,
                f"{', '.join(defaults.factors)}: used only by buckets with a factor of their own, "
                f"since dynamic_rate_limit is off{older}",
            )
        return defaults

    def _read_expire(self) -> float | None:
        entry = self._settings.take("expire")
        if entry is None:
            return None
        try:
            return entry.value if type(entry.value) is float else parse_duration(str(entry.value))
        except ValueError:
            self._settings.note(entry, "expire is not a duration; left out")
            return None

    def _read_bounce_filter(self) -> str:
        entry = self._settings.take("bounce_senders")
        if entry is None:
            return "bounce=yes"
        listed = [name for name in members(entry.value) if isinstance(name, str)]
        names = [name.strip() for text in listed for name in text.split(",") if name.strip()]
        escaped = (re.sub(r'[\\"*?]', r"\\\g<0>", name) for name in names)
        text = "(" + " OR ".join(['sender=""', *(f'sender="{name}@*"' for name in escaped)]) + ")"
        if len(listed) == len(members(entry.value)) and not problems_with({"filter": text}):
            return text
        self._settings.note(entry, "bounce_senders does not fit in a filter; left out")
        return "bounce=yes"

    def _is_switched_off(self) -> bool:
        enabled, disabled = self._settings.flag("enabled", True), self._settings.flag("disabled")
        if disabled or not enabled:
            self._draft.note(self._settings.file, "the module is off, so each rule is a shadow")
        return disabled or not enabled


def _is_pair(value: Value) -> bool:
    """The old [burst, rate]."""
    return (
        isinstance(value, list)
        and len(value) == 2
        and all(isinstance(part, float | str) for part in value)
        and "/" not in str(value[0])
    )


def _flaw(form: Value, section: Section) -> str:
    """What makes Rspamd drop the rule of a bucket that we can read."""
    if isinstance(form, list):
        plain = all(isinstance(part, float) or _PLAIN_NUMBER.fullmatch(str(part)) for part in form)
        return "" if plain else "[burst, rate] with a unit"
    if not isinstance(form, Section):
        return ""
    values = {entry.key.lower(): entry.value for entry in section.entries}
    if isinstance(rate := values.get("rate"), str) and "/" not in rate:
        return "a rate in quotes with no period"
    return "a bucket with no burst" if form.entries and "burst" not in values else ""


def _bucket_forms(value: Value) -> list[Value]:
    return [value] if _is_pair(value) else members(value)


def _bucket_section(form: Value, inherited: list[Entry], rule: Entry) -> Section:
    """Any spelling of a bucket as a section, with the settings of its rule that it lacks."""
    if isinstance(form, Section):
        entries = form.entries
    elif isinstance(form, list) and _is_pair(form):
        entries = [
            replace(rule, key="burst", value=form[0]),
            replace(rule, key="rate", value=form[1]),
        ]
    else:
        entries = [replace(rule, key="rate", value=form)]
    own = {entry.key.lower() for entry in entries}
    rest = [replace(entry, key=entry.key.lower()) for entry in inherited]
    return Section([*entries, *(entry for entry in rest if entry.key not in own)])
